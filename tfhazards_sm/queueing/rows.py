"""The rows of a plan, and values that are given for each."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import per_row
from tfhazards_sm.errors import DataError, TFHazardsError, check_rate

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def weekday_of(days: Array) -> Array:
    """From Monday as 0, for days since 1970."""
    return (days + 3) % 7


def kinds_of_day(days: Array, by: str | None) -> dict[str, Array]:
    if not by:
        return {"": np.ones(len(days), bool)}
    return {name: which for place, name in enumerate(WEEKDAYS) if (which := weekday_of(days) == place).any()}


def weekly_index(weekdays: list[str], intervals: pd.Index) -> pd.MultiIndex:
    """With its levels in the order given, so that pandas takes it to be sorted."""
    codes = np.indices((len(weekdays), len(intervals))).reshape(2, -1)
    return pd.MultiIndex([weekdays, intervals], list(codes), names=["weekday", "arrival"])


def by_row(name: str, values: object, index: pd.Index) -> list[object]:
    """One value for each row of a plan, from one in all, one an interval or one a row."""
    if not pd.api.types.is_list_like(values):
        return [values] * len(index)
    intervals = index.unique("arrival")
    if (
        index.nlevels > 1
        and np.shape(np.asarray(values)) == (len(intervals),)
        and getattr(getattr(values, "index", None), "nlevels", 1) == 1
    ):
        return per_row(values, intervals, name).tolist() * (len(index) // len(intervals))
    return per_row(values, index, name).tolist()


def head_counts(agents: object, index: pd.Index) -> list[int]:
    counts = [check_rate("agents", count, may_be_zero=True) for count in by_row("agents", agents, index)]
    if odd := [count for count in counts if count % 1]:
        raise TFHazardsError(f"agents must be whole numbers, not {odd[0]!r}.")
    return list(map(int, counts))


def roster_of(agents: object, intervals: pd.Index) -> pd.Series:
    if isinstance(agents, pd.DataFrame):
        if "agents" not in agents:
            raise DataError("A roster given as a frame must have a column named agents, as a plan has.")
        agents = agents["agents"]
    index = intervals
    if isinstance(agents, pd.Series) and agents.index.nlevels == 2:
        names = [name for name in WEEKDAYS if name in agents.index.unique(0)]
        if len(names) < len(agents.index.unique(0)):
            raise DataError(
                'A roster by weekday must be indexed by names such as "Monday", then by interval.'
            )
        index = weekly_index(names, intervals)
    return pd.Series(head_counts(agents, index), index)
