"""Sums over spells whose hazard is multiplied by exp(offset + x'beta).

With proportional effects that is one number a spell. Where an effect varies with the duration it is
one for each of the spell's bins, and those are formed a batch of spells at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.spells import Spells


class Risk:
    """`x` may stand in for the spells' covariates. Column c is multiplied by `curves[:, curve_of[c]]`."""

    def __init__(self, spells: Spells, beta: Array, x: Array | None = None) -> None:
        assert spells.exits is None, "rounded spells must first be cut into their pieces"
        self.spells, self.x = spells, spells.x if x is None else x
        self.curves, self.curve_of = np.ones((spells.shape[1], 1)), np.zeros(len(beta), np.intp)
        self.tilted, fixed = np.zeros(len(beta), bool), beta
        if spells.curves is not None:
            self.curves, self.curve_of = np.unique(spells.curves, axis=1, return_inverse=True)
            self.curve_of = self.curve_of.ravel()
            self.tilted = (spells.curves != 1).any(axis=0) & (beta != 0)
            self._slopes, fixed = (spells.curves * beta)[:, self.tilted], beta * ~self.tilted
        self._linear = self.x @ fixed + (0.0 if spells.offset is None else spells.offset)
        self.factor = np.exp(self._linear)

    def _spread(self) -> Iterator[tuple[Array, int, Array]]:
        """Each batch, its row, and its spells' time in each bin times their relative risk there."""
        spells, p = self.spells, self.spells.shape[1]
        for batch in filter(len, spells.blocks):
            row, last = divmod(int(spells.cell[batch[-1]]), p)
            first_cell, bins = row * p, np.arange(last + 1)
            risk = self.x[batch][:, self.tilted] @ self._slopes[: last + 1].T
            risk += self._linear[batch, None]
            np.exp(np.minimum(risk, 600.0, out=risk), out=risk)
            # Without late entry, every spell of the batch fills the bins before the first ends.
            full = 0 if spells.entry_cell is not None else int(spells.cell[batch[0]]) - first_cell
            end = spells.cell[batch] - first_cell + spells.fraction[batch]
            time = np.clip(end[:, None] - bins[full:], 0.0, 1.0)
            if spells.entry_cell is not None and spells.entry_fraction is not None:
                entry = spells.entry_cell[batch] - first_cell + spells.entry_fraction[batch]
                time -= np.clip(entry[:, None] - bins, 0.0, 1.0)
            risk[:, full:] *= time
            yield batch, row, risk

    def exposures(self, weights: list[Array | None]) -> Array:
        """An m x p table of time at risk, times the relative risk, for each set of weights."""
        if not self.tilted.any():
            return np.stack(
                [self.spells.exposure(self.factor if w is None else w * self.factor) for w in weights]
            )
        tables = np.zeros((len(weights), *self.spells.shape))
        for batch, row, time in self._spread():
            rows = np.array([np.ones(len(batch)) if each is None else each[batch] for each in weights])
            tables[:, row, : time.shape[1]] += rows @ time
        return tables

    def exposure(self) -> Array:
        return self.exposures([self.spells.weight])[0]

    def integrals(self, surface: Array, curves: Array) -> Array:
        """For one call of each spell, its expected events weighted by each curve: (n, curves)."""
        if not self.tilted.any():
            return np.array([self.factor * self.spells.integrate(surface * curve) for curve in curves.T]).T
        found = np.empty((len(self.spells), curves.shape[1]))
        for batch, row, time in self._spread():
            found[batch] = time @ (surface[row, :, None] * curves)[: time.shape[1]]
        return found

    def expected(self, surface: Array) -> Array:
        return self.integrals(surface, np.ones((self.spells.shape[1], 1)))[:, 0]

    def _curves_at_events(self) -> Array:
        spells = self.spells
        return spells.event[:, None] * (
            1.0 if spells.curves is None else self.curves[spells.cell % spells.shape[1]]
        )

    def linear_at_end(self) -> Array:
        """Each spell's log relative risk in the bin in which it ends."""
        if not self.tilted.any():
            return self._linear
        return self._linear + np.einsum(
            "ij,ij->i", self.x[:, self.tilted], self._slopes[self.spells.cell % self.spells.shape[1]]
        )

    def loglike(self, hazard: Array) -> Array:
        """Each spell's log-likelihood for one call, given the hazard per bin at x = 0."""
        spells, value = self.spells, -self.expected(hazard)
        with np.errstate(divide="ignore"):
            value[spells.event] += (
                np.log(hazard.ravel()[spells.cell[spells.event]]) + self.linear_at_end()[spells.event]
            )
        return value

    def event_sum(self) -> Array:
        """Of each covariate, with its curve, over the events."""
        sums = self.x.T @ (self.spells.weights[:, None] * self._curves_at_events())
        return sums[np.arange(len(sums)), self.curve_of]

    def scores(self, hazard: Array) -> Iterator[Array]:
        """For each effect, every spell's share of its score."""
        residuals = self.spells.weights[:, None] * (
            self._curves_at_events() - self.integrals(hazard, self.curves)
        )
        return (column * residuals[:, curve] for column, curve in zip(self.x.T, self.curve_of, strict=True))

    def derivatives(self, hazard: Array) -> tuple[Array, Array]:
        """The information for the effects (q, q), and the exposure's derivatives by them (q, m, p)."""
        weights, x = self.spells.weights, self.x
        tables = self.exposures([weights * column for column in x.T])
        if self.spells.curves is None:
            return (x.T * (weights * self.expected(hazard))) @ x, tables
        pairs = list(combinations_with_replacement(range(self.curves.shape[1]), 2))
        products = np.column_stack([self.curves[:, a] * self.curves[:, b] for a, b in pairs])
        information = np.empty((x.shape[1],) * 2)
        for (a, b), expected in zip(pairs, self.integrals(hazard, products).T, strict=True):
            one, other = np.flatnonzero(self.curve_of == a), np.flatnonzero(self.curve_of == b)
            block = (x[:, one].T * (weights * expected)) @ x[:, other]
            information[np.ix_(one, other)], information[np.ix_(other, one)] = block, block.T
        return information, tables * self.spells.curves.T[:, None]
