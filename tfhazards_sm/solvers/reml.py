"""The default solver: Fisher scoring alternating with Fellner-Schall updates of the smoothing.

Smoothing parameters are held in one (1 + local_lambdas, r) array: a row for the arrival axis, then
a row for each stretch of the duration axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.blend import POWERS, Blend, Candidates
from tfhazards_sm.solvers.covariance import covariance
from tfhazards_sm.solvers.dependence import Dependence
from tfhazards_sm.solvers.differences import differences
from tfhazards_sm.solvers.penalties import interpolation_weights, smooth_basis
from tfhazards_sm.solvers.sample import Sample, Settings, Solution
from tfhazards_sm.solvers.scoring import Penalty, Point, Problem, System, climb
from tfhazards_sm.solvers.smoothing import LEAST_SMOOTHING, Stride, allowing_for_selection

ARRIVAL_DF = 20
MAXITER = 1000
TOL = 1e-3
ROUGH_TOL = 0.3  # for a starting point or a bootstrap replicate, where noise dwarfs it
# Prior precision of the root mean square of a log factor. It is worth one event: enough to keep
# a stretch without events finite, and a spare layer from drifting.
RIDGE = 1.0
CHARGE = 0.5  # against the adaptive fit's evidence, for each local lambda that it uses
FEW_EVENTS = 3


@dataclass(frozen=True)
class State:
    gamma: Array
    alpha: Array
    b: Array
    smoothing: Array
    dispersion: float | None = None
    blend: Blend | None = None


class _Smoother:
    """The penalties of one fit: their shapes, their bounds, and which of them are fixed."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        m, p = sample.events.shape
        self.weights = interpolation_weights(p, settings.local_lambdas, settings.zero_bin)
        self.fixed = np.full((1 + settings.local_lambdas, settings.rank), np.nan)
        for layer, (arrival, duration) in enumerate(settings.smoothing):
            self.fixed[0, layer] = np.nan if arrival is None else arrival
            self.fixed[1:, layer] = np.nan if duration is None else duration
        self.free, self.differences = np.isnan(self.fixed), differences(p)

        # A user who asks for next to no smoothing gets neither the cap nor the ridge.
        slack = np.where(self.free, 1.0, np.minimum(self.fixed / LEAST_SMOOTHING, 1.0))
        most = settings.arrival_df or (ARRIVAL_DF if slack[0].min() == 1 else m)
        self.basis, self.roughness = smooth_basis(m, most, settings.cyclic)
        self.ridge = RIDGE if settings.rank > 1 else RIDGE * max(slack.min(), 1e-8)

        # A penalty of (events per bin) * w^4 smooths over about w bins. The upper bound means
        # "straight", and stops short of where the Cholesky factor would lose its digits.
        bins = np.r_[m, np.full(settings.local_lambdas, p)][:, None].astype(float)
        parts = np.r_[12, np.full(settings.local_lambdas, 60)][:, None]
        per_bin = sample.events.sum() / settings.rank / bins
        self.upper = np.maximum(per_bin * np.clip(bins**4 / 100, 1e4, 1e11), LEAST_SMOOTHING)
        self.stiffest = np.maximum(per_bin[1:] * 1e12, self.upper[1:])
        self.initial = self.bounded(per_bin * np.maximum(bins / parts, 1.0) ** 4)

    def bounded(self, values: Array) -> Array:
        return np.where(self.free, np.minimum(np.maximum(values, LEAST_SMOOTHING), self.upper), self.fixed)

    def penalty(self, values: Array) -> Penalty:
        duration = self.weights @ np.minimum(values[1:], self.stiffest)
        return Penalty(self.roughness[:, None] * values[0], duration, self.ridge, self.differences)

    def learned(self, system: System) -> Array:
        """Prior less posterior variance of each roughness; times lambda, its degrees of freedom."""
        alpha_variance, bend_variance = system.variances
        penalty = system.penalty
        learned = np.empty(self.fixed.shape)
        learned[0] = self.roughness @ (1 / (penalty.arrival + self.ridge / len(self.basis)) - alpha_variance)
        learned[1:] = self.weights.T @ (1 / np.maximum(penalty.duration, 1e-200) - bend_variance)
        return learned

    def used(self, point: Point, values: Array, dispersion: float) -> Array:
        """Each roughness. The arrival axis' is discounted by the dispersion between parts."""
        used = np.empty(self.fixed.shape)
        # The last term is a flat prior on lambda^(-1/2). Without it, a faint time-of-day pattern
        # is often flattened to a straight line with falsely narrow bands.
        used[0] = self.roughness @ point.alpha**2 / dispersion + 1 / np.maximum(values[0], 1e-100)
        used[1:] = self.weights.T @ self.differences.of(point.b) ** 2
        return used


def _split(sample: Sample, settings: Settings, smoother: _Smoother) -> State:
    """Start from the fit of one rank less, with its largest layer cut in two along its residuals."""
    basis, rank = smoother.basis, settings.rank
    simpler = replace(
        settings.at_rank(rank - 1), arrival_df=basis.shape[1] + 1, quick=True, scales=(), parts=None
    )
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


def _first_state(sample: Sample, settings: Settings, smoother: _Smoother) -> State:
    if settings.rank > 1:
        return _split(sample, settings, smoother)
    alpha, b = np.zeros((smoother.basis.shape[1], 1)), np.zeros((sample.events.shape[1], 1))
    return State(np.zeros(sample.n_effects), alpha, b, smoother.initial)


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


class _Iteration:
    """The coefficients and the smoothing parameters, as they are improved in turn."""

    def __init__(self, sample: Sample, settings: Settings, smoother: _Smoother, state: State) -> None:
        self.settings, self.smoother, self.dispersion = settings, smoother, state.dispersion or 1.0
        self.point = Point(Problem(sample, smoother.basis, settings.rank), state.gamma, state.alpha, state.b)
        self.values, self.stride = smoother.bounded(state.smoothing), Stride()
        self.history: list[tuple[float, float]] = []

    @property
    def penalty(self) -> Penalty:
        return self.smoother.penalty(self.values)

    def run(self, tol: float, selecting: bool, fewest: int = 1) -> bool:
        """Go on until a round moves the coefficients by under `tol`; False if the rounds run out first."""
        settings = self.settings
        for done in range(1, (settings.maxiter or MAXITER) - len(self.history) + 1):
            self.system = System(self.point, self.penalty, linked=settings.rank > 1 or not settings.quick)
            self.point = climb(self.system)
            self.history.append((self.point.loglike, self.system.decrement))
            if self.system.decrement < tol and done >= fewest:
                return True
            if selecting:
                self.select()
        return False

    def select(self) -> None:
        used = self.smoother.used(self.point, self.values, self.dispersion)
        self.values = self.smoother.bounded(
            self.values * self.stride(self.smoother.learned(self.system), used)
        )

    @property
    def freedom(self) -> Array:
        """The degrees of freedom that each lambda governs."""
        return np.maximum(self.values * self.smoother.learned(self.system), 0.0)

    def move_to(self, sample: Sample) -> None:
        old, problem = self.point, Problem(sample, self.smoother.basis, self.settings.rank)
        self.point = Point(problem, old.gamma, old.alpha, old.b + np.log(old.problem.unit / problem.unit))


def _choose_blend(run: _Iteration, start: Blend | None, tol: float) -> Blend | None:
    settings = run.settings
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
    freedom = run.freedom[1:]
    charge = CHARGE * (freedom / (freedom + 0.02)).sum() if settings.local_lambdas > 1 else 0.0
    return Candidates(run.point, run.penalty, powers, settings.zero_bin).select(charge, tol, start)


def fit_reml(sample: Sample, settings: Settings, start: State | None = None) -> Solution:
    """Maximize the penalized likelihood, selecting whichever smoothing is not fixed.

    The fit has converged when a round moves the coefficients by a squared distance under
    `tol`, measured in posterior standard errors. That looks at the surface alone, so a
    lambda on its way to infinity is no failure.
    """
    smoother = _Smoother(sample, settings)
    selecting, tol = bool(smoother.free.any()), ROUGH_TOL if settings.quick else settings.tol or TOL
    state = start or _first_state(sample, settings, smoother)
    dependence = Dependence.of(sample, settings) if state.dispersion is None else None
    chooser, emptied = (
        _for_selection(sample) if smoother.free[1:].any() or settings.scales else (sample, False)
    )
    run = _Iteration(chooser, settings, smoother, state)
    if dependence and smoother.free[0].any() and smoother.roughness.any() and run.run(3.0, True, fewest=3):
        run.dispersion = dependence.arrival_dispersion(run.system)
        run.select()
    converged = run.run(tol, True, fewest=3) if selecting else run.run(tol * 1e-3, False)
    blend, averaged = _choose_blend(run, state.blend, tol), run.values
    # An event that left nobody at risk counts toward the level of a blend, but not toward its shape.
    if chooser is not sample and not (emptied and blend):
        run.move_to(sample)
        converged &= run.run(tol, False)

    point, weights, gaps = run.point, np.ones(1), np.zeros((1, *run.point.b.shape))
    if blend is not None:
        candidates = Candidates(point, run.penalty, blend.powers, settings.zero_bin)
        curves, weights = candidates.curves(blend, tol), blend.weights
        curves += np.log(sample.events.sum() / point.problem.events.sum())
        point, gaps = candidates.average(curves, weights), curves - np.tensordot(weights, curves, 1)

    posterior, dispersion, layer_edf = None, None, np.full((settings.rank, 2), np.nan)
    if not settings.quick:
        averaged = smoother.bounded(allowing_for_selection(run.values, run.freedom))
        chosen, allowing = (
            [adaptive, *(candidates.penalties(blend.lambdas) if blend else ())]
            for adaptive in (run.penalty, smoother.penalty(averaged))
        )
        layer_edf = np.sum(
            [
                w * System(point, each).layer_edf()
                for w, each in zip(weights, chosen, strict=True)
                if w > 1e-4
            ],
            0,
        )
        posterior, dispersion = covariance(point, allowing, weights, gaps, dependence)
    effects, shift = sample.original_scale(point.gamma)
    loglike, change = np.array(run.history).T
    return Solution(
        left=point.left,
        right=point.right * point.problem.unit * np.exp(shift),
        effects=effects,
        smoothing=tuple((float(c[0]), c[1:].copy() if len(c) > 2 else float(c[1])) for c in run.values.T),
        layer_edf=layer_edf,
        converged=converged,
        history={"loglike_gain": loglike - loglike[0], "change": change},
        scales=blend.scales() if blend else (),
        dispersion=dispersion,
        posterior=posterior,
        # A warm start takes the averaged lambdas too, as one that starts at infinity stays there.
        state=State(
            point.gamma,
            point.alpha,
            run.point.b,
            averaged,
            run.dispersion,
            blend and blend.without_the_hopeless(1e-6),
        ),
    )
