"""The guard on an expression from a file: it may compute, on copies, and do nothing else.

Names mean nothing to it. It looks at each value as the expression comes by it, which is by a name, by an
attribute, or from the caller's own code, and again at whatever is called or handed to a library.
"""

from __future__ import annotations

import ast
import builtins
import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

from tfhazards_sm._typing import Variables
from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.expressions import purity
from tfhazards_sm.expressions.constants import is_scalar
from tfhazards_sm.expressions.copies import private_copy
from tfhazards_sm.expressions.vocabulary import DEFAULTS

# No expression can spell these, and so none can bind them.
_ATTRIBUTE, _INDEXED, _CALL = "<attribute>", "<indexed>", "<call>"


class _Routed(ast.NodeTransformer):
    """Sends each attribute, subscript and call through the guard, with its text for a message."""

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        part = ast.Constant(ast.unparse(node))
        return ast.Call(
            ast.Name(_ATTRIBUTE, ast.Load()), [part, self.visit(node.value), ast.Constant(node.attr)], []
        )

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        part = ast.Constant(ast.unparse(node.value))
        self.generic_visit(node)
        node.value = ast.Call(ast.Name(_INDEXED, ast.Load()), [part, node.value], [])
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        part = ast.Constant(ast.unparse(node.func))
        self.generic_visit(node)
        return ast.Call(ast.Name(_CALL, ast.Load()), [part, node.func, *node.args], node.keywords)


def routed(tree: ast.expr) -> ast.expr:
    return _Routed().visit(tree)


class _Checked:
    """A function that makes its own checks, whoever calls it."""

    __module__ = purity.CHECKED

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)


class _Items:
    """What is subscripted in place of an object of the caller's."""

    def __init__(self, lookup: Callable[[Any], Any]) -> None:
        self._lookup = lookup

    def __getitem__(self, key: Any) -> Any:
        return self._lookup(key)


class Guard:
    """For one run of `code`. `caller` names the module that uses the fit, whose own code is trusted."""

    def __init__(self, code: str, caller: str) -> None:
        self._code, self._caller = code, caller
        self._refusal: NotAvailableError | None = None
        # By id. Each entry keeps its original alive, so that no other value can take that id.
        self._admitted: dict[int, tuple[object, object]] = {}
        self._library_functions: dict[int, object] = {}

    def _refuse(self, part: str) -> NoReturn:
        self._refusal = NotAvailableError(
            f"The saved formula holds {self._code}, in which {part} may do more than compute, so it was not "
            "run. If you trust the file, open it with tfh.load(path, trusted=True)."
        )
        raise self._refusal

    def check_syntax(self, tree: ast.expr) -> None:
        """Refuse assignments, and names that are Python's own business."""
        for node in ast.walk(tree):
            match node:
                case (
                    ast.NamedExpr() | ast.Await() | ast.Yield() | ast.YieldFrom()
                    | ast.Attribute(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store())
                    | ast.Name(id="__builtins__" | "__import__")
                ):  # fmt: skip
                    self._refuse(ast.unparse(node))
                case ast.Attribute(attr=name) if name.startswith("_"):
                    self._refuse(ast.unparse(node))

    def admit_names(self, names: Variables) -> dict[str, Any]:
        """The values of the free names, as the expression may have them."""
        return {name: self._admit(name, value) for name, value in names.items() if value is not DEFAULTS["Q"]}

    def namespace(self, names: Variables, functions: Mapping[str, Callable[..., Any]]) -> dict[str, object]:
        """All that the routed tree needs, given its admitted `names` and the evaluator's own `functions`."""
        return {
            "__name__": purity.CHECKED,  # the module of its lambdas
            **names,
            **{name: _Checked(partial(self._with_checks, name, f)) for name, f in functions.items()},
            _ATTRIBUTE: self._attribute,
            _INDEXED: self._indexed,
            _CALL: self._call,
            "__builtins__": {"__import__": builtins.__import__},  # C code, such as datetime's, looks for it
        }

    @contextmanager
    def watching(self) -> Iterator[None]:
        """A refusal stands, even if a library caught it or gave an error of its own for it."""
        try:
            yield
        finally:
            if self._refusal is not None:
                raise self._refusal from None

    def _admit(self, part: str, value: Any) -> Any:
        """A value from outside: a thing that only computes, or a copy of some data."""
        if is_scalar(value):
            return value
        if id(value) not in self._admitted:
            if not purity.is_pure(value, self._caller):
                self._refuse(part)
            as_it_is = inspect.isroutine(value) and not purity.is_bound(value)
            self._admitted[id(value)] = value, value if as_it_is else private_copy(value)
        return self._admitted[id(value)][1]

    def _attribute(self, part: str, owner: Any, name: str) -> Any:
        if purity.is_own(owner, self._caller):
            return self._admit(part, getattr(owner, name))
        if isinstance(owner, ModuleType):
            if not purity.is_pure_member(owner, name):
                self._refuse(part)
            return self._admit(part, getattr(owner, name))
        if name not in purity.pure_methods() and not purity.is_label(owner, name):
            self._refuse(part)
        value = getattr(owner, name)
        if (inspect.isroutine(value) or name in purity.BY_NAME) and not purity.is_label(owner, name):
            if not purity.has_pure_methods(owner):
                self._refuse(part)
            return value if purity.is_inert(value) else _Checked(partial(self._method, part, name, value))
        # What a class holds is shared. What any other owner holds is part of a copy already.
        return self._admit(part, value) if isinstance(owner, type) else value

    def _indexed(self, part: str, owner: Any) -> Any:
        if not purity.is_own(owner, self._caller):
            return owner
        return _Items(partial(self._own, part, partial(operator.getitem, owner)))

    def _method(self, part: str, name: str, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if not purity.takes_purely(name, method, args, kwargs):
            self._refuse(part)
        return self._with_checks(part, method, *args, **kwargs)

    def _call(self, part: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if isinstance(function, _Checked) or not callable(function):
            return function(*args, **kwargs)
        if self._is_own_function(part, function):
            return self._own(part, function, *args, **kwargs)
        return self._with_checks(part, function, *args, **kwargs)

    def _is_own_function(self, part: str, function: object) -> bool:
        """Rather than a library's that only computes. Any other is refused."""
        if id(function) in self._library_functions or purity.is_inert(function):
            return False
        if not purity.is_pure(function, self._caller):
            self._refuse(part)
        own = purity.is_own(function, self._caller)
        if not own and id(function) in self._admitted:
            self._library_functions[id(function)] = function
        return own

    def _own(self, part: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """The caller's own function may hand out the caller's data, or anything else."""
        value = function(*args, **kwargs)
        if is_scalar(value) or (type(value) is tuple and all(map(is_scalar, value))):
            return value
        if not all(purity.is_pure(code, self._caller) for code in purity.code_in(value)):
            self._refuse(f"what {part} gives")
        return private_copy(value)

    def _handed_over(self, part: str, value: Any) -> Any:
        """An argument for a library. If it is the caller's own function, its results pass through here."""
        if type(value) is tuple and len(value) == 2:  # pipe takes a function with a keyword
            return self._handed_over(part, value[0]), value[1]
        if not callable(value) or not self._is_own_function(f"an argument of {part}", value):
            return value
        wanted_as_it_is = isinstance(value, type) or hasattr(value, "__getitem__")  # as a dtype or a mapping
        return value if wanted_as_it_is else _Checked(partial(self._own, part, value))

    def _with_checks(self, part: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a library's function, which may in turn call those that it is given."""
        given = partial(self._handed_over, part)
        if changing := purity.CHANGING_KEYWORDS & kwargs.keys():
            self._refuse(f"{min(changing)}=")
        return function(*map(given, args), **{name: given(value) for name, value in kwargs.items()})
