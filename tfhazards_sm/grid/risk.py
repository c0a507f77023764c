"""Sums over spells whose hazard is multiplied by exp(offset + x'beta).

With proportional effects that is one number a spell. Where an effect varies with the duration it is
one for each of the spell's steps, and those are formed a batch of spells at a time.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.steps import Steps

Batch = tuple[Array | slice, int, Array]  # some spells, their row, and their risk in each step that they pass
MOST_KEPT = 10_000_000  # relative risks
CHUNK = 4096  # spells at a time, so that temporaries stay in the cache


def sums_by(place: Array, weight: Array, values: Array, size: int) -> Array:
    """For each of so many places, the weighted sum of the rows of `values` that it holds."""
    return sparse.csc_array((weight, place, np.arange(len(place) + 1)), (size, len(place))) @ values


def _columns(x: Array, which: Array) -> Array:
    """Without a copy, if they lie together."""
    return x[:, which[0] : which[-1] + 1] if (np.diff(which) == 1).all() else x.take(which, axis=1)


class Risk:
    """`x` may stand in for the spells' covariates.

    After the covariates' effects, `beta` holds those of the levels of any frailty. Scores and derivatives
    are by the covariates' effects alone.
    """

    def __init__(self, spells: Spells, beta: Array, x: Array | None = None) -> None:
        assert spells.exits is None, "rounded spells must first be cut into their pieces"
        self.spells, self.x = spells, spells.x if x is None else x
        self.steps = steps = spells.steps
        beta, frailties = np.split(beta, [len(steps.source)])
        self._linear = self.x @ np.bincount(steps.source, beta * ~steps.varies, self.x.shape[1])
        if spells.offset is not None:
            self._linear += spells.offset
        if len(frailties):
            self._linear += np.r_[0.0, frailties][spells.level]
        self.factor = np.exp(self._linear)
        moving = np.flatnonzero(steps.varies & (beta != 0))
        self.tilted = bool(len(moving))
        self._steps = steps if self.tilted else Steps.one(spells.shape[1], 0)
        if self.tilted:
            # The columns whose effects vary, and by step, what they are multiplied by.
            columns, place = np.unique(steps.source[moving], return_inverse=True)
            curves = steps.curves[steps.first][:, steps.curve_of[moving]] * beta[moving]
            self._varying, self._slopes = self.x.take(columns, axis=1), curves @ np.eye(len(columns))[place]

    def _step_of(self, cell: Array) -> Array:
        return self._steps.of_bin[cell % self.spells.shape[1]]

    def _linear_in(self, cell: Array) -> Array:
        if not self.tilted:
            return self._linear
        return self._linear + np.einsum("ij,ij->i", self._varying, self._slopes[self._step_of(cell)])

    def _risk_in(self, cell: Array) -> Array:
        return np.exp(np.minimum(self._linear_in(cell), 600.0)) if self.tilted else self.factor

    @cached_property
    def _ends(self) -> list[tuple[Array, Array, Array]]:
        """The cell, the fraction and the relative risk at each spell's exit; and then at any entry."""
        spells = self.spells
        ends = [(spells.cell, spells.fraction), (spells.entry_cell, spells.entry_fraction)]
        return [
            (cell, part, self._risk_in(cell)) for cell, part in ends if cell is not None and part is not None
        ]

    def _each_batch(self) -> Iterator[Batch]:
        """A spell passes the steps from that of its entry up to that of its exit, but not that one."""
        spells = self.spells
        for batch in spells.batches:
            last = self._step_of(spells.cell[batch])
            step = np.arange(last[-1])
            risk = self._varying[batch] @ self._slopes[: len(step)].T
            risk += self._linear[batch, None]
            np.exp(np.minimum(risk, 600.0, out=risk), out=risk)
            risk[:, last[0] :] *= step[last[0] :] < last[:, None]
            if spells.entry_cell is not None:
                risk *= step >= self._step_of(spells.entry_cell[batch])[:, None]
            yield batch, int(spells.cell[batch][0]) // spells.shape[1], risk

    @cached_property
    def _kept(self) -> list[Batch]:
        return list(self._each_batch())

    @property
    def _batches(self) -> Iterable[Batch]:
        return self._kept if len(self.spells) * len(self._steps) <= MOST_KEPT else self._each_batch()

    def exposures(self, values: Array) -> Array:
        """Time at risk times the relative risk, for each column of (n, k) values as a weight: (m, p, k)."""
        (m, p), weights, steps = self.spells.shape, self.spells.weights, self._steps
        within = []  # the step of an exit or an entry, up to that point
        for cell, fraction, risk in self._ends:
            whole, part = (
                sums_by(cell, weights * w, values, m * p).reshape(m, p, values.shape[1])
                for w in (risk, risk * fraction)
            )
            within.append(steps.sums_before(whole, backwards=True) + part)
        time = within[0]
        if self.tilted:
            passed = np.zeros((m, len(steps), values.shape[1]))
            for batch, row, risk in self._batches:
                passed[row, : risk.shape[1]] += (risk * weights[batch, None]).T @ values[batch]
            time += passed[:, steps.of_bin]
        for before in within[1:]:
            time -= before
            # Where nobody is at risk the subtraction leaves rounding error, not zero.
            time[np.abs(time) <= 1e-13 * np.abs(before)] = 0.0
        return time

    def exposure(self) -> Array:
        spells = self.spells
        if self.tilted:
            return self.exposures(np.ones((len(spells), 1)))[:, :, 0]
        return spells.exposure(self.factor if spells.weight is None else spells.weight * self.factor)

    def _by_step(self, surface: Array) -> Array:
        """For one call of each spell, its expected events in each step. With many curves, that is quicker."""
        steps, everyone = self._steps, np.arange(len(self.spells))
        found, totals = np.zeros((len(everyone), len(steps))), np.add.reduceat(surface, steps.first, axis=1)
        for batch, row, risk in self._batches:
            found[batch, : risk.shape[1]] = risk * totals[row, : risk.shape[1]]
        before = steps.sums_before(surface[:, :, None]).ravel()
        for sign, (cell, fraction, risk) in zip((1, -1), self._ends, strict=False):
            found[everyone, self._step_of(cell)] += (
                sign * risk * (before[cell] + fraction * surface.flat[cell])
            )
        return found

    def integrals(self, surface: Array, curves: Array) -> Array:
        """For one call of each spell, its expected events weighted by each curve: (n, curves)."""
        if not self.tilted:
            return np.array([self.factor * self.spells.integrate(surface * curve) for curve in curves.T]).T
        at_steps = curves[self._steps.first]
        if 2 * curves.shape[1] > len(at_steps) and np.array_equal(at_steps[self._steps.of_bin], curves):
            return self._by_step(surface) @ at_steps
        rates = surface[:, :, None] * curves
        flat, before = (each.reshape(surface.size, -1) for each in (rates, self._steps.sums_before(rates)))
        found = np.zeros((len(self.spells), curves.shape[1]))
        for sign, (cell, fraction, risk) in zip((1, -1), self._ends, strict=False):
            found += (sign * risk)[:, None] * (before[cell] + fraction[:, None] * flat[cell])
        by_step = np.add.reduceat(rates, self._steps.first, axis=1)
        for batch, row, risk in self._batches:
            found[batch] += risk @ by_step[row, : risk.shape[1]]
        return found

    def expected(self, surface: Array) -> Array:
        return self.integrals(surface, np.ones((self.spells.shape[1], 1)))[:, 0]

    def linear_at_end(self) -> Array:
        """Each spell's log relative risk in the bin in which it ends."""
        return self._linear_in(self.spells.cell)

    def loglike(self, hazard: Array) -> Array:
        """Each spell's log-likelihood for one call, given the hazard per bin at x = 0."""
        spells, value = self.spells, -self.expected(hazard)
        with np.errstate(divide="ignore"):
            value[spells.event] += (
                np.log(hazard.ravel()[spells.cell[spells.event]]) + self.linear_at_end()[spells.event]
            )
        return value

    def event_sum(self) -> Array:
        """Of each effect's column, with its curve, over the events."""
        spells, steps = self.spells, self.steps
        step = steps.of_bin[spells.cell % spells.shape[1]]
        by_step = sums_by(step, spells.weights * spells.event, self.x, len(steps))
        return (by_step[:, steps.source] * steps.curves[steps.first][:, steps.curve_of]).sum(axis=0)

    def scores(self, hazard: Array) -> Iterator[Array]:
        """For each effect, every spell's share of its score."""
        spells, steps = self.spells, self.steps
        at_events = spells.event[:, None] * steps.curves[spells.cell % spells.shape[1]]
        residuals = spells.weights[:, None] * (at_events - self.integrals(hazard, steps.curves))
        return (
            self.x[:, column] * residuals[:, curve]
            for column, curve in zip(steps.source, steps.curve_of, strict=True)
        )

    def _information(self, hazard: Array) -> Array:
        steps, x = self.steps, self.x
        information = np.empty((len(steps.source),) * 2)
        if not steps.pairs:
            return information
        expected = self.integrals(hazard, np.hstack([pair.weights for pair in steps.pairs])[steps.of_bin])
        expected *= self.spells.weights[:, None]
        ends = np.cumsum([pair.weights.shape[1] for pair in steps.pairs])
        for pair, own in zip(steps.pairs, np.hsplit(expected, ends[:-1]), strict=True):
            sums = np.zeros((own.shape[1] * len(pair.one.columns), len(pair.other.columns)))
            for chunk in (slice(first, first + CHUNK) for first in range(0, len(x), CHUNK)):
                one, other = (_columns(x[chunk], family.columns) for family in (pair.one, pair.other))
                sums += (own[chunk, :, None] * one[:, None]).reshape(len(one), -1).T @ other
            pair.fill(information, sums.reshape(own.shape[1], len(pair.one.columns), -1))
        return information

    def derivatives(self, hazard: Array) -> tuple[Array, Array]:
        """The information for the effects (q, q), and the exposure's derivatives by them (q, m, p)."""
        steps = self.steps
        tables = np.ascontiguousarray(self.exposures(self.x).transpose(2, 0, 1))
        if self.spells.curves is not None:
            tables = tables[steps.source]
            tables *= self.spells.curves.T[:, None]
        return self._information(hazard), tables
