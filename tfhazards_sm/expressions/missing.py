"""The rows for which an expression is missing: as in R, those with a blank that it does not deal with.

Python would hide many of them, as `outcome == "HANG"` is False for a blank outcome.
"""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import per_row
from tfhazards_sm.expressions import vocabulary as known
from tfhazards_sm.expressions.scope import Scope
from tfhazards_sm.expressions.syntax import called_name, read_expression


class Gaps:
    """Follows the `blanks` of some columns up through an expression."""

    def __init__(self, code: str, scope: Scope, blanks: dict[str, Array]) -> None:
        self.code = code
        self.expression, self.scope, self.blanks = read_expression(code), scope, blanks
        self.none = np.zeros(len(scope.index), bool)

    def rows(self) -> Array:
        with self.scope.blaming(self.code):
            return self._of(self.expression.tree)

    def _value(self, node: ast.expr) -> pd.Series:
        value = self.scope.evaluate(ast.unparse(node))
        if np.ndim(value) == 0:
            value = [value] * len(self.none)
        # A matrix, such as a spline's, is missing where any of its columns is.
        return per_row(
            np.sum(value, axis=1) if np.ndim(value) == 2 else value, self.scope.index, ast.unparse(node)
        )

    def _is_blank(self, node: ast.expr) -> Array:
        return self._value(node).isna().to_numpy()

    def _is_true(self, node: ast.expr) -> Array:
        return self._value(node).to_numpy(bool, na_value=False)

    def _hidden(self, *nodes: ast.expr) -> Array:
        """Missing, although Python holds a value there: no filling can see it."""
        hidden = self.none
        for node in nodes:
            if (gaps := self._of(node)).any() and np.ndim(self.scope.evaluate(ast.unparse(node))):
                hidden = hidden | (gaps & ~self._is_blank(node))
        return hidden

    def _of(self, node: ast.AST) -> Array:
        if not self.expression.columns_in(node, self.blanks):
            return self.none
        if node in self.expression.uses:
            return self.blanks[self.expression.uses[node]]
        # The parts of these are run, which those that use a loop's variable cannot be.
        alone = self.expression.stands_alone(node)
        if alone and isinstance(node, ast.Call) and (found := self._of_call(node)) is not None:
            return found
        if alone and isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            return self._of_logic(node)
        if isinstance(node, ast.Lambda | ast.comprehension):
            return np.any(
                [self.blanks[name] for name in self.expression.columns_in(node, self.blanks)], axis=0
            )
        return np.any([self._of(child) for child in ast.iter_child_nodes(node)], axis=0)

    def _of_logic(self, node: ast.BinOp) -> Array:
        """False & missing is False, and True | missing is True."""
        left, right, decisive = self._of(node.left), self._of(node.right), isinstance(node.op, ast.BitOr)
        undecided = (
            gaps | (self._is_true(side) != decisive)
            for gaps, side in ((left, node.left), (right, node.right))
        )
        return (left | right) & np.all(list(undecided), axis=0)

    def _chosen(self, conditions: list[ast.expr], choices: list[ast.expr], default: Array) -> Array:
        gaps = default
        for condition, choice in reversed(list(zip(conditions, choices, strict=False))):
            gaps = self._of(condition) | np.where(self._is_true(condition), self._of(choice), gaps)
        return gaps

    def _of_call(self, call: ast.Call) -> Array | None:
        name, owner = called_name(call), call.func.value if isinstance(call.func, ast.Attribute) else None
        while getattr(owner, "attr", "") in ("str", "dt"):
            owner = getattr(owner, "value", None)
        method = (
            [owner] if owner is not None and self.expression.columns_in(owner, self.scope.columns) else []
        )
        given: list[ast.expr] = [*method, *call.args, *(item.value for item in call.keywords)]
        if name in known.ASKING_IF_MISSING:
            return self._hidden(*given)
        if name in known.FILLING and len(given) == 2:
            return (
                self._hidden(given[0])
                | self._is_blank(call)
                | (self._is_blank(given[0]) & self._hidden(given[1]))
            )
        if name in ("where", "mask") and len(given) == 3:
            own, condition, other = given if method else (given[1], given[0], given[2])
            own, other = (own, other) if name == "where" else (other, own)
            return self._chosen([condition], [own], self._of(other))
        match name, given:
            case "select", [ast.List(elts=conditions), ast.List(elts=choices), *default]:
                return self._chosen(conditions, choices, self._of(default[0]) if default else self.none)
            case "isin", [tested, wanted] if not self.expression.columns_in(wanted, self.scope.columns):
                listed = pd.Series(list(self.scope.evaluate(ast.unparse(wanted))), dtype=object)
                return (
                    self._hidden(tested) | (self._is_blank(tested) & ~self._is_true(call))
                    if listed.hasnans
                    else None
                )
        asks = any(
            called_name(part) in known.ASKING_IF_MISSING or isinstance(part, ast.Is | ast.IsNot)
            for each in given
            if isinstance(each, ast.Lambda)
            for part in ast.walk(each)
        )
        if (
            asks
            or name in known.SKIPPING_MISSING
            or any(item.arg in known.FILLING_KEYWORDS for item in call.keywords)
        ):
            operands = [part for each in given for part in getattr(each, "elts", [each])]
            return self._hidden(
                *(part for part in operands if not isinstance(part, ast.Lambda))
            ) | self._is_blank(call)
        return None
