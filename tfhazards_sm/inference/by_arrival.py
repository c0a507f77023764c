"""Chances for each arrival bin: of one stated row, or in the mean of the fits' own rows in that bin."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data
from tfhazards_sm.errors import DataError, NotAvailableError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.answers import Answers
from tfhazards_sm.inference.drawing import seen_at
from tfhazards_sm.inference.survival import times_to_draw
from tfhazards_sm.quantities.base import Covariates, Estimate
from tfhazards_sm.quantities.course import Target
from tfhazards_sm.quantities.means import Mean
from tfhazards_sm.quantities.population import Population
from tfhazards_sm.quantities.settings import Settings
from tfhazards_sm.quantities.subjects import own_subjects


class Stated(NamedTuple):
    """One row's columns and offset for each fit, and some words for it."""

    rows: list[tuple[Array, float]]
    words: str


def stated_row(fits: list[Fit], covariates: Data | None) -> Stated | None:
    """None if the fits have covariates, and none are given."""
    adjusted = [fit for fit in fits if fit.data.has_covariates]
    if adjusted and covariates is None:
        return None
    rows = [fit.data.reader.covariates_of(covariates) for fit in fits]
    words = (seen_at(fit, covariates)[2].removeprefix("For ").split(", ") for fit in adjusted)
    return Stated(
        rows, "For " * bool(adjusted) + ", ".join(dict.fromkeys(one for each in words for one in each))
    )


class ByArrival:
    """For fits of competing causes."""

    def __init__(self, fits: list[Fit], stated: Stated | None) -> None:
        self._fits, self._grid, self._stated = fits, fits[0].grid, stated
        of_bin = " of each arrival bin" * (fits[0].data.formula.arrival is not None)
        self.whom = stated.words if stated else f"Means over the {fits[0].data.noun}s{of_bin}"

    @cached_property
    def _everyone(self) -> Population:
        try:
            return own_subjects([fit.data for fit in self._fits], Settings({}), "A mean over the rows")
        except NotAvailableError:
            raise DataError(
                "The fits have covariates, and no rows in common to average over, as when they were loaded "
                "from files. Say whom the frames and the plot are for, with covariates={...} in "
                "cumulative_incidence, or use predict with newdata."
            ) from None

    def _in_bin(self, row: int) -> Population:
        if self._stated is None:
            return self._everyone.take(np.flatnonzero(self._everyone.settings[0][0].row == row))
        one = [Covariates(x[None], np.array([offset]), np.array([row])) for x, offset in self._stated.rows]
        return Population([one], np.ones(1), np.ones(1))

    def frame(self, target: Target) -> pd.DataFrame:
        found, times = np.full(self._grid.shape, np.nan), self._grid.duration.edges[1:]
        estimates = [Estimate.of(fit.solution) for fit in self._fits]
        for row in range(len(found)):
            if len(population := self._in_bin(row)):
                found[row] = Mean(self._fits, population, target, times, None).values(estimates)
        return self._grid.frame(found)

    def curve(self, answers: Answers, target: Target, row: int, alpha: float) -> Array:
        """Along the duration, as `Answers.curve` gives it."""
        axis, population = self._grid.duration, self._in_bin(row)
        if not len(population):
            start = self._grid.arrival.format(self._grid.arrival.edges[row])
            raise DataError(
                f"There are no rows to average over at {start}. Give covariates=, or another at=."
            )
        times = times_to_draw(axis.start, axis.stop)
        return answers.curve(times, answers.interval(population, target, times), alpha)

    def at_the_stop(self, answers: Answers, target: Target, alpha: float) -> Array:
        """The same columns, with a row for each arrival bin."""
        stop, found = np.array([self._grid.duration.stop]), {}
        for row in range(self._grid.shape[0]):
            if len(population := self._in_bin(row)):
                found[row] = answers.curve(stop, answers.interval(population, target, stop), alpha)[0]
        return pd.DataFrame(found).T.reindex(range(self._grid.shape[0])).to_numpy()
