"""What an expression's syntax tree says: the names that it uses, and whether it looks at other rows.

Nothing is run here.
"""

from __future__ import annotations

import ast
import threading
import warnings
from collections.abc import Collection, Iterator
from functools import lru_cache

import numpy as np

from tfhazards_sm._typing import Variables
from tfhazards_sm.expressions import vocabulary as known
from tfhazards_sm.expressions.constants import is_scalar

# Dask reads expressions in threads. Neither the filters of warnings nor Python 3.11's ast can take that.
ONE_AT_A_TIME = threading.Lock()


def syntax_tree(code: str) -> ast.expr:
    with ONE_AT_A_TIME, warnings.catch_warnings():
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
        self.assigned = assigned = {node.target.id for node in self.nodes if isinstance(node, ast.NamedExpr)}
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

    def stands_alone(self, node: ast.AST) -> bool:
        """Whether a part can be run on its own: it uses no name that the rest of the expression binds."""
        return all(use in self.uses and name not in self.assigned for use, name in _free(node, frozenset()))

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
                owner = node.func.value if isinstance(node.func, ast.Attribute) else node.func
                for part in (owner, *node.args):
                    yield from operands(part)

        differences = [
            node for node in self.nodes if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)
        ]
        return [name for node in differences for side in (node.left, node.right) for name in operands(side)]

    def rising_with(self, columns: Collection[str], dividing: bool = False) -> set[str]:
        """The columns that it uses other than by taking them away, or if `dividing` by dividing by them."""

        def found(node: ast.AST, sign: int) -> Iterator[str]:
            taken_away: list[ast.AST] = []
            match node:
                case ast.BinOp(op=ast.Sub(), right=part) | ast.UnaryOp(op=ast.USub(), operand=part):
                    taken_away = [part]
                case ast.BinOp(op=ast.Div(), right=part) if dividing:
                    taken_away = [part]
                case ast.BinOp(
                    op=ast.Mult(), left=ast.UnaryOp(op=ast.USub(), operand=ast.Constant()), right=part
                ):
                    taken_away = [part]
                case ast.Call(args=[*_, part]) if called_name(node) in ("sub", "subtract"):
                    taken_away = [part]
            if sign > 0 and node not in self.calls and self.uses.get(node) in columns:
                yield self.uses[node]
            for child in ast.iter_child_nodes(node):
                yield from found(child, -sign if child in taken_away else sign)

        return set(found(self.tree, 1))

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
                on_rows = self.columns_in(tested, columns) and not self.columns_in(wanted, columns)
                if on_rows and self.stands_alone(node):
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


read_expression = lru_cache(maxsize=256)(Expression)
