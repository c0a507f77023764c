"""Calls placed on the grid, and the sums over them that every estimator needs."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.prior import Prior
from tfhazards_sm.grid.steps import Steps


def time_at_risk(in_last_bin: Array, ended: Array) -> Array:
    """By row and duration bin, from how many `ended` in each. It is added, in place, to their time there."""
    in_last_bin[:, :-1] += np.cumsum(ended[:, :0:-1], axis=1)[:, ::-1]
    return in_last_bin


@dataclass(frozen=True)
class Spells:
    """Waits located on an m x p grid. Time is in duration bins.

    A spell is exposed for all of each bin before the one in which it ends, so a table
    is two histograms and a cumulative sum: no spell is ever split by bin.

    Attributes
    ----------
    cell, fraction : (n,) arrays
        The row-major cell in which the spell ends, and how far into it.
    event : (n,) bool array
    x : (n, c) array
        Covariates; c may be 0.
    weight : (n,) array or None
        What its log-likelihood is multiplied by: its count, times any sampling weight.
    count : (n,) array or None
        How many calls the spell stands for, if that is not its weight.
    subject, cluster : (n,) int arrays or None
    continued : (n,) bool array or None
        Whether a later spell of its subject carries it on, so that it is no ending.
    entry_cell, entry_fraction : (n,) arrays or None
        Where it begins, if not at the start of its row.
    day : (n,) array or None
        The day of arrival, counted from 1970.
    offset : (n,) array or None
        A term of the log hazard whose coefficient is 1.
    source, curves : (q,) and (p, q) arrays or None
        If any effect varies: each effect's column of x, and what that is multiplied by in each duration bin.
    exits, exit_events : (n, points) arrays or None
        For rounded waits: equally likely ends, in bins along the row, and whether each is an event.
        `cell` is then that of the last, and sums are taken over the `pieces`.
    entries : (n, points) array or None
        The starts that go with those ends, if some spells begin at a rounded event.
    level : (n,) int array or None
        Of a frailty, from 1; a level that the fit does not know is 0.
    prior : Prior or None
        Of the effects that are penalized.
    """

    shape: tuple[int, int]
    cell: Array
    fraction: Array
    event: Array
    x: Array
    weight: Array | None = None
    entry_cell: Array | None = None
    entry_fraction: Array | None = None
    day: Array | None = None
    offset: Array | None = None
    curves: Array | None = None
    exits: Array | None = None
    exit_events: Array | None = None
    entries: Array | None = None
    count: Array | None = None
    subject: Array | None = None
    cluster: Array | None = None
    continued: Array | None = None
    level: Array | None = None
    prior: Prior | None = None
    source: Array | None = None

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def counts(self) -> Array:
        return self.weights if self.count is None else self.count

    @property
    def calls(self) -> Array | None:
        """The weights, with a call that is held in several spells counted at its last."""
        return self.weight if self.continued is None else self.weights * ~self.continued

    @property
    def has_repeated_events(self) -> bool:
        return self.subject is not None and bool((np.bincount(self.subject, self.event) > 1).any())

    def columns(self) -> dict[str, Array]:
        """The per-spell arrays that are present, by name."""
        found = (
            (field.name, getattr(self, field.name))
            for field in fields(self)
            if field.name not in ("curves", "source")
        )
        return {name: value for name, value in found if isinstance(value, np.ndarray)}

    def take(self, which: Array | slice) -> Spells:
        chosen: dict[str, Any] = {name: value[which] for name, value in self.columns().items()}
        return replace(self, **chosen)

    @property
    def pieces(self) -> Spells:
        """Spells that each end at one point. A rounded wait's are consecutive, and share its weight."""
        if self.exits is None or self.exit_events is None:
            return self
        points, p = self.exits.shape[1], self.shape[1]
        each = replace(self, exits=None, exit_events=None, entries=None).take(
            np.arange(len(self)).repeat(points)
        )
        column = np.maximum(np.ceil(self.exits.ravel()) - 1, 0).astype(np.intp)
        if self.entries is not None:
            first = np.minimum(self.entries.ravel().astype(np.intp), column)
            each = replace(
                each, entry_cell=each.cell // p * p + first, entry_fraction=self.entries.ravel() - first
            )
        return replace(
            each,
            cell=each.cell // p * p + column,
            fraction=self.exits.ravel() - column,
            event=self.exit_events.ravel(),
            weight=each.weights / points,
        )

    def at_exits(self, x: Array, which: Array | slice = slice(None)) -> Array:
        """For these spells' covariates, what each effect multiplies in the bin where the spell ends."""
        return x if self.curves is None else x[:, self.source] * self.curves[self.cell[which] % self.shape[1]]

    def mean_by_spell(self, by_piece: Array) -> Array:
        return by_piece if self.exits is None else by_piece.reshape(self.exits.shape).mean(axis=1)

    def recounted(self, count: Array) -> Spells:
        if self.count is None:
            return replace(self, weight=count)
        return replace(self, weight=self.weights / self.count * count, count=count)

    def weighted(self, factor: Array | float) -> Spells:
        """With more or less weight in the likelihood, and the same counts."""
        return replace(self, weight=self.weights * factor, count=self.counts)

    def ungrouped(self) -> Spells:
        return replace(self, day=None, subject=None, cluster=None)

    def pooled(self) -> Spells:
        """The same waits, on a grid of one row."""
        p = self.shape[1]
        entry_cell = None if self.entry_cell is None else self.entry_cell % p
        return replace(self, shape=(1, p), cell=self.cell % p, entry_cell=entry_cell)

    @classmethod
    def concatenate(cls, parts: list[Spells]) -> Spells:
        columns = [part.columns() for part in parts]
        shared = set.intersection(*map(set, columns))
        joined = {name: np.concatenate([each[name] for each in columns]) for name in shared}
        first = parts[0]
        return cls(first.shape, curves=first.curves, source=first.source, prior=first.prior, **joined)

    def _histogram(self, cell: Array, weight: Array | None) -> Array:
        counts = np.bincount(cell, weight, minlength=self.shape[0] * self.shape[1])
        return counts.reshape(self.shape).astype(float, copy=False)

    def endings(self) -> Array:
        """The number of calls that end in each cell, by event or censoring."""
        if self.exits is not None:
            return self.pieces.endings()
        if self.continued is None:
            return self._histogram(self.cell, self.weight)
        return self._histogram(self.cell, self.weights * (self.event | ~self.continued))

    def events(self) -> Array:
        if self.exits is not None:
            return self.pieces.events()
        which = np.flatnonzero(self.event)
        return self._histogram(self.cell[which], None if self.weight is None else self.weight[which])

    def _time_until(self, cell: Array, fraction: Array, weight: Array | None) -> Array:
        in_last_bin = self._histogram(cell, fraction if weight is None else fraction * weight)
        return time_at_risk(in_last_bin, self._histogram(cell, weight))

    def exposure(self, weight: Array | None = None) -> Array:
        """Time at risk in each cell, with `weight` (of any sign) in place of the spells' own."""
        weight = self.weight if weight is None else weight
        if self.exits is not None:
            return replace(self, weight=weight).pieces.exposure()
        time = self._time_until(self.cell, self.fraction, weight)
        if self.entry_cell is None or self.entry_fraction is None:
            return time
        before = self._time_until(self.entry_cell, self.entry_fraction, weight)
        time -= before
        # Where nobody is at risk the subtraction leaves rounding error, not zero.
        time[np.abs(time) <= 1e-13 * np.abs(before)] = 0.0
        return time

    def integrate(self, surface: Array) -> Array:
        """The integral of an m x p step function along each spell."""
        if self.exits is not None:
            return self.mean_by_spell(self.pieces.integrate(surface))
        flat = surface.ravel()
        before = (np.cumsum(surface, axis=1) - surface).ravel()
        total = flat[self.cell]
        total *= self.fraction
        total += before[self.cell]
        if self.entry_cell is not None:
            total -= before[self.entry_cell] + self.entry_fraction * flat[self.entry_cell]
        return total

    @cached_property
    def steps(self) -> Steps:
        if self.curves is None or self.source is None:
            return Steps.one(self.shape[1], self.x.shape[1])
        return Steps.of(self.curves, self.source)

    @property
    def n_free(self) -> int:
        """The effects that have no penalty. They come first."""
        return len(self.steps.source) - (len(self.prior.block) if self.prior else 0)

    @property
    def n_plain(self) -> int:
        """The columns of x that those are of."""
        return int(self.steps.source[: self.n_free].max(initial=-1)) + 1

    def with_effects(self, x: Array, source: Array, curves: Array) -> Spells:
        """With other covariates, and further effects of some of them."""
        own = np.ones((self.shape[1], len(self.steps.source))) if self.curves is None else self.curves
        return replace(self, x=x, source=np.r_[self.steps.source, source], curves=np.hstack([own, curves]))

    @cached_property
    def batches(self) -> list[Array | slice]:
        """Of spells of one row that end near each other, few enough to spread over their steps."""
        order, most = np.argsort(self.cell, kind="stable"), 100_000 // len(self.steps) + 1
        new_row = np.flatnonzero(np.diff(self.cell[order] // self.shape[1])) + 1
        cuts = pairwise(np.union1d(new_row, np.r_[0 : len(order) : most, len(order)]).tolist())
        in_order = (np.diff(order) > 0).all()
        return [slice(first, end) if in_order else order[first:end] for first, end in cuts]

    def collapsed(self, *, exact: bool = False) -> Spells:
        """Merge spells that share their cells, status, covariates and groups.

        Every table is unchanged. Fractions are averaged, unless `exact` keeps spells
        apart that differ in them. The order of the result does not depend on that of
        the input.
        """
        fractions = {n: v for n, v in self.columns().items() if n.endswith("fraction")}
        sampling = None if self.count is None else self.weights / self.count
        keys = [
            self.cluster,
            self.day,
            self.subject,
            self.continued,
            self.cell,
            self.entry_cell,
            self.event,
            self.offset,
            self.level,
        ]
        keys += [*self.x.T, sampling]
        keys += [
            point
            for spread in (self.exits, self.exit_events, self.entries)
            if spread is not None
            for point in spread.T
        ]
        group, size = _group([k for k in keys + (list(fractions.values()) if exact else []) if k is not None])
        member = np.empty(size, np.intp)
        member[group] = np.arange(len(self))
        weight = np.bincount(group, self.weight, size).astype(float)
        means: dict[str, Any] = {}
        if not exact:
            means = {n: np.bincount(group, v * self.weights, size) / weight for n, v in fractions.items()}
        count = None if self.count is None else np.bincount(group, self.count, size)
        return replace(self.take(member), weight=weight, count=count, **means)


def _group(keys: list[Array]) -> tuple[Array, int]:
    """Number the distinct combinations of the keys, in sorted order."""
    code, size = np.zeros(len(keys[0]), np.int64), 1
    if not len(code):
        return code, 0
    for key in keys:
        if key.dtype.kind == "f":
            levels, key = np.unique(key, return_inverse=True)
            span = len(levels)
        else:
            key = key.astype(np.int64) - int(key.min())
            span = int(key.max()) + 1
        if size * span >= 2**62:
            code, size = _renumber(code, size)
        code, size = code * span + key, size * span
    return _renumber(code, size)


def _renumber(code: Array, size: int) -> tuple[Array, int]:
    if size > 8 * len(code):
        levels, code = np.unique(code, return_inverse=True)
        return code, len(levels)
    seen = np.zeros(size, bool)
    seen[code] = True
    rank = np.cumsum(seen)
    return rank[code] - 1, int(rank[-1])
