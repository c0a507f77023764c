"""Calls that a log holds in several rows, as when a covariate changes during the wait."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import warn
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.subjects import NO_ROW, following_rows, numbered


def _meeting(moment: Array, entry: Array, wait: Array, status: Array) -> Array:
    """For each censored row, one with the same arrival that enters as it ends; or `NO_ROW`."""
    rows = pd.DataFrame({"moment": moment, "place": np.arange(len(moment))})
    sides = [rows.assign(time=wait)[(status == 0) & (wait > entry)], rows.assign(time=entry)[entry > 0]]
    earlier, later = (side.assign(turn=side.groupby(["moment", "time"]).cumcount()) for side in sides)
    pairs, following = earlier.merge(later, on=["moment", "time", "turn"]), np.full(len(rows), NO_ROW)
    following[pairs["place_x"]] = pairs["place_y"]
    return following


def rows_that_follow(data: GriddedData, frame: pd.DataFrame, calls: pd.DataFrame) -> Array | None:
    """The row that continues each, if a call may be held in several."""
    entry = data.reader.response("entry", frame)
    if entry is None or not calls["wait"].notna().any():
        return None
    rows = calls.index.to_numpy()
    entry, wait = np.nan_to_num(entry[rows]), calls["wait"].fillna(np.inf).to_numpy()
    moment, status = calls["moment"].to_numpy(), calls["abandoned"].fillna(0).to_numpy()
    if (ids := data.reader.label_column("subject", frame)) is not None:
        return following_rows(numbered(ids.iloc[rows]), entry, wait, moment, status)
    # With no ids, the rows of a call share its arrival. So may two calls, and one unit later shows how often.
    found, chance = (_meeting(moment, entry + late * (entry > 0), wait, status) for late in (0, 1))
    joined = int((found != NO_ROW).sum())
    if joined <= 3 * (chance != NO_ROW).sum() + 5 and joined < max(0.9 * (entry > 0).sum(), 1):
        return None
    warn(
        f"{joined:,} rows begin where an earlier row with the same arrival ends, so they are taken for later "
        "parts of those calls. Fit with id= to say which rows are one call."
    )
    return found


def joined_calls(calls: pd.DataFrame, following: Array) -> tuple[pd.DataFrame, Array]:
    """A call has its first row's covariates, and its last row's ending. Also each row's first."""
    first = np.arange(len(calls))
    first[following[following != NO_ROW]] = np.flatnonzero(following != NO_ROW)
    while (first[first] != first).any():
        first = first[first]
    last = np.flatnonzero(following == NO_ROW)
    longest = calls["service"].groupby(first).transform("max").to_numpy()
    endings = {name: calls[name].to_numpy()[last] for name in ("wait", "abandoned", "answered")}
    return calls.iloc[first[last]].assign(service=longest[last], **endings), calls.index.to_numpy()[first]
