"""A model from a Dask frame, without gathering its rows.

One pass surveys the partitions, to settle the grid and the status coding. A second reduces
each to counts by day, cell and covariate level, and those are added up. A dur() with no
width takes one more pass before them.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, or_
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError
from tfhazards_sm.expressions.constants import is_constant
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.fit.build import ModelSpec
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.covariates import Categories, Value, level_key, sorted_levels
from tfhazards_sm.formula.doubts import Doubts
from tfhazards_sm.formula.rows import Rows, all_codes, outside_subset
from tfhazards_sm.formula.spelling import quote
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.axes import Grid
from tfhazards_sm.grid.binning import bin_rows
from tfhazards_sm.grid.choice import Endings
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.survey import Survey, survey
from tfhazards_sm.grid.tally import Tally

if TYPE_CHECKING:
    import dask.dataframe as dd

T = TypeVar("T")
FAN_IN = 4
SHARDS = 32  # days are dealt into shards that are merged one at a time, to keep temporaries small


@dataclass(frozen=True)
class _Counts:
    """Collapsed spells, whose x holds a code for each factor; `factors` say what the codes mean."""

    shards: dict[int, Spells]
    factors: dict[str, Categories]
    tally: Tally
    censored_at_stop: float


def is_dask(value: object) -> TypeGuard[dd.DataFrame]:
    return hasattr(value, "npartitions")


def _packed(spells: Spells) -> Spells:
    """Halve each column for which that loses nothing, while the counts wait to be merged."""
    narrow: dict[str, Any] = {}
    for name, values in spells.columns().items():
        if values.itemsize == 8 and np.array_equal(half := values.astype(f"{values.dtype.kind}4"), values):
            narrow[name] = half
    return replace(spells, **narrow)


def _joined(parts: list[Spells]) -> Spells:
    """Concatenate packed spells, at full width again."""
    spells = Spells.concatenate(parts)
    wide: dict[str, Any] = {
        name: values.astype(f"{values.dtype.kind}8", copy=False)
        for name, values in spells.columns().items()
        if name != "day" and values.dtype != bool
    }
    return replace(spells, **wide)


def _refuse_whole_column(codes: list[str]) -> None:
    if codes:
        raise NotAvailableError(
            f"{codes[0]} depends on other rows, so with Dask it would differ from partition to partition. "
            "Compute it as a column first."
        )


def _rows(frame: pd.DataFrame, spec: ModelSpec) -> Rows:
    rows = spec.rows(frame, spec.scope(frame))
    _refuse_whole_column(rows.whole_column)
    if getattr(rows.arrival, "ambiguous", False):
        raise DataError(
            "The arrivals are text in which one partition cannot tell day from month. Convert them first, "
            "with dask.dataframe.to_datetime(..., format=...)."
        )
    return rows


def _as_python(condition: str) -> str:
    """A condition for `DataFrame.query`, with its backticks and its @ before variables made plain Python."""
    return re.sub(r"""("[^"]*"|'[^']*')|@(?=[^\W\d])""", lambda match: match[1] or "", quote(condition))


def _check_subset(condition: str, frame: pd.DataFrame, spec: ModelSpec) -> None:
    def outside(scope: Scope) -> Array:
        return outside_subset(condition, pd.DataFrame(scope.columns), spec.caller)

    whole = Scope(spec.formula, frame.index, dict(frame.items()), dict(spec.caller))
    _refuse_whole_column([condition] * whole.looks_at_other_rows(_as_python(condition), outside))


def _endings(frame: pd.DataFrame, spec: ModelSpec) -> tuple[Endings, dict[Hashable, float]]:
    rows = _rows(frame, spec)
    return Endings.of(rows, spec.options.duration), rows.meanings


def _add_endings(parts: list[tuple[Endings, dict[Hashable, float]]]) -> tuple[Endings, dict[Hashable, float]]:
    endings, meanings = zip(*parts, strict=True)
    return reduce(add, endings), reduce(or_, meanings)


def _survey(frame: pd.DataFrame, spec: ModelSpec) -> tuple[Survey, Tally, Doubts]:
    rows = _rows(frame, spec)
    if isinstance(spec.subset, str):
        _check_subset(spec.subset, frame, spec)
    tally = Tally(rows.excluded)
    return survey(rows, spec.options), tally, spec.doubts(frame, spec.scope(frame), rows)


def _add_surveys(parts: list[tuple[Survey, Tally, Doubts]]) -> tuple[Survey, Tally, Doubts]:
    surveys, tallies, doubts = zip(*parts, strict=True)
    return reduce(add, surveys), reduce(add, tallies), reduce(add, doubts)


def _count(frame: pd.DataFrame, spec: ModelSpec, grid: Grid, event_code: int) -> _Counts:
    rows = spec.unrounded(_rows(frame, spec), grid, event_code)
    binned, values, transforms, whole_column = spec.factor_values(rows, bin_rows(rows, grid, event_code))
    factors, codes = {}, []
    for code, value in values.items():
        if not isinstance(value, Categories):
            raise NotAvailableError(
                f"{code} is a continuous covariate, and with Dask only categorical ones can be tabulated. "
                f"Write C({code}) if it has few values, or cut it into bands with fixed edges."
            )
        _refuse_whole_column([code] if code in whole_column or transforms[code] else [])
        factors[code] = replace(value, codes=value.codes[:0].copy())
        codes.append(value.codes.astype(np.int32))
    spells = replace(binned.spells, x=np.column_stack(codes)) if codes else binned.spells
    spells = spells.collapsed()
    shards = {0: spells}
    if spells.day is not None and len(spells):
        shard = spells.day % SHARDS
        shards = {int(key): _packed(spells.take(shard == key)) for key in np.unique(shard)}
    return _Counts(shards, factors, binned.tally, binned.censored_at_stop)


def _add_counts(parts: list[_Counts]) -> _Counts:
    filled = [part for part in parts if any(map(len, part.shards.values()))] or parts[:1]
    factors = dict(filled[0].factors)
    for code, first in factors.items():
        lists = [part.factors[code].levels for part in filled]
        if any(levels != first.levels for levels in lists):
            union = {level_key(level): level for levels in lists for level in levels}
            factors[code] = replace(first, levels=sorted_levels(union.values()))

    def recoded(spells: Spells, own: dict[str, Categories]) -> Spells:
        x = spells.x.copy()
        for column, (code, factor) in enumerate(own.items()):
            keys = [level_key(level) for level in factors[code].levels]
            x[:, column] = replace(factor, codes=x[:, column]).coded_as(keys, code)
        return replace(spells, x=x)

    shards = {}
    for key in sorted({key for part in filled for key in part.shards}):
        pieces = [recoded(part.shards[key], part.factors) for part in filled if key in part.shards]
        shards[key] = _packed(_joined(pieces).collapsed()) if len(pieces) > 1 else pieces[0]
    tally = reduce(add, (part.tally for part in parts))
    return _Counts(shards, factors, tally, sum(part.censored_at_stop for part in parts))


class _Task(Generic[T]):
    """A function with its settings, hidden from Dask, which would take dataclasses apart."""

    def __init__(self, function: Callable[..., T], *settings: object) -> None:
        self.function, self.settings, self.__name__ = function, settings, function.__name__.strip("_")

    def __call__(self, frame: pd.DataFrame) -> T:
        return self.function(frame, *self.settings)


def _map_reduce(data: dd.DataFrame, task: _Task[T], combine: Callable[[list[T]], T]) -> T:
    import dask

    level = [dask.delayed(task)(partition) for partition in data.to_delayed()]
    while len(level) > 1:
        level = [
            dask.delayed(combine)(level[first : first + FAN_IN]) for first in range(0, len(level), FAN_IN)
        ]
    return level[0].compute()


def _narrowed(spec: ModelSpec, data: dd.DataFrame) -> tuple[ModelSpec, dd.DataFrame]:
    """Only the columns and variables that are used, so that nothing else is read or shipped."""
    scope = spec.scope(data._meta)
    lookups = {name for code in all_codes(spec.formula) for name in read_expression(code).lookups}
    for name, value in scope.variables.items():
        by_row = isinstance(value, pd.Series) and name not in lookups
        if by_row or not (is_constant(value) or callable(value) or isinstance(value, ModuleType)):
            raise NotAvailableError(f"With Dask, {name} must be a column of the frame or a small constant.")
    columns, variables = list(scope.columns), scope.variables
    given = {"subset": spec.subset, "freq_weights": spec.structure.freq_weights}
    for name, value in given.items():
        if is_dask(value):
            data, value = data.assign(**{f"_{name}": value}), f"_{name}"
            given[name] = value
        if isinstance(value, str) and (name == "freq_weights" or value in data.columns):
            columns += [value] if value in data.columns else list(data.columns)
        elif isinstance(value, str):
            try:
                used = read_expression(_as_python(value))
            except SyntaxError as error:
                raise DataError(f"The condition {value!r} cannot be evaluated: {error.msg}.") from None
            if "index" in used.values and "index" not in data.columns:
                _refuse_whole_column([value])
            columns += [column for column in data.columns if column in used.values]
            named = (key for key in used.values + used.called if f"@{key}" in value and key in spec.caller)
            variables = {key: spec.caller[key] for key in named} | variables
        elif value is not None:
            raise NotAvailableError(
                f"With Dask, {name} must be text or a Dask Series, not {type(value).__name__}."
            )
    spec = replace(spec, subset=given["subset"], structure=Structure(given["freq_weights"]))
    return replace(spec, caller=variables, known=scope.variables), data[list(dict.fromkeys(columns))]


def _need_a_unit(spec: ModelSpec, data: dd.DataFrame) -> None:
    """Whether spans are counted in days or in seconds would depend on rows that have not been read."""
    if spec.unit_of_spans(spec.scope(data._meta)):
        raise NotAvailableError('With Dask, waits that are spans of time need a unit: write dur(unit="s").')


def from_partitions(spec: ModelSpec, data: dd.DataFrame) -> GriddedData:
    by_row = {
        "tv()": spec.formula.varying,
        **{f"{term.kind}()": True for term in spec.formula.penalized},
        "offset()": spec.formula.offsets,
        "cluster()": spec.formula.cluster,
        "id=": spec.structure.id is not None,
        "weights=": spec.structure.weights is not None,
    }
    for name in filter(by_row.get, by_row):
        raise NotAvailableError(
            f"{name} needs single rows, and a Dask frame is reduced to tables. Use pandas."
        )
    spec, data = _narrowed(spec, data)
    if spec.options.duration.automatic:
        _need_a_unit(spec, data)
        spec = spec.with_bins(*_map_reduce(data, _Task(_endings, spec), _add_endings))
    found, tally, doubts = _map_reduce(data, _Task(_survey, spec), _add_surveys)
    grid, event_code = spec.settle(found, tally.excluded, doubts)
    counts = _map_reduce(data, _Task(_count, spec, grid, event_code), _add_counts)
    spells = _joined(list(counts.shards.values()))
    counts.shards.clear()
    values: dict[str, Value] = {
        code: replace(factor, codes=spells.x[:, column])
        for column, (code, factor) in enumerate(counts.factors.items())
    }
    table, census = spec.tabulate(found, grid, spells, counts.tally, counts.censored_at_stop)
    if spec.structure.freq_weights is None:  # like rows were merged, but the user counted none
        census = replace(census, counted=False)
    return spec.assemble(spec.scope(data._meta), found, event_code, table, spells, census, values, {}, [], [])
