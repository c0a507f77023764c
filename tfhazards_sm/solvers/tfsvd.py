"""The two-way functional SVD of Huang, Shen and Buja (2009)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array, Smoothing
from tfhazards_sm.errors import DataError, check_count, warn
from tfhazards_sm.solvers.penalties import spline_eigenbasis
from tfhazards_sm.solvers.smoothing import per_layer
from tfhazards_sm.solvers.threads import one_blas_thread

LOG_STEP = 0.02


class Direction:
    """One axis of the matrix, in the eigenbasis of its penalty, where smoothing is diagonal."""

    def __init__(self, size: int, cyclic: bool = False, zero_bin: bool = False) -> None:
        self.vectors, self.roughness = spline_eigenbasis(size, cyclic, zero_bin)
        # From next to no smoothing, up to a straight line.
        self.candidates = 10 ** np.arange(-3, max(3, 4 * np.log10(size) - 1) + LOG_STEP / 2, LOG_STEP)
        self.kept = 1 / (1 + np.outer(self.candidates, self.roughness))
        self.removed = 1 - self.kept
        self.removed_squared = self.removed**2
        self.mean_removed = self.removed.mean(axis=1)

    def smooth(self, target: Array, inflation: float, fixed: float | None) -> tuple[Array, float, float]:
        """Apply M = (I + lambda Omega)^-1 / (1 + inflation), with lambda by GCV unless fixed.

        Returns the result, lambda, and the result's own lambda u'Omega u / |u|^2.
        """
        rotated = target @ self.vectors
        if fixed is None and not self.roughness.any():
            fixed = 0.0
        if fixed is None:
            # I - M is (removed + inflation) / (1 + inflation), whose denominator cancels in GCV.
            power = rotated**2
            misfit = self.removed_squared @ power + inflation * (
                2 * self.removed @ power + inflation * power.sum()
            )
            fixed = float(self.candidates[np.argmin(misfit / (self.mean_removed + inflation) ** 2)])
        rotated /= (1 + fixed * self.roughness) * (1 + inflation)
        return (
            self.vectors @ rotated,
            fixed,
            fixed * (self.roughness @ rotated**2) / (rotated @ rotated + 1e-300),
        )

    def edf(self, smoothing: float) -> float:
        return float(np.sum(1 / (1 + smoothing * self.roughness)))


direction = lru_cache(maxsize=4)(Direction)


@dataclass
class Layer:
    """One layer u v' as it is iterated; `inflation` is lambda_v v'Omega v / |v|^2."""

    u: Array
    v: Array
    smoothing: tuple[float, float] = (0.0, 0.0)
    inflation: float = 0.0

    @classmethod
    def leading(cls, matrix: Array) -> Layer:
        u, values, vt = np.linalg.svd(matrix, full_matrices=False)
        sign = 1.0 if u[:, 0].sum() >= 0 else -1.0
        return cls(sign * u[:, 0], sign * vt[0] * values[0])

    def sweep(self, matrix: Array, rows: Direction, columns: Direction, fixed: tuple[Any, Any]) -> None:
        """Update u given v, then v given u, which is kept at unit length."""
        size = self.v @ self.v
        if size < 1e-280:
            return
        u, for_u, inflation = rows.smooth(matrix @ self.v / size, self.inflation, fixed[0])
        self.u = u / max(float(np.linalg.norm(u)), 1e-300)
        self.v, for_v, self.inflation = columns.smooth(self.u @ matrix, inflation, fixed[1])
        self.smoothing = (for_u, for_v)


@dataclass(frozen=True)
class TFSVDResult:
    """A smooth low-rank approximation `u @ v.T`.

    Attributes
    ----------
    u : (m, rank) array
        Columns of unit length.
    v : (p, rank) array
    smoothing : list of (float, float)
        (lambda_u, lambda_v) for each layer.
    """

    u: Array
    v: Array
    smoothing: list[tuple[float, float]]


@one_blas_thread()
def tfsvd(matrix: ArrayLike, rank: int = 1, smoothing: Smoothing = None) -> TFSVDResult:
    """Approximate a matrix by layers that are smooth along both axes.

    Each layer in turn minimizes, for the matrix X that the earlier ones leave,
    `|X - u v'|^2 + lu u'Ou |v|^2 + lv v'Ov |u|^2 + lu u'Ou lv v'Ov`,
    where O is the roughness penalty of a natural cubic spline at unit spacing.

    Parameters
    ----------
    matrix : (m, p) array_like
        Finite values.
    rank : int
        The number of layers.
    smoothing : float, pair, or list of pairs, optional
        (lambda_u, lambda_v), for all layers or for each. What is None is chosen by GCV.

    Returns
    -------
    TFSVDResult
    """
    check_count("rank", rank)
    left = np.array(matrix, dtype=float)
    if left.ndim != 2 or not np.isfinite(left).all():
        raise DataError("tfsvd needs a two-dimensional matrix with no missing or infinite values.")
    if rank > min(left.shape):
        raise DataError(f"rank={rank} is above the size of the {left.shape[0]} x {left.shape[1]} matrix.")
    rows, columns = direction(left.shape[0]), direction(left.shape[1])
    layers: list[Layer] = []
    for fixed in per_layer(smoothing, rank):
        layer = Layer.leading(left)
        for sweep in range(5000):
            before = layer.v
            # GCV can alternate between neighbouring candidates for ever.
            layer.sweep(left, rows, columns, fixed if sweep < 100 else layer.smoothing)
            if sweep and np.linalg.norm(layer.v - before) <= 1e-11 * np.linalg.norm(before):
                break
        else:
            warn(f"Layer {len(layers) + 1} of tfsvd did not converge.")
        left -= np.outer(layer.u, layer.v)
        layers.append(layer)
    return TFSVDResult(
        np.column_stack([layer.u for layer in layers]),
        np.column_stack([layer.v for layer in layers]),
        [layer.smoothing for layer in layers],
    )
