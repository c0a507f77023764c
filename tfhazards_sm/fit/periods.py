"""What `period=` in dur() asks of a fit."""

from __future__ import annotations

import math

from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.grid.axes import SNAP, DurationAxis
from tfhazards_sm.solvers.loop import SHORTEST, Loop
from tfhazards_sm.solvers.smoothing import Repeats
from tfhazards_sm.text.spans import SECONDS


def _shows(axis: DurationAxis, period: float) -> bool:
    """Whether the bins are narrow enough for a period, and the axis long enough."""
    return SHORTEST * axis.width * (1 - SNAP) <= period <= (axis.stop - axis.start) / 2 * (1 + SNAP)


def check_period(formula: Formula, period: float | str | None, axis: DurationAxis) -> None:
    if isinstance(period, float) and not _shows(axis, period):
        raise formula.error(
            f"In dur(), a period of {period:g}{axis.suffix} must span at least two bins, and fit twice into "
            f"the axis, which is {axis.describe()}. Check the period, the width, stop= and unit=.",
            "period",
        )


def ticks_in_a_bin(data: GriddedData) -> float:
    tick = data.reader.options.duration.tick
    return data.table.grid.duration.width / tick if tick else 0.0


def _carried(earlier: Repeats, axis: DurationAxis) -> Repeats:
    """On another axis. Where a unit is unknown, the two are taken to be the same."""
    old = earlier.axis
    factor = SECONDS[old.unit] / SECONDS[axis.unit] if old.unit and axis.unit else 1.0
    period, bins = earlier.period and earlier.period * factor, factor * old.width / axis.width
    if earlier.loop is None or period is None or (axis != old and not _shows(axis, period)):
        return Repeats(axis, period, None)
    return Repeats(axis, period, earlier.loop.rescaled(bins, (factor * old.start - axis.start) / axis.width))


def states_another_period(data: GriddedData, earlier: Repeats | None) -> bool:
    """Whether the formula states a period that an `earlier` fit did not have.

    Even a rounded one is another: over many cycles it leaves the peaks that the smoothing was chosen for.
    """
    asked = data.reader.options.duration.period
    if earlier is None or not isinstance(asked, float):
        return False
    return not math.isclose(_carried(earlier, data.table.grid.duration).period or 0.0, asked)


def period_and_loop(
    data: GriddedData, method: str, earlier: Repeats | None, adaptive: bool, selects: bool
) -> tuple[float | str | None, Loop | None]:
    """The `period` and the `loop` of the settings.

    The smoothing may bring an `earlier` fit's loop. Only a fit that `selects` its own looks for one untold.
    """
    asked, axis = data.reader.options.duration.period, data.table.grid.duration
    loop = _carried(earlier, axis).loop if earlier else None
    if isinstance(asked, float):
        if method == "admm":
            raise NotAvailableError('A period in dur() needs method="reml": ADMM fits no loop.')
        return (None, loop) if earlier else (asked / axis.width, None)
    if asked is None or not adaptive:
        return None, None
    is_a_comb = 0 < ticks_in_a_bin(data) < 1 - SNAP  # some bins then hold no tick, and so no event
    return "auto" if selects and not is_a_comb else None, loop
