"""The penalized terms of a formula, as they are written."""

from __future__ import annotations

import ast
from dataclasses import dataclass

from tfhazards_sm.formula.spelling import as_call, bind, column_of, pointing, unquoted, without_marks

ONE_COLUMN = "For the combinations of several columns, first make one column of their labels"
PENALIZED = ("s", "frailty", "strata", "auto")
WRAPPERS = {"tv": ("x", "df"), "offset": ("x",), "cluster": ("x",)} | dict.fromkeys(PENALIZED, ("x",))


@dataclass(frozen=True)
class Penalized:
    """A term whose size is chosen from the data, around one factor. auto() makes one for each."""

    kind: str
    code: str

    @classmethod
    def of(cls, kind: str, code: str) -> Penalized:
        """The labels of groups are categories, even if they are numbers or dates."""
        of_groups = kind in ("frailty", "strata") and without_marks(code) == code
        return cls(kind, f"C({code})" if of_groups else code)

    @property
    def name(self) -> str:
        return f"{self.kind}({column_of(self.code)})"

    @property
    def written(self) -> str:
        return f"tv({self.code}, df='auto')" if self.kind == "tv" else f"{self.kind}({self.code})"


def _refuse_joined_columns(text: str, name: str, argument: ast.expr) -> None:
    """Elsewhere in a formula, +, * and / join terms. Here they would do arithmetic."""
    if not isinstance(argument, ast.BinOp) or not isinstance(argument.op, ast.Add | ast.Mult | ast.Div):
        return
    if all(
        any(isinstance(node, ast.Name) for node in ast.walk(side)) for side in (argument.left, argument.right)
    ):
        instead = "Put commas between the columns" if name == "auto" else ONE_COLUMN
        code = unquoted(ast.unparse(argument))
        raise pointing(
            text,
            f"In {name}(), {code} would be arithmetic. {instead}; or if it is meant, wrap it in I().",
            name,
        )


def _penalized_in(text: str, name: str, call: ast.Call) -> list[Penalized]:
    for argument in call.args if name in ("auto", "strata", "frailty") else ():
        _refuse_joined_columns(text, name, argument)
    if name == "auto":
        if call.keywords or not call.args or any(isinstance(each, ast.Starred) for each in call.args):
            raise pointing(
                text, "auto() takes the names of columns and nothing else, as in auto(age, sex).", name
            )
        return [Penalized.of(name, ast.unparse(each)) for each in call.args]
    if name != "tv" and (call.keywords or len(call.args) > 1):
        how = {"s": "smoothness", "frailty": "variance", "strata": "curves"}[name]
        several = f" {ONE_COLUMN}." * (name != "s" and len(call.args) > 1)
        raise pointing(
            text,
            f"{name}() takes one column and no options: it chooses its {how} from the data.{several}",
            name,
        )
    arguments = bind(text, name, call, WRAPPERS[name], 1)
    return [Penalized.of(name, arguments["x"])] * (name != "tv" or arguments.get("df") == repr("auto"))


def take_penalized(
    text: str, terms: list[tuple[str, ...]], shadowed: tuple[str, ...]
) -> tuple[list[tuple[str, ...]], tuple[Penalized, ...]]:
    """The other terms, and the penalized ones."""
    others, penalized = [], []
    for term in terms:
        calls = [call for call in map(as_call, term) if call and call[0] in {*PENALIZED, "tv"} - {*shadowed}]
        found = [each for call in calls for each in _penalized_in(text, *call)]
        if found and len(term) > 1:
            raise pointing(
                text, f"{found[0].kind}() must be a term of its own, not part of a product.", found[0].kind
            )
        penalized += found
        others += [] if found else [term]
    names = [term.name for term in dict.fromkeys(penalized)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise pointing(text, f"The formula has {twice[0]} twice.", "")
    return others, tuple(dict.fromkeys(penalized))
