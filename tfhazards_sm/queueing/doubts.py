"""Warnings about a plan from a log: days that alone set it, and hours in which it staffs a closed center."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import warn
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.days import date_of
from tfhazards_sm.queueing.demand import Workload
from tfhazards_sm.queueing.hours import closed_hours, in_words
from tfhazards_sm.queueing.rows import kinds_of_day
from tfhazards_sm.queueing.sizing import fewest_agents
from tfhazards_sm.queueing.table import Patience
from tfhazards_sm.queueing.targets import Targets
from tfhazards_sm.text.spans import DAY

# A day is named if it raises some intervals' agents by a fifth and by three, and those add 3% to the day's.
MUCH_MORE, MANY_MORE, OF_THE_DAY = 1.2, 3, 0.03
FEW_DAYS, MUCH_MORE_OF_FEW = 10, 1.6  # the busiest of a few ordinary days counts for a lot
FEWEST_DAYS, MOST_TRIED = 3, 8


@dataclass(frozen=True)
class Surge:
    """A `day`, the intervals that it `raised` much, and their `agents` with it and `without`."""

    day: int
    raised: Array
    agents: Array
    without: Array

    def in_words(self, axis: ClockAxis) -> str:
        worst = int(np.argmax((self.agents - self.without) * self.raised))
        return (
            f"{date_of(self.day)} at {in_words(self.raised, axis)} ({self.agents[worst]} agents at "
            f"{axis.format(axis.edges[worst] % DAY)}, and {self.without[worst]} without it)"
        )


def _suspects(workload: Workload, agents: Array) -> list[tuple[float, int, int, Array]]:
    """Days whose load stands well above any other's: by how much, their kind, and in which intervals."""
    assert workload.days is not None
    found, loads = [], np.where(np.isfinite(workload.rates), workload.scenarios.loads.mean(axis=(1, 3)), 0.0)
    for kind, which in enumerate(workload.kinds.values()):
        if np.isfinite(workload.rates[which]).any(axis=1).sum() < FEWEST_DAYS:
            continue
        (second, highest), top = (
            np.sort(loads[which], axis=0)[-2:],
            workload.days[which][loads[which].argmax(axis=0)],
        )
        stands_out = (highest >= 1.15 * second) & (highest - second >= 1)
        for day in np.unique(top[stands_out]):
            rows = stands_out & (top == day)
            found.append(((highest - second)[rows].sum() / agents[kind].sum(), int(day), kind, rows))
    return sorted((each for each in found if each[0] >= OF_THE_DAY / 2), key=lambda each: -each[0])[
        :MOST_TRIED
    ]


def surges(workload: Workload, patience: Patience, targets: Targets, plan: pd.DataFrame) -> list[Surge]:
    """The days without which the plan would be much smaller, the greatest first."""
    agents, found = plan["agents"].to_numpy().reshape(len(workload.kinds), -1), []
    for _, day, kind, rows in _suspects(workload, agents):
        others, without, gap = workload.without(day), agents[kind].copy(), 0
        for row in np.flatnonzero(rows).tolist():
            if (days := others.demand(kind, row)).mean:
                without[row] = fewest_agents(days, patience.by_interval[row], targets, without[row] - gap)[0]
            else:
                without[row] = 0
            gap = agents[kind, row] - without[row]
        is_one_of_few = workload.days_seen.reshape(agents.shape)[kind].max() < FEW_DAYS
        factor = MUCH_MORE_OF_FEW if is_one_of_few else MUCH_MORE
        raised = (agents[kind] >= factor * without) & (agents[kind] - without >= MANY_MORE)
        if (agents[kind] - without)[raised].sum() >= OF_THE_DAY * agents[kind].sum():
            found.append(Surge(day, raised, agents[kind], without))
    return sorted(found, key=lambda surge: (surge.without - surge.agents).sum())


def doubt_the_surges(found: list[Surge], axis: ClockAxis, remedy: str) -> None:
    """`remedy` says how to leave out the dates, which go in its braces."""
    if found:
        days, they = ("One day", "it") if len(found) == 1 else (f"Each of {len(found)} days", "they")
        dates = " ".join(sorted(date_of(surge.day) for surge in found))
        warn(
            f"{days} alone raises the plan much: {'; '.join(surge.in_words(axis) for surge in found)}. "
            f"If {they} will not recur, {remedy.format(dates)}."
        )


def closed_calls(calls: pd.DataFrame, axis: ClockAxis, by: str | None) -> tuple[Array, str]:
    """Which calls came in hours when the center seems closed, and those hours in words."""
    closed, words = np.zeros(len(calls), bool), []
    days, row = kinds_of_day(calls["day"].to_numpy(), "weekday"), calls["row"].to_numpy()
    for name, rows in closed_hours(calls, axis, by).items():
        if (own := rows[row] & days.get(name, True)).any():
            closed |= own
            words.append(f"{name} {in_words(rows, axis)}".strip())
    return closed, "; ".join(words)


def doubt_closed_hours(calls: pd.DataFrame, axis: ClockAxis, by: str | None, remedy: str) -> None:
    closed, hours = closed_calls(calls, axis, by)
    if closed.any():
        warn(
            f"The plan staffs hours in which the center seems to be closed ({hours}): of their "
            f"{closed.sum():,} calls, {calls['answered'][closed].sum() or 'none'} had an answer. {remedy}"
        )
