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

CLOCK = r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?\s?[Mm]\.?)?"
_CLOCK = re.compile(r"\s*(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*")


def clock_of(text: pd.Series) -> Array:
    """Seconds since midnight of text such as "9:05", "09:05:30" or "9:05 PM"; NaN for other text."""
    codes, distinct = by_distinct(text)
    parts = distinct.str.extract(f"^{CLOCK}$")
    hour, half = parts[0].astype(float).to_numpy(), parts[3].map(lambda v: str(v).lower()).to_numpy()
    twelve = (half == "a") | (half == "p")
    hour = np.where(twelve, np.where(hour <= 12, hour % 12 + 12 * (half == "p"), np.nan), hour)
    second = parts[2].map(lambda v: float(v.replace(",", ".")) if isinstance(v, str) else 0.0)
    seconds = hour * 3600 + parts[1].astype(float).to_numpy() * 60 + second.to_numpy(dtype=float)
    return np.where(seconds <= DAY, seconds, np.nan)[codes]


def clock_seconds(value: object) -> float:
    """Seconds since midnight, from "08:00", "24:00", a `datetime.time` or a span such as 8h."""
    seconds = -1.0
    if isinstance(value, dt.time):
        seconds = value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
    elif isinstance(value, str) and (match := _CLOCK.fullmatch(value)):
        seconds = int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3] or 0)
    else:
        with suppress(FormulaError):
            seconds = span_seconds(value)
    if not 0 <= seconds <= DAY:
        raise FormulaError(f'Expected a clock time from "00:00" to "24:00", such as "08:30", not {value!r}.')
    return seconds


def format_clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds if seconds <= DAY else seconds - DAY), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}" + (f":{rest:02d}" if rest else "")
