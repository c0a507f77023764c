"""Which of the caller's variables are settings of the model, and which hold rows of data."""

from __future__ import annotations

import copy
import datetime as dt
import re
from collections import OrderedDict
from decimal import Decimal
from types import ModuleType

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Variables

MOST_CONSTANTS = 100_000  # values in one variable
SEQUENCES = (list, tuple, range, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
SCALAR_TYPES = {
    *(type(None), type(pd.NA), type(pd.NaT), bool, int, float, str, Decimal, re.Pattern),
    *(dt.date, dt.datetime, dt.time, dt.timedelta, pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval),
}


def is_scalar(value: object) -> bool:
    return type(value) in SCALAR_TYPES or (isinstance(value, np.generic) and value.dtype.kind in "biufmMU")


def is_constant(value: object) -> bool:
    """Whether a value is plain data, such as a list of knots, that an archive can hold with its type."""
    size = (
        value.size
        if isinstance(value, np.ndarray)
        else len(value)
        if isinstance(value, (*SEQUENCES, dict, set))
        else 1
    )
    if size > MOST_CONSTANTS:
        return False
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufmMU" or (value.dtype == object and all(map(is_constant, value.flat)))
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return is_constant(list(value)) and is_constant(list(getattr(value, "index", ())))
    if isinstance(value, dict):
        return type(value) in (dict, OrderedDict) and is_constant(list(value.items()))
    if isinstance(value, list | tuple | set | frozenset):
        return type(value).__module__ == "builtins" and all(map(is_constant, value))
    return is_scalar(value) or isinstance(value, range)


def is_column(value: object, index: pd.Index) -> bool:
    """Whether a variable gives one value for each of these rows."""
    if isinstance(value, pd.Series) and len(value) > len(index) > 0:
        return value.index.is_unique and bool(index.isin(value.index).all())
    if not isinstance(value, SEQUENCES) or getattr(value, "ndim", 1) != 1 or len(value) != len(index):
        return False
    return not isinstance(value, list | tuple) or (len(value) > 0 and is_scalar(value[0]))


def holds_rows(value: object, index: pd.Index, depth: int = 2) -> bool:
    """Whether a frame, a matrix or some other holder has an entry for each of these rows."""
    if isinstance(value, pd.DataFrame):
        return len(value) >= len(index) and (len(value) == len(index) or bool(index.isin(value.index).all()))
    if isinstance(value, SEQUENCES) and getattr(value, "ndim", 1) != 0 and len(value) == len(index):
        return True
    if not depth or callable(value) or isinstance(value, ModuleType):
        return False
    if isinstance(value, pd.Series | pd.Index):
        return False
    inner = value if isinstance(value, list | tuple) else value.values() if isinstance(value, dict) else None
    return any(
        holds_rows(item, index, depth - 1)
        for item in inner or getattr(value, "__dict__", {}).values()
        if not is_scalar(item)
    )


def frozen(variables: Variables) -> dict[str, object]:
    """Copies that later changes to the variables cannot reach. Functions and modules are kept as they are."""
    kept = {}
    for name, value in variables.items():
        try:
            kept[name] = value if callable(value) or isinstance(value, ModuleType) else copy.deepcopy(value)
        except Exception:  # an object may refuse with any error
            kept[name] = value
    return kept
