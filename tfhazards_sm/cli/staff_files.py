"""The staff command's forecast and roster, as the demand and the agents of its plan."""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

from tfhazards_sm.cli.staff_flags import Flags
from tfhazards_sm.errors import DataError, TFHazardsError, warn
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.arrivals import lengths_of
from tfhazards_sm.queueing.demand import Workload
from tfhazards_sm.queueing.rows import label_days
from tfhazards_sm.queueing.timetables import as_roster, on_the_axis


def kind_of_plan(by: str | None, flags: Flags) -> str | None:
    forecast, roster = flags.forecast, flags.roster
    by = by or next((table.by for table in flags.timetables if table.by), None)
    if forecast and by and forecast.by not in (by, "date"):
        raise TFHazardsError(f"A plan by {by} needs a forecast that has {by}s, and {forecast.name} has none.")
    if roster and roster.by == "date" and by != "date":
        raise TFHazardsError(f"{roster.name} is by date, so it cannot be judged by {by}.")
    return by


def forecast_workload(
    flags: Flags, calls: pd.DataFrame, axis: ClockAxis, unit: str, by: str | None
) -> tuple[Workload, int]:
    """Also the number of its calls that are outside the hours of the plan."""
    assert flags.forecast is not None
    counts, outside = on_the_axis(flags.forecast, axis, calls, flags.skipped)
    if not counts.any(axis=None):
        raise DataError(f"{flags.forecast.name} has no calls on the days and in the hours of the plan.")
    usual, expected = calls.groupby("day").size(), counts.sum(axis=1).max()
    if not usual.min() / 3 <= expected <= usual.max() * 3:
        warn(
            f"The busiest day of {flags.forecast.name} has {expected:,.0f} calls, and the days of the log "
            f"have {usual.min():,} to {usual.max():,}. A forecast is read as the calls in each interval."
        )
    days, lengths = counts.index.to_numpy() if flags.forecast.by else None, lengths_of(axis, unit)
    return Workload(axis, by, days, counts.to_numpy() / lengths, lengths), round(outside)


def agents_to_judge(
    options: argparse.Namespace, flags: Flags, calls: pd.DataFrame, workload: Workload
) -> object:
    table, axis = flags.roster, workload.axis
    if table is None:
        return options.agents
    assert isinstance(axis, ClockAxis)
    roster = as_roster(table, on_the_axis(table, axis, calls, flags.skipped)[0], axis)
    if table.by and workload.days is not None:
        needed = label_days(workload.days[np.nansum(workload.rates, axis=1) > 0], table.by)
        if len(lacking := needed[~needed.isin(roster.index.unique(0))].astype(str)):
            hint = " To judge a roster of days to come, give their --forecast." * (
                table.by == "date" and workload.counted
            )
            raise DataError(f"{table.name} has no agents for {lacking[0]}, on which calls arrive.{hint}")
        roster = (
            roster.unstack()
            .reindex(label_days(workload.days, table.by).unique().rename(table.by), fill_value=0)
            .stack()
        )
    return roster
