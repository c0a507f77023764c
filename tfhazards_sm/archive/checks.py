"""What each key of a saved fit must hold. A file that fails is refused whole, and not in its later use."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm.expressions.constants import is_constant
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.fit.solving import MOST_LAYERS
from tfhazards_sm.formula.codings import Coding
from tfhazards_sm.formula.design import BEND, CHANGE, LINE
from tfhazards_sm.formula.parse import PENALIZED
from tfhazards_sm.formula.prior import WEAK
from tfhazards_sm.formula.rows import factor_codes
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.text.spans import DAY, SECONDS

Test = Callable[[Any], bool]
_LARGEST = {int: 2**63, float: math.inf}


def _of_type(kind: type) -> Test:
    return lambda value: isinstance(value, kind)


def _number(least: float = -math.inf, most: float = math.inf, kinds: tuple[type, ...] = (int, float)) -> Test:
    return lambda value: (
        type(value) in kinds and least <= value <= most and abs(value) < _LARGEST[type(value)]
    )


def _among(*choices: object) -> Test:
    return lambda value: isinstance(value, str | int | float | None) and value in choices


def _either(*tests: Test) -> Test:
    return lambda value: any(test(value) for test in tests)


def _optional(test: Test) -> Test:
    return _either(_among(None), test)


def _each(test: Test, kind: type = list) -> Test:
    return lambda value: isinstance(value, kind) and all(map(test, value))  # type: ignore[call-overload]


def _parts(*tests: Test) -> Test:
    return lambda value: (
        isinstance(value, tuple)
        and len(value) == len(tests)
        and all(test(part) for test, part in zip(tests, value, strict=True))
    )


def _by_name(test: Test) -> Test:
    return lambda value: (
        isinstance(value, dict) and all(_TEXT(key) and test(item) for key, item in value.items())
    )


def _array(ndim: int, kinds: str = "f", finite: bool = True) -> Test:
    return lambda value: (
        type(value) is np.ndarray
        and value.ndim == ndim
        and value.dtype.kind in kinds
        and (not finite or bool(np.isfinite(value).all()))
    )


def _positives(value: Any) -> bool:
    return _array(1)(value) and bool((value > 0).all())


_TEXT, _FLAG = _of_type(str), _of_type(bool)
_ANY, _SIZE, _POSITIVE, _COUNT = _number(), _number(0), _number(1e-300), _number(1, kinds=(int,))
_NAMES, _VECTOR, _MATRIX = _each(_TEXT), _array(1), _array(2)
_LAMBDAS, _UNIT = _either(_SIZE, _VECTOR), _among(None, *SECONDS)
_SCALES = _each(_each(_parts(_among(0, 0.5, 1), _SIZE, _SIZE), tuple), tuple)
_ARRIVAL = {"width": _POSITIVE, "cyclic": _among(None, True, False), "dates": _FLAG, "tz": _optional(_TEXT)}
_CODING = {
    "kind": _among(*PENALIZED, "tv", "spline"), "term": _TEXT, "code": _TEXT, "table": _MATRIX,
    "shares": _VECTOR, "points": _optional(_VECTOR), "levels": _optional(_NAMES), "numbered": _FLAG,
}  # fmt: skip
_LISTS = ("posteriors.", "codings.", "splines.")

# By key; or for an object, or a list of objects, the same for its own keys. A key's absence, and that of
# a whole object, shows when the fit is built.
_KEYS: dict[str, Any] = {
    "formula": _TEXT,
    "arrival": {
        "kind": _among("clock", "cohort"),
        "axis": _ARRIVAL | {"start": _ANY, "stop": _ANY, "title": _TEXT, "names": _each(_TEXT, tuple)},
        "options": _ARRIVAL | {"start": _optional(_ANY), "stop": _optional(_ANY), "unit": _UNIT},
    },
    "duration": {
        "axis": {
            "width": _POSITIVE, "start": _SIZE, "stop": _POSITIVE, "unit": _UNIT, "zero_bin": _FLAG,
            "longest": _optional(_SIZE), "split_lag": _number(0, 1),
        },
        "options": {
            "width": _POSITIVE, "start": _optional(_SIZE), "stop": _optional(_POSITIVE), "unit": _UNIT,
            "zero_bin": _FLAG, "format": _among(None, "mm:ss", "hh:mm"),
            "rounded": _among(None, "up", "down", "nearest"), "automatic": _FLAG,
        },
    },
    "shadowed": _each(_TEXT, tuple),
    "own_names": _optional(_NAMES),
    "event_code": _number(1, 2, (int,)),
    "columns": _NAMES,
    "variables": _by_name(is_constant),
    "whole_column": _NAMES,
    "whole_weights": _FLAG,
    "id": _optional(_TEXT),
    "weights": _optional(_TEXT),
    "freq_weights": _optional(_TEXT),
    "census": {
        "rows": _POSITIVE, "events": _SIZE, "censored_at_stop": _SIZE, "events_past_stop": _optional(_SIZE),
        "subjects": _optional(_COUNT), "clusters": _optional(_COUNT), "recurrent": _FLAG, "weighted": _FLAG,
        "counted": _FLAG,
    },
    "design": {
        "names": _NAMES, "terms": _NAMES, "blocks": _each(_by_name(_optional(_array(2, "biuf")))),
        "levels": _by_name(_NAMES), "transforms": _by_name(_by_name(_by_name(lambda _: True))),
        "varying": _by_name(_parts(_each(_number(0, kinds=(int,))), _each(_ANY))),
        "source": _optional(_array(1, "iu")), "curves": _optional(_MATRIX), "typical": _optional(_VECTOR),
        "origin": _optional(_VECTOR), "pieces": _each(_among(LINE, BEND, CHANGE)),
    },
    "codings": _CODING,
    "splines": _CODING,
    "frailty": _CODING,
    "prior": {
        "names": _each(_TEXT, tuple), "block": _array(1, "i"), "family": _array(1, "i"),
        "levels": _number(0, kinds=(int,)),
    },
    "shrinkage": {
        "precision": _positives, "averaged": _positives, "dispersion": _positives, "edf": _VECTOR,
        "frailty_statistic": _SIZE,
    },
    "table": {
        "counts": _array(2, "iuf"), "time": _MATRIX, "nobs": _POSITIVE, "excluded": _by_name(_SIZE),
        "censored_at_stop": _SIZE, "endings": _optional(_array(1, "iuf")),
        "arrivals": _optional(_array(1, "iuf")), "days": _optional(_array(1, "iu")),
    },
    "daily": {"days": _array(1, "i"), "counts": _array(2, finite=False)},
    "settings": {
        "method": _among("reml", "admm"), "rank": _number(1, MOST_LAYERS, (int,)), "hats": _COUNT,
        "smoothing": _each(_parts(_optional(_SIZE), _optional(_LAMBDAS)), tuple),
        "cyclic": _FLAG, "zero_bin": _FLAG, "by_day": _FLAG, "arrival_df": _optional(_COUNT),
        "rho": _either(_POSITIVE, _among("fixed", "adaptive")), "maxiter": _optional(_COUNT),
        "tol": _optional(_POSITIVE), "scales": _optional(_SCALES), "design_effect": _POSITIVE,
        "parts": _among(None, "cluster", "day", "subject", "row"), "widening": _number(0, 1),
        "shrinkage": _each(_parts(_TEXT, _POSITIVE), tuple),
    },
    "solution": {
        "left": _MATRIX, "right": _MATRIX, "effects": _VECTOR, "layer_edf": _array(2, finite=False),
        "smoothing": _each(_parts(_SIZE, _LAMBDAS), tuple), "converged": _FLAG, "floor": _SIZE,
        "history": _by_name(_array(1, "iuf", finite=False)), "scales": _SCALES,
    },
    "day_effects": {"days": _COUNT, "level": _ANY, "arrival": _ANY},
    "dispersion": {"parts": _COUNT, "level": _ANY, "arrival": _ANY, "freedom": _POSITIVE},
    "covariance": {
        "weights": _VECTOR, "extra_short": _MATRIX, "extra_long": _MATRIX, "loadings": _optional(_MATRIX),
        "own": _optional(_VECTOR),
    },
    "posteriors": {
        "basis": _MATRIX, "short_cov": _MATRIX, "coupling": _MATRIX, "factor": _MATRIX,
        "stretch": _optional(_MATRIX), "axes": _optional(_MATRIX),
    },
    "llf": _of_type(float),
    "weighted_time": _optional(_array(2, finite=False)),
    "n_groups": _optional(_number(2, kinds=(int,))),
    "inference": {"use_t": _FLAG, "df": _optional(_of_type(float)), "scale": _POSITIVE},
}  # fmt: skip


def check_keys(saved: object, keys: dict[str, Any] = _KEYS, place: str = "") -> None:
    if isinstance(saved, list) and place in _LISTS:
        for each in saved:
            check_keys(each, keys, place[:-2] + ".")
        return
    if not isinstance(saved, dict) or not saved:
        raise ValueError(f"{place.rstrip('.')} is not an object with keys")
    for key in keys.keys() & saved.keys():
        if not isinstance(keys[key], dict):
            if not keys[key](saved[key]):
                raise ValueError(f"{place}{key} holds what it may not")
        elif saved[key] is not None:
            check_keys(saved[key], keys[key], f"{place}{key}.")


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
