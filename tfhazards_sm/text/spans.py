"""Spans of time, such as 15min or "0:01:30", as seconds."""

from __future__ import annotations

import datetime as dt
import re

import numpy as np
import pandas as pd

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
_STOPWATCH = re.compile(r"(-?)(\d+):([0-5]\d(?:\.\d+)?)(?::([0-5]\d(?:\.\d+)?))?")


def unit_name(text: object) -> str:
    """The short name of a unit of time."""
    if not isinstance(text, str) or text.lower() not in _ALIASES:
        raise FormulaError(f"{text!r} is not a unit of time; the units are {CHOICES}.")
    return _ALIASES[text.lower()]


def span_seconds(value: object) -> float:
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    match = _SPAN.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        raise FormulaError(f"Expected a span of time such as 15min, 1s or 500ms, not {value!r}.")
    return float(match[1]) * SECONDS[unit_name(match[2])]


def format_span(seconds: float) -> str:
    for unit in ("y", "d", "h", "min", "s", "ms", "us"):
        count = round(seconds / SECONDS[unit], 9)
        if count >= 1 and count == round(count):
            return f"{count:g} {unit}"
    return f"{seconds:g} s"


def stopwatch_seconds(text: str, form: str | None) -> float:
    """Seconds in "0:01:30", "01:30" or "90s"; NaN for other text."""
    if match := _STOPWATCH.fullmatch(text):
        seconds = int(match[2]) * 60 + float(match[3])
        if match[4] is not None or form == "hh:mm":
            seconds = seconds * 60 + float(match[4] or 0)
        return -seconds if match[1] else seconds
    try:
        return pd.Timedelta(text).total_seconds() if re.search(r"\d\s*[A-Za-z]", text) else np.nan
    except (ValueError, OverflowError):
        return np.nan
