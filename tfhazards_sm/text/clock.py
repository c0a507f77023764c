"""Clock times, such as "9:05 PM", as seconds since midnight."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import FormulaError
from tfhazards_sm.text.distinct import by_distinct
from tfhazards_sm.text.spans import DAY, span_seconds

CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?\s?[Mm]\.?)?")
_LOOSE = re.compile(r"(?i)(?P<hour>\d{1,2})(?:[.h]?(?P<minute>[0-5]\d)|h)?\s*(?P<half>[ap]\.?m\.?)?")
_RANGE = re.compile(r"\s*(?:[-\u2013\u2014]|\bto\b)\s*")
_HALF = re.compile(r"(?i)[ap]\.?\s?m")


def _seconds(text: str) -> float:
    if not (match := CLOCK.fullmatch(text)) or (match[4] and int(match[1]) > 12):
        return np.nan
    hour = int(match[1]) % 12 + 12 * (match[4] in "Pp") if match[4] else int(match[1])
    seconds = hour * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))
    return seconds if seconds <= DAY else np.nan


def clock_of(text: pd.Series) -> Array:
    """Seconds since midnight of text such as "9:05", "09:05:30" or "9:05 PM"; NaN for other text."""
    codes, distinct = by_distinct(text)
    return np.array([*map(_seconds, distinct), np.nan])[codes]


def clock_seconds(value: object) -> float:
    """Seconds since midnight, from "08:00", "24:00", a `datetime.time` or a span such as 8h."""
    seconds = -1.0
    if isinstance(value, dt.time):
        seconds = value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
    elif isinstance(value, str) and ":" in value:
        seconds = _seconds(value.strip())
    else:
        with suppress(FormulaError):
            seconds = span_seconds(value)
    if not 0 <= seconds <= DAY:
        raise FormulaError(f'Expected a clock time from "00:00" to "24:00", such as "08:30", not {value!r}.')
    return seconds


def _loose_seconds(text: str) -> float:
    """Of a clock time, or of one such as "8am", "8h30" or "08.30"."""
    if match := _LOOSE.fullmatch(text):
        text = f"{match['hour']}:{match['minute'] or '00'}{match['half'] or ''}"
    return _seconds(text)


def interval_seconds(label: object, bare_hours: bool = False) -> tuple[float, float]:
    """The start and the end of an interval labelled as "8:00" or "08:00-08:30"; NaN for what it does not say.

    An end that is past midnight is above a day. A bare number is an hour only with `bare_hours`.
    """
    if isinstance(label, dt.timedelta):
        return label.total_seconds() % DAY, np.nan
    if not isinstance(label, str | dt.time):
        return np.nan, np.nan
    parts = _RANGE.split(str(label).strip())
    if len(parts) > 2 or (not bare_hours and all(part.isdecimal() for part in parts)):
        return np.nan, np.nan
    start, end = [*map(_loose_seconds, parts), np.nan][:2]
    if len(parts) == 1:
        return start % DAY, end
    if np.isnan(end):
        return np.nan, np.nan
    if (
        _HALF.search(parts[1]) and not _HALF.search(parts[0]) and start + DAY / 2 < end
    ):  # as in "1:00-1:30 PM"
        start += DAY / 2
    if end % 60 == 59 or (end % 900 == 840 and start % 900 == 0):  # as in "08:00-08:14"
        end = (end // 60 + 1) * 60
    return start % DAY, start % DAY + ((end - start) % DAY or DAY)


def gaps_in_the_day(seconds: ArrayLike) -> tuple[Array, Array]:
    """The distinct times of day, and the gap before each. The first one's runs across midnight."""
    times = np.unique(np.asarray(seconds) % DAY)
    return times, np.diff(times, prepend=times[-1] - DAY)


def format_clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds if seconds <= DAY else seconds - DAY), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}" + (f":{rest:02d}" if rest else "")
