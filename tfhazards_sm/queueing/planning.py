"""The fewest agents that meet the targets, interval by interval, over the days that the data hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array, Data, Panels, Span
from tfhazards_sm.errors import DataError, TFHazardsError, check_rate
from tfhazards_sm.fit.distribution import WaitDistribution, distributions
from tfhazards_sm.plots.staffing import staffing_plan
from tfhazards_sm.queueing.demand import Demand, by_row, demand, head_counts
from tfhazards_sm.queueing.quadrature import StepPatience
from tfhazards_sm.queueing.simulation import Replay
from tfhazards_sm.queueing.steady_state import Queues, log_free_odds
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.text.spans import in_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measures = dict[str, float]
_OF_CALLS = ("p_abandon", "service_level", "p_wait", "mean_wait")
_BUSY = ("busy_arrival_rate", "busy_p_abandon", "busy_service_level")


def _share(name: str, value: object, may_be_zero: bool = False) -> float:
    if not (share := check_rate(name, value, may_be_zero)) < 1:
        raise TFHazardsError(f"{name} must lie between 0 and 1 (0.05 is 5%), not {value!r}.")
    return share


@dataclass(frozen=True)
class _Targets:
    """The `most` of some measures, and the least `share` of the calls to be answered `within` a time."""

    most: Measures
    share: float | None
    within: float

    @classmethod
    def of(
        cls,
        max_abandon: float | None,
        service_level: tuple[float, Span] | None,
        max_wait: Span | None,
        max_occupancy: float | None,
        unit: str | None,
    ) -> _Targets:
        most = {}
        if max_abandon is not None:
            most["p_abandon"] = _share("max_abandon", max_abandon)
        if max_wait is not None:
            most["mean_wait"] = check_rate("max_wait", in_unit(max_wait, unit, "max_wait"))
        if max_occupancy is not None:
            most["occupancy"] = 1.0 if max_occupancy == 1 else _share("max_occupancy", max_occupancy)
        if service_level is None:
            return cls(most, None, 0.0)
        if np.array(service_level, dtype=object).shape != (2,):
            raise TFHazardsError(
                f'service_level must be a share and a time, such as (0.8, "20s"), not {service_level!r}.'
            )
        (share, within), name = service_level, "The time in service_level"
        return cls(
            most,
            _share("The share in service_level", share),
            check_rate(name, in_unit(within, unit, name), True),
        )

    def __bool__(self) -> bool:
        return bool(self.most) or self.share is not None

    def met_by(self, found: Measures) -> bool:
        enough = self.share is None or found["service_level"] >= self.share
        return enough and all(found[name] <= most for name, most in self.most.items())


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


def _measures(days: Demand, service: float, agents: int, patience: StepPatience, within: float) -> Measures:
    """Of all an interval's calls, each day being a stationary queue at its own rate; and of a busy day."""
    rates = days.rates
    # These hold with no agents, or too few for a steady state.
    hopeless = (1 - patience.never_abandon, 0.0, 1.0, patience.mean, np.nan if agents == 0 else 1.0)
    values: Array = np.where(rates[:, None] > 0, hopeless, (0.0, 1.0, 0.0, 0.0, 0.0))
    if (steady := (rates > 0) & (agents > rates * service * patience.never_abandon)).any():
        queues = Queues(rates[steady], 1 / service, agents, patience)
        level = queues.service_level(np.array([within]))[:, 0]
        values[steady] = np.column_stack(
            [queues.p_abandon, level, queues.p_wait, queues.mean_wait, queues.occupancy]
        )
    if np.isnan(values[:, :4]).any():
        raise DataError(
            f"The queue of {agents:,} agents, at a load of {days.mean * service:.3g}, came out as no number. "
            "Check the units of the service time and of the arrival rate."
        )
    return (
        dict(zip(_OF_CALLS, np.average(values[:, :4], 0, rates * days.shares).tolist(), strict=True))
        | {"occupancy": float(days.shares @ values[:, 4]), "steady": bool((steady | (rates == 0)).all())}
        | dict(zip(_BUSY, [rates[days.busy], *values[days.busy, :2]], strict=True))
    )


def _staff(
    days: Demand, service: float, patience: StepPatience, targets: _Targets, guess: int
) -> tuple[int, Measures]:
    measures = cache(lambda agents: _measures(days, service, agents, patience, targets.within))
    agents = _fewest(
        lambda agents: bool(measures(agents)["steady"]) and targets.met_by(measures(agents)), guess
    )
    return agents, measures(agents)


def _erlang_c(rate: float, service: float, targets: _Targets) -> int:
    """Nobody abandons here, so an abandonment target asks only that the queue be stable."""
    load = rate * service

    def enough(agents: int) -> bool:
        if agents <= load:
            return False
        p_wait = math.exp(-np.logaddexp(0.0, log_free_odds(load, agents) + math.log(agents / load - 1)))
        level = 1 - p_wait * math.exp(-(agents - load) * targets.within / service)
        mean_wait = p_wait * service / (agents - load)
        return targets.met_by(
            {"p_abandon": 0, "service_level": level, "mean_wait": mean_wait, "occupancy": load / agents}
        )

    return _fewest(enough, int(load) + 1)


def staffing(
    res: TFHazardsResults,
    mean_service: Span | Sequence[Span] | Array,
    arrival_rate: ArrayLike | None = None,
    max_abandon: float | None = None,
    service_level: tuple[float, Span] | None = None,
    *,
    by: str | None = None,
    agents: int | Sequence[int] | Array | None = None,
    max_wait: Span | None = None,
    max_occupancy: float | None = None,
    shrinkage: float = 0,
    covariates: Data | None = None,
    before: float | None = None,
    after: float | None = None,
) -> pd.DataFrame:
    """Find the fewest agents that meet the targets in each arrival interval, or judge a roster.

    An interval's measures are those of all its calls over all the days. Each day's interval is a
    stationary M/M/n+G queue at that day's own rate, with the interval's fitted patience: no backlog
    carries from one to the next. Times are spans such as `"20s"`, or numbers in the unit of the wait.

    Parameters
    ----------
    res : TFHazardsResults
        A fit of patience, in which the event is abandoning.
    mean_service : time or array_like
        The mean service time, for all intervals or for each.
    arrival_rate : float, array_like or DataFrame, optional
        Calls per unit of the wait. By default, those of the data's own days, with the calls that had
        no wait. One number, or one an interval, holds on every day. A days x intervals frame gives
        equally likely days.
    max_abandon : float, optional
        The largest share of arrivals that may abandon.
    service_level : (float, time), optional
        `(0.8, "20s")` asks that 80% of all arrivals be answered within 20 seconds.
    by : "weekday", optional
        Plan each day of the week on its own.
    agents : int or array_like, optional
        A roster to judge, in place of finding one: one count, one an interval or one a row.
    max_wait : time, optional
        The longest mean wait, over all arrivals.
    max_occupancy : float, optional
        The largest share of the agents' time that may be spent serving, over all the days.
    shrinkage : float
        The share of paid time that agents are away from the phones.
    covariates, before, after
        As in `res.get_distribution`.

    Returns
    -------
    DataFrame
        By interval, or by weekday and interval: the mean `arrival_rate` and `load` (in agents),
        `agents`, and at that number `p_abandon`, `service_level`, `p_wait`, `mean_wait` and
        `occupancy`. `agents_erlang_a` is a calculator's answer for the mean rate and one exponential
        patience, and `agents_erlang_c` with no abandoning. `busy_arrival_rate`, `busy_p_abandon` and
        `busy_service_level` are for a rate that one day in ten reaches. With `shrinkage`, `scheduled`
        is the number to put on the roster. An interval with no calls needs 0 agents, and its measures
        are NaN.
    """
    fit, unit = res.record, res.record.grid.duration.unit
    targets, away = (
        _Targets.of(max_abandon, service_level, max_wait, max_occupancy, unit),
        _share("shrinkage", shrinkage, True),
    )
    if not targets and agents is None:
        raise TFHazardsError(
            'Give a target, such as max_abandon=0.05 or service_level=(0.8, "20s"); or a roster as agents=.'
        )
    index, demands = demand(fit, arrival_rate, by)
    services = [
        check_rate("mean_service", in_unit(s, unit, "mean_service"))
        for s in by_row("mean_service", mean_service, index)
    ]
    roster: Sequence[int | None] = [None] * len(index) if agents is None else head_counts(agents, index)
    pooled = StepPatience(
        WaitDistribution([0.0], [fit.table.counts.sum() / fit.table.time.sum() / fit.width])
    )
    fitted = cycle(map(StepPatience, distributions(fit, slice(None), covariates, before, after)))
    rows, a_gap, fitted_gap = list[Measures](), 0, 0
    for days, service, patience, count in zip(demands, services, fitted, roster, strict=False):
        erlang_a = erlang_c = 0
        found = {"busy_arrival_rate": 0.0}
        if days.mean and targets:
            # Each answer, with the previous interval's gap, is a close guess at the next.
            erlang_c = _erlang_c(days.mean, service, targets)
            erlang_a = _staff(Demand.of(np.array([days.mean])), service, pooled, targets, erlang_c + a_gap)[0]
            a_gap = erlang_a - erlang_c
        if days.mean and count is None:
            count, found = _staff(days, service, patience, targets, erlang_a + fitted_gap)
            fitted_gap = count - erlang_a
        elif days.mean and count is not None:
            found = _measures(days, service, count, patience, targets.within)
        rows.append(
            {"arrival_rate": days.mean, "load": days.mean * service, "agents": count or 0}
            | found
            | {"agents_erlang_a": erlang_a, "agents_erlang_c": erlang_c}
        )
    columns = ["arrival_rate", "load", "agents", *_OF_CALLS, "occupancy"]
    columns += ["agents_erlang_a", "agents_erlang_c"] * bool(targets) + list(_BUSY)
    plan = pd.DataFrame(
        rows, index, [name for name in columns if targets.share or "service_level" not in name]
    )
    if away:
        plan["scheduled"] = np.ceil(plan["agents"] / (1 - away) - 1e-9).astype(int)
    plan.attrs = {"within": targets.within} if targets.share else {}
    return plan


def plot_staffing(plan: pd.DataFrame, ax: Panels = None, replay: Replay | None = None) -> Figure:
    """Draw a table from `staffing`: the agents needed, beside Erlang A and C; returns the figure.

    With the `replay` of the plan, further panels set what was promised beside what was replayed.
    """
    if replay is not None and not replay.table.index.equals(plan.index):
        raise TFHazardsError("replay must have the plan's rows: make it with replay(res, calls, plan).")
    return staffing_plan(plan, None if replay is None else replay.table, ax)
