"""Spans such as 15min, and clock times such as "08:00", as seconds."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from typing import Any

from tfhazards_sm.errors import FormulaError

DAY = 86_400
SECONDS = {
    "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0,
    "d": 1.0 * DAY, "w": 7.0 * DAY, "y": 365.25 * DAY,
}  # fmt: skip
_WORDS = {
    "ns": "nanosecond", "us": "microsecond", "ms": "millisecond msec", "s": "second sec",
    "min": "minute min", "h": "hour hr", "d": "day", "w": "week", "y": "year yr",
}  # fmt: skip
_ALIASES = {unit: unit for unit in SECONDS} | {
    word + plural: unit for unit, words in _WORDS.items() for word in words.split() for plural in ("", "s")
}
CHOICES = ", ".join(f'"{unit}"' for unit in SECONDS)
_SPAN = re.compile(r"\s*(-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]+)\s*")
_CLOCK = re.compile(r"\s*(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*")


def unit_name(text: Any) -> str:
    """The short name of a unit of time."""
    if not isinstance(text, str) or text.lower() not in _ALIASES:
        raise FormulaError(f"{text!r} is not a unit of time; the units are {CHOICES}.")
    return _ALIASES[text.lower()]


def span_seconds(value: Any) -> float:
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    match = _SPAN.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        raise FormulaError(f"Expected a span of time such as 15min, 1s or 500ms, not {value!r}.")
    return float(match[1]) * SECONDS[unit_name(match[2])]


def clock_seconds(value: Any) -> float:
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


def format_span(seconds: float) -> str:
    for unit in ("y", "d", "h", "min", "s", "ms", "us"):
        count = round(seconds / SECONDS[unit], 9)
        if count >= 1 and count == round(count):
            return f"{count:g} {unit}"
    return f"{seconds:g} s"


def format_clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds if seconds <= DAY else seconds - DAY), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}" + (f":{rest:02d}" if rest else "")
