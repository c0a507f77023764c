"""What a roster would have done on a log's own arrivals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data, PerRow, Seed, Span
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.errors import DataError, check_rate, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.queueing.callers import LogCallers, PatienceDraws
from tfhazards_sm.queueing.days import daily_counts, while_open
from tfhazards_sm.queueing.hours import has_stated_hours, hours_for, hours_of_labels, lacking_hours
from tfhazards_sm.queueing.rows import agents_in, head_counts, mean_services, plan_index
from tfhazards_sm.queueing.service import Service
from tfhazards_sm.queueing.simulation import Replay, Shifts, simulate
from tfhazards_sm.queueing.traffic import Traffic, is_a_sample, read_traffic
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.text.dates import WEEKDAYS
from tfhazards_sm.text.spans import in_unit


def _hours(fit: Fit, agents: Any, traffic: Traffic) -> ClockAxis:
    """A plan's; or those of a roster with other labels, if they hold the calls."""
    fitted = fit.grid.arrival
    assert isinstance(fitted, ClockAxis)
    if not isinstance(agents, pd.Series) or (own := hours_of_labels(agents.index.unique(-1))) is None:
        wider = hours_for(fit.data, traffic)
        if np.shape(agents) == (wider.size,):
            return wider
        if wider != fitted and (lacking := lacking_hours(traffic.calls, fitted)):
            warn(
                f"The replay leaves out {lacking}, as nobody waited then. Give the hours in tod(), or a plan."
            )
        return fitted
    if fitted.labels.isin(own.labels).all() and own.width == fitted.width:
        adds_calls = len(traffic.on(own).calls) > len(traffic.on(fitted).calls)
        return own if adds_calls and not has_stated_hours(fit.data) else fitted
    if lacking := lacking_hours(traffic.on(fitted).calls, own):
        raise DataError(
            f"The roster has no agents for {lacking}. Give it those intervals, with 0 if none work."
        )
    return own


def _roster(agents: object, axis: ClockAxis) -> pd.Series:
    index = axis.labels
    if (
        isinstance(agents, pd.Series)
        and agents.index.nlevels == 2
        and agents.index.names[0] in ("weekday", "date")
    ):
        by, days = agents.index.names[0], agents.index.unique(0)
        index = plan_index(sorted(days, key=WEEKDAYS.index if by == "weekday" else None), index, by)
    return pd.Series(head_counts(agents, index), index)


def shifts_of_the_log(calls: pd.DataFrame, roster: pd.Series, axis: ClockAxis, unit: str) -> Shifts:
    """Those are paid for that a plan counts."""
    by = str(roster.index.names[0]) if roster.index.nlevels == 2 else None
    daily = while_open(daily_counts(calls, axis), axis, by)[0]
    return Shifts(roster, axis, unit, daily.days, np.isfinite(daily.counts))


def replay(
    res: TFHazardsResults,
    calls: Data,
    agents: int | Sequence[int] | Array | pd.Series | pd.DataFrame,
    *,
    service_time: PerRow = "service_time",
    mean_service: Span | Sequence[Span] | Array | None = None,
    service_level: tuple[float, Span] | Span | None = None,
    growth: float = 1,
    covariates: Data | None = None,
    before: float | None = None,
    after: float | None = None,
    seed: Seed = 0,
) -> Replay:
    """Run a log's own arrivals through a roster, first come first served.

    Backlog carries from each interval to the next. An agent whose shift ends finishes the call in
    hand, and the last interval's agents stay until the queue is empty. Patience is drawn from the fit.

    Parameters
    ----------
    res : TFHazardsResults
        A fit of patience with a `tod` term.
    calls : DataFrame
        With the columns that the fit's arrival and covariates use. The fit's `id` and `freq_weights`
        columns say which rows are one call, and how many calls a row stands for.
    agents : int, array_like or DataFrame
        One count, one an interval, or a plan from `staffing`, its column or its file as pandas reads it.
        Labels such as `"08:00"` are matched, whatever their order.
    service_time : str or array_like
        The service times: a column, or an expression such as `"talk + wrap"`. A call that was not
        answered, or has none above 0, draws one like those of its interval and day.
    mean_service : time or array_like, optional
        Draw exponential service times with this mean, in place of the log's.
    service_level : time or (float, time), optional
        The time within which an answer counts. By default the plan's, or else 20 seconds.
    growth : float
        A factor on the calls: some are dropped at random, or others added at each day's own rates.
    covariates : dict or one-row DataFrame, optional
        One caller who stands for all. By default each call has its own covariates.
    before, after
        As in `res.get_distribution`.
    seed : int or Generator

    Returns
    -------
    Replay
    """
    fit, frame, growth = res.record, as_frame(calls), check_rate("growth", growth)
    effects = fit.solution.effects if covariates is None else None
    traffic = read_traffic(fit.data, frame, service_time, mean_service is None, effects)
    if is_a_sample(fit.data, frame):
        warn("These rows have sampling weights, yet are replayed as all the calls. Give the whole log.")
    if service_level is None:
        service_level = getattr(agents, "attrs", {}).get("within", "20s")
    time = service_level[-1] if isinstance(service_level, tuple | list) else service_level

    given, unit = agents_in(agents), fit.grid.duration.unit or "s"
    axis = _hours(fit, given, traffic)
    traffic, roster = traffic.on(axis), _roster(given, axis)
    traffic.doubt_the_step(axis.width)
    log = traffic.calls
    return simulate(
        shifts_of_the_log(log, roster, axis, unit),
        LogCallers(log, axis, Service.of(log, axis) if mean_service is None else None, growth),
        PatienceDraws.of(fit, axis, log["log_risk"].median(), covariates, before, after),
        None if mean_service is None else mean_services(mean_service, roster.index, unit),
        in_unit(time, unit, "service_level"),
        traffic.excluded,
        np.random.default_rng(seed),
    )
