"""Waits that are known only to their whole unit."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.options import DurationOptions
from tfhazards_sm.formula.rows import Rows
from tfhazards_sm.formula.subjects import NO_ROW

_LOWER_END = {"up": -1.0, "nearest": -0.5, "down": 0.0}  # of the unit that a wait stands for


def whole_step(waits: Array) -> int | None:
    """The greatest common divisor of the waits, or None unless they are all whole numbers."""
    for part in (waits[:1000], waits):
        if part.dtype.kind == "f" and (np.abs(part - np.round(part)) > 1e-9).any():
            return None
    first = int(np.gcd.reduce(np.round(waits[:1000]).astype(np.int64)))
    return first if first == 1 else int(np.gcd.reduce(np.round(waits).astype(np.int64)))


def headroom(options: DurationOptions) -> float:
    """How far above its recorded value a wait may lie."""
    return 0.0 if options.rounded is None else _LOWER_END[options.rounded] + 1


def _points(options: DurationOptions) -> int:
    """How many equal stretches a unit is cut into, so that each lies in one bin."""
    aligned = options.width % 1 == 0 and (options.start or 0) % 1 == 0 and options.rounded != "nearest"
    return 1 if aligned else math.ceil(max(1 / options.width, 2) / 2 - 1e-9) * 2


def _evenly(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def split_lag(rows: Rows, options: DurationOptions, event_code: int) -> float:
    """How long after its recorded time a split takes effect.

    If next to nobody ends in the unit of their split, the rows were cut by their recorded times. Only those
    who outlasted that unit then have a later row, so the change takes effect at its end.
    """
    if rows.following is None or rows.entry is None or not headroom(options):
        return 0.0
    later = rows.following[(rows.following != NO_ROW) & (rows.status != event_code)]
    last = later[rows.following[later] == NO_ROW]
    length = rows.wait[last] - np.floor(rows.entry[last] + 1e-9)
    counts = None if rows.weight is None else rows.weight[last]
    in_that_unit, in_the_next = np.bincount(np.minimum(length.round(), 2).astype(np.intp), counts, 3)[:2]
    return headroom(options) if len(later) and in_that_unit <= 0.1 * in_the_next else 0.0


def _limits(
    entry: Array | None, wait: Array, splits: Array | None, exact: Array, room: float, lag: float
) -> tuple[Array | None, Array, Array]:
    """Each row's entry, and the limits between which its true exit lies.

    `splits` are the rows that follow a split, as in `Rows.following`. A split is not rounded.
    """
    if entry is not None and splits is not None:
        earlier = np.flatnonzero(splits != NO_ROW)
        change = np.maximum(wait[earlier], np.floor(wait[earlier] + 1e-9) + lag)
        entry, wait, exact = entry.astype(float), wait.astype(float), exact.copy()
        entry[splits[earlier]], wait[earlier], exact[earlier] = change, change, True
    high = wait + room
    low = np.minimum(np.maximum(high - 1, 0.0 if entry is None else entry), high)
    return entry, np.where(exact, wait, low), np.where(exact, wait, high)


def middles(
    entry: Array | None,
    wait: Array,
    following: Array | None,
    options: DurationOptions,
    longest: float | None,
    lag: float,
) -> tuple[Array | None, Array]:
    """The entry and the exit at which to predict. The status has no say, so the `longest` wait is exact."""
    exact = (wait == longest) | (np.abs(wait - np.round(wait)) > 1e-9)
    entry, low, high = _limits(entry, wait, following, exact, headroom(options), lag)
    return entry, (low + high) / 2


def _places_in_the_unit(tied: Array, following: Array, count: int) -> tuple[Array, Array]:
    """Each row's points, as shares of its unit; and the first row of its subject that ends in that unit.

    The `tied` rows end in the same unit as their `following` one. Of k such, the jth is at j / (k + 1).
    """
    first, before, place = np.arange(len(following)), np.arange(len(following)), np.ones(len(following))
    before[following[tied]] = tied
    moving = following[tied]
    while len(moving):
        first[moving] = before[first[moving]]
        place[moving] += 1
        moving = moving[before[first[moving]] != first[moving]]
    together = np.bincount(first)[first]
    return (place / (together + 1))[:, None] + np.outer(1 / together, _evenly(count) - 0.5), first


def _end_to_end(entry: Array, exits: Array, following: Array) -> tuple[Array, Array]:
    """The entries and exits at each point, such that a row begins where the one that it follows ends."""
    entries, earlier = np.repeat(entry[:, None], exits.shape[1], axis=1), np.flatnonzero(following != NO_ROW)
    while len(earlier):
        later = following[earlier]
        entries[later] = exits[earlier]
        moved = later[(exits[later] < entries[later]).any(axis=1)]
        exits[moved] = np.maximum(exits[moved], entries[moved])
        earlier = moved[following[moved] != NO_ROW]
    return entries, exits


def unrounded(
    rows: Rows, options: DurationOptions, event_code: int, longest: float | None, lag: float
) -> Rows:
    """Spread each exit evenly over the unit that its wait stands for. The wait becomes the last point.

    Rows censored at the `longest` wait of all stay there: that is the end of follow-up, and no rounding.
    A row that follows an event begins at that event, wherever in its unit it lies.
    """
    if options.rounded is None:
        return rows
    is_event, entry, splits, count = rows.status == event_code, rows.entry, None, _points(options)
    recurring = after = np.zeros(0, np.intp)
    if rows.following is not None and entry is not None:
        splits = np.where(is_event, NO_ROW, rows.following)
        recurring = np.flatnonzero(splits != rows.following)
        after, entry = rows.following[recurring], entry.astype(float)
        entry[after] = 0.0  # for now: such an entry is no limit on its exit's unit
    is_last = rows.wait == longest
    entry, low, high = _limits(entry, rows.wait, splits, is_last & ~is_event, headroom(options), lag)
    if options.rounded == "nearest":  # nobody was seen in the second half of the last unit
        high = np.where(is_last, np.maximum(rows.wait, low), high)
    exits, entries = low[:, None] + np.outer(high - low, _evenly(count)), None
    if len(after):
        assert entry is not None
        assert rows.following is not None
        tied = recurring[(rows.wait[after] == rows.wait[recurring]) & (low[after] < high[after])]
        shares, first = _places_in_the_unit(tied, rows.following, count)
        exits = low[first, None] + (high - low[first])[:, None] * shares
        entries, exits = _end_to_end(entry, exits, rows.following)
        entry = entries[:, 0]
    if count == 1:
        return replace(rows, entry=entry, wait=exits[:, 0])
    return replace(rows, entry=entry, wait=exits[:, -1], exits=exits, entries=entries)
