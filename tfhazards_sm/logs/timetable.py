"""A forecast or a roster, as a planner saves it: a list of intervals, or a grid of days and intervals."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError, listing
from tfhazards_sm.logs.encoding import decode, read_bytes
from tfhazards_sm.logs.layout import delimited_lines, is_workbook, workbook_lines
from tfhazards_sm.logs.timetable_cells import Cells, cells_of
from tfhazards_sm.logs.timetable_labels import MONDAY, Labels, day_labels, labels_of
from tfhazards_sm.logs.values import MISSING_WORDS, typed
from tfhazards_sm.text.clock import format_clock
from tfhazards_sm.text.numbers import NUMBERS
from tfhazards_sm.text.spans import DAY

_NAMED = {
    "calls": re.compile(r"(?i)calls|volume|offered|contacts|forecast|fcst"),
    "agents": re.compile(r"(?i)agent|staff|head|fte|roster|scheduled|seats|people"),
}
_OF_SOMETHING_ELSE = re.compile(r"(?i)aht|handl|talk|time|rate|level|%|erlang|(per|/)[ _]?(h|min|sec|day)")
_SUMMARY = re.compile(r"(?i)\b(total|totals|sum|average|avg|mean|week)\b")


@dataclass(frozen=True, eq=False)
class Timetable:
    """The `rows` of a file of calls or of agents, as `what` says.

    Each has a `start` and a `length` in seconds, a `value` that is NaN if blank, and its `line`.
    Starts count from the midnight
    of 1970 if it is `by` date, of a Monday in that week if by weekday, and otherwise of any day.
    """

    name: str
    what: str
    by: str | None
    rows: pd.DataFrame


def _is_a_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in NUMBERS.values())


def _holds_numbers(column: pd.Series) -> bool:
    given = column[~column.str.lower().isin(MISSING_WORDS)]
    return sum(map(_is_a_number, given)) > len(given) / 2


def _value_column(cells: Cells, free: list[int], what: str) -> int:
    """The one that is named for it; or else the only one of numbers that is named for nothing else."""
    other = _NAMED["agents" if what == "calls" else "calls"]
    exact = [place for place in free if cells.names[place].lower() == what]
    possible = [
        place
        for place in free
        if _holds_numbers(cells.body[place])
        and not _OF_SOMETHING_ELSE.search(cells.names[place])
        and (_NAMED[what].search(cells.names[place]) or not other.search(cells.names[place]))
        and not (place == 0 and not cells.names[0] and any(cells.names))  # row numbers
    ]
    named = [place for place in possible if _NAMED[what].search(cells.names[place])]
    if len(found := exact or named or possible) != 1:
        problem = (
            f"several columns that could hold the {what}"
            if found
            else f"no column of {what} in each interval"
        )
        raise FileFormatError(
            f"{cells.name} has {problem}: it has "
            f"{listing([cells.names[p] for p in found] or cells.names, 20)}. Name that one column {what}."
        )
    return found[0]


def _numbers(cells: Cells, places: list[int], what: str, decimal: str | None) -> pd.DataFrame:
    """NaN where blank."""
    text = cells.body[places].map(lambda cell: re.sub(r"^0+(?=\d)", "", cell))
    for place in places:
        for row, cell in text[place].items():
            if cell.lower() not in MISSING_WORDS and not _is_a_number(cell):
                raise FileFormatError(
                    f"{cells.where(row, place)}: expected a number of {what}, not {cell!r}."
                )
    text.columns = [cells.names[place] or what for place in places]
    numbers = typed(text, cells.name, cells.sep, decimal, None).astype(float).set_axis(places, axis=1)
    bad = (numbers < 0) | np.isinf(numbers) | ((what == "agents") & (numbers % 1 > 0))
    if bad.any(axis=None):
        row, place = bad.stack().idxmax()
        kind = "a whole number of agents" if what == "agents" else "a number of calls"
        raise FileFormatError(
            f"{cells.where(row, place)}: expected {kind}, of 0 or more, not {numbers.at[row, place]:g}."
        )
    return numbers


def _days_across(cells: Cells, free: list[int], dayfirst: bool | None) -> tuple[str, pd.Series] | None:
    """If the columns are days: their kind, and each one's day."""
    places = [p for p in free if cells.names[p] and not _SUMMARY.search(cells.names[p])]
    found = day_labels(pd.Series([cells.names[p] for p in places], places, object), cells.name, dayfirst)
    if found is None:
        return None
    for place in found[1].index[found[1].isna()]:
        if _holds_numbers(cells.body[place]):
            raise FileFormatError(
                f"{cells.name}: {cells.names[place]!r} is no {found[0]}, as the labels beside it are."
            )
    return found[0], found[1].dropna()


def _nights_after(starts: pd.Series, days: pd.Series, is_a_plan: bool) -> pd.Series:
    """Which intervals are in the night after their day: those that each day lists after its midnight."""
    distinct = np.unique(starts)
    opening = distinct[np.diff(distinct, prepend=distinct[-1] - DAY).argmax()]
    if not is_a_plan:  # which always writes them so
        falls = (starts.groupby(days).diff() < 0).groupby(days).sum()
        listed = pd.unique(starts[days == falls.idxmax()])
        if falls.max() != 1 or len(listed) < 3 or listed[-1] > listed[0]:
            return starts < 0
        opening = listed[0]
    return starts < opening


def _lengths(labels: Labels, name: str) -> pd.Series:
    if labels.ends is not None:
        return labels.ends - labels.starts
    if len(distinct := np.unique(labels.starts)) < 2:
        raise FileFormatError(
            f'{name} has one time of day alone, so its length is unknown. Write it as "08:00-18:00".'
        )
    gaps, times = np.unique(np.diff(distinct, append=distinct[0] + DAY), return_counts=True)
    if times[0] < times.max() or np.any(gaps % gaps[0]):
        raise FileFormatError(
            f"{name}: the intervals are not equally long, as some begin {gaps[0] / 60:g} minutes apart and "
            "others "
            f'{gaps[1] / 60:g}. Give each its end, as in "08:00-08:30".'
        )
    return pd.Series(gaps[0], labels.starts.index)


def _refuse_overlaps(rows: pd.DataFrame, name: str) -> None:
    ordered = rows.sort_values("start", kind="stable")
    overlaps = np.flatnonzero(np.diff(ordered["start"]) < ordered["length"].to_numpy()[:-1])
    if len(overlaps):
        one, two = (ordered.iloc[overlaps[0] + step] for step in (0, 1))
        where = (
            f"line {one['line']:g}"
            if one["line"] == two["line"]
            else f"lines {one['line']:g} and {two['line']:g}"
        )
        raise FileFormatError(
            f"{name}, {where}: {format_clock(two['start'] % DAY)} is given twice for one day. Each interval "
            "needs one number: if these are several queues or shifts, add them up; if several days, label "
            "them."
        )


def _rows(
    cells: Cells, labels: Labels, days: Sequence[pd.Series | float], numbers: pd.DataFrame
) -> pd.DataFrame:
    lengths = _lengths(labels, cells.name)
    rows = pd.concat(
        [
            pd.DataFrame(
                {"day": day, "start": labels.starts, "length": lengths, "value": numbers[place]}
            ).assign(line=cells.lines(place))
            for day, place in zip(days, numbers, strict=True)
        ],
        ignore_index=True,
    )
    if not labels.is_calendar:
        rows["day"] += _nights_after(rows["start"], rows["day"], "arrival_rate" in cells.names)
    rows["start"] += rows.pop("day") * DAY - labels.name_the_ends * rows["length"]
    return rows


def read_timetable(
    path: str | os.PathLike[str],
    what: str,
    *,
    tz: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> Timetable:
    """Read the "calls" or the "agents" of each interval. Times that carry a zone are put in `tz`."""
    content, name = read_bytes(Path(path)), os.fspath(path)
    if is_workbook(content, name):
        lines, sep = workbook_lines(content, name, sheet), ""
    else:
        lines, sep = delimited_lines(decode(content, name, encoding), name, None)
    cells = cells_of(lines, name, sep, what)
    labels = labels_of(cells, dayfirst, tz)
    free = [place for place in cells.body if place not in labels.places]
    across = _days_across(cells, free, dayfirst) if labels.by is None else None
    if across is None:
        by, days, places = labels.by, [labels.days], [_value_column(cells, free, what)]
    else:
        by, days, places = across[0], across[1].tolist(), across[1].index.tolist()
    rows = _rows(cells, labels, days, _numbers(cells, places, what, decimal))
    if not rows["value"].any():
        raise FileFormatError(f"{name} holds no {what}: every number is 0 or blank.")
    if by != "date":
        period = DAY * (7 if by else 1)
        rows["start"] = (rows["start"] - MONDAY * DAY) % period + MONDAY * DAY * bool(by)
    _refuse_overlaps(rows, name)
    return Timetable(name, what, by, rows)
