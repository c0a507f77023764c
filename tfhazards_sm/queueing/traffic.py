"""A log as a queue meets it: one row a call, in order of arrival."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.columns.times import Instants
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, warn
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.rows import MISSING, NO_WEIGHT
from tfhazards_sm.formula.subjects import NO_ROW, Structure
from tfhazards_sm.grid.axes import ClockAxis, clock_offsets
from tfhazards_sm.grid.binning import OFF_THE_AXIS
from tfhazards_sm.logs.bank import phantoms
from tfhazards_sm.queueing.endings import (
    checked_services,
    events_are_served_calls,
    of_answered_calls,
    read_endings,
)
from tfhazards_sm.queueing.service_column import service_times
from tfhazards_sm.queueing.split_rows import joined_calls, rows_that_follow
from tfhazards_sm.text.spans import DAY, format_span

TICKS = 10**6  # a second
STEPS = (DAY, 21600, 14400, 10800, 7200, 3600, 1800, 1200, 900, 600, 360, 300, 120, 60)  # that logs round to
MOST_CALLS = 50_000_000
CONTINUES, PHANTOM = "continues an earlier row", "PHANTOM rows, which are not calls"


@dataclass(frozen=True, eq=False)
class Traffic:
    """`calls` has each one's `place` in the log, its local `moment` in ticks, its `log_risk`, its `wait`,
    whether it `abandoned` or was `answered`, and its `service` time: NaN where unknown. Once they are put
    `on` an axis, it has their `day`, `row` and `second` too.

    `owners` gives each row of the log the place of its call. The log rounded its arrivals to a `step`
    of so many seconds, or 0, and the moments are spread over that.
    """

    calls: pd.DataFrame
    owners: Array
    step: float
    events_were_served: bool
    excluded: dict[str, int]

    def without(self, which: Array | pd.Series, reason: str) -> Traffic:
        excluded = Counter(self.excluded) + Counter({reason: int(which.sum())})
        return replace(self, calls=self.calls[~np.asarray(which)], excluded=dict(excluded))

    def on(self, axis: ClockAxis, reason: str = OFF_THE_AXIS) -> Traffic:
        times = Instants(self.calls["moment"].to_numpy(), TICKS, dated=True)
        (row, inside, _), (day, offset, _) = axis.locate(times), clock_offsets(times, axis.start)
        if not inside.any():
            raise DataError(f"No call arrives in the hours of the plan, which are {axis.describe()}.")
        placed = replace(self, calls=self.calls.assign(day=day, row=row, second=offset / TICKS))
        return placed.without(~inside, reason)

    def doubt_the_event(self, response: str) -> None:
        if self.events_were_served:
            warn(
                f"In {response}, the events are the calls that were served. A plan needs a fit of patience, "
                "in which the event is abandoning: write the opposite condition."
            )

    def doubt_the_step(self, width: float) -> None:
        if self.step > width:
            warn(
                f"The log rounds its arrivals to {format_span(self.step)}, which is longer than an interval "
                f"of {format_span(width)}. The calls of each are spread at random over the "
                f"{format_span(self.step)} that follows, so a shorter peak cannot be seen."
            )


def _step_of(moments: Array) -> float:
    """The longest, in seconds, to which nine arrivals in ten are rounded.

    A few calls could be so by chance or by design, and so could one burst, or one call a day.
    """
    distinct, some = len(np.unique(moments)), moments[:: len(moments) // 5000 + 1]
    pile_up = len(moments) >= 20 and distinct < 0.8 * len(moments)
    for step in STEPS:
        if np.unique(some % (step * TICKS), return_counts=True)[1].max() < 0.9 * len(some):
            continue
        if step == DAY:
            is_rounded = pile_up and (distinct > 1 or moments[0] % (DAY * TICKS) == 0)
        else:
            is_rounded = len(moments) >= 200 or (pile_up and step >= 3600)
        return float(step) if is_rounded else 0.0
    return 0.0


def is_own_frame(data: GriddedData, frame: pd.DataFrame) -> bool:
    """By its length alone, as it may have been sorted or indexed afresh."""
    return data.source_rows is not None and len(data.source_rows.index) == len(frame)


def is_a_sample(data: GriddedData, frame: pd.DataFrame) -> bool:
    """Whether these rows have the sampling weights of the fit."""
    if not (data.census and data.census.weighted):
        return False
    name = data.reader.weights
    return frame[name].nunique() > 1 if name in frame else is_own_frame(data, frame)


def _counts(data: GriddedData, frame: pd.DataFrame) -> Array:
    """The calls that each row stands for."""
    if data.reader.freq_weights in frame:
        return Structure(data.reader.freq_weights).columns(frame)["freq_weights"].to_numpy()
    if data.census and data.census.counted and is_own_frame(data, frame):
        warn(
            "The fit counted these rows with freq_weights=, but each is taken here for one call. "
            "Give freq_weights= the name of a column, and keep that column in the calls."
        )
    return np.ones(len(frame))


def _located(data: GriddedData, frame: pd.DataFrame, effects: Array | None) -> pd.DataFrame:
    """The moment and the log risk of the rows that have both, indexed by their places."""
    reader = data.reader
    if not isinstance(reader.grid.arrival, ClockAxis) or reader.grid.duration.unit is None:
        raise NotAvailableError(
            "A log's own calls can be planned for or replayed only with a fit that has a tod() term, and a "
            "wait with a unit, as in dur(1s)."
        )
    if effects is not None and reader.design.curves is not None:
        raise NotAvailableError(
            "With tv(), strata() or auto(), a replay needs covariates=, for one caller who stands for all."
        )
    located = reader.locate(frame, ("arrival",), covariates=effects is not None)
    times = located.arrival
    if not isinstance(times, Instants) or not times.dated or times.ambiguous:
        raise DataError("The calls need arrivals with dates, in which day and month can be told apart.")
    ticks = times.ticks * max(TICKS // times.per_second, 1) // max(times.per_second // TICKS, 1)
    log_risk = 0.0 if effects is None else reader.design.linear(located.x, located.offset, effects)[:, 0]
    return pd.DataFrame({"moment": ticks, "log_risk": log_risk}, np.flatnonzero(located.complete)).dropna()


def _in_order(calls: pd.DataFrame, counts: Array) -> tuple[pd.DataFrame, float]:
    """Each row as often as it is counted, in an order that the log's does not change; and the step."""
    if counts.sum() > MOST_CALLS:
        raise DataError(f"The rows stand for {counts.sum():,.0f} calls, and the limit is {MOST_CALLS:,}.")
    order = np.lexsort([calls[name] for name in ("wait", "answered", "log_risk", "service", "moment")])
    # Rounding the running total keeps it right, if the counts are not whole.
    copies = np.diff(np.round(np.cumsum(counts[order])), prepend=0).astype(int)
    calls = calls.iloc[order.repeat(copies)].reset_index(drop=True)
    if (step := _step_of(calls["moment"].to_numpy())) == DAY:
        raise DataError(
            "The arrivals are dates alone, or all at one time of day, so the calls cannot be put in "
            "intervals. Use the column that holds the time of each call."
        )
    if step:  # they would arrive in batches
        calls["moment"] += np.random.default_rng(0).integers(round(step * TICKS), size=len(calls))
        calls = calls.sort_values("moment", kind="stable", ignore_index=True)
    return calls, step


def _complete(calls: pd.DataFrame, counts: Array, is_phantom: Array) -> tuple[pd.DataFrame, dict[str, int]]:
    """Of the rows that were located, those that stand for calls; and a count of all the others."""
    calls = calls[~is_phantom[calls.index] & ~np.isnan(counts[calls.index])]
    missing, is_counted = int((~is_phantom).sum()) - len(calls), counts[calls.index] > 0
    if missing:
        warn(f"{missing:,} calls with missing values are left out.")
    if not is_counted.any():
        raise DataError("The log has no call with an arrival.")
    return calls[is_counted], {
        PHANTOM: int(is_phantom.sum()),
        MISSING: missing,
        NO_WEIGHT: int((~is_counted).sum()),
    }


def read_traffic(
    data: GriddedData,
    frame: pd.DataFrame,
    service_time: PerRow,
    needs_service: bool,
    effects: Array | None = None,
) -> Traffic:
    """Read a log by a model's formula. Given the `effects`, each call has its own risk."""
    calls, counts = _located(data, frame, effects), _counts(data, frame)
    calls, excluded = _complete(calls, counts, phantoms(frame))

    endings, duration = read_endings(data, frame), data.reader.options.duration
    may_be_answered = (endings["abandoned"] != 1) & (endings["answered"] != 0)
    try:
        services = service_times(frame, service_time, duration, may_be_answered)
    except TFHazardsError:
        if needs_service:
            raise
        services = pd.Series(np.nan, range(len(frame)))  # they would only have shown which calls were served
    calls = calls.assign(place=calls.index, service=services).join(pd.DataFrame(endings))

    owners, rows = np.full(len(frame), NO_ROW), calls.index
    owners[rows] = rows
    if (following := rows_that_follow(data, frame, calls)) is not None:
        calls, owners[rows] = joined_calls(calls, following)
        excluded[CONTINUES] = len(rows) - len(calls)

    is_reversed = events_are_served_calls(calls)
    calls, step = _in_order(of_answered_calls(calls, is_reversed), counts[calls.index])
    if needs_service:
        calls["service"] = checked_services(calls, services.name, frame.index, duration.unit or "s")
    return Traffic(calls, owners, step, is_reversed, dict(+Counter(excluded)))
