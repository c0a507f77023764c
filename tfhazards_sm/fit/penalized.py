"""s(), tv(df="auto"), strata(), frailty() and auto(): blocks of columns, each with a variance to choose.

A factor's effect has up to three pieces: its line (for categories, their levels), its bend, and its change
with the duration. Where several terms name one factor, each piece belongs to the first that has it.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import warn
from tfhazards_sm.fit.bases import number_table, smooth_changes, wandering_changes
from tfhazards_sm.formula.checks import MOST_COLUMNS
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.covariates import Categories, Value, as_categories, level_key
from tfhazards_sm.formula.design import BEND, CHANGE, LINE, Design
from tfhazards_sm.formula.parse import Formula
from tfhazards_sm.formula.penalized import Penalized
from tfhazards_sm.formula.prior import WEAK, Prior
from tfhazards_sm.formula.spelling import column_of

BENDS = {"s": 11, "auto": 7}
MANY_LEVELS = 30  # beyond which auto() lets a factor's effect make no changes
FEW = 10  # levels, and events in each
# The most bends and changes of any term, as they are cut back until the effects are few enough.
ECONOMIES = (
    *((11, most) for most in (63, 48, 32, 24, 16, 12, 8)),
    (7, 6),
    (7, 4),
    (4, 2),
    (3, 1),
    (0, 1),
    (0, 0),
)


@dataclass(frozen=True)
class _Column:
    """It is column `source` of its term's coding, times a `curve`. It has the variance of its `block`."""

    name: str
    piece: str
    source: int
    curve: Array
    block: str | None


def _of_categories(term: Penalized, value: Categories, weights: Array, sparse: bool) -> Coding:
    count = len(value.levels)
    table, shares = (
        np.zeros((count, 0)) if sparse else np.eye(count),
        np.bincount(value.codes, weights, count),
    )
    shares = shares / shares.sum()
    if term.kind != "frailty":
        table -= shares
    if term.kind == "auto":  # two even levels are then like a number of two values
        table *= np.sqrt(2)
    numbered = all(isinstance(level, numbers.Real) and not isinstance(level, bool) for level in value.levels)
    keys = [level_key(level) for level in value.levels]
    return Coding(term.kind, term.name, term.code, table, shares, levels=keys, numbered=numbered)


def _coding(formula: Formula, term: Penalized, value: Value, weights: Array, most_bends: int) -> Coding:
    shown = column_of(term.code)
    if isinstance(value, Categories):
        if term.kind == "s":
            raise formula.error(
                f"s() takes a number, and {shown} holds categories. To shrink their effects, write "
                f"auto({shown}) or frailty({shown}).",
                "s",
            )
        if len(value.levels) > MOST_COLUMNS:
            instead = (
                "Only one frailty may have more" if term.kind == "frailty" else f"Write frailty({shown})"
            )
            raise formula.error(
                f"{term.name} has {len(value.levels):,} levels, above the limit of {MOST_COLUMNS}. "
                f"{instead}.",
                shown,
            )
        return _of_categories(term, value, weights, sparse=False)
    if value.shape[1] != 1:
        raise formula.error(
            f"{term.name} takes one number a row, and {shown} is {value.shape[1]}.", term.kind
        )
    points, shares, table = number_table(value[:, 0], weights, min(BENDS.get(term.kind, 0), most_bends))
    return Coding(term.kind, term.name, term.code, table, shares, points=points)


def _changes(kind: str, events: Array, most: int) -> Array:
    if kind == "strata":
        return wandering_changes(events, most)
    count, of_events = {"tv": (6, 0.5), "auto": (2, 1.0)}.get(kind, (0, 1.0))
    return smooth_changes(events, min(count, most), of_events)


def _columns(coding: Coding, changes: Array) -> list[_Column]:
    """Each piece in auto() is a block, and the line of any other term but a frailty has a weak prior."""
    level, labels, is_auto = np.ones(len(changes)), coding.levels or [LINE], coding.kind == "auto"
    block = {piece: f"{coding.term} {piece}" if is_auto else coding.term for piece in (LINE, BEND, CHANGE)}
    if is_auto and len(labels) > MANY_LEVELS:
        changes = changes[:, :0]
    of_lines = block[LINE] if coding.kind in ("auto", "frailty") else None
    found = [_Column(label, LINE, source, level, of_lines) for source, label in enumerate(labels)]
    changing = {f"{label}, ": source for source, label in enumerate(labels)}
    if coding.levels is None:
        tamed = coding.table.shape[1] - 1
        found += [_Column(f"{BEND} {source}", BEND, source, level, block[BEND]) for source in range(1, tamed)]
        changing = {"": tamed if is_auto else 0}
    for label, source in changing.items():
        for number, curve in enumerate(changes.T, 1):
            found.append(_Column(f"{label}{CHANGE} {number}", CHANGE, source, curve, block[CHANGE]))
    return found


def _beside_a_line(coding: Coding) -> Coding:
    """With no slope in its bends, so that a plain term's coefficient is the whole curve's average slope."""
    if coding.points is None:
        return coding
    table, line = coding.table.copy(), coding.table[:, 0]
    table[:, 1:-1] -= np.outer(line, coding.shares * line @ table[:, 1:-1])
    return replace(coding, table=table)


def factor_key(code: str, values: dict[str, Value]) -> tuple[str, bool]:
    """So that g and C(g) are one factor, if both are categories."""
    return column_of(code), isinstance(values[code], Categories)


def _laid_out(
    formula: Formula,
    terms: list[Penalized],
    values: dict[str, Value],
    weights: Array,
    events: Array,
    room: int,
) -> list[tuple[Coding, list[_Column]]]:
    """Each term's coding and columns, with as many bends and changes as there is `room` for."""
    kinds, codings = {term.kind for term in terms}, {}
    plain = {factor_key(term[0], values) for term in formula.covariates if len(term) == 1}
    for most_bends, most_changes in ECONOMIES:
        if not most_changes and kinds & {"strata", "tv"}:  # those would no longer be what they say
            break
        if most_bends not in codings:
            codings[most_bends] = [
                _coding(formula, term, values[term.code], weights, most_bends) for term in terms
            ]
        changes = {kind: _changes(kind, events, most_changes) for kind in kinds}
        taken = {factor: {LINE} for factor in plain}
        taken |= {factor_key(code, values): {LINE, CHANGE} for code in formula.varying}
        found = []
        for coding in codings[most_bends]:
            own = (
                set()
                if coding.kind == "frailty"
                else taken.setdefault(factor_key(coding.code, values), set())
            )
            columns = [column for column in _columns(coding, changes[coding.kind]) if column.piece not in own]
            own |= {column.piece for column in columns}
            found.append(
                (_beside_a_line(coding) if factor_key(coding.code, values) in plain else coding, columns)
            )
        if (count := sum(len(columns) for _, columns in found)) <= room:
            if not most_bends:
                lost = "bend" if most_changes else "bend, or change with the duration"
                warn(
                    f"To keep within {MOST_COLUMNS} columns, no effect may {lost}. For a factor with many "
                    "levels, use frailty()."
                )
            return found
    raise formula.error(
        f"At their plainest, the covariates make {count - room + MOST_COLUMNS:,} columns, above the limit of "
        f"{MOST_COLUMNS}. For a factor with many levels, use frailty().",
        "",
    )


def _with_most_levels(terms: list[Penalized], values: dict[str, Value]) -> Penalized | None:
    """That frailty gets no columns."""
    sizes = {
        term: len(value.levels)
        for term in terms
        if term.kind == "frailty" and isinstance(value := values[term.code], Categories)
    }
    return max(sizes, key=lambda term: sizes[term], default=None)


def _joined(
    design: Design, layout: list[tuple[Coding, list[_Column]]], frailty: Coding | None, bins: int
) -> Design:
    names, owners, source = list(design.names), list(design.terms), design.sources.tolist()
    first, codings, columns = design.n_plain, [], list[_Column]()
    for coding, own in layout:
        used, place = np.unique(np.array([column.source for column in own], np.intp), return_inverse=True)
        codings.append(replace(coding, table=coding.table[:, used]))
        names += [f"{coding.term}[{column.name}]" for column in own]
        owners += [coding.term] * len(own)
        source += (first + place).tolist()
        first, columns = first + len(used), columns + own
    blocks = [*dict.fromkeys(c.block for c in columns if c.block), *([frailty.term] if frailty else [])]
    block = np.array([blocks.index(column.block) if column.block else WEAK for column in columns], np.intp)
    kinds = {
        f"{c.term} {piece}": piece for c in codings if c.kind == "auto" for piece in (LINE, BEND, CHANGE)
    }
    family = np.unique([kinds.get(name, name) for name in blocks], return_inverse=True)[1]
    prior = Prior(tuple(blocks), block, family, len(frailty.table) if frailty else 0)
    if design.curves is not None or any(column.piece == CHANGE for column in columns):
        plain = np.ones((bins, len(design.names))) if design.curves is None else design.curves
        curves = np.column_stack([plain, *(column.curve for column in columns)])
        design = replace(design, source=np.array(source, np.intp), curves=curves)
    pieces = [column.piece for column in columns]
    return replace(
        design,
        names=names,
        terms=owners,
        codings=codings,
        pieces=pieces,
        frailty=frailty,
        prior=prior if prior.size else None,
    )


def _doubt_small_levels(codings: list[Coding], events: float) -> None:
    """These terms barely penalize a level's own effect, which R's strata() would condition away."""
    for coding in codings:
        count = len(coding.levels or ())
        if coding.kind in ("strata", "tv") and count >= FEW and events < FEW * count:
            warn(
                f"{coding.term} has {count:,} levels, with {events / count:.1f} events each on average. "
                "Fitting an effect to each biases the other effects and the tests. For matched "
                f"sets or small groups, write frailty({column_of(coding.code)})."
            )


def with_penalized(
    design: Design, formula: Formula, values: dict[str, Value], weights: Array, events: Array
) -> Design:
    """Add the penalized terms, for rows with these `weights`, and these `events` by duration bin."""
    events = events if events.any() else np.ones(len(events))  # the fit will say that there are none
    terms = sorted(formula.penalized, key=lambda term: term.kind == "auto")
    frailty = None
    if (largest := _with_most_levels(terms, values)) is not None:
        frailty = _of_categories(
            largest, as_categories(largest.code, values[largest.code]), weights, sparse=True
        )
        terms.remove(largest)
    layout = _laid_out(formula, terms, values, weights, events, MOST_COLUMNS - len(design.names))
    _doubt_small_levels([coding for coding, _ in layout], events.sum())
    return _joined(design, layout, frailty, len(events))
