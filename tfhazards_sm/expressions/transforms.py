"""patsy's stateful transforms, such as center() and bs(): what each call learns from the rows of the fit."""

from __future__ import annotations

import ast
from collections.abc import Callable
from functools import partial
from typing import Any

Transforms = dict[str, dict[str, Any]]  # the attributes of each stateful transform in an expression
_MAKER = "__patsy_stateful_transform__"


def is_stateful(value: object) -> bool:
    return hasattr(value, _MAKER)


def name_each_call(tree: ast.expr, stateful: frozenset[str]) -> dict[str, str]:
    """Give each call of these functions a name of its own in the tree; return the name that each had."""
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    names = [name for name in called if isinstance(name, ast.Name) and name.id in stateful]
    calls = {}
    for place, name in enumerate(sorted(names, key=lambda name: (name.lineno, name.col_offset))):
        key = f"_patsy_stobj{place}__{name.id}__"  # as patsy names it, and as saved fits hold it
        calls[key], name.id = name.id, key
    return calls


class Memory:
    """The transforms of one expression. Each learns from the first rows that it is given, unless
    what they `learnt` is known already."""

    def __init__(self, learnt: Transforms | None = None) -> None:
        self._learnt, self._transforms = learnt, dict[str, Any]()

    @property
    def learnt(self) -> Transforms:
        return {key: dict(vars(transform)) for key, transform in self._transforms.items()}

    def transform(self, key: str, function: object) -> Callable[..., Any]:
        """What stands for one call of a stateful function."""
        return partial(self._apply, key, getattr(function, _MAKER))

    def _apply(self, key: str, maker: Callable[[], Any], /, *args: Any, **kwargs: Any) -> Any:
        if key not in self._transforms:
            transform = maker()
            if self._learnt is None:
                transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
            else:
                vars(transform).update(self._learnt[key])
            self._transforms[key] = transform
        return self._transforms[key].transform(*args, **kwargs)
