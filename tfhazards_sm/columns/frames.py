"""Frames and columns, in whatever form and dtype they come."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data, PerRow
from tfhazards_sm.errors import DataError, suggest


def as_frame(data: Data) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if isinstance(data, pd.Series):
            data = data.to_dict()
        if isinstance(data, Mapping):
            single = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame([data] if single else data)
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"The data cannot be made into a frame: {error}") from None
    kind, library = type(data).__name__, type(data).__module__.partition(".")[0]
    kind = f"one of {library}" if kind == "DataFrame" else kind
    raise DataError(f"The data must be a pandas DataFrame or a dict of columns, not {kind}.")


def per_row(values: Any, index: pd.Index, name: str) -> pd.Series:
    """One value for each row: a Series is matched by label, anything else by position."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if values.index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        raise DataError(
            f"The index of {name} does not match that of the data. Pass an array to match by position."
        )
    if np.ndim(values) != 1 or len(values) != len(index):
        got = f"{len(values):,}" if np.ndim(values) == 1 else f"a value of shape {np.shape(values)}"
        raise DataError(f"Expected one value of {name} for each of the {len(index):,} rows; got {got}.")
    return values if isinstance(values, pd.Series) else pd.Series(values, index=index)


def name_or_values(given: Any, data: pd.DataFrame) -> Any:
    """The name of a Series that is a column of the frame, as `data.w` is. Anything else stays."""
    if isinstance(given, pd.Series) and isinstance(given.name, str) and given.equals(data.get(given.name)):
        return given.name
    return given


def groups_in(columns: list[pd.Series]) -> tuple[Array, list[Hashable]]:
    """Each row's group, or -1 if a value is missing; and the groups, which are tuples for several columns."""
    labels = columns[0] if len(columns) == 1 else pd.Series(list(zip(*columns, strict=True)))
    codes, groups = pd.factorize(labels)
    codes[np.any([is_missing(column) for column in columns], axis=0)] = -1
    return codes, groups.tolist()


def grouping(data: pd.DataFrame, by: PerRow) -> tuple[str, list[str] | None, Array, list[Hashable]]:
    """The grouping's name, and its columns if it has them; each row's group, and the groups."""
    by, names = name_or_values(by, data), None
    if isinstance(by, str) or (
        isinstance(by, list) and len(by) != len(data) and all(isinstance(n, str) for n in by)
    ):
        names = [by] if isinstance(by, str) else list(map(str, by))
        for name in names:
            if name not in data.columns:
                raise DataError(f"by names no column: {name!r}.{suggest(name, data.columns)}")
    columns = [per_row(by, data.index, "by")] if names is None else [data[name] for name in names]
    return ", ".join(str(column.name or "group") for column in columns), names, *groups_in(columns)


def _from_arrow(column: pd.Series) -> pd.Series:
    from pyarrow import types

    arrow = column.dtype.pyarrow_dtype
    if types.is_dictionary(arrow):
        return _from_arrow(
            pd.Series(column.tolist(), column.index, pd.ArrowDtype(arrow.value_type), column.name)
        )
    if types.is_decimal(arrow):
        return column.astype(object).map(float, na_action="ignore").astype("Float64")
    if types.is_timestamp(arrow):
        return column.astype(pd.DatetimeTZDtype(arrow.unit, arrow.tz) if arrow.tz else f"M8[{arrow.unit}]")
    return column.astype(object) if types.is_date(arrow) or types.is_time(arrow) else column


def numpy_backed(column: pd.Series) -> pd.Series:
    """The same values in a numpy dtype where there is one. Truth values with gaps have none."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object if column.hasnans else column.dtype.categories.dtype)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _from_arrow(column)
    kind = column.dtype.kind
    if hasattr(column.dtype, "numpy_dtype") and kind in "biufmM":
        if kind in "mM" or not column.hasnans:
            return column.astype(column.dtype.numpy_dtype)
        if kind == "b":
            return column.astype("boolean")
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    if getattr(column.dtype, "na_value", None) is pd.NA and pd.api.types.is_string_dtype(column.dtype):
        if (native := pd.Series([""]).dtype) != np.dtype(object):  # pandas 3 has text with NaN for its gaps
            return column.astype(native)
        return column.astype(object).where(column.notna(), np.nan)
    if column.dtype != object or not len(column) or isinstance(column.iloc[0], str):
        return column
    present = column.dropna()
    if len(present) == len(column):
        return column.astype(float) if isinstance(column.iloc[0], Decimal) else column.infer_objects()
    found = numpy_backed(present).dtype
    column = column.mask(column.isna(), np.nan)
    return column.astype("boolean" if found.kind == "b" else float if found.kind in "iuf" else found)


def is_missing(column: pd.Series) -> Array:
    """NaN, NaT, None, pd.NA, and text that is blank."""
    missing = column.isna().to_numpy()
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):  # these tell NaN from NA
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind in "OU":
        try:
            blanks = [value for value in column.unique() if isinstance(value, str) and not value.strip()]
        except TypeError:
            raise DataError(
                f"{column.name} holds lists or other containers; expected one value a row."
            ) from None
        if blanks:
            missing = missing | column.isin(blanks).to_numpy(dtype=bool)
    return missing
