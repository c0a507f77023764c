"""The event indicator, in its common codings."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import numpy_backed
from tfhazards_sm.errors import DataError, listing

UNKNOWN_STATUS = 3  # beside the codes 0, 1 and 2
_WORDS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}


def _number(value: str | float) -> float:
    if isinstance(value, str) and value.strip().lower() in _WORDS:
        return _WORDS[value.strip().lower()]
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def status_codes(column: pd.Series) -> tuple[Array, dict[Hashable, float]]:
    """The status as small numbers, and the number that each distinct value stands for."""
    column = numpy_backed(column)
    if column.dtype.kind == "b":
        flags = column.to_numpy()
        present = [(False, not flags.all()), (True, flags.any())]
        return flags.view(np.int8), {value: float(value) for value, seen in present if seen}
    codes, distinct = pd.factorize(column.astype(str) if column.dtype.kind not in "iuf" else column)
    meanings = {value: _number(value) for value in distinct[:100]}
    if not set(meanings.values()) <= {0, 1, 2} or len(distinct) > 100:
        raise _unclear(str(column.name), meanings)
    return np.array(list(meanings.values()), np.int8)[codes], meanings


def event_code(code: str, meanings: dict[Hashable, float], known: int | None = None) -> int:
    """Which number is the event: 1, or as in R, 2 where the status is 1/2.

    New data for a fitted model must follow the `known` coding.
    """
    numbers = set(meanings.values())
    if known is not None:
        if not numbers <= {known - 1, known}:
            raise DataError(
                f"The status {code} has the values {listing(meanings)}, but the fit was made with "
                f"{known - 1} for censored and {known} for an event."
            )
        return known
    if numbers <= {0, 1}:
        return 1
    if numbers == {1, 2}:
        return 2
    raise _unclear(code, meanings)


def _unclear(code: str, meanings: dict[Hashable, float]) -> DataError:
    values = sorted(meanings, key=str)
    # Only a value that repeats the column's name shows itself to be the event.
    named = [value for value in values if str(value).lower() == code.lower()]
    negation = " On integers, ~ flips every bit; it does not mean 'not'." if code.startswith("~") else ""
    return DataError(
        f"The status {code} has the values {listing(values)}; expected True/False, 0/1, yes/no, or 1/2 with "
        f"2 as the event.{negation} Say which value is the event with a comparison, as in "
        f'Surv(wait, outcome == "HANG")' + (f': here, perhaps {code} == "{named[0]}".' if named else ".")
    )
