"""The value of each factor of the covariates: numbers, or categories."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Array,
)
from tfhazards_sm.columns.frames import numpy_backed, per_row
from tfhazards_sm.errors import DataError, first_bad, listing
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.expressions.transforms import Memory, Transforms

UNKNOWN = -2


def level_key(level: object) -> str:
    """A level as text, so that 1, 1.0 and a level read back from a file all match."""
    if isinstance(level, numbers.Real) and not isinstance(level, bool):
        return str(int(level)) if float(level).is_integer() else repr(float(level))  # type: ignore[call-overload]
    return str(level)


def sorted_levels(levels: Iterable[Hashable]) -> list[Hashable]:
    return sorted(levels, key=lambda v: (0, v, "") if isinstance(v, numbers.Real) else (1, 0, str(v)))


@dataclass(frozen=True)
class Categories:
    """A categorical factor's value: a code a row (-1 if missing).

    `declared` levels are never dropped. A `bare` factor is text that was not wrapped in C().
    """

    codes: Array
    levels: list[Hashable]
    contrast: object = None
    declared: bool = False
    ordered: bool = False
    bare: bool = False

    def in_use(self) -> Categories:
        used = np.bincount(self.codes, minlength=len(self.levels)) > 0
        if self.declared or used.all():
            return self
        levels = [level for level, keep in zip(self.levels, used, strict=True) if keep]
        return replace(self, codes=(np.cumsum(used) - 1)[self.codes], levels=levels)

    def places_in(self, keys: list[str]) -> Array:
        """The codes under another list of levels; `UNKNOWN` for a level that it lacks."""
        place = {key: code for code, key in enumerate(keys)}
        return np.array([place.get(level_key(level), UNKNOWN) for level in self.levels] + [-1])[self.codes]

    def levels_of(self, rows: Array) -> list[Hashable]:
        return [self.levels[code] for code in np.unique(self.codes[rows])]

    def coded_as(self, keys: list[str], name: str) -> Array:
        """The codes under another list of levels, which must hold every level in use."""
        codes = self.places_in(keys)
        if (codes == UNKNOWN).any():
            raise DataError(
                f"{name} has the level {listing(self.levels_of(codes == UNKNOWN))}, which is not among its "
                f"known levels: {', '.join(keys[:20])}."
            )
        return codes


Value = Categories | Array


def _categories(code: str, column: pd.Series, box: object) -> Categories:
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    if ordered:
        codes, levels = column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist()
    else:
        codes, distinct = pd.factorize(column)
        levels = distinct.tolist()
    found = Categories(codes, levels, getattr(box, "contrast", None), ordered=ordered)
    declared = getattr(box, "levels", None)
    if declared is None and ordered:
        return found
    order = sorted_levels(levels) if declared is None else list(declared)
    keys = [level_key(level) for level in order]
    if len(set(keys)) < len(keys):
        raise DataError(
            f"{code} mixes numbers and text for the same level ({listing(order)}): convert it to one type."
        )
    return replace(found, codes=found.coded_as(keys, code), levels=order, declared=declared is not None)


def refuse_numbers_as_text(code: str, found: Categories) -> None:
    """One stray word makes a numeric column text, and patsy would give every number its own effect."""
    text = pd.Series([level for level in found.levels if isinstance(level, str)], dtype=object)
    words = text[pd.to_numeric(text, errors="coerce").isna()]
    if found.bare and not found.ordered and 2 * len(words) < len(text):
        among = f", but for {listing(words)}" if len(words) else ""
        raise DataError(
            f"{code} holds numbers as text{among}. Convert it with pd.to_numeric, "
            f"or write C({code}) if they are categories."
        )


def _classify(code: str, value: Any, index: pd.Index) -> Value:
    box = (
        value
        if hasattr(value, "contrast") and hasattr(value, "levels") and not hasattr(value, "dtype")
        else None
    )
    data = value if box is None else box.data
    if box is not None or np.ndim(data) != 2:
        column = per_row(data, index, code).rename(code)
        column = column if isinstance(column.dtype, pd.CategoricalDtype) else numpy_backed(column)
        if box is not None:
            return _categories(code, column, box)
        if column.dtype.kind not in "iufmM":
            return replace(_categories(code, column, None), bare=True)
        if column.dtype.kind in "mM":
            raise DataError(
                f"{code} holds dates or times. Make it a number or a category, as in C({code}.dt.dayofweek)."
            )
        data = column.to_numpy(dtype=float, na_value=np.nan)[:, None]
    matrix = np.asarray(data, dtype=float)
    infinite = np.isinf(per_row(np.abs(matrix).max(axis=1, initial=0.0), index, code))
    if infinite.any():
        raise first_bad(
            pd.Series(matrix.sum(axis=1), index, name=code), infinite, "a covariate must be finite."
        )
    return matrix


class Factor:
    """One factor. Its stateful transforms learn from the scope, unless their state is given."""

    def __init__(self, code: str, scope: Scope, transforms: Transforms | None = None) -> None:
        self.code, self.scope, self._memory = code, scope, Memory(transforms)
        if any(isinstance(node, ast.Lambda | ast.comprehension) for node in read_expression(code).nodes):
            raise scope.formula.error(
                f"{code} holds a lambda or a comprehension, which a covariate may not, as in patsy. "
                "Give it a name with def, or compute it as a column first.",
                code,
            )
        self.value = self._value_in(scope)

    @property
    def transforms(self) -> Transforms:
        return self._memory.learnt

    def _value_in(self, scope: Scope) -> Value:
        with scope.blaming(self.code):
            return _classify(self.code, scope.evaluate(self.code, self._memory), scope.index)

    def looks_at_other_rows(self) -> bool:
        def comparable(scope: Scope) -> Array:
            found = self.value if scope is self.scope else self._value_in(scope)
            if isinstance(found, Categories):
                return np.array([*map(level_key, found.levels), ""], dtype=object)[found.codes]
            return found

        return self.scope.looks_at_other_rows(self.code, comparable, remembers=True)


def missing_in(value: Value) -> Array:
    return value.codes < 0 if isinstance(value, Categories) else np.asarray(np.isnan(value).any(axis=1))


def take(value: Value, keep: Array) -> Value:
    return replace(value, codes=value.codes[keep]) if isinstance(value, Categories) else value[keep]


def as_categories(code: str, value: Value) -> Categories:
    """New rows may hold as numbers what the fit had as categories."""
    return value if isinstance(value, Categories) else _categories(code, pd.Series(value[:, 0]), None)
