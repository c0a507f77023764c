"""The penalized likelihood of H = sum_l exp(a_l(j) + b_l(k)), and one Fisher-scoring system.

a = basis @ alpha. The parameters fall into a short block (gamma, then alpha layer by
layer) and a long one (b, layers interleaved). The long block's information is banded, so it
is eliminated first, and a round costs time linear in p.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.differences import Differences
from tfhazards_sm.solvers.sample import Sample

LONGEST_STEP = 5.0


@dataclass(frozen=True)
class Penalty:
    """Precisions of the prior: `arrival` (K, r) on alpha, `duration` (p - 2, r) on the
    `differences` of b, and `ridge` on the mean squares of a and b."""

    arrival: Array
    duration: Array
    ridge: float
    differences: Differences


class Problem:
    """A sample, with its exposure rescaled so that the overall hazard of a layer is 1."""

    def __init__(self, sample: Sample, basis: Array, rank: int) -> None:
        self.sample, self.basis, self.rank = sample, basis, rank
        self.events = sample.events
        self.unit = self.events.sum() / sample.exposure.sum() / rank
        self.exposure = sample.exposure * self.unit
        self.row_events = self.events.sum(axis=1, keepdims=True)
        self.column_events = self.events.sum(axis=0)[:, None]


class Point:
    """Values of gamma (q,), alpha (K, r) and b (p, r), with their log-likelihood."""

    def __init__(
        self, problem: Problem, gamma: Array, alpha: Array, b: Array, exposure: Array | None = None
    ) -> None:
        self.problem, self.gamma, self.alpha, self.b = problem, gamma, alpha, b
        effects = problem.sample.effects
        a = problem.basis @ alpha
        self.left, self.right = np.exp(a), np.exp(b)
        if exposure is None:
            exposure = problem.exposure if effects is None else effects.exposure(gamma) * problem.unit
        self.exposure = exposure
        self.row_expected = self.left * (self.exposure @ self.right)
        if problem.rank == 1:
            observed = np.vdot(problem.row_events, a) + np.vdot(problem.column_events, b)
        else:
            observed = np.vdot(problem.events, np.log(self.hazard))
        self.loglike = float(observed - self.row_expected.sum())
        if effects is not None:
            self.loglike += float(effects.event_sum @ gamma)

    @cached_property
    def information(self) -> tuple[Array, Array, Array, Array, Array]:
        return _information(self)

    @cached_property
    def hazard(self) -> Array:
        return self.left @ self.right.T

    def objective(self, penalty: Penalty) -> float:
        m, p = self.exposure.shape
        rough = np.vdot(penalty.arrival + penalty.ridge / m, self.alpha**2)
        rough += np.vdot(penalty.duration, penalty.differences.of(self.b) ** 2)
        rough += penalty.ridge / p * np.vdot(self.b, self.b)
        return self.loglike - float(rough) / 2

    def with_curves(self, b: Array) -> Point:
        return Point(self.problem, self.gamma, self.alpha, b, self.exposure)

    def moved(self, short: Array, long: Array) -> Point:
        q = len(self.gamma)
        alpha = self.alpha + short[q:].reshape(self.alpha.shape[::-1]).T
        return Point(self.problem, self.gamma + short[:q], alpha, self.b + long.reshape(self.b.shape))


def _information(point: Point) -> tuple[Array, Array, Array, Array, Array]:
    """Score (short, long) and expected information (short x short, long x short, long band)."""
    problem, U, V = point.problem, point.left, point.right
    basis, r, q = problem.basis, problem.rank, len(point.gamma)
    p, K = len(V), basis.shape[1]
    short = np.empty((q + r * K, q + r * K))
    cross = np.empty((p, r, q + r * K))
    band = np.zeros((2 * r + 1, p, r))
    column_expected = V * (point.exposure.T @ U)
    if r == 1:
        # Everything factorizes, so the surface is never formed.
        score_a, score_b = problem.row_events - point.row_expected, problem.column_events - column_expected
        short[q:, q:] = basis.T @ (basis * point.row_expected)
        cross[:, 0, q:] = V * (point.exposure.T @ (basis * U))
        band[0] = column_expected
    else:
        ratio, weight = problem.events / point.hazard, point.exposure / point.hazard
        score_a, score_b = U * (ratio @ V) - point.row_expected, V * (ratio.T @ U) - column_expected
        for i in range(r):
            for j in range(i + 1):
                uu, vv = U[:, i] * U[:, j], V[:, i] * V[:, j]
                one, other = slice(q + i * K, q + i * K + K), slice(q + j * K, q + j * K + K)
                short[one, other] = short[other, one] = (basis.T * (uu * (weight @ vv))) @ basis
                cross[:, i, other] = cross[:, j, one] = vv[:, None] * (weight.T @ (basis * uu[:, None]))
                band[i - j, :, j] = vv * (uu @ weight)
    score = np.concatenate([np.zeros(q), (score_a.T @ basis).ravel()])
    if problem.sample.effects is not None:
        score[:q], short[:q, :q], tables = problem.sample.effects.derivatives(
            point.gamma, point.hazard * problem.unit
        )
        tables *= problem.unit
        short[:q, q:] = ((U * (tables @ V)).transpose(0, 2, 1) @ basis).reshape(q, r * K)
        short[q:, :q] = short[:q, q:].T
        cross[:, :, :q] = (V * (tables.transpose(0, 2, 1) @ U)).transpose(1, 2, 0)
    return score, score_b, short, cross.reshape(p * r, -1), band


class System:
    """The factored penalized information at a point, and the scoring step from it.

    Unless `linked`, the variances of b's second differences are conditional on the short block.
    At rank one that block moves little but b's level, so this is nearly exact, and quicker.
    """

    def __init__(self, point: Point, penalty: Penalty, linked: bool = True) -> None:
        score, score_b, short, cross, band = (part.copy() for part in point.information)
        (m, p), r, q = point.exposure.shape, point.problem.rank, len(point.gamma)
        self.point, self.penalty, self.linked = point, penalty, linked

        precision = (penalty.arrival + penalty.ridge / m).T.ravel()
        score[q:] -= precision * point.alpha.T.ravel()
        short.ravel()[q * (len(short) + 1) :: len(short) + 1] += precision

        penalty.differences.penalize(penalty.duration, point.b, score_b, band)
        score_b = (score_b - penalty.ridge / p * point.b).ravel()
        band[0] += penalty.ridge / p

        self.factor = banded.cholesky(band.reshape(2 * r + 1, p * r))
        half = banded.solve_lower(self.factor, np.column_stack([cross, score_b]))
        self._half_cross, half_score = half[:, :-1], half[:, -1]
        self.short_cov = np.linalg.inv(short - self._half_cross.T @ self._half_cross)
        self.short_step = self.short_cov @ (score - half_score @ self._half_cross)
        self.long_step = banded.solve_transposed(self.factor, half_score - self._half_cross @ self.short_step)
        self.decrement = float(score @ self.short_step + score_b @ self.long_step)

    @cached_property
    def coupling(self) -> Array:
        return np.ascontiguousarray(banded.solve_transposed(self.factor, self._half_cross))

    @cached_property
    def _inverse(self) -> Array:
        return banded.inverse_band(self.factor)

    @cached_property
    def variances(self) -> tuple[Array, Array]:
        """Posterior variances of alpha (K, r) and of the second differences of b (p - 2, r)."""
        (p, r), q = self.point.b.shape, len(self.point.gamma)
        bends = self.penalty.differences.variances(self._inverse.reshape(-1, p, r))
        if self.linked:
            link = self.penalty.differences.of(self.coupling.T.reshape(len(self.short_cov), p, r))
            link = link.reshape(len(self.short_cov), bends.size).T
            bends += np.einsum("ij,ij->i", link @ self.short_cov, link).reshape(bends.shape)
        return self.short_cov.diagonal()[q:].reshape(self.point.alpha.shape[::-1]).T, bends

    def layer_edf(self) -> Array:
        """tr(C F) by layer and axis, (r, 2), as the number of parameters less tr(C S)."""
        (m, p), r = self.point.exposure.shape, self.point.problem.rank
        alpha, bends = self.variances
        b = self._inverse[0] + ((self.coupling @ self.short_cov) * self.coupling).sum(1)
        ridge = self.penalty.ridge
        arrival = (1 - (self.penalty.arrival + ridge / m) * alpha).sum(axis=0)
        duration = p - (self.penalty.duration * bends).sum(axis=0) - ridge / p * b.reshape(p, r).sum(axis=0)
        return np.column_stack([arrival, duration])


def climb(system: System) -> Point:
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
