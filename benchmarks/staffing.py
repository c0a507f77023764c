"""What staffing plans promise, and what their replay gives: on the same days, on other weeks and months."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import warnings

import common
import numpy as np
import pandas as pd
from scipy import stats

import tfhazards_sm as tfh

TARGETS = {"max_abandon": 0.05, "service_level": (0.8, "20s")}
MEASURES = ["p_abandon", "service_level"]
MONTHS = {"January": "01", "May": "05", "June": "06", "October": "10"}
SIMULATED = "Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s)"


def month(name: str) -> pd.DataFrame:
    return tfh.datasets.load_anonymous_bank(
        common.SHARED / "data" / f"anonymous-bank-1999-{MONTHS[name]}.txt.gz"
    )


def large_center(seed: int, calls: int = 230_000, days: int = 28) -> pd.DataFrame:
    """Service times vary by a third with the hour; they and the volume vary by a tenth with the day."""
    rng = np.random.default_rng(seed)
    volume, pace = rng.lognormal(0, 0.1, (2, days))
    hour = stats.truncnorm(-2, 8 / 3, 13, 3).rvs(calls, rng)
    day = rng.choice(days, calls, p=volume / volume.sum())
    service = 290 * (1 + np.sin(hour / 2) / 3) * pace[day] * rng.lognormal(-0.32, 0.8, calls)
    offered, patience = rng.exponential(40, calls) * (rng.random(calls) < 0.5), rng.exponential(200, calls)
    return pd.DataFrame(
        {
            "arrival": (pd.Timestamp("2024-03-04") + pd.to_timedelta(24 * day + hour, "h")).floor("s"),
            "wait": np.ceil(np.minimum(offered, patience)),
            "abandoned": patience < offered,
            "service_time": np.ceil(service) * (patience >= offered),
        }
    )


def plans(calls: pd.DataFrame, replayed_on: pd.DataFrame, formula: str, **targets: object) -> pd.DataFrame:
    res, service = (
        common.fit(formula, calls),
        calls.service_time[calls.service_time.gt(0) & ~calls.abandoned].mean(),
    )
    plan, weekly = (tfh.queueing.staffing(res, calls=calls, by=by, **targets) for by in (None, "weekday"))
    days = calls.arrival.dt.normalize().drop_duplicates().dt.day_name().value_counts()
    # The replay's patience is that of the days on which it is run.
    truth, rows = common.fit(formula, replayed_on), {}
    for name, made, column in (
        ("default", plan, "agents"),
        ("by weekday", weekly, "agents"),
        ("one service time", tfh.queueing.staffing(res, service, **targets), "agents"),
        ("Erlang A", plan, "agents_erlang_a"),
        ("Erlang C", plan, "agents_erlang_c"),
    ):
        replayed = tfh.queueing.replay(truth, replayed_on, made[column])
        weights = made["arrival_rate"] * (made.index.get_level_values(0).map(days) if made is weekly else 1)
        row = {"most agents": made[column].max(), "agent_hours": replayed.total["agent_hours"]}
        row |= (100 * replayed.total[MEASURES]).to_dict()
        if column == "agents":
            promised, gaps = made[MEASURES].mul(weights, axis=0).sum() / weights.sum(), made - replayed.table
            row |= (100 * promised.add_prefix("promised ")).to_dict()
            row["gap by interval"] = 100 * np.sqrt(
                (gaps["service_level"] ** 2 * weights).sum() / weights.sum()
            )
        rows[name] = row
    return pd.DataFrame(rows).T


def other_months(count: int) -> pd.DataFrame:
    """Each simulated month's plan, on its own calls and on the next month's."""
    gaps = []
    for seed in range(count):
        calls = large_center(seed)
        res = common.fit(SIMULATED, calls)
        plan = tfh.queueing.staffing(res, calls=calls, **TARGETS)
        promised = np.average(plan["service_level"], weights=plan["calls"])
        replays = (tfh.queueing.replay(res, each, plan) for each in (calls, large_center(seed + 1)))
        gaps.append([100 * (each.total["service_level"] - promised) for each in replays])
    return pd.DataFrame(gaps, columns=["own month", "next month"])


def the_command(*flags: str) -> float:
    """Seconds from a file of 130,000 calls to the plan, its replay and the figure, with Python's start."""
    with tempfile.TemporaryDirectory() as folder:
        large_center(0, 130_000, 30).to_csv(log := f"{folder}/log.csv", index=False)
        command = [
            sys.executable,
            "-m",
            "tfhazards_sm",
            "staff",
            log,
            "--service-level",
            "80/20",
            "--out",
            folder,
        ]
        return common.seconds(lambda: subprocess.run([*command, *flags], check=True, capture_output=True), 3)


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
    warnings.filterwarnings("ignore", "The plan staffs hours|.*alone raises the plan")
    real, months = common.real_formula(), {name: month(name) for name in MONTHS if common.MONTHS}
    for name, calls in months.items():
        common.show(f"{name}, replayed on itself", plans(calls, calls, real, **TARGETS), 1)
        odd = (calls.arrival - calls.arrival.min().normalize()).dt.days // 7 % 2 == 1
        for weeks, planned in (("even", ~odd), ("odd", odd)):
            common.show(
                f"{name}, planned on {weeks} weeks",
                plans(calls[planned], calls[~planned], real, **TARGETS),
                1,
            )
    if months:
        may, june = months["May"], months["June"]
        common.show("May's plan, replayed on June", plans(may, june, real, **TARGETS), 1)
        common.show("The same without 23 May", plans(may[may.arrival.dt.day != 23], june, real, **TARGETS), 1)
    center = large_center(0)
    common.show("A simulated center, replayed on itself", plans(center, center, SIMULATED, **TARGETS), 1)
    common.show("Such centers: the replay less the promise, in points", other_months(20).describe(), 1)
    common.show(
        "30 Poisson days, by calls", pd.DataFrame({n: poisson_days(n) for n in (10_000, 30_000, 300_000)})
    )
    times = {"one plan": the_command(), "by weekday": the_command("--by", "weekday")}
    common.show("The command on 130,000 calls", pd.DataFrame({"seconds": times}), 1)
