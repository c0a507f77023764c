"""A formula and a frame, or a finished table, to what a model is made of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import PerRow, Variables
from tfhazards_sm.errors import DataError, check_choice, first_bad
from tfhazards_sm.fit.estimability import level_without_events, uses_the_wait
from tfhazards_sm.fit.reader import RowReader, worth_keeping
from tfhazards_sm.fit.records import GriddedData, SourceRows
from tfhazards_sm.formula.covariates import Categories, Design, Factor, Transforms, Value, missing_in, take
from tfhazards_sm.formula.options import ClockOptions, CohortOptions, DurationOptions, Options, read_options
from tfhazards_sm.formula.parse import Formula, parse
from tfhazards_sm.formula.rows import NOT_IN_SUBSET, Rows, all_codes, factor_codes, is_missing, read_rows
from tfhazards_sm.formula.scope import Scope, caller_variables
from tfhazards_sm.formula.status import event_code
from tfhazards_sm.grid.axes import ClockAxis, CohortAxis, Grid
from tfhazards_sm.grid.binning import Binned, bin_rows
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.survey import Survey, check_stated_size, survey
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.solvers.threads import one_blas_thread


@dataclass(frozen=True)
class ModelSpec:
    """The arguments of `from_formula`, but for the data."""

    formula: Formula
    options: Options
    caller: Variables
    subset: PerRow | None = None
    freq_weights: PerRow | None = None
    missing: str = "drop"
    event_code: int | None = None  # if it was settled on more rows than these
    outside: str = NOT_IN_SUBSET  # the reason to give for rows outside the subset

    @classmethod
    def of(cls, formula: str, subset: PerRow | None, freq_weights: PerRow | None, missing: str) -> ModelSpec:
        check_choice("missing", missing, ("drop", "raise"))
        parsed, caller = parse(formula), caller_variables()
        options = read_options(parsed, caller)
        check_stated_size(options)
        return cls(parsed, options, caller, subset, freq_weights, missing)

    def scope(self, data: pd.DataFrame) -> Scope:
        return Scope.find(self.formula, all_codes(self.formula), data, self.caller)

    def rows(self, data: pd.DataFrame) -> Rows:
        return read_rows(
            self.scope(data),
            self.options,
            data,
            self.caller,
            self.subset,
            self.freq_weights,
            self.missing,
            outside=self.outside,
        )

    def settle(self, found: Survey, excluded: Mapping[str, float]) -> tuple[Grid, int]:
        """The grid and the status coding."""
        if not found.rows:
            raise no_rows(excluded)
        grid = found.grid(self.options)
        if isinstance(grid.arrival, CohortAxis) and self.formula.arrival is not None:
            grid = replace(grid, arrival=replace(grid.arrival, title=self.formula.arrival.arguments["x"]))
        return grid, event_code(self.formula.status, found.meanings, self.event_code)

    def factor_values(
        self, rows: Rows, binned: Binned
    ) -> tuple[Binned, dict[str, Value], dict[str, Transforms], list[str]]:
        """Evaluate the covariates of the spells, and leave out those for which one is missing."""
        codes = factor_codes(self.formula)
        if not codes or not len(binned.spells):
            return binned, {}, {}, []
        scope = rows.scope.take(binned.used)
        factors = [Factor(code, scope) for code in codes]
        values = {factor.code: factor.value() for factor in factors}
        whole_column = [factor.code for factor in factors if not factor.is_rowwise(values[factor.code])]
        transforms = {factor.code: factor.transforms for factor in factors}
        missing = np.zeros(len(binned.spells), bool)
        for code, value in values.items():
            absent = missing_in(value)
            if absent.any() and self.missing == "raise":
                raise first_bad(
                    pd.Series(np.nan, scope.index, name=code), absent, "the covariate is missing."
                )
            if absent.all() and transforms[code]:
                raise DataError(
                    f"{code} is missing in every row: "
                    "one NaN or infinite value inside a transform spoils them all."
                )
            missing |= absent
        if missing.any():
            values = {code: take(value, ~missing) for code, value in values.items()}
        return binned.without(missing), values, transforms, whole_column

    def assemble(
        self,
        scope: Scope,
        code: int,
        table: EventTable,
        spells: Spells,
        values: dict[str, Value],
        transforms: dict[str, Transforms],
        whole_column: list[str],
    ) -> GriddedData:
        if not len(spells):
            raise no_rows(table.excluded)
        values = {name: v.in_use() if isinstance(v, Categories) else v for name, v in values.items()}
        design = Design.learn(self.formula, values, transforms)
        spells = replace(spells, x=design.matrix(values, len(spells)))
        reader = RowReader(
            self.formula,
            self.options,
            table.grid,
            code,
            design,
            list(scope.columns),
            worth_keeping(scope.variables),
            whole_column,
        )
        reason = uses_the_wait(self.formula, list(scope.columns)) or level_without_events(values, spells)
        return GriddedData(reader, table, spells, unfit_reason=reason)


def no_rows(excluded: Mapping[str, float]) -> DataError:
    if not excluded:
        return DataError("The data have no rows.")
    reasons = "; ".join(f"{reason}: {count:,.0f}" for reason, count in excluded.items())
    return DataError(f"There are no rows on the grid: every row was left out ({reasons}).")


@one_blas_thread()
def from_frame(spec: ModelSpec, data: pd.DataFrame) -> GriddedData:
    rows = spec.rows(data)
    if len(data) and not len(rows.wait):
        for name, column in spec.scope(data).columns.items():
            if is_missing(column).all():
                raise DataError(f"There are no rows to use: {name} is missing in every row.")
    grid, code = spec.settle(survey(rows, spec.options), rows.excluded)
    binned, values, transforms, whole_column = spec.factor_values(rows, bin_rows(rows, grid, code))
    table = EventTable.of(grid, binned.spells, binned.tally, binned.censored_at_stop)
    gridded = spec.assemble(
        rows.scope, code, table, binned.spells, values, transforms, rows.whole_column + whole_column
    )
    used = binned.used
    if len(used) < len(data):
        used = rows.kept.copy()
        used[rows.kept] = binned.used
    return replace(gridded, source_rows=SourceRows(data.index, used))


def from_arrays(events: ArrayLike, exposure: ArrayLike) -> GriddedData:
    """A table has no formula, so it gets one that reads columns named arrival, wait and event."""
    table = EventTable.from_arrays(events, exposure)
    arrival, duration = table.grid.arrival, table.grid.duration
    options: ClockOptions | CohortOptions
    if isinstance(arrival, ClockAxis):
        term, options = (
            f"tod(arrival, {arrival.width:g}s)",
            ClockOptions(arrival.width, None, None, None, None, None),
        )
    else:
        term = f"cohort(arrival, {arrival.width:g}{'s' if arrival.dates else ''})"
        options = CohortOptions(arrival.width, None, None, arrival.dates)
    formula = parse(f"Surv(wait, event) ~ {term} * dur({duration.width:g})")
    reading = Options(
        options, DurationOptions(duration.width, duration.start, duration.stop, None, duration.zero_bin, None)
    )
    design = Design.learn(formula, {}, {})
    return GriddedData(
        RowReader(formula, reading, table.grid, 1, design, ["arrival", "wait", "event"], {}, []), table
    )
