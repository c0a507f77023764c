"""The staff command: from a log to a plan, a figure and a few lines."""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.cli.folder import staged
from tfhazards_sm.cli.logs import read_logs
from tfhazards_sm.errors import DataError, TFHazardsError, check_count, listing
from tfhazards_sm.formula.rows import outside_subset
from tfhazards_sm.grid.tally import Daily
from tfhazards_sm.logs.read import tidy_name
from tfhazards_sm.model import TFHazards
from tfhazards_sm.queueing.planning import plot_staffing, staffing
from tfhazards_sm.queueing.rows import WEEKDAYS, weekday_of
from tfhazards_sm.queueing.simulation import Replay, replay, service_times
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.tables.spreadsheet import write_csv
from tfhazards_sm.text.spans import SECONDS

# The bank's phones ring at night too, but it is staffed only in these hours.
BANK = (
    'Surv(wait, abandoned) ~ tod(arrival, 15min, start="07:00", stop="24:00") * dur(1s, start=1s, stop=300s)'
)
_SHOWN = ["p_abandon", "service_level", "mean_wait"]


def _formula(calls: pd.DataFrame, tz: str | None) -> str:
    if lacking := [name for name in ("arrival", "wait", "abandoned") if name not in calls]:
        raise DataError(
            f"The log has no column {listing(lacking)}, so it needs a --formula, such as "
            f"'Surv(wait, outcome == \"HANG\") ~ tod(arrival, 15min) * dur(1s)'. It has {listing(calls, 20)}."
        )
    zone = f", tz={tz!r}" if tz else ""
    return BANK if "vru+line" in calls else f"Surv(wait, abandoned) ~ tod(arrival, 15min{zone}) * dur(1s)"


def _shares_of_days(daily: Daily, plan: pd.DataFrame) -> Array:
    """Of the days on which an interval was seen, the share that each row of the plan stands for."""
    if plan.index.nlevels == 1:
        return np.ones(len(plan))
    seen, weekday = np.isfinite(daily.counts), np.array(WEEKDAYS)[weekday_of(daily.days)]
    counts = np.array([seen[weekday == name].sum(axis=0) for name in plan.index.unique(0)])
    return (counts / np.maximum(counts.sum(axis=0), 1)).ravel()


def _report(res: TFHazardsResults, plan: pd.DataFrame, replayed: Replay, left_out: dict[str, int]) -> str:
    axis, unit, daily = res.record.grid.arrival, res.record.grid.duration.unit or "s", res.model.table.daily
    assert daily is not None
    daily = daily.while_open(axis.edges)
    hours = _shares_of_days(daily, plan) * np.resize(np.diff(axis.edges), len(plan)) / 3600
    calls, busiest = plan["arrival_rate"] * hours, np.nansum(daily.counts, axis=0).argmax()
    days = np.isfinite(daily.counts[:, busiest]).sum()

    def line(label: str, found: pd.Series) -> str:
        if len(lacking := found.filter(_SHOWN).loc[lambda values: ~np.isfinite(values)]):
            raise DataError(
                f"{label}: {lacking.index[0]} came out as {lacking.iloc[0]}, so no plan was written."
            )
        parts = [f"{found['p_abandon']:.1%} abandon"]
        if "service_level" in plan:
            parts.append(
                f"{found['service_level']:.1%} answered within {plan.attrs['within'] * SECONDS[unit]:g} s"
            )
        if "mean_wait" in found:
            parts.append(f"mean wait {found['mean_wait'] * SECONDS[unit]:.1f} s")
        return f"{label + ':':<13}{', '.join(parts)}"

    busy = plan.filter(like="busy_").rename(columns=lambda name: name.removeprefix("busy_"))
    busy_calls = busy["arrival_rate"] * hours
    zone = f" ({axis.tz})" if axis.tz else ""
    lines = [
        f"Calls:       {replayed.total['calls']:,.0f} on {days:,} day{'s' * bool(days > 1)}, "
        f"{axis.describe()}{zone}",
        *(
            f"Left out:    {count:,} ({why})"
            for why, count in (left_out | replayed.excluded).items()
            if count
        ),
        f"Agent-hours: {plan['agents'] @ hours:,.1f} a day"
        + (f" on the phones, {plan['scheduled'] @ hours:,.1f} scheduled" if "scheduled" in plan else ""),
        line("Promised", plan.mul(calls, axis=0).sum() / calls.sum()),
        line("Replayed", replayed.total),
        line("Busy day", busy.mul(busy_calls, axis=0).sum() / max(busy_calls.sum(), 1e-300))
        + ", at rates that one day in ten reaches",
    ]
    return "\n".join(lines)


def staff(options: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    check_count("--seed", options.seed, 0)
    names = ("max_abandon", "service_level", "max_wait", "max_occupancy", "agents")
    asked = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if not asked:
        raise TFHazardsError("Give a target, such as --max-abandon 0.05 or --service-level 0.8 20s.")
    if options.formula and options.tz:
        raise TFHazardsError("With --formula, give the time zone in its tod() term, and leave out --tz.")
    with staged(options.out) as draft:
        calls, left_out = read_logs(options), {}
        if options.query:
            outside = outside_subset(options.query, calls, {})
            calls, left_out["not in --query"] = calls[~outside], int(outside.sum())
        if "vru+line" in calls:
            phantom = calls["outcome"] == "PHANTOM"
            calls, left_out["PHANTOM rows, which are not calls"] = calls[~phantom], int(phantom.sum())
        res = TFHazards.from_formula(options.formula or _formula(calls, options.tz), calls).fit()
        if res.record.data.has_covariates:
            raise TFHazardsError("staff takes a formula with no covariates: a plan is for all the callers.")
        column, mean = tidy_name(options.service_time), options.mean_service
        if mean is None:
            mean = float(np.nanmean(service_times(calls, column, res.record.grid.duration.unit)))
        plan = staffing(res, mean, by=options.by, shrinkage=options.shrinkage, **asked)
        replayed = replay(
            res, calls, plan, service_time=column, mean_service=options.mean_service, seed=options.seed
        )
        report, shown = _report(res, plan, replayed, left_out), [name for name in _SHOWN if name in plan]
        write_csv(plan.join(replayed.table[shown].add_prefix("replayed_")), draft / "plan.csv")
        figure = plot_staffing(plan, replay=replayed)
        figure.savefig(draft / "plan.png", dpi=150)
        plt.close(figure)
    print(report)
    print(f"\nWrote {options.out / 'plan.csv'} and {options.out / 'plan.png'}")
