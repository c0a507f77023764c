"""The arrival rates to plan for: for each row of a plan, one rate a day."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import per_row
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, check_choice, check_rate, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import MISSING, NOT_IN_SUBSET
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.rows import kinds_of_day, weekly_index
from tfhazards_sm.text.spans import DAY, SECONDS

SMOOTHED_OVER = 900.0  # seconds: the standard deviation of the kernel along a day
POOLED_OVER = 3600.0  # and of the one that pools the variance between days
MOST_DAYS = 60  # more are merged, in order of their rates


@dataclass(frozen=True)
class Demand:
    """One interval's `mean` rate, and the `rates` of its days, rising, with the `shares` of days at each."""

    mean: float
    rates: Array
    shares: Array

    @classmethod
    def of(cls, rates: Array, mean: float | None = None) -> Demand:
        if not np.isfinite(rates).all():
            raise DataError("An arrival rate came out as no number, so there is no plan. Give arrival_rate=.")
        rates = np.sort(rates)
        if not len(rates):
            return cls(0.0, np.zeros(1), np.ones(1))
        mean = float(rates.mean()) if mean is None else mean
        # Runs that hold equal shares of the calls: the few busy days keep apart.
        run = (
            np.arange(len(rates))
            if len(rates) <= MOST_DAYS
            else np.cumsum(rates) * MOST_DAYS // max(rates.sum(), 1e-300)
        )
        run = np.unique(np.where(rates > 0, run, -1), return_inverse=True)[1]
        days = np.bincount(run)
        return cls(mean, np.bincount(run, rates) / days, days / len(rates))

    @property
    def busy(self) -> int:
        """The place of the rate that nine days in ten do not pass."""
        return min(int(np.searchsorted(np.cumsum(self.shares), 0.9 - 1e-9)), len(self.rates) - 1)


def _kernel(axis: ClockAxis, spread: float) -> Array:
    apart = np.abs(np.subtract.outer(axis.edges[:-1], axis.edges[:-1]))
    return np.exp(
        -0.5 * ((np.minimum(apart, axis.stop - axis.start - apart) if axis.cyclic else apart) / spread) ** 2
    )


def expected_counts(counts: Array, axis: ClockAxis) -> Array:
    """Each day's expected arrivals by interval (NaN if unobserved), with the spread that days truly have.

    A count is its expectation plus Poisson noise, which the queue itself allows for. So each day's ratio
    to the mean day is smoothed along the day, then shrunk until its variance between days is what is
    left once the noise is taken out. Days that differ by noise alone all come out as the mean day.
    """
    seen = ~np.isnan(counts)
    days, kernel = seen.sum(axis=0), _kernel(axis, SMOOTHED_OVER)
    mean = np.nansum(counts, axis=0) / np.maximum(days, 1)
    usual = seen * mean
    # An interval's share of the calls around it is at most 1, however little of its day was seen.
    share = usual / np.maximum(usual @ kernel, 1e-300)
    departure = share * (np.nan_to_num(counts - mean) @ kernel)
    noise = (share**2 * (usual @ kernel**2)).sum(axis=0) * (1 - 1 / np.maximum(days, 1))
    scale, pool = np.maximum(mean, 1e-300), _kernel(axis, POOLED_OVER)
    variance = np.maximum((departure**2).sum(axis=0) / scale @ pool, 1e-300)
    kept = np.sqrt(np.maximum(1 - noise / scale @ pool / variance, 0.0))
    expected = seen * np.maximum(mean + kept * departure, 0.0)
    return np.where(seen, expected * mean * days / np.maximum(expected.sum(axis=0), 1e-300), np.nan)


def _lengths(fit: Fit) -> Array:
    """Of the intervals, in the unit of the wait, once the data are known to give arrival rates."""
    table, axis, unit = fit.table, fit.grid.arrival, fit.grid.duration.unit
    if (
        not isinstance(axis, ClockAxis)
        or table.arrivals is None
        or table.days is None
        or not table.days.any()
    ):
        raise NotAvailableError(
            "Arrival rates can be taken from the data only with a tod() term whose arrivals have dates. "
            "Give arrival_rate=, in calls per unit of the wait."
        )
    if unit is None:
        raise NotAvailableError(
            "The wait has no unit, so the data give no arrival rate. Write dur(1s), or give arrival_rate=."
        )
    census = fit.data.census
    if census and census.weighted:
        raise NotAvailableError(
            "The scale of sampling weights means nothing, so the data give no arrival rate. Give "
            "arrival_rate=, or fit with freq_weights= if each row stands for so many calls."
        )
    for reason in (MISSING, NOT_IN_SUBSET):
        if reason in table.excluded:
            warn(
                f"The arrival rates may be too low: the fit left out {table.excluded[reason]:,} calls "
                f"({reason}). Give arrival_rate= to count them."
            )
    in_range = table.nobs + sum(
        n for why, n in table.excluded.items() if why.startswith(("wait", "entry", "exit"))
    )
    may_be_cut = fit.data.formula.entry is not None and not (census and census.subjects)
    if may_be_cut and (late := in_range - table.arrivals.sum()) > 1e-6 * in_range:
        problem = f"{late:,.0f} rows enter late, and each may be a new call or a later part of another."
        if not table.arrivals.any():
            raise NotAvailableError(f"The data give no arrival rate: all {problem} Give arrival_rate=.")
        warn(f"{problem} They are not counted as arrivals: give id= to tell them apart, or arrival_rate=.")
    return np.diff(axis.edges) / SECONDS[unit]


def _doubt_unseen_hours(day: str, seen: Array, arrivals: Array, axis: ClockAxis) -> None:
    """Warn of a shift that is busy on both sides of midnight, and of which the log holds one side alone."""
    if 0.05 < arrivals[seen].sum() / arrivals.sum() < 0.95:
        first, last = np.flatnonzero(~seen)[[0, -1]]
        warn(
            f"The log holds no {day} at {axis.format(axis.edges[first] % DAY)}-"
            f"{axis.format(axis.edges[last + 1])}, so the plan takes those hours to have no calls. "
            f"A day begins at {axis.format(axis.start)}, and ends after midnight."
        )


def _observed(fit: Fit, by: str | None) -> dict[str, list[Demand]]:
    lengths, table, axis = _lengths(fit), fit.table, fit.grid.arrival
    assert isinstance(axis, ClockAxis)
    assert table.arrivals is not None
    assert table.days is not None
    if table.daily is None:
        lack = "This fit was saved without its arrivals by day"
        if by:
            raise NotAvailableError(f'{lack}, which by="weekday" needs. Fit it again.')
        warn(f"{lack}, so the plan is for the average day, and will fall short on busy ones. Fit it again.")
        return {
            "": [Demand.of(np.array([rate])) for rate in table.arrivals / np.maximum(table.days, 1) / lengths]
        }
    found, daily = {}, table.daily.while_open(axis.edges)
    for name, which in kinds_of_day(daily.days, by).items():
        counts = daily.counts[which]
        seen, rates = ~np.isnan(counts), expected_counts(counts, axis) / lengths
        means = np.nansum(counts, axis=0) / np.maximum(seen.sum(axis=0), 1) / lengths
        found[name] = [Demand.of(rates[seen[:, row], row], mean) for row, mean in enumerate(means)]
        _doubt_unseen_hours(name or "day", np.sum(seen, axis=0) > 0, table.arrivals, axis)
    return found


def _scenarios(frame: pd.DataFrame, intervals: pd.Index, by: str | None) -> dict[str, list[Demand]]:
    if frame.columns.is_unique and intervals.isin(frame.columns).all():
        frame = frame[intervals]
    elif frame.shape[1] != len(intervals) or frame.columns.isin(intervals).any():
        raise DataError(
            f"arrival_rate must have a row for each day and a column for each of the {len(intervals)} "
            "intervals, in order or labelled as the fit's are."
        )
    rates = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not len(rates) or not (np.isfinite(rates) & (rates >= 0)).all():
        raise DataError("arrival_rate must hold finite numbers of at least 0, for at least one day.")
    if by and frame.index.inferred_type not in ("datetime64", "datetime", "date"):
        raise DataError('With by="weekday", the index of arrival_rate must hold the dates.')
    days = (
        pd.DatetimeIndex(frame.index).tz_localize(None).to_numpy("M8[D]").view(np.int64)
        if by
        else np.zeros(len(rates))
    )
    return {name: list(map(Demand.of, rates[which].T)) for name, which in kinds_of_day(days, by).items()}


def demand(fit: Fit, arrival_rate: ArrayLike | None, by: str | None) -> tuple[pd.Index, list[Demand]]:
    """The rows of a plan, and the demand in each."""
    intervals = fit.grid.arrival.labels
    if by is not None:
        check_choice("by", by, ("weekday",))
    if arrival_rate is None:
        kinds = _observed(fit, by)
    elif np.ndim(arrival_rate) == 2:
        kinds = _scenarios(pd.DataFrame(arrival_rate), intervals, by)
    elif by:
        raise TFHazardsError(
            'by="weekday" needs days: leave out arrival_rate, or give a frame of dates by intervals.'
        )
    else:
        given = (
            [arrival_rate] * len(intervals)
            if np.ndim(arrival_rate) == 0
            else per_row(arrival_rate, intervals, "arrival_rate")
        )
        kinds = {"": [Demand.of(np.array([check_rate("arrival_rate", rate, True)])) for rate in given]}
    index = weekly_index(list(kinds), intervals) if by else intervals
    return index, [each for rows in kinds.values() for each in rows]
