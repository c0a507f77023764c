"""Values as plain JSON, with a one-key object for each type that JSON lacks."""

from __future__ import annotations

import datetime as dt
import re
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.archive.allowance import Allowance
from tfhazards_sm.columns.times import zone_name
from tfhazards_sm.errors import NotAvailableError
from tfhazards_sm.expressions.constants import MOST_CONSTANTS, is_constant

MOST_DIGITS = 4_000  # of a decimal
# Any other name of a dtype might set aside memory for each value, as "U999999" does.
_SIMPLE = r"object|bool|([uU]?[iI]nt|[fF]loat)\d{1,3}|(datetime64|timedelta64|period)\[[^]]+\]"
_PANDAS_DTYPE = re.compile(
    rf"{_SIMPLE}|str|string|boolean|interval|(interval|Sparse)\[({_SIMPLE})(, .+)?\]|.+\[(pyarrow|python)\]"
)


@dataclass(frozen=True)
class Typed:
    """A value that must come back with its very types. Elsewhere numpy's numbers become Python's."""

    value: object


def _column(values: list[Any], dtype: str | list[Any], name: object = None) -> pd.Series:
    if isinstance(dtype, str):
        known = _PANDAS_DTYPE.fullmatch(dtype) is not None
    else:
        known = isinstance(dtype[0], pd.Index)
    if not known or not isinstance(values, list):
        raise ValueError("a column has no list of values, or no known dtype")
    column = pd.Series(values, dtype=object, name=name)
    if isinstance(dtype, str) and (zoned := re.fullmatch(r"datetime64\[(\w+), tz\w+\(.*\]", dtype)):
        # dateutil's zones have no name that pandas reads back, but the values carry theirs.
        zone = next((value.tz for value in values if value is not pd.NaT), "UTC")
        return column.astype(pd.DatetimeTZDtype(zoned[1], zone))
    if dtype == "str":  # pandas 2 would turn a blank into "nan"
        return column.astype(pd.Series([""]).dtype)
    return column.astype(dtype if isinstance(dtype, str) else pd.CategoricalDtype(*dtype))


def _with_dtype(values: pd.Series) -> list[object]:
    kind = values.dtype
    items = list(values) if kind == np.dtype(object) else [_plain_number(item) for item in values]
    return [items, [kind.categories, kind.ordered] if isinstance(kind, pd.CategoricalDtype) else str(kind)]


def _index(values: list[Any], dtype: str | list[Any], names: list[object] | None = None) -> pd.Index:
    """Before version 3 there were no names, and any tuples were taken for levels."""
    column = _column(values, dtype)
    all_tuples = bool(values) and all(isinstance(value, tuple) for value in values)
    if all_tuples and (names is None or len(names) == len(values[0])):
        ragged = len(set(map(len, values))) > 1
        return pd.Index(column) if ragged else pd.MultiIndex.from_tuples(values, names=names)
    return pd.Index(column, dtype=column.dtype, name=names[0] if names else None)


def _series(values: list[object], dtype: str | list[Any], index: object, name: object = None) -> pd.Series:
    if not isinstance(index, pd.Index):
        raise ValueError("a series has no index")
    return _column(values, dtype, name).set_axis(index)


def _objects(shape: list[int], items: list[object]) -> Array:
    if not isinstance(shape, list) or not isinstance(items, list):
        raise ValueError("an array of objects has no list of them")
    return np.fromiter(items, object, len(items)).reshape(shape)


def _plain_number(value: object) -> object:
    if isinstance(value, np.floating):
        return float(value)
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def _number_type(value: np.generic) -> str:
    """numpy's longest float differs between machines, so it is kept as a float64."""
    return "U" if value.dtype.kind == "U" else f"{value.dtype.kind}{min(value.dtype.itemsize, 8)}"


def _number(kind: str, value: object) -> object:
    if not re.fullmatch("[biuf][1248]|U", kind) or not isinstance(value, int | float | str):
        raise ValueError("a number is of no known type")
    return np.dtype(kind).type(value)


def _masked(data: object, mask: object, fill: Any) -> Array:
    if not isinstance(data, np.ndarray) or not isinstance(mask, np.ndarray):
        raise ValueError("a masked array has no data or no mask")
    return np.ma.MaskedArray(data, mask, fill_value=fill)


def _decimal(text: str) -> Decimal:
    """A few bytes, such as 1e999999999, could stand for a whole number of any size."""
    if len(text) > MOST_DIGITS or abs(Decimal(text).adjusted()) > MOST_DIGITS:
        raise NotAvailableError(f"A saved decimal may have at most {MOST_DIGITS:,} digits.")
    return Decimal(text)


def _pattern(text: str, flags: int) -> re.Pattern[str]:
    return re.compile(text, flags & ~re.DEBUG.value)


def _moment(value: pd.Timestamp | pd.Timedelta) -> object:
    """Its form without its unit."""
    if isinstance(value, pd.Timedelta):
        return {"$timedelta": value.isoformat()}
    if value.tz is not None and (zone := zone_name(value.tz)):
        return {"$zoned": [value.isoformat(), zone]}
    return {"$timestamp": value.isoformat()}


def _short(value: range) -> range:
    if value[MOST_CONSTANTS:]:
        raise NotAvailableError(f"A saved range may hold at most {MOST_CONSTANTS:,} values.")
    return value


def _range_parts(value: range) -> list[int]:
    return [_short(value).start, value.stop, value.step]


def _label(name: object) -> object:
    return name if is_constant(name) else None


def _pairs(value: dict[object, object]) -> list[list[object]]:
    return [list(pair) for pair in value.items()]


def _dict(pairs: list[Any]) -> dict[object, object]:
    if not all(isinstance(pair, list) for pair in pairs):
        raise ValueError("a dict is not a list of pairs")
    return dict(pairs)


def _from(make: Callable[..., object]) -> Callable[[list[Any]], object]:
    return lambda parts: make(*parts)


class _Tag(NamedTuple):
    """The `types` that it stands for, what it `holds`, and the ways to that and back."""

    types: type | tuple[type, ...]
    holds: type
    plain: Callable[[Any], object]
    back: Callable[[Any], object]


# A subclass comes before its parent. What a tag holds is checked before it is used, so that nothing is
# built from a range or an array, which a few bytes can make as long as they like.
_TAGS = {
    "$na": _Tag(type(pd.NA), NoneType, lambda _: None, lambda _: pd.NA),
    "$timestamp": _Tag(type(pd.NaT), str, str, pd.Timestamp),
    "$datetime": _Tag(dt.datetime, pd.Timestamp, pd.Timestamp, pd.Timestamp.to_pydatetime),
    "$date": _Tag(dt.date, str, dt.date.isoformat, dt.date.fromisoformat),
    "$time": _Tag(dt.time, str, dt.time.isoformat, dt.time.fromisoformat),
    "$span": _Tag(dt.timedelta, list, lambda v: [v.days, v.seconds, v.microseconds], _from(dt.timedelta)),
    "$scalar": _Tag((np.datetime64, np.timedelta64), np.ndarray, np.array, lambda array: array[()]),
    "$number": _Tag(
        (np.bool_, np.integer, np.floating, np.str_),
        list,
        lambda v: [_number_type(v), _plain_number(v)],
        _from(_number),
    ),
    "$period": _Tag(
        pd.Period, list, lambda v: [v.ordinal, v.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])
    ),
    "$interval": _Tag(pd.Interval, list, lambda v: [v.left, v.right, v.closed], _from(pd.Interval)),
    "$decimal": _Tag(Decimal, str, lambda v: str(_decimal(str(v))), _decimal),
    "$pattern": _Tag(re.Pattern, list, lambda v: [v.pattern, v.flags], _from(_pattern)),
    "$range": _Tag(range, list, _range_parts, lambda parts: _short(range(*parts))),
    "$tuple": _Tag(tuple, list, list, tuple),
    "$set": _Tag(set, list, list, set),
    "$frozenset": _Tag(frozenset, list, list, frozenset),
    "$ordered": _Tag(OrderedDict, list, _pairs, lambda pairs: OrderedDict(_dict(pairs))),
    "$dict": _Tag(dict, list, _pairs, _dict),
    "$float": _Tag(float, str, str, float),
    "$masked": _Tag(
        np.ma.MaskedArray, list, lambda v: [v.data, np.ma.getmaskarray(v), v.fill_value], _from(_masked)
    ),
    "$matrix": _Tag(np.matrix, np.ndarray, np.asarray, lambda array: array.view(np.matrix)),
    "$objects": _Tag(np.ndarray, list, lambda v: [list(v.shape), list(v.ravel())], _from(_objects)),
    "$index": _Tag(pd.Index, list, lambda v: [*_with_dtype(v), list(map(_label, v.names))], _from(_index)),
    "$series": _Tag(pd.Series, list, lambda v: [*_with_dtype(v), v.index, _label(v.name)], _from(_series)),
    "$extension": _Tag(pd.api.extensions.ExtensionArray, list, _with_dtype, lambda p: _column(*p).array),
    # These are written by `encode` itself.
    "$timedelta": _Tag((), str, str, pd.Timedelta),
    "$zoned": _Tag((), list, list, lambda parts: pd.Timestamp(parts[0]).tz_convert(parts[1])),
    "$unit": _Tag((), list, list, lambda parts: parts[0].as_unit(parts[1])),
}


def encode(value: object, arrays: list[Array], typed: bool = False) -> object:
    """Arrays are appended to `arrays`, and named by their place."""
    if isinstance(value, Typed):
        return encode(value.value, arrays, typed=True)
    has_own_tag = isinstance(value, np.ma.MaskedArray | np.matrix)
    if isinstance(value, np.ndarray) and not has_own_tag and value.dtype.kind in "biufmMU":
        arrays.append(value.astype(float) if value.dtype.kind == "f" and value.itemsize > 8 else value)
        return {"$array": f"arrays/{len(arrays) - 1}.npy"}
    if not typed:
        value = _plain_number(value)
    if isinstance(value, list):
        return [encode(item, arrays, typed) for item in value]
    if type(value) is dict and all(type(key) is str and not key.startswith("$") for key in value):
        return {key: encode(item, arrays, typed) for key, item in value.items()}
    in_json = isinstance(value, str | int | None) or (isinstance(value, float) and np.isfinite(value))
    if in_json and not isinstance(value, np.generic):
        return value
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return {"$unit": [_moment(value), value.unit]}
    for name, tag in _TAGS.items():
        if isinstance(value, tag.types):
            return {name: encode(tag.plain(value), arrays, typed)}
    raise NotAvailableError(
        f"The fit cannot be saved: a transform in its formula holds a {type(value).__name__}, "
        "which is not plain data."
    )


def decode(item: dict[str, Any], array: Callable[[str], Array], allowance: Allowance) -> object:
    """The hook for `json.loads`; `array` reads a member of the archive."""
    name = next(iter(item), "")
    if name == "$array":
        return array(item[name])
    if name not in _TAGS:
        return item
    tag, held = _TAGS[name], item[name]
    if not isinstance(held, tag.holds):
        raise ValueError(f"{name} holds a {type(held).__name__}")
    if name == "$pattern":
        allowance.spend_on_code(item[name][0], "a pattern")
    return tag.back(held)
