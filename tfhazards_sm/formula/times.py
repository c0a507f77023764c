"""Columns of dates, clock times and waits, in the forms in which people hold them."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.formula.units import CHOICES, DAY, SECONDS

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
CLOCK = r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?\s?[Mm]\.?)?"
_OFFSET = r"(?<=\d)\s*(?:Z|UTC|[+-]\d\d:?\d\d)$"
DATE_THEN_REST = re.compile(
    r"(\d{1,4}([-/. ])\s?(?:\d{1,2}|[A-Za-z]{3,9})\2\s?\d{1,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})"
    r"(?:[T,\s]+(.*))?"
)
_STOPWATCH = re.compile(r"(-?)(\d+):([0-5]\d(?:\.\d+)?)(?::([0-5]\d(?:\.\d+)?))?")


def first_bad(column: pd.Series, bad: Any, problem: str) -> DataError:
    """An error that names the column, and the first row at which `bad` holds."""
    bad = np.asarray(bad)
    position = int(bad.argmax())
    value, label = column.iloc[position], column.index[position]
    shown = repr(value) if isinstance(value, str) else str(value)
    more = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
    place = f"line {label[1]} of {label[0]}" if column.index.names == ["file", "line"] else f"row {label}"
    return DataError(f"{column.name} is {shown} in {place}{more}: {problem}")


def plain(column: pd.Series) -> pd.Series:
    """The same values in a numpy dtype where there is one; the column has none missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    if isinstance(column.dtype, pd.ArrowDtype) and getattr(column.dtype.pyarrow_dtype, "tz", None):
        arrow = column.dtype.pyarrow_dtype
        return column.astype(pd.DatetimeTZDtype(arrow.unit, arrow.tz))
    if hasattr(column.dtype, "numpy_dtype") and column.dtype.kind in "biufmM":
        return column.astype(column.dtype.numpy_dtype)
    if column.dtype == object and len(column) and not isinstance(column.iloc[0], str):
        return column.astype(float) if isinstance(column.iloc[0], Decimal) else column.infer_objects()
    return column


def by_distinct(column: pd.Series) -> tuple[Array, pd.Series]:
    """Codes, and the distinct values as stripped text, so that each is parsed once."""
    codes, distinct = pd.factorize(column.astype(str) if column.dtype == object else column)
    return codes, pd.Series(np.asarray(distinct, dtype=object), dtype=object).map(
        lambda v: str(v).strip()
    ).astype(object)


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


@dataclass(frozen=True)
class Instants:
    """Local times as whole ticks: since 1970 if `dated`, else since midnight.

    `zone` is the time zone that the values carried; `ambiguous` says that day and month
    could have been read the other way round.
    """

    ticks: Array
    per_second: int
    dated: bool
    zone: str | None = None
    ambiguous: bool = False


def _ticks(values: Array) -> tuple[Array, int]:
    return values.view(np.int64), _TICKS[np.datetime_data(values.dtype)[0]]


def _zone_name(zone: dt.tzinfo) -> str | None:
    """A name by which pandas can find the zone again, if it has one."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(dt.timezone(offset))
    if file := getattr(zone, "_filename", None):
        return f"dateutil/{str(file).rpartition('zoneinfo/')[2]}"
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _from_datetimes(column: pd.Series, tz: str | None, strict: bool) -> Instants:
    zone = None
    if column.dt.tz is not None:
        local = column.dt.tz_convert(tz) if tz else column
        zone, column = _zone_name(local.dt.tz), local.dt.tz_localize(None)
    elif tz and strict:
        raise DataError(
            f"{column.name} carries no time zone, so it cannot be converted to tz={tz!r}. If it is in "
            f'UTC, write {column.name}.dt.tz_localize("UTC"); if it is already local, leave tz out.'
        )
    return Instants(*_ticks(column.to_numpy()), dated=True, zone=zone)


def _from_seconds(column: pd.Series, seconds: Array) -> Instants:
    outside = ~((seconds >= 0) & (seconds <= DAY))
    if outside.any():
        raise first_bad(
            column,
            outside,
            "a time of day must lie from 0 to 24 hours after midnight. For Unix times, write "
            f'pd.to_datetime({column.name}, unit="s", utc=True) and give tz=.',
        )
    return Instants(np.round(seconds * 1e6).astype(np.int64), 10**6, dated=False)


def _from_text(column: pd.Series, tz: str | None, strict: bool, need_clock: bool) -> Instants:
    text = column.astype(str).str.strip()
    if re.fullmatch(CLOCK, text.iloc[0]):
        seconds = clock_of(text)
        if np.isnan(seconds).any():
            raise first_bad(
                column, np.isnan(seconds), 'expected a clock time such as "09:30:00", like the first row.'
            )
        return _from_seconds(column, seconds)
    local = text.astype(object).str.replace(r"(:\d\d(?:\.\d+)?)" + _OFFSET, r"\1", regex=True)
    offset = (local != text).to_numpy(dtype=bool)
    if tz and offset.all():
        values, ambiguous, timed = (
            pd.to_datetime(text, utc=True, format="ISO8601", errors="coerce"),
            False,
            True,
        )
    else:
        values, ambiguous, timed = parse_datetimes(local)
    if values.isna().any():
        raise first_bad(
            column,
            values.isna(),
            'expected a date and time such as "2024-03-01 09:30:00", with day and month in the same '
            "order throughout. Convert other forms with pd.to_datetime(..., format=...).",
        )
    if need_clock and not timed:
        raise first_bad(column, ~text.str.contains(":"), "it has a date but no time of day.")
    return replace(_from_datetimes(values, tz, strict), ambiguous=ambiguous)


def instants(
    column: pd.Series,
    tz: str | None = None,
    unit: str | None = None,
    strict: bool = True,
    need_clock: bool = True,
) -> Instants:
    """Read arrivals as local times. Unless `strict`, values with no zone are taken to be in `tz`."""
    column = plain(column)
    kind = column.dtype.kind
    if not len(column):
        return Instants(np.zeros(0, np.int64), 1, dated=True)
    if kind == "M":
        return _from_datetimes(column, tz, strict)
    if kind == "m":
        return _from_seconds(column, column.dt.total_seconds().to_numpy())
    if kind in "iuf":
        if unit is None:
            raise DataError(
                f'{column.name} is numeric, so tod() needs its unit: add unit="h" for hours since '
                f"midnight, or another of {CHOICES}. For a number that is not a time of day, use cohort()."
            )
        return _from_seconds(column, column.to_numpy(dtype=float) * SECONDS[unit])
    return _from_text(column, tz, strict, need_clock)


def _stopwatch_seconds(text: str, form: str | None) -> float:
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


def waits(column: pd.Series, unit: str | None, form: str | None = None) -> Array:
    """Read waits as numbers in `unit`. They must be finite and not negative."""
    column = plain(column)
    values: Array
    seconds: Array | None = None
    if column.dtype.kind in "iuf":
        values = column.to_numpy()
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            # A float32 0.1 is 0.100000001..., which would fall in the next bin.
            codes, distinct = pd.factorize(values.astype(np.float32))
            values = distinct.astype(str).astype(float)[codes]
    elif column.dtype.kind == "m":
        ticks, per_second = _ticks(column.to_numpy())
        seconds = ticks / per_second
    elif column.dtype.kind in "bMc":
        raise DataError(
            f"{column.name} holds {column.dtype} values, but a wait must be a number or a span of time."
        )
    else:
        codes, text = by_distinct(column)
        numbers = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
        two_parts = text.str.fullmatch(r"\d+:\d\d(\.\d+)?").to_numpy(dtype=bool)
        if form is None and two_parts.any():
            raise first_bad(
                column,
                two_parts[codes],
                'is that mm:ss or hh:mm? State it with dur(..., format="mm:ss") or dur(..., format="hh:mm").',
            )
        spans = np.array(
            [
                _stopwatch_seconds(t, form) if np.isnan(n) else np.nan
                for t, n in zip(text, numbers, strict=True)
            ]
        )
        unread = np.isnan(numbers) & np.isnan(spans)
        if unread.any():
            raise first_bad(column, unread[codes], 'expected a number, or a span such as "0:01:30".')
        values = numbers[codes]
        if np.isnan(numbers).any():
            seconds = np.where(np.isnan(numbers), spans, numbers * SECONDS[unit or "s"])[codes]
    if seconds is not None:
        if unit is None:
            raise DataError(
                f"{column.name} holds spans of time, so the width in dur() needs a unit, as in dur(30s)."
            )
        values = seconds / SECONDS[unit]
    if len(values) and not (values.min() >= 0 and np.isfinite(values.max())):
        raise first_bad(
            column, ~((values >= 0) & np.isfinite(values)), "a wait must be finite and not negative."
        )
    return values


def cohort_values(column: pd.Series, dates: bool) -> Array:
    """Read the values of a cohort axis: numbers, or dates as seconds since 1970."""
    column = plain(column)
    if not len(column):
        return np.zeros(0)
    numbers = column if column.dtype.kind in "iuf" else None
    if numbers is None and column.dtype.kind == "O" and not isinstance(column.iloc[0], dt.date):
        parsed = pd.to_numeric(column, errors="coerce")
        numbers = parsed if parsed.notna().all() else None
    if dates == (numbers is not None):
        hint = "is numeric, so its width must be a plain number, as in cohort(age, 5)"
        if not dates:
            hint = "is not numeric. For dates, the width must be a span, as in cohort(date, 7d)"
        raise DataError(f"{column.name} {hint}.")
    if numbers is not None:
        values = numbers.to_numpy(dtype=float)
        if not np.isfinite(values).all():
            raise first_bad(column, ~np.isfinite(values), "cohort() needs finite values.")
        return values
    read = instants(column, need_clock=False)
    if not read.dated:
        raise DataError(f"{column.name} holds clock times with no date: use tod() in place of cohort().")
    if read.ambiguous:
        raise DataError(
            f"In {column.name}, day and month cannot be told apart (as in {column.iloc[0]!r}). Read the file "
            "with dayfirst=True or dayfirst=False, or convert it with pd.to_datetime(..., format=...)."
        )
    return read.ticks / read.per_second
