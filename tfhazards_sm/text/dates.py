"""Dates, with or without a clock time."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.text.clock import clock_of
from tfhazards_sm.text.distinct import by_distinct

OFFSET = r"(?<=\d)\s*(?:Z|UTC|[+-]\d\d:?\d\d)$"
DATE_THEN_REST = re.compile(
    r"(\d{1,4}([-/. ])\s?(?:\d{1,2}|[A-Za-z]{3,9})\2\s?\d{1,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})"
    r"(?:[T,\s]+(.*))?"
)


def _calendar(text: pd.Series, dayfirst: bool | None) -> tuple[Array, bool]:
    """Dates, all read in one order of day and month, and whether the other order fits too."""
    codes, distinct = by_distinct(text)
    numeric = distinct.str.fullmatch(r"\d{1,2}[-/. ]+\d{1,2}[-/. ]+(\d\d|\d{4})").to_numpy(dtype=bool)
    dates = np.full(len(distinct), np.datetime64("NaT"), "M8[us]")
    named = distinct.str.contains(r"^\d{4}|[A-Za-z]").to_numpy(dtype=bool)
    iso = distinct[named].str.replace(r"^(\d{4})\D+(\d+)\D+(\d+)$", r"\1-\2-\3", regex=True)
    for where, value in iso.items():
        form = "%Y-%m-%d" if value[:4].isdigit() and not re.search("[A-Za-z]", value) else "mixed"
        dates[where] = pd.to_datetime(value, errors="coerce", format=form).to_datetime64()
    if not numeric.any():
        return dates[codes], False
    slashed = distinct[numeric].str.replace(r"\D+", "/", regex=True)
    year = "%Y" if len(slashed.iloc[0].rpartition("/")[2]) == 4 else "%y"
    month_first, day_first = (
        pd.to_datetime(slashed, format=f"{order}/{year}", errors="coerce").to_numpy("M8[us]")
        for order in ("%m/%d", "%d/%m")
    )
    ambiguous = False
    if dayfirst is None:
        lead = int(np.isnat(month_first).sum()) - int(np.isnat(day_first).sum())
        dotted = bool(
            distinct[numeric].str.contains(".", regex=False).all()
        )  # 01.02.2024 is never month first
        dayfirst = lead > 0 or (lead == 0 and dotted)
        ambiguous = lead == 0 and not dotted and not np.array_equal(month_first, day_first)
    dates[numeric] = day_first if dayfirst else month_first
    return dates[codes], ambiguous


def parse_datetimes(text: pd.Series, dayfirst: bool | None = None) -> tuple[pd.Series, bool, bool]:
    """Read dates with optional clock times; NaT where a value is neither.

    Returns them, whether day and month could be swapped, and whether every value has a clock time.
    """
    text = text.astype(str).str.strip()
    if text.str.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?").all():
        return pd.to_datetime(text, format="ISO8601", errors="coerce"), False, True
    parts = text.astype(object).str.extract(f"^{DATE_THEN_REST.pattern}$")
    dates, ambiguous = _calendar(parts[0].where(parts[0].notna(), ""), dayfirst)
    timed = parts[2].notna()
    clock = pd.to_timedelta(np.round(clock_of(parts[2].where(timed, "0:00")) * 1e6), unit="us")
    return (
        pd.Series(dates + clock.to_numpy("m8[us]"), index=text.index, name=text.name),
        ambiguous,
        bool(timed.all()),
    )
