"""The paper's identifiable form of a surface: orthogonal U and V, with U's columns of mean 1.

With `weights` (m,) for the rows, which are positive, those means and that orthogonality are weighted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array


@dataclass(frozen=True)
class Factors:
    """U (m, r) and V (p, r). Where `by_mean` is false, U's column has root mean square 1 instead."""

    u: Array
    v: Array
    by_mean: Array
    weights: Array | None = None

    @property
    def shares(self) -> Array:
        """Each layer's share of the surface's sum of squares."""
        squares = (self.u**2).sum(axis=0) * (self.v**2).sum(axis=0)
        return squares / squares.sum()


def _roots(weights: Array | None, rows: int) -> Array:
    """A column of mean square 1. Rows that are multiplied by it are orthogonal in the plain sense."""
    return np.ones((rows, 1)) if weights is None else np.sqrt(weights / weights.mean())[:, None]


def _svd(left: Array, right: Array) -> tuple[Array, Array]:
    """Orthonormal U and orthogonal V with U V' = left right'."""
    size = 2.0 ** np.frexp(np.abs(right).max())[1]  # taken out, so that no square overflows
    right = right / size
    basis, triangle = np.linalg.qr(left)
    u = basis @ np.linalg.svd(triangle @ np.linalg.qr(right)[1].T)[0]
    v = right @ (left.T @ u)
    if (left > 0).all() and (right > 0).all():
        # A power step changes nothing in theory, and keeps tiny entries of the first layer positive.
        u[:, 0] = left @ (right.T @ v[:, 0]) / (v[:, 0] @ v[:, 0])
    return u, v * size


def identify(left: Array, right: Array, weights: Array | None = None) -> Factors:
    """Scale each column of U by its mean, unless that is under a tenth of its root mean square.

    Such a column is scaled by the latter, with its largest entry positive.
    """
    roots = _roots(weights, len(left))
    u, v = _svd(roots * left, right)
    mean, size = (roots * u).mean(axis=0), len(u) ** -0.5
    by_mean = np.abs(mean) >= size / 10
    largest = u[np.abs(u).argmax(axis=0), np.arange(u.shape[1])]
    scale = np.where(by_mean, mean, size * np.sign(largest))
    return Factors(u / roots / scale, v * scale, by_mean, weights)


def _held_by_mean(factors: Factors) -> Array:
    # Only the first layer is held at mean 1 when errors are measured. A later mean is itself
    # noisy and may cross zero, so later layers keep the estimate's root mean square.
    return factors.by_mean & (np.arange(len(factors.by_mean)) == 0)


def align(left: Array, right: Array, estimate: Factors) -> Factors:
    """The factors of another surface, in the order, signs and scale of the estimate's."""
    roots = _roots(estimate.weights, len(left))
    u, v = _svd(roots * left, right)
    sizes = np.linalg.norm(roots * estimate.u, axis=0)
    cosines = (roots * estimate.u / sizes).T @ u
    layers, order = np.arange(len(sizes)), list[int]()
    for closeness in np.abs(cosines):  # each layer in turn takes the closest that is left
        closeness[order] = -1.0
        order.append(int(closeness.argmax()))
    u, v = u[:, order], v[:, order]
    signs = np.where(cosines[layers, order] < 0, -1.0, 1.0)
    scale = np.where(_held_by_mean(estimate), (roots * u).mean(axis=0), signs / sizes)
    return Factors(u / roots / scale, v * scale, estimate.by_mean, estimate.weights)


def linearize(
    left: Array, right: Array, d_left: Array, d_right: Array, weights: Array | None = None
) -> tuple[Array, Array]:
    """First-order changes in the aligned U and V, for n changes (n, m, r), (n, p, r) in the layers."""
    roots = _roots(weights, len(left))
    if left.shape[1] == 1:
        level, change = (roots**2 * left).mean(), (roots**2 * d_left).mean(axis=1, keepdims=True)
        return (d_left - left * (change / level)) / level, d_right * level + right * change
    factors = identify(left, right, weights)
    left, d_left = roots * left, roots * d_left
    scale = np.linalg.norm(roots * factors.u, axis=0)
    u, v = roots * factors.u / scale, factors.v * scale
    squares = (v**2).sum(axis=0)
    squares = np.maximum(squares, 1e-24 * squares[0])
    # With dH the change in the surface: dH v, dH'u, and inner[n, i, j] = u_i' dH v_j.
    by_v = d_left @ (right.T @ v) + left @ (d_right.transpose(0, 2, 1) @ v)
    by_u = d_right @ (left.T @ u) + right @ (d_left.transpose(0, 2, 1) @ u)
    inner = u.T @ by_v
    gaps = squares - squares[:, None]
    turn = (inner + inner.transpose(0, 2, 1)) / np.where(gaps == 0, np.inf, gaps)
    du = u @ turn + (by_v - u @ inner) / squares
    dv = by_u + v @ turn
    held = _held_by_mean(factors)
    stretch = (held * (roots * du).mean(axis=1) / np.where(held, (roots * u).mean(axis=0), 1.0))[:, None]
    return (du - u * stretch) * scale / roots, (dv + v * stretch) / scale
