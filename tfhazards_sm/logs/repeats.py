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


def _is_beyond_chance(twins: int, near: int) -> bool:
    """With a wide margin: calls that are dealt to two files in turn meet there twice as often."""
    return bool(twins > 3 * near + 4 * np.sqrt(near) + 2)


@dataclass(frozen=True, eq=False)
class Twins:
    """`keys` are equal for rows with the same `times` that are alike in all else. `later` are those of the
    same calls, one step of the log's clock later: two calls are alike by chance as often as that.
    """

    times: Array
    keys: pd.Series
    later: pd.Series

    @classmethod
    def of(cls, calls: pd.DataFrame) -> Twins | None:
        """None if the rows have no times, by which to tell.

        Other moments, and whatever follows from the time, say nothing more. They would only hide the chance.
        """
        moments, others = [], []
        for name, column in calls.items():
            if (ticks := _moments(column)) is not None:
                moments.append((name == "arrival", len(np.unique(ticks)), ticks))
            elif not _is_a_row_number(column):
                others.append(pd.factorize(column.astype(str) if column.dtype == object else column)[0])
        if not moments:
            return None
        _, distinct, times = max(moments, key=lambda each: each[:2])
        others = [codes for codes in others if _hashed([times, codes]).nunique() > distinct]
        step = max(int(np.gcd.reduce(times)), 1)
        return cls(times, _hashed([times, *others]), _hashed([times + step, *others]))

    def among(self, these: Array, earlier: Array) -> Array:
        """Which of `these` rows repeat one of the `earlier`, if many do in the time that both cover."""
        known = self.times[earlier & (self.times != 0)]
        these = these & (self.times >= known.min(initial=2**62)) & (self.times <= known.max(initial=0))
        supply, found = self.keys[earlier].value_counts(), np.zeros((2, len(these)), bool)
        for marked, keys in zip(found, (self.keys[these], self.later[these]), strict=True):
            marked[these] = keys.groupby(keys).cumcount() < keys.map(supply).fillna(0)
        (twins, near), rows = found.sum(axis=1), these.sum()
        # Where the clock is coarse, many rows are alike by chance; but not all.
        all_are = rows - twins <= 0.02 * rows and near <= 0.8 * rows and len(set(self.times[these])) >= 100
        return found[0] & (all_are or (twins >= 0.1 * rows and _is_beyond_chance(twins, near)))

    def within(self) -> Array:
        """Which rows repeat an earlier one, if they are enough to matter."""
        twins, near = self.keys.duplicated().to_numpy(), self.later.isin(self.keys).sum()
        return twins & (twins.mean() >= 0.005 and _is_beyond_chance(twins.sum(), near))
