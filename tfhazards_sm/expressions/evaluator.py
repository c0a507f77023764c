"""The one place at which a formula's Python is run."""

from __future__ import annotations

import ast
import builtins
import warnings
from contextlib import nullcontext
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Variables
from tfhazards_sm.expressions.guard import Guard, routed
from tfhazards_sm.expressions.syntax import ONE_AT_A_TIME, read_expression, syntax_tree
from tfhazards_sm.expressions.transforms import Memory, is_stateful, name_each_call


@lru_cache(maxsize=256)
def _compiled(code: str, stateful: frozenset[str], guarded: bool) -> tuple[CodeType, dict[str, str]]:
    """The program, and the `stateful` function behind each name that it has been given for one."""
    tree = syntax_tree(code)
    calls = name_each_call(tree, stateful)
    whole = ast.fix_missing_locations(ast.Expression(routed(tree) if guarded else tree))
    with ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        return compile(whole, "<formula>", "eval"), calls


def run(code: str, names: Variables, memory: Memory | None = None, guard: Guard | None = None) -> Any:
    """The value of an expression, given those of its `names`.

    With a `memory`, transforms such as center() keep what they learn. With a `guard`, the expression
    may only compute.
    """
    expression = read_expression(code)
    if guard is not None:
        guard.check_syntax(expression.tree)
        visible = {**vars(builtins), **names}
        names = guard.admit_names(
            {name: visible[name] for name in expression.uses.values() if name in visible}
        )
    stateful = frozenset(name for name in expression.called if memory and is_stateful(names.get(name)))
    program, calls = _compiled(code, stateful, guard is not None)

    functions = {key: memory.transform(key, names[name]) for key, name in calls.items() if memory}
    if not isinstance(names.get("Q"), pd.Series):  # unless a column has that name, it looks up any other
        functions["Q"] = names.__getitem__
    namespace = {**names, **functions} if guard is None else guard.namespace(names, functions)
    with np.errstate(all="ignore"), nullcontext() if guard is None else guard.watching():
        return eval(program, namespace)  # noqa: S307
