"""A fit told by its terms, where single coefficients would mean nothing."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.design import BEND, CHANGE
from tfhazards_sm.inference.analytic import posterior_of
from tfhazards_sm.inference.curves import Term, labels_of, penalized_terms, traced_splines, whole
from tfhazards_sm.inference.joint import wald
from tfhazards_sm.inference.term_tests import piece_tests

TESTS = {"pvalue": None, "pvalue_bend": BEND, "pvalue_change": CHANGE}


def as_ratios(fit: Fit) -> Array:
    """The places of the effects that are each a log hazard ratio."""
    design, splines = fit.data.reader.design, fit.data.reader.spline_terms
    return np.flatnonzero([term not in splines for term in design.terms[: design.n_free]])


def _spread(fit: Fit, term: Term) -> float:
    """The standard deviation of a term's log hazard ratio, over the rows and the events' durations."""
    values, curves = term.table * fit.solution.effects[term.effects], fit.data.reader.design.curves
    if curves is None:
        return float(np.sqrt(term.coding.shares @ values.sum(axis=1) ** 2))
    squares = term.coding.shares @ (values @ curves[:, term.effects].T) ** 2
    return float(np.sqrt(np.average(squares, weights=fit.table.counts.sum(axis=0))))


def _spline_rows(fit: Fit) -> dict[str, dict[str, float]]:
    design, rows = fit.data.reader.design, {}
    for name in fit.data.reader.spline_terms:
        contrasts = np.eye(len(design.terms))[np.array(design.terms) == name]
        rows[name] = {"edf": float(len(contrasts))}
        if fit.solution.posterior is not None:
            statistic, df = wald(fit, contrasts)
            rows[name]["pvalue"] = special.chdtrc(df, statistic)
    for term in traced_splines(design):
        rows[term.name]["sd"] = _spread(fit, term)
    return rows


def _frailties(fit: Fit) -> list[tuple[Coding, Array]]:
    """Each with the places of its levels among the effects."""
    design = fit.data.reader.design
    found = [(term.coding, term.effects) for term in penalized_terms(design) if term.coding.kind == "frailty"]
    if design.frailty is not None:
        found.append((design.frailty, np.arange(len(design.names), len(fit.solution.effects))))
    return found


def _penalized_rows(fit: Fit) -> dict[str, dict[str, float]]:
    if (shrinkage := fit.solution.shrinkage) is None:
        return {}
    design = fit.data.reader.design
    terms = penalized_terms(design)
    rows = {term.name: {"edf": shrinkage.edf[term.effects].sum(), "sd": _spread(fit, term)} for term in terms}
    assert design.prior is not None
    spreads = dict(zip(design.prior.names, np.sqrt(shrinkage.dispersion / shrinkage.precision), strict=True))
    for coding, levels in _frailties(fit):
        rows[coding.term] = {
            "edf": shrinkage.edf[levels].sum(),
            "sd": spreads[coding.term],
        }
    wholes = [whole(design, term, terms) for term in terms]
    for column, tests in zip(TESTS, piece_tests(fit, tuple(TESTS.values()), wholes), strict=True):
        for name, test in tests.items():
            rows[name][column] = test.pvalue
    return {term.name: rows[term.name] for term in fit.data.formula.penalized}


def smooth_terms(fit: Fit) -> pd.DataFrame:
    rows = _spline_rows(fit) | _penalized_rows(fit)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), ["edf", "sd", *TESTS], float)


def random_effects(fit: Fit) -> pd.DataFrame:
    if not (frailties := _frailties(fit)):
        raise NotAvailableError("The formula has no frailty(), so there are no random effects.")
    posterior, effects = posterior_of(fit.solution), fit.solution.effects
    errors = np.sqrt(np.r_[posterior.effects_cov.diagonal(), posterior.level_variances])
    return pd.concat(
        pd.DataFrame(
            {"estimate": effects[own], "std_err": errors[own], "term": coding.term}, labels_of(coding)
        )
        for coding, own in frailties
    )


def _what_auto_found(fit: Fit, table: pd.DataFrame, alpha: float) -> list[str]:
    own = table.loc[[term.name for term in fit.data.formula.penalized if term.kind == "auto"]]
    if not len(own):
        return []
    found = []
    for column, verb in zip(TESTS, ("matter", "bend", "change with the duration"), strict=True):
        names = [name.removeprefix("auto(")[:-1] for name in own.index[own[column] < alpha]]
        if own[column].notna().any():
            found.append(f"Columns that {verb}: {', '.join(names) or 'none'}.")
    return [f"What auto() found, with each test at {100 * alpha:g}%. {' '.join(found)}"] * bool(found)


def notes_on_terms(fit: Fit, table: pd.DataFrame, alpha: float) -> list[str]:
    nulls = [
        null
        for column, null in zip(
            TESTS, ("it has no effect", "it is straight", "it is constant over the duration"), strict=True
        )
        if table[column].notna().any()
    ]
    tests = f" The p-values test that {'; that '.join(nulls)}." if nulls else ""
    return [
        f"A term's sd is the standard deviation of its log hazard ratio.{tests} "
        "res.plot_effects() draws each term.",
        *_what_auto_found(fit, table, alpha),
    ]
