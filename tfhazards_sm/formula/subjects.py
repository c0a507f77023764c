"""How rows stand to subjects: their counts, weights, ids and clusters, and which row continues which."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.columns.frames import is_missing, per_row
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


def _column(given: PerRow, data: pd.DataFrame, name: str) -> pd.Series:
    if isinstance(given, str):
        if given not in data.columns:
            raise DataError(f"{name} names no column: {given!r}.{suggest(given, data.columns)}")
        given = data[given]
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


def following_rows(subject: Array, entry: Array, wait: Array, call: Array | None = None) -> Array:
    """For each row, the one of its subject that begins where it ends, or `NO_ROW`.

    Where a subject may wait several times, `call` tells those apart.
    """
    tick = 1e-10 * max(float(wait.max(initial=0)), 1e-100)  # so that 0.1 + 0.2 meets 0.3
    begins, ends = (np.round(times / tick) for times in (entry, wait))
    order = np.lexsort([ends, begins, subject])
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


def continued_among(following: Array, used: Array) -> Array:
    """Which of the rows used are continued, at once or later, by another that is used."""
    following = following.copy()
    while (skipped := (following != NO_ROW) & ~used[following]).any():
        following[skipped] = following[following[skipped]]
    return following[used] != NO_ROW
