"""Calls that a log holds twice: in records that were sent again, or in exports that overlap."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.times import instants
from tfhazards_sm.errors import DataError
from tfhazards_sm.text.dates import STAMP
from tfhazards_sm.text.spans import DAY

SUPERSEDED = "an older record of the same contact"


def superseded(calls: pd.DataFrame) -> Array:
    """Amazon Connect sends a contact's record again when it changes: all but the last of each."""
    names = {str(name).replace("_", ""): name for name in calls.columns}
    older = np.zeros(len(calls), bool)
    if calls.columns.is_unique and {"contactid", "lastupdatetimestamp"} <= names.keys():
        ids, updated = (
            calls[names[name]].reset_index(drop=True) for name in ("contactid", "lastupdatetimestamp")
        )
        in_order = ids[updated.sort_values(kind="stable", na_position="first").index]
        older[in_order.index] = in_order.duplicated(keep="last") & in_order.notna()
    return older


def _moments(column: pd.Series) -> Array | None:
    """As whole ticks, 0 where blank, if the column holds times of day with their dates."""
    present = column.dropna()
    if len(present) and (column.dtype.kind == "M" or STAMP.fullmatch(str(present.iloc[0]))):
        with suppress(DataError):
            ticks, read = np.zeros(len(column), np.int64), instants(present)
            ticks[column.notna()] = read.ticks
            return ticks if (read.ticks % (DAY * read.per_second)).any() else None
    return None


def _is_a_row_number(column: pd.Series) -> bool:
    """Of an export, in which it starts afresh. A call's own number does not."""
    return (
        column.dtype.kind == "i" and (np.diff(column) == 1).sum() > 0.9 * len(column) and column.iloc[0] < 2
    )


def _hashed(columns: list[Array]) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)


def _beyond_chance(twins: Array, near: Array) -> Array:
    """With a wide margin: calls that are dealt to two files in turn meet there twice as often."""
    return twins & (twins.sum() > 3 * near.sum() + 4 * np.sqrt(near.sum()) + 2)


@dataclass(frozen=True, eq=False)
class Twins:
    """`keys` are equal for rows that are alike in every column; `later` are those of the same calls, one
    step of the log's clock later. Two calls can be alike by chance, as often as they are one step apart.
    """

    keys: pd.Series
    later: pd.Series

    @classmethod
    def of(cls, calls: pd.DataFrame) -> Twins | None:
        """None if the rows have no times, by which to tell."""
        times, others = [], []
        for _, column in sorted(calls.items(), key=lambda item: item[0] != "arrival"):
            if (ticks := _moments(column)) is not None:
                times.append(ticks)
            elif not _is_a_row_number(column):
                others.append(pd.factorize(column.astype(str) if column.dtype == object else column)[0])
        if not times:
            return None
        first, step = times[0], max(int(np.gcd.reduce(times[0])), 1)
        others += [np.where(ticks != 0, ticks - first, 0) for ticks in times[1:]]
        return cls(_hashed([first, *others]), _hashed([first + step, *others]))

    def among(self, these: Array, earlier: Array) -> Array:
        """Which of `these` rows repeat one of the `earlier`, each of which is repeated once at most."""
        supply, found = self.keys[earlier].value_counts(), np.zeros((2, len(these)), bool)
        for marked, keys in zip(found, (self.keys[these], self.later[these]), strict=True):
            marked[these] = keys.groupby(keys).cumcount() < keys.map(supply).fillna(0)
        return _beyond_chance(*found)

    def within(self) -> Array:
        """Which rows repeat an earlier one."""
        return _beyond_chance(self.keys.duplicated().to_numpy(), self.later.isin(self.keys).to_numpy())
