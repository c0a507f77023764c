"""Which day and interval each row of a forecast or a roster is for."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.timetable_cells import NAMES_A_TIME, Cells, is_moment, is_time
from tfhazards_sm.text.clock import interval_seconds
from tfhazards_sm.text.dates import SERIALS, WEEKDAYS, calendar, from_serials, parse_stamps, weekday_named
from tfhazards_sm.text.numbers import NUMBERS, as_number
from tfhazards_sm.text.spans import DAY

MONDAY = 4  # the first, in days since 1970
_NAMES_AN_END = re.compile(r"\b(end|ends|ending|endtime|finish|to|until|till|stop|close)\b")
_NAMES_A_DAY = re.compile(r"date|day|datum")
_NAMES_A_SPAN = re.compile(r"\b(aht|asa|acw|att|handl|talk|wrap|hold|service|wait|dur|length|speed)")


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's `days` since 1970, and the `starts` and any `ends` of its interval, in seconds of that day.

    They are read from the columns at `places`. A date and a time in one cell are those of the calendar.
    If a file has only the ends, they are in `starts`.
    """

    by: str | None
    days: pd.Series | float
    starts: pd.Series
    ends: pd.Series | None
    places: list[int]
    is_calendar: bool = False
    name_the_ends: bool = False


def _number(cell: str) -> float:
    return next((as_number(cell, mark) for mark, form in NUMBERS.items() if form.fullmatch(cell)), np.nan)


def _refuse_odd(cells: Cells, place: int, read: pd.Series, expected: str) -> pd.Series:
    if read.isna().any():
        row = read.index[read.isna()][0]
        raise FileFormatError(
            f"{cells.where(row, place)}: expected {expected}, not {cells.body.at[row, place]!r}."
        )
    return read


def _seconds_since_1970(
    text: pd.Series, name: str, dayfirst: bool | None, tz: str | None = None
) -> pd.Series:
    """Of dates, with clock times or without; NaN for other text."""
    stamps, numbers = parse_stamps(text, dayfirst), text.map(_number).astype(float)
    local = stamps.local
    if local.isna().all() and numbers.between(*SERIALS).mean() > 0.5:
        local = pd.Series(from_serials(numbers.where(numbers.between(*SERIALS)).to_numpy()), text.index)
    elif local.isna().all() and text.str.fullmatch(r"(19|20)\d{6}").mean() > 0.5:
        local = pd.Series(calendar(text, dayfirst)[0], text.index)
    elif stamps.ambiguous:
        raise FileFormatError(
            f"{name}: day and month cannot be told apart, as in {text[local.notna()].iloc[0]!r}. Give "
            "dayfirst=True or dayfirst=False."
        )
    elif tz and (stamps.zones != "").all():
        local = stamps.utc().dt.tz_convert(tz).dt.tz_localize(None)
    return (local - pd.Timestamp(0)).dt.total_seconds()


def day_labels(text: pd.Series, name: str, dayfirst: bool | None) -> tuple[str, pd.Series] | None:
    """Whether most are dates or weekdays, and each one's day since 1970, or NaN; None if neither."""
    if text.empty:
        return None
    if (dates := _seconds_since_1970(text, name, dayfirst) // DAY).notna().mean() >= 0.5:
        return "date", dates
    weekdays = text.map(weekday_named).map({day: MONDAY + place for place, day in enumerate(WEEKDAYS)})
    return ("weekday", weekdays.astype(float)) if weekdays.notna().mean() >= 0.5 else None


def _days_down(
    cells: Cells, free: list[int], dayfirst: bool | None
) -> tuple[str | None, pd.Series | float, list[int]]:
    """From the column that tells the most days apart; a date rather than a weekday."""
    found = list[tuple[int, str, pd.Series]]()
    for place in free:
        # A blank is the day above it, as under a merged cell.
        text = pd.Series(
            accumulate(cells.body[place], lambda above, cell: cell or above), cells.body.index, object
        )
        is_a_quantity = (
            cells.names[place] and not cells.is_named(place, _NAMES_A_DAY) and text.map(_number).notna().all()
        )
        if not is_a_quantity and (labels := day_labels(text, cells.name, dayfirst)):
            found.append((place, *labels))
    if found:
        place, by, days = max(
            found,
            key=lambda each: (each[2].nunique(), each[1] == "date", cells.names[each[0]].lower() == "date"),
        )
        example = 'a date such as "2024-04-01"' if by == "date" else 'a weekday such as "Monday"'
        return by, _refuse_odd(cells, place, days, example), [place for place, _, _ in found]
    for place in free:
        if cells.names[place].lower() in ("date", "day", "weekday") and cells.body[place].nunique() > 1:
            _refuse_odd(
                cells, place, pd.Series(np.nan, cells.body.index), 'a date such as "2024-04-01", or a weekday'
            )
    return None, 0.0, []


def _clock_times(cells: Cells, place: int) -> pd.DataFrame | None:
    """The start and the end of each, to the minute and NaN where unknown; None unless most cells are times.

    Numbers are times only under a name for one: hours, 830 for 08:30, or a spreadsheet's shares of a day.
    """
    text = cells.body[place]
    numbers = text.map(_number).astype(float)
    if text.map(is_time).mean() <= 0.5:
        if not (cells.is_named(place, NAMES_A_TIME) or cells.is_named(place, _NAMES_AN_END)):
            return None
        if numbers.between(0, 1).all() and (numbers % 1).any():
            return pd.DataFrame({"start": np.round(numbers * 1440) * 60 % DAY, "end": np.nan})
        if numbers.between(0, 24).all() and (numbers % 0.25 == 0).all():
            return pd.DataFrame({"start": numbers * 3600 % DAY, "end": np.nan})
        if text.str.fullmatch(r"\d{1,4}").all():
            text = text.str.zfill(4)
    found = pd.DataFrame(
        [interval_seconds(cell, bare_hours=True) for cell in text], text.index, ["start", "end"]
    )
    return np.round(found / 60) * 60 if found["start"].notna().mean() > 0.5 else None


def _whole_ends(ends: pd.Series) -> pd.Series:
    """08:29 is for 08:30."""
    return ends + 60 * (ends % 300 == 240)


def _from_moments(cells: Cells, dayfirst: bool | None, tz: str | None) -> Labels | None:
    """From columns that hold a date and a time in each cell."""
    found = {}
    for place, text in cells.body.items():
        is_named = cells.is_named(place, NAMES_A_TIME) or cells.is_named(place, _NAMES_A_DAY)
        if text.map(is_moment).mean() > 0.5 or is_named:
            seconds = np.round(_seconds_since_1970(text, cells.name, dayfirst, tz) / 60) * 60
            if (seconds % DAY).nunique() > 1:
                found[place] = seconds
    if not found:
        return None
    closing = [place for place in found if cells.is_named(place, _NAMES_AN_END)]
    first = min(found, key=lambda place: (place in closing, not cells.is_named(place, NAMES_A_TIME)))
    starts, *others = (
        _refuse_odd(cells, place, found[place], 'a time such as "2024-04-01 08:00"')
        for place in dict.fromkeys([first, *closing])
    )
    days = starts // DAY
    ends = _whole_ends(others[0] - days * DAY) if others else None
    return Labels("date", days, starts % DAY, ends, list(found), True, first in closing)


def _start_and_end(cells: Cells, clocks: dict[int, pd.DataFrame]) -> tuple[int, int | None]:
    """Which of the columns of times gives the intervals, and which if any their ends."""
    closing = [
        place
        for place in clocks
        if cells.is_named(place, _NAMES_AN_END) and clocks[place]["end"].isna().all()
    ]
    # Clock times come before numbers that could be such, and a start before an end.
    spelt = [place for place in clocks if cells.body[place].map(is_time).any()]
    first = min(clocks, key=lambda p: (p not in spelt, p in closing, not cells.is_named(p, NAMES_A_TIME)))
    last = next((place for place in closing if place != first), None)
    for place in spelt:
        other = clocks[place]["start"]
        if place not in (first, last) and other.max() >= 3600 and not other.equals(clocks[first]["start"]):
            raise FileFormatError(
                f"{cells.name} has times of day in both {cells.names[first]!r} and {cells.names[place]!r}. "
                "If they are the two ends of each interval, name them start and end; if not, delete one."
            )
    return first, last


def labels_of(cells: Cells, dayfirst: bool | None, tz: str | None) -> Labels:
    may_be_times = [place for place in cells.body if not cells.is_named(place, _NAMES_A_SPAN)]
    clocks = {place: found for place in may_be_times if (found := _clock_times(cells, place)) is not None}
    has_named_clocks = any(
        cells.is_named(p, NAMES_A_TIME) and cells.body[p].map(is_time).any() for p in clocks
    )
    if not has_named_clocks and (labels := _from_moments(cells, dayfirst, tz)):
        return labels
    if not clocks:
        raise FileFormatError(
            f'{cells.name} has no column of times of day, such as "08:00", for its intervals.'
        )
    first, last = _start_and_end(cells, clocks)
    starts, ends = (
        _refuse_odd(cells, first, clocks[first]["start"], 'a time such as "08:00"'),
        clocks[first]["end"],
    )
    if last is not None and ends.isna().all():
        closes = _refuse_odd(cells, last, clocks[last]["start"], 'a time such as "08:30"')
        ends = starts + DAY - (starts - _whole_ends(closes)) % DAY
    stated = (
        None if ends.isna().all() else _refuse_odd(cells, first, ends, 'an interval such as "08:00-08:30"')
    )
    places = [first] if last is None else [first, last]
    by, days, day_places = _days_down(cells, [place for place in cells.body if place not in places], dayfirst)
    name_the_ends = stated is None and cells.is_named(first, _NAMES_AN_END)
    return Labels(by, days, starts, stated, places + day_places, name_the_ends=name_the_ends)
