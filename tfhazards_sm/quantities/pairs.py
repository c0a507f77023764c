"""The pairs of a row and a time at which to predict, placed on the grid."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data, PerRow, Span
from tfhazards_sm.columns.frames import as_frame, is_missing, per_row
from tfhazards_sm.columns.times import waits
from tfhazards_sm.errors import DataError, suggest, warn
from tfhazards_sm.fit.independence import check_same_rows
from tfhazards_sm.fit.reader import Located
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.spelling import unquoted
from tfhazards_sm.grid.axes import SNAP
from tfhazards_sm.quantities.base import Covariates
from tfhazards_sm.text.spans import text_seconds

After: TypeAlias = "Span | PerRow | None"


def _own_rows(data: GriddedData) -> Located:
    rows, spells, axis = (
        data.rows_for("Prediction without newdata"),
        data.spells_for("Prediction"),
        data.table.grid.duration,
    )
    column = spells.cell % axis.size
    wait = np.maximum(axis.edges[column] + spells.fraction * axis.width, 0.0)
    if rows.waits is not None:
        wait = np.minimum(rows.waits, axis.stop)
    everyone = np.ones(len(wait), bool)
    own = Covariates.of(spells)
    return Located(rows.used_index, everyone, own.row, everyone, own.x, wait, None, own.offset, rows.entries)


def _as_waits(given: pd.Series, data: GriddedData) -> Array:
    """Numbers in the unit of the wait, NaN where missing."""
    found, present = np.full(len(given), np.nan), ~is_missing(given)
    found[present] = waits(given[present], data.table.grid.duration.unit, data.reader.options.duration.format)
    return found


def _names_the_entry(after: After, data: GriddedData) -> bool:
    return isinstance(after, str) and after == unquoted(data.formula.entry or "")


def _conditions(data: GriddedData, newdata: Data | None, after: After, rows: Located) -> Array:
    """The time that each row is known to have passed."""
    name = "conditional_after"
    is_entry = _names_the_entry(after, data)
    if is_entry and rows.entry is not None:
        found = np.full(len(rows.index), np.nan)
        found[rows.complete] = rows.entry
        return found
    if is_entry and newdata is None:
        spells, axis = data.spells_for(name), data.table.grid.duration
        assert spells.entry_cell is not None
        assert spells.entry_fraction is not None
        entry = axis.edges[spells.entry_cell % axis.size] + spells.entry_fraction * axis.width
        return np.maximum(entry, 0.0)
    if isinstance(after, str) and newdata is not None and after in (frame := as_frame(newdata)):
        return _as_waits(frame[after], data)
    if isinstance(after, str) and np.isnan(text_seconds(after, "mm:ss")):
        hint = (
            suggest(after, as_frame(newdata).columns) if newdata is not None else " Pass the rows as newdata."
        )
        raise DataError(
            f'{name} is {after!r}, which is neither a column of newdata nor a span such as "5y".{hint}'
        )
    if not pd.api.types.is_list_like(after):
        return np.repeat(_as_waits(pd.Series([after], name=name), data), len(rows.index))
    given = data.rows_for(name).values(after, name) if newdata is None else per_row(after, rows.index, name)
    return _as_waits(given.rename(name), data)


def grid_in_words(data: GriddedData) -> str:
    arrival = f"{data.table.grid.arrival.describe()}, and " if data.formula.arrival else ""
    return f"The grid is {arrival}{data.table.grid.duration.describe()}."


def _as_seen_by(rows: Located, first: Located) -> Covariates:
    """For the rows that are complete for the `first` fit. Those that this one lacks get NaN."""
    seen = Covariates(rows.x, rows.offset, rows.row)
    if np.array_equal(rows.complete, first.complete):
        return seen
    place = np.where(rows.complete, np.cumsum(rows.complete) - 1, -1)[first.complete]
    offset = np.r_[np.zeros(len(rows.x)) if rows.offset is None else rows.offset, np.nan]
    return Covariates(np.pad(rows.x, [(0, 1), (0, 0)])[place], offset[place], first.row)


class Pairs:
    """For fits on one grid. A pair that any of them cannot predict is not `valid`, and a warning counts it.

    Attributes
    ----------
    covariates : list of Covariates
        Of the rows, for each fit.
    call : (pairs,) array
        Each valid pair's place among those rows.
    end, start : pairs of (pairs,) arrays
        The bin of its time and the share of that; and the same for a time that it is known to have passed.
    since : (rows,) array
        The position of that time, even if it is past the pair's own.
    """

    def __init__(
        self, models: list[GriddedData], newdata: Data | None, which: str, times: Array | None, after: After
    ) -> None:
        data = models[0]
        self.axis = axis = data.table.grid.duration
        timeless = which == "linear" and data.reader.design.curves is None
        parts = ("arrival",) * (which != "linear") + ("wait",) * (times is None and not timeless)
        parts += ("entry",) * (_names_the_entry(after, data) and bool(data.reader.options.duration.rounded))
        if newdata is None:
            located = list(map(_own_rows, models))
            check_same_rows(models, "Prediction without newdata")
        else:
            located = [model.reader.locate(newdata, parts) for model in models]
        rows = located[0]
        self.covariates = [_as_seen_by(each, rows) for each in located]
        self.index, self.times = rows.index, None if times is None else pd.Index(times, name="duration")
        if self.times is not None:
            position = np.tile(axis.position(self.times.to_numpy(float)), (len(rows.row), 1))
        elif rows.wait is None:
            position = np.zeros((len(rows.row), 1))
        else:
            position = axis.position(rows.wait)[:, None]
        self.since = since = np.zeros(len(rows.row))
        if after is not None:
            since[:] = axis.position(_conditions(data, newdata, after, rows)[rows.complete])
            if data.reader.options.duration.start:  # every prediction is given that the start was passed
                np.maximum(since, 0.0, out=since)

        cumulative = which not in ("hazard", "linear")
        begun = position >= -SNAP if cumulative else axis.begun(position) | axis.zero_bin
        has_values = np.all([~np.isnan(since), *(each.known for each in self.covariates)], axis=0)
        in_range = begun & (position <= axis.end + SNAP) & (since >= -SNAP)[:, None]
        on_grid = (rows.inside & has_values)[:, None] & (in_range | timeless)
        self.valid = np.zeros((len(rows.index), position.shape[1]), bool)
        self.valid[rows.complete] = on_grid
        if not self.valid.all():
            self._warn(data, (len(rows.index) - has_values.sum()) * position.shape[1])

        self.call = np.nonzero(on_grid)[0]
        position = np.maximum(position[on_grid], 0.0)
        self.end, self.start = axis.locate(position), None
        if after is not None and cumulative:
            self.start = axis.locate(np.clip(since[self.call], 0.0, position))

    def _warn(self, data: GriddedData, lacking: int) -> None:
        counts = {"off the grid": (~self.valid).sum() - lacking, "with missing values": lacking}
        warn(
            f"{(~self.valid).sum():,} of {self.valid.size:,} predictions are NaN: "
            + ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
            + f". {grid_in_words(data)}"
        )

    def shaped(self, values: Array) -> Array:
        """One value a valid pair, as rows x times."""
        full = np.full(self.valid.shape, np.nan)
        full[self.valid] = values
        return full

    @property
    def labels(self) -> pd.Index:
        """Of all the pairs, row by row."""
        if self.times is None:
            return self.index
        return pd.MultiIndex.from_product([self.index.to_flat_index(), self.times])
