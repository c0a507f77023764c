"""Spans of time, such as 15min or "0:01:30", as seconds."""

from __future__ import annotations

import datetime as dt
import math
import numbers
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import FormulaError, TFHazardsError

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
_PART = re.compile(r"\s*((?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z\u00b5]+)\.?(?:,(?=\s))?")
_STOPWATCH = re.compile(r"\s*\+?(\d*):([0-5]\d(?:[.,]\d+)?)(?::([0-5]\d(?:[.,]\d+)?))?\s*([Aa]\.?[Mm]\.?)?")
TWO_PARTS = r"-?\d*:\d\d([.,]\d+)?\s*([Aa][Mm])?"
# In data, m is minutes as in "1m 5s". In a formula it could be meant for months.
_IN_DATA = _ALIASES | {"m": "min", "\u00b5s": "us"}


def unit_name(text: object) -> str:
    """The short name of a unit of time."""
    if not isinstance(text, str) or text.lower() not in _ALIASES:
        raise FormulaError(f"{text!r} is not a unit of time; the units are {CHOICES}.")
    return _ALIASES[text.lower()]


def span_seconds(value: object) -> float:
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    seconds = text_seconds(value, None, _ALIASES) if isinstance(value, str) else math.nan
    if math.isnan(seconds):
        if isinstance(value, str) and (match := _PART.fullmatch(value)):
            unit_name(match[2])
        raise FormulaError(f"Expected a span of time such as 15min, 1s or 500ms, not {value!r}.")
    return seconds


def in_unit(value: object, unit: str | None, name: str) -> float:
    """A time given as a span, or as a number that is already in the unit."""
    if isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
        return float(value)
    try:
        seconds = span_seconds(value)
    except FormulaError:
        raise TFHazardsError(f'{name} must be a number, or a span such as "20s", not {value!r}.') from None
    if unit is None:
        raise TFHazardsError(f"{name} is a span, but the wait has no unit. Give a number, or unit= in dur().")
    return float(f"{seconds / SECONDS[unit]:.15g}")


def times_in_unit(values: ArrayLike | dt.timedelta, unit: str | None, name: str) -> Array:
    given = np.asarray(values)
    if given.dtype.kind in "biuf":
        return given.astype(float)
    items = given.flat if given.dtype.kind == "m" else np.array(values, dtype=object).flat
    return np.reshape([in_unit(item, unit, name) for item in items], given.shape)


def format_span(seconds: float) -> str:
    if (
        seconds >= SECONDS["y"] / 4
        and seconds % DAY
        and round(seconds / SECONDS["y"], 9) == round(seconds / SECONDS["y"], 2)
    ):
        return f"{seconds / SECONDS['y']:g} y"
    for unit in ("y", "d", "h", "min", "s", "ms", "us"):
        count = round(seconds / SECONDS[unit], 9)
        if count >= 1 and count == round(count):
            return f"{count:g} {unit}"
    return f"{seconds:g} s"


def _stopwatch(text: str, form: str | None) -> float:
    if not (match := _STOPWATCH.fullmatch(text)):
        return math.nan
    first, second, third = (float((part or "0").replace(",", ".")) for part in match.groups()[:3])
    if match[4]:  # a spreadsheet shows 45 s as 12:00:45 AM
        if first > 12:
            return math.nan
        first, form = first % 12, "hh:mm"
    if match[3] is None and form is None:
        return math.nan
    return first * 60 + second if match[3] is None and form == "mm:ss" else first * 3600 + second * 60 + third


def text_seconds(text: str, form: str | None = None, units: Mapping[str, str] = _IN_DATA) -> float:
    """Seconds in "0:01:30", "1,5 min", "1m 5s", "2 days 00:00:05" or "PT1M5S"; NaN for other text.

    `form` says what two parts, as in "01:30", are.
    """
    text = text.strip()
    if text.startswith("-"):
        return -text_seconds(text[1:], form, units) if text[1:2] != "-" else math.nan
    if iso := re.fullmatch(r"P([\d.,WD]*)T?((?<=T)[\d.,HMS]+)?", text):
        text = (iso[1] + (iso[2] or "").replace("M", "min")).lower()
    if ":" in text and not math.isnan(seconds := _stopwatch(text, form)):
        return seconds
    seconds, position, previous = 0.0, 0, math.inf
    while match := _PART.match(text, position):
        unit = units.get(match[2] if match[2] == "M" else match[2].lower())
        # "1,500 s" could be a thousand times either way.
        if unit is None or SECONDS[unit] >= previous or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
            return math.nan
        previous, position = SECONDS[unit], match.end()
        seconds += float(match[1].replace(",", ".")) * previous
    if position and position == len(text):
        return seconds
    return seconds + _stopwatch(text[position:], None) if position and previous >= DAY else math.nan
