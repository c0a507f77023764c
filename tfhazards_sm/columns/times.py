"""Columns of dates, clock times and waits, in the forms in which people hold them."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import numpy_backed
from tfhazards_sm.errors import DataError, first_bad
from tfhazards_sm.text.clock import CLOCK, clock_of
from tfhazards_sm.text.dates import SERIALS, STAMP, Stamps, from_serials, parse_stamps
from tfhazards_sm.text.distinct import by_distinct
from tfhazards_sm.text.spans import CHOICES, DAY, SECONDS, TWO_PARTS, text_seconds

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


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


def zone_name(zone: dt.tzinfo) -> str | None:
    """A name by which pandas can find the zone again, if it has one."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(dt.timezone(offset))
    if file := getattr(zone, "_filename", None):
        return f"dateutil/{str(file).rpartition('zoneinfo/')[2]}"
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _from_datetimes(column: pd.Series, tz: str | None, strict: bool) -> Instants:
    zone = None
    if column.dt.tz is not None:
        try:
            local = column.dt.tz_convert(tz) if tz else column
        except Exception as error:  # each time zone library has its own error
            raise DataError(f"{column.name} cannot be put in the time zone {tz!r}: {error}") from None
        zone, column = zone_name(local.dt.tz), local.dt.tz_localize(None)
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


def _in_utc(column: pd.Series, stamps: Stamps) -> pd.Series:
    values = stamps.utc().rename(column.name)
    if values.isna().any():
        raise first_bad(
            column,
            values.isna(),
            "its time zone is absent, or could be one of several. Convert the column with pd.to_datetime "
            "and tz_localize.",
        )
    return values


def _from_text(column: pd.Series, tz: str | None, strict: bool, need_clock: bool) -> Instants:
    text = column.astype(str).str.strip()
    if CLOCK.fullmatch(text.iloc[0]):
        seconds = clock_of(text)
        if np.isnan(seconds).any():
            raise first_bad(
                column, np.isnan(seconds), 'expected a clock time such as "09:30:00", like the first row.'
            )
        return _from_seconds(column, seconds)
    stamps = parse_stamps(text)
    values = stamps.local
    if values.isna().any():
        raise first_bad(
            column,
            values.isna(),
            'expected a date and time such as "2024-03-01 09:30:00", with day and month in the same '
            "order throughout. Convert other forms with pd.to_datetime(..., format=...).",
        )
    if need_clock and not stamps.timed:
        raise first_bad(column, ~text.str.contains(":"), "it has a date but no time of day.")
    if tz and (stamps.zones != "").any():
        values = _in_utc(column, stamps)
    return replace(_from_datetimes(values, tz, strict), ambiguous=stamps.ambiguous)


def instants(
    column: pd.Series,
    tz: str | None = None,
    unit: str | None = None,
    strict: bool = True,
    need_clock: bool = True,
) -> Instants:
    """Read arrivals as local times. Unless `strict`, values with no zone are taken to be in `tz`."""
    column = numpy_backed(column)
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
                f'midnight, or another of {CHOICES}; unit="d" also reads Excel\'s serial dates. '
                "For a number that is not a time of day, use cohort()."
            )
        if unit == "d" and column.between(*SERIALS).all():
            return _from_datetimes(
                pd.Series(from_serials(column.to_numpy(float)), name=column.name), tz, strict
            )
        return _from_seconds(column, column.to_numpy(dtype=float) * SECONDS[unit])
    return _from_text(column, tz, strict, need_clock)


def waits(column: pd.Series, unit: str | None, form: str | None = None) -> Array:
    """Read waits as numbers in `unit`. They must be finite and not negative."""
    column = numpy_backed(column)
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
        two_parts = text.str.fullmatch(TWO_PARTS).to_numpy(dtype=bool)
        if form is None and two_parts.any():
            raise first_bad(
                column,
                two_parts[codes],
                'is that mm:ss or hh:mm? State it with dur(..., format="mm:ss") or dur(..., format="hh:mm").',
            )
        spans = np.array(
            [text_seconds(t, form) if np.isnan(n) else np.nan for t, n in zip(text, numbers, strict=True)]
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
                f"{column.name} holds spans of time, so dur() needs a unit, as in dur(30s) or dur(unit='s')."
            )
        values = seconds / SECONDS[unit]
    if len(values) and not (values.min() >= 0 and np.isfinite(values.max())):
        raise first_bad(
            column, ~((values >= 0) & np.isfinite(values)), "a wait must be finite and not negative."
        )
    return values


def unit_for_spans(column: pd.Series, form: str | None) -> str | None:
    """Days for long spans of time, seconds for short ones, and None if the waits are plain numbers."""
    column = numpy_backed(column).dropna()
    if column.dtype.kind in "iuf":
        return None
    if column.dtype.kind != "m":
        text = by_distinct(column)[1]
        if pd.to_numeric(text[text != ""], errors="coerce").notna().all():
            return None
    in_days = waits(column, "d", form) if column.dtype.kind == "m" else np.zeros(0)
    return "d" if len(in_days) and np.median(in_days) >= 2 else "s"


def _day_or_month(column: pd.Series) -> DataError:
    return DataError(
        f"In {column.name}, day and month cannot be told apart (as in {column.iloc[0]!r}). Read the file "
        "with dayfirst=True or dayfirst=False, or convert it with pd.to_datetime(..., format=...)."
    )


def cohort_values(column: pd.Series, dates: bool, tz: str | None) -> Array | Instants:
    """Read the values of a cohort axis: numbers, or dates on the clock of `tz`, if they have a zone."""
    column = numpy_backed(column)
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
    read = instants(column, tz, strict=False, need_clock=False)
    if not read.dated:
        raise DataError(f"{column.name} holds clock times with no date: use tod() in place of cohort().")
    if read.ambiguous:
        raise _day_or_month(column)
    return read


def for_subtraction(columns: dict[str, pd.Series]) -> tuple[dict[str, pd.Series], bool]:
    """Those of the columns that spell dates or clock times, read; and whether any were clock times."""
    stamps, read = {}, {}
    for name, column in columns.items():
        present = column.dropna()
        if present.dtype.kind not in "OU" or not len(present):
            continue
        first = str(present.iloc[0]).strip()
        if CLOCK.fullmatch(first):
            read[name] = pd.Series(
                pd.to_timedelta(np.round(clock_of(present) * 1e6), unit="us"), present.index
            )
        elif STAMP.fullmatch(first):
            stamps[name] = parse_stamps(present)
    clocks = bool(read)
    zones = {zone for found in stamps.values() for zone in found.zones}
    zoned = len(zones) > 1 or any(isinstance(column.dtype, pd.DatetimeTZDtype) for column in columns.values())
    for name, found in stamps.items():
        present = columns[name].dropna()
        read[name] = _in_utc(present, found) if zoned and found.local.notna().all() else found.local
        if found.ambiguous:
            # Either order of day and month gives the same differences within one day, and no others.
            days = np.full((len(stamps), len(columns[name])), np.nan)
            for row, (key, other) in zip(days, stamps.items(), strict=True):
                row[columns[key].notna().to_numpy()] = other.local.to_numpy("M8[D]").view(np.int64)
            if len(stamps) < len(columns) or (np.fmax.reduce(days) > np.fmin.reduce(days)).any():
                raise _day_or_month(present)
    for name, values in read.items():
        present = columns[name].notna().to_numpy()
        if values.isna().any():
            raise first_bad(
                columns[name][present], values.isna(), "expected a time spelt like the first row's."
            )
        whole = values.array.take(np.where(present, np.cumsum(present) - 1, -1), allow_fill=True)
        read[name] = pd.Series(whole, columns[name].index, name=name)
    return read, clocks
