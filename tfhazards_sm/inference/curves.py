"""The terms whose effects mean something only together: as a log hazard ratio along x, or the duration."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import NotAvailableError, check_choice
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.design import BEND, CHANGE, LINE, Design
from tfhazards_sm.formula.spelling import column_of, unquoted


@dataclass(frozen=True)
class Term:
    """Its `effects`, as places among all; the piece that each is; and its column of the coding's table."""

    coding: Coding
    effects: Array
    pieces: Array
    table: Array

    @property
    def name(self) -> str:
        return self.coding.term


def penalized_terms(design: Design) -> list[Term]:
    """But for the frailty that has no columns."""
    owners, pieces = np.array(design.terms[design.n_free :], object), np.array(design.pieces, object)
    found = []
    for coding in design.codings:
        own = np.flatnonzero(owners == coding.term)
        columns = np.unique(design.sources[design.n_free + own], return_inverse=True)[1]
        found.append(Term(coding, design.n_free + own, pieces[own], coding.table[:, columns]))
    return found


def traced_splines(design: Design) -> list[Term]:
    owners = np.array(design.terms, object)
    return [
        Term(
            coding, np.flatnonzero(owners == coding.term), np.full(coding.table.shape[1], BEND), coding.table
        )
        for coding in design.splines
    ]


def labels_of(coding: Coding) -> pd.Index:
    """Its points or its levels."""
    name = column_of(coding.code)
    if coding.levels is None:
        return pd.Index(coding.points, name=name)
    return pd.Index(pd.to_numeric(coding.levels) if coding.numbered else coding.levels, name=name)


@dataclass(frozen=True)
class Curve:
    """Log hazard ratios, which are a `basis` times some `effects`."""

    effects: Array
    basis: Array
    index: pd.Index

    def at(self, values: Array) -> Array:
        """For values of all the effects, or rows of them."""
        return values[..., self.effects] @ self.basis.T

    def standard_errors(self, cov: Array) -> Array:
        variances = (self.basis @ cov[np.ix_(self.effects, self.effects)] * self.basis).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0.0))


def _same_factor(coding: Coding, code: str, is_categorical: bool) -> bool:
    return column_of(code) == column_of(coding.code) and is_categorical == (coding.levels is not None)


def _on_rows_of(coding: Coding, table: Array, levels: list[str] | None) -> Array:
    """Another term's columns of the same factor, with a mean of 0."""
    if levels is not None:
        table = pd.DataFrame(table, levels).reindex(coding.levels, fill_value=0.0).to_numpy(float)
    return table - coding.shares @ table


def _plain_parts(design: Design, coding: Coding) -> Iterator[tuple[Array, Array]]:
    """The effects and the columns of the factor's unpenalized main effect."""
    for code, contrast in (next(iter(block.items())) for block in design.blocks if len(block) == 1):
        effects = np.flatnonzero(np.isin(design.terms[: design.n_free], [code, f"tv({code})"]))
        if len(effects) and _same_factor(coding, code, contrast is not None):
            table = np.reshape(coding.points, (-1, 1)) if contrast is None else contrast  # type: ignore[arg-type]
            columns = design.sources[effects] - design.sources[effects].min()
            yield effects, _on_rows_of(coding, table, design.levels.get(code))[:, columns]


def whole(design: Design, term: Term, penalized: list[Term]) -> Term:
    """With the pieces of its factor that other terms hold, as in x + s(x), or s(x) + tv(x, df="auto")."""
    coding = term.coding
    if coding.kind in ("spline", "frailty"):
        return term
    parts = [(effects, np.full(len(effects), LINE), table) for effects, table in _plain_parts(design, coding)]
    for other in penalized:
        own = other.coding
        if own.kind != "frailty" and _same_factor(coding, own.code, own.levels is not None):
            parts.append((other.effects, other.pieces, _on_rows_of(coding, other.table, own.levels)))
    return Term(coding, *(np.hstack(each) for each in zip(*parts, strict=True)))


def _along_x(fit: Fit, term: Term) -> Curve:
    """If the effect changes with the duration, this is its mean over the events."""
    design = fit.data.reader.design
    term = whole(design, term, penalized_terms(design))
    effects, table = term.effects, term.table
    if design.curves is not None:
        table = table * np.average(design.curves[:, effects], axis=0, weights=fit.table.counts.sum(axis=0))
    return Curve(effects, table, labels_of(term.coding))


def _unit_step(coding: Coding, table: Array) -> Array:
    """The average slope of each column: that of its straight line through the rows."""
    assert coding.points is not None
    centred = coding.points - coding.shares @ coding.points
    return coding.shares * centred @ table / (coding.shares @ centred**2 or 1.0)


def _along_duration(fit: Fit, term: Term) -> Curve:
    design, durations = fit.data.reader.design, fit.grid.duration.labels
    term = whole(design, term, penalized_terms(design))
    effects, table = term.effects, term.table
    curves = np.ones((len(durations), len(effects))) if design.curves is None else design.curves[:, effects]
    if term.coding.levels is None:
        return Curve(effects, curves * _unit_step(term.coding, table), durations)
    levels = labels_of(term.coding)
    if term.coding.kind != "strata":
        table, levels = table[1:] - table[0], levels[1:]
    basis = (table[:, None] * curves).reshape(len(table) * len(curves), len(effects))
    return Curve(effects, basis, pd.MultiIndex.from_product([levels, durations]))


def _stated_curves(fit: Fit) -> dict[str, Callable[[], Curve]]:
    """Those of tv() with a stated df, by their columns, and as in the formula if that is one curve."""
    design, found = fit.data.reader.design, {}
    for name, (columns, _) in design.varying.items():
        assert design.curves is not None
        make: Callable[[], Curve] = partial(
            Curve, np.array(columns), design.curves[:, columns], fit.grid.duration.labels
        )
        found[name] = make
        if design.terms.count(term := design.terms[columns[0]]) == len(columns):
            found[term] = make
    return found


def name_of_change(term: Term) -> str:
    """Of the curve along the duration of a column in auto()."""
    return f"tv({column_of(term.coding.code)})"


def _curves(fit: Fit) -> dict[str, Callable[[], Curve]]:
    design, found = fit.data.reader.design, _stated_curves(fit)
    for term in (*penalized_terms(design), *traced_splines(design)):
        kind, by_duration = term.coding.kind, partial(_along_duration, fit, term)
        if kind != "frailty":
            found.setdefault(
                term.name, by_duration if kind in ("tv", "strata") else partial(_along_x, fit, term)
            )
        if kind == "auto" and term.coding.levels is None:
            found.setdefault(f"s({column_of(term.coding.code)})", found[term.name])
        if kind in ("auto", "tv") and CHANGE in term.pieces:
            found.setdefault(name_of_change(term), by_duration)
    return found


def _tidied(name: str) -> str:
    """Without its spaces and quotes, the df of a tv(), or the C() of a penalized term."""
    name = re.sub(r"[\s`'\"]", "", unquoted(name.replace('"', "'")))
    name = re.sub(r",(df=)?\w+\)$", ")", name) if name.startswith("tv(") else name
    return re.sub(r"^(auto|strata|tv)\((?:C|factor)\(([^(),]*)\)\)$", r"\1(\2)", name)


def curve_named(fit: Fit, what: str, others: tuple[str, ...] = ()) -> Curve | None:
    """None if `what` is one of the `others`."""
    if isinstance(what, str) and what in others:
        return None
    curves = _curves(fit)
    if isinstance(what, str) and what not in curves:
        if what.startswith("frailty(") and what in (term.name for term in fit.data.formula.penalized):
            raise NotAvailableError(
                f"{what} is no curve. res.random_effects has its levels, with their errors."
            )
        what = {_tidied(name): name for name in curves}.get(_tidied(what), what)
    check_choice("what", what, (*others, *curves))
    return curves[what]()
