"""What an expression's syntax tree says: the names that it uses, whether it looks at other rows, and
whether it is harmless. Nothing is run here."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache
from types import ModuleType

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Variables
from tfhazards_sm.expressions import purity
from tfhazards_sm.expressions import vocabulary as known
from tfhazards_sm.expressions.constants import is_scalar


def syntax_tree(code: str) -> ast.expr:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.parse(code.strip(), mode="eval").body


def called_name(node: ast.AST) -> str:
    """The last name in a call's function: `log` for both `log(x)` and `np.log(x)`."""
    function = node.func if isinstance(node, ast.Call) else None
    return function.attr if isinstance(function, ast.Attribute) else getattr(function, "id", "")


def _free(node: ast.AST, bound: frozenset[str]) -> Iterator[tuple[ast.AST, str]]:
    """Each use of a name that no lambda or comprehension around it binds. `Q("a b")` is such a use."""
    if isinstance(node, ast.Name):
        yield from [(node, node.id)] if node.id not in bound else ()
    elif isinstance(node, ast.Lambda):
        yield from (use for child in ast.iter_child_nodes(node.args) for use in _free(child, bound))
        own = {child.arg for child in ast.iter_child_nodes(node.args) if isinstance(child, ast.arg)}
        yield from _free(node.body, bound | own)
    elif isinstance(node, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
        for loop in node.generators:
            yield from _free(loop.iter, bound)
            targets = [
                n for n in ast.walk(loop.target) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
            ]
            bound |= {target.id for target in targets}
            yield from (use for part in (loop.target, *loop.ifs) for use in _free(part, bound))
        parts = [child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.comprehension)]
        yield from (use for part in parts for use in _free(part, bound))
    elif "Q" not in bound and (name := _quoted(node)) is not None:
        yield node, name
    else:
        yield from (use for child in ast.iter_child_nodes(node) for use in _free(child, bound))


def _quoted(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)], keywords=[]):
            return str(name)
    return None


class Expression:
    """`values` and `called` are its free names. `lookups` are those that serve only as lists to look in."""

    def __init__(self, code: str) -> None:
        self.tree = syntax_tree(code)
        self.nodes = list(ast.walk(self.tree))
        self.uses = dict(_free(self.tree, frozenset()))
        self.calls = {node.func: node for node in self.nodes if isinstance(node, ast.Call)}
        assigned = {node.target.id for node in self.nodes if isinstance(node, ast.NamedExpr)}
        self.values = [
            name for node, name in self.uses.items() if node not in self.calls and name not in assigned
        ]
        self.called = [
            name for node, name in self.uses.items() if node in self.calls and name not in assigned
        ]
        looked_in = {part for call in self.calls.values() for part in self._looked_in(call)}
        self.lookups = set(self.values) - {name for node, name in self.uses.items() if node not in looked_in}

    def _is_function(self, call: ast.Call) -> bool:
        """Rather than a method, whose first operand stands before the dot."""
        owner = call.func.value if isinstance(call.func, ast.Attribute) else None
        return owner is None or self.uses.get(owner) in ("np", "numpy", "pd", "pandas")

    def _looked_in(self, call: ast.Call) -> list[ast.expr]:
        later = call.args[self._is_function(call) :] if called_name(call) in known.LOOKING_UP else []
        return later + [item.value for item in call.keywords if item.arg in known.LOOKUP_KEYWORDS]

    def columns_in(self, node: ast.AST, columns: Collection[str]) -> list[str]:
        uses = (self.uses.get(part) for part in ast.walk(node) if part not in self.calls)
        return list(dict.fromkeys(name for name in uses if name is not None and name in columns))

    def dotted_names(self) -> list[str]:
        """Such as ph.ecog, which R would take for one name."""
        names = (ast.unparse(node) for node in self.nodes if isinstance(node, ast.Attribute))
        return [name for name in names if name.replace(".", "").isidentifier()]

    def subtracted(self, columns: Collection[str]) -> list[str]:
        """The columns that stand, as they are or with their gaps filled, on either side of a minus."""

        def operands(node: ast.expr) -> Iterator[str]:
            if (name := self.uses.get(node)) is not None and name in columns:
                yield name
            elif isinstance(node, ast.Call) and called_name(node) in known.FILLING | {"where", "mask"}:
                for part in (getattr(node.func, "value", node.func), *node.args):
                    yield from operands(part)

        differences = [
            node for node in self.nodes if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)
        ]
        return [name for node in differences for side in (node.left, node.right) for name in operands(side)]

    def comparisons(self, columns: Collection[str]) -> Iterator[tuple[ast.expr, ast.expr]]:
        """Each part that is tested for being equal to a constant, or among constants; and those."""
        for node in self.nodes:
            pairs = []
            match node:
                case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                    pairs = [(left, right), (right, left)]
                case ast.Call(func=ast.Attribute(value=left, attr="isin" | "eq" | "ne"), args=[*given]) if (
                    given
                ):
                    pairs = [(given[0], given[-1]) if self._is_function(node) else (left, given[0])]
            for tested, wanted in pairs:
                if self.columns_in(tested, columns) and not self.columns_in(wanted, columns):
                    yield tested, wanted

    def _crosses_rows(
        self, node: ast.AST, columns: Collection[str], variables: Variables, remembers: bool
    ) -> bool:
        def on_rows(*parts: ast.expr) -> bool:
            return any(
                self.columns_in(part, columns) for part in parts if not isinstance(part, ast.List | ast.Tuple)
            )

        if isinstance(node, ast.Subscript):
            return self.uses.get(node.value) in columns
        if isinstance(node, ast.Compare):
            return (
                isinstance(node.ops[0], ast.In | ast.NotIn) and self.uses.get(node.comparators[0]) in columns
            )
        call = self.calls.get(node) if isinstance(node, ast.expr) else None
        if isinstance(node, ast.Attribute):
            name, operands = node.attr, [node.value]
            if getattr(node.value, "attr", "") in ("str", "dt") or (
                name in ("loc", "iloc", "shape") and node.value not in self.uses
            ):
                return False
        elif call is not None and isinstance(node, ast.Name) and node.id not in variables:
            name, operands = node.id, []
        else:
            return False
        if call is None:
            return name in known.ACROSS_ROWS and on_rows(*operands)
        later = call.args
        if not on_rows(*operands):
            operands, later = call.args[:1], call.args[1:]
        if any(item.arg == "axis" for item in call.keywords) or (name in known.ALONG_AN_AXIS and later):
            return False
        if name == "cut":  # a number of bins is spread over the range of the data
            bins = next(iter(self._looked_in(call)), None)
            if isinstance(bins, ast.Constant) or (
                bins in self.uses and is_scalar(variables.get(self.uses[bins], ()))
            ):
                return True
        if name in ("isin", "in1d", "cut") and on_rows(*self._looked_in(call)):
            return True
        return on_rows(*operands) and (
            name in known.ACROSS_ROWS or (name in known.REMEMBERING and not remembers)
        )

    def _stays_in_its_row(self, node: ast.AST, variables: Variables) -> bool:
        if isinstance(node, ast.Attribute):
            in_numpy = self.uses.get(node.value) == "np" and isinstance(
                getattr(np, node.attr, None), np.ufunc
            )
            return in_numpy or node.attr in known.ROW_BY_ROW or getattr(node.value, "attr", "") == "dt"
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return node.func.id in known.ROW_BY_ROW | known.REMEMBERING and node.func.id not in variables
        if (name := self.uses.get(node, "")) in variables and name not in self.lookups:
            return is_scalar(variables[name]) or variables[name] is known.DEFAULTS.get(name)
        if isinstance(node, ast.keyword):
            return node.arg not in ("method", "limit")
        return not isinstance(
            node, ast.Subscript | ast.Lambda | ast.comprehension | ast.MatMult | ast.Starred
        )

    def looks_at_other_rows(
        self, columns: Collection[str], variables: Variables, remembers: bool
    ) -> bool | None:
        """None where the tree cannot tell, as inside the user's own function.

        `remembers` says that transforms such as center() keep what they learn.
        """
        if any(self._crosses_rows(node, columns, variables, remembers) for node in self.nodes):
            return True
        return False if all(self._stays_in_its_row(node, variables) for node in self.nodes) else None

    def harmful_part(
        self, columns: Collection[str], lookup: Callable[[str], object], caller: str
    ) -> str | None:
        """The first part that may do more than compute. `lookup` gives the value of a name."""
        unknown = object()
        owners = {node.value for node in self.nodes if isinstance(node, ast.Attribute)}
        resolved: dict[ast.AST, object] = {}
        for node in reversed(self.nodes):  # so that each node follows its parts
            value, harmless = (
                unknown,
                not isinstance(node, ast.NamedExpr | ast.Await | ast.Yield | ast.YieldFrom),
            )
            if node in self.uses and (self.uses[node] not in columns or node in self.calls):
                value = lookup(self.uses[node])
                harmless = self.uses[node] != "Q"
            elif isinstance(node, ast.keyword):
                harmless = node.arg is not None and node.arg not in purity.CHANGING_KEYWORDS
            elif isinstance(node, ast.Attribute):
                owner = resolved.get(node.value, unknown)
                harmless = not node.attr.startswith("_") and isinstance(node.ctx, ast.Load)
                if isinstance(owner, ModuleType) or (owner is not unknown and purity.is_own(owner, caller)):
                    value = getattr(owner, node.attr, None) if harmless else unknown
                elif not (
                    isinstance(owner, pd.DataFrame)
                    and node.attr in owner
                    and not hasattr(pd.DataFrame, node.attr)
                ):
                    harmless &= node.attr in purity.pure_methods()
                    harmless &= node.attr not in purity.BY_NAME or self._is_given_a_function(node, resolved)
            if value is not unknown:
                resolved[node] = value
                harmless &= purity.is_pure(value, caller) and (
                    node in owners or not isinstance(value, ModuleType)
                )
            if not harmless:
                return ast.unparse(node)
        return None

    def _is_given_a_function(self, method: ast.Attribute, resolved: dict[ast.AST, object]) -> bool:
        call = self.calls.get(method)
        if call is None or len(call.args) != 1 or any(item.arg in ("self", "func") for item in call.keywords):
            return False
        given = call.args[0]
        if isinstance(given, ast.Constant):
            return given.value in purity.pure_methods() - purity.BY_NAME and not call.keywords
        return isinstance(given, ast.Lambda) or callable(resolved.get(given))


read_expression = lru_cache(maxsize=256)(Expression)
