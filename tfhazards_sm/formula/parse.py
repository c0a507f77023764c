"""Formula text to its parts. Nothing is evaluated here."""

from __future__ import annotations

import ast
import math
import warnings
from dataclasses import dataclass, field, replace

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from tfhazards_sm.errors import FormulaError, suggest
from tfhazards_sm.expressions.syntax import syntax_tree
from tfhazards_sm.formula.penalized import WRAPPERS, Penalized, take_penalized
from tfhazards_sm.formula.spelling import as_call, bind, column_of, pointing, quote

EXAMPLE = "Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s)"
MOST_TERMS = 5_000
# The arguments of each term, and how many of them are required.
SIGNATURES = {
    "tod": (("x", "width", "start", "stop", "tz", "unit", "cyclic"), 2),
    "cohort": (("x", "width", "start", "stop"), 2),
    "dur": (("width", "start", "stop", "unit", "zeros", "format", "rounded", "period"), 0),
}


@dataclass(frozen=True)
class Term:
    """A call to tod, cohort or dur, with the source text of each argument."""

    name: str
    arguments: dict[str, str]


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


def _response(text: str, terms: list[patsy.Term]) -> dict[str, str]:
    found = as_call(terms[0].factors[0].code) if len(terms) == 1 and len(terms[0].factors) == 1 else None
    if found is None or found[0] != "Surv":
        name = found[0] if found else ""
        message = "The left of ~ must be Surv(wait, event) or Surv(entry, exit, event)."
        raise pointing(text, message + suggest(name, ["Surv"]), name)
    call = found[1]
    names = ("entry", "exit", "event") if len(call.args) + len(call.keywords) > 2 else ("wait", "event")
    return bind(text, "Surv", call, names, len(names))


def _axis_terms(text: str, codes: list[str]) -> dict[str, Term]:
    """The factors that are time axes, by their source text."""
    axes = {}
    for code in codes:
        found = as_call(code)
        if found and found[0] in SIGNATURES:
            axes[code] = Term(found[0], bind(text, *found, *SIGNATURES[found[0]]))
    durations = sum(term.name == "dur" for term in axes.values())
    if durations == 0:
        called = [found[0] for code in codes if code not in axes and (found := as_call(code))]
        near = next((name for name in called if suggest(name, ["dur"])), "")
        hint = f" Did you mean 'dur' for {near!r}?" if near else ""
        raise pointing(text, f"The formula needs a dur() term, such as dur() or dur(1s).{hint}", near)
    if durations > 1 or len(axes) > 2:
        raise pointing(text, "A formula takes one dur() term, and at most one tod() or cohort() term.", "")
    return axes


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
        found = next((c for c in map(as_call, term) if c and c[0] in WRAPPERS and c[0] not in shadowed), None)
        if found is None:
            covariates.append(term)
            continue
        name, arguments = found[0], bind(text, *found, WRAPPERS[found[0]], 1)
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
            name = (as_call(others[0]) or ("",))[0]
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
    rest, penalized = take_penalized(text, rest, shadowed)
    covariates, varying, offsets, cluster = _unwrap(text, rest, shadowed)
    if twice := [
        term for term in penalized if term.kind == "tv" and column_of(term.code) in map(column_of, varying)
    ]:
        raise pointing(text, f"The formula has {twice[0].name} twice.", "tv")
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
    """The same formula with its two axes joined by +, and with no period."""

    def written(term: Term) -> str:
        required = SIGNATURES[term.name][0][: SIGNATURES[term.name][1]]
        arguments = [term.arguments[name] for name in required]
        arguments += [
            f"{name}={code}" for name, code in term.arguments.items() if name not in (*required, "period")
        ]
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
