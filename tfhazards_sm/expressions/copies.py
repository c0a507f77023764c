"""Copies that share no memory with what they were made from."""

from __future__ import annotations

import copy
import io
import pickle
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_NOT_DATA = (type, FunctionType, ModuleType, np.ufunc)


def private_copy(value: Any) -> Any:
    """A copy of all the data in a value, however deep. Functions, classes and modules stay themselves.

    `copy.deepcopy` would not do: pandas' copies share their labels and categories. The pickle here is
    of a live object and never leaves this function. What cannot be copied at all is returned as it is.
    """
    kept: list[object] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            # A blank in a column of objects may be looked for with `is np.nan`.
            if item is np.nan or isinstance(item, _NOT_DATA):
                kept.append(item)
                return len(kept) - 1
            return None

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return kept[place]

    buffer = io.BytesIO()
    with suppress(Exception):  # an object may refuse with any error
        Writer(buffer, protocol=4).dump(value)
        buffer.seek(0)
        return Reader(buffer).load()
    with suppress(Exception):
        return copy.deepcopy(value)
    return value
