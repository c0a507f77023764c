"""How the parts of a formula are spelled: quotes, calls and arguments, and errors that point at them."""

from __future__ import annotations

import ast
import keyword
import re

from tfhazards_sm.errors import FormulaError, suggest
from tfhazards_sm.expressions.syntax import syntax_tree

_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | `(?P<column>[^`]*)`
      | (?P<name>[^\W\d]\w*)
      | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?P<unit>[A-Za-z]\w*)?""",
    re.VERBOSE,
)


def pointing(text: str, message: str, fragment: str) -> FormulaError:
    """An error that shows the formula, with carets under the fragment if it is there."""
    line = " ".join(text.split())
    found = re.search(rf"(?<!\w){re.escape(fragment)}(?!\w)", line) if fragment else None
    carets = f"\n    {' ' * found.start()}{'^' * len(fragment)}" if found else ""
    return FormulaError(f"{message}\n    {line}{carets}")


def quote(text: str) -> str:
    """Turn bare spans into strings and backticks into Q(), so that Python can parse the text."""

    def replacement(match: re.Match[str]) -> str:
        if match["column"] is not None:
            bare = match["column"].isidentifier() and not keyword.iskeyword(match["column"])
            return match["column"] if bare else f"Q({match['column']!r})"
        return repr(match[0]) if match["unit"] else match[0]

    return _TOKEN.sub(replacement, text.replace("\n", " ").replace("\r", " "))


def unquoted(code: str) -> str:
    """An expression for a label, with its column names as the user wrote them."""
    return re.sub(r"\bQ\('([^']*)'\)", r"\1", code)


def as_call(code: str) -> tuple[str, ast.Call] | None:
    tree = syntax_tree(code)
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        return tree.func.id, tree
    return None


def without_marks(code: str) -> str:
    """A factor without the C() or the factor() that marks it as categories."""
    found = as_call(code)
    return ast.unparse(found[1].args[0]) if found and found[0] in ("C", "factor") and found[1].args else code


def column_of(code: str) -> str:
    """The same however a factor is marked or quoted."""
    return unquoted(without_marks(code))


def bind(text: str, name: str, call: ast.Call, names: tuple[str, ...], required: int) -> dict[str, str]:
    usage = f"{name}({', '.join(n if i < required else n + '=' for i, n in enumerate(names))})"
    if len(call.args) > len(names):
        raise pointing(text, f"{name}() has too many arguments; it is written {usage}.", name)
    arguments = {key: ast.unparse(value) for key, value in zip(names, call.args, strict=False)}
    for item in call.keywords:
        key = item.arg or "**"
        if key not in names:
            raise pointing(
                text, f"{name}() has no argument {key!r}.{suggest(key, names)} It is written {usage}.", key
            )
        if key in arguments:
            raise pointing(text, f"{name}() was given {key!r} twice.", key)
        arguments[key] = ast.unparse(item.value)
    for key in names[:required]:
        if key not in arguments:
            raise pointing(text, f"{name}() lacks its {key!r}; it is written {usage}.", name)
    return arguments
