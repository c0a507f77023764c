"""Formula text to its parts. Nothing is evaluated here."""

from __future__ import annotations

import ast
import keyword
import math
import re
import warnings
from dataclasses import dataclass, field, replace

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from tfhazards_sm.errors import FormulaError, suggest
from tfhazards_sm.expressions.syntax import syntax_tree

EXAMPLE = "Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s)"
MOST_TERMS = 5_000
ONE_COLUMN = "For the combinations of several columns, first make one column of their labels"
PENALIZED = ("s", "frailty", "strata", "auto")
WRAPPERS = {"tv": ("x", "df"), "offset": ("x",), "cluster": ("x",)} | dict.fromkeys(PENALIZED, ("x",))
# The arguments of each term, and how many of them are required.
SIGNATURES = {
    "tod": (("x", "width", "start", "stop", "tz", "unit", "cyclic"), 2),
    "cohort": (("x", "width", "start", "stop"), 2),
    "dur": (("width", "start", "stop", "unit", "zeros", "format", "rounded"), 0),
}
_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | `(?P<column>[^`]*)`
      | (?P<name>[^\W\d]\w*)
      | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?P<unit>[A-Za-z]\w*)?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Term:
    """A call to tod, cohort or dur, with the source text of each argument."""

    name: str
    arguments: dict[str, str]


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


@dataclass(frozen=True)
class Formula:
    """The parts of a formula. Expressions and `covariates` (one tuple of factors a term) are source text.

    `varying` maps the covariates in tv() to their degrees of freedom. `shadowed` names those of the
    `WRAPPERS` that are the user's own functions, and so are ordinary covariates.
    """

    text: str
    entry: str | None
    wait: str
    status: str
    arrival: Term | None
    duration: Term
    additive: bool
    covariates: tuple[tuple[str, ...], ...]
    varying: dict[str, str] = field(default_factory=dict)
    offsets: tuple[str, ...] = ()
    shadowed: tuple[str, ...] = ()
    cluster: str | None = None
    penalized: tuple[Penalized, ...] = ()

    @property
    def term_names(self) -> list[str]:
        return [*SIGNATURES, *WRAPPERS]

    @property
    def response(self) -> str:
        return f"Surv({', '.join(code for code in (self.entry, self.wait, self.status) if code)})"

    def error(self, message: str, fragment: str) -> FormulaError:
        return pointing(self.text, message, fragment)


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


def _call(code: str) -> tuple[str, ast.Call] | None:
    tree = syntax_tree(code)
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        return tree.func.id, tree
    return None


def without_marks(code: str) -> str:
    """A factor without the C() or the factor() that marks it as categories."""
    found = _call(code)
    return ast.unparse(found[1].args[0]) if found and found[0] in ("C", "factor") and found[1].args else code


def column_of(code: str) -> str:
    """The same however a factor is marked or quoted."""
    return unquoted(without_marks(code))


def _bind(text: str, name: str, call: ast.Call, names: tuple[str, ...], required: int) -> dict[str, str]:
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


def _response(text: str, terms: list[patsy.Term]) -> dict[str, str]:
    found = _call(terms[0].factors[0].code) if len(terms) == 1 and len(terms[0].factors) == 1 else None
    if found is None or found[0] != "Surv":
        name = found[0] if found else ""
        message = "The left of ~ must be Surv(wait, event) or Surv(entry, exit, event)."
        raise pointing(text, message + suggest(name, ["Surv"]), name)
    call = found[1]
    names = ("entry", "exit", "event") if len(call.args) + len(call.keywords) > 2 else ("wait", "event")
    return _bind(text, "Surv", call, names, len(names))


def _axis_terms(text: str, codes: list[str]) -> dict[str, Term]:
    """The factors that are time axes, by their source text."""
    axes = {}
    for code in codes:
        found = _call(code)
        if found and found[0] in SIGNATURES:
            axes[code] = Term(found[0], _bind(text, *found, *SIGNATURES[found[0]]))
    durations = sum(term.name == "dur" for term in axes.values())
    if durations == 0:
        called = [found[0] for code in codes if code not in axes and (found := _call(code))]
        near = next((name for name in called if suggest(name, ["dur"])), "")
        hint = f" Did you mean 'dur' for {near!r}?" if near else ""
        raise pointing(text, f"The formula needs a dur() term, such as dur() or dur(1s).{hint}", near)
    if durations > 1 or len(axes) > 2:
        raise pointing(text, "A formula takes one dur() term, and at most one tod() or cohort() term.", "")
    return axes


def _refuse_joined_columns(text: str, name: str, argument: ast.expr) -> None:
    """Elsewhere in a formula, +, * and / join terms. Here they would do arithmetic."""
    if not isinstance(argument, ast.BinOp) or not isinstance(argument.op, ast.Add | ast.Mult | ast.Div):
        return
    if not any(isinstance(side, ast.Constant) for side in (argument.left, argument.right)):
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
    arguments = _bind(text, name, call, WRAPPERS[name], 1)
    return [Penalized.of(name, arguments["x"])] * (name != "tv" or arguments.get("df") == repr("auto"))


def _take_penalized(
    text: str, terms: list[tuple[str, ...]], shadowed: tuple[str, ...]
) -> tuple[list[tuple[str, ...]], tuple[Penalized, ...]]:
    """The other terms, and the penalized ones."""
    others, penalized = [], []
    for term in terms:
        calls = [call for call in map(_call, term) if call and call[0] in {*PENALIZED, "tv"} - {*shadowed}]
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


def _refuse_rivals(
    text: str,
    penalized: tuple[Penalized, ...],
    covariates: tuple[tuple[str, ...], ...],
    varying: dict[str, str],
) -> None:
    """A plain term that holds a penalized one's line in another form would leave its curve undetermined."""
    for term in penalized:
        column = column_of(term.code)
        if term.kind == "tv" and column in map(column_of, varying):
            raise pointing(text, f"The formula has {term.name} twice.", "tv")
        for code, *others in covariates:
            name, call = _call(code) or ("", None)
            is_line = not others and name in ("center", "standardize", "scale", "bs", "cr")
            if is_line and call and call.args and unquoted(ast.unparse(call.args[0])) == unquoted(term.code):
                raise pointing(
                    text,
                    f"{unquoted(code)} and {term.name} both hold a line in {column}. Leave out the first, "
                    f"or write plain {column} in its place.",
                    code,
                )


def with_auto(formula: Formula, codes: list[str]) -> Formula:
    """The formula, if the df of these tv() terms is a variable that turns out to hold "auto"."""
    return replace(
        formula,
        covariates=tuple(term for term in formula.covariates if len(term) > 1 or term[0] not in codes),
        varying={code: df for code, df in formula.varying.items() if code not in codes},
        penalized=(*formula.penalized, *(Penalized("tv", code) for code in codes)),
    )


def _unwrap(
    text: str, terms: list[tuple[str, ...]], shadowed: tuple[str, ...]
) -> tuple[tuple[tuple[str, ...], ...], dict[str, str], tuple[str, ...], str | None]:
    """The covariate terms with tv() taken off, what it was around, the offsets, and the clusters."""
    covariates, varying, offsets, cluster = [], {}, [], None
    for term in terms:
        found = next((c for c in map(_call, term) if c and c[0] in WRAPPERS and c[0] not in shadowed), None)
        if found is None:
            covariates.append(term)
            continue
        name, arguments = found[0], _bind(text, *found, WRAPPERS[found[0]], 1)
        if name == "cluster" and (cluster or len(term) > 1):
            message = "cluster() must be a term of its own, once. For clusters inside others, name the outer."
            raise pointing(text, message, name)
        if len(term) > 1 or (name == "tv" and arguments["x"] in varying):
            raise pointing(
                text, f"{name}() must be a term of its own, once: put any product inside it.", name
            )
        if name == "offset":
            offsets.append(arguments["x"])
        elif name == "cluster":
            cluster = arguments["x"]
        else:
            varying[arguments["x"]] = arguments.get("df", "4")
    # tv(x) holds the constant effect of x too, so x + tv(x) is the same model.
    fixed = [term for term in covariates if len(term) > 1 or ast.unparse(syntax_tree(term[0])) not in varying]
    return (*fixed, *((code,) for code in varying)), varying, tuple(offsets), cluster


def _assemble(text: str, description: patsy.ModelDesc, shadowed: tuple[str, ...]) -> Formula:
    response = _response(text, description.lhs_termlist)
    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    if () not in terms:
        raise pointing(
            text, "The surface is the intercept, which cannot be removed: leave out '0 +' or '- 1'.", ""
        )
    axes = _axis_terms(text, list(dict.fromkeys(code for term in terms for code in term)))
    for term in terms:
        others = [code for code in term if code not in axes]
        if others and len(others) < len(term):
            name = (_call(others[0]) or ("",))[0]
            hint = suggest(name, ["tod", "cohort"]) if len(axes) == 1 else ""
            raise pointing(
                text,
                f"{others[0]} cannot be interacted with a time axis.{hint} Add a covariate with + for a "
                "proportional effect, with + tv(...) for one that varies with the duration, or use "
                "fit_groups(formula, data, by=...) for a surface a group.",
                name if hint else others[0],
            )
    by_kind = {term.name == "dur": term for term in axes.values()}
    rest = [term for term in terms if term and term[0] not in axes]
    rest, penalized = _take_penalized(text, rest, shadowed)
    covariates, varying, offsets, cluster = _unwrap(text, rest, shadowed)
    _refuse_rivals(text, penalized, covariates, varying)
    return Formula(
        text=text,
        entry=response.get("entry"),
        wait=response.get("wait") or response["exit"],
        status=response["event"],
        arrival=by_kind.get(False),
        duration=by_kind[True],
        additive=len(axes) == 2 and not any(set(term) == set(axes) for term in terms),
        covariates=covariates,
        varying=varying,
        offsets=offsets,
        shadowed=shadowed,
        cluster=cluster,
        penalized=penalized,
    )


def _most_terms(node: ParseNode) -> int:
    """A bound on the terms that patsy would expand a formula to, found before it tries."""
    counts = [min(_most_terms(part), MOST_TERMS + 1) for part in node.args]
    if node.type == "**" and node.args[1].type == "NUMBER":
        power = int(min(float(node.args[1].token.extra), 20))
        return sum(math.comb(counts[0], k + 1) for k in range(power))
    product = math.prod(counts) if node.type in ("*", ":") else 0
    return max(product + sum(counts) * (node.type != ":"), 1)


def parse(text: str, shadowed: tuple[str, ...] = ()) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, such as {EXAMPLE!r}; got {type(text).__name__}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = parse_formula(quote(text))
            if _most_terms(tree) > MOST_TERMS:
                raise pointing(
                    text, f"The formula expands to over {MOST_TERMS:,} terms, which is the limit.", ""
                )
            return _assemble(text, patsy.ModelDesc.from_formula(tree), shadowed)
    except FormulaError:
        raise
    except patsy.PatsyError as error:
        origin = error.origin
        fragment = origin.relevant_code().strip("'") if origin else ""
        raise pointing(text, f"The formula cannot be parsed: {error.message}.", fragment) from None
    except Exception as error:  # patsy lets the tokenizer's own errors and assertions through
        fragment = (error.text or "").strip() if isinstance(error, SyntaxError) else ""
        raise pointing(
            text, f"The formula cannot be parsed; expected something like {EXAMPLE}.", fragment
        ) from None


def as_additive(formula: Formula) -> Formula:
    """The same formula with its two axes joined by +."""

    def written(term: Term) -> str:
        required = SIGNATURES[term.name][0][: SIGNATURES[term.name][1]]
        arguments = [term.arguments[name] for name in required]
        arguments += [f"{name}={code}" for name, code in term.arguments.items() if name not in required]
        return f"{term.name}({', '.join(arguments)})"

    axes = [written(term) for term in (formula.arrival, formula.duration) if term is not None]
    for term in formula.covariates:
        varies = len(term) == 1 and term[0] in formula.varying
        axes.append(f"tv({term[0]}, df={formula.varying[term[0]]})" if varies else ":".join(term))
    axes += [term.written for term in formula.penalized if term.kind != "auto"]
    automatic = ", ".join(term.code for term in formula.penalized if term.kind == "auto")
    axes += [f"auto({automatic})"] if automatic else []
    axes += [f"offset({code})" for code in formula.offsets]
    axes += [f"cluster({formula.cluster})"] if formula.cluster else []
    return parse(f"{formula.response} ~ {' + '.join(axes)}", formula.shadowed)
