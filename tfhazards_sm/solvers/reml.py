"""The default solver: Fisher scoring alternating with Fellner-Schall updates of the smoothing.

Smoothing parameters are held in one (1 + local_lambdas, r) array: a row for the arrival axis, then
a row for each stretch of the duration axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.penalties import interpolation_weights, smooth_basis
from tfhazards_sm.solvers.posterior import Posterior
from tfhazards_sm.solvers.sample import Sample, Settings, Solution
from tfhazards_sm.solvers.scoring import Penalty, Point, Problem, System

ARRIVAL_DF = 20
MAXITER = 1000
TOL = 1e-3
ROUGH_TOL = 0.3  # for a starting point or a bootstrap replicate, where noise dwarfs it
LEAST_SMOOTHING = 1e-2
# Prior precision of the root mean square of a log factor. It is worth one event: enough to keep
# a stretch without events finite, and a spare layer from drifting.
RIDGE = 1.0
LONGEST_STEP = 5.0


@dataclass(frozen=True)
class State:
    gamma: Array
    alpha: Array
    b: Array
    smoothing: Array


class _Smoother:
    """The penalties of one fit: their shapes, their bounds, and which of them are fixed."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        m, p = sample.events.shape
        self.weights = interpolation_weights(p, settings.local_lambdas, settings.zero_bin)
        self.fixed = np.full((1 + settings.local_lambdas, settings.rank), np.nan)
        for layer, (arrival, duration) in enumerate(settings.smoothing):
            self.fixed[0, layer] = np.nan if arrival is None else arrival
            self.fixed[1:, layer] = np.nan if duration is None else duration
        self.free = np.isnan(self.fixed)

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
        return Penalty(self.roughness[:, None] * values[0], duration, self.ridge)

    def learned(self, system: System) -> Array:
        """Prior less posterior variance of each roughness; times lambda, its degrees of freedom."""
        alpha_variance, bend_variance = system.variances
        penalty = system.penalty
        learned = np.empty(self.fixed.shape)
        learned[0] = self.roughness @ (1 / (penalty.arrival + self.ridge / len(self.basis)) - alpha_variance)
        learned[1:] = self.weights.T @ (1 / np.maximum(penalty.duration, 1e-200) - bend_variance)
        return learned

    def log_step(self, system: System, point: Point, values: Array) -> Array:
        """The Fellner-Schall change in each log lambda."""
        learned = self.learned(system)
        used = np.empty_like(learned)
        # The last term is a flat prior on lambda^(-1/2). Without it, a faint time-of-day pattern
        # is often flattened to a straight line with falsely narrow bands.
        used[0] = self.roughness @ point.alpha**2 + 1 / np.maximum(values[0], 1e-100)
        used[1:] = self.weights.T @ point.bends**2
        step = np.log(np.maximum(learned, 1e-100) / np.maximum(used, 1e-100))
        return np.where(self.free & (learned > 0), step, 0.0)

    def averaged(self, system: System, values: Array) -> Array:
        """The lambdas for the covariance, which allow for having been selected.

        A variance 1 / lambda that rests on e degrees of freedom has a posterior mean of about
        1 + 2 / e times its estimate.
        """
        freedom = np.maximum(values * self.learned(system), 1e-4)
        return self.bounded(values / (1 + 2 / freedom))


def _climb(system: System) -> Point:
    """Take the scoring step, halved until the penalized likelihood does not fall."""
    point = system.point
    current = point.objective(system.penalty)
    longest = max(np.abs(system.long_step).max(), np.abs(system.short_step).max(initial=0.0) / 3)
    length = LONGEST_STEP / max(longest, LONGEST_STEP)
    for _ in range(30):
        trial = point.moved(length * system.short_step, length * system.long_step)
        if trial.objective(system.penalty) >= current - 1e-12 * abs(current):
            return trial
        length /= 2
    return point


def _split(sample: Sample, settings: Settings, smoother: _Smoother) -> State:
    """Start from the fit of one rank less, with its largest layer cut in two along its residuals."""
    basis, rank = smoother.basis, settings.rank
    simpler = replace(settings.at_rank(rank - 1), arrival_df=basis.shape[1] + 1, quick=True)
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


def _posterior(system: System, sample: Sample) -> Posterior:
    """The covariance, moved from standardized covariates to the user's, with the surface at x = 0."""
    cov, coupling, q = system.short_cov, system.coupling.copy(), sample.n_effects
    if sample.effects is not None:
        scale = np.r_[sample.effects.scale, np.ones(len(cov) - q)]
        cov = cov / np.outer(scale, scale)
        coupling[:, :q] = coupling[:, :q] * sample.effects.scale + sample.effects.center
    return Posterior(system.point.problem.basis, (cov + cov.T) / 2, coupling, system.factor)


def fit_reml(sample: Sample, settings: Settings, start: State | None = None) -> Solution:
    """Maximize the penalized likelihood, selecting whichever smoothing is not fixed.

    The fit has converged when a round moves the coefficients by a squared distance under
    `tol`, measured in posterior standard errors. That looks at the surface alone, so a
    lambda on its way to infinity is no failure.
    """
    smoother = _Smoother(sample, settings)
    selecting = bool(smoother.free.any())
    tol = (ROUGH_TOL if settings.quick else settings.tol or TOL) * (1.0 if selecting else 1e-3)
    state = start or _first_state(sample, settings, smoother)
    problem = Problem(sample, smoother.basis, settings.rank)
    point = Point(problem, state.gamma, state.alpha, state.b)
    values = smoother.bounded(state.smoothing)
    boost, previous = np.ones_like(values), np.zeros_like(values)
    history: list[tuple[float, float]] = []
    converged = False
    for iteration in range(settings.maxiter or MAXITER):
        system = System(point, smoother.penalty(values), linked=settings.rank > 1 or not settings.quick)
        point = _climb(system)
        history.append((point.loglike, system.decrement))
        converged = system.decrement < tol and (iteration > 1 or not selecting)
        if converged:
            break
        if selecting:
            # The plain update creeps, or cycles: lengthen the steps of a lambda that keeps its
            # direction, and shorten those of one that turns.
            step = smoother.log_step(system, point, values)
            boost = np.where(step * previous >= 0, np.minimum(boost * 1.5, 8.0), np.minimum(boost / 2, 1.0))
            values = smoother.bounded(values * np.exp(np.minimum(np.maximum(boost * step, -2.0), 2.0)))
            previous = step

    # A warm start takes the averaged lambdas too, as one that starts at infinity stays there.
    averaged, posterior, layer_edf = values, None, np.full((settings.rank, 2), np.nan)
    if not settings.quick:
        system = System(point, smoother.penalty(values))
        layer_edf, averaged = system.layer_edf(), smoother.averaged(system, values)
        posterior = _posterior(System(point, smoother.penalty(averaged)), sample)
    effects, shift = sample.original_scale(point.gamma)
    loglike, change = np.array(history).T
    return Solution(
        left=point.left,
        right=point.right * problem.unit * np.exp(shift),
        effects=effects,
        smoothing=tuple((float(c[0]), c[1:].copy() if len(c) > 2 else float(c[1])) for c in values.T),
        layer_edf=layer_edf,
        converged=converged,
        history={"loglike_gain": loglike - loglike[0], "change": change},
        posterior=posterior,
        state=State(point.gamma, point.alpha, point.b, averaged),
    )
