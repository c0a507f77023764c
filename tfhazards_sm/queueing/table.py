"""A workload and a fit of patience, to the table that is a plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Data
from tfhazards_sm.fit.distribution import WaitDistribution, distributions
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.axes import ArrivalAxis
from tfhazards_sm.queueing.demand import Demand, Workload
from tfhazards_sm.queueing.hours import nearest_rows
from tfhazards_sm.queueing.quadrature import StepPatience
from tfhazards_sm.queueing.rows import head_counts
from tfhazards_sm.queueing.service import Service
from tfhazards_sm.queueing.sizing import BUSY, OF_CALLS, erlang_c_agents, fewest_agents, measures_of
from tfhazards_sm.queueing.targets import Measures, Targets


@dataclass(frozen=True)
class Patience:
    """The fit's for each interval of a plan, and the exponential one that a calculator would take."""

    by_interval: list[StepPatience]
    pooled: StepPatience

    @classmethod
    def of(
        cls,
        fit: Fit,
        axis: ArrivalAxis,
        covariates: Data | None = None,
        before: float | None = None,
        after: float | None = None,
    ) -> Patience:
        fitted = distributions(fit, nearest_rows(fit.grid.arrival, axis).tolist(), covariates, before, after)
        rate = fit.table.counts.sum() / fit.table.time.sum() / fit.width
        return cls(list(map(StepPatience, fitted)), StepPatience(WaitDistribution([0.0], [rate])))


def _rows(
    workload: Workload, patience: Patience, targets: Targets, roster: Sequence[int | None]
) -> list[Measures]:
    rows, a_gap, fitted_gap = list[Measures](), 0, 0
    places = product(range(len(workload.kinds)), range(workload.axis.size))
    for (kind, row), count in zip(places, roster, strict=True):
        days, fitted = workload.demand(kind, row), patience.by_interval[row]
        erlang_a = erlang_c = 0
        found = {"busy_arrival_rate": 0.0}
        if days.mean and targets:
            # Each answer, with the previous interval's gap, is a close guess at the next.
            erlang_c, mean_day = (
                erlang_c_agents(days.mean, days.service, targets),
                Demand.steady(days.mean, days.service),
            )
            erlang_a = fewest_agents(mean_day, patience.pooled, targets, erlang_c + a_gap)[0]
            a_gap = erlang_a - erlang_c
        if days.mean and count is None:
            lag = round(days.load - days.mean * days.service)
            count, found = fewest_agents(days, fitted, targets, erlang_a + lag + fitted_gap)
            fitted_gap = count - erlang_a - lag
        elif days.mean and count is not None:
            found = measures_of(days, count, fitted, targets.within)
        rows.append(
            {"arrival_rate": days.mean, "mean_service": days.service, "load": days.load, "agents": count or 0}
            | found
            | {"agents_erlang_a": erlang_a, "agents_erlang_c": erlang_c}
        )
    return rows


def plan_table(
    workload: Workload,
    patience: Patience,
    targets: Targets,
    agents: object,
    away: float,
    excluded: dict[str, int],
) -> pd.DataFrame:
    """With the fewest agents, unless `agents` gives a roster. They are `away` for a share of their time."""
    index = workload.index
    roster: Sequence[int | None] = [None] * len(index) if agents is None else head_counts(agents, index)
    columns = ["arrival_rate", *["mean_service"] * isinstance(workload.service, Service)]
    columns += ["load", "agents", *OF_CALLS, "occupancy"]
    columns += ["agents_erlang_a", "agents_erlang_c"] * bool(targets) + list(BUSY)
    plan = pd.DataFrame(
        _rows(workload, patience, targets, roster),
        index,
        [name for name in columns if targets.share or "service_level" not in name],
    )
    # Before any column is read: pandas 2 keeps those, each with the attrs of its time.
    plan.attrs = ({"within": targets.within} if targets.share else {}) | (
        {"excluded": excluded} if excluded else {}
    )
    if workload.lengths is not None:
        plan.insert(1, "calls", (plan["arrival_rate"] * np.resize(workload.lengths, len(plan))).round(9))
    if away:
        plan["scheduled"] = np.ceil(plan["agents"] / (1 - away) - 1e-9).astype(int)
    return plan
