"""The penalized likelihood of H = sum_l exp(a_l(j) + b_l(k)), and one Fisher-scoring system.

a = basis @ alpha. The parameters fall into a short block (gamma, then alpha layer by
layer) and a long one (b, layers interleaved). The long block's information is banded, so it
is eliminated first, and a round costs time linear in p. A few directions stand in the short
block for the levels of a frailty.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.differences import Differences
from tfhazards_sm.solvers.frailty import WAVES, Levels, LevelSums
from tfhazards_sm.solvers.penalties import slow_waves
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.shortcut import Shortcut

LONGEST_STEP = 5.0


@dataclass(frozen=True)
class Penalty:
    """Precisions of the prior: `arrival` (K, r) on alpha, `duration` (p - 2, r) on the
    `differences` of b less any `offset`, and `ridge` on the mean squares of a and b; and any on gamma, the
    `effects`."""

    arrival: Array
    duration: Array
    ridge: float
    differences: Differences
    effects: Array | None = None
    offset: Array | float = 0.0


class Problem:
    """A sample, with its exposure rescaled so that the overall hazard of a layer is 1."""

    def __init__(self, sample: Sample, basis: Array, rank: int) -> None:
        self.sample, self.basis, self.rank = sample, basis, rank
        self.events = sample.events
        self.unit = self.events.sum() / sample.exposure.sum() / rank
        self.exposure = sample.exposure * self.unit
        self.row_events = self.events.sum(axis=1, keepdims=True)
        self.column_events = self.events.sum(axis=0)[:, None]
        self.rows = Shortcut.if_it_pays(sample.effects)
        self.n_columns = sample.effects.n_columns if sample.effects else 0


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
            exposure = (
                problem.exposure if problem.rows is None else problem.rows.exposure(gamma) * problem.unit
            )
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
    def level_sums(self) -> LevelSums:
        problem, effects = self.problem, self.problem.sample.effects
        assert effects is not None
        waves = slow_waves(problem.column_events[:, 0], min(WAVES, len(self.b)))
        risk, right = effects.risk(self.gamma), self.right * problem.unit
        return LevelSums.of(risk, self.left, right, problem.basis, waves, self.information[2:])

    @cached_property
    def pooled(self) -> Array:
        """The exposure (p, r) of each duration bin, weighted by each layer's arrival factor."""
        return self.exposure.T @ self.left

    @cached_property
    def hazard(self) -> Array:
        return self.left @ self.right.T

    def objective(self, penalty: Penalty) -> float:
        m, p = self.exposure.shape
        rough = np.vdot(penalty.arrival + penalty.ridge / m, self.alpha**2)
        rough += np.vdot(penalty.duration, penalty.differences.of(self.b - penalty.offset) ** 2)
        rough += penalty.ridge / p * np.vdot(self.b, self.b)
        if penalty.effects is not None:
            rough += penalty.effects @ self.gamma**2
        return self.loglike - float(rough) / 2

    def with_curves(self, b: Array) -> Point:
        return Point(self.problem, self.gamma, self.alpha, b, self.exposure)

    def exactly(self) -> Point:
        """The same point, with no shortcut in its sums over the rows."""
        if not isinstance(self.problem.rows, Shortcut):
            return self
        problem = copy(self.problem)
        problem.rows = problem.sample.effects
        return Point(problem, self.gamma, self.alpha, self.b)

    def moved(self, short: Array, long: Array) -> Point:
        q = len(self.gamma)
        alpha = self.alpha + short[q:].reshape(self.alpha.shape[::-1]).T
        return Point(self.problem, self.gamma + short[:q], alpha, self.b + long.reshape(self.b.shape))


def _information(point: Point) -> tuple[Array, Array, Array, Array, Array]:
    """Score (short, long) and expected information (short x short, long x short, long band)."""
    problem, U, V = point.problem, point.left, point.right
    basis, r, q = problem.basis, problem.rank, problem.n_columns
    p, K = len(V), basis.shape[1]
    short = np.empty((q + r * K, q + r * K))
    cross = np.empty((p, r, q + r * K))
    band = np.zeros((2 * r + 1, p, r))
    column_expected = V * point.pooled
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
    if problem.rows is not None:
        score[:q], short[:q, :q], tables = problem.rows.derivatives(point.gamma, point.hazard * problem.unit)
        tables = tables * problem.unit
        short[:q, q:] = ((U * (tables @ V)).transpose(0, 2, 1) @ basis).reshape(q, r * K)
        short[q:, :q] = short[:q, q:].T
        cross[:, :, :q] = (V * (tables.transpose(0, 2, 1) @ U)).transpose(1, 2, 0)
    return score, score_b, short, cross.reshape(p * r, len(short)), band


def _with_levels(point: Point, penalty: Penalty) -> tuple[Levels | None, tuple[Array, ...]]:
    """The levels of any frailty, and the point's information with their directions in it."""
    effects, q = point.problem.sample.effects, point.problem.n_columns
    if effects is None or not effects.n_levels:
        return None, point.information
    assert penalty.effects is not None
    sums, precision = point.level_sums, penalty.effects[q:]
    levels = Levels(sums, precision, effects.event_sum[q:] - sums.expected - precision * point.gamma[q:])
    score, score_b, short, cross, band = point.information
    score = np.insert(score, q, levels.score @ levels.loadings)
    return levels, (score, score_b, *levels.joined(short, cross, q), band)


class System:
    """The factored penalized information at a point, and the scoring step from it.

    Unless `linked`, the variances of b's second differences are conditional on the short block.
    At rank one that block moves little but b's level, so this is nearly exact, and quicker.
    """

    def __init__(self, point: Point, penalty: Penalty, linked: bool = True) -> None:
        self.point, self.penalty, self.linked = point, penalty, linked
        (m, p), r = point.exposure.shape, point.problem.rank
        self.levels, self.information = _with_levels(point, penalty)
        score, score_b, short, cross, band = (part.copy() for part in self.information)
        self.n_effects = q = len(short) - point.alpha.size

        precision = (penalty.arrival + penalty.ridge / m).T.ravel()
        score[q:] -= precision * point.alpha.T.ravel()
        short.ravel()[q * (len(short) + 1) :: len(short) + 1] += precision
        if penalty.effects is not None:
            columns = np.arange(point.problem.n_columns)
            score[columns] -= (penalty.effects * point.gamma)[columns]
            short[columns, columns] += penalty.effects[columns]
            short[self.directions, self.directions] = np.eye(q - len(columns))

        penalty.differences.penalize(penalty.duration, point.b - penalty.offset, score_b, band)
        score_b = (score_b - penalty.ridge / p * point.b).ravel()
        band[0] += penalty.ridge / p

        self.factor = banded.cholesky(band.reshape(2 * r + 1, p * r))
        half = banded.solve_lower(self.factor, np.column_stack([cross, score_b]))
        self._half_cross, half_score = half[:, :-1], half[:, -1]
        self.short_cov = np.linalg.inv(short - self._half_cross.T @ self._half_cross)
        self.short_step = self.short_cov @ (score - half_score @ self._half_cross)
        self.long_step = banded.solve_transposed(self.factor, half_score - self._half_cross @ self.short_step)
        self.decrement = float(score @ self.short_step + score_b @ self.long_step)
        self.step_in_directions = self.short_step
        if self.levels is not None:
            own, among_them = self.directions, self.levels.step(self.short_step[self.directions])
            self.decrement += float(self.levels.score @ among_them - score[own] @ self.short_step[own])
            self.short_step = np.r_[self.short_step[: own.start], among_them, self.short_step[own.stop :]]

    @property
    def directions(self) -> slice:
        """Where those of a frailty lie in the short block. They count among its `n_effects`."""
        return slice(self.point.problem.n_columns, self.n_effects)

    def with_levels(self, short: Array) -> Array:
        """A move in the short block, with the directions of any frailty turned into its levels."""
        if self.levels is None:
            return short
        own = self.directions
        return np.r_[short[: own.start], self.levels.loadings @ short[own], short[own.stop :]]

    def evidence(self) -> float:
        """Laplace's, but for terms that the penalties of the duration curves do not change."""
        weights = self.penalty.duration
        volume = np.log(weights[weights > 0]).sum() + np.linalg.slogdet(self.short_cov)[1]
        reached = self.point.objective(self.penalty) + self.decrement / 2
        return float(reached + volume / 2 - np.log(self.factor[0]).sum())

    @cached_property
    def effect_variances(self) -> Array:
        """Posterior variances of gamma."""
        own, of_columns = self.directions, self.short_cov.diagonal()[: self.directions.start]
        if self.levels is None:
            return of_columns
        return np.r_[of_columns, self.levels.variances(self.short_cov[own, own])]

    @cached_property
    def coupling(self) -> Array:
        return np.ascontiguousarray(banded.solve_transposed(self.factor, self._half_cross))

    @cached_property
    def _inverse(self) -> Array:
        return banded.inverse_band(self.factor)

    @cached_property
    def variances(self) -> tuple[Array, Array]:
        """Posterior variances of alpha (K, r) and of the second differences of b (p - 2, r)."""
        (p, r), q = self.point.b.shape, self.n_effects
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


def lengths(short_step: Array, long_step: Array) -> Iterator[float]:
    """The shares of a step to try, each half of the last."""
    longest = max(np.abs(long_step).max(), np.abs(short_step).max(initial=0.0) / 3, LONGEST_STEP)
    return (LONGEST_STEP / longest / 2**halvings for halvings in range(30))


def climb(system: System) -> Point:
    """Take the scoring step, halved until the penalized likelihood does not fall."""
    point = system.point
    current = point.objective(system.penalty)
    for length in lengths(system.short_step, system.long_step):
        trial = point.moved(length * system.short_step, length * system.long_step)
        if trial.objective(system.penalty) >= current - 1e-12 * abs(current):
            return trial
    return point
