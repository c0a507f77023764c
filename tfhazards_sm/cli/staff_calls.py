"""The hours of the staff command's plan, and the calls of the log that it rests on."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from tfhazards_sm.cli.staff_flags import Flags
from tfhazards_sm.errors import DataError, TFHazardsError, listing, warn
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.days import NEAR_EMPTY, daily_counts, date_of, while_open
from tfhazards_sm.queueing.doubts import closed_calls, doubt_closed_hours
from tfhazards_sm.queueing.hours import (
    has_stated_hours,
    is_whole_day,
    lacking_hours,
    open_intervals,
    spanning,
    whole_day,
)
from tfhazards_sm.queueing.timetables import hours_of, interval_of
from tfhazards_sm.queueing.traffic import TICKS, Traffic
from tfhazards_sm.text.spans import DAY, format_span

SKIPPED = "in --skip-days"
QUARTER = 900  # seconds


def _dates(days: Iterable[int]) -> str:
    return listing(map(date_of, days)).replace("'", "")


def _width(flags: Flags, fitted: ClockAxis, traffic: Traffic, has_formula: bool) -> float:
    if flags.interval:
        return flags.interval
    if flags.timetables:  # a roster may give one number for many hours
        step = np.gcd.reduce([interval_of(table) for table in flags.timetables])
        return float(step if step <= 3600 else np.gcd(step, 3600))
    if traffic.step > fitted.width and not has_formula:
        warn(
            f"The log rounds its arrivals to {format_span(traffic.step)}, so the plan's intervals are that "
            "long."
        )
        return traffic.step
    return fitted.width


def _hours_of_the_log(traffic: Traffic, width: float) -> ClockAxis:
    """On the clock's own intervals, unless the center opens or closes at full pace within one."""
    step = float(np.gcd(round(width), QUARTER))
    axis, fine = (spanning(open_intervals(traffic, day), day) for day in (whole_day(width), whole_day(step)))
    if step == width or axis.size < 2 or is_whole_day(fine):
        return axis
    counts = np.bincount(traffic.on(axis).calls["row"], minlength=axis.size)

    def is_sharp(closed: float, own: int, beside: int) -> bool:
        return 0 < closed < width and own >= max(30, 0.6 * beside * (1 - closed / width))

    late, early = (fine.start - axis.start) % DAY, (axis.stop - fine.stop) % DAY
    start = axis.start + late * is_sharp(late, counts[0], counts[1])
    stop = axis.stop - early * is_sharp(early, counts[-1], counts[-2])
    return ClockAxis(width, start, stop, stop - start == DAY)


def hours_of_the_plan(flags: Flags, data: GriddedData, traffic: Traffic, has_formula: bool) -> ClockAxis:
    """Those of --open; or else of a forecast or a roster, of the formula, or in which the log has answers."""
    fitted, is_stated = data.table.grid.arrival, has_stated_hours(data)
    assert isinstance(fitted, ClockAxis)
    width = _width(flags, fitted, traffic, has_formula)
    traffic.doubt_the_step(width)
    usual = traffic.without(np.isin(traffic.calls["moment"] // (DAY * TICKS), flags.skipped), SKIPPED)
    traffic = usual if len(usual.calls) else traffic
    if flags.hours or (is_stated and not flags.timetables):
        start, stop = flags.hours or (fitted.start, fitted.stop)
        return ClockAxis(width, start, stop, stop - start == DAY)
    if not flags.timetables:
        return _hours_of_the_log(traffic, width)
    axis = hours_of(table := flags.timetables[0], width)
    if lacking := lacking_hours((traffic.on(fitted) if is_stated else traffic).calls, axis):
        hint = " The log is in UTC: if the file is not, give --tz." if fitted.tz == "UTC" else ""
        raise DataError(
            f"{table.name} has no {table.what} for {lacking}. Add those intervals, with 0 if there are none; "
            f"or to leave them out, give --open {axis.format(axis.start)}-{axis.format(axis.stop)}.{hint}"
        )
    return axis


def _without_skipped_days(traffic: Traffic, flags: Flags) -> Traffic:
    known = set(traffic.calls["day"].unique())
    for table in flags.timetables:
        known |= set(table.rows["start"] // DAY) if table.by == "date" else set()
    if unknown := [day for day in flags.skipped if day not in known]:
        warn(f"--skip-days names {_dates(unknown)}, on which there are no calls to leave out.")
    traffic = traffic.without(traffic.calls["day"].isin(flags.skipped), SKIPPED)
    if traffic.calls.empty:
        raise TFHazardsError("--skip-days leaves out every day of the log.")
    return traffic


def _without_near_empty_days(traffic: Traffic, axis: ClockAxis, by: str | None) -> Traffic:
    strays = while_open(daily_counts(traffic.calls, axis), axis, by)[1]
    if strays:
        some = "One day is" if len(strays) == 1 else f"{len(strays)} days are"
        warn(
            f"{some} near-empty, with {sum(strays.values()):,.0f} calls in all, and taken to be closed: "
            f"{_dates(strays)}."
        )
    return traffic.without(traffic.calls["day"].isin(list(strays)), NEAR_EMPTY)


def calls_of_the_plan(
    traffic: Traffic, flags: Flags, axis: ClockAxis, by: str | None, is_stated: bool
) -> Traffic:
    """On the axis. Hours that seem closed are left out, unless the hours were stated."""
    reason = (
        "outside the hours of the plan"
        if is_stated or flags.timetables
        else "in hours when the center seems closed"
    )
    traffic = _without_skipped_days(traffic.on(axis, reason), flags)
    if not traffic.calls["answered"].any():
        raise DataError(f"No call was answered in the hours of the plan, which are {axis.describe()}.")
    if flags.forecast is None and is_stated:
        remedy = "To leave them out, do not state the hours, or drop those calls with --query."
        doubt_closed_hours(traffic.calls, axis, by, remedy)
    elif flags.forecast is None:
        closed, hours = closed_calls(traffic.calls, axis, by)
        traffic = traffic.without(closed, f"when the center seems closed: {hours}")
    return _without_near_empty_days(traffic, axis, by)
