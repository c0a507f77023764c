"""Symmetric positive definite band matrices, in LAPACK's lower storage.

`band[d, i]` is entry (i + d, i).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from tfhazards_sm._typing import Array


def cholesky(band: Array) -> Array:
    factor, info = lapack.dpbtrf(band, lower=1)
    if info:
        raise np.linalg.LinAlgError("the penalized information is not positive definite")
    return factor


def solve_lower(factor: Array, right: Array) -> Array:
    """L^-1 right, for A = L L'."""
    return lapack.dtbtrs(factor, right, uplo="L")[0]


def solve_transposed(factor: Array, right: Array) -> Array:
    """L'^-1 right, which turns white noise into noise of covariance A^-1."""
    return lapack.dtbtrs(factor, right, uplo="L", trans="T")[0] if right.size else right


def solve(factor: Array, right: Array) -> Array:
    """A^-1 right."""
    return lapack.dpbtrs(factor, right, lower=1)[0]


def times(band: Array, right: Array) -> Array:
    """A right."""
    product = band[0, :, None] * right
    for d in range(1, min(len(band), len(right))):
        if band[d].any():
            product[:-d] += band[d, :-d, None] * right[d:]
            product[d:] += band[d, :-d, None] * right[:-d]
    return product


def inverse_band(factor: Array) -> Array:
    """The entries of A^-1 inside A's band, in time linear in its size.

    With A = M D M' and M unit lower triangular, Takahashi's equations are
    Z[i, i+d] + sum_e M[i+e, i] Z[i+e, i+d] = (d == 0) / D[i]. They involve only entries in
    the band, and are themselves a banded triangular system, so BLAS runs the recursion.
    """
    height, n = factor.shape
    width = height - 1
    reach = width * height
    multipliers = factor[1:] / factor[0]
    for e in range(1, height):
        multipliers[e - 1, max(n - e, 0) :] = 0.0
    # Unknown i * height + d is Z[i, i+d]; system[i, d, s] is its equation's coefficient on
    # the unknown s places later.
    system = np.zeros((n, height, reach + 1))
    for d in range(height):
        for e in range(1, height):
            system[:, d, min(d, e) * height + abs(d - e) - d] = multipliers[e - 1]
    right = np.zeros((n, height))
    right[:, 0] = factor[0] ** -2
    lower = system.reshape(n * height, reach + 1).T
    return blas.dtbsv(reach, lower, right.ravel(), lower=1, trans=1, diag=1).reshape(n, height).T
