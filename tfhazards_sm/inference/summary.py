"""The summary of one fit."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np
from scipy import special

from tfhazards_sm._typing import Lambdas
from tfhazards_sm.errors import check_alpha
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.axes import ArrivalAxis, ClockAxis, DurationAxis, axis_word
from tfhazards_sm.inference.peaks import notes_on_loop
from tfhazards_sm.inference.proportional import constancy
from tfhazards_sm.inference.terms import as_ratios, notes_on_terms, smooth_terms
from tfhazards_sm.quantities.scales import critical_value
from tfhazards_sm.tables.figures import count, effects_block, number, terms_block
from tfhazards_sm.tables.report import Block, Report, wrapped


def _heading(fit: Fit) -> Block:
    table, formula = fit.table, fit.data.formula

    def line(what: str, axis: ArrivalAxis | DurationAxis) -> list[list[str]]:
        own = "" if axis.title in ("Wait", "Time of day", "Duration", "Cohort") else f"{axis.title} in "
        return wrapped(
            f"{axis_word(table.grid, what)}:",
            f"{own}{axis.describe()} ({axis.size:,} bin{'s' * (axis.size > 1)})",
        )

    rows = wrapped("Formula:", formula.text)
    if formula.arrival is not None:
        rows += line("arrival", table.grid.arrival)
    rows += line("duration", table.grid.duration)
    return Block(rows, aligns="ll")


def _counts(fit: Fit) -> list[list[str]]:
    census, noun, excluded = fit.data.census, f"{fit.data.noun.capitalize()}s", fit.table.excluded
    if census is None:
        return [["Events:", count(fit.table.counts.sum())]]
    if not isinstance(fit.grid.arrival, ClockAxis):
        excluded = {
            why.replace("wait", "duration").replace("arrival", "cohort"): n for why, n in excluded.items()
        }
    censored = ["Censoring rate:", f"{1 - census.events / fit.table.nobs:.1%}"]
    if census.recurrent and census.subjects:
        censored = ["Events a subject:", f"{census.events / census.subjects:.2f}"]
    elif fit.data.formula.entry and not census.subjects:
        censored[0] = "Rows censored:"
    return [
        *([["Subjects:", count(census.subjects)]] if census.subjects else []),
        [f"{noun} used:", count(census.rows)],
        ["Events:", count(census.events)],
        censored,
        ["Censored at the stop:", count(census.censored_at_stop)],
        *([["Events past the stop:", count(census.events_past_stop)]] if census.events_past_stop else []),
        [f"{noun} left out:", count(sum(excluded.values()))],
        *([f"  {reason}", count(calls)] for reason, calls in excluded.items()),
    ]


def _figures(fit: Fit) -> Block:
    right = [
        ["Method:", fit.settings.method.upper()],
        ["Converged:", f"{'yes' if fit.solution.converged else 'NO'} ({fit.solution.iterations} iterations)"],
        ["Rank:", str(fit.settings.rank)],
        ["Effective df (edf):", f"{fit.solution.edf:.1f}"],
        ["Log-Likelihood:", number(fit.llf, 1)],
        ["AIC:", number(fit.aic, 1)],
        ["BIC:", number(fit.bic, 1)],
    ]
    return Block([a + b for a, b in zip_longest(_counts(fit), right, fillvalue=["", ""])], aligns="lrlr")


def _blended(fit: Fit, layer: int) -> list[tuple[float, str, Lambdas]]:
    """The weight, name and smoothing of each fit that a duration curve averages, the heaviest first."""
    solution, names = fit.solution, {1.0: "in t", 0.5: "in sqrt(t)", 0.0: "in log(t)"}
    scales = solution.scales[layer] if solution.scales else ()
    plain = [(weight, names[power], value) for power, value, weight in scales]
    own = solution.loop.trend[:, layer] if solution.loop else solution.smoothing[layer][1]
    adaptive = (1 - sum(weight for weight, _, _ in plain), "locally" if np.size(own) > 1 else "in t", own)
    return sorted([adaptive, *plain], key=lambda part: -part[0])


def _error_notes(fit: Fit) -> list[str]:
    """What the standard errors allow for."""
    if fit.solution.posterior is None:
        return ["ADMM's edf is approximate. For standard errors and intervals, use res.bootstrap()."]
    notes, census, kind, noun = [], fit.data.census, fit.settings.parts, fit.data.noun
    if kind and (found := fit.solution.dispersion):
        word = axis_word(fit.grid, "arrival").lower()
        level, arrival = (each * fit.settings.design_effect for each in (found.level, found.arrival))
        in_arrival = f", and {arrival:.1f} times in the {word} factor" * (fit.grid.shape[0] > 1)
        unweighted = "unweighted " * bool(census and census.weighted)
        notes.append(
            f"The {f'{word} ' * (kind == 'day')}smoothing and standard errors allow for the {found.parts:,} "
            f"{'weighted ' * (kind == 'row' and bool(unweighted))}{fit.data.name_of(kind)}s, which vary "
            f"{level:.1f} times as much as {unweighted}independent {noun}s would in their level{in_arrival}."
        )
    elif census and not fit.n_groups and (census.dependence or isinstance(fit.grid.arrival, ClockAxis)):
        ignored = f"the {census.dependence}" if census.dependence else "days"
        notes.append(f"Standard errors take {noun}s to be independent, with no allowance for {ignored}.")
    if kind == "day" and census and census.recurrent:
        notes.append("To allow for subjects who come on several days instead, name them in cluster().")
    if fit.n_groups and kind in (None, "day"):  # as an early saved fit has it
        notes.append(f"The effects' errors are robust to correlation within {fit.n_groups:,} clusters.")
    return notes


def _layers(fit: Fit) -> Block:
    def smoothing(values: Lambdas, bins: int) -> str:
        if bins < 3:
            return "-"
        low, high = np.min(values), np.max(values)
        return f"{low:.3g}" if low == high else f"{low:.2g} to {high:.2g}"

    (m, p), solution = fit.table.grid.shape, fit.solution
    totals = np.linalg.norm(solution.left, axis=0) * np.linalg.norm(solution.right, axis=0)
    rows = []
    for place, layer in enumerate(np.argsort(-totals)):
        arrival, edf = solution.smoothing[layer][0], np.maximum(solution.layer_edf[layer], 0.0)
        duration = _blended(fit, layer)[0][2]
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
    header = [
        "Layer",
        "Share",
        f"{axis_word(fit.grid, 'arrival')} smoothing",
        "edf",
        "Duration smoothing",
        "edf",
    ]
    if fit.data.formula.arrival is None:
        return Block([[*row[:2], *row[4:]] for row in rows], [*header[:2], *header[4:]])
    return Block(rows, header)


def _notes(fit: Fit) -> list[str]:
    reader, solution = fit.data.reader, fit.solution
    notes = []
    if not fit.solution.converged:
        notes.append("Warning: the fit did not converge, so these figures may be wrong.")
    unit = reader.grid.duration.unit
    per = f"1 {unit}" if unit else f"unit of {fit.grid.duration.title.replace('Wait', 'the wait')}"
    notes.append(
        f"Hazards are per {per}"
        + (f", for {reader.design.baseline_words}." if len(solution.effects) else ".")
    )
    if reader.options.duration.automatic:
        axis = fit.grid.duration
        reach = (
            ""
            if "stop" in reader.formula.duration.arguments
            else f", up to {axis.stop:g}{axis.suffix}, which cuts off no event"
        )
        notes.append(
            f"dur() chose {axis.size:,} bin{'s' * (axis.size > 1)} of {axis.width:g}{axis.suffix}{reach}."
        )
    if reader.formula.offsets:
        notes.append(
            "The hazard shown is multiplied by exp(offset): with log expected rates, it is their ratio."
        )
    if rounded := reader.options.duration.rounded:
        how = "to the nearest" if rounded == "nearest" else f"{rounded} to a"
        notes.append(
            f"Durations were rounded {how} whole unit, and each is spread over the unit that it stands for."
        )
    if fit.grid.duration.split_lag:
        notes.append(
            "Next to no subject ends in the unit in which its rows are split, so each split is taken to be "
            "at the end of that unit."
        )
    for name, (columns, knots) in reader.design.varying.items():
        statistic, df = constancy(fit, [columns])
        notes.append(
            f"The coefficients of {name} are its values at durations of "
            f"{', '.join(f'{k:g}' for k in knots)}. Test that it is constant: "
            f"chi2({df}) = {statistic:.1f}, p = {special.chdtrc(df, statistic):.2g}."
        )
    if fit.table.endings is None:
        notes.append(
            "Made from a table: the formula names the columns that predict reads, and BIC counts events."
        )
    if fit.data.census and fit.data.census.weighted:
        notes.append("The counts are unweighted. In the likelihood, the weights are scaled to a mean of 1.")
    if reader.event_code == 2:
        notes.append(f"The status {reader.formula.status} is coded 1/2: as in R, 2 is the event.")
    if reader.grid.duration.zero_bin:
        notes.append(
            "The first duration bin holds the durations of 0: its hazard times the bin width is their share."
        )
    notes += notes_on_loop(fit)
    shares = [f"{name} ({weight:.0%})" for weight, name, _ in _blended(fit, 0) if weight >= 0.005]
    if len(shares) > 1:
        notes.append(
            f"The hazard along the duration t is an average of fits smoothed {', '.join(shares[:-1])} and "
            f"{shares[-1]}; the smoothing shown is the first's."
        )
    elif solution.scales and not shares[0].startswith("locally"):
        notes.append(f"The hazard along the duration t is smoothed {_blended(fit, 0)[0][1]}.")
    if fit.settings.rank > 1:
        notes.append(
            "Shares are those of the orthogonal layers; "
            "smoothing and edf are those of the layers as fitted, largest first."
        )
    for layer in np.flatnonzero(~fit.factors.by_mean):
        notes.append(
            f"The first factor of layer {layer + 1} has a mean near 0, "
            "so it is scaled to a root mean square of 1."
        )
    if floored := int((solution.left @ solution.right.T < solution.floor).sum()):
        notes.append(
            f"In {floored:,} cells U V' is near or below 0, and the hazard is raised to a small floor."
        )
    if len(as_ratios(fit)):
        notes.append(
            "HR is the hazard ratio, exp(coef)"
            + (", and the interval is for it." if solution.posterior else ".")
        )
    return notes


def summarize(fit: Fit, alpha: float, title: str | None, freedom: float | None) -> Report:
    check_alpha(alpha)
    formula, solution = fit.data.formula, fit.solution
    blocks = [_heading(fit), _figures(fit), _layers(fit)]
    if len(shown := as_ratios(fit)):
        errors = limits = None
        names, effects = [fit.data.effect_names[index] for index in shown], solution.effects[shown]
        if solution.posterior is not None:
            errors = np.sqrt(np.diag(solution.posterior.effects_cov))[shown]
            limits = effects[:, None] + np.outer(errors, [-1, 1]) * critical_value(alpha, freedom)
        blocks.append(effects_block(names, effects, errors, limits, alpha, freedom))
    notes = _notes(fit)
    if len(terms := smooth_terms(fit)):
        blocks.append(terms_block(terms))
        notes += notes_on_terms(fit, terms, alpha)
    kind = (
        "Pooled Hazard"
        if formula.arrival is None
        else "Log-Additive Hazards"
        if formula.additive
        else "tF-Hazards"
    )
    return Report(title or f"{kind} Results", blocks, notes + _error_notes(fit))
