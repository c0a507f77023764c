"""The prior of a loop's parameters: each layer's shape, then any changes, then any period."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.loop import Loop

LEVEL = 0.2  # the precision of the root mean square of a shape


@lru_cache(maxsize=8)
def _around(knots: int, lambdas: int) -> tuple[Array, Array]:
    """Second differences (K, K) around the cycle, and the shares (K, L) of the lambdas in each."""
    same = np.eye(knots)
    apart = ((np.arange(knots) - knots // 2)[:, None] * lambdas / knots - np.arange(lambdas)) % lambdas
    shares = np.maximum(1 - apart, 0) + np.maximum(apart + 1 - lambdas, 0)
    return np.roll(same, 1, 0) - 2 * same + np.roll(same, -1, 0), shares


def inverse_root(precision: Array) -> Array:
    """The triangular R whose R R' is the inverse."""
    upper, info = lapack.dpotrf(precision)
    if info:
        raise np.linalg.LinAlgError("the information of the loop is not positive definite")
    return lapack.dtrtri(upper)[0]


@dataclass(frozen=True, eq=False)
class LoopPrior:
    """The `lambdas` of shapes of so many `knots`, and the precisions of the `changes` and the `period`.

    Where a precision is None, those parameters are held. That of the period only damps its steps.
    """

    lambdas: Array
    knots: int
    changes: Array | None = None
    period: float | None = None

    @cached_property
    def _weights(self) -> Array:
        """Variances are interpolated, and not lambdas, so that a single low one lets a sharp peak through."""
        return 1 / (_around(self.knots, len(self.lambdas))[1] @ (1 / self.lambdas))

    @cached_property
    def _of_shapes(self) -> list[Array]:
        differences, level = (
            _around(self.knots, len(self.lambdas))[0],
            LEVEL / self.knots * np.eye(self.knots),
        )
        return [differences.T * weights @ differences + level for weights in self._weights.T]

    def precision(self, loop: Loop) -> Array:
        of_changes = () if self.changes is None else self.changes.repeat(loop.changes.shape[1])
        found = np.diag(np.concatenate([np.zeros(loop.shape.size), of_changes, self._of_period]))
        for first, each in zip(range(0, loop.shape.size, self.knots), self._of_shapes, strict=True):
            found[first : first + self.knots, first : first + self.knots] = each
        return found

    @property
    def _of_period(self) -> list[float]:
        return [] if self.period is None else [self.period]

    def deviation(self, loop: Loop) -> Array:
        """The parameters, less their prior mean."""
        changes = () if self.changes is None else loop.changes.ravel()
        return np.concatenate([loop.shape.T.ravel(), changes, np.zeros(len(self._of_period))])

    def learned_and_used(self, loop: Loop, root: Array) -> tuple[Array, Array]:
        """For each lambda, then each kind of change: the degrees of freedom that it governs, given a `root`
        of the posterior covariance, and its penalty. A Fellner-Schall update multiplies it by their ratio."""
        assert self.changes is not None
        differences, shares = _around(self.knots, len(self.lambdas))
        of_shapes, of_changes = root[: loop.shape.size], root[loop.shape.size :][: loop.changes.size]
        before = ((differences @ np.array(list(map(inverse_root, self._of_shapes)))) ** 2).sum(axis=2)
        after = ((differences @ of_shapes.reshape(-1, self.knots, len(root))) ** 2).sum(axis=2)
        learned = shares.T @ (self._weights**2 * (before - after).T) / self.lambdas
        used = shares.T @ (self._weights * (differences @ loop.shape)) ** 2 / self.lambdas
        variances = (of_changes**2).sum(axis=1).reshape(loop.changes.shape)
        return (
            np.append(learned, (1 - self.changes[:, None] * variances).sum(axis=1)),
            np.append(used, self.changes * (loop.changes**2).sum(axis=1)),
        )
