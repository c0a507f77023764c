"""Each independent part's influence on an estimate: its score along that estimate's direction."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.risk import Risk, sums_by
from tfhazards_sm.grid.spells import Spells, time_at_risk
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.scoring import System

BATCH = 1 << 14  # spells at a time, so that temporaries stay in the cache
MOST_LEVERAGE = 0.75
DECIDING = (0.6, 0.85)  # the leverages over which one part comes to decide an effect
MOST_OVER_THE_MEAN = 3  # leverage: so that a rare covariate's error stays near the plain sandwich


class Measured(NamedTuple):
    """Each part's `influence` on some estimates, and the covariance of their sums if rows were `independent`.

    `between` is the share of the effects' information that lies between the parts, and not within them.
    """

    influence: Array
    independent: Array
    between: Array


class _End(NamedTuple):
    """The cells in which some spells end, with a `sign` of 1, or in which they begin, with -1."""

    sign: int
    row: Array
    column: Array
    fraction: Array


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
        self.spells = spells.pieces
        self.parts, self.hits = parts.of_pieces(self.spells), np.flatnonzero(self.spells.event)

    def _looked_up(self, which: Array | slice, place: Array, weight: Array, matrix: Array) -> Array:
        """Each part's sum of `weight * matrix[place]` over some spells, without forming that for each."""
        label, shape = self.parts.label[which], (len(self.parts.copies), len(matrix))
        if (cells := shape[0] * shape[1]) <= 4 * len(self.spells):
            return np.bincount(label * shape[1] + place, weight, cells).reshape(shape) @ matrix
        return sparse.coo_array((weight, (label, place)), shape) @ matrix

    def by_part(self, values: Array, which: Array | slice = slice(None)) -> Array:
        """Each part's weighted sum of each column, which has a value for these spells."""
        weight = self.spells.weights[which]
        return np.column_stack([self.parts.totals(weight * column, which) for column in values.T])

    def _ends(self, batch: slice) -> Iterator[_End]:
        spells, p = self.spells, self.spells.shape[1]
        row = spells.cell[batch] // p
        first_cell = row * p
        yield _End(1, row, spells.cell[batch] - first_cell, spells.fraction[batch])
        if spells.entry_cell is not None and spells.entry_fraction is not None:
            yield _End(-1, row, spells.entry_cell[batch] - first_cell, spells.entry_fraction[batch])

    def _weight(self, risk: Risk | None, batch: slice) -> Array | float:
        weight = 1.0 if self.spells.weight is None else self.spells.weight[batch]
        return weight if risk is None else weight * risk.factor[batch]

    def _tables(self, risk: Risk | None, u: Array, v: Array) -> tuple[Array, Array]:
        """Each part's expected events in the layer u v', by row and by column."""
        (m, p), count, before = self.spells.shape, len(self.parts.copies), np.cumsum(v) - v
        by_row, in_part, ended = np.zeros(count * m), np.zeros(count * p), np.zeros(count * p)
        step = max(BATCH, 2 * count * max(m, p))
        for batch in (slice(first, first + step) for first in range(0, len(self.spells), step)):
            label, weight = self.parts.label[batch], self._weight(risk, batch)
            for end in self._ends(batch):
                weighted, place = u.take(end.row) * (end.sign * weight), label * p + end.column
                until = v.take(end.column) * end.fraction + before.take(end.column)
                by_row += np.bincount(label * m + end.row, weighted * until, count * m)
                ended += np.bincount(place, weighted, count * p)
                in_part += np.bincount(place, weighted * end.fraction, count * p)
        return by_row.reshape(count, m), time_at_risk(in_part.reshape(count, p), ended.reshape(count, p)) * v

    def _expected(self, risk: Risk | None, u: Array, v: Array, on_a: Array, on_b: Array) -> Array:
        """Each part's expected events in the layer u v', weighted by on_a[row] + on_b[column]."""
        p, curves = len(v), np.column_stack([v, v[:, None] * on_b])
        if risk is not None and risk.tilted:
            each = risk.integrals(np.broadcast_to(u[:, None], self.spells.shape), curves)
            by_row = self._looked_up(
                slice(None), self.spells.cell // p, self.spells.weights * each[:, 0], on_a
            )
            return by_row + self.by_part(each[:, 1:])
        if len(self.parts.copies) * max(len(u), p) <= 4 * len(self.spells):
            by_row, by_column = self._tables(risk, u, v)
            return by_row @ on_a + by_column @ on_b
        before, found = np.cumsum(curves, axis=0) - curves, np.zeros((len(self.parts.copies), on_a.shape[1]))
        for end in self._ends(slice(None)):
            weight = u[end.row] * self._weight(risk, slice(None))
            in_part = weight * end.fraction
            until = weight * before[:, 0][end.column] + in_part * v[end.column]
            found += end.sign * self._looked_up(slice(None), end.row, until, on_a)
            found += end.sign * self._looked_up(slice(None), end.column, weight, before[:, 1:])
            found += end.sign * self._looked_up(slice(None), end.column, in_part, curves[:, 1:])
        return found

    def _sums(self, system: System, short: Array, long: Array) -> tuple[Array, Array]:
        """Each part's observed and expected sums along some directions, which are columns in the blocks."""
        point, spells, hits = system.point, self.spells, self.hits
        problem, q = point.problem, point.problem.n_columns
        effects, cell = problem.sample.effects, spells.cell[hits]
        row, column = np.divmod(cell, spells.shape[1])
        observed, expected = np.zeros((2, len(self.parts.copies), short.shape[1]))
        risk = None if spells.offset is None else Risk(spells, point.gamma)
        if effects is not None:
            risk = Risk(spells, point.gamma, effects.standardized(spells))
        if risk is not None and q:
            scores = np.column_stack([*map(self.parts.totals, risk.scores(point.hazard * problem.unit))])
            observed += self.by_part(spells.at_exits(risk.x[hits], hits), hits) @ short[:q]
            expected += observed - scores @ short[:q]
        if risk is not None and system.levels is not None and spells.level is not None:
            on_levels = np.pad(system.levels.loadings @ short[system.directions], [(1, 0), (0, 0)])
            each = spells.weights * risk.expected(point.hazard * problem.unit)
            observed += self._looked_up(hits, spells.level[hits], spells.weights[hits], on_levels)
            expected += self._looked_up(slice(None), spells.level, each, on_levels)
        for layer, on_alpha in enumerate(np.split(short[system.n_effects :], problem.rank)):
            u, v = point.left[:, layer], point.right[:, layer]
            on_a, on_b = problem.basis @ on_alpha, long[layer :: problem.rank]
            events = u[row] * v[column] / point.hazard.ravel()[cell]
            events = events if spells.weight is None else events * spells.weight[hits]
            observed += self._looked_up(hits, row, events, on_a) + self._looked_up(hits, column, events, on_b)
            expected += self._expected(risk, u * problem.unit, v, on_a, on_b)
        return observed, expected

    def _of_own_levels(self, system: System, short: Array, long: Array) -> tuple[Array, Array]:
        """A level that lies in one part is drawn with that part, and its prior's score belongs to it.

        Returns those scores by part, and what they add to the covariance for independent rows. The fit
        leaves no such level a score of its own, so that much is taken from the covariance.
        """
        levels, own = system.levels, system.directions
        assert levels is not None
        assert self.spells.level is not None
        owner = self.parts.owners(self.spells.level, len(levels.diagonal))
        owned, others = owner >= 0, np.delete(short, own, axis=0)
        precision, diagonal = levels.precision[owned], levels.diagonal[owned]
        on_levels, shared = levels.loadings[owned] @ short[own], levels.sums.shared[owned]
        pull = diagonal[:, None] * on_levels + shared[:, : len(others)] @ others
        pull += shared @ (levels.sums.to_long @ long)
        effects = system.point.gamma[own.start :][owned]
        scores = sums_by(owner[owned], -precision * effects, on_levels, len(self.parts.copies))
        return scores, on_levels.T * precision @ on_levels - pull.T / diagonal @ pull

    def on(self, system: System, axes: Array, levered: bool) -> Measured:
        """On the white noise of the short block, and on that of the long block along some axes.

        The fit follows a part that has much leverage, and so hides some of its influence. If `levered`,
        that is put back, as by Kauermann and Carroll.
        """
        root = np.linalg.cholesky(system.short_cov)
        level = np.ones((len(axes), 1))  # a last direction, for each part's expected events
        short = np.hstack([root, np.zeros((len(root), axes.shape[1] + 1))])
        long = np.hstack([-system.coupling @ root, banded.solve_transposed(system.factor, axes), level])
        _, _, information, cross, band = system.information
        between = long.T @ cross @ short
        independent = short.T @ information @ short + between + between.T
        independent += long.T @ banded.times(band.reshape(len(band), -1), long)
        observed, expected = self._sums(system, short, long)
        if system.levels is not None:
            of_priors, added = self._of_own_levels(system, short, long)
            observed, independent = observed + of_priors, independent + added
        scores, pull, size = observed - expected, expected[:, :-1], np.maximum(expected[:, -1], 1e-100)
        on_effects = pull[:, : system.n_effects]
        rest = independent[:-1, :-1], on_effects.T / size @ on_effects
        if not levered:
            return Measured(self.parts.centred(scores[:, :-1]), *rest)
        length = np.maximum(np.einsum("gd,gd->g", pull, pull), 1e-100)
        leverage = length / (size * self.parts.copies)
        most = min(MOST_OVER_THE_MEAN * np.average(leverage, weights=self.parts.copies), MOST_LEVERAGE)
        along = np.einsum("gd,gd->g", scores[:, :-1], pull) / length
        hidden = along * (1 / np.sqrt(1 - np.minimum(leverage, most)) - 1)
        influence = self.parts.centred(scores[:, :-1] + hidden[:, None] * pull)
        return Measured(influence + _unseen(scores[:, -1], size, leverage)[:, None] * pull, *rest)

    def along(self, system: System, short: Array, long: Array) -> Array:
        """On some directions that are columns in the blocks, with no allowance for leverage."""
        observed, expected = self._sums(system, short, long)
        return self.parts.centred(observed - expected)

    def among_levels(self, system: System) -> tuple[float, int]:
        """The variance of the parts' scores for a frailty's levels, over that for independent rows; and the
        number of those scores. A level that lies in one part says nothing of it."""
        spells, point, levels = self.spells, system.point, system.levels
        assert levels is not None
        assert spells.level is not None
        assert point.problem.sample.effects is not None
        risk = Risk(spells, point.gamma, point.problem.sample.effects.standardized(spells))
        expected, size = (
            spells.weights * risk.expected(point.hazard * point.problem.unit),
            len(levels.diagonal),
        )
        pairs, pair = np.unique(self.parts.label * size + (spells.level - 1), return_inverse=True)
        copies, level = self.parts.copies[pairs // size], pairs % size
        of_pair = np.bincount(pair, expected)
        scores, of_level = (
            np.bincount(pair, spells.weights * spells.event) - of_pair,
            np.bincount(level, of_pair),
        )
        shared = np.bincount(level, copies)[level] > 1
        # The level's effect follows each part by that part's leverage.
        independent = of_pair * (1 - of_pair / copies / (of_level[level] + levels.precision[level]))
        if not independent[shared].sum() > 0:
            return 1.0, 0
        return float((scores**2 / copies)[shared].sum() / independent[shared].sum()), int(shared.sum())

    def within_one_part(self, system: System) -> Array:
        """The covariance of the effects' white noise for independent rows, in what single parts decide.

        A covariate that varies in one part alone leaves no residual for the sandwich to measure.
        """
        spells, hits, q = self.spells, self.hits, system.point.problem.n_columns
        effects, found = system.point.problem.sample.effects, np.zeros((system.n_effects,) * 2)
        if effects is None or not q:
            return found
        x, weight = spells.at_exits(effects.standardized(spells.take(hits)), hits), spells.weights[hits]
        x = (x - np.average(x, axis=0, weights=weight)) * np.sqrt(weight)[:, None]
        root, precisions = np.linalg.cholesky(system.short_cov[:q, :q]), system.penalty.effects
        x = x @ root
        of_prior = (
            0.0 if precisions is None else root.T * precisions[:q] @ root
        )  # no part decides what that does
        sizes, directions = np.linalg.eigh(x.T @ x + of_prior)
        x = x @ (directions / np.sqrt(np.maximum(sizes, 1e-9)) @ directions.T)
        leverage = self.parts.totals(np.einsum("nd,nd->n", x, x), hits) / self.parts.copies
        sampling = weight / spells.counts[hits]
        sampling /= np.average(sampling, weights=weight)  # which the design effect allows for
        for part in np.flatnonzero(leverage > DECIDING[0]):
            inside = self.parts.label[hits] == part
            own = x[inside] / np.sqrt(self.parts.copies[part])
            leverages, directions = np.linalg.eigh(own.T @ own)
            raised = np.interp(leverages, DECIDING, (0.0, 1.0)) / np.maximum(leverages, DECIDING[0])
            unseen = own @ (directions * np.sqrt(raised)) @ directions.T
            found[:q, :q] += unseen.T * sampling[inside] @ unseen
        return found
