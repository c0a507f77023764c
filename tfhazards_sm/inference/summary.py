"""The summary of one fit."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import check_alpha
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.inference.bands import critical_value
from tfhazards_sm.tables.figures import count, effects_block, number
from tfhazards_sm.tables.report import Block, Report, wrapped


def _heading(fit: Fit) -> Block:
    table, formula = fit.table, fit.data.formula
    rows = wrapped("Formula:", formula.text)
    if formula.arrival is not None:
        rows += wrapped("Arrival:", f"{table.grid.arrival.describe()} ({table.grid.arrival.size:,} bins)")
    rows += wrapped("Duration:", f"{table.grid.duration.describe()} ({table.grid.duration.size:,} bins)")
    return Block(rows, aligns="ll")


def _figures(fit: Fit) -> Block:
    table = fit.table
    events = table.counts.sum()
    left = [["Events:", count(events)]]
    if table.endings is not None:
        left = [
            ["Calls used:", count(table.nobs)],
            *left,
            ["Censoring rate:", f"{1 - events / table.nobs:.1%}"],
            ["Censored at the stop:", count(table.censored_at_stop)],
            ["Calls left out:", count(sum(table.excluded.values()))],
            *([f"  {reason}", count(calls)] for reason, calls in table.excluded.items()),
        ]
    right = [
        ["Method:", fit.settings.method.upper()],
        ["Converged:", f"{'yes' if fit.solution.converged else 'NO'} ({fit.solution.iterations} iterations)"],
        ["Rank:", str(fit.settings.rank)],
        ["Effective df (edf):", f"{fit.solution.edf:.1f}"],
        ["Log-Likelihood:", number(fit.llf, 1)],
        ["AIC:", number(fit.aic, 1)],
        ["BIC:", number(fit.bic, 1)],
    ]
    return Block([a + b for a, b in zip_longest(left, right, fillvalue=["", ""])], aligns="lrlr")


def _layers(fit: Fit) -> Block:
    def smoothing(values: Array, bins: int) -> str:
        if bins < 3:
            return "-"
        low, high = np.min(values), np.max(values)
        return f"{low:.3g}" if low == high else f"{low:.2g} to {high:.2g}"

    (m, p), solution = fit.table.grid.shape, fit.solution
    totals = np.linalg.norm(solution.left, axis=0) * np.linalg.norm(solution.right, axis=0)
    rows = []
    for place, layer in enumerate(np.argsort(-totals)):
        (arrival, duration), edf = solution.smoothing[layer], np.maximum(solution.layer_edf[layer], 0.0)
        rows.append(
            [
                str(place + 1),
                f"{fit.factors.shares[place]:.1%}",
                smoothing(np.asarray(arrival), m),
                f"{edf[0]:.1f}",
                smoothing(duration, p),
                f"{edf[1]:.1f}",
            ]
        )
    return Block(rows, ["Layer", "Share", "Arrival smoothing", "edf", "Duration smoothing", "edf"])


def _notes(fit: Fit) -> list[str]:
    reader, solution = fit.data.reader, fit.solution
    notes = []
    if not fit.solution.converged:
        notes.append("Warning: the fit did not converge, so these figures may be wrong.")
    unit = reader.grid.duration.unit
    notes.append(
        f"Hazards are per {'1 ' + unit if unit else 'unit of the wait'}"
        + (", for covariates at 0 or their reference level." if len(solution.effects) else ".")
    )
    if fit.table.endings is None:
        notes.append(
            "Made from a table: the formula names the columns that predict reads, and BIC counts events."
        )
    if reader.event_code == 2:
        notes.append(f"The status {reader.formula.status} is coded 1/2: as in R, 2 is the event.")
    if reader.grid.duration.zero_bin:
        notes.append(
            "The first duration bin holds the waits of 0: its hazard times the bin width is their share."
        )
    if fit.settings.rank > 1:
        notes.append(
            "Shares are those of the orthogonal layers; "
            "smoothing and edf are those of the layers as fitted, largest first."
        )
    for layer in np.flatnonzero(~fit.factors.by_mean):
        notes.append(
            f"The arrival factor of layer {layer + 1} has a mean near 0, "
            "so it is scaled to a root mean square of 1."
        )
    if floored := int((solution.left @ solution.right.T < solution.floor).sum()):
        notes.append(
            f"In {floored:,} cells U V' is near or below 0, and the hazard is raised to a small floor."
        )
    if len(solution.effects):
        notes.append(
            "HR is the hazard ratio, exp(coef)"
            + (", and the interval is for it." if solution.posterior else ".")
        )
    if fit.n_groups:
        notes.append(f"Standard errors are robust to correlation within {fit.n_groups:,} clusters.")
    if solution.posterior is None:
        notes.append("ADMM's edf is approximate. For standard errors and intervals, use res.bootstrap().")
    return notes


def summarize(fit: Fit, alpha: float, title: str | None, freedom: float | None) -> Report:
    check_alpha(alpha)
    formula, solution = fit.data.formula, fit.solution
    blocks = [_heading(fit), _figures(fit), _layers(fit)]
    if len(solution.effects):
        errors = limits = None
        if solution.posterior is not None:
            errors = np.sqrt(np.diag(solution.posterior.effects_cov))
            limits = solution.effects[:, None] + np.outer(errors, [-1, 1]) * critical_value(alpha, freedom)
        blocks.append(effects_block(fit.data.effect_names, solution.effects, errors, limits, alpha, freedom))
    kind = (
        "Pooled Hazard"
        if formula.arrival is None
        else "Log-Additive Hazards"
        if formula.additive
        else "tF-Hazards"
    )
    return Report(title or f"{kind} Results", blocks, _notes(fit))
