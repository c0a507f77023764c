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
from tfhazards_sm.logs.timetable_cells import TOTAL, Cells, cells_of, in_plain_words
from tfhazards_sm.logs.timetable_labels import MONDAY, Labels, day_labels, labels_of
from tfhazards_sm.logs.values import MISSING_WORDS, typed
from tfhazards_sm.text.clock import format_clock, gaps_in_the_day
from tfhazards_sm.text.numbers import NUMBERS
from tfhazards_sm.text.spans import DAY

# Words that name a column of calls or of agents; and those that may stand beside them in its name.
_WORDS = {
    "calls": "calls?|volume|offered|contacts|forecast(ed)?|fcst|expected",
    "agents": "agents?|staff(ing)?|head ?count|heads|ftes?|"
    "roster(ed)?|scheduled|seats|people|phones|duty|available",
}
_BESIDE = "number|no|n|of|on|the|total|inbound|incoming|planned|per|interval|half|hour"
_OF_SOMETHING_ELSE = re.compile(
    r"\b(aht|asa|acw|handl\w*|talk|wrap|rate|level|erlang|id)\b|(?<!full.)(?<!part.)\btime\b|%"
    r"|(\bper |/ ?)(h|hr|hour|min|minute|sec|second|day)\b"
)


@dataclass(frozen=True, eq=False)
class Timetable:
    """The `rows` of a file of calls or of agents, as `what` says.

    Each has a `start` and a `length` in seconds, a `value` that is NaN if blank, and its `line`. Starts
    count from the midnight of 1970 if it is `by` date; they lie in the first week from a Monday if by
    weekday, and otherwise in the first day. `column` names the one that was read, unless it is a grid.
    The file's days begin at `opening`, in seconds.
    """

    name: str
    what: str
    by: str | None
    rows: pd.DataFrame
    column: str
    opening: float


def _is_a_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in NUMBERS.values())


def _holds_numbers(column: pd.Series) -> bool:
    given = column[~column.str.lower().isin(MISSING_WORDS)]
    return sum(map(_is_a_number, given)) > len(given) / 2


def _is_named_for(what: str, name: str) -> bool:
    """Wholly, as "Calls offered" is and "Calls last year" is not."""
    words = re.sub(r"[\W_]+", " ", in_plain_words(name)).strip() + " "
    return bool(
        re.search(rf"\b({_WORDS[what]})\b", words) and re.fullmatch(rf"(({_WORDS[what]}|{_BESIDE}) )+", words)
    )


def _value_column(cells: Cells, free: list[int], what: str) -> int:
    """The only one that is named for it; or else the only one of numbers that is named for nothing else."""
    other = "agents" if what == "calls" else "calls"
    possible = [
        place
        for place in free
        if (_holds_numbers(cells.body[place]) or cells.names[place].lower() == what)
        and not cells.is_named(place, _OF_SOMETHING_ELSE)
        and not _is_named_for(other, cells.names[place])
        and not (place == 0 and not cells.names[0] and any(cells.names))  # row numbers
    ]
    named = [place for place in possible if _is_named_for(what, cells.names[place])]
    exact = [place for place in named if cells.names[place].lower() == what == "agents"]  # beside scheduled
    # Beside a column of rates, say, the only other one is no more likely to be meant.
    hinted = any(
        re.search(rf"\b({_WORDS[what]})\b", in_plain_words(cells.names[p])) for p in free if p not in possible
    )
    if len(found := exact or named or ([] if hinted else possible)) == 1:
        return found[0]
    if not found:
        raise FileFormatError(
            f"{cells.name} has no column of {what} in each interval: it has {listing(cells.names, 20)}. Name "
            f"that column {what}."
        )
    days = "" if named else " A grid has one label for each day: an English weekday, or a date with its year."
    raise FileFormatError(
        f"{cells.name} has several columns that could hold the {what}: "
        f"{listing(cells.names[p] for p in found)}. Keep one of them, and name it {what}.{days}"
    )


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
    places = [
        p
        for p in free
        if cells.names[p] and not TOTAL.search(cells.names[p]) and cells.names[p].lower() != "week"
    ]
    found = day_labels(pd.Series([cells.names[p] for p in places], places, object), cells.name, dayfirst)
    if found is None:
        return None
    for place in found[1].index[found[1].isna()]:
        if _holds_numbers(cells.body[place]):
            raise FileFormatError(
                f"{cells.name}: {cells.names[place]!r} is no {found[0]}, as the labels beside it are."
            )
    return found[0], found[1].dropna()


def _opening(starts: pd.Series, days: pd.Series, is_a_plan: bool) -> float:
    """When the file's days begin. Earlier times of a day are in the night after it.

    A day runs past midnight if it lists its intervals so, from the end of its closed hours. A plan's does
    in any order.
    """
    distinct, gaps = gaps_in_the_day(starts)
    falls = (starts.groupby(days).diff() < 0).groupby(days).sum()
    listed = pd.unique(starts[days == falls.idxmax()])
    wraps = falls.max() == 1 and len(listed) >= 3 and listed[-1] < listed[0]
    if np.ptp(gaps) == 0:  # it never closes
        return float(listed[0]) if wraps else 0.0
    opening = float(distinct[gaps.argmax()])
    return opening if is_a_plan or (wraps and listed[0] >= opening > listed[-1]) else 0.0


def _lengths_of_a_plan(cells: Cells, rows: pd.DataFrame, opening: float, decimal: str | None) -> pd.Series:
    """Its last interval may be short, as the calls and the rates show. Other changes are the planner's."""
    places = [cells.names.index(name) for name in ("calls", "arrival_rate")]
    numbers, into_the_day = _numbers(cells, places, "calls", decimal), (rows["start"] - opening) % DAY
    lengths = (numbers[places[0]] / numbers[places[1]]).set_axis(rows.index)
    is_last = into_the_day == into_the_day.max()
    minutes = lengths[is_last].median() / lengths[~is_last].median() * rows["length"].max() / 60
    if 1 <= minutes < rows["length"].max() / 60 and abs(minutes - round(minutes)) < 0.01:
        return rows["length"].mask(is_last, round(minutes) * 60)
    return rows["length"]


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
    times = pd.DataFrame({"start": labels.starts, "length": _lengths(labels, cells.name)})
    each_column = [
        times.assign(day=day, value=numbers[place], line=cells.lines(place))
        for day, place in zip(days, numbers, strict=True)
    ]
    return pd.concat(each_column, ignore_index=True)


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
    is_a_plan = "arrival_rate" in cells.names
    opening = 0.0 if labels.is_calendar else _opening(rows["start"], rows["day"], is_a_plan)
    if is_a_plan and "calls" in cells.names and len(places) == 1:
        rows["length"] = _lengths_of_a_plan(cells, rows, opening, decimal)
    day = rows.pop("day") + (rows["start"] < opening)
    rows["start"] += day * DAY - labels.name_the_ends * rows["length"]
    if by != "date":
        period = DAY * (7 if by else 1)
        rows["start"] = (rows["start"] - MONDAY * DAY) % period + MONDAY * DAY * bool(by)
    _refuse_overlaps(rows, name)
    return Timetable(name, what, by, rows, cells.names[places[0]] if across is None else "", opening)
