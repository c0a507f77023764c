"""Which day and interval each row of a forecast or a roster is for."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError
from tfhazards_sm.logs.timetable_cells import NAMES_A_TIME, Cells, is_moment, is_time
from tfhazards_sm.text.clock import interval_seconds
from tfhazards_sm.text.dates import SERIALS, WEEKDAYS, calendar, from_serials, parse_stamps, weekday_named
from tfhazards_sm.text.numbers import NUMBERS, as_number
from tfhazards_sm.text.spans import DAY

MONDAY = 4  # the first, in days since 1970
_NAMES_AN_END = re.compile(r"(?i)(\b|_)(end|ends|ending|to|until|till|stop)(\b|_)")
_NAMES_A_DAY = re.compile(r"(?i)date|day|datum")
_NAMES_A_SPAN = re.compile(r"(?i)aht|handl|talk|wrap|service|wait|dur")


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
    """A date rather than a weekday. A blank is the day above it, as under a merged cell."""
    found = dict[str, list[tuple[int, pd.Series]]]()
    for place in free:
        text, is_named = (
            cells.body[place].where(cells.body[place] != "").ffill().fillna(""),
            _NAMES_A_DAY.search(cells.names[place]),
        )
        if not is_named and text.map(_number).notna().all() and cells.names[place]:
            continue
        if labels := day_labels(text.astype(object), cells.name, dayfirst):
            found.setdefault(labels[0], []).append((place, labels[1]))
    for by in ("date", "weekday"):
        if by in found:
            place, days = max(found[by], key=lambda each: each[1].nunique())
            example = 'a date such as "2024-04-01"' if by == "date" else 'a weekday such as "Monday"'
            return (
                by,
                _refuse_odd(cells, place, days, example),
                [p for each in found.values() for p, _ in each],
            )
    for place in free:
        if re.fullmatch(r"(?i)date|day|weekday", cells.names[place]) and cells.body[place].nunique() > 1:
            _refuse_odd(
                cells,
                place,
                cells.body[place].map(_number) * np.nan,
                'a date such as "2024-04-01", or a weekday',
            )
    return None, 0.0, []


def _clock_times(text: pd.Series, name: str) -> pd.DataFrame | None:
    """The start and the end of each, NaN where unknown; None unless most cells are times.

    Numbers are times only under a name for one: hours, 830 for 08:30, or a spreadsheet's shares of a day.
    """
    numbers = text.map(_number).astype(float)
    if text.map(is_time).mean() <= 0.5:
        if not (NAMES_A_TIME.search(name) or _NAMES_AN_END.search(name)):
            return None
        if numbers.between(0, 1).all() and (numbers % 1).any():
            return pd.DataFrame({0: np.round(numbers * 1440) * 60 % DAY, 1: np.nan})
        if numbers.between(0, 24).all() and (numbers % 0.25 == 0).all():
            return pd.DataFrame({0: numbers * 3600 % DAY, 1: np.nan})
        if text.str.fullmatch(r"\d{1,4}").all():
            text = text.str.zfill(4)
    found = pd.DataFrame([interval_seconds(cell, bare_hours=True) for cell in text], text.index)
    return found if found[0].notna().mean() > 0.5 else None


def _from_moments(cells: Cells, dayfirst: bool | None, tz: str | None) -> Labels | None:
    found = {}
    for place, text in cells.body.items():
        if (
            text.map(is_moment).mean() > 0.5
            or NAMES_A_TIME.search(cells.names[place])
            or _NAMES_A_DAY.search(cells.names[place])
        ):
            seconds = _seconds_since_1970(text, cells.name, dayfirst, tz)
            if (seconds % DAY).nunique() > 1:
                found[place] = _refuse_odd(
                    cells, place, np.round(seconds / 60) * 60, 'a time such as "2024-04-01 08:00"'
                )
    if not found:
        return None
    first = min(found, key=lambda place: bool(_NAMES_AN_END.search(cells.names[place])))
    is_an_end = bool(_NAMES_AN_END.search(cells.names[first]))
    days = found[first] // DAY
    ends = next(
        (found[p] - days * DAY for p in found if p != first and _NAMES_AN_END.search(cells.names[p])), None
    )
    return Labels("date", days, found[first] % DAY, ends, list(found), True, is_an_end)


def labels_of(cells: Cells, dayfirst: bool | None, tz: str | None) -> Labels:
    if labels := _from_moments(cells, dayfirst, tz):
        return labels
    clocks = {
        place: found
        for place, text in cells.body.items()
        if not _NAMES_A_SPAN.search(cells.names[place])
        and (found := _clock_times(text, cells.names[place])) is not None
    }
    if not clocks:
        raise FileFormatError(
            f'{cells.name} has no column of times of day, such as "08:00", for its intervals.'
        )
    closing = [place for place in clocks if _NAMES_AN_END.search(cells.names[place])]
    # Clock times come before numbers that could be such, and a start before an end.
    first = min(
        clocks,
        key=lambda p: (not cells.body[p].map(is_time).any(), p in closing and clocks[p][1].isna().all()),
    )
    starts, ends = _refuse_odd(cells, first, clocks[first][0], 'a time such as "08:00"'), clocks[first][1]
    places = [first, *(place for place in closing if place != first)][:2]
    if ends.isna().all() and len(places) == 2:
        closes = _refuse_odd(cells, places[1], clocks[places[1]][0], 'a time such as "08:30"')
        ends = starts + DAY - (starts - np.ceil((closes + 60 * (closes % 900 == 840)) / 60) * 60) % DAY
    stated = (
        None if ends.isna().all() else _refuse_odd(cells, first, ends, 'an interval such as "08:00-08:30"')
    )
    by, days, day_places = _days_down(cells, [place for place in cells.body if place not in places], dayfirst)
    return Labels(
        by, days, starts, stated, places + day_places, name_the_ends=stated is None and first in closing
    )
