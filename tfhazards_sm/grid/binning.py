"""Rows to spells: the one pass over the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.design import Design
from tfhazards_sm.formula.rows import MISSING, Rows
from tfhazards_sm.formula.subjects import NO_ROW, continued_among
from tfhazards_sm.grid.axes import SNAP, ClockAxis, Grid
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.survey import chunks
from tfhazards_sm.grid.tally import Daily, Tally
from tfhazards_sm.text.spans import DAY

OFF_THE_AXIS, PAST_THE_STOP = "arrival out of range", "entry at or past the stop"
EMPTY = "exit equal to entry"


@dataclass(frozen=True)
class Binned:
    """Spells, which of the complete rows they came from, and which of them outlasted the stop."""

    spells: Spells
    used: Array
    overrun: Array
    tally: Tally

    @property
    def censored_at_stop(self) -> float:
        weight = self.spells.calls
        return float(np.count_nonzero(self.overrun) if weight is None else weight @ self.overrun)

    def in_subjects(self, rows: Rows) -> Binned:
        """With each spell's subject and cluster, once it is known which rows are used."""
        subject, cluster = (None if of is None else of[self.used] for of in (rows.subject, rows.cluster))
        continued = None if rows.following is None else continued_among(rows.following, self.used)
        return replace(
            self, spells=replace(self.spells, subject=subject, cluster=cluster, continued=continued)
        )

    def sampled(self, rows: Rows) -> Binned:
        """With the sampling weights, scaled to a mean of 1 a call. If all are equal they say nothing."""
        if rows.sampling is None or not len(self.spells):
            return self
        sampling = rows.sampling[self.used]
        scale = 1 / np.average(sampling, weights=self.spells.calls)
        tally = replace(self.tally, arrivals=self.tally.arrivals * scale)
        alike = np.ptp(sampling) <= 1e-12 * sampling.max()
        return replace(
            self, spells=self.spells if alike else self.spells.weighted(sampling * scale), tally=tally
        )

    def without(self, missing: Array) -> Binned:
        """Leave out the spells whose covariates came out missing."""
        if not missing.any():
            return self
        used = self.used.copy()
        used[self.used] = ~missing
        gone = Tally({MISSING: float(self.spells.weights[missing].sum())})
        return Binned(self.spells.take(~missing), used, self.overrun[~missing], self.tally + gone)


def _distinct(values: Array) -> list[int]:
    if not len(values):
        return []
    low = values.min()
    if values.max() - low > 100_000:
        return np.unique(values).tolist()
    return (np.flatnonzero(np.bincount(values - low)) + low).tolist()


def _total(marked: Array, weight: Array | None) -> float:
    if weight is not None:
        return float(weight @ marked)
    return float(np.count_nonzero(marked) if marked.dtype == bool else marked.sum())


class _Chunk:
    """Some consecutive rows, located on the grid. `first` marks those that continue no other, if known."""

    def __init__(self, rows: Rows, part: slice, grid: Grid, event_code: int, first: Array | None) -> None:
        self.rows, self.part, self.grid, self.first = rows, part, grid, None if first is None else first[part]
        self.position = grid.duration.position(rows.wait[part].astype(float, copy=False))
        self.entry = None if rows.entry is None else grid.duration.position(rows.entry[part].astype(float))
        self.row, self.inside, self.day = grid.locate_arrival(rows.arrival, len(self.position), part)
        self.weight = None if rows.weight is None else rows.weight[part]
        self.is_event = rows.status[part] == event_code

    def _tests(self) -> dict[str, Array]:
        """The rows that pass each test, by the reason for failing it. The second is that of the start."""
        axis, position, entry, wait = self.grid.duration, self.position, self.entry, self.rows.wait[self.part]
        too_short = f"wait of {axis.start:g}{axis.suffix} or less" if axis.start else "wait of 0"
        tests = {OFF_THE_AXIS: self.inside, too_short: axis.begun(position) | axis.zero_bin}
        if entry is not None:
            tests[too_short] |= (position == entry) & (wait > 0)
            tests[PAST_THE_STOP], tests[EMPTY] = entry < axis.end - SNAP, (position > entry) | (wait == 0)
            if self.first is not None:  # an event at the very time of a split is the subject's all the same
                at_a_split = self.is_event & ~self.first & (position == entry) & axis.begun(position)
                tests[EMPTY] |= at_a_split
                tests[PAST_THE_STOP] |= at_a_split & (entry <= axis.end + SNAP)
        return tests

    def screened(self) -> tuple[Array, Tally]:
        """The rows to use, and a count of the others."""
        tests, keep, excluded = self._tests(), np.ones(len(self.position), bool), {}
        for reason, passed in tests.items():
            if count := _total(keep & ~passed, self.weight):
                excluded[reason] = count
            keep &= passed
        off_axis, unseen = _total(~self.inside & list(tests.values())[1], self.weight), 0.0
        if self.entry is not None:
            unseen = _total(self.is_event & self.inside & ~tests[PAST_THE_STOP] & tests[EMPTY], self.weight)
        return keep, Tally(excluded, events_past_stop=unseen, waits_off_axis=off_axis)

    def arrivals(self) -> Tally:
        """A call that enters late is no arrival, unless its id shows that it continues no other."""
        axis, rows, inside, arrived = self.grid.arrival, self.rows, self.inside, self.inside
        if self.first is not None:
            arrived = inside & self.first
        elif rows.entry is not None and isinstance(axis, ClockAxis):
            arrived = inside & (rows.entry[self.part] == 0)
        counted = arrived if self.weight is None else arrived * self.weight
        sampled = counted if rows.sampling is None else counted * rows.sampling[self.part]
        arrivals = np.bincount(self.row, sampled, axis.size)
        if self.day is None or not isinstance(axis, ClockAxis):
            return Tally({}, arrivals)
        day, row = self.day[inside], self.row[inside]
        daily = Daily.of(day, row, None if counted is inside else counted[inside], axis.size)
        dates = _distinct(day + (axis.edges[:-1] >= DAY)[row]) if axis.stop > DAY else ()
        return Tally({}, arrivals, daily, frozenset(dates))

    def _spread(self, chosen: Array) -> tuple[dict[str, Array], Array]:
        """The columns of spells with rounded waits, and the share of each that lies past the stop."""
        assert self.rows.exits is not None
        axis = self.grid.duration
        position = axis.position(self.rows.exits[self.part][chosen])
        past_stop = position > axis.end + SNAP
        events = self.is_event[chosen, None] & (axis.begun(position) | axis.zero_bin) & ~past_stop
        found: dict[str, Array] = {
            "exits": np.add(*axis.locate(np.maximum(position, 0.0))),
            "exit_events": events,
        }
        found |= {"event": np.asarray(events.any(axis=1)), "overrun": np.asarray(past_stop.all(axis=1))}
        if self.rows.entries is not None:
            start = np.clip(axis.position(self.rows.entries[self.part][chosen]), 0.0, axis.end)
            found["entries"] = np.minimum(start + axis.zero_bin * (start > 0), found["exits"])
        return found, past_stop.mean(axis=1)

    def spells(self, chosen: Array) -> tuple[dict[str, Array], Tally]:
        """The columns of the chosen rows' spells, with their `overrun`; and the events that the stop cuts."""
        axis, following = self.grid.duration, self.rows.following
        position, first_cell = self.position[chosen], self.row[chosen] * axis.size
        column, fraction = axis.locate(position)
        past_stop = position > axis.end + SNAP
        found = {"cell": first_cell + column, "fraction": fraction, "overrun": past_stop.copy()}
        found["event"] = self.is_event[chosen] & ~past_stop
        if self.rows.exits is not None:
            spread, past_stop = self._spread(chosen)
            found |= spread
        if following is not None:  # a row that is continued at the stop is censored there
            found["overrun"] |= (following[self.part][chosen] != NO_ROW) & (position >= axis.end - SNAP)
        if self.day is not None:
            found["day"] = self.day[chosen].astype(np.int32)
        if self.weight is not None:
            found["weight"] = self.weight[chosen]
        if self.entry is not None:
            entry_column, entry_fraction = axis.locate_entry(self.entry[chosen])
            # An entry and an exit that both snap to one edge would otherwise cross.
            found["entry_cell"] = first_cell + np.minimum(entry_column, column)
            found["entry_fraction"] = np.where(entry_column > column, fraction, entry_fraction)
        cut_off = _total(self.is_event[chosen] * past_stop, found.get("weight"))
        return found, Tally({}, events_past_stop=cut_off)


def bin_rows(rows: Rows, grid: Grid, event_code: int) -> Binned:
    size = len(rows.wait)
    kinds = {"cell": np.intp, "fraction": float, "event": bool, "overrun": bool}
    columns: dict[str, Array] = {name: np.empty(size, kind) for name, kind in kinds.items()}
    used, filled, tally = np.empty(size, bool), 0, Tally(rows.excluded, np.zeros(grid.shape[0]))
    first = None if rows.subject is None else np.ones(size, bool)
    if first is not None and rows.following is not None:
        first[rows.following[rows.following != NO_ROW]] = False
    for part in chunks(size):
        chunk = _Chunk(rows, part, grid, event_code, first)
        used[part], left_out = chunk.screened()
        found, cut_off = chunk.spells(chosen := np.flatnonzero(used[part]))
        tally += left_out + cut_off + chunk.arrivals()
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty((size, *values.shape[1:]), values.dtype)
            columns[name][filled : filled + len(chosen)] = values
        filled += len(chosen)
    kept: dict[str, Any] = {name: values[:filled] for name, values in columns.items()}
    overrun = kept.pop("overrun")
    return Binned(Spells(grid.shape, x=np.empty((filled, 0)), **kept), used, overrun, tally)


def with_design(spells: Spells, design: Design, x: Array, offset: Array | None) -> Spells:
    x, level = design.split(x)
    return replace(
        spells,
        x=x,
        level=level,
        offset=offset,
        source=design.source,
        curves=design.curves,
        prior=design.prior,
    )


def with_covariates(binned: Binned, design: Design, x: Array, offset: Array | None) -> Binned:
    """Those spells for which a covariate or the offset is missing are left out."""
    missing = np.isnan(x.sum(axis=1) + (0.0 if offset is None else offset))
    return replace(binned, spells=with_design(binned.spells, design, x, offset)).without(missing)
