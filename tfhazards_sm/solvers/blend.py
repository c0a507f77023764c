"""The duration curves as an average of the adaptive fit and of plainer ones.

Local smoothing parameters find peaks and steps, but on a plain hazard they chase noise, and a
Weibull hazard is rough in t although straight in log t. So, given the arrival factors and the
effects, the curves are fitted again with one lambda on each of a few scales of the wait. The log
curves are then averaged, with weights from each fit's evidence. Axis 0 is the candidate, and
the adaptive one comes first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.differences import Differences, differences, warped
from tfhazards_sm.solvers.scoring import LONGEST_STEP, Penalty, Point
from tfhazards_sm.solvers.smoothing import LEAST_SMOOTHING, Scales, Stride, allowing_for_selection

POWERS = (1.0, 0.5, 0.0)  # of the wait; 0 is its log
# Evidence is too sure of itself when no candidate is true: tempered, it predicts real days better.
TEMPERATURE = 2.0
MAXITER = 200


@dataclass(frozen=True)
class Blend:
    """The plain candidates' `powers` and `lambdas` (c, r), and the `weights` (1 + c,) of all.

    A warm start takes the `curves` (c, p, r), and the `averaged` lambdas, which allow for selection.
    """

    powers: tuple[float, ...]
    lambdas: Array
    averaged: Array
    weights: Array
    curves: Array | None = None

    def scales(self) -> tuple[Scales, ...]:
        weights = self.weights[1:].tolist()
        return tuple(
            tuple(zip(self.powers, layer, weights, strict=True)) for layer in self.lambdas.T.tolist()
        )

    def without_the_hopeless(self, least: float) -> Blend:
        kept = self.weights[1:] >= least
        weights = self.weights[np.r_[True, kept]]
        return Blend(
            tuple(power for power, keep in zip(self.powers, kept, strict=True) if keep),
            self.lambdas[kept],
            self.averaged[kept],
            weights / weights.sum(),
            None if self.curves is None else self.curves[kept],
        )


class Candidates:
    """The curves of all the candidates, as one banded system."""

    def __init__(self, point: Point, adaptive: Penalty, powers: tuple[float, ...], zero_bin: bool) -> None:
        self.point, self.adaptive, self.powers, self.zero_bin = point, adaptive, powers, zero_bin
        (p, rank), problem = point.b.shape, point.problem
        self.each = [differences(p, power, zero_bin) for power in (1.0, *powers)]
        self.differences, self.ridge = Differences.stack(self.each), adaptive.ridge / p
        self.per_bin = problem.events.sum() / rank / p

    def _weights(self, lambdas: Array) -> Array:
        """On the differences. Above the cap, the Cholesky factor would lose its digits."""
        plain = np.minimum(self.differences.stiffness[1:] * lambdas[:, None], self.per_bin * 1e12)
        return np.concatenate([self.adaptive.duration[None], plain])

    def penalties(self, lambdas: Array) -> list[Penalty]:
        """Those of the plain candidates."""
        plain = zip(self._weights(lambdas)[1:], self.each[1:], strict=True)
        return [replace(self.adaptive, duration=weights, differences=each) for weights, each in plain]

    def _objective(self, b: Array, weights: Array) -> Array:
        problem, right = self.point.problem, np.exp(b)
        if problem.rank == 1:
            observed = b[:, :, 0] @ problem.column_events[:, 0]
        else:
            observed = np.array([np.vdot(problem.events, np.log(self.point.left @ v.T)) for v in right])
        rough = (weights * self.differences.of(b) ** 2).sum(axis=(1, 2))
        return observed - rough / 2 - (right * self.point.pooled + self.ridge / 2 * b**2).sum(axis=(1, 2))

    def _system(self, b: Array, weights: Array) -> tuple[Array, Array]:
        """The penalized score, and the Cholesky factor of the information."""
        problem, U, V = self.point.problem, self.point.left, np.exp(b)
        rank, expected = problem.rank, V * self.point.pooled
        band, score = np.zeros((2 * rank + 1, *b.shape)), -expected - self.ridge * b
        if rank == 1:
            band[0], score = expected, score + problem.column_events
        for c, v in enumerate(V if rank > 1 else ()):
            hazard = U @ v.T
            score[c] += v * ((problem.events / hazard).T @ U)
            weight = self.point.exposure / hazard
            for i in range(rank):
                for j in range(i + 1):
                    band[i - j, c, :, j] = v[:, i] * v[:, j] * ((U[:, i] * U[:, j]) @ weight)
        band[0] += self.ridge
        self.differences.penalize(weights, b, score, band)
        return score, banded.cholesky(band.reshape(len(band), -1))

    def _step(self, b: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The curves after a scoring step, each one's squared length of step, and the factor before it."""
        score, factor = self._system(b, weights)
        step = banded.solve(factor, score.ravel()).reshape(b.shape)
        change = (score * step).sum(axis=(1, 2))
        step *= LONGEST_STEP / np.maximum(np.abs(step).max(axis=(1, 2), keepdims=True), LONGEST_STEP)
        if np.abs(step).max() > 0.3:  # a shorter step always climbs
            floor = self._objective(b, weights)
            for _ in range(30):
                if not (fell := ~(self._objective(b + step, weights) >= floor - 1e-12 * np.abs(floor))).any():
                    break
                step[fell] /= 2
        return b + step, change, factor

    def _start(self, curves: Array | None) -> Array:
        own = self.point.b[None]
        return np.concatenate([own, own.repeat(len(self.powers), 0) if curves is None else curves])

    def _learned(self, weights: Array, factor: Array, shape: tuple[int, ...]) -> Array:
        """The degrees of freedom that each plain lambda governs."""
        pieces = np.hsplit(
            factor, shape[0] if shape[2] > 2 else 1
        )  # at high ranks, one at a time for the memory
        variances = self.differences.variances(
            np.hstack(list(map(banded.inverse_band, pieces))).reshape(-1, *shape)
        )
        return ((weights > 0) - weights * variances).sum(axis=1)[1:]

    def _evidence(self, b: Array, weights: Array) -> Array:
        """Laplace's, with a flat prior on each curve's level and on its slope over one standard
        deviation of the events' times, which makes the scales comparable."""
        (p, rank), first = b.shape[1:], int(self.zero_bin)
        share = self.point.problem.column_events[first:, 0] + 1e-9
        share /= share.sum()
        volume = np.log(self.differences.taps[2, :, first:, 0]).sum(axis=1)
        for c, power in enumerate((1.0, *self.powers)):
            x = warped(p, power, self.zero_bin)[first:]
            variance = share @ ((x - share @ x) ** 2 + np.gradient(x) ** 2 / 12)
            volume[c] += np.log(np.sqrt(variance) / (x[1] - x[0]))
        posterior = np.log(self._system(b, weights)[1][0]).reshape(len(b), -1).sum(axis=1)
        prior = np.log(weights[:, first:]).sum(axis=(1, 2)) / 2 + rank * volume
        return self._objective(b, weights) + prior - posterior

    def select(self, charge: float, tol: float, start: Blend | None) -> Blend:
        """Choose the lambdas and the weights. The adaptive fit's evidence is lowered by `charge`."""
        b, (p, rank), first = (
            self._start(start.curves if start else None),
            self.point.b.shape,
            int(self.zero_bin),
        )
        # As for the adaptive fit, (events per bin) * w^4 smooths over about w bins.
        share = self.point.problem.column_events[1 + first : -1, 0] + 1e-9
        typical = np.exp(np.log(self.differences.stiffness[1:, first:, 0]) @ share / share.sum())[:, None]
        unit = np.full((len(self.powers), rank), self.per_bin) / typical
        lowest, highest = LEAST_SMOOTHING / typical, unit * max(p, 30) ** 4.0
        lambdas, stride = unit * max(p / 10, 1) ** 4 if start is None else start.averaged, Stride()
        for iteration in range(MAXITER):
            weights = self._weights(lambdas)
            b, change, factor = self._step(b, weights)
            learned = self._learned(weights, factor, b.shape)
            if change.max() < tol and iteration > 1:
                break
            used = (weights * self.differences.of(b) ** 2).sum(axis=1)[1:]
            lambdas = np.minimum(np.maximum(lambdas * stride(learned, used), lowest), highest)
        evidence = self._evidence(b, self._weights(lambdas))
        evidence[0] -= charge
        odds = np.exp((evidence - evidence.max()) / TEMPERATURE)
        averaged = np.maximum(allowing_for_selection(lambdas, learned), lowest)
        return Blend(self.powers, lambdas, averaged, odds / odds.sum(), b[1:])

    def curves(self, blend: Blend, tol: float) -> Array:
        """Each candidate's curves at its lambdas."""
        b, weights = self._start(blend.curves), self._weights(blend.lambdas)
        for _ in range(MAXITER):
            b, change, _ = self._step(b, weights)
            if change.max() < tol:
                break
        return b

    def average(self, curves: Array, weights: Array) -> Point:
        """The point at the mean of the log curves, raised so that it expects as many events as they do."""
        b, totals = np.tensordot(weights, curves, 1), (np.exp(curves) * self.point.pooled).sum(axis=1)
        b += np.log(weights @ totals / (np.exp(b) * self.point.pooled).sum(axis=0))
        return self.point.with_curves(b)
