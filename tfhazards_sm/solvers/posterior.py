"""The Gaussian approximation to the posterior of a penalized-likelihood fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import blas

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers import banded

Errors = tuple[
    Array, Array, Array
]  # n of the effects (n, q), of log left (n, m, r) and of log right (n, p, r)
GROUPS = ("cluster", "day")  # the kinds of part that tie together the fits of competing causes


@dataclass(frozen=True)
class Posterior:
    """The covariance of (effects, log left, log right), in memory linear in p.

    The short block s holds the q effects, then each layer's coefficients in `basis`; its
    covariance is `short_cov`. Given s, log right (layers interleaved) has mean
    `-coupling @ s` and precision L L', with L the band matrix `factor`.

    That holds for independent rows. Otherwise the triangular `stretch` multiplies the white noise behind
    those errors: all of the short block's, and the long block's along some orthonormal `axes`.
    """

    basis: Array
    short_cov: Array
    coupling: Array
    factor: Array
    stretch: Array | None = None
    axes: Array | None = None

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
        q = self.n_effects
        if self.stretch is None:
            return self.short_cov[:q, :q]
        root = np.linalg.cholesky(self.short_cov[:q, :q]) @ self.stretch[:q, :q]
        return root @ root.T

    def expand(self, short: Array, long: Array) -> Errors:
        """Errors from n columns of those in the short block, and of those in the long block given it."""
        n, q = short.shape[1], self.n_effects
        left = self.basis @ short[q:].T.reshape(n, self.rank, self.basis.shape[1]).transpose(0, 2, 1)
        right = long.T - short.T @ self.coupling.T if short.any() else long.T
        right = right.reshape(n, len(long) // self.rank, self.rank)
        return short[:q].T, left, right

    def deviations(self, noise: Array) -> Errors:
        """Turn (size, n) white noise into errors. Given the identity, they are a root of the covariance."""
        k = len(self.short_cov)
        if self.stretch is not None and self.axes is not None:
            along = self.axes.T @ noise[k:]
            moved = self.stretch @ np.vstack([noise[:k], along])
            white = noise[k:]
            if len(along):
                white = blas.dgemm(1.0, self.axes, moved[k:] - along, 1.0, white)  # adds, in one pass
            long = banded.solve_transposed(self.factor, white)
            return self.expand(np.linalg.cholesky(self.short_cov) @ moved[:k], long)
        scale = np.sqrt(np.diag(self.short_cov))
        values, vectors = np.linalg.eigh(self.short_cov / np.outer(scale, scale))
        root = scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        return self.expand(root @ noise[:k], banded.solve_transposed(self.factor, noise[k:]))


@dataclass(frozen=True)
class Covariance:
    """A mixture of posteriors, the heaviest first, and further columns of a root of the covariance.

    Those are for the gaps between the blended curves, for a loop, and in early saved fits for days. They
    are held as the first posterior's `expand` takes them.

    With a frailty, the posteriors' effects end in a few directions. The errors of its levels are their
    `loadings` on those, plus independent ones with a variance of their `own`.

    Each day or cluster has an `influence` on the white noise that the posteriors stretch.
    """

    parts: tuple[Posterior, ...]
    weights: Array
    extra_short: Array
    extra_long: Array
    loadings: Array | None = None
    own: Array | None = None
    influence: Array | None = None

    @property
    def n_columns(self) -> int:
        return self.parts[0].n_effects - (0 if self.loadings is None else self.loadings.shape[1])

    @property
    def effects_cov(self) -> Array:
        """Of the covariates' effects, without the levels of a frailty."""
        return self.with_directions[: self.n_columns, : self.n_columns]

    @property
    def level_variances(self) -> Array:
        if self.loadings is None or self.own is None:
            return np.zeros(0)
        directions = self.with_directions[self.n_columns :, self.n_columns :]
        return self.own + (self.loadings @ directions * self.loadings).sum(axis=1)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """For rows that end in the number of their level, if there is a frailty: the slopes of x'beta by the
        posteriors' effects, and the variance that is the level's own."""
        if self.loadings is None or self.own is None:
            return x, np.zeros(len(x))
        place = x[:, -1].astype(np.intp) - 1
        known = place >= 0
        return np.hstack([x[:, :-1], self.loadings[place] * known[:, None]]), self.own[place] * known

    def with_levels(self, errors: Array) -> Array:
        """Rows of errors in the posteriors' effects, with the directions turned into the levels."""
        if self.loadings is None:
            return errors
        return np.hstack([errors[:, : self.n_columns], errors[:, self.n_columns :] @ self.loadings.T])

    @property
    def independent(self) -> Covariance:
        """As it would be if the rows were."""
        return replace(self, parts=tuple(replace(part, stretch=None) for part in self.parts))

    @property
    def with_directions(self) -> Array:
        extra = self.extra_short[: self.parts[0].n_effects]
        return np.tensordot(self.weights, [part.effects_cov for part in self.parts], 1) + extra @ extra.T

    def moved(self, slopes: Array, own: float) -> Covariance:
        """With log right raised by `slopes @ effects`, and by an independent error of this variance."""
        moved = np.pad(slopes, [(0, 0), (0, len(self.extra_short) - slopes.shape[1])])
        found = replace(
            self, parts=tuple(replace(part, coupling=part.coupling - moved) for part in self.parts)
        )
        if not own:
            return found
        long = np.column_stack([self.extra_long, np.full(len(moved), np.sqrt(own))])
        return replace(found, extra_short=np.pad(self.extra_short, [(0, 0), (0, 1)]), extra_long=long)

    def root(self, batch: int) -> Iterator[Errors]:
        """The columns of a square root, a batch at a time."""
        for part, weight in zip(self.parts, self.weights, strict=True):
            for first in range(0, part.size, batch):
                noise = np.eye(part.size, min(batch, part.size - first), -first, order="F")
                yield part.deviations(np.sqrt(weight) * noise)
        for first in range(0, self.extra_short.shape[1], batch):
            chosen = slice(first, first + batch)
            yield self.parts[0].expand(self.extra_short[:, chosen], self.extra_long[:, chosen])

    def draws(self, rng: np.random.Generator, count: int) -> Errors:
        """Normal errors with this covariance."""
        each = [
            part.deviations(np.sqrt(weight) * rng.standard_normal((count, part.size)).T)
            for part, weight in zip(self.parts, self.weights, strict=True)
        ]
        noise = rng.standard_normal((self.extra_short.shape[1], count))
        each.append(self.parts[0].expand(self.extra_short @ noise, self.extra_long @ noise))
        effects, left, right = (reduce(np.add, blocks) for blocks in zip(*each, strict=True))
        return effects, left, right
