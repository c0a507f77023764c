"""The default solver: it chooses the smoothing, looks for a loop, refits, blends and reports."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.blend import POWERS, Blend, Candidates
from tfhazards_sm.solvers.covariance import covariance
from tfhazards_sm.solvers.dependence import Dependence
from tfhazards_sm.solvers.iteration import Iteration, State
from tfhazards_sm.solvers.loop_system import LoopSystem
from tfhazards_sm.solvers.loop_trial import with_any_loop
from tfhazards_sm.solvers.looper import prior_of
from tfhazards_sm.solvers.posterior import Covariance
from tfhazards_sm.solvers.sample import Dispersion, Sample, Settings, Shrinkage, Solution
from tfhazards_sm.solvers.scoring import Penalty, Point, Problem, System
from tfhazards_sm.solvers.smoother import FEW_EVENTS, Smoother
from tfhazards_sm.solvers.smoothing import Layers


def _split(sample: Sample, settings: Settings, smoother: Smoother) -> State:
    """Start from the fit of one rank less, with its largest layer cut in two along its residuals."""
    basis, rank = smoother.basis, settings.rank
    simpler = replace(settings.at_rank(rank - 1), arrival_df=basis.shape[1] + 1, quick=True)
    simpler = replace(simpler, scales=(), parts=None, period=None)
    state: State = fit_reml(sample, simpler).state
    point = Point(Problem(sample, basis, rank - 1), state.gamma, state.alpha, state.b)
    expected = point.exposure * point.hazard
    m, p = expected.shape
    rows = np.linalg.qr(np.column_stack([np.ones(m), basis[:, :6]]))[0]
    columns = np.linalg.qr(np.cos(np.outer(np.arange(p) + 0.5, np.arange(min(p, 12))) * np.pi / p))[0]
    residual = (sample.events - expected) / np.sqrt(expected + 0.1 * expected.mean())
    u, _, vt = np.linalg.svd(rows.T @ residual @ columns)
    along_a, along_b = basis.T @ (rows @ u[:, 0]) * np.sqrt(m) / 2, columns @ vt[0] * np.sqrt(p) / 2
    if along_b[0] < 0:
        along_a, along_b = -along_a, -along_b
    big = int(point.row_expected.sum(axis=0).argmax())
    alpha = np.column_stack([state.alpha, state.alpha[:, big] - along_a])
    b = np.column_stack([state.b, state.b[:, big] - along_b - np.log(2)])
    alpha[:, big] += along_a
    b[:, big] += along_b - np.log(2)
    return State(state.gamma, alpha, b + np.log(rank / (rank - 1)), smoother.initial)


def _first_state(sample: Sample, settings: Settings, smoother: Smoother, earlier: Layers | None) -> State:
    """Several layers have several optima. Starting from an `earlier` fit's finds the one that it found."""
    if settings.rank == 1:
        return State.flat(sample, smoother)
    if earlier is None:
        return _split(sample, settings, smoother)
    gamma, alpha = np.zeros(sample.n_effects), smoother.basis.T @ earlier.arrival
    b = earlier.duration - earlier.duration.mean()
    expected = Point(Problem(sample, smoother.basis, settings.rank), gamma, alpha, b).row_expected.sum()
    return State(gamma, alpha, b + np.log(sample.events.sum() / expected), smoother.initial)


def _for_selection(sample: Sample) -> tuple[Sample, bool]:
    """The sample without one event of the last bin at risk, if that has few; and whether that event
    left nobody at risk.

    Follow-up often ends because of that event: it is the longest wait, or it set the default stop.
    Being there by construction, it is no evidence that the hazard bends.
    """
    last = np.flatnonzero(sample.exposure.any(axis=0))[-1]
    count = sample.events[:, last].sum()
    if not 0 < count <= FEW_EVENTS + 1e-9 < sample.events.sum() - count:
        return sample, False
    events = sample.events.copy()
    events[:, last] *= max(1 - 1 / count, 0.0)
    return replace(sample, events=events), bool(sample.exposure[:, last].sum() <= 1 + 1e-9)


def _choose_blend(run: Iteration, start: Blend | None) -> Blend | None:
    settings = run.settings
    if run.looper is not None:  # plainer trends gain little beside a loop, and their bands are too narrow
        return None
    if settings.scales:
        powers, lambdas, weights = np.array(settings.scales).T
        return Blend(
            tuple(powers[:, 0].tolist()),
            lambdas,
            lambdas,
            np.r_[max(1 - weights[:, 0].sum(), 0), weights[:, 0]],
        )
    # With a single local lambda, the adaptive fit is already the plain one in t.
    powers = POWERS[settings.local_lambdas == 1 :] if start is None else start.powers
    if settings.scales is not None or not powers or len(run.point.b) - settings.zero_bin < 3:
        return None
    return Candidates(run.point, run.penalty, powers, settings.zero_bin).select(
        run.charge, run.tol_of_choice, start
    )


def _rough_rounds(run: Iteration, dependence: Dependence | None) -> None:
    """Enough to measure how the parts vary. A default fit without parts takes the same rounds, so that parts
    which do not differ change nothing."""
    smooths_arrivals = run.smoother.free[0].any() and run.smoother.roughness.any()
    parts = dependence if smooths_arrivals or run.shrinks else None
    is_default = run.tol_of_choice > run.tol and run.looper is None
    if not (parts or is_default) or not run.run(3.0, True, fewest=3):
        return
    if parts:
        of_arrivals, of_blocks = parts.dispersions(run.system)
        run.dispersion = of_arrivals if smooths_arrivals else 1.0
        if run.shrinker is not None:
            run.shrinker.dispersion = np.where(run.shrinker.free, of_blocks, run.shrinker.dispersion)
    run.select()


def _choose_smoothing(run: Iteration, dependence: Dependence | None) -> None:
    _rough_rounds(run, dependence)
    if run.looper is not None and run.looper.is_chosen:
        run.choose_with_loop()
    elif run.smoother.free.any() or run.shrinks:
        run.run(run.tol_of_choice, True, fewest=3)
    else:
        run.run(run.tol * 1e-3, False)


def _refit(run: Iteration, sample: Sample) -> None:
    """To all the events, with the smoothing as chosen."""
    if run.point.problem.sample is not sample:
        run.move_to(sample)
    elif run.looper is None:
        return
    run.run(run.tol, False)


@dataclass(frozen=True)
class _Average:
    """The `point` at the mean of some duration curves, which have `weights` and lie `gaps` from it.

    The adaptive curve comes first. The others have the `plain` penalties.
    """

    point: Point
    weights: Array
    gaps: Array
    plain: list[Penalty]


def _average(run: Iteration, blend: Blend | None, sample: Sample) -> _Average:
    point = run.point
    if blend is None:
        return _Average(point, np.ones(1), np.zeros((1, *point.b.shape)), [])
    candidates = Candidates(point, run.penalty, blend.powers, run.settings.zero_bin)
    curves, weights = candidates.curves(blend, run.tol), blend.weights
    curves += np.log(sample.events.sum() / point.problem.events.sum())
    gaps = curves - np.tensordot(weights, curves, 1)
    return _Average(candidates.average(curves, weights), weights, gaps, candidates.penalties(blend.lambdas))


def _system(run: Iteration, point: Point, penalty: Penalty, averaged: bool) -> System:
    if (looper := run.looper) is None:
        return System(point, penalty)
    return LoopSystem(
        point, penalty, True, looper.layout, prior_of(looper.averaged if averaged else looper.found)
    )


def _uncertainty(
    run: Iteration, average: _Average, dependence: Dependence | None
) -> tuple[Array, Shrinkage | None, Covariance, Dispersion | None]:
    """The degrees of freedom of the layers and of the effects, and the covariance."""
    shrinker, weights = run.shrinker, average.weights
    statistic = shrinker.frailty_statistic(run.point, run.given_the_loop) if shrinker else 0.0
    point = average.point.exactly()
    chosen = zip(weights, [run.penalty, *average.plain], strict=True)
    systems = [(weight, _system(run, point, penalty, False)) for weight, penalty in chosen if weight > 1e-4]
    layer_edf = np.sum([weight * system.layer_edf() for weight, system in systems], 0)
    allowing, shrinkage, inflation = [run.smoother.penalty(run.averaged), *average.plain], None, None
    if shrinker is not None:
        shrinkage, count = shrinker.report(systems[0][1], statistic), len(point.gamma)
        precisions = shrinker.prior.precisions(shrinkage.averaged, count)
        allowing = [replace(penalty, effects=precisions) for penalty in allowing]
        inflation = precisions * shrinker.prior.spread(shrinkage.dispersion - 1, count, weak=0.0)
    allowed = [partial(_system, run, point, penalty, True) for penalty in allowing]
    return layer_edf, shrinkage, *covariance(allowed, weights, average.gaps, dependence, inflation)


def _report(
    run: Iteration, blend: Blend | None, average: _Average, sample: Sample, dependence: Dependence | None
) -> Solution:
    point = average.point
    layer_edf, shrinkage, posterior, dispersion = np.full((run.settings.rank, 2), np.nan), None, None, None
    if not run.settings.quick:
        layer_edf, shrinkage, posterior, dispersion = _uncertainty(run, average, dependence)
    warm = np.array([shrinkage.averaged, shrinkage.dispersion]) if shrinkage else None
    effects, shift = sample.original_scale(point.gamma)
    loglike, change = np.array(run.history).T
    loop = run.looper.averaged if run.looper else None
    hopeful = blend and blend.without_the_hopeless(1e-6)
    return Solution(
        left=point.left,
        right=point.right * point.problem.unit * np.exp(shift),
        effects=effects,
        smoothing=tuple(
            (float(c[0]), c[1:].copy() if len(c) > 2 else float(c[1])) for c in run.without_loop.T
        ),
        layer_edf=layer_edf,
        converged=run.converged,
        history={"loglike_gain": loglike - loglike[0], "change": change},
        scales=blend.scales() if blend else (),
        dispersion=dispersion,
        posterior=posterior,
        shrinkage=shrinkage,
        loop=replace(run.looper.found.loop, trend=run.values[1:]) if run.looper else None,
        state=State(point.gamma, point.alpha, run.point.b, run.averaged, run.dispersion, hopeful, warm, loop),
    )


def fit_reml(sample: Sample, settings: Settings, start: State | Layers | None = None) -> Solution:
    """Maximize the penalized likelihood, selecting whichever smoothing is not fixed.

    The fit has converged when a round moves the coefficients by a squared distance under
    `tol`, measured in posterior standard errors. That looks at the surface alone, so a
    lambda on its way to infinity is no failure.
    """
    smoother = Smoother(sample, settings)
    state = start if isinstance(start, State) else _first_state(sample, settings, smoother, start)
    dependence = Dependence.of(sample, settings) if state.dispersion is None else None
    shapes_the_curves = smoother.free[1:].any() or settings.scales
    chooser, emptied = _for_selection(sample) if shapes_the_curves else (sample, False)
    run = Iteration(chooser, settings, smoother, state)

    _choose_smoothing(run, dependence)
    # A resample keeps its fit's verdict: rows that are drawn twice would show loops that are not there.
    if settings.period is not None and state is not start:
        run = with_any_loop(run)
    blend = _choose_blend(run, state.blend)
    # An event that left nobody at risk counts toward the level of a blend, but not toward its shape.
    if not (emptied and blend):
        _refit(run, sample)
    average = _average(run, blend, sample)
    return _report(run, blend, average, sample, dependence)
