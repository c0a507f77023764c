"""How rows stand to subjects: their counts, weights, ids and clusters, and which row continues which."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.columns.frames import is_missing, name_or_values, per_row
from tfhazards_sm.errors import DataError, first_bad, suggest

NO_ROW = -1


@dataclass(frozen=True)
class Structure:
    """Each is the name of a column, one value a row, or None."""

    freq_weights: PerRow | None = None
    weights: PerRow | None = None
    id: PerRow | None = None
    cluster: PerRow | None = None

    def columns(self, data: pd.DataFrame) -> dict[str, pd.Series]:
        """Those that are given, by name. The weights are checked numbers."""
        found = {}
        for name in (field.name for field in fields(self)):
            if (given := getattr(self, name)) is not None:
                column = _column(given, data, name)
                found[name] = _as_weights(column) if name.endswith("weights") else column
        return found

    def name_of(self, what: str) -> str | None:
        given = getattr(self, what)
        return given if isinstance(given, str) else None

    def by_name(self, data: pd.DataFrame) -> Structure:
        """With its name in place of each Series that is a column of the frame."""
        return Structure(*(name_or_values(getattr(self, field.name), data) for field in fields(self)))


def _column(given: PerRow, data: pd.DataFrame, name: str) -> pd.Series:
    if isinstance(given, str):
        if given in data.index.names and given not in data.columns:
            return pd.Series(data.index.get_level_values(given), data.index, name=name)
        if given not in data.columns:
            raise DataError(f"{name} names no column: {given!r}.{suggest(given, data.columns)}")
        given = data[given]
    elif isinstance(given, pd.MultiIndex):
        given = given.to_flat_index()
    return per_row(given, data.index, name).rename(name)


def _as_weights(given: pd.Series) -> pd.Series:
    weight = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = (weight < 0) | np.isinf(weight) | (np.isnan(weight) & given.notna().to_numpy())
    if bad.any():
        raise first_bad(given, bad, "a weight must be a finite number, and not negative.")
    return pd.Series(weight, given.index, name=given.name)


def numbered(labels: pd.Series) -> Array:
    """Labels as numbers from 0, whatever the order of the rows. Each missing one is on its own."""
    try:
        codes, distinct = pd.factorize(labels, sort=True)
    except TypeError:  # they have no order
        codes, distinct = pd.factorize(labels)
    missing = is_missing(labels)
    return np.where(missing, len(distinct) + np.cumsum(missing), codes)


def _moments(subject: Array, entry: Array, wait: Array) -> Array:
    """Entries and exits as numbers in order, which are equal where the times are but for single precision."""
    times, owners = np.concatenate([entry, wait], dtype=float), np.tile(subject, 2)
    order = np.lexsort([times, owners])
    is_new = (np.diff(times[order]) > 2e-7 * times[order][1:]) | (np.diff(owners[order]) != 0)
    moments = np.zeros(len(times), np.intp)
    moments[order[1:]] = np.cumsum(is_new)
    return moments.reshape(2, -1)


def overlapping_rows(subject: Array, entry: Array, wait: Array, call: Array) -> Array:
    """The rows that begin before an earlier one of their subject and call has ended."""
    begins, ends = _moments(subject, entry, wait)
    order = np.lexsort([ends, begins, call, subject])
    earlier, later = order[:-1], order[1:]
    return later[
        (subject[earlier] == subject[later])
        & (call[earlier] == call[later])
        & (begins[later] < ends[earlier])
    ]


def following_rows(
    subject: Array, entry: Array, wait: Array, call: Array | None, status: Array | None
) -> Array:
    """For each row, the one of its subject that begins where it ends, or `NO_ROW`.

    Where a subject may wait several times, `call` tells those apart. Of rows with the same times, events
    come first.
    """
    begins, ends = _moments(subject, entry, wait)
    order = np.lexsort([ends, begins] if status is None else [-status.astype(float), ends, begins])
    rows = pd.DataFrame({"subject": subject[order], "call": 0 if call is None else call[order]})
    rows["place"] = rows.index
    earlier = rows.assign(time=ends[order])
    later = rows.assign(time=begins[order])[rows.duplicated(["subject", "call"])]
    keys = ["subject", "call", "time"]
    # Where several rows of a subject meet at one time, they pair off in turn.
    earlier, later = (side.assign(turn=side.groupby(keys).cumcount()) for side in (earlier, later))
    pairs = earlier.merge(later, on=[*keys, "turn"])
    pairs = pairs[pairs["place_x"] < pairs["place_y"]]
    following = np.full(len(wait), NO_ROW)
    following[order[pairs["place_x"]]] = order[pairs["place_y"]]
    return following


def first_rows(subject: Array, entry: Array, call: Array | None) -> Array:
    """Marks for the row with which each subject begins; or each of its calls, if they can be told apart."""
    keys = pd.DataFrame({"subject": subject, "call": 0 if call is None else call})
    return ~keys.iloc[np.argsort(entry, kind="stable")].duplicated().sort_index().to_numpy()


def continued_among(following: Array, used: Array) -> Array:
    """Which of the rows used are continued, at once or later, by another that is used."""
    following = following.copy()
    while (skipped := (following != NO_ROW) & ~used[following]).any():
        following[skipped] = following[following[skipped]]
    return following[used] != NO_ROW
