"""The Gaussian approximation to the posterior of a penalized-likelihood fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers import banded


@dataclass(frozen=True)
class Posterior:
    """The covariance of (effects, log left, log right), in memory linear in p.

    The short block s holds the q effects, then each layer's coefficients in `basis`; its
    covariance is `short_cov`. Given s, log right (layers interleaved) has mean
    `-coupling @ s` and precision L L', with L the band matrix `factor`.
    """

    basis: Array
    short_cov: Array
    coupling: Array
    factor: Array

    @property
    def rank(self) -> int:
        return (len(self.factor) - 1) // 2

    @property
    def n_effects(self) -> int:
        return len(self.short_cov) - self.rank * self.basis.shape[1]

    @property
    def size(self) -> int:
        return sum(self.coupling.shape)

    @property
    def effects_cov(self) -> Array:
        return self.short_cov[: self.n_effects, : self.n_effects]

    def _expand(self, short: Array, long: Array) -> tuple[Array, Array, Array]:
        n, q = short.shape[1], self.n_effects
        left = self.basis @ short[q:].T.reshape(n, self.rank, self.basis.shape[1]).transpose(0, 2, 1)
        return short[:q].T, left, (long - self.coupling @ short).T.reshape(n, -1, self.rank)

    def deviations(self, noise: Array) -> tuple[Array, Array, Array]:
        """Turn (size, n) white noise into errors of shapes (n, q), (n, m, r) and (n, p, r).

        Given the identity, the result is a square root of the covariance.
        """
        k = len(self.short_cov)
        scale = np.sqrt(np.diag(self.short_cov))
        values, vectors = np.linalg.eigh(self.short_cov / np.outer(scale, scale))
        root = scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        return self._expand(root @ noise[:k], banded.solve_transposed(self.factor, noise[k:]))

    def with_effects(self) -> tuple[Array, Array, Array]:
        """The covariance of everything with each effect, shaped like `deviations`."""
        q = self.n_effects
        return self._expand(self.short_cov[:, :q], np.zeros((len(self.coupling), q)))

    def replacing_effects_cov(self, cov: Array) -> Posterior:
        """Give the effects another covariance, and keep the law of the rest given them."""
        slope = np.linalg.solve(self.effects_cov, self.short_cov[: self.n_effects]).T
        return replace(self, short_cov=self.short_cov + slope @ (cov - self.effects_cov) @ slope.T)
