"""The fewest agents that meet the targets, interval by interval, over the days that the data hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfhazards_sm._typing import Array, Data, Panels, PerRow, Span
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.errors import NotAvailableError, TFHazardsError, check_choice, check_rate, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import IN_OTHER_GROUPS
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.plots.staffing import staffing_plan
from tfhazards_sm.queueing.arrivals import NO_RATE_FROM_A_SAMPLE, counted_days, days_of_the_fit, given_rates
from tfhazards_sm.queueing.days import NEAR_EMPTY, daily_counts
from tfhazards_sm.queueing.doubts import doubt_closed_hours, doubt_the_surges, surges
from tfhazards_sm.queueing.hours import hours_for
from tfhazards_sm.queueing.rows import KINDS, mean_services
from tfhazards_sm.queueing.service import Service
from tfhazards_sm.queueing.simulation import Replay
from tfhazards_sm.queueing.table import Patience, plan_table
from tfhazards_sm.queueing.targets import Targets, checked_share
from tfhazards_sm.queueing.traffic import Traffic, is_a_sample, is_own_frame, read_traffic
from tfhazards_sm.results import TFHazardsResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WITHOUT_THE_HOURS = "To leave them out, give start= and stop= in tod(), or drop their rows from calls=."


def _check_the_request(has_an_aim: bool, mean_service: object, calls: object, by: str | None) -> None:
    if not has_an_aim:
        raise TFHazardsError(
            'Give a target, such as max_abandon=0.05 or service_level=(0.8, "20s"); or a roster as agents=.'
        )
    if isinstance(mean_service, pd.DataFrame):
        raise TFHazardsError("The second argument is mean_service. Give a log by name, as calls=.")
    if mean_service is None and calls is None:
        raise TFHazardsError("A plan needs service times: give the log as calls=, or give mean_service=.")
    if by is not None:
        check_choice("by", by, KINDS)


def _doubt_the_log(fit: Fit, frame: pd.DataFrame, traffic: Traffic) -> None:
    """Warn of calls that cannot be all those that the fit is of, and no others."""
    if is_a_sample(fit.data, frame):
        raise NotAvailableError(NO_RATE_FROM_A_SAMPLE)
    if IN_OTHER_GROUPS in fit.table.excluded and is_own_frame(fit.data, frame):
        warn("The fit is of one group, and the plan is for the calls of all. Give calls= that group's rows.")
    expected = len(traffic.calls) * fit.table.counts.sum() / max(fit.table.nobs, 1)
    if expected > 100 and (traffic.calls["abandoned"] == 0).all():
        warn("None of the calls was abandoned. If those were left out, so is their load: give all the calls.")


def _read_log(
    fit: Fit, frame: pd.DataFrame, service_time: PerRow, needs_service: bool, arrival_rate: Any
) -> tuple[Traffic, ClockAxis]:
    """The calls on the hours of the plan, and those hours."""
    traffic = read_traffic(fit.data, frame, service_time, needs_service)
    traffic.doubt_the_event(fit.data.formula.response)
    axis = hours_for(fit.data, traffic, np.shape(arrival_rate)[-1] if np.ndim(arrival_rate) else None)
    if arrival_rate is None:
        _doubt_the_log(fit, frame, traffic)
        traffic.doubt_the_step(axis.width)
    elif needs_service and is_a_sample(fit.data, frame):
        warn(
            "These rows have sampling weights, which the service times do not allow for. Give the whole log."
        )
    return traffic.on(axis), axis


def staffing(
    res: TFHazardsResults,
    mean_service: Span | Sequence[Span] | Array | None = None,
    arrival_rate: ArrayLike | None = None,
    max_abandon: float | None = None,
    service_level: tuple[float, Span] | None = None,
    *,
    calls: Data | None = None,
    service_time: PerRow = "service_time",
    growth: float = 1,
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
    stationary M/M/n+G queue at that day's own load, with the interval's fitted patience: no backlog
    carries from one to the next. Times are spans such as `"20s"`, or numbers in the unit of the wait.

    Parameters
    ----------
    res : TFHazardsResults
        A fit of patience, in which the event is abandoning.
    mean_service : time or array_like, optional
        The mean service time, for all intervals or for each, in place of those of `calls`. An interval's
        load is then its rate times this, with no lag.
    arrival_rate : float, array_like or DataFrame, optional
        Calls per unit of the wait. By default, those of the days of `calls`, or else of the fit's
        data, with the calls that had no wait. One number, or one an interval, holds on every day. A days x
        intervals frame gives equally likely days. Labels such as `"08:00"` are matched in any order.
    max_abandon : float, optional
        The largest share of arrivals that may abandon.
    service_level : (float, time), optional
        `(0.8, "20s")` asks that 80% of all arrivals be answered within 20 seconds.
    calls : DataFrame, optional
        The log to plan from, all of whose calls count. Its answered calls give the service times of each
        interval and each day, and the load lags the arrivals by them.
    service_time : str or array_like
        The service times of `calls`: a column, or an expression such as `"talk + wrap"`.
    growth : float
        A factor on every arrival rate: 1.1 is 10% more calls.
    by : {"weekday", "date"}, optional
        Plan each day of the week, or each date, on its own.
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
        By interval, or by day and interval: the mean `arrival_rate`, `calls`, `load` (in agents) and,
        if it is the log's, `mean_service`; `agents`, and at that number `p_abandon`, `service_level`,
        `p_wait`, `mean_wait` and `occupancy`. `agents_erlang_a` is a calculator's answer for the mean
        rate and one exponential patience, and `agents_erlang_c` with no abandoning. `busy_arrival_rate`,
        `busy_p_abandon` and `busy_service_level` are for a load that one day in ten reaches. With
        `shrinkage`, `scheduled` is the number to put on the roster. An interval with no calls needs 0
        agents, and its measures are NaN. `attrs["excluded"]` counts any calls that were left out.
    """
    fit, unit, axis = res.record, res.record.grid.duration.unit, res.record.grid.arrival
    targets = Targets.of(max_abandon, service_level, max_wait, max_occupancy, unit)
    away, growth = checked_share("shrinkage", shrinkage, True), check_rate("growth", growth)
    _check_the_request(bool(targets) or agents is not None, mean_service, calls, by)

    traffic, strays = None, dict[int, float]()
    if calls is not None:
        traffic, axis = _read_log(fit, as_frame(calls), service_time, mean_service is None, arrival_rate)
    if arrival_rate is not None:
        workload = given_rates(arrival_rate, axis, unit, by)
    elif traffic is not None and isinstance(axis, ClockAxis):
        workload, strays = counted_days(daily_counts(traffic.calls, axis), axis, unit, by)
    else:
        workload, strays = days_of_the_fit(fit, by)
    if mean_service is None and traffic is not None and isinstance(axis, ClockAxis):
        workload = replace(workload, growth=growth, service=Service.of(traffic.calls, axis))
    else:
        workload = replace(workload, growth=growth, service=mean_services(mean_service, workload.index, unit))

    patience = Patience.of(fit, axis, covariates, before, after)
    excluded = dict(traffic.excluded) if traffic else {}
    if strays:
        excluded[NEAR_EMPTY] = round(sum(strays.values()))
    plan = plan_table(workload, patience, targets, agents, away, excluded)
    if traffic is not None and isinstance(axis, ClockAxis) and workload.counted and agents is None:
        doubt_closed_hours(traffic.calls, axis, by, _WITHOUT_THE_HOURS)
        doubt_the_surges(
            surges(workload, patience, targets, plan), axis, "leave the rows of {} out of calls="
        )
    return plan


def plot_staffing(plan: pd.DataFrame, ax: Panels = None, replay: Replay | None = None) -> Figure:
    """Draw a table from `staffing`: the agents needed, beside Erlang A and C; returns the figure.

    With the `replay` of the plan, further panels set what was promised beside what was replayed.
    """
    if replay is not None and not replay.table.index.equals(plan.index):
        raise TFHazardsError("replay must have the plan's rows: make it with replay(res, calls, plan).")
    return staffing_plan(plan, None if replay is None else replay.table, ax)
