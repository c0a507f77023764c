"""Hazard, cumulative hazard and survival of single calls."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array, Data, PerRow
from tfhazards_sm.errors import check_choice, warn
from tfhazards_sm.fit.build import no_rows
from tfhazards_sm.fit.reader import Located
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.formula.rows import MISSING
from tfhazards_sm.formula.times import waits
from tfhazards_sm.grid.axes import SNAP
from tfhazards_sm.solvers.sample import Solution
from tfhazards_sm.solvers.threads import one_blas_thread

CERTAIN = 1 - 1e-12


def _own_rows(data: GriddedData) -> Located:
    index = data.rows_for("Prediction without newdata").used_index
    spells, axis = data.spells_for("Prediction"), data.table.grid.duration
    row, column = np.divmod(spells.cell, axis.size)
    everyone = np.ones(len(index), bool)
    wait = np.maximum(axis.edges[column] + spells.fraction * axis.width, 0.0)
    return Located(index, everyone, row, everyone, spells.x, wait)


class Prediction:
    """Predictions from a surface (hazard per bin), at pairs of a row and a time.

    The bin of zero waits holds a probability rather than a rate, so it adds -log(1 - p) to
    the cumulative hazard.
    """

    def __init__(
        self,
        data: GriddedData,
        hazard: Array,
        beta: Array,
        newdata: Data | None,
        which: str,
        times: ArrayLike | None,
    ) -> None:
        check_choice("which", which, ("hazard", "cumhazard", "survival"))
        reader, axis = data.reader, data.table.grid.duration
        rows = (
            _own_rows(data)
            if newdata is None
            else reader.locate(newdata, ("arrival", "wait") if times is None else ("arrival",))
        )
        self.which, self.axis, self.index, self.times = which, axis, rows.index, None
        if times is None:
            assert rows.wait is not None
            position = axis.position(rows.wait)[:, None]
        else:
            given = pd.Series(times if np.ndim(times) else [times], name="times")
            self.times = pd.Index(waits(given, axis.unit, reader.options.duration.format), name="duration")
            position = np.broadcast_to(
                axis.position(self.times.to_numpy(dtype=float)), (len(rows.row), len(given))
            )

        begun = axis.begun(position) | axis.zero_bin if which == "hazard" else position >= -SNAP
        on_grid = rows.inside[:, None] & begun & (position <= axis.end + SNAP)
        has_values = ~np.isnan(rows.x.sum(axis=1))
        on_grid &= has_values[:, None]
        self.valid = np.zeros((len(rows.index), position.shape[1]), bool)
        self.valid[rows.complete] = on_grid
        if not self.valid.all():
            lacking = (len(rows.index) - has_values.sum()) * position.shape[1]
            counts = {"off the grid": (~self.valid).sum() - lacking, "with missing values": lacking}
            warn(
                f"{(~self.valid).sum():,} of {self.valid.size:,} predictions are NaN: "
                + ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
                + f". The grid is {reader.grid.arrival.describe()}, and {axis.describe()}."
            )

        self.call = np.nonzero(on_grid)[0]
        self.x, self.row = rows.x, rows.row[self.call]
        self.column, self.fraction = axis.locate(np.maximum(position[on_grid], 0.0))
        self.risk = np.exp(rows.x @ beta)[self.call]
        self.atom = (
            np.minimum(self.risk * hazard[self.row, 0], CERTAIN)
            if axis.zero_bin and which != "hazard"
            else np.zeros(len(self.row))
        )
        flat = self.row * axis.size + self.column
        level, before = self._running(hazard)
        self.rest = self.risk * (before.ravel()[flat] + self._share() * level.ravel()[flat])
        self.value = self.rest - np.log1p(-self.atom)

    def _share(self) -> Array:
        return np.full(len(self.row), 1 / self.axis.width) if self.which == "hazard" else self.fraction

    def _running(self, values: Array) -> tuple[Array, Array]:
        """Values by duration bin (axis 1), and what has accumulated before each."""
        if self.which == "hazard":
            return values, np.zeros_like(values)
        if self.axis.zero_bin:
            values = values.copy()
            values[:, 0] = 0.0
        return values, np.cumsum(values, axis=1) - values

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
        """Of the hazard or the cumulative hazard, by the delta method from a root of the covariance."""
        variance, share = np.zeros(len(self.row)), self._share()[:, None]
        level, before = (values[0] for values in self._running(solution.right[None]))
        for d_beta, d_left, d_right in errors:
            d_level, d_before = self._running(d_right)
            for first in range(0, len(self.row), 4096):
                part = slice(first, first + 4096)
                row, column, risk = self.row[part], self.column[part], self.risk[part]
                linear = d_beta @ self.x[self.call[part]].T
                along = d_left[:, row] * (before[column] + share[part] * level[column])
                along += solution.left[row] * (d_before[:, column] + share[part] * d_level[:, column])
                error = risk * along.sum(axis=2) + self.rest[part] * linear
                if self.atom.any():
                    zero = d_left[:, row] @ solution.right[0] + d_right[:, 0] @ solution.left[row].T
                    error += (risk * zero + self.atom[part] * linear) / (1 - self.atom[part])
                variance[part] += (error**2).sum(axis=0)
        return np.sqrt(variance)


def holdout_loglike(fit: Fit, newdata: Data, freq_weights: PerRow | None) -> float:
    binned = fit.data.reader.bin(newdata, freq_weights)
    spells = binned.spells
    if not len(spells):
        raise no_rows(binned.tally.excluded)
    if missing := binned.tally.excluded.get(MISSING):
        warn(f"{missing:,.0f} calls with missing values are left out of the log-likelihood.")
    per_call = spells.loglike(fit.solution.hazard, fit.solution.effects) - spells.event * np.log(fit.width)
    return float(spells.weights @ per_call)
