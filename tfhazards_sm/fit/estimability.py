"""Reasons why a covariate's effect cannot be estimated. Each check returns a message, or None."""

from __future__ import annotations

import ast

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import listing
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.fit.penalized import factor_key
from tfhazards_sm.formula.covariates import Categories, Value
from tfhazards_sm.formula.design import Design
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.spelling import unquoted
from tfhazards_sm.grid.risk import sums_by
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.effects import Effects


def _axis_of_the_wait(formula: Formula, columns: list[str]) -> str | None:
    """Taking the wait away, as from the time at which it ended, leaves a time that is fixed at its start."""
    if formula.arrival is None:
        return None
    name, code = formula.arrival.name, formula.arrival.arguments["x"]
    ending = read_expression(formula.wait).rising_with(columns)
    if not ending or not ending <= read_expression(code).rising_with(columns):
        return None
    others = [column for column in read_expression(code).values if column in columns and column not in ending]
    example = f", as in {name}({others[0]}, ...)" if others else ""
    return (
        f"{name}({code}, ...) is made from the wait itself, so it tells how each row ends. Give {name}() a "
        f"value that is fixed at the start{example}: with the duration, that sets every later one."
    )


def uses_the_wait(formula: Formula, columns: list[str]) -> str | None:
    needed = set(read_expression(formula.wait).values) & set(columns)
    for term in (*formula.covariates, *((each.code,) for each in formula.penalized)):
        for code in (code for code in term if needed and needed <= set(read_expression(code).values)):
            expression, beside = read_expression(code), [other for other in term if other != code]
            if any(isinstance(node, ast.Mult) for node in expression.nodes):
                beside += [name for name in expression.values if name in columns and name not in needed]
            instead = (
                f" For an effect that changes with the duration, write tv({beside[0]})." if beside else ""
            )
            return (
                f"{code} is made from the wait itself, which the duration axis absorbs. Remove it.{instead}"
            )
    status = set(read_expression(formula.status).values) & set(columns)
    for each in formula.penalized:  # a plain term would be refused for its infinite effect
        if len(status) == 1 and set(read_expression(each.code).values) & set(columns) == status:
            return f"{each.name} is made from the status itself, so it tells how each row ends. Remove it."
    ending = read_expression(formula.wait).rising_with(columns)
    for code in formula.offsets:  # dividing by the wait turns an expected count into a rate
        if ending and ending <= read_expression(code).rising_with(columns, dividing=True):
            return (
                f"offset({code}) is made from the wait itself, which is already the time at risk. Remove it."
            )
    return _axis_of_the_wait(formula, columns)


def _follows_from(one: Value, other: Value) -> bool:
    """Whether a number, or a factor, is a linear function of the other's columns."""
    if isinstance(one, Categories) and len(one.levels) > 2 and not isinstance(other, Categories):
        return False
    x = one.codes[:, None].astype(float) if isinstance(one, Categories) else one
    if x.shape[1] != 1 or not np.ptp(x):
        return False
    x = (x[:, 0] - x.mean()) / np.ptp(x)
    if isinstance(other, Categories):
        fitted = (np.bincount(other.codes, x) / np.maximum(np.bincount(other.codes), 1))[other.codes]
    else:
        centred = other - other.mean(axis=0)
        fitted = centred @ np.linalg.lstsq(centred, x, rcond=None)[0]
    return bool(np.abs(x - fitted).max() < 1e-7)


def column_in_two_forms(formula: Formula, values: dict[str, Value], columns: list[str]) -> str | None:
    """Terms share out the pieces of a column only if they write it alike."""

    def made_of(code: str) -> set[str]:
        return set(read_expression(code).values) & set(columns)

    penalized = [(term.name, term.code) for term in formula.penalized if term.kind != "frailty"]
    plain = [(unquoted(term[0]), term[0]) for term in formula.covariates if len(term) == 1]
    for place, (name, code) in enumerate(penalized):
        for rival, other in (*plain, *penalized[:place]):
            own, its = values[code], values[other]
            if factor_key(code, values) == factor_key(other, values) or made_of(code) != made_of(other):
                continue
            if _follows_from(own, its) or _follows_from(its, own):
                return (
                    f"{rival} and {name} hold the same effect in two forms, and cannot be told apart. "
                    f"Write the column the same way in both, as {unquoted(code)}, or leave one out."
                )
    return None


def level_without_events(formula: Formula, values: dict[str, Value], spells: Spells) -> str | None:
    """Among the factors that have no penalty."""
    for code in dict.fromkeys(code for term in formula.covariates for code in term):
        if isinstance(value := values[code], Categories) and spells.event.any():
            counts = np.bincount(value.codes[spells.event], minlength=len(value.levels))
            if not counts.all():
                empty = [level for level, count in zip(value.levels, counts, strict=True) if not count]
                return (
                    f"{code} has no events at the level {listing(empty)}, so its hazard ratio would be 0. "
                    "Merge that level with another, leave its rows out with subset=, or shrink it: write "
                    f"auto({code}) in place of the plain term."
                )
    return None


def _first_dependent(gram: Array) -> tuple[int, Array] | None:
    """The first column that the earlier ones explain, and which of them take part."""
    for column in range(len(gram)):
        slopes = np.linalg.solve(gram[:column, :column], gram[:column, column])
        if gram[column, column] - gram[column, :column] @ slopes < 1e-10:
            return column, np.flatnonzero(np.abs(slopes) > 1e-6)
    return None


def redundant_column(design: Design, effects: Effects) -> str | None:
    """Find an unpenalized column that is constant, collinear, set by the arrival bin, or without events."""

    def named(column: int) -> str:
        term, name = design.terms[own[column]], design.names[own[column]]
        return term if name == term else f"{term} (its column {name})"

    spells, z, weight = effects.spells, effects.unpenalized, effects.weight / effects.weight.sum()
    own = design.first_effects
    gram = (z.T * weight) @ z
    if found := _first_dependent(gram):
        column, others = found
        if not len(others):
            return f"{named(column)} is constant among the rows used, so the surface absorbs it. Remove it."
        terms = ", ".join(dict.fromkeys(design.terms[own[other]] for other in others))
        if (
            terms == design.terms[own[column]]
            and terms.startswith(("cr(", "cc("))
            and "constraints" not in terms
        ):
            return f'{terms} holds a constant, which the surface absorbs. Add constraints="center" inside it.'
        return f"{named(column)} is collinear with {terms}: their effects cannot be told apart. Remove one."

    row = spells.cell // spells.shape[1]
    sums = sums_by(row, weight, z, int(row.max()) + 1).T
    if found := _first_dependent(gram - sums / np.maximum(np.bincount(row, weight), 1e-300) @ sums.T):
        return f"{named(found[0])} is determined by the arrival bin, so the time axis absorbs it. Remove it."

    if (extreme := effects.degenerate_column()) is not None:
        return (
            f"{named(extreme)} has no events but at one extreme value, "
            "so its effect would be infinite. Remove it, or merge levels."
        )
    if spells.event.any() and (columns := effects.divergent_columns()).size:
        terms = ", ".join(dict.fromkeys(design.terms[column] for column in columns))
        return (
            f"Some combination of {terms} has rows but no events, so an effect would be infinite. Merge "
            "levels, drop the interaction, or leave those rows out with subset=."
        )
    return None
