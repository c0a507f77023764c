"""The hours of a plan: when a center is open, and which of a fit's intervals stand for the plan's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.grid.axes import ArrivalAxis, ClockAxis
from tfhazards_sm.queueing.rows import kinds_of_day
from tfhazards_sm.queueing.traffic import TICKS, Traffic
from tfhazards_sm.text.clock import clock_seconds, gaps_in_the_day
from tfhazards_sm.text.spans import DAY

NIGHT = 2 * 3600  # seconds: a shorter stretch is closed only if next to none of its calls was answered
ENOUGH_CALLS = 10  # that go unanswered, for it not to be chance


def is_whole_day(axis: ArrivalAxis) -> bool:
    return isinstance(axis, ClockAxis) and axis.stop - axis.start == DAY


def whole_day(width: float, start: float = 0.0) -> ClockAxis:
    return ClockAxis(width, start, start + DAY, cyclic=True)


def kernel(axis: ClockAxis, spread: float) -> Array:
    """Gaussian weights between the intervals, with a standard deviation in seconds."""
    apart = np.abs(np.subtract.outer(axis.edges[:-1], axis.edges[:-1]))
    apart = np.minimum(apart, axis.stop - axis.start - apart) if axis.cyclic else apart
    return np.exp(-0.5 * np.minimum(apart / spread, 30.0) ** 2)


def spanning(occupied: Array, day: ClockAxis) -> ClockAxis:
    """The shortest hours that hold some of the intervals of a whole day."""
    rows = np.flatnonzero(occupied)
    if len(rows) in (0, day.size):
        return day
    after = int(np.diff(rows, prepend=rows[-1] - day.size).argmax())
    start, stop = day.edges[rows[after]], day.edges[rows[after - 1] + 1]
    return ClockAxis(day.width, float(start % DAY), float(start % DAY + ((stop - start) % DAY or DAY)))


def stretches(marked: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.r_[False, marked, False]))
    return [slice(first, last) for first, last in edges.reshape(-1, 2)]


def in_words(marked: Array, axis: ClockAxis) -> str:
    """Such as "07:00-08:00 and 22:00-23:30"."""
    spans = [
        f"{axis.format(axis.edges[s.start] % DAY)}-{axis.format(axis.edges[s.stop])}"
        for s in stretches(marked)
    ]
    return (
        " and ".join(spans) if len(spans) <= 3 else f"{', '.join(spans[:3])} and {len(spans) - 3} more times"
    )


def _mostly_unanswered(scores: Array, rows: Array) -> Iterator[Array]:
    """Of some rows in order, the stretch with the highest sum, and then those on either side of it."""
    sums = np.r_[0.0, np.cumsum(scores[rows])]
    last = int(np.argmax(sums - np.minimum.accumulate(sums)))
    if last > (first := int(np.argmin(sums[: last + 1]))):
        yield rows[first:last]
        yield from _mostly_unanswered(scores, rows[:first])
        yield from _mostly_unanswered(scores, rows[last:])


def _candidates(calls: Array, answered: Array, is_staffed: Array, axis: ClockAxis) -> Iterator[Array]:
    scores = np.where(is_staffed, -calls.sum() - 1.0, calls - 2 * answered + 1e-4 * (calls == 0))
    rows = np.roll(np.arange(axis.size), -int(answered.argmax()) * is_whole_day(axis))
    for found in _mostly_unanswered(scores, rows):
        # In a small log, the first or last calls of the day may all go unanswered by chance.
        if calls[found].sum() < ENOUGH_CALLS and np.median(calls[calls > 0]) < 2 * ENOUGH_CALLS:
            empty = np.flatnonzero(calls[found] == 0)
            inner = [found[0] > 0 or is_whole_day(axis), found[-1] < axis.size - 1 or is_whole_day(axis)]
            if len(empty):
                yield found[empty[0] if inner[0] else 0 : empty[-1] + 1 if inner[1] else None]
        else:
            yield found


def _closed(calls: pd.DataFrame, axis: ClockAxis, has_a_night: bool) -> Array:
    """The intervals in which, on these days, the calls that came were hardly ever answered.

    An interval with an answer on half the days is open, however overloaded. Of the other stretches, each
    needs enough calls to show that it is closed, but for the longest if the center `has_a_night`.
    """
    served = calls[calls["answered"]]
    counts, answered = (np.bincount(some["row"], minlength=axis.size) for some in (calls, served))
    if served.empty:
        return np.ones(axis.size, bool)
    days = np.bincount(served[["day", "row"]].drop_duplicates()["row"], minlength=axis.size)
    found = sorted(_candidates(counts, answered, days >= served["day"].nunique() / 2, axis), key=len)
    closed = np.zeros(axis.size, bool)
    for rows in found:
        is_long, is_night = len(rows) * axis.width >= NIGHT, has_a_night and rows is found[-1]
        enough = counts[rows].sum() >= ENOUGH_CALLS or (is_long and is_night)
        closed[rows] = enough and answered[rows].sum() <= counts[rows].sum() * (1 / 3 if is_long else 0.05)
    return closed


def closed_hours(calls: pd.DataFrame, axis: ClockAxis, by: str | None) -> dict[str, Array]:
    """Which intervals are closed: on every day, under "", and besides those on each weekday, if `by` day."""
    closed = {"": _closed(calls, axis, has_a_night=True)}
    if by:
        for name, which in kinds_of_day(calls["day"].to_numpy(), "weekday").items():
            closed[str(name)] = _closed(calls[which], axis, has_a_night=False) & ~closed[""]
    return closed


def open_intervals(traffic: Traffic, day: ClockAxis) -> Array:
    """Of a whole day, those with calls that are not in closed hours."""
    calls = traffic.on(day).calls
    return (np.bincount(calls["row"], minlength=day.size) > 0) & ~closed_hours(calls, day, None)[""]


def has_stated_hours(data: GriddedData) -> bool:
    options = data.reader.options.arrival
    return options is not None and (options.start is not None or options.stop is not None)


def hours_for(data: GriddedData, traffic: Traffic, given: int | None = None) -> ClockAxis:
    """The fit's. Unless they were stated, they lack the hours in which nobody waited, which are added.

    If values are `given` for just so many intervals as the fit has, a few stray calls add none.
    """
    axis = data.table.grid.arrival
    assert isinstance(axis, ClockAxis)
    if has_stated_hours(data) or is_whole_day(axis):
        return axis
    if given == axis.size and not lacking_hours(traffic.calls, axis):
        return axis
    day = whole_day(axis.width)
    fitted = holds(axis, day)
    needed = fitted | open_intervals(traffic, day)
    return axis if (needed == fitted).all() else spanning(needed, day)


def hours_of_labels(times: pd.Index) -> ClockAxis | None:
    """The hours of intervals that begin at these times, in any order; None if they are not evenly spaced."""
    if len(times) < 2 or times.inferred_type != "time":
        return None
    starts, gaps = gaps_in_the_day([clock_seconds(time) for time in times])
    if len(np.unique(np.sort(gaps)[:-1])) > 1:
        return None
    first = float(starts[gaps.argmax()])
    return ClockAxis(
        float(gaps.min()), first, first + float(gaps.min() * len(starts)), bool(np.ptp(gaps) == 0)
    )


def lacking_hours(calls: pd.DataFrame, axis: ClockAxis) -> str:
    """Words for the hours outside an axis, if they hold over 1% of the answered calls."""
    seconds = calls["moment"][calls["answered"]].to_numpy() / TICKS
    outside = (seconds - axis.start) % DAY >= axis.stop - axis.start
    if outside.sum() <= 0.01 * len(seconds):
        return ""
    day = whole_day(axis.width, axis.start % axis.width)
    rows = np.bincount(((seconds[outside] - day.start) % DAY // day.width).astype(int), minlength=day.size)
    return f"{in_words(rows >= 0.05 * rows.max(), day)}, when the log has {outside.sum():,} answered calls"


def _middles(axis: ClockAxis) -> Array:
    return (axis.edges[:-1] + axis.edges[1:]) / 2


def holds(axis: ClockAxis, other: ClockAxis) -> Array:
    """Which intervals of the other axis have their middles on this one."""
    return (_middles(other) - axis.start) % DAY < axis.stop - axis.start


def nearest_rows(fitted: ArrivalAxis, axis: ArrivalAxis) -> Array:
    """For each interval of a plan, the nearest of a fit's."""
    if not isinstance(fitted, ClockAxis) or not isinstance(axis, ClockAxis) or fitted == axis:
        return np.arange(axis.size)
    apart = np.subtract.outer(_middles(axis), _middles(fitted)) % DAY
    return np.minimum(apart, DAY - apart).argmin(axis=1)
