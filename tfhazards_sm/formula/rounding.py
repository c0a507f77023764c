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


def _limits(
    entry: Array | None, wait: Array, following: Array | None, exact: Array, options: DurationOptions
) -> tuple[Array | None, Array, Array]:
    """Each row's entry, and the limits between which its true exit lies.

    A row that another continues has no rounded exit. But if no later row ends at the very time at which
    it begins, the rows were cut by their recorded times: only those who outlasted that unit have a later
    row, so the change takes effect at its end.
    """
    if entry is not None and following is not None:
        earlier = np.flatnonzero(following != NO_ROW)
        later, change = following[earlier], wait[earlier]
        if (wait[later] > entry[later]).all():
            change = np.maximum(change, np.floor(change + 1e-9) + headroom(options))
        entry, wait, exact = entry.astype(float), wait.astype(float), exact.copy()
        entry[later], wait[earlier], exact[earlier] = change, change, True
    high = wait + headroom(options)
    low = np.minimum(np.maximum(high - 1, 0.0 if entry is None else entry), high)
    return entry, np.where(exact, wait, low), np.where(exact, wait, high)


def middles(
    entry: Array | None, wait: Array, following: Array | None, options: DurationOptions, longest: float | None
) -> tuple[Array | None, Array]:
    """The entry and the exit at which to predict. The status has no say, so the `longest` wait is exact."""
    exact = (wait == longest) | (np.abs(wait - np.round(wait)) > 1e-9)
    entry, low, high = _limits(entry, wait, following, exact, options)
    return entry, (low + high) / 2


def unrounded(rows: Rows, options: DurationOptions, event_code: int, longest: float) -> Rows:
    """Spread each exit evenly over the unit that its wait stands for. The wait becomes the last point.

    Rows censored at the `longest` wait of all stay there: that is the end of follow-up, and no rounding.
    """
    if options.rounded is None:
        return rows
    exact = (rows.wait == longest) & (rows.status != event_code)
    entry, low, high = _limits(rows.entry, rows.wait, rows.following, exact, options)
    count = _points(options)
    exits = low[:, None] + np.outer(high - low, (np.arange(count) + 0.5) / count)
    return replace(rows, entry=entry, wait=exits[:, -1], exits=exits if count > 1 else None)
