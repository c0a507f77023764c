"""A frailty's levels, which may be too many for any matrix of them to be formed.

Their own information is diagonal. They meet the other parameters along only a few directions: as many as
there are short parameters and slow waves of the duration curves. Those directions join the short block,
and what is left of each level is independent of all else.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.risk import Risk, sums_by
from tfhazards_sm.solvers import banded

WAVES = 12


@dataclass(frozen=True)
class LevelSums:
    """Each level's `expected` events, and the information that it shares with other parameters.

    It is `shared` with the short block and then with the waves. With the whole long block it is taken to be
    `shared @ to_long`, as a regression on those has it.
    """

    expected: Array
    shared: Array
    to_long: Array

    @classmethod
    def of(
        cls, risk: Risk, left: Array, right: Array, basis: Array, waves: Array, information: tuple[Array, ...]
    ) -> LevelSums:
        """`left` and `right` are the layers of the hazard, and the first of the `waves` is 1."""
        spells, steps, rank = risk.spells, risk.steps, left.shape[1]
        assert spells.level is not None
        assert spells.prior is not None
        level, count, weights = spells.level, spells.prior.levels + 1, spells.weights
        by_wave = [risk.integrals(np.outer(u, v), waves) for u, v in zip(left.T, right.T, strict=True)]
        row_basis = basis[spells.cell // spells.shape[1]]
        columns = [
            risk.x[:, steps.source] * risk.integrals(left @ right.T, steps.curves)[:, steps.curve_of],
            *(row_basis * layer[:, :1] for layer in by_wave),
            np.stack(by_wave, axis=2).reshape(len(spells), -1),
        ]
        shared = np.hstack([sums_by(level, weights, each, count)[1:] for each in columns])

        short, cross, band = information
        waves = np.kron(waves, np.eye(rank))
        with_long = np.hstack([cross, banded.times(band.reshape(len(band), -1), waves)])
        gram = np.vstack([np.hstack([short, cross.T @ waves]), waves.T @ with_long])
        scale = np.sqrt(np.maximum(gram.diagonal(), 1e-100))
        inverse = np.linalg.pinv(gram / np.outer(scale, scale), 1e-10, hermitian=True) / np.outer(
            scale, scale
        )
        return cls(shared[:, len(short) : len(short) + rank].sum(axis=1), shared, inverse @ with_long.T)


class Levels:
    """The levels under a prior `precision`, at a penalized `score`.

    Their effects are `loadings @ directions`, plus errors with a variance of their `own`. The directions'
    penalized information is the identity.
    """

    def __init__(self, sums: LevelSums, precision: Array, score: Array) -> None:
        self.sums, self.precision, self.score = sums, precision, score
        self.diagonal = sums.expected + precision
        root = np.sqrt(self.diagonal)[:, None]
        self.loadings = np.linalg.qr(sums.shared / root)[0] / root
        self.own = np.maximum(1 / self.diagonal - (self.loadings**2).sum(axis=1), 0.0)

    def joined(self, short: Array, cross: Array, place: int) -> tuple[Array, Array]:
        """The unpenalized information, with the directions put in at a place of the short block."""
        loadings, size = self.loadings, len(short)
        shared = loadings.T @ self.sums.shared
        with_short = shared[:, :size]
        short = np.block([[short, with_short.T], [with_short, loadings.T * self.sums.expected @ loadings]])
        order = np.r_[:place, size : len(short), place:size]
        return short[np.ix_(order, order)], np.hstack([cross, (shared @ self.sums.to_long).T])[:, order]

    def step(self, of_directions: Array) -> Array:
        return self.score / self.diagonal + self.loadings @ (of_directions - self.score @ self.loadings)

    def variances(self, of_directions: Array) -> Array:
        """Of the levels, from the covariance of the directions."""
        return self.own + (self.loadings @ of_directions * self.loadings).sum(axis=1)
