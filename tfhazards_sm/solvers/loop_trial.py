"""Whether a loop is worth having: a fit with one is weighed against the adaptive fit without."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.iteration import Iteration
from tfhazards_sm.solvers.loop import CHANGES, SHORTEST_STATED, Layout, cycles
from tfhazards_sm.solvers.loop_search import FEWEST_CYCLES, SHORTEST, Residuals
from tfhazards_sm.solvers.looper import LoopStart, period_sd
from tfhazards_sm.solvers.scoring import Point

CONVINCING = 6.0  # evidence, once the search has been paid for
# The cycles but for the best two must gain this share of what one of those does, within these bounds.
REPEATING, BOUNDS = 0.2, (3.0, 25.0)


def _residuals(point: Point, zero_bin: bool, least: float) -> Residuals:
    """Of all the arrivals together, up to the last event or else over so many bins."""
    events, by_layer = point.problem.column_events[:, 0], point.exposure.T @ point.left
    expected = (by_layer * point.right).sum(axis=1)
    exposure = by_layer @ (point.row_expected.sum(axis=0) / by_layer.sum(axis=0))
    bins = slice(int(zero_bin), max(np.flatnonzero(events)[-1] + 1, int(np.ceil(least)) + zero_bin))
    return Residuals(events[bins] + 1e-12, exposure[bins] + 1e-12, expected[bins])


def _gains(point: Point, layout: Layout) -> Array:
    """What each cycle's likelihood owes to the loop, at the level that suits that cycle best."""
    events, by_layer = point.problem.column_events[:, 0], point.exposure.T @ point.left
    cycle = cycles(layout.t, layout.loop.peak, layout.loop.period)
    cycle -= cycle[0]

    def loglike(b: Array) -> Array:
        mean = (by_layer * np.exp(b)).sum(axis=1) + 1e-300
        return np.bincount(cycle, events * np.log(mean / np.bincount(cycle, mean)[cycle]))

    return loglike(point.b) - loglike(point.b - layout.curves)


def _convinces(trial: Iteration, plain: Iteration, bins: int) -> bool:
    assert trial.looper is not None
    loop = trial.looper.layout.loop
    if not SHORTEST_STATED < loop.period < bins / 2:
        return False
    # The evidence is for a period near this one. All periods share a prior that is flat in their log.
    tried = max(np.log(bins / FEWEST_CYCLES / SHORTEST), 1.0)
    search = max(np.log(tried * loop.period / (np.sqrt(2 * np.pi) * period_sd(loop))), 0.0)
    gains = np.sort(_gains(trial.point, trial.looper.layout))
    repeats = gains[:-2].sum() > np.clip(REPEATING * gains[-2:].mean(), *BOUNDS)
    # With enough changes from cycle to cycle, any few peaks pass for a loop.
    bending = trial.looper.freedom[-CHANGES:].sum()
    return bool(repeats and trial.evidence - plain.evidence - search - bending > CONVINCING)


def with_any_loop(run: Iteration) -> Iteration:
    """The fit with the loop that its settings state or that its data show; or else as it is."""
    settings = run.settings
    if isinstance(settings.period, float):
        residuals = _residuals(run.point, settings.zero_bin, 2 * settings.period)
        return run.with_loop(LoopStart.guessed(residuals.first_guess(settings.period, settings.rank), False))
    seen = np.flatnonzero(run.point.problem.column_events[int(settings.zero_bin) :])
    if not run.converged or len(seen) < 3 or seen[-1] < FEWEST_CYCLES * SHORTEST:
        return run
    residuals = _residuals(run.point, settings.zero_bin, 0)
    if (period := residuals.promising_period()) is None:
        return run
    try:
        trial = run.with_loop(LoopStart.guessed(residuals.first_guess(period, settings.rank), True))
        return trial if _convinces(trial, run, len(residuals.t)) else run
    except np.linalg.LinAlgError:  # data that cannot bear a loop do not show one
        return run
