"""The event table: events and exposure by cell."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import (
    Array,
)
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.axes import Grid
from tfhazards_sm.grid.labels import axis_of_labels, doubt_the_order, duration_axis_of
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.tally import Daily, Tally


def whole(count: float) -> float:
    """A count as an int, unless fractional weights went into it."""
    return round(count) if abs(count - round(count)) <= 1e-9 * abs(count) else float(count)


@dataclass(frozen=True, eq=False, repr=False)
class EventTable:
    """Events and time at risk on the grid, as `model.table`.

    Its frames are indexed by the start of each arrival bin, and their columns are the right
    edges of the duration bins.

    Attributes
    ----------
    excluded : dict
        The number of calls left out, by reason.
    censored_at_stop : int
        The number of calls still waiting at the end of the duration axis.
    """

    grid: Grid
    counts: Array  # events
    time: Array  # exposure, in duration bins
    nobs: float
    excluded: dict[str, float] = field(default_factory=dict)
    censored_at_stop: float = 0
    endings: Array | None = None  # calls by the duration bin in which they end
    arrivals: Array | None = None  # calls by arrival bin, those that never waited included
    days: Array | None = None  # days observed, by arrival bin
    daily: Daily | None = None

    @property
    def events(self) -> pd.DataFrame:
        """The number of events in each cell."""
        return self.grid.frame(self.counts)

    @property
    def exposure(self) -> pd.DataFrame:
        """The time at risk in each cell, in the unit of the wait."""
        time = self.time * self.grid.duration.width
        # Whole seconds in 10 s bins should add to 12, not 12.000000000000002.
        rounded = np.round(time, 6)
        return self.grid.frame(np.where(np.abs(time - rounded) <= 1e-13 * time, rounded, time))

    @property
    def rates(self) -> pd.DataFrame:
        """Events over exposure: the raw maximum-likelihood hazard, NaN without exposure."""
        return self.events / self.exposure.where(self.time > 0)

    def __repr__(self) -> str:
        m, p = self.grid.shape
        return f"<EventTable: {m} x {p} cells, {whole(self.counts.sum()):,} events>"

    @classmethod
    def of(cls, grid: Grid, spells: Spells, tally: Tally, censored_at_stop: float) -> EventTable:
        endings, daily = spells.endings().sum(axis=0), tally.observed(grid)
        return cls(
            grid,
            spells.events(),
            np.maximum(spells.exposure(), 0.0),
            whole(len(spells) if spells.calls is None else spells.calls.sum()),
            {reason: whole(count) for reason, count in tally.excluded.items()},
            whole(censored_at_stop),
            endings,
            np.asarray(tally.arrivals),
            np.isfinite(daily.counts).sum(axis=0) if daily else _days_of(spells),
            daily,
        )

    @classmethod
    def from_arrays(cls, events: ArrayLike, exposure: ArrayLike, labels: str = "right") -> EventTable:
        frames = [table for table in (events, exposure) if isinstance(table, pd.DataFrame)]
        counts, time = _checked("events", events), _checked("exposure", exposure)
        if counts.shape != time.shape:
            raise DataError(f"events has shape {counts.shape} and exposure {time.shape}; they must match.")
        if len(frames) == 2 and not all(
            a.equals(b) for a, b in zip(frames[0].axes, frames[1].axes, strict=True)
        ):
            raise DataError("events and exposure must have the same index and columns, in the same order.")
        if (impossible := np.argwhere((counts > 0) & (time == 0))).size:
            raise DataError(
                f"The cell in row {impossible[0, 0]}, column {impossible[0, 1]} has events but no exposure."
            )
        frame = frames[0] if frames else pd.DataFrame(counts)
        doubt_the_order(frame.index)
        grid = Grid(axis_of_labels(frame.index), duration_axis_of(frame.columns, labels))
        return cls(grid, counts, time / grid.duration.width, whole(counts.sum()))


def _days_of(spells: Spells) -> Array:
    return np.full(spells.shape[0], 0 if spells.day is None else len(pd.unique(spells.day)))


def _checked(name: str, table: ArrayLike) -> Array:
    try:
        values = np.array(table, dtype=float, order="C")
    except (TypeError, ValueError):
        raise DataError(f"{name} must hold numbers only.") from None
    if values.ndim != 2 or not values.size:
        raise DataError(
            f"{name} must be a table of arrival bins by duration bins; its shape is {values.shape}."
        )
    if (bad := np.argwhere(~(np.isfinite(values) & (values >= 0)))).size:
        row, column = bad[0]
        raise DataError(
            f"{name} is {values[row, column]} in row {row}, column {column}: "
            "it must be finite and not negative."
        )
    return values
