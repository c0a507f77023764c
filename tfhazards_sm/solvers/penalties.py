"""Roughness penalties and their bases, at unit spacing."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import linalg

from tfhazards_sm._typing import Array

MOST_LOCAL_LAMBDAS = 20
BINS_PER_LAMBDA = 10
EVENTS_PER_LAMBDA = 25


def _fourier(size: int, count: int) -> tuple[Array, Array]:
    """The first `count` non-constant orthonormal waves on a circle, and their frequencies."""
    order = np.arange(count)
    frequency = 2 * np.pi * (order // 2 + 1) / size
    waves = np.cos(np.outer(np.arange(size), frequency) - (order % 2) * np.pi / 2)
    return waves / np.linalg.norm(waves, axis=0), frequency


@lru_cache(maxsize=16)
def smooth_basis(size: int, most: int, cyclic: bool) -> tuple[Array, Array]:
    """The smoothest eigenvectors of the second-difference penalty, and their eigenvalues.

    The constant is counted in `most` but left out, as the other axis carries the level.
    """
    count = min(most, size) - 1
    if cyclic:
        # Keep each cosine with its sine, so that it does not matter where the day starts.
        waves, frequency = _fourier(size, min(count + count % 2, size - 1))
        return waves, (2 - 2 * np.cos(frequency)) ** 2
    position = np.arange(size, dtype=float)
    null = np.linalg.qr(np.vander(position, min(size, 2), increasing=True))[0]
    if count < 2:
        return null[:, 1 : 1 + count], np.zeros(count)
    # The penalty's smallest eigenvalues drown in rounding on long axes, so take the largest
    # of its pseudo-inverse: a double sum, with the straight lines projected out.
    ramps = np.maximum(position[:, None] - position[1:-1], 0.0)
    ramps -= null @ (null.T @ ramps)
    values, vectors = linalg.eigh(ramps @ ramps.T, subset_by_index=[size - count + 1, size - 1])
    return np.column_stack([null[:, 1], vectors[:, ::-1]]), np.r_[0.0, 1 / values[::-1]]


def slow_waves(events: Array, count: int) -> Array:
    """Cosines (p, count) on an axis that is stretched where the events are many. The first is 1."""
    size = len(events)
    share = np.minimum(events / events.sum(), 1 / count) * (1 - count / size) + 0.5 / size
    return np.cos(np.pi * np.outer((np.cumsum(share) - share / 2) / share.sum(), np.arange(count)))


def count_local_lambdas(size: int, events: float) -> int:
    """How many local smoothing parameters a duration axis has the bins and the events for."""
    by_events = (events + 1e-6) // EVENTS_PER_LAMBDA
    return int(max(min((size - 2) // BINS_PER_LAMBDA, by_events, MOST_LOCAL_LAMBDAS), 1))


def interpolation_weights(size: int, count: int, zero_bin: bool) -> Array:
    """Weights (size - 2, count) that spread smoothing parameters over the second differences."""
    position = np.linspace(0, count - 1, max(size - 2, 0))
    weights = np.maximum(1 - np.abs(position[:, None] - np.arange(count)), 0.0)
    if zero_bin:
        weights[:1] = 0.0
    return weights


@lru_cache(maxsize=4)
def spline_eigenbasis(size: int, cyclic: bool = False, zero_bin: bool = False) -> tuple[Array, Array]:
    """Eigenvectors and eigenvalues of Green and Silverman's Omega = Q R^-1 Q'."""
    if size < 3:
        return np.eye(size), np.zeros(size)
    if zero_bin:
        vectors, values = spline_eigenbasis(size - 1)
        return linalg.block_diag(1.0, vectors), np.r_[0.0, values]
    if cyclic:
        waves, frequency = _fourier(size, size - 1)
        values = (2 - 2 * np.cos(frequency)) ** 2 / (2 / 3 + np.cos(frequency) / 3)
        return np.column_stack([np.full(size, size**-0.5), waves]), np.r_[0.0, values]
    differences = np.diff(np.eye(size), 2, axis=0)
    tridiagonal = np.repeat([[1 / 6], [2 / 3], [1 / 6]], size - 2, axis=1)
    values, vectors = np.linalg.eigh(differences.T @ linalg.solve_banded((1, 1), tridiagonal, differences))
    values[:2] = 0.0
    return vectors, np.maximum(values, 0.0)
