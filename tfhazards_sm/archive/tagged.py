"""Values as plain JSON, with a one-key object for each type that JSON lacks."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.times import zone_name
from tfhazards_sm.errors import NotAvailableError


def _column(values: list[object], dtype: str | list[Any]) -> pd.Series:
    kind = dtype if isinstance(dtype, str) else pd.CategoricalDtype(*dtype)
    return pd.Series(values, dtype=object).astype(kind)


def _with_dtype(values: pd.Series) -> list[object]:
    kind = values.dtype
    return [
        list(values),
        [kind.categories, kind.ordered] if isinstance(kind, pd.CategoricalDtype) else str(kind),
    ]


def _objects(shape: list[int], items: list[object]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


# Each tag's types, the plain form of a value, and the way back. A subclass comes before its parent.
_TAGS: dict[str, tuple[type | tuple[type, ...], Callable[[Any], object], Callable[[Any], object]]] = {
    "$na": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "$timestamp": ((pd.Timestamp, type(pd.NaT)), lambda value: value.isoformat(), pd.Timestamp),
    "$timedelta": (pd.Timedelta, pd.Timedelta.isoformat, pd.Timedelta),
    "$datetime": (dt.datetime, pd.Timestamp, pd.Timestamp.to_pydatetime),
    "$date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "$time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "$span": (
        dt.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        lambda parts: dt.timedelta(*parts),
    ),
    "$scalar": ((np.datetime64, np.timedelta64), np.array, lambda array: array[()]),
    "$period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "$interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], lambda parts: pd.Interval(*parts)),
    "$decimal": (Decimal, str, Decimal),
    "$pattern": (re.Pattern, lambda value: [value.pattern, value.flags], lambda parts: re.compile(*parts)),
    "$range": (range, lambda value: [value.start, value.stop, value.step], lambda parts: range(*parts)),
    "$tuple": (tuple, list, tuple),
    "$set": (set, list, set),
    "$frozenset": (frozenset, list, frozenset),
    "$dict": (dict, lambda value: [list(pair) for pair in value.items()], dict),
    "$float": (float, str, float),
    "$objects": (np.ndarray, lambda value: [list(value.shape), list(value.ravel())], lambda p: _objects(*p)),
    "$index": (
        pd.Index,
        _with_dtype,
        lambda p: pd.Index(p[0] if p[0] and isinstance(p[0][0], tuple) else _column(*p)),
    ),
    "$series": (pd.Series, lambda v: [*_with_dtype(v), v.index], lambda p: _column(*p[:2]).set_axis(p[2])),
    "$extension": (pd.api.extensions.ExtensionArray, _with_dtype, lambda parts: _column(*parts).array),
    "$zoned": ((), list, lambda parts: pd.Timestamp(parts[0]).tz_convert(parts[1])),
}


def encode(value: object, arrays: list[Array]) -> object:
    """Arrays are appended to `arrays`, and named by their place."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmMU":
        arrays.append(value.astype(float) if value.dtype.kind == "f" else value)
        return {"$array": f"arrays/{len(arrays) - 1}.npy"}
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, dict) and all(isinstance(key, str) and not key.startswith("$") for key in value):
        return {key: encode(item, arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, pd.Timestamp) and value.tz is not None and (zone := zone_name(value.tz)):
        return {"$zoned": [value.isoformat(), zone]}
    for tag, (kinds, plain_form, _) in _TAGS.items():
        if isinstance(value, kinds):
            return {tag: encode(plain_form(value), arrays)}
    raise NotAvailableError(
        f"The fit cannot be saved: a transform in its formula holds a {type(value).__name__}, "
        "which is not plain data."
    )


def decode(item: dict[str, Any], array: Callable[[str], Array]) -> object:
    """The hook for `json.loads`; `array` reads a member of the archive."""
    tag = next(iter(item), "")
    if tag == "$array":
        return array(item[tag])
    return _TAGS[tag][2](item[tag]) if tag in _TAGS else item
