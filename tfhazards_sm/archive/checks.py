"""What each key of a saved fit must hold. A file that fails is refused whole, and not in its later use."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tfhazards_sm.expressions.constants import is_constant
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.fit.solving import MOST_LAYERS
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


_TEXT, _FLAG = _of_type(str), _of_type(bool)
_ANY, _SIZE, _POSITIVE, _COUNT = _number(), _number(0), _number(1e-300), _number(1, kinds=(int,))
_NAMES, _VECTOR, _MATRIX = _each(_TEXT), _array(1), _array(2)
_LAMBDAS, _UNIT = _either(_SIZE, _VECTOR), _among(None, *SECONDS)
_SCALES = _each(_each(_parts(_among(0, 0.5, 1), _SIZE, _SIZE), tuple), tuple)
_ARRIVAL = {"width": _POSITIVE, "cyclic": _among(None, True, False), "dates": _FLAG, "tz": _optional(_TEXT)}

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
        "origin": _optional(_VECTOR),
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
    },
    "solution": {
        "left": _MATRIX, "right": _MATRIX, "effects": _VECTOR, "layer_edf": _array(2, finite=False),
        "smoothing": _each(_parts(_SIZE, _LAMBDAS), tuple), "converged": _FLAG, "floor": _SIZE,
        "history": _by_name(_array(1, "iuf", finite=False)), "scales": _SCALES,
    },
    "day_effects": {"days": _COUNT, "level": _ANY, "arrival": _ANY},
    "dispersion": {"parts": _COUNT, "level": _ANY, "arrival": _ANY, "freedom": _POSITIVE},
    "covariance": {"weights": _VECTOR, "extra_short": _MATRIX, "extra_long": _MATRIX},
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
    if isinstance(saved, list) and place == "posteriors.":
        for each in saved:
            check_keys(each, keys, "posterior.")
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
    design, q = fit.data.reader.design, len(fit.data.effect_names)
    pairs: list[tuple[Any, tuple[int, ...]]] = [
        *((array, (m, p)) for array in (table.counts, table.time, fit.weighted_time)),
        *((table.endings, (p,)), (table.arrivals, (m,)), (table.days, (m,))),
        *((solution.left, (m, rank)), (solution.right, (p, rank)), (solution.layer_edf, (rank, 2))),
        *(
            (solution.effects, (q,)),
            (design.source, (q,)),
            (design.origin, (q,)),
            (design.curves, (p, q)),
            (design.typical, (q + 1,)),
        ),
        *((values, (solution.iterations,)) for values in solution.history.values()),
    ]
    if table.daily:
        pairs.append((table.daily.counts, (len(table.daily.days), m)))
    if covariance := solution.posterior:
        modes, extra = covariance.parts[0].basis.shape[1], covariance.extra_short.shape[1]
        short = q + rank * min(modes, m)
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
        and bool(design.blocks) == bool(design.names)
        and all(code in codes for code, _ in coded)
        and all(
            len(matrix) == len(design.levels.get(code, ())) for code, matrix in coded if matrix is not None
        )
        and bool(design.varying) == (design.source is not None) == (design.curves is not None)
        and (design.source is None or set(design.source) <= set(range(len(design.names))))
        and all(len(own) > 1 and max(own) < len(design.names) for own, _ in design.varying.values())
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
    if not _design_is_whole(fit):
        raise ValueError("its covariates do not match its formula")
    if not _axes_are_whole(fit):
        raise ValueError("its axes do not match its formula")
