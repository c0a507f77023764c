"""Covariate terms that are refused before they are built."""

from __future__ import annotations

import ast
import math
import numbers
from contextlib import suppress

import numpy as np

from tfhazards_sm.errors import TFHazardsError
from tfhazards_sm.expressions.scope import Scope, Source
from tfhazards_sm.expressions.syntax import called_name, read_expression
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.rows import factor_codes

MOST_COLUMNS = 500


def too_many_columns(formula: Source, count: float, code: str = "") -> Exception:
    return formula.error(
        f"The covariates make {count:,.0f} columns or more, above the limit of {MOST_COLUMNS}.", code
    )


def _spline_width(code: str, scope: Scope) -> tuple[float, float]:
    """At least how many columns a factor has, and its widest spline, told before any basis is built."""

    def width(call: ast.Call) -> float:
        if called_name(call) == "te":
            return math.prod(width(part) for part in call.args if isinstance(part, ast.Call)) - 1
        given = dict(zip(("x", "df", "knots", "degree"), call.args, strict=False)) | {
            k.arg: k.value for k in call.keywords
        }
        sizes = [1.0]
        for name in (
            {"df", "knots", "degree"} & given.keys() if called_name(call) in ("bs", "cr", "cc") else ()
        ):
            value = scope.evaluate(ast.unparse(given[name]))
            sizes.append(
                float(value) if name != "knots" and isinstance(value, numbers.Real) else np.size(value)
            )
        return max(sizes)

    expression = read_expression(code)
    with scope.blaming(code):
        widths = {call: width(call) for call in expression.calls.values() if expression.stands_alone(call)}
    return widths.get(expression.tree, 1.0), max(widths.values(), default=1.0)  # type: ignore[call-overload]


def check_width(formula: Formula, scope: Scope) -> None:
    """Refuse splines that are too wide in all, before the memory is spent."""
    widths = {code: _spline_width(code, scope) for code in factor_codes(formula)}
    for code, (_, widest) in widths.items():
        if widest > MOST_COLUMNS + 1:
            raise too_many_columns(formula, widest - 1, code)
    total = sum(math.prod(widths[code][0] for code in term) for term in formula.covariates)
    if total > MOST_COLUMNS:
        raise too_many_columns(formula, total)


def refuse_random_effects(formula: Formula, scope: Scope) -> None:
    """To Python, (1 | g) is a bitwise or. Only that of two truth values can be meant."""

    def is_truth(side: ast.expr) -> bool:
        if isinstance(side, ast.Constant):
            return False
        with suppress(TFHazardsError):  # as with missing values, which are dropped before it is used
            return bool(scope.column(ast.unparse(side)).dropna().isin([0, 1]).all())
        return True

    for code in (code for term in formula.covariates for code in term):
        tree = read_expression(code).tree
        if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)):
            continue
        if not (is_truth(tree.left) and is_truth(tree.right)):
            group = ast.unparse(tree.right)
            raise formula.error(
                f"({code}) is a random effect in R's coxme and lme4, and a random intercept is "
                f"frailty({group}) here. For errors that only allow for the groups, write cluster({group}). "
                "For a bitwise or, wrap it in I().",
                code,
            )
