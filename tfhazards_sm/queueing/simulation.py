"""Callers, run through a roster."""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass
from heapq import heappop, heappush

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.callers import ForecastCallers, LogCallers, PatienceDraws
from tfhazards_sm.queueing.rows import label_days
from tfhazards_sm.queueing.service import SCENARIOS
from tfhazards_sm.text.spans import DAY, SECONDS

CALLS_IN_ALL, MOST_RUNS = 250_000, 20  # a short log is run several times, to average out the draws
MEASURES = ["p_abandon", "service_level", "p_wait", "mean_wait", "occupancy"]


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """The outcome of `replay`. Shares are of all the calls that arrived.

    Attributes
    ----------
    table : DataFrame
        By the roster's rows: `calls`, `agents`, `p_abandon`, `service_level`, `p_wait`, `mean_wait`
        and `occupancy`.
    total : Series
        The same over all the rows, with `agent_hours` a day in place of `agents`.
    excluded : dict
        The number of rows of the log that were left out, by reason.
    """

    table: pd.DataFrame
    total: pd.Series
    excluded: dict[str, int]

    def __repr__(self) -> str:
        return (
            "<Replay: "
            + ", ".join(f"{name}={value:.6g}" for name, value in self.total.round(4).items())
            + ">"
        )


def first_come_first_served(
    arrivals: Array, services: Array, patience: Array, changes: Array, agents: Array
) -> Array:
    """When each call is answered, or NaN if it abandons; `agents` are on duty from each of the `changes`.

    A call is answered once fewer calls are in hand than there are agents, so that when a shift ends
    the calls in hand are finished. Calls are answered in order, so the clock never goes back.
    """
    ends, staff = [*changes[1:].tolist(), math.inf], agents.tolist()
    starts, in_hand, now = list[float](), list[float](), -math.inf
    for arrival, service, limit in zip(
        arrivals.tolist(), services.tolist(), (arrivals + patience).tolist(), strict=True
    ):
        now, start = max(now, arrival), math.nan
        while now <= limit and now < math.inf:
            while in_hand and in_hand[0] <= now:
                heappop(in_hand)
            shift = bisect_right(ends, now)
            if len(in_hand) < staff[shift]:
                heappush(in_hand, (start := now) + service)
                break
            now = min(in_hand[0], ends[shift]) if in_hand else ends[shift]
        starts.append(start)
    return np.array(starts)


def _busy_until(times: Array, starts: Array, ends: Array) -> Array:
    """The time that agents have spent serving, up to each of some times."""

    def elapsed(moments: Array) -> Array:
        moments = np.sort(moments)
        count = np.searchsorted(moments, times)
        return count * times - np.r_[0.0, np.cumsum(moments)][count]

    return elapsed(starts) - elapsed(ends)


@dataclass(frozen=True, eq=False)
class Shifts:
    """Each interval of each of some `days` is a shift, which takes its agents from one row of the `roster`.

    Only the shifts that are `seen` (days, m) are paid for. Times are in the `unit` of the wait.
    """

    roster: pd.Series
    axis: ClockAxis
    unit: str
    days: Array
    seen: Array

    def rows(self) -> Array:
        """The row of the roster for each shift."""
        index, kind = self.roster.index, np.zeros(len(self.days), int)
        if index.nlevels == 2:
            labels = label_days(self.days, str(index.names[0]))
            if ((kind := index.unique(0).get_indexer(labels)) < 0).any():
                lacking = str(labels[kind < 0][0]).removesuffix(" 00:00:00")
                raise DataError(f"The roster has no {lacking}, on which calls arrive.")
        return (kind[:, None] * self.axis.size + np.arange(self.axis.size)).ravel()

    def edges(self) -> Array:
        """Of each day's shifts (days, m + 1), from the start of the first day."""
        seconds = (self.days - self.days[0])[:, None] * DAY + (self.axis.edges - self.axis.start)
        return seconds / SECONDS[self.unit]


def _one_run(shifts: Shifts, calls: pd.DataFrame, patience: Array, within: float) -> Array:
    """By the roster's rows: the calls, the sums behind four measures, and the time spent serving."""
    edges, rows, size = shifts.edges(), shifts.rows(), len(shifts.roster)
    begin, end, day = edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.searchsorted(shifts.days, calls["day"])
    arrivals = edges[day, 0] + calls["second"].to_numpy() / SECONDS[shifts.unit]
    services, row = calls["service"].to_numpy(), rows[day * shifts.axis.size + calls["row"].to_numpy()]
    starts = first_come_first_served(arrivals, services, patience, begin, shifts.roster.to_numpy()[rows])
    served = ~np.isnan(starts)
    wait = np.where(served, starts - arrivals, patience)
    of_calls = (np.ones(len(calls)), ~served, served & (wait <= within), ~served | (wait > 0), wait)
    busy = [_busy_until(times, starts[served], (starts + services)[served]) for times in (begin, end)]
    serving = np.bincount(rows, (busy[1] - busy[0]) * shifts.seen.ravel(), size)
    return np.array([*(np.bincount(row, values, size) for values in of_calls), serving])


def _outcome(shifts: Shifts, sums: Array, excluded: dict[str, int]) -> Replay:
    roster, rows = shifts.roster, shifts.rows()
    on_the_clock = roster.to_numpy()[rows].reshape(shifts.seen.shape) * np.diff(shifts.edges()) * shifts.seen
    bases = np.array([sums[0]] * 4 + [np.bincount(rows, on_the_clock.ravel(), len(roster))])
    table = pd.DataFrame({"calls": np.round(sums[0]).astype(int), "agents": roster})
    table[MEASURES] = (sums[1:] / np.where(bases > 0, bases, np.nan)).T
    overall = sums[1:].sum(axis=1) / np.where(bases.any(axis=1), bases.sum(axis=1), np.nan)
    hours = (on_the_clock / np.maximum(shifts.seen.sum(axis=0), 1)).sum() * SECONDS[shifts.unit] / 3600
    total = pd.Series([round(sums[0].sum()), hours, *overall], ["calls", "agent_hours", *MEASURES])
    return Replay(table, total, excluded)


def simulate(
    shifts: Shifts,
    callers: LogCallers | ForecastCallers,
    patience: PatienceDraws,
    mean_service: Array | None,
    within: float,
    excluded: dict[str, int],
    rng: np.random.Generator,
) -> Replay:
    """With a `mean_service` for each row of the roster, the service times are exponential."""
    runs = int(min(max(CALLS_IN_ALL // callers.size, 1), MOST_RUNS))
    if isinstance(callers, ForecastCallers):  # all is drawn, and each scenario must have its turn
        runs = SCENARIOS * int(np.clip(2 * CALLS_IN_ALL // (SCENARIOS * callers.size), 1, MOST_RUNS))
    sums, rows = [], shifts.rows().reshape(shifts.seen.shape)
    for run in range(runs):
        calls = callers.draw(run, rng)
        if mean_service is not None:
            means = mean_service[rows[np.searchsorted(shifts.days, calls["day"]), calls["row"]]]
            calls = calls.assign(service=rng.exponential(means))
        sums.append(_one_run(shifts, calls, patience.draw(calls, rng), within))
    return _outcome(shifts, np.mean(sums, axis=0), excluded)
