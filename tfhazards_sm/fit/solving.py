"""Data on a grid, and the options of `fit`, to the record of a fit."""

from __future__ import annotations

import numbers
from itertools import zip_longest

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tfhazards_sm._typing import Smoothing
from tfhazards_sm.errors import (
    DataError,
    NotAvailableError,
    TFHazardsError,
    check_choice,
    check_count,
    listing,
    warn,
)
from tfhazards_sm.fit.estimability import redundant_column
from tfhazards_sm.fit.independence import for_errors
from tfhazards_sm.fit.likelihood import Likelihood
from tfhazards_sm.fit.periods import period_and_loop, states_another_period, ticks_in_a_bin
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.solvers.design_effect import design_effect
from tfhazards_sm.solvers.effects import Effects
from tfhazards_sm.solvers.penalties import count_local_lambdas
from tfhazards_sm.solvers.sample import Sample, Settings, offset_exposure
from tfhazards_sm.solvers.smoothing import (
    Layers,
    LayerSmoothing,
    Repeats,
    per_layer,
    repeats_of,
    scales_of,
    shrinkage_of,
)
from tfhazards_sm.solvers.solve import solve

MOST_LAYERS = 50
MOST_WORK = (
    10_000_000  # duration bins times the fourth power of the rank, to which REML's memory is proportional
)


def _is_positive(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < np.inf


def highest_rank(data: GriddedData) -> int:
    """That REML has the memory for."""
    return int((MOST_WORK / data.table.grid.duration.size) ** 0.25)


def check_rank(data: GriddedData, rank: int) -> None:
    check_count("rank", rank)
    if rank > MOST_LAYERS:
        above = "the size of the grid, and " * (rank > min(data.table.grid.shape))
        raise DataError(f"rank={rank} is above {above}the limit of {MOST_LAYERS}.")
    formula = data.formula
    if rank > 1 and (formula.additive or formula.arrival is None):
        raise formula.error(f"rank={rank} needs both axes joined by *; this formula is of rank one.", "")


def settings_for(
    data: GriddedData,
    rank: int,
    method: str = "reml",
    smoothing: Smoothing = None,
    maxiter: int | None = None,
    tol: float | None = None,
    arrival_df: int | None = None,
    rho: float | str | None = None,
    cov_type: str | None = None,
    use_t: bool | None = None,
) -> Settings:
    """Check the options of `fit`, and fill in what follows from the data."""
    check_choice("method", method, ("reml", "admm"))
    if cov_type is not None:
        check_choice("cov_type", cov_type, ("day", "nonrobust", "cluster"))
    if maxiter is not None:
        check_count("maxiter", maxiter)
    if tol is not None and not _is_positive(tol):
        raise TFHazardsError(f"tol must be a positive number, not {tol!r}.")
    if arrival_df is not None:
        check_count("arrival_df", arrival_df, 2)
    if rho is not None and not _is_positive(rho):
        check_choice("rho, if not a positive number,", rho, ("fixed", "adaptive"))
    if (rho if method == "reml" else arrival_df) is not None:
        raise TFHazardsError('rho belongs to method="admm", and arrival_df to method="reml".')
    if method == "admm" and (terms := data.formula.penalized):
        raise NotAvailableError(f'{terms[0].kind}() needs method="reml": ADMM takes no penalized terms.')
    if method == "admm" and data.formula.varying:
        raise NotAvailableError('tv() needs method="reml": ADMM takes only proportional effects.')
    grid = data.table.grid
    highest = highest_rank(data)
    if method == "reml" and highest < rank <= min(grid.shape):
        raise DataError(
            f"rank={rank} is above the limit of {highest} for {grid.duration.size:,} duration bins."
        )
    adaptive = method == "reml" and not data.formula.additive
    layers = per_layer(smoothing, rank, adaptive)
    scales = scales_of(smoothing, rank) if adaptive else ()
    earlier = repeats_of(smoothing, rank)
    if states_another_period(data, earlier):
        layers, scales, earlier = tuple((arrival, None) for arrival, _ in layers), (), None
    parts = for_errors(data, cov_type, method)
    effect = design_effect(data.spells, parts) if data.spells else 1.0
    lengths = {np.size(duration) for _, duration in layers if duration is not None} - {1}
    if len(lengths) > 1 or 0 in lengths:
        raise TFHazardsError(
            f"Every layer needs the same number of duration smoothing values; got {listing(lengths)}."
        )
    if lengths:
        local_lambdas = lengths.pop()
    elif adaptive and any(duration is None for _, duration in layers):
        local_lambdas = count_local_lambdas(grid.duration.size, data.table.counts.sum() / effect)
    else:
        local_lambdas = 1
    selects = adaptive and all(duration is None for _, duration in layers)
    period, loop = period_and_loop(data, method, earlier, adaptive, selects)
    return Settings(
        method,
        rank,
        layers,
        local_lambdas,
        grid.arrival.cyclic,
        grid.duration.zero_bin,
        arrival_df,
        rho or "fixed",
        maxiter,
        tol,
        None if selects else scales,
        parts,
        effect,
        0.0 if use_t and parts != "day" else 1.0,
        shrinkage=shrinkage_of(smoothing),
        period=period,
        loop=loop,
        ticks=ticks_in_a_bin(data),
    )


def _layers(fit: Fit) -> list[Layers]:
    """Each alone, at the mean risk of those who still wait; none if a factor is too extreme for a log."""
    time, weighted = fit.table.time.sum(axis=0), fit.weighted_time.sum(axis=0)
    seen = np.flatnonzero(time > 0)
    with np.errstate(all="ignore"):
        log_risk = np.interp(np.arange(len(time)), seen, np.log(weighted[seen] / time[seen]))
        arrival, duration = np.log(fit.solution.left.T), np.log(fit.solution.right.T) + log_risk
    if not (np.isfinite(arrival).all() and np.isfinite(duration).all()):
        return []
    return [Layers(*factors, fit.table.counts) for factors in zip(arrival, duration, strict=True)]


def smoothing_of(fit: Fit) -> list[LayerSmoothing]:
    """In the form that gives the fit again."""
    solution, found = fit.solution, []
    for layer, (pair, scales) in enumerate(zip_longest(solution.smoothing, solution.scales, fillvalue=())):
        repeats = Repeats(fit.grid.duration, fit.period, solution.loop and solution.loop.of_layers([layer]))
        found.append(LayerSmoothing.of(pair, scales, fit.precisions, repeats))
    if fit.settings.method == "reml" and len(found) > 1:
        for own, factors in zip(found, _layers(fit), strict=False):
            own.layer = factors
    return found


def sample_of(data: GriddedData) -> Sample:
    """What a solver takes, once the effects are known to be estimable."""
    if data.unfit_reason:
        raise DataError(data.unfit_reason)
    if not data.has_covariates:
        return Sample(data.table.counts, data.table.time, None, data.spells)
    spells = data.spells_for("A fit with covariates")
    effects = Effects(spells) if data.effect_names else None
    if effects and effects.n_free and (problem := redundant_column(data.reader.design, effects)):
        raise DataError(problem)
    return Sample(
        data.table.counts,
        data.table.time if spells.offset is None else offset_exposure(spells),
        effects,
        spells,
    )


def fit_data(data: GriddedData, settings: Settings, disp: bool = False, start: Layers | None = None) -> Fit:
    solution = solve(sample_of(data), settings, start if settings.method == "reml" else None)
    ending = (
        f"{'converged' if solution.converged else 'did not converge'} in {solution.iterations} iterations"
    )
    if disp:
        print(f"The fit {ending}.")
    if not solution.converged:
        remedy = 'use method="reml"' if settings.method == "admm" else "lower the rank"
        warn(f"The fit {ending}. Raise maxiter, fix the smoothing, or {remedy}.", ConvergenceWarning)
    n_groups = solution.dispersion.parts if solution.dispersion and settings.parts != "day" else None
    likelihood, width = Likelihood(data, solution.effects), data.table.grid.duration.width
    llf = likelihood.value(solution.hazard / width)
    return Fit(data, settings, solution, llf, likelihood.exposure / width, n_groups)
