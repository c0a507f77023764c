"""Rows to spells: the one pass over the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.rows import MISSING, Rows
from tfhazards_sm.formula.subjects import NO_ROW, continued_among
from tfhazards_sm.grid.axes import SNAP, ClockAxis, DurationAxis, Grid
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.survey import chunks
from tfhazards_sm.grid.tally import Daily, Tally
from tfhazards_sm.text.spans import DAY

OFF_THE_AXIS, PAST_THE_STOP = "arrival out of range", "entry at or past the stop"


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


def _spread(exits: Array, is_event: Array, axis: DurationAxis) -> tuple[dict[str, Array], Array]:
    """The columns of spells with rounded waits, and the share of each that lies past the stop."""
    position = axis.position(exits)
    past_stop = position > axis.end + SNAP
    events = is_event[:, None] & (axis.begun(position) | axis.zero_bin) & ~past_stop
    column, fraction = axis.locate(np.maximum(position, 0.0))
    columns: dict[str, Array] = {
        "exits": column + fraction,
        "exit_events": events,
        "event": np.asarray(events.any(axis=1)),
        "overrun": np.asarray(past_stop.all(axis=1)),
    }
    return columns, past_stop.mean(axis=1)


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
    daily: Daily | None = None
    events_past_stop = waits_off_axis = 0.0
    dates: set[int] = set()
    # Of a subject's rows, those that continue no other are arrivals.
    first = None if rows.subject is None else np.ones(size, bool)
    if first is not None and rows.following is not None:
        first[rows.following[rows.following != NO_ROW]] = False

    for part in chunks(size):
        position = axis.position(rows.wait[part].astype(float, copy=False))
        row, inside, day = grid.locate_arrival(rows.arrival, len(position), part)
        weight = None if rows.weight is None else rows.weight[part]
        tests = {OFF_THE_AXIS: inside, too_short: axis.begun(position) | axis.zero_bin}
        arrived, is_event = inside, rows.status[part] == event_code
        if rows.entry is not None:
            entry = axis.position(rows.entry[part].astype(float, copy=False))
            tests[too_short] |= (position == entry) & (rows.wait[part] > 0)
            tests[PAST_THE_STOP] = entry < axis.end - SNAP
            tests["exit equal to entry"] = (position > entry) | (rows.wait[part] == 0)
            if first is not None:  # an event at the very time of a split is the subject's all the same
                at_a_split = is_event & ~first[part] & (position == entry) & axis.begun(position)
                tests["exit equal to entry"] |= at_a_split
                tests[PAST_THE_STOP] |= at_a_split & (entry <= axis.end + SNAP)
            is_new = (rows.entry[part] == 0) | (not isinstance(grid.arrival, ClockAxis))
            arrived = inside & (is_new if first is None else first[part])
        keep = np.ones(len(position), bool)
        for reason, passed in tests.items():
            failed = keep & ~passed
            if count := np.count_nonzero(failed) if weight is None else weight @ failed:
                excluded[reason] = excluded.get(reason, 0) + float(count)
            keep &= passed
        used[part] = keep
        off_axis = ~inside & tests[too_short]
        waits_off_axis += float(off_axis.sum() if weight is None else weight @ off_axis)

        sampled = arrived if rows.sampling is None else arrived * rows.sampling[part]
        arrivals += np.bincount(row, sampled if weight is None else sampled * weight, m)
        if day is not None and isinstance(grid.arrival, ClockAxis):
            counted = (
                None
                if weight is None and rows.entry is None
                else (arrived * (1 if weight is None else weight))[inside]
            )
            found_here = Daily.of(day[inside], row[inside], counted, m)
            daily = daily + found_here if daily else found_here
            if wraps:
                dates.update(_distinct((day + after_midnight[row])[inside]))

        chosen = np.flatnonzero(keep)
        position, first_cell = position[chosen], row[chosen] * p
        column, fraction = axis.locate(position)
        overrun = position > axis.end + SNAP
        found = {
            "cell": first_cell + column,
            "fraction": fraction,
            "event": is_event[chosen] & ~overrun,
            "overrun": overrun,
        }
        share_past_stop = overrun
        if rows.exits is not None:
            spread, share_past_stop = _spread(rows.exits[part][chosen], is_event[chosen], axis)
            found |= spread
        if rows.entries is not None:
            start = np.clip(axis.position(rows.entries[part][chosen]), 0.0, axis.end)
            found["entries"] = np.minimum(start + axis.zero_bin * (start > 0), found["exits"])
        if rows.following is not None:  # a row that is continued at the stop is censored there
            found["overrun"] |= (rows.following[part][chosen] != NO_ROW) & (position >= axis.end - SNAP)
        late = np.flatnonzero(share_past_stop)
        cut_off = is_event[chosen[late]] * share_past_stop[late]
        events_past_stop += float(cut_off.sum() if weight is None else weight[chosen[late]] @ cut_off)
        if rows.entry is not None:
            unseen = is_event & inside & ~tests[PAST_THE_STOP] & tests["exit equal to entry"]
            events_past_stop += float(unseen.sum() if weight is None else weight @ unseen)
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
                columns[name] = np.empty((size, *values.shape[1:]), values.dtype)
            columns[name][filled : filled + len(chosen)] = values
        filled += len(chosen)

    columns = {name: values[:filled] for name, values in columns.items()}
    overrun = columns.pop("overrun")
    spells = Spells((m, p), x=np.empty((filled, 0)), **columns)
    tally = Tally(excluded, arrivals, daily, frozenset(dates), events_past_stop, waits_off_axis)
    return Binned(spells, used, overrun, tally)


def with_covariates(binned: Binned, x: Array, offset: Array | None, curves: Array | None) -> Binned:
    """Those spells for which a covariate or the offset is missing are left out."""
    missing = np.isnan(x.sum(axis=1) + (0.0 if offset is None else offset))
    return replace(binned, spells=replace(binned.spells, x=x, offset=offset, curves=curves)).without(missing)
