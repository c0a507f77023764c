"""Dates, with or without a weekday, a clock time and a zone."""

from __future__ import annotations

import re
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.text.clock import clock_of
from tfhazards_sm.text.distinct import by_distinct
from tfhazards_sm.text.spans import DAY

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*\.?"
STAMP = re.compile(
    rf"""(?:(?i:mon|tue|wed|thu|fri|sat|sun)[A-Za-z]*\.?,?\s+)?
    (?P<date>\d{{1,4}}(?P<mark>[-/. ])\s?(?:\d{{1,2}}|{_MONTH})(?P=mark)\s?\d{{1,4}}
      | {_MONTH}\s+\d{{1,2}}(?:(?:st|nd|rd|th)?,?\s\d{{4}})?
      | (?:\d{{8}}|\d{{6}})(?=[T\s]\s*\d\d?:))
    (?:(?:[T,\s]+|\sat\s)(?P<clock>\d[\d:.,]*(?:\s*[AaPp]\.?\s?[Mm]\b\.?)?)
      \s*(?P<zone>Z|(?:UTC|GMT)?\s?[+-]\d\d?(?::?\d\d)?|[A-Z]{{3,5}}|[A-Z][a-z]+(?:/[\w+-]+)+)?
      (?:\s*(?:\([A-Za-z ]+\)|\[[\w/+-]+\]|(?<=\d\d)\s[A-Z]{{3,5}}))?(?:\s(?P<year>\d{{4}}))?)?""",
    re.VERBOSE,
)
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?"
# Hours east of Greenwich. Names that stand for several zones, such as IST, are left out.
_ZONES = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3,
    "SAST": 2, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "MSK": 3,
}  # fmt: skip
SERIALS = (20_000, 80_000)  # Excel's days since 1899, from 1954 to 2119
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def weekday_named(text: str) -> str | None:
    """The weekday that is spelt in English, in full or by its first letters."""
    word = text.strip().rstrip(".").lower()
    return next((name for name in WEEKDAYS if len(word) >= 2 and f"{name}s".lower().startswith(word)), None)


def _in_order(
    text: pd.Series, forms: tuple[str, str, str], dayfirst: bool | None, usual: int | None
) -> tuple[Array, bool]:
    """Read dates month first, day first or year first; and say whether another order fits as well.

    Of the orders that fit the most values, one is passed over if it scatters them over far more time
    than another, as yy-mm-dd does when it is read day first. The `usual` one then wins a tie.
    """
    read = [pd.to_datetime(text, format=form, errors="coerce").to_numpy("M8[us]") for form in forms]
    if dayfirst is not None:
        return read[int(dayfirst)], False
    unread = [int(np.isnat(dates).sum()) for dates in read]
    orders = [order for order in range(3) if unread[order] == min(unread)]
    if min(unread) == 0 and 2 in orders and len(orders) > 1:
        spans = [np.ptp(read[order]) / np.timedelta64(1, "D") for order in orders]
        if spans[-1] * 10 < min(spans[:-1]) - 300:
            orders = [2]
        elif usual != 2 or min(spans[:-1]) * 10 < spans[-1] - 300:
            orders.pop()
    if usual in orders and usual is not None:
        return read[usual], False
    return read[orders[0]], any(
        not np.array_equal(read[orders[0]], read[other]) for other in orders[1:] if other < 2
    )


def calendar(text: pd.Series, dayfirst: bool | None) -> tuple[Array, bool]:
    """Dates, all read in one order of day and month, and whether the other order fits too."""
    codes, distinct = by_distinct(text)
    dates, ambiguous = np.full(len(distinct) + 1, np.datetime64("NaT"), "M8[us]"), False
    for pattern, forms, usual in (
        (r"\d{1,2}[-/. ]+\d{1,2}[-/. ]+\d{4}", ("%m/%d/%Y", "%d/%m/%Y", "%Y/%m/%d"), None),
        (r"\d{1,2}[-/. ]+\d{1,2}[-/. ]+\d\d", ("%m/%d/%y", "%d/%m/%y", "%y/%m/%d"), None),
        (r"\d{4}[-/. ]+\d{1,2}[-/. ]+\d{1,2}", ("%Y/%m/%d",) * 3, 2),
        (r"\d{6}", ("%m%d%y", "%d%m%y", "%y%m%d"), 2),
        (r"\d{8}", ("%m%d%Y", "%d%m%Y", "%Y%m%d"), 2),
    ):
        if len(which := np.flatnonzero(distinct.str.fullmatch(pattern).to_numpy(dtype=bool))):
            spelt = distinct.iloc[which]
            dotted = (
                usual is None and spelt.str.contains(".", regex=False).all()
            )  # 01.02.2024 is never month first
            stated = (
                None if pattern == r"\d{8}" and spelt.str.match("(19|20)..(0|1[012])").all() else dayfirst
            )
            dates[which], unsure = _in_order(
                spelt.str.replace(r"\D+", "/", regex=True), forms, stated, 1 if dotted else usual
            )
            ambiguous |= unsure
    for place, value in enumerate(distinct):
        if re.search(_MONTH, value) and len(re.findall(r"\d+", value)) == 2:
            dates[place] = pd.to_datetime(value, errors="coerce", format="mixed").to_datetime64()
    return dates[codes], ambiguous


def from_serials(days: Array) -> Array:
    """Excel's serial dates, to the second: they are seldom written with the digits for more."""
    return np.datetime64("1899-12-30", "us") + pd.to_timedelta(np.round(days * DAY), unit="s").to_numpy(
        "m8[us]"
    )


@dataclass(frozen=True)
class Stamps:
    """`local` dates and times, NaT where a value is neither, and each one's `zones` as written, or "".

    `ambiguous` says that day and month could be swapped, and `timed` that every value has a clock time.
    """

    local: pd.Series
    zones: pd.Series
    ambiguous: bool
    timed: bool

    def utc(self) -> pd.Series:
        """The instants; NaT where the zone is absent or could be one of several."""
        offsets, names = np.full(len(self.local), np.nan), set(self.zones)
        for zone in names:
            which = (self.zones == zone).to_numpy()
            if match := re.fullmatch(r"(?:UTC|GMT)?\s?([+-])(\d\d?):?(\d\d)?", zone):
                offsets[which] = float(f"{match[1]}1") * (int(match[2]) + int(match[3] or 0) / 60)
            elif "/" in zone and zone in zoneinfo.available_timezones():
                there = self.local[which].dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
                offsets[which] = (self.local[which] - there.dt.tz_convert(None)).dt.total_seconds() / 3600
            else:
                offsets[which] = -6 if zone == "CST" and "CDT" in names else _ZONES.get(zone, np.nan)
        return (self.local - pd.to_timedelta(np.round(offsets * 60), unit="min")).dt.tz_localize("UTC")


def parse_stamps(text: pd.Series, dayfirst: bool | None = None) -> Stamps:
    text = text.astype(str).str.strip()
    for zone in ("", "Z"):
        if text.iloc[:1].str.fullmatch(_ISO + zone).all() and text.str.fullmatch(_ISO + zone).all():
            local = pd.to_datetime(text.str.removesuffix("Z"), format="ISO8601", errors="coerce")
            return Stamps(local, pd.Series(zone, text.index, object), False, True)
    blank = dict.fromkeys(STAMP.groupindex, "")
    found = [match.groupdict("") if (match := STAMP.fullmatch(str(value))) else blank for value in text]
    parts = pd.DataFrame(found, text.index, list(blank), dtype=object)
    dates, ambiguous = calendar(parts["date"] + " " + parts["year"], dayfirst)
    timed = parts["clock"] != ""
    clock = pd.to_timedelta(np.round(clock_of(parts["clock"].where(timed, "0:00")) * 1e6), unit="us")
    local = pd.Series(dates + clock.to_numpy("m8[us]"), text.index, name=text.name)
    return Stamps(local, parts["zone"], ambiguous, bool(timed.all()))
