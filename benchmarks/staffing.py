"""What staffing plans promise, and what their replay gives: on the same days, and on other weeks."""

from __future__ import annotations

import common
import numpy as np
import pandas as pd

import tfhazards_sm as tfh

TARGETS = {"max_abandon": 0.05, "service_level": (0.8, "20s")}
MEASURES = ["p_abandon", "service_level"]


def plans(calls: pd.DataFrame, replayed_on: pd.DataFrame) -> pd.DataFrame:
    res, service = common.fit(common.real_formula(), calls), calls.service_time[calls.answered].mean()
    plan, weekly = (tfh.queueing.staffing(res, service, by=by, **TARGETS) for by in (None, "weekday"))
    average = tfh.queueing.staffing(res, service, plan["arrival_rate"], **TARGETS)
    days = calls.arrival.dt.normalize().drop_duplicates().dt.day_name().value_counts()
    # The replay's patience is that of the days on which it is run.
    truth, rows = common.fit(common.real_formula(), replayed_on), {}
    for name, made, column in (
        ("default", plan, "agents"),
        ("by weekday", weekly, "agents"),
        ("average day", average, "agents"),
        ("Erlang A", plan, "agents_erlang_a"),
        ("Erlang C", plan, "agents_erlang_c"),
    ):
        total = tfh.queueing.replay(truth, replayed_on, made[column]).total
        weights = made["arrival_rate"] * (made.index.get_level_values(0).map(days) if made is weekly else 1)
        promised = (
            made[MEASURES].mul(weights, axis=0).sum() / weights.sum() * (1 if column == "agents" else np.nan)
        )
        rows[name] = pd.concat(
            [total[["agent_hours"]], 100 * promised.add_prefix("promised "), 100 * total[MEASURES]]
        )
    return pd.DataFrame(rows).T


def poisson_days(size: int) -> dict[str, float]:
    """Agent-hours over those of the plan for the mean rates, when days differ by chance alone."""
    ratios = []
    for seed in range(10):
        res = common.fit(common.SIMULATED, common.simulated("smooth", seed, size))
        plan = tfh.queueing.staffing(res, 180, **TARGETS)
        ratios.append(
            plan["agents"].sum()
            / tfh.queueing.staffing(res, 180, plan["arrival_rate"], **TARGETS)["agents"].sum()
        )
    return {"mean": np.mean(ratios), "most": max(ratios)}


if __name__ == "__main__":
    common.show_machine()
    for month in common.MONTHS:
        calls = common.month(month)
        common.show(f"{month}, replayed on itself", plans(calls, calls), 1)
        odd = (calls.arrival - calls.arrival.min().normalize()).dt.days // 7 % 2 == 1
        for name, planned in (("even", ~odd), ("odd", odd)):
            common.show(f"{month}, planned on {name} weeks", plans(calls[planned], calls[~planned]), 1)
    common.show(
        "30 Poisson days, by calls", pd.DataFrame({n: poisson_days(n) for n in (10_000, 30_000, 300_000)})
    )
