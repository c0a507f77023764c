"""The delta method: the variance of smooth functions of one or more fits, from their slopes.

The slopes are taken back to the white noise behind each posterior, which costs time linear in the bins.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.posterior import Covariance, Posterior

Matrix = Any  # dense or sparse


@dataclass(frozen=True)
class Slopes:
    """The derivatives of k quantities by one fit.

    They are by the covariates' `effects` (k, q), by each layer's log `left` (k, m), by log `right` (k, p, r),
    and by any frailty's `levels`. Levels marked as `sampled` stand for others that might have been drawn.
    """

    effects: Array
    left: list[Matrix]
    right: Array
    levels: Matrix | None = None
    sampled: Array | None = None

    def combined(self, weights: Matrix) -> Slopes:
        """Of some linear combinations of the quantities."""
        right = weights @ self.right.reshape(len(self.right), -1)
        return Slopes(
            weights @ self.effects,
            [weights @ layer for layer in self.left],
            right.reshape(len(right), *self.right.shape[1:]),
            None if self.levels is None else weights @ self.levels,
            self.sampled,
        )


class _Carried(NamedTuple):
    """One fit's share of the `variance`, of which the parts' influences `measured` some `along` these."""

    variance: Array
    measured: Array
    along: Array


def _squares(rows: Array) -> Array:
    return np.einsum("kd,kd->k", rows, rows)


def _through_one(posterior: Posterior, short: Array, long: Array) -> _Carried:
    white = banded.solve_lower(posterior.factor, long.T).T
    if posterior.stretch is None or posterior.axes is None:
        variance = np.einsum("kd,kd->k", short @ posterior.short_cov, short) + _squares(white)
        return _Carried(variance, np.zeros(len(short)), np.zeros((len(short), 0)))
    on_axes = white @ posterior.axes
    along = np.hstack([short @ np.linalg.cholesky(posterior.short_cov), on_axes])
    measured = _squares(along @ posterior.stretch)
    return _Carried(measured + _squares(white) - _squares(on_axes), measured, along)


def _through(covariance: Covariance, slopes: Slopes) -> _Carried:
    long = slopes.right.reshape(len(slopes.right), -1)
    direct, own = [slopes.effects], 0.0
    if slopes.levels is not None and covariance.own is not None:
        direct.append(slopes.levels @ covariance.loadings)
        # Shrunk effects vary less than true ones would from sample to sample, by just their own variance.
        own = slopes.levels**2 @ (covariance.own * (1 if slopes.sampled is None else 1 + slopes.sampled))
    direct += [layer @ covariance.parts[0].basis for layer in slopes.left]
    shorts = [np.hstack(direct) - long @ part.coupling for part in covariance.parts]
    each = [_through_one(part, short, long) for part, short in zip(covariance.parts, shorts, strict=True)]
    variance, measured, along = (np.tensordot(covariance.weights, one, 1) for one in zip(*each, strict=True))
    extra = _squares(shorts[0] @ covariance.extra_short + long @ covariance.extra_long)
    return _Carried(variance + extra + own, measured, along)


class JointCovariance:
    """Of fits of competing causes to the same rows, or of one fit.

    Where rows are independent, so are the fits' errors. Otherwise they are correlated as the influences of
    their parts are.
    """

    def __init__(self, covariances: list[Covariance]) -> None:
        self.covariances = covariances
        known = {
            place: each.influence for place, each in enumerate(covariances) if each.influence is not None
        }
        self._pairs = list(combinations(known, 2))
        self._products = {(a, b): known[a].T @ known[b] for a in known for b in known if self._pairs}

    def variances(self, slopes: list[Slopes]) -> Array:
        each = [_through(*pair) for pair in zip(self.covariances, slopes, strict=True)]

        def product(a: int, b: int) -> Array:
            return np.einsum("kd,kd->k", each[a].along @ self._products[a, b], each[b].along)

        variance = np.sum([one.variance for one in each], axis=0)
        for a, b in self._pairs:
            scale = np.sqrt(np.maximum(product(a, a) * product(b, b), 1e-300))
            variance += 2 * product(a, b) / scale * np.sqrt(each[a].measured * each[b].measured)
        return np.maximum(variance, 0.0)
