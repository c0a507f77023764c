"""Where the names in a formula are looked up: the frame, then the caller's variables."""

from __future__ import annotations

import builtins
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Array,
    Variables,
)
from tfhazards_sm.columns.frames import numpy_backed, per_row
from tfhazards_sm.columns.times import for_subtraction
from tfhazards_sm.errors import DataError, TFHazardsError, in_package, listing, suggest
from tfhazards_sm.expressions.constants import holds_rows, is_column
from tfhazards_sm.expressions.evaluator import run
from tfhazards_sm.expressions.guard import Guard
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.expressions.transforms import Memory
from tfhazards_sm.expressions.vocabulary import DEFAULTS, OUR_SPELLING

_PROBED = 300  # rows


class Source(Protocol):
    """The formula that some expressions come from, as far as their errors need it."""

    @property
    def term_names(self) -> list[str]: ...

    def error(self, message: str, fragment: str) -> Exception: ...


def caller_variables() -> dict[str, object]:
    """The variables of the nearest frame outside this package."""
    frame = sys._getframe()
    while frame.f_back and in_package(frame):
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True, eq=False)
class Scope:
    """The columns and variables that some expressions use, and nothing else.

    For a formula that is not trusted, `guard_for` names the module that uses it.
    """

    formula: Source
    index: pd.Index
    columns: dict[str, pd.Series]
    variables: dict[str, object]
    guard_for: str | None = None

    @classmethod
    def find(
        cls,
        formula: Source,
        codes: Iterable[str],
        data: pd.DataFrame,
        caller: Variables,
        known: Variables | None = None,
        known_columns: Collection[str] | None = None,
    ) -> Scope:
        """Look up each name in `known` (the variables of an earlier fit), the data, then the caller.

        Given that fit's `known_columns`, no other name is taken for a column.
        """
        columns: dict[str, pd.Series] = {}
        variables: dict[str, object] = {}
        for code in codes:
            expression = read_expression(code)
            values, called = expression.values, expression.called
            for name in expression.dotted_names() if known_columns is None else ():
                owner, attribute = name.split(".")[:2]
                if name in data.columns and not hasattr(
                    data[owner] if owner in data.columns else caller.get(owner), attribute
                ):
                    raise formula.error(
                        f"A dot means an attribute in Python: write `{name}` in backticks.", name
                    )
            for name in values + called:
                value, may_be_column = caller.get(name), known_columns is None or name in known_columns
                if known and name in known and not (name in values and name in (known_columns or ())):
                    variables[name] = known[name]
                elif name in values and name in data.columns and may_be_column:
                    if isinstance(data[name], pd.DataFrame):
                        raise DataError(f"The data have more than one column named {name!r}.")
                    columns[name] = data[name]
                elif name in called and name in DEFAULTS and not callable(value):
                    continue
                elif may_be_column and name not in expression.lookups and is_column(value, data.index):
                    columns[name] = per_row(value, data.index, name).rename(name)
                elif name in caller:
                    variables[name] = value
                elif name == code.strip() or not (name in DEFAULTS or hasattr(builtins, name)):
                    raise cls._unknown(formula, code, name, name in called, data, caller)
        return cls(formula, data.index, columns, variables)

    @staticmethod
    def _unknown(
        formula: Source, code: str, name: str, called: bool, data: pd.DataFrame, caller: Variables
    ) -> Exception:
        if name in OUR_SPELLING and called:
            first = next(iter(read_expression(code).values), "x")
            return formula.error(f"{name}() is R's. {OUR_SPELLING[name].format(first)}", name)
        if name in formula.term_names and called:
            return formula.error(f"{name}() must be a term of its own, not part of an expression.", name)
        if called:
            known = [
                *formula.term_names,
                *DEFAULTS,
                *(key for key, value in caller.items() if callable(value)),
            ]
            return formula.error(f"There is no term or function named {name!r}.{suggest(name, known)}", name)
        hint = suggest(name, data.columns) or f" The columns are {listing(data.columns, 20)}."
        return formula.error(f"The data have no column {name!r}.{hint}", name)

    @property
    def own_names(self) -> list[str]:
        """Of the variables that are the caller's own, and not a default that they have imported."""
        return [name for name, value in self.variables.items() if value is not DEFAULTS.get(name, self)]

    def take(self, keep: Array | list[int]) -> Scope:
        columns = {name: column.iloc[keep] for name, column in self.columns.items()}
        return replace(self, index=self.index[keep], columns=columns)

    def row_holders(self, codes: Iterable[str]) -> list[str]:
        """The variables, such as another frame, that hold something for each row. They are never kept."""
        lookups = {name for code in codes for name in read_expression(code).lookups}
        return [
            name
            for name, value in self.variables.items()
            if holds_rows(value, self.index) and (name not in lookups or isinstance(value, pd.DataFrame))
        ]

    @cached_property
    def _in_numpy(self) -> dict[str, pd.Series]:
        return {
            name: column if isinstance(column.dtype, pd.CategoricalDtype) else numpy_backed(column)
            for name, column in self.columns.items()
        }

    def _columns_for(self, code: str) -> tuple[dict[str, pd.Series], bool]:
        """The columns as an expression sees them, with text read as times where it subtracts them;
        and whether those were clock times."""
        subtracted = read_expression(code).subtracted(self.columns)
        times, clocks = for_subtraction({name: numpy_backed(self.columns[name]) for name in subtracted})
        return self._in_numpy | times, clocks

    @contextmanager
    def blaming(self, code: str) -> Iterator[None]:
        """Whatever goes wrong with an expression, or with making sense of its value, is an error of ours."""
        try:
            yield
        except TFHazardsError:
            raise
        except Exception as error:
            if "outside the outermost knots" in str(error):
                raise DataError(
                    f"{code} has values outside the range of its spline. "
                    "Widen that with lower_bound= and upper_bound=."
                ) from error
            message = f"{code} cannot be evaluated: {type(error).__name__}: {error}"
            if (name := code.partition("(")[0]) in self.formula.term_names and name in self.variables:
                message += (
                    f". Your own function {name} hides the term of that name: rename it to use the term."
                )
            raise self.formula.error(message, code) from error

    def evaluate(self, code: str, memory: Memory | None = None) -> Any:
        """The value of an expression, or of a part of one that stands alone."""
        columns, clocks = self._columns_for(code)
        guard = None if self.guard_for is None else Guard(code, self.guard_for)
        with self.blaming(code):
            value = run(code, DEFAULTS | self.variables | columns, memory, guard)
        if clocks and isinstance(value, pd.Series) and value.dtype.kind == "m":  # a wait that passes midnight
            value = value.mask(value < -pd.Timedelta(hours=12), value + pd.Timedelta(days=1))
        return value

    def looks_at_other_rows(
        self, code: str, evaluate: Callable[[Scope], Array], remembers: bool = False
    ) -> bool:
        """Whether a row's value depends on others, as in `x - x.mean()`.

        Where the syntax cannot tell, parts of the data are tried on their own: rows backwards, the lowest
        and highest of each column, and single rows with extreme values.
        """
        answer = read_expression(code).looks_at_other_rows(self.columns, self.variables, remembers)
        if answer is not None or len(self.index) < 2:
            return bool(answer)
        whole, some = evaluate(self), np.arange(len(self.index))[:: len(self.index) // _PROBED + 1]
        parts = [some[::-1], some[:1], some[-1:]]
        used = [self.columns[name] for name in read_expression(code).values if name in self.columns]
        for column in (pd.Series(whole.reshape(len(whole), -1)[:, 0]), *used):
            order = (
                column.to_numpy()
                if column.dtype.kind in "biuf" and not column.hasnans
                else pd.factorize(column)[0]
            )
            ranked, tenth = some[np.argsort(order[some], kind="stable")], len(some) // 10 + 1
            parts += [ranked[:tenth], ranked[-tenth:], np.array([order.argmin()]), np.array([order.argmax()])]
        for part in parts:
            try:
                alone, together = evaluate(self.take(part)), whole[part]
                if together.dtype.kind == "f" and alone.dtype.kind in "biuf":
                    same = np.allclose(alone, together, rtol=1e-9, atol=1e-12, equal_nan=True)
                else:
                    same = pd.DataFrame(alone).astype(object).equals(pd.DataFrame(together).astype(object))
            except Exception:  # what fails on a part of the rows cannot be trusted with new ones
                return True
            if not same:
                return True
        return False

    def labels(self, code: str) -> pd.Series:
        """As `column`, for labels that may be marked as categories, as by C(g)."""
        value = self.columns[code] if code in self.columns else self.evaluate(code)
        is_marked = hasattr(value, "contrast") and not hasattr(value, "dtype")
        return self._for_each_row(value.data if is_marked else value, code)

    def column(self, code: str) -> pd.Series:
        """An expression's value for each row, named after it."""
        return self._for_each_row(self.columns[code] if code in self.columns else self.evaluate(code), code)

    def _for_each_row(self, value: Any, code: str) -> pd.Series:
        with self.blaming(code):
            if np.ndim(value) == 0:
                # A literal, as in Surv(wait, 1), is meant; a variable named as a lost column is not.
                if not np.isscalar(value) or read_expression(code).values:
                    raise self.formula.error(
                        f"{code} is a single {type(value).__name__}, not a column of the data.", code
                    )
                value = np.full(len(self.index), value)
            series = per_row(value, self.index, code).copy(deep=False)
        series.name = code
        return series
