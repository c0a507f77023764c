"""Copies that share no memory with what they were made from."""

from __future__ import annotations

import copy
import io
import pickle
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from tfhazards_sm.expressions.constants import SCALAR_TYPES

_NOT_DATA = (type, FunctionType, ModuleType, np.ufunc)


class _Writer(pickle.Pickler):
    """Sets aside in `kept` what is not to be pickled."""

    def __init__(self, buffer: io.BytesIO, kept: list[object]) -> None:
        super().__init__(buffer, protocol=4)
        self.kept = kept

    def persistent_id(self, item: Any) -> int | None:
        if type(item) is np.ndarray and item.dtype == object and set(map(type, item.flat)) <= SCALAR_TYPES:
            self.kept.append(item.copy())  # far quicker than cell by cell
        elif item is np.nan or isinstance(item, _NOT_DATA):  # a blank may be looked for with `is np.nan`
            self.kept.append(item)
        else:
            return None
        return len(self.kept) - 1


class _Reader(pickle.Unpickler):
    def __init__(self, buffer: io.BytesIO, kept: list[object]) -> None:
        super().__init__(buffer)
        self.kept = kept

    def persistent_load(self, place: int) -> object:
        return self.kept[place]


def private_copy(value: Any) -> Any:
    """A copy of all the data in a value, however deep. Functions, classes and modules stay themselves.

    `copy.deepcopy` would not do: pandas' copies share their labels and categories. The pickle here is
    of a live object and never leaves this function. What cannot be copied at all is returned as it is.
    """
    buffer, kept = io.BytesIO(), list[object]()
    with suppress(Exception):  # an object may refuse with any error
        _Writer(buffer, kept).dump(value)
        buffer.seek(0)
        return _Reader(buffer, kept).load()
    with suppress(Exception):
        return copy.deepcopy(value)
    return value
