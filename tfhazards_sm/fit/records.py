"""The two records at the middle of the package: data on a grid, and a fit of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow
from tfhazards_sm.columns.frames import per_row
from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.fit.census import Census
from tfhazards_sm.fit.reader import RowReader
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.grid.axes import ClockAxis, Grid
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.solvers.factors import Factors, identify
from tfhazards_sm.solvers.sample import Settings, Solution
from tfhazards_sm.solvers.smoothing import Precisions


@lru_cache(maxsize=2)
def _factor_names(shape: tuple[int, int], rank: int) -> tuple[str, ...]:
    return tuple(
        f"{letter}{layer + 1}_{index}"
        for letter, size in zip("UV", shape, strict=True)
        for index in range(size)
        for layer in range(rank)
    )


@dataclass(frozen=True)
class SourceRows:
    """The index of the user's frame, and which of its rows became spells.

    `blanks` counts the rows that each column's missing values cost. If the waits were rounded, `entries`
    and `waits` are those at which to predict for the rows used. `sampling` weights are theirs, as given.
    So are the `columns` of their covariates. If subjects have several rows, `first` marks where each begins.
    """

    index: pd.Index
    used: Array
    blanks: dict[str, float]
    columns: pd.DataFrame
    first: Array | None = None
    entries: Array | None = None
    waits: Array | None = None
    sampling: Array | None = None

    @property
    def used_index(self) -> pd.Index:
        return self.index[self.used]

    def values(self, values: PerRow, name: str) -> pd.Series:
        """One value for each row used, from one for each row of the frame or for each row used."""
        if np.asarray(values).shape == (self.used.sum(),) and not self.used.all():
            return per_row(values, self.used_index, name)
        return per_row(values, self.index, name).iloc[self.used]


@dataclass(frozen=True, eq=False)
class GriddedData:
    """The data on a grid, with the means to read new rows the same way.

    A loaded fit and a model of a table have no `spells`, and a model of a Dask frame has no
    `source_rows`. `unfit_reason` says why the covariates cannot be fitted, if they cannot. A model of a
    table has no `census`.
    """

    reader: RowReader
    table: EventTable
    spells: Spells | None = None
    source_rows: SourceRows | None = None
    unfit_reason: str | None = None
    whole_weights: bool = True
    census: Census | None = None

    @property
    def formula(self) -> Formula:
        return self.reader.formula

    @cached_property
    def effect_names(self) -> list[str]:
        return self.reader.design.effect_names

    @property
    def has_covariates(self) -> bool:
        return bool(self.effect_names or self.formula.offsets)

    @property
    def noun(self) -> str:
        """Rows are calls only where there is a time of day, and no call can have been cut into several."""
        return (
            "call" if isinstance(self.table.grid.arrival, ClockAxis) and self.formula.entry is None else "row"
        )

    @property
    def recurs_within_a_wait(self) -> bool:
        """Rows with no entries, or with times of arrival, may be the separate waits of one caller."""
        of_calls = isinstance(self.table.grid.arrival, ClockAxis)
        return bool(self.census and self.census.recurrent and self.formula.entry and not of_calls)

    def name_of(self, kind: str) -> str:
        """Of a kind of independent part."""
        return self.noun if kind == "row" else kind

    def param_names(self, rank: int) -> list[str]:
        return [*self.effect_names, *_factor_names(self.table.grid.shape, rank)]

    def spells_for(self, purpose: str) -> Spells:
        if self.spells is None:
            raise NotAvailableError(
                f"{purpose} needs the rows of the data, and this model has none: it was loaded from a file, "
                "made from a table, or had remove_data() called. Fit it again with from_formula."
            )
        return self.spells

    def rows_for(self, purpose: str) -> SourceRows:
        self.spells_for(purpose)
        if self.source_rows is None:
            raise NotAvailableError(
                f"{purpose} needs single rows, and a model made from a Dask frame keeps only tables."
            )
        return self.source_rows

    def without_rows(self) -> GriddedData:
        return replace(self, spells=None, source_rows=None)


def lost_to_blanks(models: dict[str, GriddedData]) -> str:
    """A sentence for each column whose missing values cost some of these models rows, but not all."""
    blanks = {name: data.source_rows.blanks for name, data in models.items() if data.source_rows}
    return "".join(
        f" {column} is missing in {count:,.0f} rows, which {name} leaves out: drop them from the data first."
        for name, own in blanks.items()
        for column, count in own.items()
        if any(column not in other for other in blanks.values())
    )


@dataclass(frozen=True, eq=False)
class Fit:
    """A solution, with the data and settings that gave it.

    `weighted_time` is the exposure in bins, weighted by each call's relative risk. `n_groups`
    counts the parts that the covariance allows for, unless they are days. `factor_weights` are those of
    the arrival bins in the factors; by default the bins count alike.
    """

    data: GriddedData
    settings: Settings
    solution: Solution
    llf: float
    weighted_time: Array
    n_groups: int | None = None
    factor_weights: Array | None = None

    @property
    def table(self) -> EventTable:
        return self.data.table

    @property
    def grid(self) -> Grid:
        return self.table.grid

    @property
    def width(self) -> float:
        """Of a duration bin. The solution is per bin, and what users see is per unit of the wait."""
        return self.grid.duration.width

    @property
    def hazard(self) -> Array:
        return self.solution.hazard / self.width

    @property
    def expected(self) -> Array:
        return self.weighted_time * self.solution.hazard

    @cached_property
    def factors(self) -> Factors:
        return identify(self.solution.left, self.solution.right / self.width, self.factor_weights)

    @property
    def params(self) -> pd.Series:
        values = np.concatenate([self.solution.effects, self.factors.u.ravel(), self.factors.v.ravel()])
        return pd.Series(values, index=self.data.param_names(self.settings.rank))

    @property
    def precisions(self) -> Precisions:
        prior, found = self.data.reader.design.prior, self.solution.shrinkage
        if prior is None or found is None:
            return ()
        return tuple(zip(prior.names, found.precision.tolist(), found.dispersion.tolist(), strict=True))

    @property
    def period(self) -> float | None:
        """In the unit of the wait. One that was stated holds even if the data show no loop."""
        stated, loop = self.data.reader.options.duration.period, self.solution.loop
        if isinstance(stated, float):
            return stated
        return None if loop is None else float(f"{loop.period * self.width:.14g}")

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.solution.edf

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.table.nobs)) * self.solution.edf

    def without_rows(self) -> Fit:
        return replace(self, data=self.data.without_rows())

    def at(self, x: Array, offset: float) -> Fit:
        """The same fit, with its surface and covariance for these covariates in place of 0."""
        solution, design = self.solution, self.data.reader.design
        factor, covariance = (
            np.exp(design.linear(x[None], np.array([offset]), solution.effects)).T,
            solution.posterior,
        )
        if covariance is not None:
            (slopes,), (own,) = covariance.slopes(design.by_effect(x[None]))
            by_bin = np.tile(slopes, (len(solution.right), 1))
            by_bin[:, : len(design.names)] *= 1.0 if design.curves is None else design.curves
            covariance = covariance.moved(by_bin.repeat(self.settings.rank, 0), own)
        solution = replace(
            solution, right=solution.right * factor, floor=solution.floor * factor.min(), posterior=covariance
        )
        return replace(self, solution=solution, weighted_time=self.weighted_time / factor.T)
