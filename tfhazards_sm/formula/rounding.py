"""Waits that are known only to their whole unit."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.times import Instants
from tfhazards_sm.formula.options import DurationOptions
from tfhazards_sm.formula.rows import Rows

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


def copies(options: DurationOptions) -> int:
    """How many equal parts a row is cut into, so that each lies in one bin."""
    if options.rounded is None:
        return 1
    aligned = options.width % 1 == 0 and (options.start or 0) % 1 == 0 and options.rounded != "nearest"
    return 1 if aligned else math.ceil(max(1 / options.width, 2) / 2 - 1e-9) * 2


def unrounded(rows: Rows, options: DurationOptions, event_code: int, longest: float) -> Rows:
    """Spread each row evenly over the unit that its wait stands for, as `copies` rows that share its weight.

    Rows censored at the `longest` wait of all stay there: that is the end of follow-up, and no rounding.
    """
    if options.rounded is None:
        return rows
    count = copies(options)
    each = np.repeat(np.arange(len(rows.wait)), count)
    wait, status, arrival = rows.wait[each].astype(float), rows.status[each], rows.arrival
    entry = None if rows.entry is None else rows.entry[each]
    high = wait + headroom(options)
    low = np.minimum(np.maximum(high - 1, 0.0 if entry is None else entry), high)
    spread = low + (high - low) * np.resize((np.arange(count) + 0.5) / count, len(each))
    if isinstance(arrival, Instants):
        arrival = replace(arrival, ticks=arrival.ticks[each])
    elif arrival is not None:
        arrival = arrival[each]
    return replace(
        rows,
        scope=rows.scope.take(each),
        weight=rows.weight
        if count == 1
        else (np.ones(len(each)) if rows.weight is None else rows.weight[each]) / count,
        entry=entry,
        wait=np.where((wait == longest) & (status != event_code), wait, spread),
        status=status,
        arrival=arrival,
    )
