"""Covariate terms: patsy codes them, and the outcome is kept as plain data.

patsy's own DesignInfo can be neither pickled nor saved, and its matrix builder loops over
rows in Python. So it is shown only each factor's levels, and the columns are multiplied out here.
"""

from __future__ import annotations

import ast
import math
import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from tfhazards_sm._typing import (
    Array,
)
from tfhazards_sm.columns.frames import numpy_backed, per_row
from tfhazards_sm.errors import DataError, first_bad, listing
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.expressions.transforms import Memory, Transforms
from tfhazards_sm.formula.checks import MOST_COLUMNS, check_width, too_many_columns
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.rows import factor_codes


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

    def coded_as(self, keys: list[str], name: str) -> Array:
        """The codes under another list of levels, which must hold every level in use."""
        place = {key: code for code, key in enumerate(keys)}
        codes = np.array([place.get(level_key(level), -2) for level in self.levels] + [-1])[self.codes]
        if (codes == -2).any():
            unseen = [self.levels[code] for code in np.unique(self.codes[codes == -2])]
            raise DataError(
                f"{name} has the level {listing(unseen)}, which is not among its known levels: "
                f"{', '.join(keys[:20])}."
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


@dataclass(frozen=True)
class Design:
    """How covariates become columns.

    Attributes
    ----------
    names, terms : list of str
        The name of each column, and of the term that it belongs to.
    blocks : list of dict
        Consecutive groups of columns: the product of some factors, each with its contrast
        matrix, or None if it is numeric.
    levels : dict
        The levels of each categorical factor.
    varying : dict
        For each tv() curve, its columns and the durations at which they give its value.
    source, curves : arrays or None
        With tv(): the column of the blocks that each column repeats, and the (p, q) curves that they
        are multiplied by.
    typical : array or None
        The means of the columns and then of the offset, if 0 lies outside the range of any.
    origin : array or None
        What is taken from each column, if the hazard at 0 would be too extreme.
    """

    names: list[str]
    terms: list[str]
    blocks: list[dict[str, Array | None]]
    levels: dict[str, list[str]]
    transforms: dict[str, Transforms]
    varying: dict[str, tuple[list[int], list[float]]] = field(default_factory=dict)
    source: Array | None = None
    curves: Array | None = None
    typical: Array | None = None
    origin: Array | None = None

    @classmethod
    def learn(cls, formula: Formula, values: dict[str, Value], transforms: dict[str, Transforms]) -> Design:
        values = {code: values[code] for term in formula.covariates for code in term}
        if not values:
            return cls([], [], [], {}, transforms)
        outline: dict[str, object] = {}
        for code, value in values.items():
            if not isinstance(value, Categories):
                outline[code] = np.zeros((1, value.shape[1]))
            elif 2 <= len(value.levels) <= MOST_COLUMNS:
                outline[code] = patsy.builtins.C(
                    pd.Series(value.levels[:1], dtype=object), value.contrast, value.levels
                )
            elif len(value.levels) < 2:
                raise formula.error(
                    f"{code} has one level among the rows used ({listing(value.levels)}), "
                    "so it has no effect to estimate.",
                    code,
                )
            else:
                raise formula.error(
                    f"{code} is categorical with {len(value.levels):,} levels, "
                    f"above the limit of {MOST_COLUMNS}. "
                    "If it holds numbers as text, convert it with pd.to_numeric.",
                    code,
                )
        sizes = {
            code: len(v.levels) if isinstance(v, Categories) else v.shape[1] for code, v in values.items()
        }
        contrasts = {code: size - isinstance(values[code], Categories) for code, size in sizes.items()}
        fewest = max(
            max(math.prod(sizes[code] for code in term) for term in formula.covariates) - 1,
            sum(math.prod(contrasts[code] for code in term) for term in formula.covariates),
        )
        if fewest > MOST_COLUMNS:
            raise too_many_columns(formula, fewest)
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in formula.covariates]
        try:
            (info,) = patsy.design_matrix_builders(
                [[patsy.INTERCEPT, *terms]], lambda: iter([outline]), patsy.EvalEnvironment([])
            )
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise formula.error(f"The covariates cannot be coded: {error}", "") from None
        blocks, owners = [], []
        for term, subterms in list(info.term_codings.items())[1:]:
            for subterm in subterms:
                matrices = subterm.contrast_matrices
                blocks.append(
                    {f.name(): matrices[f].matrix if f in matrices else None for f in subterm.factors}
                )
                owners += [term.name()] * subterm.num_columns
        if len(owners) > MOST_COLUMNS:
            raise too_many_columns(formula, len(owners))
        levels = {
            c: [level_key(level) for level in v.levels]
            for c, v in values.items()
            if isinstance(v, Categories)
        }
        return cls(info.column_names[1:], owners, blocks, levels, transforms)

    def matrix(self, values: dict[str, Value], size: int) -> Array:
        """The (size, q) covariates, with NaN where a factor is missing."""
        width = len(self.names) if self.source is None else int(self.source.max()) + 1
        x, column = np.empty((size, width), order="F"), 0
        for block in self.blocks:
            product = np.ones((size, 1))
            for code, contrast in block.items():
                value = values[code]
                if contrast is not None:
                    if not isinstance(value, Categories):
                        value = _categories(code, pd.Series(value[:, 0]), None)
                    padded = np.vstack([contrast, np.full(contrast.shape[1], np.nan)])
                    value = padded[value.coded_as(self.levels[code], code)]
                elif isinstance(value, Categories):
                    raise DataError(f"{code} was numeric in the fit, but now holds {listing(value.levels)}.")
                # As in patsy, the earlier factor varies faster.
                product = (value[:, :, None] * product[:, None, :]).reshape(
                    size, value.shape[1] * product.shape[1]
                )
            first, column = column, column + product.shape[1]
            if column <= width:
                x[:, first:column] = product
        if column != width:
            raise DataError(
                f"The covariates made {width} columns in the fit, but now make {column}. A function or a "
                "variable that the formula uses must have changed."
            )
        x = x if self.source is None else x[:, self.source]
        return x if self.origin is None else x - self.origin

    def apply(self, formula: Formula, scope: Scope) -> tuple[Array, Array | None]:
        """The covariates of new rows, coded as in the fit, and their offsets."""
        size = len(scope.index)
        if not size:
            return np.empty((0, len(self.names))), None
        codes = factor_codes(formula)
        check_width(formula, scope)
        values = {code: Factor(code, scope, self.transforms.get(code, {})).value for code in codes}
        return self.matrix(values, size), offset_of(formula, values)

    @property
    def baseline_words(self) -> str:
        """Whose hazard the surface is."""
        words = "covariates at 0 or their reference level"
        if self.origin is None:
            return words
        of_curve = {column: name[3:-1] for name, (columns, _) in self.varying.items() for column in columns}
        moved = {of_curve.get(c, self.names[c]): self.origin[c] for c in np.flatnonzero(self.origin).tolist()}
        return (
            ", ".join(f"{name} = {value:.10g}" for name, value in moved.items()) + f", and any other {words}"
        )

    def linear(self, x: Array, offset: Array | None, beta: Array) -> Array:
        """offset + x'beta for each row: (n, p) by duration bin if an effect varies, and otherwise (n, 1)."""
        slopes = beta[None] if self.curves is None else self.curves * beta
        return x @ slopes.T + (0.0 if offset is None else offset[:, None])


def offset_of(formula: Formula, values: dict[str, Value]) -> Array | None:
    columns = []
    for code in formula.offsets:
        if isinstance(value := values[code], Categories) or value.shape[1] != 1:
            raise formula.error(f"offset() takes one number a row, which {code} is not.", "offset")
        columns.append(value[:, 0])
    return np.sum(columns, axis=0) if columns else None
