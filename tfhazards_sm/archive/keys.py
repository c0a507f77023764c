"""What each key of a saved fit must hold. A file that fails is refused whole, and not in its later use."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tfhazards_sm.expressions.constants import is_constant
from tfhazards_sm.fit.solving import MOST_LAYERS
from tfhazards_sm.formula.design import BEND, CHANGE, LINE
from tfhazards_sm.formula.penalized import PENALIZED
from tfhazards_sm.text.spans import SECONDS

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
_PERIOD = _either(_among(None, "auto"), _number(1e-300, kinds=(float,)))
_LOOP = {
    "period": _number(1), "peak": _ANY, "focus": _number(1e-6, 1e6), "first": _ANY, "last": _ANY,
    "changes": _MATRIX, "shape": _MATRIX, "lambdas": _MATRIX, "trend": _MATRIX,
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
            "rounded": _among(None, "up", "down", "nearest"), "automatic": _FLAG, "period": _PERIOD,
            "tick": _optional(_POSITIVE),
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
        "shrinkage": _each(_parts(_TEXT, _POSITIVE, _POSITIVE), tuple), "period": _PERIOD, "ticks": _SIZE,
    },
    "solution": {
        "left": _MATRIX, "right": _MATRIX, "effects": _VECTOR, "layer_edf": _array(2, finite=False),
        "smoothing": _each(_parts(_SIZE, _LAMBDAS), tuple), "converged": _FLAG, "floor": _SIZE,
        "history": _by_name(_array(1, "iuf", finite=False)), "scales": _SCALES,
    },
    "loop": _LOOP,
    "given_loop": _LOOP,
    "day_effects": {"days": _COUNT, "level": _ANY, "arrival": _ANY},
    "dispersion": {"parts": _COUNT, "level": _ANY, "arrival": _ANY, "freedom": _POSITIVE},
    "covariance": {
        "weights": _VECTOR, "extra_short": _MATRIX, "extra_long": _MATRIX, "loadings": _optional(_MATRIX),
        "own": _optional(_VECTOR),
    },
    "influence": _optional(_MATRIX),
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
