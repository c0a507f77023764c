"""Whether a loop is worth having: a fit with one is weighed against the adaptive fit without."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.iteration import Iteration, State
from tfhazards_sm.solvers.loop import CHANGES, SHORTEST, Layout, cycles
from tfhazards_sm.solvers.loop_search import FEWEST_CYCLES, Residuals
from tfhazards_sm.solvers.looper import LoopStart, period_sd
from tfhazards_sm.solvers.penalties import count_local_lambdas
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.scoring import Point
from tfhazards_sm.solvers.smoother import Smoother

# The evidence that a loop needs, once the search has been paid for. Only chance can feign one whose gain is
# spread over many cycles, but a few irregular peaks can feign one whose gain is not.
IF_SPREAD, IF_NOT = 3.0, 6.0
ENOUGH_IF_STATED = 2.0  # chance gives about one smooth sample in eight a lead above 0
# The cycles but for the best two must gain this share of what one of those does, within these bounds.
REPEATING, BOUNDS = 0.12, (3.0, 25.0)
MANY = 6  # cycles that each gain so much need not be in a row
IN_A_ROW = 0.3  # three peaks in a row must have this share of the height of the best
IN_EACH = (20, 60, 400), (-3, 1, 8)  # and as the best gains the former, each must gain the latter
DISPERSED = 1.2  # bins that vary so many times as much as Poisson's need more evidence
STEADY_BINS = 9  # a trend's wiggles within so many count as noise


def _pooled(point: Point) -> tuple[Array, Array, Array]:
    """By duration bin: the events, the exposure weighted by arrival, and the events expected."""
    exposure = point.pooled @ (point.row_expected.sum(axis=0) / point.pooled.sum(axis=0))
    return point.problem.column_events[:, 0], exposure, (point.pooled * point.right).sum(axis=1)


def _residuals(run: Iteration, least: float = 0.0) -> Residuals:
    """Up to the last event or else over so many bins."""
    (events, exposure, expected), zero_bin = _pooled(run.point), run.settings.zero_bin
    bins = slice(int(zero_bin), max(np.flatnonzero(events)[-1] + 1, int(np.ceil(least)) + zero_bin))
    return Residuals(events[bins] + 1e-12, exposure[bins] + 1e-12, expected[bins], run.settings.ticks)


def _gains(point: Point, layout: Layout) -> Array:
    """What each cycle's likelihood owes to the loop, at the level that suits that cycle best."""
    events = point.problem.column_events[:, 0]
    cycle = cycles(layout.t, layout.loop.peak, layout.loop.period)
    cycle -= cycle[0]

    def loglike(b: Array) -> Array:
        mean = (point.pooled * np.exp(b)).sum(axis=1) + 1e-300
        return np.bincount(cycle, events * np.log(mean / np.bincount(cycle, mean)[cycle]))

    return loglike(point.b) - loglike(point.b - layout.curves)


def _best_two_and_the_rest(gains: Array) -> tuple[float, float]:
    """The mean gain of the best two cycles, and the total of all the others."""
    ordered = np.sort(gains)
    return ordered[-2:].mean(), ordered[:-2].sum()


def _repeats(layout: Layout, gains: Array) -> bool:
    """Whether three peaks in a row bear the loop out, or many. Of any few peaks, some three have a period."""
    loop, best, (of_the_best, of_the_rest) = layout.loop, gains.argmax(), _best_two_and_the_rest(gains)
    if of_the_rest <= np.clip(REPEATING * of_the_best, *BOUNDS):
        return False
    if (gains > max(REPEATING * gains[best], BOUNDS[0])).sum() >= MANY:
        return True
    peaks = loop.peak + loop.period * (cycles(layout.t[:1], loop.peak, loop.period) + np.arange(len(gains)))
    heights = np.interp(peaks, layout.t, layout.height[:, 0])
    is_high = heights * heights[best] > IN_A_ROW * heights[best] ** 2
    is_seen = (gains > np.interp(gains[best], *IN_EACH)) & (peaks > -0.5) & (peaks < layout.t[-1] + 1)
    return bool(np.convolve((is_high & is_seen)[max(best - 2, 0) : best + 3], np.ones(3)).max() == 3)


def _lead(trial: Iteration, plain: Iteration) -> float:
    """In evidence. With enough changes by cycle, any few peaks pass for a loop; so those cost more."""
    assert trial.looper is not None
    return trial.evidence - plain.evidence - float(trial.looper.freedom[-CHANGES:].sum())


def _convinces(trial: Iteration, plain: Iteration, bins: int) -> bool:
    assert trial.looper is not None
    loop = trial.looper.layout.loop
    if not 0.95 * SHORTEST < loop.period < bins / 2:
        return False
    # The evidence is for a period near this one. All periods share a prior that is flat in their log.
    tried = max(np.log(bins / FEWEST_CYCLES / SHORTEST), 1.0)
    search = max(np.log(tried * loop.period / (np.sqrt(2 * np.pi) * period_sd(loop))), 0.0)
    gains = _gains(trial.point, trial.looper.layout)
    of_the_best, of_the_rest = _best_two_and_the_rest(gains)
    needed = IF_SPREAD if of_the_rest > of_the_best else IF_NOT
    return bool(_lead(trial, plain) - search > needed and _repeats(trial.looper.layout, gains))


def _tried(run: Iteration, residuals: Residuals, period: float, timed: bool) -> Iteration:
    """If the rounds run out in the trial, the verdict is in doubt, and so is the fit without the loop."""
    trial = run.with_loop(LoopStart.guessed(residuals.first_guess(period, run.settings.rank), timed))
    if not trial.converged:
        run.converged, run.history = False, trial.history.copy()
    return trial


def _searched(run: Iteration) -> Iteration | None:
    """The fit with the loop that the data show, if any."""
    seen = np.flatnonzero(run.point.problem.column_events[int(run.settings.zero_bin) :])
    if not run.converged or len(seen) < 3 or seen[-1] < 10:
        return None
    residuals = _residuals(run)
    if (period := residuals.promising_period()) is None:
        return None
    trial = _tried(run, residuals, period, timed=True)
    return trial if _convinces(trial, run, len(residuals.t)) else None


def _dispersion(trial: Iteration) -> float:
    """Of the events by bin, about the loop and a steady trend. The two worst bins count as the third does."""
    assert trial.looper is not None
    point, curves, first = trial.point, trial.looper.layout.curves, int(trial.settings.zero_bin)
    trend = ndimage.uniform_filter1d((point.b - curves)[first:], STEADY_BINS, axis=0)
    mean = (point.pooled[first:] * np.exp(trend + curves[first:])).sum(axis=1)
    squares = np.sort((point.problem.column_events[first:, 0] - mean) ** 2 / (mean + 1))
    followed = min(trial.looper.freedom.sum() / np.count_nonzero(mean), 0.5)
    return float(np.minimum(squares, squares[-3]).sum() / (mean / (mean + 1)).sum() / (1 - followed))


def _curve_alone(run: Iteration, dispersion: float = 1.0) -> Iteration:
    """An adaptive fit of the duration curve alone, with the likelihood divided by a dispersion."""
    events, exposure, _ = _pooled(run.point)
    sample = Sample(events[None], exposure[None]).divided(dispersion)
    settings = replace(run.settings, rank=1, smoothing=((None, None),), cyclic=False, maxiter=None)
    if settings.scales is not None:
        local_lambdas = count_local_lambdas(len(events), events.sum())
        settings = replace(settings, scales=None, local_lambdas=local_lambdas)
    smoother = Smoother(sample, settings)
    found = Iteration(sample, settings, smoother, State.flat(sample, smoother))
    found.run(found.tol_of_choice, True, fewest=3)
    return found


def _stated(run: Iteration, period: float) -> Iteration | None:
    """The fit with a loop of this period, if that is the better and owes it to more than one cycle."""
    trial = _tried(run, _residuals(run, 2 * period), period, timed=False)
    assert trial.looper is not None
    beyond_the_best = np.sort(_gains(trial.point, trial.looper.layout))[:-1].sum()
    return trial if min(_lead(trial, run), beyond_the_best) > ENOUGH_IF_STATED else None


def _at_a_stated_period(run: Iteration, period: float) -> Iteration:
    # Beside a trend that cannot adapt, a loop of any period helps with a single bump.
    adapts = run.settings.scales is None
    if not adapts and _stated(_curve_alone(run), period) is None:
        return run
    return _stated(run, period) or run


def with_any_loop(run: Iteration) -> Iteration:
    """The fit with a loop, at the period that its settings state or at any, if the data show one."""
    if isinstance(run.settings.period, float):
        return _at_a_stated_period(run, run.settings.period)
    try:
        if (trial := _searched(run)) is None:
            return run
        # Repeated rows, or a hazard that is rough from bin to bin, would lend evidence to any period.
        dispersion = _dispersion(trial)
        return trial if dispersion < DISPERSED or _searched(_curve_alone(run, dispersion)) else run
    except np.linalg.LinAlgError:  # a search that nobody asked for must not cost them the fit
        return run
