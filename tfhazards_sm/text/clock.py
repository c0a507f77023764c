"""Clock times, such as "9:05 PM", as seconds since midnight."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import FormulaError
from tfhazards_sm.text.distinct import by_distinct
from tfhazards_sm.text.spans import DAY, span_seconds

CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?\s?[Mm]\.?)?")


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


def format_clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds if seconds <= DAY else seconds - DAY), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}" + (f":{rest:02d}" if rest else "")
