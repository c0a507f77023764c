"""Unpenalized splines, such as bs(x, df=4), whose coefficients mean something only as a curve."""

from __future__ import annotations

import ast

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.syntax import called_name, read_expression
from tfhazards_sm.fit.bases import shares_at
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.covariates import Value
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.grid.binning import Binned

POINTS = 100


def _spline_call(code: str, own_names: list[str]) -> ast.Call | None:
    tree = read_expression(code).tree
    of_patsy = {"bs", "cr", "cc", "te"} - {*own_names}
    return tree if isinstance(tree, ast.Call) and called_name(tree) in of_patsy else None


def spline_terms(formula: Formula, own_names: list[str]) -> list[str]:
    """The names of the terms that hold one of patsy's splines, and whose effects are constant."""
    return [
        ":".join(term)
        for term in formula.covariates
        if any(_spline_call(code, own_names) for code in term) and ":".join(term) not in formula.varying
    ]


def _traced(term: str, covariate: str, x: Array, basis: Array, weights: Array | None) -> Coding:
    """The basis as it is in some rows, which are spread evenly both by rank and by value."""
    distinct, rows = np.unique(x, return_index=True)
    even = np.linspace(0, 1, POINTS)
    by_value = np.searchsorted(distinct, np.interp(even, (0, 1), distinct[[0, -1]]))
    chosen = np.union1d(by_value, (even * (len(distinct) - 1)).astype(np.intp))
    table, points = basis[rows[chosen]] - np.average(basis, axis=0, weights=weights), distinct[chosen]
    return Coding("spline", term, covariate, table, shares_at(points, x, weights), points=points)


def splines_of(formula: Formula, scope: Scope, binned: Binned, values: dict[str, Value]) -> list[Coding]:
    """Each spline in one covariate that is a term of its own."""
    found = []
    for term in spline_terms(formula, scope.own_names):
        if not isinstance(basis := values.get(term), np.ndarray):
            continue
        if (call := _spline_call(term, scope.own_names)) and called_name(call) != "te" and call.args:
            covariate = ast.unparse(call.args[0])
            x = np.ravel(scope.take(binned.used).evaluate(covariate)).astype(float)
            found.append(_traced(term, covariate, x, basis, binned.spells.calls))
    return found
