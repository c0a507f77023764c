"""Where a plan's calls come from: a log, the counts that a fit keeps, or rates that are given."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, check_rate, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import MISSING, NOT_IN_SUBSET
from tfhazards_sm.grid.axes import ArrivalAxis, ClockAxis
from tfhazards_sm.grid.binning import OFF_THE_AXIS
from tfhazards_sm.grid.tally import Daily
from tfhazards_sm.queueing.days import while_open
from tfhazards_sm.queueing.demand import Workload
from tfhazards_sm.queueing.hours import has_stated_hours, in_words
from tfhazards_sm.queueing.rows import as_days, as_times, by_row, matched, refuse_finer
from tfhazards_sm.text.clock import clock_seconds
from tfhazards_sm.text.spans import DAY, SECONDS

NO_RATE_FROM_A_SAMPLE = (
    "The scale of sampling weights means nothing, so the data give no arrival rate. Give arrival_rate=, or "
    "fit with freq_weights= if each row stands for so many calls."
)


def lengths_of(axis: ArrivalAxis, unit: str | None) -> Array | None:
    return np.diff(axis.edges) / SECONDS[unit] if unit and isinstance(axis, ClockAxis) else None


def _check_the_fits_counts(fit: Fit) -> None:
    table, census = fit.table, fit.data.census
    dated = table.arrivals is not None and table.days is not None and table.days.any()
    if not isinstance(fit.grid.arrival, ClockAxis) or not dated:
        raise NotAvailableError(
            "Arrival rates can be taken from the data only with a tod() term whose arrivals have dates. "
            "Give arrival_rate=, in calls per unit of the wait."
        )
    if fit.grid.duration.unit is None:
        raise NotAvailableError(
            "The wait has no unit, so the data give no arrival rate. Write dur(1s), or give arrival_rate=."
        )
    if census and census.weighted:
        raise NotAvailableError(NO_RATE_FROM_A_SAMPLE)
    for reason in (MISSING, NOT_IN_SUBSET):
        if reason in table.excluded:
            warn(
                f"The arrival rates may be too low: the fit left out {table.excluded[reason]:,} calls "
                f"({reason}). Give calls= or arrival_rate= to count them."
            )


def _doubt_late_entries(fit: Fit, arrivals: Array) -> None:
    table, census = fit.table, fit.data.census
    in_range = table.nobs + sum(
        n for why, n in table.excluded.items() if why.startswith(("wait", "entry", "exit"))
    )
    may_be_cut = fit.data.formula.entry is not None and not (census and census.subjects)
    if may_be_cut and (late := in_range - arrivals.sum()) > 1e-6 * in_range:
        problem = f"{late:,.0f} rows enter late, and each may be a new call or a later part of another."
        if not arrivals.any():
            raise NotAvailableError(
                f"The data give no arrival rate: all {problem} Give arrival_rate= or calls=."
            )
        warn(f"{problem} They are not counted as arrivals: give id= to tell them apart, or arrival_rate=.")


def _doubt_the_fits_intervals(fit: Fit, arrivals: Array, axis: ClockAxis) -> None:
    """Warn of what only the calls themselves could mend."""
    outside, stated = fit.table.excluded.get(OFF_THE_AXIS, 0), has_stated_hours(fit.data)
    if outside > 0.02 * arrivals.sum() and not stated:
        warn(
            f"{outside:,} calls came outside {axis.describe()}, in hours when nobody waited, and the plan "
            "has no agents for them. Give calls=, or the hours with start= and stop= in tod()."
        )
    rows = np.flatnonzero(arrivals)
    in_steps = len(rows) >= 3 and np.gcd.reduce(np.diff(rows)) > 1 and arrivals.sum() >= 10 * len(rows)
    if in_steps or (len(rows) == 1 and axis.edges[rows[0]] == 0 and axis.width < 3600):
        warn(
            "The arrivals seem to be rounded to more than an interval, so some intervals have all the calls "
            "and others none. Use wider intervals in tod(), or give calls=."
        )


def _doubt_unseen_hours(workload: Workload, axis: ClockAxis) -> None:
    """Warn of busy hours that the log holds on no day of some kind, as it begins or ends within that day."""
    calls = np.nansum(workload.rates, axis=0)
    for name, seen in zip(workload.kinds, workload.days_seen.reshape(-1, axis.size) > 0, strict=True):
        if 0.05 < calls[seen].sum() / calls.sum() < 0.95:
            night = f" A day begins at {axis.format(axis.start)}, and ends after midnight." * (
                axis.stop > DAY
            )
            warn(
                f"The log holds no {name or 'day'} at {in_words(~seen, axis)}, so the plan takes those hours "
                f"to have no calls.{night}"
            )


def counted_days(
    daily: Daily, axis: ClockAxis, unit: str | None, by: str | None
) -> tuple[Workload, dict[int, float]]:
    """Also the calls of each near-empty day, which is left out."""
    daily, strays = while_open(daily, axis, by)
    lengths = lengths_of(axis, unit)
    workload = Workload(axis, by, daily.days, daily.counts / lengths, lengths, counted=True)
    if by != "date":
        _doubt_unseen_hours(workload, axis)
    return workload, strays


def days_of_the_fit(fit: Fit, by: str | None) -> tuple[Workload, dict[int, float]]:
    _check_the_fits_counts(fit)
    table, axis, unit = fit.table, fit.grid.arrival, fit.grid.duration.unit
    assert isinstance(axis, ClockAxis)
    assert table.arrivals is not None
    assert table.days is not None
    _doubt_late_entries(fit, table.arrivals)
    _doubt_the_fits_intervals(fit, table.arrivals, axis)
    if table.daily is not None:
        return counted_days(table.daily, axis, unit, by)
    lack = "This fit was saved without its arrivals by day"
    if by:
        raise NotAvailableError(f'{lack}, which by="{by}" needs. Fit it again.')
    warn(f"{lack}, so the plan is for the average day, and will fall short on busy ones. Fit it again.")
    counts = table.arrivals / np.maximum(table.days, 1)
    return given_rates(counts / np.diff(axis.edges) * SECONDS[unit or "s"], axis, unit, None), {}


def _as_clock_labels(columns: pd.Index, intervals: pd.Index) -> pd.Index:
    """Numbers that are just the intervals' starts, as hours or as 830 for 08:30; and stamps' times of day."""
    if isinstance(columns, pd.DatetimeIndex):
        return pd.Index(columns.time)
    numbers = pd.to_numeric(columns.astype(str), errors="coerce").to_numpy(float)
    if isinstance(columns, pd.RangeIndex) and columns.equals(pd.RangeIndex(len(columns))):
        return columns  # of an array
    starts = {round(clock_seconds(label)): label for label in intervals}
    for seconds in (np.round(numbers * 3600), numbers // 100 * 3600 + numbers % 100 * 60):
        if len(seconds) == len(starts) and set(seconds) == set(starts):
            return pd.Index([starts[second] for second in seconds])
    return columns


def _by_clock_labels(frame: pd.DataFrame, labels: pd.Index, axis: ClockAxis) -> pd.DataFrame | None:
    is_time = np.array([as_times(pd.Index([label], dtype=object)) is not None for label in labels], bool)
    if not is_time.any():
        return None
    places = pd.Series(np.flatnonzero(is_time), as_times(labels[is_time]))
    refuse_finer(places.index, axis.labels, "arrival_rate")
    inside, others = matched(places, axis.labels, "arrival_rate"), places[~places.index.isin(axis.labels)]
    if (frame.iloc[:, others].apply(pd.to_numeric, errors="coerce") > 0).any(axis=None):
        warn(
            f"arrival_rate has calls outside {axis.describe()}, which the plan leaves out. Give its hours in "
            "tod()."
        )
    return frame.iloc[:, inside]


def _columns_in_order(frame: pd.DataFrame, axis: ArrivalAxis) -> pd.DataFrame:
    """By their labels; or by position, if those say nothing."""
    intervals, columns = axis.labels, frame.columns
    if columns.nlevels == 2 and columns.levshape[0] == 1:  # as pivot() gives with no values=
        columns = columns.droplevel(0)
    if isinstance(axis, ClockAxis) and columns.nlevels == 1:
        found = _by_clock_labels(frame, _as_clock_labels(columns, intervals), axis)
        if found is not None:
            return found
    if columns.is_unique and intervals.isin(columns).all():
        return frame.set_axis(columns, axis=1)[intervals]
    if frame.shape[1] != len(intervals) or columns.isin(intervals).any():
        raise DataError(
            f"arrival_rate must have a row for each day and a column for each of the {len(intervals)} "
            "intervals, in order or labelled as the fit's are."
        )
    return frame


def given_rates(arrival_rate: ArrayLike, axis: ArrivalAxis, unit: str | None, by: str | None) -> Workload:
    lengths = lengths_of(axis, unit)
    if isinstance(arrival_rate, pd.Series) and as_times(arrival_rate.index) is not None and not by:
        arrival_rate = arrival_rate.to_frame().T.reset_index(drop=True)
    if np.ndim(arrival_rate) != 2:
        if by:
            raise TFHazardsError(
                f'by="{by}" needs days: leave out arrival_rate, or give a frame of dates by intervals.'
            )
        given = [arrival_rate] * axis.size if np.ndim(arrival_rate) == 0 else arrival_rate
        row = [check_rate("arrival_rate", rate, True) for rate in by_row("arrival_rate", given, axis.labels)]
        return Workload(axis, None, None, np.array([row]), lengths)
    frame = _columns_in_order(pd.DataFrame(arrival_rate), axis)
    rates = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not len(rates) or not (np.isfinite(rates) & (rates >= 0)).all():
        raise DataError("arrival_rate must hold finite numbers of at least 0, for at least one day.")
    dates = as_days(frame.index)
    if dates is None or dates.name != "date":
        if by:
            raise DataError(f'With by="{by}", the index of arrival_rate must hold the dates.')
        return Workload(axis, None, None, rates, lengths)
    return Workload(axis, by, dates.to_numpy("M8[D]").view(np.int64), rates, lengths)
