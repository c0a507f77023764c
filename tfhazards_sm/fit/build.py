"""A formula and a frame to what a model is made of."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow, Variables
from tfhazards_sm.columns.frames import is_missing
from tfhazards_sm.columns.times import unit_for_spans
from tfhazards_sm.errors import DataError, TFHazardsError, check_choice, first_bad, left_out_text, warn
from tfhazards_sm.expressions.constants import frozen
from tfhazards_sm.expressions.scope import Scope, caller_variables
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.expressions.transforms import Transforms
from tfhazards_sm.fit.census import Census
from tfhazards_sm.fit.doubts import (
    doubt_the_last_unit,
    doubt_the_rounding,
    doubt_the_subjects,
    doubt_the_unit,
)
from tfhazards_sm.fit.estimability import column_in_two_forms, level_without_events, uses_the_wait
from tfhazards_sm.fit.origin import origin_of
from tfhazards_sm.fit.penalized import with_penalized
from tfhazards_sm.fit.periods import check_period
from tfhazards_sm.fit.reader import RowReader
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.fit.source import source_rows
from tfhazards_sm.fit.splines import splines_of
from tfhazards_sm.fit.varying import with_varying
from tfhazards_sm.formula.checks import check_width, refuse_random_effects
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.continuation import Continuations
from tfhazards_sm.formula.covariates import (
    Categories,
    Factor,
    Value,
    missing_in,
    refuse_numbers_as_text,
    take,
)
from tfhazards_sm.formula.design import Design, offset_of
from tfhazards_sm.formula.doubts import Doubts
from tfhazards_sm.formula.options import (
    DurationOptions,
    Options,
    read_options,
    varying_freedom,
    with_chosen_freedom,
)
from tfhazards_sm.formula.parse import Formula, parse
from tfhazards_sm.formula.penalized import WRAPPERS
from tfhazards_sm.formula.rounding import split_lag, unrounded
from tfhazards_sm.formula.rows import NOT_IN_SUBSET, Rows, all_codes, factor_codes, read_rows
from tfhazards_sm.formula.status import UNKNOWN_STATUS, event_code
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.axes import Grid
from tfhazards_sm.grid.binning import Binned, bin_rows, with_design
from tfhazards_sm.grid.choice import Endings, with_bins
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.survey import Survey, check_stated_size, survey
from tfhazards_sm.grid.table import EventTable
from tfhazards_sm.grid.tally import Tally
from tfhazards_sm.solvers.threads import one_blas_thread
from tfhazards_sm.text.spans import SECONDS


@dataclass(frozen=True)
class ModelSpec:
    """The arguments of `from_formula`, but for the data."""

    formula: Formula
    options: Options
    caller: Variables
    subset: PerRow | None = None
    structure: Structure = field(default_factory=Structure)
    missing: str = "drop"
    event_code: int | None = None  # if it was settled on more rows than these
    known: Variables | None = None  # the variables, if they were told from the columns on more rows
    outside: str = NOT_IN_SUBSET  # the reason to give for rows outside the subset

    @classmethod
    def of(cls, formula: str, subset: PerRow | None, structure: Structure, missing: str) -> ModelSpec:
        check_choice("missing", missing, ("drop", "raise"))
        caller = caller_variables()
        parsed = parse(formula, tuple(name for name in WRAPPERS if callable(caller.get(name))))
        parsed = with_chosen_freedom(parsed, caller)
        varying_freedom(parsed, caller)
        options = read_options(parsed, caller)
        check_stated_size(options)
        return cls(parsed, options, caller, subset, structure, missing)

    def scope(self, data: pd.DataFrame) -> Scope:
        return Scope.find(self.formula, all_codes(self.formula), data, self.caller, self.known)

    def rows(self, data: pd.DataFrame, scope: Scope) -> Rows:
        refuse_random_effects(self.formula, scope)
        structure = self.structure
        if code := self.formula.cluster:
            labels = Scope.find(self.formula, [code], data, self.caller).labels(code)
            structure = replace(structure, cluster=labels)
        return read_rows(
            self.formula,
            scope,
            self.options,
            data,
            self.caller,
            self.subset,
            structure,
            self.missing,
            outside=self.outside,
        )

    def unit_of_spans(self, scope: Scope) -> str | None:
        """A dur() with no width, start or stop takes its unit from the waits, if they are spans of time."""
        duration, stated = self.options.duration, {*self.formula.duration.arguments}
        has_a_period = isinstance(duration.period, float)
        only_its_period = has_a_period and duration.unit and not stated & {"start", "stop", "unit"}
        has_a_length = duration.unit or duration.start or duration.stop or has_a_period
        if duration.automatic and (only_its_period or not has_a_length):
            with suppress(TFHazardsError):  # the rows are about to be read with more care
                return unit_for_spans(scope.column(self.formula.wait), duration.format)
        return None

    def with_unit(self, scope: Scope) -> ModelSpec:
        if (unit := self.unit_of_spans(scope)) is None:
            return self
        period = self.options.duration.period
        period = period / SECONDS[unit] if isinstance(period, float) else period
        return self._with(replace(self.options.duration, unit=unit, period=period))

    def with_bins(self, endings: Endings, meanings: dict[Hashable, float]) -> ModelSpec:
        code = event_code(self.formula.status, meanings, self.event_code)
        return self._with(with_bins(self.options.duration, endings, code, self.event_code is not None))

    def _with(self, duration: DurationOptions) -> ModelSpec:
        return replace(self, options=replace(self.options, duration=duration))

    def doubts(self, data: pd.DataFrame, scope: Scope, rows: Rows) -> Doubts:
        continuations = None
        if self.options.duration.rounded:
            used = {name for code in factor_codes(self.formula) for name in read_expression(code).values}
            covariates = [column for name, column in rows.scope.columns.items() if name in used]
            continuations = Continuations.of(rows, data, covariates)
        return Doubts.of(self.formula.status, scope, rows, continuations)

    def settle(self, found: Survey, excluded: Mapping[str, float], doubts: Doubts | None) -> tuple[Grid, int]:
        """The grid and the status coding, with a warning for each doubt."""
        if not found.rows:
            raise no_rows(excluded)
        grid = found.grid(self.options).titled(self.formula)
        # The rows left out can decide the coding: those of a 1/2 status may hold all the 2s.
        lost = (
            [np.flatnonzero(counts[:UNKNOWN_STATUS]) for counts in doubts.blanks.values()] if doubts else []
        )
        meanings = found.meanings | {
            int(code): float(code) for codes in lost for code in codes if code not in found.meanings.values()
        }
        code = event_code(self.formula.status, meanings, self.event_code)
        for message in doubts.warnings(code) if doubts else ():
            warn(message)
        if self.event_code is None:
            doubt_the_last_unit(self.options.duration, found, grid.duration.stop, code)
        return grid, code

    def unrounded(self, rows: Rows, grid: Grid, code: int) -> Rows:
        return unrounded(rows, self.options.duration, code, grid.duration.longest, grid.duration.split_lag)

    def factor_values(
        self, rows: Rows, binned: Binned
    ) -> tuple[Binned, dict[str, Value], dict[str, Transforms], list[str]]:
        """Evaluate the covariates of the spells, and leave out those for which one is missing."""
        codes = factor_codes(self.formula)
        if not codes or not len(binned.spells):
            return binned, {}, {}, []
        scope = rows.scope.take(binned.used)
        check_width(self.formula, scope)
        factors = [Factor(code, scope) for code in codes]
        values = {factor.code: factor.value for factor in factors}
        whole_column = [factor.code for factor in factors if factor.looks_at_other_rows()]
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

    def tabulate(
        self, found: Survey, grid: Grid, spells: Spells, tally: Tally, censored_at_stop: float
    ) -> tuple[EventTable, Census]:
        """The table, with a warning if it cannot be what was meant."""
        if not len(spells):
            raise no_rows(tally.excluded)
        check_period(self.formula, self.options.duration.period, grid.duration)
        table = EventTable.of(grid, spells, tally, censored_at_stop)
        if self.event_code is None:
            doubt_the_unit(self.options.duration, table, spells)
            doubt_the_rounding(self.options.duration, table, found.step)
        return table, Census.of(spells, table.counts.sum(), censored_at_stop, tally.events_past_stop)

    def _covariates(
        self, table: EventTable, spells: Spells, values: dict[str, Value], transforms: dict[str, Transforms]
    ) -> tuple[Design, Spells]:
        for name, value in values.items():
            if isinstance(value, Categories):
                refuse_numbers_as_text(name, value)
        formula = self.formula
        design = Design.learn(formula, values, transforms)
        if formula.varying:
            freedom = varying_freedom(formula, self.caller)
            design = with_varying(design, formula, freedom, table, in_steps=self.options.duration.automatic)
        if formula.penalized:
            weights = spells.weights if spells.calls is None else spells.calls
            design = with_penalized(design, formula, values, weights, table.counts.sum(axis=0))
        spells = with_design(spells, design, design.matrix(values, len(spells)), offset_of(formula, values))
        if (origin := origin_of(spells, design)) is not None:
            design, spells = replace(design, origin=origin), replace(spells, x=spells.x - origin)
        return replace(design, typical=_typical(spells, design)), spells

    def assemble(
        self,
        scope: Scope,
        found: Survey,
        code: int,
        table: EventTable,
        spells: Spells,
        census: Census,
        values: dict[str, Value],
        transforms: dict[str, Transforms],
        whole_column: list[str],
        splines: list[Coding],
    ) -> GriddedData:
        values = {name: v.in_use() if isinstance(v, Categories) else v for name, v in values.items()}
        design, spells = self._covariates(table, spells, values, transforms)
        design = replace(design, splines=splines)
        codes = all_codes(self.formula)
        usable = [read_expression(code) for code in codes if code not in whole_column]
        holders, needed = (
            scope.row_holders(codes),
            {name for each in usable for name in each.values + each.called},
        )
        reader = RowReader(
            self.formula,
            replace(self.options, duration=replace(self.options.duration, tick=found.tick)),
            table.grid,
            code,
            design,
            [*scope.columns, *holders],
            frozen({name: value for name, value in scope.variables.items() if name in needed - {*holders}}),
            whole_column,
            scope.own_names,
            id=self.structure.name_of("id"),
            weights=self.structure.name_of("weights"),
            freq_weights=self.structure.name_of("freq_weights"),
        )
        reason = (
            uses_the_wait(self.formula, list(scope.columns))
            or column_in_two_forms(self.formula, values, list(scope.columns))
            or level_without_events(self.formula, values, spells)
        )
        return GriddedData(reader, table, spells, None, reason, found.whole_weights, census)


def _typical(spells: Spells, design: Design) -> Array | None:
    columns = [*spells.x.T, np.zeros(1) if spells.offset is None else spells.offset]
    if all(column.min() <= 0 <= column.max() for column in [*columns[: design.n_plain], columns[-1]]):
        return None
    means = np.array(
        [np.average(c, weights=spells.calls if len(c) == len(spells) else None) for c in columns]
    )
    return means[np.r_[design.sources, -1]]


def no_rows(excluded: Mapping[str, float]) -> DataError:
    if not excluded:
        return DataError("The data have no rows.")
    reasons = left_out_text(excluded)
    return DataError(f"There are no rows on the grid: every row was left out ({reasons}).")


def _check_counts(rows: Rows) -> None:
    """A counted subject stands for so many others with the same rows."""
    if rows.subject is None or rows.weight is None:
        return
    counts = pd.Series(rows.weight, rows.scope.index, name="freq_weights")
    if (odd := rows.weight != counts.groupby(rows.subject).transform("first").to_numpy()).any():
        raise first_bad(
            counts,
            odd,
            "with id=, it counts whole subjects, so it must be the same in all the rows of one. For weights "
            "that change along a subject's rows, use weights=.",
        )


def _read_frame(spec: ModelSpec, data: pd.DataFrame) -> tuple[ModelSpec, Scope, Rows, Survey, Grid, int]:
    """The rows of a frame, and what they settle: any bins, the survey, the grid and the event's code."""
    scope = spec.scope(data)
    spec = spec.with_unit(scope)
    rows = spec.rows(data, scope)
    if len(data) and not len(rows.wait):
        for name, column in scope.columns.items():
            if is_missing(column).all():
                raise DataError(f"There are no rows to use: {name} is missing in every row.")
    _check_counts(rows)
    if spec.options.duration.automatic:
        spec = spec.with_bins(Endings.of(rows, spec.options.duration), rows.meanings)
    found = survey(rows, spec.options)
    doubts = None if spec.event_code else spec.doubts(data, scope, rows)
    grid, code = spec.settle(found, rows.excluded, doubts)
    if spec.event_code is None:
        doubt_the_subjects(rows, spec.options, code)
    duration = replace(grid.duration, split_lag=split_lag(rows, spec.options.duration, code))
    return spec, scope, rows, found, replace(grid, duration=duration), code


def checked_event_code(spec: ModelSpec, data: pd.DataFrame) -> int:
    """The status that is the event, with the errors and the warnings of a model of all the rows."""
    spec, _, rows, found, grid, code = _read_frame(spec, data)
    rows = spec.unrounded(rows, grid, code)
    binned = bin_rows(rows, grid, code).in_subjects(rows)
    spec.tabulate(found, grid, binned.spells, binned.tally, binned.censored_at_stop)
    return code


@one_blas_thread()
def from_frame(spec: ModelSpec, data: pd.DataFrame) -> GriddedData:
    spec = replace(spec, structure=spec.structure.by_name(data))
    spec, scope, recorded, found, grid, code = _read_frame(spec, data)
    rows = spec.unrounded(recorded, grid, code)
    binned, values, transforms, whole_column = spec.factor_values(rows, bin_rows(rows, grid, code))
    binned = binned.in_subjects(rows)
    table, census = spec.tabulate(found, grid, binned.spells, binned.tally, binned.censored_at_stop)
    if rows.sampling is not None:
        binned = binned.sampled(rows)
        table = EventTable.of(grid, binned.spells, binned.tally, binned.censored_at_stop)
        census = replace(census, weighted=binned.spells.count is not None)
    splines = splines_of(spec.formula, rows.scope, binned, values)
    gridded = spec.assemble(
        scope,
        found,
        code,
        table,
        binned.spells,
        census,
        values,
        transforms,
        rows.whole_column + whole_column,
        splines,
    )
    source = source_rows(spec.formula, spec.options, data.index, recorded, binned.used, grid.duration)
    return replace(gridded, source_rows=source)
