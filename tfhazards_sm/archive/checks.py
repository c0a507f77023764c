"""Whether the parts of a saved fit belong together."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.design import CHANGE
from tfhazards_sm.formula.prior import WEAK
from tfhazards_sm.formula.rows import factor_codes
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.solvers.loop import CHANGES, MOST_KNOTS, MOST_WAVES, Loop
from tfhazards_sm.solvers.sample import Settings
from tfhazards_sm.text.spans import DAY


def _shapes(fit: Fit) -> list[tuple[Any, tuple[int, ...]]]:
    """Each array, or None if the fit lacks it, with the shape that it must have."""
    (m, p), rank, solution, table = fit.grid.shape, fit.settings.rank, fit.solution, fit.table
    design, q = fit.data.reader.design, len(fit.data.reader.design.names)
    levels = len(fit.data.effect_names) - q
    pairs: list[tuple[Any, tuple[int, ...]]] = [
        *((array, (m, p)) for array in (table.counts, table.time, fit.weighted_time)),
        *((table.endings, (p,)), (table.arrivals, (m,)), (table.days, (m,))),
        *((solution.left, (m, rank)), (solution.right, (p, rank)), (solution.layer_edf, (rank, 2))),
        *(
            (solution.effects, (q + levels,)),
            (design.source, (q,)),
            (design.origin, (len(design.first_effects),)),
            (design.curves, (p, q)),
            (design.typical, (q + 1,)),
        ),
        *((values, (solution.iterations,)) for values in solution.history.values()),
    ]
    if (shrinkage := solution.shrinkage) and design.prior:
        by_block = (shrinkage.precision, shrinkage.averaged, shrinkage.dispersion, design.prior.family)
        pairs += [(array, (len(design.prior.names),)) for array in by_block]
        pairs += [(shrinkage.edf, (q + levels,)), (design.prior.block, (len(design.pieces),))]
    if table.daily:
        pairs.append((table.daily.counts, (len(table.daily.days), m)))
    if covariance := solution.posterior:
        modes, extra = covariance.parts[0].basis.shape[1], covariance.extra_short.shape[1]
        directions = 0 if covariance.loadings is None else covariance.loadings.shape[1]
        short = q + directions + rank * min(modes, m)
        pairs += [(covariance.loadings, (levels, directions)), (covariance.own, (levels,))]
        pairs += [(covariance.weights, (len(covariance.parts),))]
        pairs += [(covariance.extra_short, (short, extra)), (covariance.extra_long, (p * rank, extra))]
        for part in covariance.parts:
            pairs += [(part.basis, (m, modes)), (part.short_cov, (short, short))]
            pairs += [(part.coupling, (p * rank, short)), (part.factor, (2 * rank + 1, p * rank))]
            moved = 0 if part.axes is None else part.axes.shape[1]
            pairs += [(part.axes, (p * rank, moved)), (part.stretch, (short + moved, short + moved))]
            parts = solution.dispersion.parts if solution.dispersion and part.axes is not None else 0
            pairs += [(covariance.influence, (parts, short + moved))]
    return pairs


def _design_is_whole(fit: Fit) -> bool:
    design, codes = fit.data.reader.design, factor_codes(fit.data.formula)
    coded = [(code, contrast) for block in design.blocks for code, contrast in block.items()]
    return (
        len(design.terms) == len(design.names)
        and design.n_free >= 0
        and bool(design.blocks) == bool(design.n_free)
        and all(code in codes for code, _ in coded)
        and all(
            len(matrix) == len(design.levels.get(code, ())) for code, matrix in coded if matrix is not None
        )
        and (bool(design.varying) or CHANGE in design.pieces)
        == (design.source is not None)
        == (design.curves is not None)
        and (design.source is None or set(design.source) <= set(range(len(design.names))))
        and all(len(own) > 1 and max(own) < len(design.names) for own, _ in design.varying.values())
    )


def _coding_is_whole(coding: Coding) -> bool:
    labels = [each for each in (coding.points, coding.levels) if each is not None]
    if len(labels) != 1 or not 0 < len(labels[0]) == len(coding.table) == len(coding.shares):
        return False
    if coding.points is not None:
        return bool((np.diff(coding.points) > 0).all())
    return not coding.numbered or not pd.isna(pd.to_numeric(coding.levels, errors="coerce")).any()


def _prior_is_whole(fit: Fit) -> bool:
    design, covariance = fit.data.reader.design, fit.solution.posterior
    levels, prior = len(design.effect_names) - len(design.names), design.prior
    of_levels = [covariance.loadings, covariance.own] if covariance else []
    if any((each is not None) != bool(levels) for each in of_levels):
        return False
    if prior is None or fit.solution.shrinkage is None:
        return prior is fit.solution.shrinkage and not design.pieces and not levels
    frailties = {term.name for term in fit.data.formula.penalized if term.kind == "frailty"}
    blocks = set(prior.blocks.tolist()) - {WEAK}
    is_named = blocks == set(range(len(prior.names))) and frailties <= set(prior.names)
    return (
        is_named
        and set(prior.family.tolist()) <= blocks
        and covariance is not None
        and prior.levels == levels
    )


def _terms_are_whole(fit: Fit) -> bool:
    """The penalized ones, and the splines."""
    design, formula = fit.data.reader.design, fit.data.formula
    codings = [*design.codings, *filter(None, [design.frailty])]
    columns = [
        {
            source
            for source, term in zip(
                design.sources.tolist()[design.n_free :], design.terms[design.n_free :], strict=True
            )
            if term == coding.term
        }
        for coding in design.codings
    ]
    return (
        all(map(_coding_is_whole, [*codings, *design.splines]))
        and sorted((c.kind, c.term, c.code) for c in codings)
        == sorted((t.kind, t.name, t.code) for t in formula.penalized)
        and [len(own) for own in columns] == [coding.table.shape[1] for coding in design.codings]
        and design.n_plain + sum(map(len, columns)) == len(design.first_effects)
        and all(
            c.term in fit.data.reader.spline_terms and design.terms.count(c.term) == c.table.shape[1]
            for c in design.splines
        )
        and _prior_is_whole(fit)
    )


def _loop_is_whole(loop: Loop | None, settings: Settings) -> bool:
    return loop is None or (
        loop.first < loop.last
        and loop.shape.shape[1] == loop.lambdas.shape[1] == settings.rank
        and loop.trend.shape == (settings.local_lambdas, settings.rank)
        and 0 < 4 * len(loop.lambdas) <= len(loop.shape) <= MOST_KNOTS
        and len(loop.changes) == CHANGES
        and loop.changes.shape[1] <= MOST_WAVES
        and bool((loop.lambdas > 0).all())
    )


def _axes_are_whole(fit: Fit) -> bool:
    arrival, duration = fit.grid.arrival, fit.grid.duration
    if isinstance(arrival, ClockAxis):
        fits = (
            0 <= arrival.start < DAY
            and arrival.stop - arrival.start <= DAY * (1 + 1e-9)
            and arrival.width >= 1e-6
        )
    else:
        fits = len(arrival.names) in (0, arrival.size)
    in_formula = (fit.data.formula.arrival is None) == (fit.data.reader.options.arrival is None)
    return fits and in_formula and arrival.start < arrival.stop and duration.start < duration.stop


def check_fit(fit: Fit) -> None:
    """Refuse parts that do not belong together."""
    if any(array is not None and array.shape != shape for array, shape in _shapes(fit)):
        raise ValueError("its arrays do not match its grid")
    solution, rank = fit.solution, fit.settings.rank
    by_layer = len(solution.smoothing) == len(fit.settings.smoothing) == rank and len(solution.scales) in (
        0,
        rank,
    )
    one_layer = fit.data.formula.additive or fit.data.formula.arrival is None
    if not by_layer or not solution.history or rank > (1 if one_layer else min(fit.grid.shape)):
        raise ValueError("its layers do not match its rank")
    if not all(_loop_is_whole(loop, fit.settings) for loop in (solution.loop, fit.settings.loop)):
        raise ValueError("its loop is incomplete")
    parts = solution.posterior.parts if solution.posterior else ()
    stretched = [part for part in parts if part.stretch is not None or part.axes is not None]
    if any(part.stretch is None or part.axes is None for part in stretched):
        raise ValueError("its covariance is incomplete")
    for part in stretched:
        np.linalg.cholesky(part.short_cov)  # which its use needs
    if (fit.data.census is None) != (fit.table.endings is None):
        raise ValueError("its counts do not match its table")
    if not (_design_is_whole(fit) and _terms_are_whole(fit)):
        raise ValueError("its covariates do not match its formula")
    if not _axes_are_whole(fit):
        raise ValueError("its axes do not match its formula")
