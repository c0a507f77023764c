"""The fewest agents that meet the targets, interval by interval, over the days that the data hold."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array, Data, Panels, Span
from tfhazards_sm.errors import TFHazardsError, check_rate
from tfhazards_sm.fit.distribution import WaitDistribution, distributions
from tfhazards_sm.plots.staffing import staffing_plan
from tfhazards_sm.queueing.demand import Demand, demand
from tfhazards_sm.queueing.quadrature import StepPatience
from tfhazards_sm.queueing.rows import by_row, head_counts
from tfhazards_sm.queueing.simulation import Replay
from tfhazards_sm.queueing.sizing import BUSY, OF_CALLS, erlang_c_agents, fewest_agents, measures_of
from tfhazards_sm.queueing.targets import Measures, Targets, checked_share
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.text.spans import in_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        Targets.of(max_abandon, service_level, max_wait, max_occupancy, unit),
        checked_share("shrinkage", shrinkage, True),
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
            erlang_c = erlang_c_agents(days.mean, service, targets)
            erlang_a = fewest_agents(
                Demand.of(np.array([days.mean])), service, pooled, targets, erlang_c + a_gap
            )[0]
            a_gap = erlang_a - erlang_c
        if days.mean and count is None:
            count, found = fewest_agents(days, service, patience, targets, erlang_a + fitted_gap)
            fitted_gap = count - erlang_a
        elif days.mean and count is not None:
            found = measures_of(days, service, count, patience, targets.within)
        rows.append(
            {"arrival_rate": days.mean, "load": days.mean * service, "agents": count or 0}
            | found
            | {"agents_erlang_a": erlang_a, "agents_erlang_c": erlang_c}
        )
    columns = ["arrival_rate", "load", "agents", *OF_CALLS, "occupancy"]
    columns += ["agents_erlang_a", "agents_erlang_c"] * bool(targets) + list(BUSY)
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
