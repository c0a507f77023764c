"""Competing risks: from each cause's hazard to the chance of ending by that cause."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Data, Moment, Panels
from tfhazards_sm.comparison.compare import check_same_calls
from tfhazards_sm.errors import DataError, TFHazardsError
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.inference.drawing import support_of
from tfhazards_sm.plots import comparison as plots
from tfhazards_sm.results import TFHazardsResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CumulativeIncidence(Mapping[str, pd.DataFrame]):
    """A mapping from each cause to the chance of having ended by it, by arrival bin and wait.

    Attributes
    ----------
    waiting : DataFrame
        The chance of still waiting. With the causes, it adds to 1.
    """

    def __init__(self, causes: dict[str, pd.DataFrame], waiting: pd.DataFrame, data: GriddedData) -> None:
        self._causes, self.waiting = causes, waiting
        self._reader, self._support = data.reader, support_of(data)

    def __getitem__(self, cause: str) -> pd.DataFrame:
        return self._causes[cause]

    def __iter__(self) -> Iterator[str]:
        return iter(self._causes)

    def __len__(self) -> int:
        return len(self._causes)

    def __repr__(self) -> str:
        return f"<CumulativeIncidence: {', '.join(self)}>"

    def plot(self, at: Moment | None = None, ax: Panels = None) -> Figure:
        """Stack the outcomes by wait for arrivals `at` one time (by default that of the median
        call), and by arrival time at the longest wait, on two axes; returns the figure."""
        row = self._support.rows_at([0.5])[0] if at is None else self._reader.row_at(at)
        return plots.incidence(self._support, self._causes, self.waiting, row, ax)


def _recurs_within_a_wait(data: GriddedData) -> bool:
    """Rows with no entries, or with times of arrival, may be the separate waits of one caller."""
    of_calls = isinstance(data.table.grid.arrival, ClockAxis)
    return bool(data.census and data.census.recurrent and data.formula.entry and not of_calls)


def _check_that_they_compete(causes: list[GriddedData]) -> None:
    """Each wait ends once, by one cause at most."""
    with_ids = [data.table.endings for data in causes if data.census and data.census.subjects]
    ends = [endings.sum() for endings in with_ids if endings is not None]
    # An event is an ending even if a later row follows it, so the causes' endings then differ.
    if not np.allclose(ends, ends[:1], rtol=1e-9) or any(map(_recurs_within_a_wait, causes)):
        raise DataError(
            "Some subjects go on after an event, as with recurrent events, so the causes do not compete. "
            "For the chance of each as the first, fit the rows up to each subject's first event."
        )
    table, counts = causes[0].table, np.array([data.table.counts for data in causes])
    too_many = table.endings is not None and counts.sum(axis=(0, 1)) > table.endings * (1 + 1e-9)
    if (
        len(np.unique(counts, axis=0)) < len(counts)
        or (too_many & table.grid.duration.before_the_last_unit).any()
    ):
        raise DataError("The causes overlap: some calls are events in more than one of the fits.")


def cumulative_incidence(
    *, covariates: Data | None = None, **causes: TFHazardsResults
) -> CumulativeIncidence:
    """Join fits of competing causes into the chance of each outcome by each wait.

    With H the sum of the causes' hazards and S the chance of still waiting, a bin of width w
    adds `S * (1 - exp(-H w)) * h / H` to the cause with hazard h. All the chances are for a call
    that waits past the start of the duration axis.

    Parameters
    ----------
    covariates : dict or one-row DataFrame, optional
        The caller's covariates, if the fits have any.
    **causes : TFHazardsResults
        Such as `abandoned=res1, answered=res2`, fitted to the same calls on the same grid.

    Returns
    -------
    CumulativeIncidence
    """
    if len(causes) < 2:
        raise TFHazardsError(
            "Give a fit for each cause, as in cumulative_incidence(abandoned=res1, answered=res2)."
        )
    check_same_calls(causes, same_events=False)
    _check_that_they_compete([res.record.data for res in causes.values()])
    first = next(iter(causes.values()))
    grid = first.record.grid
    widths = np.diff(grid.duration.edges) / grid.duration.width
    hazards = {
        cause: res.record.solution.hazard
        * widths
        * res.record.data.reader.relative_risk(covariates, res.record.solution.effects)
        for cause, res in causes.items()
    }
    total = np.sum(list(hazards.values()), axis=0)
    ending = -np.expm1(-total)
    if grid.duration.zero_bin:
        ending[:, 0] = np.minimum(total[:, 0], 1.0)
    waiting = np.cumprod(1 - ending, axis=1)
    ends_here = ending * np.column_stack([np.ones(len(total)), waiting[:, :-1]])
    frames = {
        cause: grid.frame(np.cumsum(ends_here * hazard / total, axis=1)) for cause, hazard in hazards.items()
    }
    return CumulativeIncidence(frames, grid.frame(waiting), first.record.data)
