"""Rows to spells: the one pass over the data."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.rows import MISSING, Rows
from tfhazards_sm.grid.axes import SNAP, ClockAxis, Grid
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.survey import chunks
from tfhazards_sm.text.spans import DAY


@dataclass(frozen=True)
class Tally:
    """What the spells do not tell: the calls left out, and those that arrived, waiting or not.

    `days` holds each day with an arrival in range. For a range that wraps past midnight,
    `dates` holds the calendar dates too.
    """

    excluded: dict[str, float]
    arrivals: Array
    days: frozenset[int]
    dates: frozenset[int]

    def __add__(self, other: Tally) -> Tally:
        excluded = Counter(self.excluded)
        excluded.update(other.excluded)
        return Tally(
            dict(excluded), self.arrivals + other.arrivals, self.days | other.days, self.dates | other.dates
        )

    def days_observed(self, grid: Grid) -> Array:
        """For each arrival bin, the number of days on which it was observed; 0 without dates."""
        if not self.dates:
            return np.full(grid.arrival.size, len(self.days))
        # The log is taken to cover whole dates, so the first and last night may be seen in part.
        days = np.array(list(self.days))
        before, after = (
            np.sum((days + n >= min(self.dates)) & (days + n <= max(self.dates))) for n in (0, 1)
        )
        return np.where(grid.arrival.edges[:-1] >= DAY, after, before)


@dataclass(frozen=True)
class Binned:
    """Spells, which of the complete rows they came from, and which of them outlasted the stop."""

    spells: Spells
    used: Array
    overrun: Array
    tally: Tally

    @property
    def censored_at_stop(self) -> float:
        weight = self.spells.weight
        return float(np.count_nonzero(self.overrun) if weight is None else weight @ self.overrun)

    def without(self, missing: Array) -> Binned:
        """Leave out the spells whose covariates came out missing."""
        if not missing.any():
            return self
        used = self.used.copy()
        used[self.used] = ~missing
        gone = Tally(
            {MISSING: float(self.spells.weights[missing].sum())},
            0 * self.tally.arrivals,
            frozenset(),
            frozenset(),
        )
        return Binned(self.spells.take(~missing), used, self.overrun[~missing], self.tally + gone)


def _distinct(values: Array) -> list[int]:
    if not len(values):
        return []
    low = values.min()
    if values.max() - low > 100_000:
        return np.unique(values).tolist()
    return (np.flatnonzero(np.bincount(values - low)) + low).tolist()


def bin_rows(rows: Rows, grid: Grid, event_code: int) -> Binned:
    (m, p), axis, size = grid.shape, grid.duration, len(rows.wait)
    wraps = isinstance(grid.arrival, ClockAxis) and grid.arrival.stop > DAY
    after_midnight = grid.arrival.edges[:-1] >= DAY
    too_short = f"wait of {axis.start:g}{axis.suffix} or less" if axis.start else "wait of 0"
    columns: dict[str, Array] = {
        name: np.empty(size, kind)
        for name, kind in (("cell", np.intp), ("fraction", float), ("event", bool), ("overrun", bool))
    }
    used, arrivals, filled = np.empty(size, bool), np.zeros(m), 0
    excluded: dict[str, float] = dict(rows.excluded)
    days: set[int] = set()
    dates: set[int] = set()

    for part in chunks(size):
        position = axis.position(rows.wait[part].astype(float, copy=False))
        row, inside, day = grid.locate_arrival(rows.arrival, len(position), part)
        weight = None if rows.weight is None else rows.weight[part]
        tests = {"arrival out of range": inside, too_short: axis.begun(position) | axis.zero_bin}
        arrived = inside
        if rows.entry is not None:
            entry = axis.position(rows.entry[part].astype(float, copy=False))
            tests["entry at or past the stop"] = entry < axis.end - SNAP
            tests["exit equal to entry"] = (position > entry) | (position == 0)
            arrived = inside & (rows.entry[part] == 0)
        keep = np.ones(len(position), bool)
        for reason, passed in tests.items():
            failed = keep & ~passed
            if count := np.count_nonzero(failed) if weight is None else weight @ failed:
                excluded[reason] = excluded.get(reason, 0) + float(count)
            keep &= passed
        used[part] = keep

        arrivals += np.bincount(row, arrived if weight is None else arrived * weight, m)
        if day is not None:
            days.update(_distinct(day[inside]))
            if wraps:
                dates.update(_distinct((day + after_midnight[row])[inside]))

        chosen = np.flatnonzero(keep)
        position, first_cell = position[chosen], row[chosen] * p
        column, fraction = axis.locate(position)
        overrun = position > axis.end + SNAP
        found = {
            "cell": first_cell + column,
            "fraction": fraction,
            "event": (rows.status[part][chosen] == event_code) & ~overrun,
            "overrun": overrun,
        }
        if day is not None:
            found["day"] = day[chosen].astype(np.int32)
        if weight is not None:
            found["weight"] = weight[chosen]
        if rows.entry is not None:
            entry_column, entry_fraction = axis.locate_entry(entry[chosen])
            # An entry and an exit that both snap to one edge would otherwise cross.
            found["entry_cell"] = first_cell + np.minimum(entry_column, column)
            found["entry_fraction"] = np.where(entry_column > column, fraction, entry_fraction)
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty(size, values.dtype)
            columns[name][filled : filled + len(chosen)] = values
        filled += len(chosen)

    columns = {name: values[:filled] for name, values in columns.items()}
    overrun = columns.pop("overrun")
    spells = Spells((m, p), x=np.empty((filled, 0)), **columns)
    return Binned(spells, used, overrun, Tally(excluded, arrivals, frozenset(days), frozenset(dates)))


def with_covariates(binned: Binned, x: Array) -> Binned:
    return replace(binned, spells=replace(binned.spells, x=x))
