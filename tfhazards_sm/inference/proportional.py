"""Whether effects change with the duration: Grambsch and Therneau's test, as in R's cox.zph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.design import CHANGE, LINE, Design
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.inference.curves import penalized_terms
from tfhazards_sm.inference.joint import quadratic, wald
from tfhazards_sm.inference.term_tests import term_tests
from tfhazards_sm.solvers.dependence import Dependence
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.threads import one_blas_thread


def constancy(fit: Fit, curves: list[list[int]]) -> tuple[float, int]:
    """Wald's test that each of these tv() curves, given by its columns, is level."""
    identity = np.eye(len(fit.data.reader.design.names))
    return wald(fit, np.vstack([np.diff(identity[columns], axis=0) for columns in curves]))


def _with_trends(spells: Spells, z: Array, gamma: Array, tested: Array, trend: Array) -> Risk:
    """The model with a further column for each one tested, times the trend, at an effect of 0."""
    count, columns = len(spells.steps.source), spells.steps.source[tested]
    spells = spells.with_effects(z, columns, np.tile(trend[:, None], len(tested)))
    return Risk(spells, np.insert(gamma, count, np.zeros(len(tested))))


def _score_tests(fit: Fit, tested: Array) -> Callable[[Array], tuple[float, int]]:
    """A function that gives the test for adding x g(t) to the model, for any of the columns tested.

    g is one minus the pooled survival. As in Cox's model, each duration bin's level is left free, so
    that the smoothing of the surface cannot be mistaken for a change in an effect.
    The levels of a frailty are held fixed.
    """
    sample = Sample.of(fit.data.spells_for("test_proportional")).divided(fit.settings.design_effect)
    effects, hazard = sample.effects, fit.solution.hazard
    assert effects is not None
    events, q = sample.events.sum(axis=0), effects.n_columns
    gamma = fit.solution.effects * effects.scale_with_levels
    precisions = np.zeros(q + len(tested))
    if effects.prior and fit.solution.shrinkage:
        precisions[:q] = effects.prior.precisions(fit.solution.shrinkage.precision, len(gamma))[:q]
    rates = fit.table.counts.sum(axis=0) / np.maximum(fit.table.time.sum(axis=0), 1e-300)
    g = -np.expm1(rates / 2 - np.cumsum(rates))
    g -= np.average(g, weights=events)
    risk = _with_trends(effects.spells, effects.z, gamma, tested, g)
    hazard = hazard * events / np.maximum((risk.exposure() * hazard).sum(axis=0), 1e-300)
    information, tables = risk.derivatives(hazard)
    by_bin = (tables * hazard).sum(axis=1)
    means = by_bin / np.maximum(events, 1e-300)
    information += np.diag(precisions) - means @ by_bin.T
    slopes = np.linalg.lstsq(information[:q, :q], information[:q, q:], rcond=None)[0].T
    given_the_rest = np.hstack([-slopes, np.eye(len(tested))])
    score = given_the_rest @ (
        risk.event_sum() - by_bin.sum(axis=1) - precisions * np.pad(gamma[:q], (0, len(tested)))
    )
    cov = given_the_rest @ information[:, q:]
    if (dependence := Dependence.of(sample, replace(fit.settings, widening=1.0))) is None:
        return lambda own: quadratic(score[own], cov[np.ix_(own, own)])
    spells, parts = dependence.influences.spells, dependence.parts
    risk = _with_trends(spells, effects.standardized(spells), gamma, tested, g)
    # A part's score is of its covariates less their means among those at risk.
    at_means = (given_the_rest @ means).T
    residuals = spells.event[:, None] * at_means[spells.cell % len(g)] - risk.integrals(hazard, at_means)
    totals = np.column_stack([parts.totals(each) for each in risk.scores(hazard)]) @ given_the_rest.T
    totals -= dependence.influences.by_part(residuals)
    return lambda own: quadratic(score[own], dependence.covariance(totals[:, own], cov[np.ix_(own, own)]))


def _constant_lines(design: Design) -> Array:
    """The effects that are the lines of penalized terms, where no term lets that factor's effect change."""
    terms = [term for term in penalized_terms(design) if term.coding.kind != "frailty"]
    changing = {term.coding.code for term in terms if CHANGE in term.pieces}
    lines = [term.effects[term.pieces == LINE] for term in terms if term.coding.code not in changing]
    return np.concatenate([np.zeros(0, np.intp), *lines])


@one_blas_thread()
def proportionality(fit: Fit) -> pd.DataFrame:
    design = fit.data.reader.design
    if not design.names:
        raise NotAvailableError("The formula has no covariate terms to test.")
    if np.count_nonzero(fit.table.counts.sum(axis=0)) < 2:
        raise NotAvailableError(
            "All the events fall in one duration bin, so no change can be seen. Use narrower bins."
        )
    terms, curves = np.array(design.terms), [columns for columns, _ in design.varying.values()]
    changes = term_tests(fit, CHANGE)
    tested = np.setdiff1d(np.arange(design.n_free), [column for columns in curves for column in columns])
    tested = np.r_[tested, _constant_lines(design)]
    score_test = _score_tests(fit, tested) if len(tested) else lambda _: (0.0, 0)
    rows: dict[str, tuple[float, float]] = {}
    for term in dict.fromkeys(design.terms):
        own, which = [columns for columns in curves if terms[columns[0]] == term], terms[tested] == term
        if term in changes:
            rows[term] = changes[term][:2]
        elif own or which.any():
            rows[term] = constancy(fit, own) if own else score_test(which)
    if not rows:
        raise NotAvailableError("The formula has no covariate terms to test.")
    of_all = [score_test(np.ones(len(tested), bool)), constancy(fit, curves) if curves else (0, 0)]
    statistics, freedoms = zip(*of_all, *(test[:2] for test in changes.values() if test.df), strict=True)
    table = pd.DataFrame(
        [*rows.values(), (sum(statistics), sum(freedoms))], [*rows, "GLOBAL"], ["statistic", "df"]
    )
    return table.assign(pvalue=special.chdtrc(table["df"], table["statistic"]))
