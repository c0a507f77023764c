"""The rows of a plan, and values that are given for each. Labels are matched however they are spelt."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import per_row
from tfhazards_sm.errors import DataError, TFHazardsError, check_rate
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.grid.labels import axis_of_labels
from tfhazards_sm.text.clock import clock_seconds, interval_seconds
from tfhazards_sm.text.dates import WEEKDAYS, parse_stamps, weekday_named
from tfhazards_sm.text.spans import DAY, in_unit

KINDS = ("weekday", "date")  # of plans that have a level of days
_MIDNIGHT = pd.Timestamp(0)


def weekday_of(days: Array) -> Array:
    """From Monday as 0, for days since 1970."""
    return (days + 3) % 7


def label_days(days: Array, by: str) -> pd.Index:
    return pd.Index(np.array(WEEKDAYS)[weekday_of(days)] if by == "weekday" else days.astype("M8[D]"))


def kinds_of_day(days: Array, by: str | None) -> dict[Hashable, Array]:
    """Which of some days belong to each label of a plan's first level, in the plan's order."""
    if not by:
        return {"": np.ones(len(days), bool)}
    keys = weekday_of(days) if by == "weekday" else days
    distinct, first = np.unique(keys, return_index=True)
    return {label: keys == key for label, key in zip(label_days(days[first], by), distinct, strict=True)}


def plan_index(kinds: list[Hashable], intervals: pd.Index, by: str | None) -> pd.Index:
    """With its levels in the order given, so that pandas takes it to be sorted."""
    if not by:
        return intervals
    codes = np.indices((len(kinds), len(intervals))).reshape(2, -1)
    return pd.MultiIndex([pd.Index(kinds), intervals], list(codes), names=[by, "arrival"])


def as_times(labels: pd.Index) -> pd.Index | None:
    """The starts of the intervals, if all the labels are clock times in any spelling."""
    codes, distinct = pd.factorize(labels)
    seconds = np.array([interval_seconds(label)[0] for label in distinct], float)
    if not len(labels) or (codes < 0).any() or np.isnan(seconds).any():
        return None
    return pd.Index((_MIDNIGHT + pd.to_timedelta(np.round(seconds * 1e6), "us")).time, name="arrival")[codes]


def as_days(labels: pd.Index) -> pd.Index | None:
    """An index named "weekday" or "date", if all the labels are the one or the other."""
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        return pd.DatetimeIndex(labels, name="date").tz_localize(None).normalize().as_unit("s")
    if labels.inferred_type not in ("string", "categorical"):
        return None
    if all(names := [weekday_named(str(label)) for label in labels]):
        return pd.Index(names, name="weekday")
    stamps = parse_stamps(pd.Series(labels.astype(str)))
    if stamps.ambiguous or stamps.local.isna().any():
        return None
    return pd.DatetimeIndex(stamps.local, name="date").normalize().as_unit("s")


def relabelled(values: pd.Series, name: str) -> pd.Series:
    """With an index as a plan has it, if its labels are those of one, as they are read from a file."""
    times = as_times(values.index.get_level_values(-1))
    if times is None or values.index.nlevels > 2:
        return values
    if values.index.nlevels == 1:
        return values.set_axis(times)
    if (days := as_days(values.index.get_level_values(0))) is None:
        raise DataError(
            f'By day, {name} must be indexed by names such as "Monday" or dates such as "2024-04-01", and '
            "then by interval."
        )
    return values.set_axis(pd.MultiIndex.from_arrays([days, times]))


def _spelt(label: Hashable) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(str(part).removesuffix(" 00:00:00").removesuffix(":00") for part in parts)


def refuse_finer(labels: pd.Index, intervals: pd.Index, name: str) -> None:
    """Values for times inside the intervals would be passed over without a trace."""
    axis = axis_of_labels(intervals)
    for label in labels[~labels.isin(intervals)] if isinstance(axis, ClockAxis) else ():
        if (clock_seconds(label) - axis.start) % DAY < axis.stop - axis.start:
            raise DataError(
                f"{name} has a value for {_spelt(label)}, but the intervals are {axis.describe()}."
            )


def matched(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    """One value for each label of a plan's rows."""
    if values.index.nlevels > 1 and (by := values.index.names[0]) != index.names[0]:
        raise DataError(f'{name} is by {by}, and the plan is not: give by="{by}".')
    if not values.index.is_unique:
        raise DataError(f"{name} has {_spelt(values.index[values.index.duplicated()][0])} twice.")
    if len(lacking := index[~index.isin(values.index)]):
        more = f", nor for {len(lacking) - 1:,} more of the plan's rows" * (len(lacking) > 1)
        raise DataError(f"{name} has no value for {_spelt(lacking[0])}{more}. It is matched by its labels.")
    return values.reindex(index)


def _by_label(name: str, values: pd.Series, index: pd.Index) -> pd.Series:
    """One day's values hold on every day, and a weekday's on each of its dates."""
    refuse_finer(values.index.unique(-1), index.unique("arrival"), name)
    if values.index.nlevels == 1:
        return matched(values, index.get_level_values(-1), name)
    if values.index.names[0] == "weekday" and index.names[0] == "date":
        weekdays = index.get_level_values(0).day_name().rename("weekday")
        index = pd.MultiIndex.from_arrays([weekdays, index.get_level_values(1)])
    return matched(values, index, name)


def by_row(name: str, values: Any, index: pd.Index) -> list[object]:
    """One value for each row of a plan, from one in all, one an interval or one a row."""
    if not pd.api.types.is_list_like(values):
        return [values] * len(index)
    intervals = index.unique("arrival")
    if isinstance(values, pd.Series) and intervals.inferred_type == "time":
        values = relabelled(values, name)
        if values.index.unique(-1).inferred_type == "time":
            return _by_label(name, values, index).tolist()
    one_day = np.shape(np.asarray(values)) == (len(intervals),)
    if index.nlevels > 1 and one_day and getattr(getattr(values, "index", None), "nlevels", 1) == 1:
        return per_row(values, intervals, name).tolist() * (len(index) // len(intervals))
    return per_row(values, index, name).tolist()


def mean_services(given: object, index: pd.Index, unit: str | None) -> Array:
    values = by_row("mean_service", given, index)
    return np.array([check_rate("mean_service", in_unit(value, unit, "mean_service")) for value in values])


def agents_in(agents: Any) -> object:
    """A roster, from a plan or from the frame that its file gives; anything else stays."""
    if isinstance(agents, pd.DataFrame):
        if "agents" not in agents:
            raise DataError("A roster given as a frame must have a column named agents, as a plan has.")
        if "arrival" in agents:
            days = [name for name in KINDS if name in agents or name in agents.index.names]
            agents = agents.reset_index().set_index([*days[-1:], "arrival"])
        agents = agents["agents"]
    return relabelled(agents, "agents") if isinstance(agents, pd.Series) else agents


def head_counts(agents: object, index: pd.Index) -> list[int]:
    given = by_row("agents", agents_in(agents), index)
    counts = [check_rate("agents", count, may_be_zero=True) for count in given]
    if odd := [count for count in counts if count % 1]:
        raise TFHazardsError(f"agents must be whole numbers, not {odd[0]!r}.")
    return list(map(int, counts))
