"""The times at which curves are asked for and scored, and the values of the curves at them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.scoring.outcomes import Outcomes

MOST_CUMULATIVE = 700.0  # stands for a survival of 0
_FEWEST_EVENTS = 5
_ENTRY_POINTS, _EVEN_POINTS = 32, 16  # between which a curve is taken to be straight, where rows enter late


def _intervals_for(events: float) -> int:
    return int(np.clip(events // 10, 2, 10))


def usual_times(rows: Outcomes, stop: float) -> Array:
    """Up to ten times, at even quantiles of the events before `stop`, as far as the 95th percentile."""
    events = rows.take(rows.event & (rows.time <= stop))
    if events.count.sum() < _FEWEST_EVENTS:
        raise DataError(f"There are {events.count.sum():.0f} events to score, which is too few.")
    count = _intervals_for(events.count.sum())
    return np.unique(events.quantiles(events.time, np.arange(1, count + 1) * 0.95 / count))


def _finer(edges: Array, rows: Outcomes) -> Array:
    """With each interval cut until it holds about as many events as those of the usual times do."""
    events, found = rows.take(rows.event & (rows.time <= edges[-1])), [edges]
    interval = np.searchsorted(edges, events.time)
    for label in np.unique(interval):
        own = events.take(interval == label)
        pieces = round(_intervals_for(events.count.sum()) * own.weight.sum() / events.weight.sum() - 1e-6)
        found.append(own.quantiles(own.time, np.arange(1, pieces) / max(pieces, 1)))
    return np.unique(np.concatenate(found))


def _unit_of(rows: Outcomes, horizon: float) -> float | None:
    """That in which the exits come, if they are whole numbers of one, and mostly tied."""
    ends = ~rows.continued & (rows.time <= horizon)
    exits = np.unique(rows.time[ends])
    if not 1 < len(exits) <= rows.count[ends].sum() / 2:
        return None
    step = float(np.diff(exits, prepend=0).min())
    return step if np.allclose(exits / step, np.round(exits / step), rtol=0, atol=1e-6) else None


def as_recorded(times: Array, rows: Outcomes, rounded: bool) -> Array:
    """If exits come in whole units, the last such at or before each time: nothing can happen in between."""
    step = 1.0 if rounded else _unit_of(rows, times[-1])
    if step is None:
        return times
    exits = np.unique(rows.time[~rows.continued])
    recorded = dict(zip(np.round(exits / step, 6), exits, strict=True))
    lowered = np.array([recorded.get(unit, unit * step) for unit in np.floor(times / step + 1e-9)])
    # A time within the first unit is that of the first entry, at which nothing is scored.
    return times if lowered[-1] <= rows.entry.min() else np.maximum(lowered, rows.entry.min())


@dataclass(frozen=True)
class Curves:
    """Each row's cumulative hazard at a schedule's `points`, at its own entry, and at its own exit."""

    at_points: Array
    at_entry: Array
    at_exit: Array

    @classmethod
    def concatenate(cls, pieces: list[Curves]) -> Curves:
        return cls(*(np.concatenate([getattr(one, each.name) for one in pieces]) for each in fields(cls)))

    def take(self, which: Array) -> Curves:
        return Curves(self.at_points[which], self.at_entry[which], self.at_exit[which])

    def joined(self, with_next: Array) -> Curves:
        """As `Outcomes.joined`."""
        starts = ~np.roll(with_next, 1)
        return Curves(self.at_points[starts], self.at_entry[starts], self.at_exit[~with_next])

    def same_as_next(self) -> Array:
        same = np.isclose(self.at_points, np.roll(self.at_points, -1, axis=0), rtol=1e-9, atol=0)
        return np.asarray(same.all(axis=1))

    def before(self, rows: Outcomes) -> Array:
        """What to take off a row's curve, to leave the cumulative hazard along its path."""
        jumps = np.cumsum(np.where(rows.opens, 0.0, self.at_entry - np.roll(self.at_exit, 1)))
        return self.at_entry[rows.first] + (jumps - jumps[rows.first])


@dataclass(frozen=True)
class Schedule:
    """Scores are at `times`, and the log score's intervals lie between `edges`.

    The `finer` edges are for where wide intervals would mislead. Curves are asked for on the `grid`, which is
    closer still if they are needed at entries.
    """

    times: Array
    edges: Array
    finer: Array
    grid: Array

    @classmethod
    def of(cls, rows: Outcomes, origin: float, times: Array) -> Schedule:
        edges = np.r_[origin, np.unique(times[times > rows.entry.min()])]
        finer = _finer(edges, rows)
        if (rows.entry == origin).all():
            return cls(times, edges, finer, np.union1d(finer, times))
        late = rows.take(rows.opens & (rows.entry > origin))
        entries = np.unique(late.entry)
        if len(entries) > _ENTRY_POINTS + _EVEN_POINTS:
            entries = late.quantiles(late.entry, np.linspace(0, 1, _ENTRY_POINTS))
        even = np.linspace(rows.entry.min(), times[-1], _EVEN_POINTS)
        return cls(times, edges, finer, np.unique(np.r_[finer, times, entries, even]))

    def closer(self, first_entry: float, rounded: bool) -> Schedule:
        """With curves at many more points, up to the same horizon."""
        more = np.linspace(first_entry, self.times[-1], _ENTRY_POINTS)
        more = np.floor(more).clip(min=first_entry) if rounded else more
        return replace(self, finer=np.union1d(self.finer, more), grid=np.union1d(self.grid, more))

    @cached_property
    def points(self) -> Array:
        return np.union1d(self.finer, self.times)

    def at(self, curves: Curves, times: Array) -> Array:
        """At some of the points."""
        return curves.at_points[:, np.searchsorted(self.points, times)]

    def read(self, cumulative: Array, rows: Outcomes, from_entry: bool = False) -> Curves:
        """What the scores need of these rows' cumulative hazards on the grid. One NaN spoils a row."""
        cumulative = np.minimum(cumulative, MOST_CUMULATIVE)
        each = np.arange(len(rows))

        def at_own(times: Array) -> Array:
            position = np.interp(times, self.grid, np.arange(len(self.grid)))
            step = np.minimum(position.astype(int), len(self.grid) - 2)
            low, high = cumulative[each, step], cumulative[each, step + 1]
            return low + (position - step) * (high - low)

        at_entry = np.where(
            np.isnan(cumulative).any(axis=1), np.nan, 0.0 if from_entry else at_own(rows.entry)
        )
        return Curves(cumulative[:, np.searchsorted(self.grid, self.points)], at_entry, at_own(rows.time))
