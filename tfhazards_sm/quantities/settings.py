"""The values that `at` gives to some columns."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from tfhazards_sm.columns.frames import is_missing
from tfhazards_sm.errors import DataError, listing, suggest
from tfhazards_sm.expressions.syntax import read_expression
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.formula.rows import factor_codes, roles

MOST_SETTINGS = 1_000
Setting = dict[str, object]


def columns_in(data: GriddedData, codes: list[str]) -> list[str]:
    return [name for code in codes for name in read_expression(code).values if name in data.reader.columns]


def of_the_arrival(data: GriddedData) -> list[str]:
    return columns_in(data, [code for role, code in roles(data.formula).items() if role == "arrival"])


def settable(data: GriddedData) -> list[str]:
    return of_the_arrival(data) + columns_in(data, factor_codes(data.formula))


@dataclass(frozen=True)
class Settings:
    """The `values` to give each of some columns. Every combination of them is a setting."""

    values: dict[str, list[object]]

    @classmethod
    def read(cls, at: Mapping[str, object] | None, models: list[GriddedData]) -> Settings:
        if at is not None and not isinstance(at, Mapping):
            raise DataError(f'at must be a dict such as {{"treated": [0, 1]}}, not {type(at).__name__}.')
        known, values = list(dict.fromkeys(name for data in models for name in settable(data))), {}
        for name, given in (at or {}).items():
            if name not in known:
                hint = suggest(str(name), known) or f" Those are: {listing(known, 20) or 'none'}."
                raise DataError(f"at has {name!r}, which is no column that the hazard depends on.{hint}")
            values[name] = list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[call-overload]
            column = pd.Series(values[name], name=name, dtype=object)
            if not len(column) or is_missing(column).any() or not column.is_unique:
                raise DataError(f"at must give {name} one or more different values, none of them missing.")
        if (count := np.prod([len(each) for each in values.values()], dtype=float)) > MOST_SETTINGS:
            raise DataError(f"at makes {count:,.0f} settings, and the limit is {MOST_SETTINGS:,}.")
        return cls(values)

    @property
    def each(self) -> list[Setting]:
        return [dict(zip(self.values, one, strict=True)) for one in product(*self.values.values())]


def in_words(setting: Mapping[str, object]) -> str:
    return ", ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in setting.items()
    )


def _as_fitted(data: GriddedData, name: str, value: object) -> object:
    """0 and 1 stand for truth values, and those for 0 and 1."""
    if not isinstance(value, numbers.Real | np.bool_) or value not in (0, 1):
        return value
    design, column = data.reader.design, f"`?{re.escape(name)}`?"
    as_it_is = re.compile(rf"{column}|(C|factor)\({column}(,.*)?\)")
    codes = [code for code in factor_codes(data.formula) if as_it_is.fullmatch(code)]
    levels = design.levels | {each.code: each.levels for each in (*design.codings, design.frailty) if each}
    if any(set(levels.get(code) or ()) == {"False", "True"} for code in codes):
        return bool(value)
    return int(value) if codes and isinstance(value, bool | np.bool_) else value


def with_setting(data: GriddedData, frame: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    """A column of categories or of truth values stays one."""
    frame = frame.copy(deep=False)
    for name, given in setting.items():
        kind, value = frame[name].dtype if name in frame else np.dtype(object), _as_fitted(data, name, given)
        keeps = (
            value in kind.categories
            if isinstance(kind, pd.CategoricalDtype)
            else kind.kind == "b" and value in (0, 1)
        )
        frame[name] = pd.Series([value], dtype=kind if keeps else None).repeat(len(frame)).array
    return frame
