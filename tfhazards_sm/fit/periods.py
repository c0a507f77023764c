"""What `period=` in dur() asks of a fit."""

from __future__ import annotations

import math
from dataclasses import replace

from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.options import DurationOptions
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.grid.axes import SNAP, DurationAxis
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.solvers.loop import SHORTEST_STATED, Loop

VISIBLE = 2.0  # the evidence of a ripple that could pass for a loop


def _shows(axis: DurationAxis, period: float) -> bool:
    """Whether the bins are narrow enough for a period, and the axis long enough."""
    return SHORTEST_STATED * axis.width * (1 - SNAP) <= period <= (axis.stop - axis.start) / 2 * (1 + SNAP)


def _ripples(table: EventTable, tick: float) -> bool:
    """Whether the bins hold such unequal numbers of a clock's ticks that the events seem to repeat."""
    ticks = table.grid.duration.width / tick
    variance = ticks % 1 * (1 - ticks % 1) / ticks**2
    return bool(table.counts.sum() * variance / 2 > VISIBLE)


def with_period(
    formula: Formula, options: DurationOptions, table: EventTable, tick: float | None
) -> DurationOptions:
    """The options, once a stated period is known to suit the grid. None is sought where the bins ripple."""
    axis = table.grid.duration
    if isinstance(options.period, float) and not _shows(axis, options.period):
        raise formula.error(
            f"In dur(), a period of {options.period:g}{axis.suffix} must span at least two bins, and fit "
            f"twice into the axis, which is {axis.describe()}. Change the period, the width or stop=.",
            "period",
        )
    if options.period == "auto" and tick and _ripples(table, tick):
        return replace(options, period=None)
    return options


def period_and_loop(
    data: GriddedData, method: str, earlier: Loop | None, adaptive: bool, selects: bool
) -> tuple[float | str | None, Loop | None]:
    """The `period` and the `loop` of the settings.

    The smoothing may bring an `earlier` fit's loop. Only a fit that `selects` its own looks for one untold.
    """
    asked, axis = data.reader.options.duration.period, data.table.grid.duration
    if isinstance(asked, float):
        if method == "admm":
            raise NotAvailableError('A period in dur() needs method="reml": ADMM fits no loop.')
        if earlier is None or not math.isclose(earlier.period, asked):
            return asked / axis.width, None
    elif asked is None or not adaptive or earlier is None or not _shows(axis, earlier.period):
        return asked if selects else None, None
    return None, earlier.rescaled(1 / axis.width, -axis.start / axis.width)
