"""Finding the rows that a model cannot take, such as those of a level that it has never seen."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array

Attempt = Callable[[pd.DataFrame], object]
_ROWS_TRIED = 50  # in search of one that is taken
_MOST_LEVELS = 200  # of a column of floats; with more values, what is refused is a range


def _fails(attempt: Attempt, rows: pd.DataFrame) -> bool:
    try:
        attempt(rows.reset_index(drop=True))
    except Exception:
        return True
    return False


def _failing(attempt: Attempt, rows: pd.DataFrame, in_ranges: bool) -> Array:
    """By halving."""
    if not _fails(attempt, rows):
        return np.zeros(len(rows), bool)
    half = len(rows) // 2
    if len(rows) == 1 or (in_ranges and all(_fails(attempt, rows.iloc[[k]]) for k in (0, half, -1))):
        return np.ones(len(rows), bool)
    return np.r_[_failing(attempt, rows[:half], in_ranges), _failing(attempt, rows[half:], in_ranges)]


def refused(attempt: Attempt, frame: pd.DataFrame, columns: Iterable[Hashable]) -> dict[str, Array]:
    """The rows on which `attempt` raises, by the column at fault. If it takes none, its error stands.

    A library raises for a whole frame, so each value of each column is tried in a row that is taken.
    """
    frame = frame.reset_index(drop=True)
    try:
        attempt(frame)
    except Exception:
        tried = range(0, len(frame), len(frame) // _ROWS_TRIED + 1)
        good = next((place for place in tried if not _fails(attempt, frame.iloc[[place]])), None)
        if good is None:
            raise
    else:
        return {}
    found = {}
    for name in columns:
        is_float = frame[name].dtype.kind == "f"
        codes = pd.factorize(frame[name], sort=is_float, use_na_sentinel=False)[0]
        examples = np.unique(codes, return_index=True)[1]
        probes = frame.iloc[np.full(len(examples), good)].reset_index(drop=True)
        probes[name] = frame[name].iloc[examples].reset_index(drop=True)
        if (bad := _failing(attempt, probes, is_float and len(examples) > _MOST_LEVELS)).any():
            found[f"a value of {name} that a model cannot take"] = bad[codes]
    return found


def screened(
    attempt: Attempt, frame: pd.DataFrame, columns: Iterable[Hashable], candidates: Array
) -> tuple[Array, dict[str, Array]]:
    """Those of the `candidates` that are taken, and the others by reason, as marks on the whole frame."""
    taken, reasons = candidates.copy(), {}
    for reason, marked in refused(attempt, frame[candidates], columns).items():
        reasons[reason] = np.zeros(len(frame), bool)
        reasons[reason][candidates] = marked
        taken &= ~reasons[reason]
    return taken, reasons
