"""Columns of text to numbers, truth values and dates. What is none of these stays text."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd

from tfhazards_sm.errors import FileFormatError, listing, warn
from tfhazards_sm.text.dates import STAMP, from_serials, parse_stamps
from tfhazards_sm.text.numbers import NUMBERS, as_number, merges_ids

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "<na>", "\\n", "-"})


_ID = re.compile(r"(?i:(?:^|[\W_]|unique|linked|call|caller|contact|session)id)$|[a-z]I[dD]$")
_MOMENT = re.compile(r"(?i)date|stamp|arriv|start|begin|queued|received|created|^(call)?.?time$|^when$")


class Column:
    """A column of text, held as its distinct values so that each is read once."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        codes, spelt = pd.factorize(cells)
        same, distinct = pd.factorize(
            np.array([unicodedata.normalize("NFC", v).strip("\0\u200b\ufeff ") for v in spelt], object)
        )
        codes = same[codes]
        present = np.array([value.lower() not in MISSING_WORDS for value in distinct], dtype=bool)
        self.name, self.index, self.values = name, cells.index, list(distinct[present])
        self.codes = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes]
        self.decimals = [
            mark for mark, pattern in NUMBERS.items() if all(map(pattern.fullmatch, self.values))
        ]

    def _spread(self, values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(self.codes, allow_fill=True), index=self.index, name=self.name)

    def _line_of(self, value: str) -> str:
        return f"line {self.index[np.argmax(self.codes == self.values.index(value))]}"

    def _numbers(self, file: str, decimal: str | None, stated: bool) -> pd.Series:
        if stated and decimal not in self.decimals:
            odd = next(value for value in self.values if not NUMBERS[decimal or "."].fullmatch(value))
            raise FileFormatError(
                f"{file}, {self._line_of(odd)}: {self.name} is {odd!r}, "
                f"which does not fit decimal={decimal!r}."
            )
        mark = decimal if decimal in self.decimals else self.decimals[0]
        numbers = [as_number(value, mark) for value in self.values]
        if len(self.decimals) == 2 and decimal is None:
            for value, number in zip(self.values, numbers, strict=True):
                if number != as_number(value, ","):
                    raise FileFormatError(
                        f"{file}, {self._line_of(value)}: {self.name} is {value!r}, "
                        f"which may be {number:g} or "
                        f"{as_number(value, ','):g}. Say which mark is the decimal one with "
                        'decimal="." or decimal=",".'
                    )
        if merges_ids(self.values, numbers, bool(_ID.search(self.name))):
            return self._spread(pd.Series(self.values))
        series = pd.Series(numbers, dtype=float)
        whole = all(number.is_integer() and abs(number) < 2**53 for number in numbers)
        return self._spread(series.astype(np.int64) if whole and numbers else series).astype(
            np.int64 if whole and (self.codes >= 0).all() else float
        )

    def _dates(self, file: str, dayfirst: bool | None) -> pd.Series | None:
        if not all(map(STAMP.fullmatch, self.values[:50])):
            return None
        text = pd.Series(self.values, dtype=object)
        stamps = parse_stamps(text, dayfirst)
        parsed, ambiguous = stamps.local, stamps.ambiguous
        if parsed.isna().any():
            if dayfirst is not None and parse_stamps(text).local.notna().all():
                odd = self.values[int(parsed.isna().to_numpy().argmax())]
                raise FileFormatError(
                    f"{file}, {self._line_of(odd)}: {self.name} is {odd!r}, "
                    f"which does not fit dayfirst={dayfirst}."
                )
            return None
        if ambiguous:
            warn(
                f"{file}: in {self.name}, day and month cannot be told apart (as in "
                f"{self.values[0]!r}), so it is left "
                "as text. That does not affect the time of day; for dates, "
                "give dayfirst=True or dayfirst=False."
            )
            return None
        if stamps.zones.isin(["Z", "UTC"]).all():
            return self._spread(stamps.utc())
        # Other zones stay as written, for a formula to read: no one dtype holds both offsets of a year.
        if (stamps.zones != "").any() and dayfirst is None:
            return None
        zoned = (
            parsed.dt.strftime("%Y-%m-%d %H:%M:%S.%f ") + stamps.zones
            if (stamps.zones != "").any()
            else parsed
        )
        return self._spread(zoned)

    def converted(self, file: str, decimal: str | None, stated: bool, dayfirst: bool | None) -> pd.Series:
        if self.decimals:
            return self._numbers(file, decimal, stated)
        lowered = [value.lower() for value in self.values]
        if set(lowered) <= {"true", "false"}:
            flags = self._spread(pd.Series([value == "true" for value in lowered], dtype="boolean"))
            return flags if flags.isna().any() else flags.astype(bool)
        if (dates := self._dates(file, dayfirst)) is not None:
            return dates
        if len(lowered) <= 50 and not set(lowered) <= {"yes", "no", "y", "n", "t", "f"}:
            bare = [re.sub(r"[\s.,;_]", "", unicodedata.normalize("NFKC", value)) for value in lowered]
            twins = [
                value
                for value, key in zip(self.values, bare, strict=True)
                if bare.count(key) > 1 and not key.isdigit()
            ]
            if twins:
                warn(
                    f"{file}: {self.name} has values that are nearly the same ({listing(twins)}); "
                    "they count as different."
                )
        return self._spread(pd.Series(self.values))


def _with_serial_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Read Excel's serial dates, where a column is named for a moment and holds a few years of them.

    Other columns that keep within a day of it, such as the ends of the calls, are read likewise.
    """
    floats = {
        place: column
        for place, (_, column) in enumerate(frame.items())
        if column.dtype.kind == "f"
        and 30_000 < column.min() <= column.max() < min(column.min() + 1500, 60_000)
    }
    named = [column for column in floats.values() if _MOMENT.search(column.name) and (column % 1 > 0).any()]
    for place, column in floats.items():
        if any((column - other).abs().max() < 1 for other in named):
            frame.isetitem(place, from_serials(column.to_numpy()))
    return frame


def typed(
    table: pd.DataFrame, file: str, sep: str, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    """Convert every column. A decimal mark that one column shows settles it for the rest."""
    excluded, table.attrs = table.attrs, {}
    columns = [Column(str(name), cells) for name, cells in table.items()]
    shown = {column.decimals[0] for column in columns if len(column.decimals) == 1}
    guess = shown.pop() if len(shown) == 1 else None
    if (
        guess is None
        and sep == ","
        and not any("," in value for c in columns if c.decimals for value in c.values)
    ):
        guess = "."
    converted = [
        column.converted(file, decimal or guess, decimal is not None, dayfirst) for column in columns
    ]
    frame = _with_serial_dates(pd.concat(converted, axis=1))
    frame.attrs = excluded
    return frame
