"""Hazard, cumulative hazard and survival of single calls."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data, PerRow, Span
from tfhazards_sm.columns.frames import as_frame, is_missing, per_row
from tfhazards_sm.columns.times import waits
from tfhazards_sm.errors import DataError, check_choice, suggest, warn
from tfhazards_sm.fit.reader import Located
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.spelling import unquoted
from tfhazards_sm.grid.axes import SNAP
from tfhazards_sm.solvers.sample import Solution
from tfhazards_sm.solvers.threads import one_blas_thread
from tfhazards_sm.text.spans import text_seconds

CERTAIN = 1 - 1e-12
After: TypeAlias = "Span | PerRow | None"


def _own_rows(data: GriddedData) -> Located:
    rows, spells, axis = (
        data.rows_for("Prediction without newdata"),
        data.spells_for("Prediction"),
        data.table.grid.duration,
    )
    row, column = np.divmod(spells.cell, axis.size)
    wait = np.maximum(axis.edges[column] + spells.fraction * axis.width, 0.0)
    if rows.waits is not None:
        wait = np.minimum(rows.waits, axis.stop)
    everyone = np.ones(len(wait), bool)
    x = spells.x if spells.level is None else np.column_stack([spells.x, spells.level])
    return Located(rows.used_index, everyone, row, everyone, x, wait, None, spells.offset, rows.entries)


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


class Prediction:
    """Predictions from a surface (hazard per bin), at pairs of a row and a time.

    The bin of zero waits holds a probability rather than a rate, so it adds -log(1 - p) to
    the cumulative hazard. `value` is the hazard, the cumulative hazard or the linear predictor.
    """

    def __init__(
        self,
        data: GriddedData,
        hazard: Array,
        beta: Array,
        newdata: Data | None,
        which: str,
        times: Array | None,
        after: After = None,
    ) -> None:
        check_choice("which", which, ("hazard", "cumhazard", "survival", "linear"))
        self.which, self.axis, self.design = which, data.table.grid.duration, data.reader.design
        self.hazard, self.beta, axis = hazard, beta, self.axis
        self.varies = self.design.curves is not None
        timeless = which == "linear" and not self.varies
        parts = ("arrival",) * (which != "linear") + ("wait",) * (times is None and not timeless)
        parts += ("entry",) * (_names_the_entry(after, data) and bool(data.reader.options.duration.rounded))
        self.rows = rows = _own_rows(data) if newdata is None else data.reader.locate(newdata, parts)
        self.index, self.times = rows.index, None if times is None else pd.Index(times, name="duration")
        if self.times is not None:
            position = np.tile(axis.position(self.times.to_numpy(float)), (len(rows.row), 1))
        else:
            position = (
                np.zeros((len(rows.row), 1)) if rows.wait is None else axis.position(rows.wait)[:, None]
            )
        since = np.zeros(len(rows.row))
        if after is not None:
            since = axis.position(_conditions(data, newdata, after, rows)[rows.complete])
            if data.reader.options.duration.start:  # every prediction is given that the start was passed
                since = np.maximum(since, 0.0)

        self.cumulative = which in ("cumhazard", "survival")
        begun = position >= -SNAP if self.cumulative else axis.begun(position) | axis.zero_bin
        has_values = ~np.isnan(rows.x.sum(axis=1) + since + (0.0 if rows.offset is None else rows.offset))
        in_range = begun & (position <= axis.end + SNAP) & (since >= -SNAP)[:, None]
        on_grid = (rows.inside & has_values)[:, None] & (in_range | timeless)
        self.valid = np.zeros((len(rows.index), position.shape[1]), bool)
        self.valid[rows.complete] = on_grid
        if not self.valid.all():
            self._warn(data, (len(rows.index) - has_values.sum()) * position.shape[1])

        self.call = np.nonzero(on_grid)[0]
        position = np.maximum(position[on_grid], 0.0)
        self.row, self.end = rows.row[self.call], axis.locate(position)
        self.start = None
        if after is not None and self.cumulative:
            self.start = axis.locate(np.clip(since[self.call], 0.0, position))
        self.value = np.concatenate([np.zeros(0), *map(self._value, self._batches(self.varies))])

    def _warn(self, data: GriddedData, lacking: int) -> None:
        counts = {"off the grid": (~self.valid).sum() - lacking, "with missing values": lacking}
        arrival = f"{data.table.grid.arrival.describe()}, and " if data.formula.arrival else ""
        warn(
            f"{(~self.valid).sum():,} of {self.valid.size:,} predictions are NaN: "
            + ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
            + f". The grid is {arrival}{self.axis.describe()}."
        )

    def _batches(self, by_bin: bool) -> Iterator[slice]:
        """Of the pairs; few enough, if `by_bin`, to hold a value for each of their bins."""
        step = max(min(500_000 // self.axis.size, 8192), 1) if by_bin else 1_000_000
        return (slice(first, first + step) for first in range(0, len(self.call), step))

    def _linear(self, part: slice) -> tuple[Array, Array, Array]:
        """Of each row that these pairs belong to; each pair's place among those; and the rows."""
        new, offset = np.diff(self.call[part], prepend=-1) > 0, self.rows.offset
        own, calls = self.call[part][new], np.cumsum(new) - 1
        return (
            self.design.linear(self.rows.x[own], None if offset is None else offset[own], self.beta),
            calls,
            own,
        )

    def _value(self, part: slice) -> Array:
        linear, place, own = self._linear(part)
        column = self.end[0][part]
        if not self.cumulative:
            at_end = linear[place, column if self.varies else 0]
            return (
                at_end
                if self.which == "linear"
                else np.exp(at_end) * self.hazard[self.row[part], column] / self.axis.width
            )
        # With varying effects each row has a curve of its own; otherwise it scales its arrival bin's.
        level, curve, scale = self.hazard.copy(), self.row[part], np.exp(linear[place, 0])
        if self.varies:
            level, curve, scale = self.hazard[self.rows.row[own]] * np.exp(linear), place, np.ones(len(place))
        atom = np.minimum(scale * level[curve, 0], CERTAIN) * (self.axis.zero_bin and self.start is None)
        level[:, : int(self.axis.zero_bin)] = 0.0
        before = np.cumsum(level, axis=1) - level

        def until(bins: Array, shares: Array) -> Array:
            return before[curve, bins[part]] + shares[part] * level[curve, bins[part]]

        return scale * (until(*self.end) - (0.0 if self.start is None else until(*self.start))) - np.log1p(
            -atom
        )

    def _slopes(self, part: slice) -> tuple[Array, Array]:
        """These values' derivatives by their row's hazards (pairs, p), and by the row's covariate effects.

        The latter are (pairs, q) factors of the covariates, and then one for a frailty.
        """
        linear, place, _ = self._linear(part)
        bins, curves = np.arange(self.axis.size), self.design.curves
        curves = np.ones((len(bins), 1)) if curves is None else np.column_stack([curves, np.ones(len(bins))])

        def until(column: Array, share: Array) -> Array:
            return np.clip((column[part] + share[part])[:, None] - bins, 0.0, 1.0)

        if self.which == "linear":
            return np.zeros((len(place), len(bins))), curves[self.end[0][part]]
        risk, hazard = np.exp(linear[place]), self.hazard[self.row[part]]
        time = until(*self.end) if self.cumulative else (bins == self.end[0][part, None]) / self.axis.width
        if self.start is not None:
            time -= until(*self.start)
        elif self.cumulative and self.axis.zero_bin:
            time[:, 0] /= 1 - np.minimum(risk[:, 0] * hazard[:, 0], CERTAIN)
        return risk * time, (risk * time * hazard) @ curves

    def shaped(self, values: Array) -> Array:
        full = np.full(self.valid.shape, np.nan)
        full[self.valid] = values
        return full

    @property
    def predicted(self) -> pd.Series | pd.DataFrame:
        values = self.shaped(np.exp(-self.value) if self.which == "survival" else self.value)
        if self.times is None:
            return pd.Series(values[:, 0], index=self.index, name=self.which)
        return pd.DataFrame(values, index=self.index, columns=self.times)

    @one_blas_thread()
    def standard_errors(self, solution: Solution, errors: Iterable[tuple[Array, Array, Array]]) -> Array:
        """Of `value`, by the delta method from a root of the covariance."""
        variance, q = np.zeros(len(self.row)), len(self.design.names)
        assert solution.posterior is not None
        for number, (d_beta, d_left, d_right) in enumerate(errors):
            for part in self._batches(by_bin=True):
                (by_hazard, factors), row = self._slopes(part), self.row[part]
                x, own = solution.posterior.slopes(self.design.by_effect(self.rows.x[self.call[part]]))
                by_beta = x * factors[:, -1:]
                if self.varies:
                    by_beta[:, :q] = x[:, :q] * factors[:, :q]
                variance[part] += own * factors[:, -1] ** 2 * (number == 0)
                error = d_beta @ by_beta.T + np.einsum(
                    "nil,il->ni", d_left[:, row], by_hazard @ solution.right
                )
                for layer, left in enumerate(solution.left.T):
                    error += np.ascontiguousarray(d_right[:, :, layer]) @ by_hazard.T * left[row]
                variance[part] += (error**2).sum(axis=0)
        return np.sqrt(variance)
