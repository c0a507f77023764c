"""A finished table of events and exposure to what a model is made of."""

from __future__ import annotations

from dataclasses import replace

from numpy.typing import ArrayLike

from tfhazards_sm._typing import Span
from tfhazards_sm.fit.periods import check_period
from tfhazards_sm.fit.reader import RowReader
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.design import Design
from tfhazards_sm.formula.options import (
    ClockOptions,
    CohortOptions,
    DurationOptions,
    Options,
    period_of_a_table,
)
from tfhazards_sm.formula.parse import parse
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.grid.table import EventTable


def from_arrays(events: ArrayLike, exposure: ArrayLike, labels: str, period: Span | None) -> GriddedData:
    """A table has no formula, so it gets one that reads columns named arrival, wait and event."""
    table = EventTable.from_arrays(events, exposure, labels)
    if not isinstance(table.grid.arrival, ClockAxis):
        table = replace(
            table, grid=replace(table.grid, duration=replace(table.grid.duration, title="Duration"))
        )
    arrival, duration = table.grid.arrival, table.grid.duration
    options: ClockOptions | CohortOptions
    if isinstance(arrival, ClockAxis):
        term, options = (
            f"tod(arrival, {arrival.width:g}s)",
            ClockOptions(arrival.width, None, None, None, None, None),
        )
    else:
        term = f"cohort(arrival, {arrival.width:g}{'s' if arrival.dates else ''})"
        options = CohortOptions(arrival.width, None, None, arrival.dates)
    asked = period_of_a_table(period)
    stated = f", period={asked}" * (asked != "auto")
    formula = parse(f"Surv(wait, event) ~ {term} * dur({duration.width:g}{stated})")
    check_period(formula, asked, duration)
    reading = Options(
        options,
        DurationOptions(
            duration.width, duration.start, duration.stop, None, duration.zero_bin, None, period=asked
        ),
    )
    design = Design.learn(formula, {}, {})
    return GriddedData(
        RowReader(formula, reading, table.grid, 1, design, ["arrival", "wait", "event"], {}, []), table
    )
