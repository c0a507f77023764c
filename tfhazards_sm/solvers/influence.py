"""Each independent part's influence on an estimate: its score along that estimate's direction."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.scoring import Point, System

MOST_LEVERAGE = 0.75
MOST_OVER_THE_MEAN = 3  # leverage: so that a rare covariate's error stays near the plain sandwich


class _Lookup:
    """Each part's sum of `weight * matrix[place]` over some spells, without forming that for each."""

    def __init__(self, label: Array, place: Array, shape: tuple[int, int]) -> None:
        self.key, self.shape = label * shape[1] + place, shape

    def __call__(self, weight: Array | None, matrix: Array) -> Array:
        if (cells := self.shape[0] * self.shape[1]) <= 4 * len(self.key):
            return np.bincount(self.key, weight, cells).reshape(self.shape) @ matrix
        from scipy import sparse  # slow to import, and the bootstrap's workers never need it

        return sparse.coo_array((weight, np.divmod(self.key, self.shape[1])), self.shape) @ matrix


def _unseen(residual: Array, expected: Array, leverage: Array) -> Array:
    """The relative error to assume in each part's level, as far as the fit follows that part whole.

    A part with an effect to itself has no residual. It is taken to stray as the others do.
    """
    blind = np.clip((leverage - MOST_LEVERAGE) / (1 - MOST_LEVERAGE), 0.0, 1.0)
    seen = blind == 0
    dispersion = np.sum(residual[seen] ** 2) / max(float(expected[seen] @ (1 - leverage[seen])), 1e-100)
    return np.sqrt(blind * max(dispersion, 1.0) / expected)


class Influences:
    """Of the parts of some spells, which are kept as their pieces."""

    def __init__(self, spells: Spells, parts: Parts) -> None:
        self.spells = spells = spells.pieces
        self.parts = parts = parts.of_pieces(spells)
        (m, p), label, count = spells.shape, parts.label, len(parts.copies)
        self.row = spells.cell // p
        self.by_row = _Lookup(label, self.row, (count, m))
        self.by_exit = _Lookup(label, spells.cell - self.row * p, (count, p))
        self.by_entry = (
            None if spells.entry_cell is None else _Lookup(label, spells.entry_cell % p, (count, p))
        )
        self.hits = np.flatnonzero(spells.event)
        row, column = np.divmod(spells.cell[self.hits], p)
        self.hit_rows = _Lookup(label[self.hits], row, (count, m))
        self.hit_columns = _Lookup(label[self.hits], column, (count, p))

    def _by_part(self, values: Array, which: Array | slice = slice(None)) -> Array:
        weight = self.spells.weights[which]
        return np.column_stack([self.parts.totals(weight * column, which) for column in values.T])

    def _expected(self, risk: Risk | None, u: Array, v: Array, on_a: Array, on_b: Array) -> Array:
        """Each part's expected events in the layer u v', weighted by on_a[row] + on_b[column]."""
        spells = self.spells
        if risk is not None and risk.tilted.any():
            each = risk.integrals(np.outer(u, v), np.column_stack([np.ones(len(v)), on_b]))
            return self.by_row(spells.weights * each[:, 0], on_a) + self._by_part(each[:, 1:])
        weight = spells.weight if risk is None else spells.weights * risk.factor
        each = spells.integrate(np.outer(u, v))
        found = self.by_row(each if weight is None else each * weight, on_a)
        weight, curves = u[self.row] if weight is None else u[self.row] * weight, v[:, None] * on_b
        before = np.cumsum(curves, axis=0) - curves
        found += self.by_exit(weight, before) + self.by_exit(weight * spells.fraction, curves)
        if self.by_entry is not None:
            found -= self.by_entry(weight, before) + self.by_entry(weight * spells.entry_fraction, curves)
        return found

    def _sums(self, point: Point, short: Array, long: Array) -> tuple[Array, Array]:
        """Each part's observed and expected sums along some directions, which are columns in the blocks."""
        spells, problem, hits, q = self.spells, point.problem, self.hits, len(point.gamma)
        effects, cell = problem.sample.effects, spells.cell[hits]
        observed, expected = np.zeros((2, len(self.parts.copies), short.shape[1]))
        risk = None if spells.offset is None else Risk(spells, point.gamma)
        if effects is not None:
            risk = Risk(spells, point.gamma, effects.standardized(spells))
            scores = np.column_stack([*map(self.parts.totals, risk.scores(point.hazard * problem.unit))])
            curves = 1 if spells.curves is None else spells.curves[cell % spells.shape[1]]
            observed += self._by_part(risk.x[hits] * curves, hits) @ short[:q]
            expected += observed - scores @ short[:q]
        for layer, on_alpha in enumerate(np.split(short[q:], problem.rank)):
            u, v = point.left[:, layer], point.right[:, layer]
            on_a, on_b = problem.basis @ on_alpha, long[layer :: problem.rank]
            events = (np.outer(u, v) / point.hazard).ravel()[cell]
            events = events if spells.weight is None else events * spells.weight[hits]
            observed += self.hit_rows(events, on_a) + self.hit_columns(events, on_b)
            expected += self._expected(risk, u * problem.unit, v, on_a, on_b)
        return observed, expected

    def on(self, system: System, axes: Array, levered: bool) -> tuple[Array, Array]:
        """On the white noise of the short block, and on that of the long block along some axes. Also the
        covariance that their sums would have if rows were independent.

        The fit follows a part that has much leverage, and so hides some of its influence. If `levered`,
        that is put back, as by Kauermann and Carroll.
        """
        root = np.linalg.cholesky(system.short_cov)
        level = np.ones((len(axes), 1))  # a last direction, for each part's expected events
        short = np.hstack([root, np.zeros((len(root), axes.shape[1] + 1))])
        long = np.hstack([-system.coupling @ root, banded.solve_transposed(system.factor, axes), level])
        _, _, information, cross, band = system.point.information
        between = long.T @ cross @ short
        independent = short.T @ information @ short + between + between.T
        independent += long.T @ banded.times(band.reshape(len(band), -1), long)
        observed, expected = self._sums(system.point, short, long)
        scores, pull, size = observed - expected, expected[:, :-1], np.maximum(expected[:, -1], 1e-100)
        if not levered:
            return self.parts.centred(scores[:, :-1]), independent[:-1, :-1]
        length = np.maximum(np.einsum("gd,gd->g", pull, pull), 1e-100)
        leverage = length / (size * self.parts.copies)
        most = min(MOST_OVER_THE_MEAN * np.average(leverage, weights=self.parts.copies), MOST_LEVERAGE)
        along = np.einsum("gd,gd->g", scores[:, :-1], pull) / length
        hidden = along * (1 / np.sqrt(1 - np.minimum(leverage, most)) - 1)
        influence = self.parts.centred(scores[:, :-1] + hidden[:, None] * pull)
        return influence + _unseen(scores[:, -1], size, leverage)[:, None] * pull, independent[:-1, :-1]
