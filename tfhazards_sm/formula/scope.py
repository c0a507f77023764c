"""Where the names in a formula are looked up: the frame, then the caller's variables."""

from __future__ import annotations

import ast
import builtins
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from tfhazards_sm._typing import (
    Array,
    Data,
    Variables,
)
from tfhazards_sm.errors import DataError, TFHazardsError, in_package, listing, suggest
from tfhazards_sm.formula.parse import SIGNATURES, Formula, syntax_tree

_DEFAULTS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np, "pd": pd}


def caller_variables() -> dict[str, object]:
    """The variables of the nearest frame outside this package."""
    frame = sys._getframe()
    while frame.f_back and in_package(frame):
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def names_in(code: str) -> tuple[list[str], list[str]]:
    """The free names of an expression: those used as values, and those called."""
    nodes = list(ast.walk(syntax_tree(code)))
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    calls = {n.func: n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)}
    values, called = [], []
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in bound:
            continue
        if node not in calls:
            values.append(node.id)
        elif node.id == "Q" and calls[node].args and isinstance(first := calls[node].args[0], ast.Constant):
            values.append(str(first.value))
        else:
            called.append(node.id)
    return values, called


def as_frame(data: Data) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if isinstance(data, pd.Series):
            data = data.to_dict()
        if isinstance(data, Mapping):
            single = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame([data] if single else data)
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"The data cannot be made into a frame: {error}") from None
    raise DataError(f"The data must be a pandas DataFrame or a dict of columns, not {type(data).__name__}.")


def per_row(values: Any, index: pd.Index, name: str) -> pd.Series:
    """One value for each row: a Series is matched by label, anything else by position."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if values.index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        raise DataError(
            f"The index of {name} does not match that of the data. Pass an array to match by position."
        )
    if np.ndim(values) != 1 or len(values) != len(index):
        got = f"{len(values):,}" if np.ndim(values) == 1 else f"a value of shape {np.shape(values)}"
        raise DataError(f"Expected one value of {name} for each of the {len(index):,} rows; got {got}.")
    return values if isinstance(values, pd.Series) else pd.Series(values, index=index)


class Scope:
    """The columns and variables that some expressions use, and nothing else."""

    def __init__(
        self, formula: Formula, index: pd.Index, columns: dict[str, pd.Series], variables: dict[str, object]
    ) -> None:
        self.formula, self.index, self.columns, self.variables = formula, index, columns, variables

    @classmethod
    def find(
        cls,
        formula: Formula,
        codes: Iterable[str],
        data: pd.DataFrame,
        caller: Variables,
        known: Variables | None = None,
    ) -> Scope:
        """Look up each name in `known` (the variables of an earlier fit), the data, then the caller."""
        columns: dict[str, pd.Series] = {}
        variables: dict[str, object] = {}
        for code in codes:
            values, called = names_in(code)
            for name in values + called:
                value = caller.get(name)
                if (
                    known
                    and name in known
                    and not (callable(known[name]) and name in values and name in data)
                ):
                    variables[name] = known[name]
                elif name in values and name in data.columns:
                    if isinstance(data[name], pd.DataFrame):
                        raise DataError(f"The data have more than one column named {name!r}.")
                    columns[name] = data[name]
                elif name in called and name in _DEFAULTS and not callable(value):
                    continue
                elif isinstance(value, pd.Series | np.ndarray) and value.shape == (len(data),):
                    columns[name] = per_row(value, data.index, name)
                elif name in caller:
                    variables[name] = value
                elif name == code.strip() or not (name in _DEFAULTS or hasattr(builtins, name)):
                    raise cls._unknown(formula, name, name in called, data, caller)
        return cls(formula, data.index, columns, variables)

    @staticmethod
    def _unknown(
        formula: Formula, name: str, called: bool, data: pd.DataFrame, caller: Variables
    ) -> Exception:
        if name in SIGNATURES and called:
            return formula.error(f"{name}() must be a term of its own, not part of an expression.", name)
        if called:
            known = [*SIGNATURES, *_DEFAULTS, *(key for key, value in caller.items() if callable(value))]
            return formula.error(f"There is no term or function named {name!r}.{suggest(name, known)}", name)
        hint = suggest(name, data.columns) or f" The columns are {listing(data.columns, 20)}."
        return formula.error(f"The data have no column {name!r}.{hint}", name)

    def take(self, keep: Array | list[int]) -> Scope:
        columns = {name: column.iloc[keep] for name, column in self.columns.items()}
        return Scope(self.formula, self.index[keep], columns, self.variables)

    def namespace(self) -> dict[str, object]:
        """Everything that an expression can see."""
        names = _DEFAULTS | self.variables | self.columns
        return names | {"Q": names.__getitem__}

    def failure(self, code: str, error: BaseException) -> Exception:
        if isinstance(error, TFHazardsError):
            return error
        if "outside the outermost knots" in str(error):
            return DataError(
                f"{code} has values outside the range of its spline. "
                "Widen that with lower_bound= and upper_bound=."
            )
        return self.formula.error(f"{code} cannot be evaluated: {type(error).__name__}: {error}", code)

    def evaluate(self, code: str) -> Any:
        try:
            with np.errstate(all="ignore"):
                return eval(code, self.namespace())
        except Exception as error:
            raise self.failure(code, error) from error

    def is_rowwise(self, evaluate: Callable[[Scope], Any], whole: Any) -> bool:
        """Whether a few rows get the same value alone as among the others; `x - x.mean()` does not."""
        size = len(self.index)
        for row in sorted({0, size // 3, size // 2, size - 1}) if size > 1 else ():
            try:
                alone = np.asarray(evaluate(self.take([row])))[0]
            except Exception:
                return False
            together = np.asarray(whole.iloc[[row]] if hasattr(whole, "iloc") else whole[row : row + 1])[0]
            if np.asarray(alone).dtype.kind == "f":
                if not np.allclose(alone, together, rtol=1e-9, atol=1e-12, equal_nan=True):
                    return False
            elif str(alone) != str(together) and not np.array_equal(alone, together):
                return False
        return True

    def column(self, code: str) -> pd.Series:
        """An expression's value for each row, named after it."""
        value = self.evaluate(code)
        if np.ndim(value) == 0:
            # A literal, as in Surv(wait, 1), is meant; a variable that shares a lost column's name is not.
            if not np.isscalar(value) or names_in(code)[0]:
                raise self.formula.error(
                    f"{code} is a single {type(value).__name__}, not a column of the data.", code
                )
            value = np.full(len(self.index), value)
        series = per_row(value, self.index, code).copy(deep=False)
        series.name = code
        return series
