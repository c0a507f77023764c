"""A forecast or a roster from a file, put on the days and the intervals of a plan."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, warn
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.logs.timetable import Timetable
from tfhazards_sm.logs.timetable_labels import MONDAY
from tfhazards_sm.queueing.hours import in_words
from tfhazards_sm.queueing.rows import label_days, weekday_of
from tfhazards_sm.text.clock import gaps_in_the_day
from tfhazards_sm.text.spans import DAY, format_span


def step_of(table: Timetable) -> int:
    """The longest interval, in seconds, of which each of the file's is so many."""
    starts, lengths = (table.rows[name].to_numpy(np.int64) for name in ("start", "length"))
    return int(np.gcd.reduce(np.r_[lengths, (starts - starts[0]) % DAY]))


def _pieces(table: Timetable, length: int) -> pd.DataFrame:
    """The rows, cut to one length. An interval's calls are shared evenly."""
    counts = (table.rows["length"] // length).astype(int)
    pieces = table.rows.loc[table.rows.index.repeat(counts)]
    pieces = pieces.assign(start=pieces["start"] + length * pieces.groupby(level=0).cumcount())
    return pieces.assign(value=pieces["value"] * (length / pieces["length"] if table.what == "calls" else 1))


def _opening(starts: Array) -> float:
    """The time of day that follows the longest gap."""
    times, gaps = gaps_in_the_day(starts)
    return float(times[gaps.argmax()])


def interval_of(table: Timetable) -> int:
    """As `step_of`, but the day's last interval may be short."""
    starts, longest = table.rows["start"].to_numpy(), int(table.rows["length"].max())
    into_the_day = (starts - (table.opening or _opening(starts))) % DAY
    are_alike = (table.rows["length"] == longest) | (into_the_day == into_the_day.max())
    return longest if are_alike.all() and not (into_the_day % longest).any() else step_of(table)


def hours_of(table: Timetable, width: float) -> ClockAxis:
    """Those that hold all its intervals."""
    starts = _pieces(table, step := step_of(table))["start"].to_numpy()
    opening = table.opening or _opening(starts)
    length = float(((starts - opening) % DAY).max() + step)
    return ClockAxis(width, opening, opening + length, cyclic=length == DAY)


def _by_day(table: Timetable, axis: ClockAxis) -> tuple[pd.DataFrame, float]:
    """Days since 1970 by intervals that divide the file's, NaN where it says nothing; and the sum outside."""
    pieces = _pieces(table, round(axis.width))
    day, second = np.divmod((pieces["start"] - axis.start).to_numpy(), DAY)
    day = {"date": day, "weekday": (day - MONDAY) % 7 + MONDAY, None: 0 * day}[table.by].astype(int)
    inside = second < axis.stop - axis.start
    if not pieces["value"][inside].notna().any():
        raise DataError(f"{table.name} has no {table.what} at {in_words(np.ones(axis.size, bool), axis)}.")
    values = pieces["value"][inside].set_axis([day[inside], (second[inside] // axis.width).astype(int)])
    return values.unstack().reindex(columns=range(axis.size)), float(pieces["value"][~inside].sum())


def _with_days_between(values: pd.DataFrame, calls: pd.DataFrame) -> pd.DataFrame:
    """A day that a forecast passes over is a blank one, if the log has calls on its weekday."""
    days = values.index.to_numpy()
    lone = days[:-1][np.diff(days) == 2] + 1
    return values.reindex(
        np.union1d(days, lone[np.isin(weekday_of(lone), weekday_of(calls["day"].unique()))])
    )


def _usually_open(calls: pd.DataFrame, axis: ClockAxis) -> Array:
    """The intervals in which, or in whose quarter of an hour, a call was answered on most of these days."""
    width, served = max(axis.width, 900), calls[calls["answered"]]
    cells = served.assign(row=(served["second"] // width).astype(int))[["day", "row"]].drop_duplicates()
    rows = ((axis.edges[:-1] - axis.start) // width).astype(int)
    return np.bincount(cells["row"], minlength=rows[-1] + 1)[rows] > served["day"].nunique() / 2


def _doubt_the_gaps(table: Timetable, values: pd.DataFrame, axis: ClockAxis, calls: pd.DataFrame) -> None:
    """What a file leaves out counts as 0. That is doubted where the log, on such a day, has calls."""
    weekday, closed = weekday_of(calls["day"].to_numpy()), []
    for day, row in values[values.isna().any(axis=1)].iterrows():
        alike = calls[weekday == weekday_of(day)] if table.by else calls
        given = row.notna().to_numpy()
        lacking = ~given & _usually_open(alike if len(alike) else calls, axis)
        label = f"{label_days(np.array([day]), table.by).astype(str)[0]} at " if table.by else ""
        if (gap := lacking & (np.cumsum(given) > 0) & (np.cumsum(given) < given.sum())).any():
            raise DataError(
                f"{table.name} has no {table.what} for {label}{in_words(gap, axis)}, in the middle of the "
                "day. If there are none, write 0."
            )
        if lacking.any() and len(alike):
            closed.append(label + in_words(lacking, axis))
    if closed:
        more = f", nor on {len(closed) - 3} more days" * (len(closed) > 3)
        warn(
            f"{table.name} has no {table.what} for {'; '.join(closed[:3])}{more}, when the log usually has "
            "calls. They are taken to be 0: if that is meant, write it."
        )


def on_the_axis(
    table: Timetable, axis: ClockAxis, calls: pd.DataFrame, skipped: Array
) -> tuple[pd.DataFrame, float]:
    """Days since 1970 by the plan's intervals; and the sum of what lies outside its hours.

    `calls` are the log's, on that axis. The `skipped` dates are left out.
    """
    lengths = [step_of(table), axis.width, axis.stop - axis.start, table.rows["start"].iloc[0] - axis.start]
    fine = ClockAxis(float(np.gcd.reduce(np.array(lengths, np.int64))), axis.start, axis.stop)
    values, outside = _by_day(table, fine)
    if table.what == "calls":  # a roster's missing days show when it meets the calls
        values = _with_days_between(values, calls)
    values = values[~values.index.isin(skipped if table.by == "date" else [])]
    _doubt_the_gaps(table, values, fine, calls)
    parts = values.fillna(0.0).T.groupby(((fine.edges[:-1] - axis.start) // axis.width).astype(int))
    if table.what == "agents" and (uneven := (parts.min() < parts.max()).any(axis=1)).any():
        raise DataError(
            f"{table.name} changes its agents within the interval from {axis.labels[uneven.idxmax()]:%H:%M}. "
            f"Give interval={format_span(fine.width).replace(' ', '')}."
        )
    return (parts.sum() if table.what == "calls" else parts.max()).T, outside


def as_roster(table: Timetable, values: pd.DataFrame, axis: ClockAxis) -> pd.Series:
    labelled = values.set_axis(axis.labels, axis=1)
    if table.by is None:
        return labelled.iloc[0]
    return labelled.set_axis(label_days(values.index.to_numpy(), table.by).rename(table.by)).stack()
