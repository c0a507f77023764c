"""The fewest agents that meet a target, interval by interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import (
    Array,
    Data,
    Panels,
)
from tfhazards_sm.errors import NotAvailableError, TFHazardsError, check_rate, warn
from tfhazards_sm.fit.distribution import WaitDistribution, distributions
from tfhazards_sm.formula.columns import per_row
from tfhazards_sm.formula.rows import MISSING, NOT_IN_SUBSET
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.plots.comparison import staffing_plan
from tfhazards_sm.queueing.quadrature import StepPatience
from tfhazards_sm.queueing.steady_state import QueueResults, log_free_odds
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.text.spans import SECONDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = ["p_abandon", "service_level", "p_wait", "mean_wait", "occupancy"]


@dataclass(frozen=True)
class _Targets:
    max_abandon: float | None
    share: float | None
    within: float

    @classmethod
    def of(cls, max_abandon: float | None, service_level: tuple[float, float] | None) -> _Targets:
        if max_abandon is None and service_level is None:
            raise TFHazardsError("Give a target: max_abandon=0.05, service_level=(0.8, 20), or both.")
        if service_level is not None and np.shape(service_level) != (2,):
            raise TFHazardsError(
                f"service_level must be a share and a time, such as (0.8, 20), not {service_level!r}."
            )
        share, within = (None, 0.0) if service_level is None else service_level
        for name, value in (("max_abandon", max_abandon), ("The share in service_level", share)):
            if value is not None and not check_rate(name, value) < 1:
                raise TFHazardsError(f"{name} must lie between 0 and 1 (0.05 is 5%), not {value!r}.")
        return cls(max_abandon, share, check_rate("The time in service_level", within, may_be_zero=True))

    def met_by(self, queue: QueueResults) -> bool:
        if self.max_abandon is not None and queue.p_abandon > self.max_abandon:
            return False
        return self.share is None or bool(queue.service_level(self.within) >= self.share)


def _fewest(enough: Callable[[int], bool], guess: int) -> int:
    """The least count that is enough, given that more always is; quick when the guess is close."""
    step, high = 1, max(guess, 1)
    if enough(high):
        while (low := max(high - step, 0)) > 0 and enough(low):
            high, step = low, step * 2
    else:
        low = high
        while not enough(high := low + step):
            low, step = high, step * 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _staff(
    rate: float, service: float, patience: StepPatience, targets: _Targets, guess: int
) -> QueueResults:
    queue = cache(lambda agents: QueueResults(rate, 1 / service, agents, patience))
    must_serve = rate * service * patience.never_abandon
    return queue(_fewest(lambda agents: agents > must_serve and targets.met_by(queue(agents)), guess))


def _erlang_c(rate: float, service: float, targets: _Targets) -> int:
    """Nobody abandons here, so an abandonment target asks only that the queue be stable."""
    load = rate * service

    def enough(agents: int) -> bool:
        if agents <= load or targets.share is None:
            return agents > load
        log_wait = -np.logaddexp(0.0, log_free_odds(load, agents) + math.log(agents / load - 1))
        return 1 - math.exp(log_wait - (agents - load) * targets.within / service) >= targets.share

    return _fewest(enough, int(load) + 1)


def _observed_rates(res: TFHazardsResults) -> Array:
    table, arrival, unit = res.model.table, res.record.grid.arrival, res.record.grid.duration.unit
    if (
        not isinstance(arrival, ClockAxis)
        or table.arrivals is None
        or table.days is None
        or not table.days.any()
    ):
        raise NotAvailableError(
            "Arrival rates can be taken from the data only with a tod() term whose arrivals have dates. "
            "Give arrival_rate=, in calls per unit of the wait."
        )
    if unit is None:
        raise NotAvailableError(
            "The wait has no unit, so the data give no arrival rate. Write dur(1s), or give arrival_rate=."
        )
    for reason in (MISSING, NOT_IN_SUBSET):
        if reason in table.excluded:
            warn(
                f"The arrival rates may be too low: the fit left out {table.excluded[reason]:,} calls "
                f"({reason}). Give arrival_rate= to count them."
            )
    return table.arrivals / np.maximum(table.days, 1) / (np.diff(arrival.edges) / SECONDS[unit])


def _by_interval(name: str, values: ArrayLike, index: pd.Index, may_be_zero: bool) -> list[float]:
    listed = [values] * len(index) if np.ndim(values) == 0 else per_row(values, index, name).tolist()
    return [check_rate(name, value, may_be_zero) for value in listed]


def staffing(
    res: TFHazardsResults,
    mean_service: ArrayLike,
    arrival_rate: ArrayLike | None = None,
    max_abandon: float | None = None,
    service_level: tuple[float, float] | None = None,
    *,
    covariates: Data | None = None,
    before: float | None = None,
    after: float | None = None,
) -> pd.DataFrame:
    """Find the fewest agents that meet the targets in each arrival interval.

    Each interval is treated as a stationary M/M/n+G queue with its own fitted patience: no
    backlog carries from one to the next. Rates and times are in the unit of the wait.

    Parameters
    ----------
    res : TFHazardsResults
        A fit of patience, in which the event is abandoning.
    mean_service : float or array_like
        The mean service time, for all intervals or for each.
    arrival_rate : float or array_like, optional
        By default the data's: all calls, those with no wait too, over the days observed.
    max_abandon : float, optional
        The largest share of arrivals that may abandon.
    service_level : (float, float), optional
        `(0.8, 20)` asks that 80% of all arrivals be answered within 20.
    covariates, before, after
        As in `res.get_distribution`.

    Returns
    -------
    DataFrame
        By interval: `arrival_rate`, `load` (in agents), `agents`, and at that number `p_abandon`,
        `service_level`, `p_wait`, `mean_wait` and `occupancy`. `agents_erlang_a` is the answer
        with one exponential patience for the whole day, and `agents_erlang_c` with no abandoning.
        An interval with no calls has 0 agents.
    """
    targets, index, table = (
        _Targets.of(max_abandon, service_level),
        res.record.grid.arrival.labels,
        res.model.table,
    )
    rates = _by_interval(
        "arrival_rate", _observed_rates(res) if arrival_rate is None else arrival_rate, index, True
    )
    services = _by_interval("mean_service", mean_service, index, False)
    pooled = StepPatience(WaitDistribution([0.0], [table.counts.sum() / table.time.sum() / res.record.width]))
    rows, a_gap, fitted_gap = [], 0, 0
    for rate, service, patience in zip(
        rates, services, distributions(res.record, slice(None), covariates, before, after), strict=True
    ):
        if rate == 0:
            rows.append([0.0, 0.0, 0, *[np.nan] * len(_MEASURES), 0, 0])
            continue
        # Each answer, with the previous interval's gap, is a close guess at the next.
        erlang_c = _erlang_c(rate, service, targets)
        erlang_a = _staff(rate, service, pooled, targets, erlang_c + a_gap).agents
        queue = _staff(rate, service, StepPatience(patience), targets, erlang_a + fitted_gap)
        a_gap, fitted_gap = erlang_a - erlang_c, queue.agents - erlang_a
        level = np.nan if targets.share is None else float(queue.service_level(targets.within))
        rows.append(
            [
                rate,
                rate * service,
                queue.agents,
                queue.p_abandon,
                level,
                queue.p_wait,
                queue.mean_wait,
                queue.occupancy,
                erlang_a,
                erlang_c,
            ]
        )
    plan = pd.DataFrame(
        rows, index, ["arrival_rate", "load", "agents", *_MEASURES, "agents_erlang_a", "agents_erlang_c"]
    )
    return plan.drop(columns="service_level") if targets.share is None else plan


def plot_staffing(plan: pd.DataFrame, ax: Panels = None) -> Figure:
    """Draw a table from `staffing`: the agents needed, beside Erlang A and C; returns the figure."""
    return staffing_plan(plan, ax)
