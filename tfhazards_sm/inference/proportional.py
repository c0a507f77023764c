"""Whether effects change with the duration: Grambsch and Therneau's test, as in R's cox.zph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.inference.analytic import posterior_of
from tfhazards_sm.solvers.sample import Effects
from tfhazards_sm.solvers.threads import one_blas_thread


def _quadratic(values: Array, cov: Array) -> tuple[float, int]:
    """The chi-square statistic, and its degrees of freedom."""
    scale = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    sizes, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = sizes > 1e-9
    return float((((values / scale) @ axes[:, kept]) ** 2 / sizes[kept]).sum()), int(kept.sum())


def constancy(fit: Fit, curves: list[list[int]]) -> tuple[float, int]:
    """Wald's test that each of these tv() curves, given by its columns, is level."""
    identity = np.eye(len(fit.solution.effects))
    steps = np.vstack([np.diff(identity[columns], axis=0) for columns in curves])
    return _quadratic(steps @ fit.solution.effects, steps @ posterior_of(fit.solution).effects_cov @ steps.T)


def _scores(fit: Fit, tested: Array) -> tuple[Array, Array]:
    """For adding x g(t) to the model, for each column tested: the score and its covariance.

    g is one minus the pooled survival. As in Cox's model, each duration bin's level is left free, so
    that the smoothing of the surface cannot be mistaken for a change in an effect.
    """
    effects, hazard = Effects(fit.data.spells_for("test_proportional").pieces), fit.solution.hazard
    events, spells, q = fit.table.counts.sum(axis=0), effects.spells, len(fit.solution.effects)
    rates = events / np.maximum(fit.table.time.sum(axis=0), 1e-300)
    g = -np.expm1(rates / 2 - np.cumsum(rates))
    g -= np.average(g, weights=events)
    own = np.ones((len(g), q)) if spells.curves is None else spells.curves
    spells = replace(spells, curves=np.column_stack([own, np.tile(g[:, None], len(tested))]))
    gamma = np.r_[fit.solution.effects * effects.scale, np.zeros(len(tested))]
    risk = Risk(spells, gamma, np.column_stack([effects.z, effects.z[:, tested]]))
    hazard = hazard * events / np.maximum((risk.exposure() * hazard).sum(axis=0), 1e-300)
    information, tables = risk.derivatives(hazard)
    by_bin = (tables * hazard).sum(axis=1)
    score = risk.event_sum() - by_bin.sum(axis=1)
    information -= by_bin / np.maximum(events, 1e-300) @ by_bin.T
    slopes = np.linalg.lstsq(information[:q, :q], information[:q, q:], rcond=None)[0].T
    return score[q:] - slopes @ score[:q], information[q:, q:] - slopes @ information[:q, q:]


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
    tested = np.setdiff1d(np.arange(len(terms)), [column for columns in curves for column in columns])
    score, cov = _scores(fit, tested) if len(tested) else (np.zeros(0), np.zeros((0, 0)))
    rows = {}
    for term in dict.fromkeys(design.terms):
        own, which = [columns for columns in curves if terms[columns[0]] == term], terms[tested] == term
        rows[term] = constancy(fit, own) if own else _quadratic(score[which], cov[np.ix_(which, which)])
    statistic, df = np.sum([_quadratic(score, cov), constancy(fit, curves) if curves else (0, 0)], axis=0)
    table = pd.DataFrame([*rows.values(), (statistic, int(df))], [*rows, "GLOBAL"], ["statistic", "df"])
    return table.assign(pvalue=special.chdtrc(table["df"], table["statistic"]))
