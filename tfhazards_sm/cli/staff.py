"""The staff command: from a log to a plan, a figure and a few lines."""

from __future__ import annotations

import argparse
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tfhazards_sm.cli.folder import staged
from tfhazards_sm.cli.logs import doubt_repeated_rows, doubt_the_query, read_logs
from tfhazards_sm.cli.staff_calls import calls_of_the_plan, hours_of_the_plan
from tfhazards_sm.cli.staff_files import agents_to_judge, forecast_workload, kind_of_plan
from tfhazards_sm.cli.staff_flags import Flags
from tfhazards_sm.cli.staff_report import SHOWN, Report
from tfhazards_sm.errors import DataError, TFHazardsError, TFHazardsWarning, check_count, listing
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.formula.rows import outside_subset
from tfhazards_sm.grid.axes import ClockAxis
from tfhazards_sm.logs.read import tidy_name
from tfhazards_sm.model import TFHazards
from tfhazards_sm.queueing.arrivals import counted_days
from tfhazards_sm.queueing.callers import ForecastCallers, LogCallers, PatienceDraws
from tfhazards_sm.queueing.days import daily_counts
from tfhazards_sm.queueing.demand import Workload
from tfhazards_sm.queueing.doubts import doubt_the_surges, surges
from tfhazards_sm.queueing.hours import has_stated_hours
from tfhazards_sm.queueing.planning import plot_staffing
from tfhazards_sm.queueing.replaying import shifts_of_the_log
from tfhazards_sm.queueing.rows import mean_services
from tfhazards_sm.queueing.service import Service
from tfhazards_sm.queueing.service_column import doubt_the_mean
from tfhazards_sm.queueing.simulation import Replay, Shifts, simulate
from tfhazards_sm.queueing.table import Patience, plan_table
from tfhazards_sm.queueing.targets import Targets, checked_share
from tfhazards_sm.queueing.traffic import Traffic, read_traffic
from tfhazards_sm.tables.spreadsheet import write_csv
from tfhazards_sm.text.spans import SECONDS

_TARGETS = ("max_abandon", "service_level", "max_wait", "max_occupancy")
_USUAL_FORMULA = "Surv(wait, abandoned) ~ tod({}, {}) * dur(1s)"
USUAL_INTERVAL = 900.0  # seconds


def _is_a_plan(file: Path) -> bool:
    """One that an earlier run wrote, which any run replaces."""
    return not file.is_file() or b"arrival_rate" in file.read_bytes()[:1000]


def _check_the_options(options: argparse.Namespace) -> None:
    check_count("--seed", options.seed, 0)
    if all(getattr(options, name) is None for name in (*_TARGETS, "agents")):
        raise TFHazardsError("Give a target, such as --max-abandon 0.05 or --service-level 0.8 20s.")
    if options.formula and options.tz:
        raise TFHazardsError("With --formula, give the time zone in its tod() term, and leave out --tz.")
    written = options.out / "plan.csv"
    for file in (*options.files, options.forecast, options.agents):
        is_written = isinstance(file, str) and Path(file).resolve() == written.resolve()
        # Growth would be counted again in each run.
        if is_written and (not _is_a_plan(written) or (file == options.forecast and options.growth != 1)):
            raise TFHazardsError(f"The plan would be written over {file}, which is read. Give another --out.")


def _log(options: argparse.Namespace) -> tuple[pd.DataFrame, Counter[str]]:
    calls, left_out = read_logs(options)
    if options.query:
        outside = outside_subset(options.query, calls, {})
        if outside.all():
            raise DataError(f"--query leaves out every row: none meets {options.query!r}.")
        doubt_the_query(options.query, outside.sum())
        calls, left_out["not in --query"] = calls[~outside], int(outside.sum())
    doubt_repeated_rows(calls)
    return calls, left_out


def _formula(options: argparse.Namespace, calls: pd.DataFrame, width: float = USUAL_INTERVAL) -> str:
    if options.formula:
        return str(options.formula)
    if lacking := [name for name in ("arrival", "wait", "abandoned") if name not in calls]:
        raise DataError(
            f"The log has no column {listing(lacking)}, so it needs a --formula, such as "
            f"'Surv(wait, outcome == \"HANG\") ~ tod(arrival, 15min) * dur(1s)'. It has {listing(calls, 20)}."
        )
    if options.tz and calls["arrival"].dtype.kind == "M" and calls["arrival"].dt.tz is None:
        in_utc = _USUAL_FORMULA.format('arrival.dt.tz_localize("UTC")', f'15min, tz="{options.tz}"')
        raise DataError(
            "The arrivals carry no time zone. If they are local, leave out --tz. If they are in UTC, give "
            f"--formula '{in_utc}'."
        )
    zone = f", tz={options.tz!r}" if options.tz else ""
    return _USUAL_FORMULA.format("arrival", f"{max(width, USUAL_INTERVAL) / 60:g}min{zone}")


def _first_reading(options: argparse.Namespace, calls: pd.DataFrame) -> tuple[GriddedData, Traffic]:
    """Of all the rows, to find the hours and the days. The fit, and its warnings, come later."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TFHazardsWarning)
        data = TFHazards.from_formula(_formula(options, calls), calls).record
    if data.has_covariates:
        raise TFHazardsError("staff takes a formula with no covariates: a plan is for all the callers.")
    written = options.service_time or "service_time"
    column = tidy_name(written) if tidy_name(written) in calls else written
    traffic = read_traffic(data, calls, column, options.mean_service is None)
    traffic.doubt_the_event(data.formula.response)
    return data, traffic


def _with_service(
    workload: Workload, mean: object, calls: pd.DataFrame, axis: ClockAxis, unit: str
) -> Workload:
    if mean is None:
        return replace(workload, service=Service.of(calls, axis))
    means = mean_services(mean, workload.index, unit)
    if not isinstance(mean, str):
        doubt_the_mean("--mean-service", means[0] * SECONDS[unit], "Write its unit, as in 5min.")
    return replace(workload, service=means)


def _replay(
    fit: Fit, calls: pd.DataFrame, workload: Workload, plan: pd.DataFrame, within: float, seed: int
) -> Replay:
    axis, unit, service = workload.axis, fit.grid.duration.unit or "s", workload.service
    assert isinstance(axis, ClockAxis)
    callers: LogCallers | ForecastCallers
    if workload.counted:
        shifts = shifts_of_the_log(calls, plan["agents"], axis, unit)
        callers = LogCallers(calls, axis, service if isinstance(service, Service) else None, workload.growth)
    else:
        days = np.zeros(1, int) if workload.days is None else workload.days
        shifts = Shifts(plan["agents"], axis, unit, days, np.ones(workload.rates.shape, bool))
        callers = ForecastCallers(workload, days)
    means, patience = None if isinstance(service, Service) else service, PatienceDraws.of(fit, axis, 0.0)
    return simulate(shifts, callers, patience, means, within, {}, np.random.default_rng(seed))


def _plan(options: argparse.Namespace) -> Report:
    frame, left_out = _log(options)
    data, traffic = _first_reading(options, frame)
    unit, tz = data.table.grid.duration.unit or "s", data.table.grid.arrival.tz
    targets = Targets.of(
        options.max_abandon, options.service_level, options.max_wait, options.max_occupancy, unit
    )
    away, flags = checked_share("shrinkage", options.shrinkage, True), Flags.of(options, tz)

    by = kind_of_plan(options.by, flags)
    axis = hours_of_the_plan(flags, data, traffic, bool(options.formula))
    traffic = calls_of_the_plan(traffic, flags, axis, by, bool(flags.hours) or has_stated_hours(data))
    if not (traffic.calls["abandoned"] == 1).any():
        raise DataError(
            "None of the calls was abandoned, so the log does not show how long callers will wait."
        )
    calls, kept = traffic.calls, frame[np.isin(traffic.owners, traffic.calls["place"])]
    fit = TFHazards.from_formula(_formula(options, kept, max(axis.width, traffic.step)), kept).fit().record

    left_out += Counter(traffic.excluded)
    if flags.forecast is None:
        workload = counted_days(daily_counts(calls, axis), axis, unit, by)[0]
    else:
        workload, left_out["of the forecast, outside the hours of the plan"] = forecast_workload(
            flags, calls, axis, unit, by
        )
    workload = _with_service(replace(workload, growth=flags.growth), options.mean_service, calls, axis, unit)

    patience, agents = Patience.of(fit, axis), agents_to_judge(options, flags, calls, workload)
    plan = plan_table(workload, patience, targets, agents, away, {})
    if workload.counted and agents is None:
        doubt_the_surges(surges(workload, patience, targets, plan), axis, "add --skip-days {}")
    replayed = _replay(fit, calls, workload, plan, targets.within, options.seed)
    return Report(calls, dict(left_out), axis, tz, unit, workload, targets, plan, replayed, flags.timetables)


def staff(options: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    _check_the_options(options)
    with staged(options.out) as draft:
        report = _plan(options)
        text, plan, replayed = str(report), report.plan, report.replayed
        shown = replayed.table[[name for name in SHOWN if name in plan]]
        write_csv(plan.join(shown.add_prefix("replayed_")), draft / "plan.csv")
        figure = plot_staffing(plan, replay=replayed)
        figure.savefig(draft / "plan.png", dpi=150)
        plt.close(figure)
    report.doubt_the_targets()
    print(text)
    print(f"\nWrote {options.out / 'plan.csv'} and {options.out / 'plan.png'}")
