"""The staff command: its working, its doubts, and next week."""

import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, center_log, model, office

from tfhazards_sm.cli import main
from tfhazards_sm.queueing import replay, staffing

LOG = center_log(office(), 10)
TIMES = [f"{hour:02d}:{minute}" for hour in range(8, 12) for minute in ("00", "30")]


@dataclass
class Run:
    status: int
    out: str
    err: list
    plan: pd.DataFrame


@pytest.fixture
def staff(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tfhazards_sm.queueing.simulation.MOST_RUNS", 3)
    # Drawing takes most of a run's time. The plots have tests of their own.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)

    def run(flags="", *logs):
        for place, calls in enumerate(logs := logs or [LOG]):
            if isinstance(calls, pd.DataFrame):
                calls.to_csv(f"{place}.csv", index=False)
        files = [
            f"{place}.csv" if isinstance(log, pd.DataFrame) else str(log) for place, log in enumerate(logs)
        ]
        status = main(["staff", *files, "--service-level", "80/20", *shlex.split(flags)])
        printed = capsys.readouterr()
        plan = None if status else pd.read_csv("plan.csv")
        return Run(status, " ".join(printed.out.split()), printed.err.splitlines(), plan)

    return run


def forecast(name="forecast.csv", days=("2024-04-01", "2024-04-02"), times=TIMES):
    rows = [
        (day, time, 40 + 5 * place + 20 * d) for d, day in enumerate(days) for place, time in enumerate(times)
    ]
    frame = pd.DataFrame(rows, columns=["date", "time", "calls"])
    frame.sample(frac=1, random_state=0).to_csv(name, index=False)
    return frame


def test_the_working_is_the_logs_own_and_the_plan_the_librarys(staff):
    run, answered = staff("--max-abandon 10%"), LOG[~LOG.abandoned]
    res = model(PLAIN.format("abandoned"), LOG).fit()
    plan = staffing(res, calls=LOG, max_abandon=0.1, service_level=(0.8, 20))
    total = replay(res, LOG, plan).total
    assert run.err == []
    np.testing.assert_allclose(run.plan[plan.columns], plan)
    assert list(run.plan.columns[:3]) == ["arrival", "arrival_rate", "calls"]
    for line in (
        f"Calls: {len(LOG):,} on 10 days, {len(LOG) / 10:.0f} a day",
        f"Service: {answered.service_time.mean():.0f} s a call, from {len(answered):,} answered calls",
        f"In the log: {LOG.abandoned.mean():.1%} abandon, {(answered.wait <= 20).sum() / len(LOG):.1%} "
        "answered",
        f"Replayed: {total.p_abandon:.1%} abandon, {total.service_level:.1%} answered",
        "80% answered within 20 s: met",
        "at most 10% abandon: met",
    ):
        assert line in run.out


def test_a_missed_target_is_named_and_a_met_one_is_not(staff):
    run = staff("--agents 11 --max-abandon 20%")
    assert (run.status, len(run.err), "misses the target of 80% answered" in run.err[0]) == (0, 1, True)
    assert ("20 s: MISSED" in run.out, "20% abandon: met" in run.out) == (True, True)


@pytest.mark.slow
def test_may_names_its_surge_and_the_advice_works(staff, shared):
    file = shared / "data" / "anonymous-bank-1999-05.txt.gz"
    run = staff("", file)
    assert run.err[-1].endswith("add --skip-days 1999-05-23.")
    assert (run.plan.arrival.iloc[0] in ("06:45:00", "07:00:00"), run.plan.arrival.iloc[-1]) == (
        True,
        "23:45:00",
    )
    without = staff("--skip-days 1999-05-23", file)
    before, after = (each.plan.set_index("arrival").agents["22:30:00"] for each in (run, without))
    assert (before >= 2 * after, "05-23" in "".join(without.err)) == (True, False)


def test_skipping_days_is_deleting_their_rows(staff):
    skipped = staff("--skip-days 2024-03-05,2024-03-07 2024-03-08")
    pd.testing.assert_frame_equal(skipped.plan, staff("", LOG[~LOG.arrival.dt.day.isin([5, 7, 8])]).plan)
    assert f"Left out: {LOG.arrival.dt.day.isin([5, 7, 8]).sum():,} (in --skip-days)" in skipped.out


@pytest.mark.parametrize("formula", ["", f"--formula '{PLAIN.format('abandoned')}'"])
def test_hours_and_interval(staff, formula):
    run, inside = (
        staff(f"--open 8:30-11:00 --interval 30min {formula}"),
        LOG.arrival.dt.strftime("%H:%M").between("08:30", "10:59"),
    )
    assert run.plan.arrival.str[:5].tolist() == TIMES[1:6]
    assert run.plan.calls.sum() == pytest.approx(inside.sum() / 10)
    assert f"Left out: {(~inside).sum():,} (outside the hours" in run.out


def test_closed_hours_are_left_out_unless_stated_and_quiet_ones_are_staffed(staff):
    early = center_log(lambda hour: 8 * ((hour >= 5) & (hour < 8)), 10, 1)
    lost = early.assign(abandoned=True, wait=9, service_time=0)
    run = staff("", pd.concat([LOG, lost]))
    assert (run.plan.arrival[0], run.err) == ("08:00:00", [])
    assert f"Left out: {len(lost)} (in hours when the center seems closed)" in run.out
    stated = staff("--open 05:00-12:00", pd.concat([LOG, lost]))
    assert (stated.plan.agents.all(), "seems to be closed (05:00-08:00)" in stated.err[0]) == (True, True)
    quiet = staff("", pd.concat([LOG, early.assign(abandoned=False, wait=0, service_time=300)]))
    assert (quiet.plan.arrival[0], quiet.plan.agents.all(), quiet.err) == ("05:00:00", True, [])


@pytest.mark.parametrize("by", ["weekday", "date"])
def test_a_weekday_that_closes_early_is_not_staffed_after(staff, by):
    shut = (LOG.arrival.dt.day_name() == "Monday") & (LOG.arrival.dt.hour >= 10)
    run = staff(f"--by {by} --interval 1h", LOG.assign(abandoned=LOG.abandoned | shut))
    assert (run.plan.agents == 0).tolist()[:28] == [False, False, True, True] + [False] * 24
    assert f"{shut.sum()} (when the center seems closed: Monday 10:00-12:00)" in run.out


def test_next_week_from_a_forecast_and_the_plan_as_a_roster_and_a_forecast(staff):
    expected, run = forecast(), staff("--forecast forecast.csv")
    assert (run.plan.date + run.plan.arrival.str[:5]).tolist() == (expected.date + expected.time).tolist()
    assert (run.plan.calls.tolist(), run.err) == (expected.calls.tolist(), [])
    promised, replayed = (
        np.average(run.plan[f"{p}service_level"], weights=run.plan.calls) for p in ("", "replayed_")
    )
    assert -0.015 <= replayed - promised <= 0.03
    Path("plan.csv").rename("week.csv")
    pd.testing.assert_frame_equal(staff("--forecast week.csv --agents week.csv").plan, run.plan)
    grown = staff("--forecast week.csv --agents week.csv --growth 20%")
    np.testing.assert_allclose(grown.plan.calls, expected.calls * 1.2)
    assert "MISSED" in grown.out


@pytest.mark.parametrize(("interval", "rows"), [("1h", 8), ("10min", 48), ("45min", 12)])
@pytest.mark.slow
def test_a_forecasts_calls_are_kept_in_other_intervals(staff, interval, rows):
    expected, run = forecast(), staff(f"--forecast forecast.csv --interval {interval}")
    assert (len(run.plan), run.plan.calls.sum()) == (rows, pytest.approx(expected.calls.sum()))


@pytest.mark.parametrize("by", ["", "--by weekday", "--by date"])
@pytest.mark.parametrize("later", ["0h", "14h"], ids=["by day", "past midnight"])
@pytest.mark.slow
def test_a_plan_is_its_own_roster_in_any_order(staff, by, later):
    calls = LOG.assign(arrival=LOG.arrival + pd.Timedelta(later))
    plan = staff(f"--interval 1h {by}", calls).plan
    plan.sample(frac=1, random_state=0).to_csv("roster.csv", index=False)
    pd.testing.assert_frame_equal(staff("--agents roster.csv", calls).plan, plan)


@pytest.mark.slow
def test_a_whole_day_that_begins_in_the_morning_is_its_own_roster(staff):
    calls = center_log(lambda hour: 10 + hour, 4)
    plan = staff("--open 06:00-06:00 --interval 1h --by date", calls).plan
    pd.testing.assert_frame_equal(staff("--agents plan.csv", calls).plan, plan)


def test_long_intervals_begin_and_end_when_the_center_does(staff):
    calls = center_log(lambda hour: 120 * ((hour >= 8.5) & (hour < 11.75)), 10)
    run = staff("--interval 1h", calls)
    assert ("Hours: 08:30-11:45 by 1 h" in run.out, run.plan.agents.min() >= 12) == (True, True)
    pd.testing.assert_frame_equal(staff("--agents plan.csv", calls).plan, run.plan)
    np.testing.assert_allclose(staff("--forecast plan.csv", calls).plan.arrival_rate, run.plan.arrival_rate)
    assert "Hours: 08:30-11:45 by 20 min" in staff("--interval 20min", calls).out


@pytest.mark.parametrize("by", ["weekday", "date"])
def test_a_short_last_day_of_one_week_is_no_cut_export(staff, by):
    run = staff(f"--by {by} --interval 1h", LOG[LOG.arrival < "2024-03-09 10:00"])
    assert (f"Agent-hours: {run.plan.agents.sum() / 6:.1f} a day" in run.out, run.err) == (True, [])


def test_a_formula_may_look_at_all_the_rows(staff):
    run = staff(
        "--formula 'Surv(wait.clip(upper=wait.quantile(0.99)), abandoned) ~ tod(arrival, 1h) * dur(5s)'"
    )
    assert (f"In the log: {LOG.abandoned.mean():.1%} abandon" in run.out, run.err) == (True, [])


def test_the_advice_on_a_forecasts_encoding_can_be_followed(staff):
    expected = forecast()
    Path("odd.csv").write_bytes("Café\n".encode() * 3 + b"\xe9\n" + Path("forecast.csv").read_bytes())
    assert "--encoding" in staff("--forecast odd.csv").err[0]
    assert staff("--forecast odd.csv --encoding cp1252").plan.calls.tolist() == expected.calls.tolist()


def test_short_flags_and_a_fall_in_calls(staff):
    run = staff(f"--for '{PLAIN.format('abandoned')}' --o . --growth -10%")
    assert run.plan.calls.sum() == pytest.approx(0.9 * len(LOG) / 10)


def test_an_expression_of_the_files_own_columns(staff):
    calls = LOG.assign(**{"Talk Time": LOG.service_time / 2, "Wrap": LOG.service_time / 2}).drop(
        columns="service_time"
    )
    pd.testing.assert_frame_equal(staff("--service-time '`Talk Time` + Wrap'", calls).plan, staff().plan)


def test_exports_that_overlap_give_the_plan_of_one_and_two_queues_are_both_kept(staff):
    first, second = LOG[LOG.arrival < "2024-03-10"], LOG[LOG.arrival > "2024-03-08"]
    run = staff(
        "",
        first.reset_index(drop=True).reset_index(),
        second.reset_index(drop=True).reset_index().assign(queue="a"),
    )
    pd.testing.assert_frame_equal(run.plan, staff().plan)
    assert (len(run.err), f"{len(first) + len(second) - len(LOG):,} rows of 1.csv" in run.err[0]) == (1, True)
    # Without service times, and to the minute, many calls of two queues are alike by chance.
    queues = [
        c.assign(arrival=c.arrival.dt.floor("min")).drop(columns="service_time")
        for c in (LOG, center_log(office(), 10, 1))
    ]
    run = staff("--mean-service 300", *queues)
    assert (run.plan.calls.sum(), run.err) == (pytest.approx(sum(map(len, queues)) / 10), [])


@pytest.mark.parametrize(
    ("flags", "calls", "message"),
    [
        ("", pd.concat([LOG, LOG[:50]]), "50 rows repeat an earlier row"),
        ("", LOG.assign(arrival=LOG.arrival.dt.floor("h")), "rounds its arrivals to 1 h, so the plan's"),
        (
            "",
            pd.concat([LOG, LOG[:1].assign(arrival=pd.Timestamp("2024-03-17 09:00"))]),
            "near-empty, .*2024-03-17",
        ),
        (
            "",
            LOG.assign(service_time=LOG.service_time / 60),
            'very short .*--service-time="service_time \\* 60"',
        ),
        ("--mean-service 5", LOG, "is 5 s, which is very short"),
        ("--query 'wait >= 0'", LOG, "--query leaves out no row"),
        ("""--query 'wait < 99 and arrival.dt.date != "2024-03-05"'""", LOG, "A date never equals text"),
        (f"--formula '{PLAIN.format('~abandoned')}'", LOG, "the events are the calls that were served"),
        ("--skip-days 2023-03-05", LOG, "names 2023-03-05, on which there are no calls"),
        ("--growth 0.1", LOG, "For 10% more, write 1.1"),
        ("--forecast short.csv", LOG, "no calls for 2024-04-02 at 11:30-12:00, when the log usually has"),
        ("--forecast blank.csv", LOG, "no calls for 2024-04-02 at 08:00-12:00, when"),
        ("--forecast apart.csv", LOG, "no calls for 2024-04-02 at 08:00-12:00, when"),
        ("--forecast rates.csv", LOG, "busiest day of rates.csv has 6 calls"),
    ],
)
def test_what_is_doubtful_is_doubted_once(staff, flags, calls, message):
    whole = forecast()
    whole.assign(calls=whole.calls[:8]).to_csv("blank.csv", index=False)
    forecast("apart.csv", ("2024-04-01", "2024-04-03"))
    whole[:-1].to_csv("short.csv", index=False)
    whole.assign(calls=whole.calls / 100).to_csv("rates.csv", index=False)
    run = staff(flags, calls)
    assert (run.status, pd.Series(run.err).str.contains(message).tolist()) == (0, [True]), run.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--forecast gap.csv", "no calls for 2024-04-01 at 09:30-10:00, in the middle of the day"),
        ("--forecast gap.csv --interval 1h", "at 09:30-10:00, in the middle"),
        ("--forecast late.csv", "no calls for 08:00-09:00, .* give --open 09:00-12:00"),
        ("--agents roster.csv", "no agents for 2024-03-04, .* give their --forecast"),
        (
            "--agents roster.csv --forecast forecast.csv --interval 1h",
            "changes its agents .* --interval=30min",
        ),
        ("--agents absent.csv", "absent.csv cannot be opened"),
        ("--agents 2.5", "whole numbers"),
        ("--open 9-5", "would end on the next day"),
        ("--open late", "two clock times"),
        ("--open 13:00-15:00", "No call arrives"),
        ("--interval 90s", "whole minutes"),
        ("--skip-days Monday", "takes dates"),
        ("--query 'wait < 0'", "--query leaves out every row"),
        ("--query 'not abandoned'", "None of the calls was abandoned"),
        ("--tz Europe/Paris", "leave out --tz.* give --formula"),
        ("--growth 0", "above 0"),
        ("--service-time 'service_time + warp'", "no column 'warp'"),
    ],
)
def test_a_mistake_gives_one_message(staff, flags, message):
    whole = forecast()
    whole.drop(3).to_csv("gap.csv", index=False)
    whole.rename(columns={"calls": "agents"}).to_csv("roster.csv", index=False)
    forecast("late.csv", times=TIMES[2:])
    run = staff(flags)
    assert (run.status, run.out, pd.Series(run.err).str.contains(message).tolist()) == (2, "", [True]), (
        run.err
    )
    assert not Path("plan.csv").exists()


def test_a_planners_own_file_is_not_written_over(staff):
    forecast("plan.csv")
    assert "would be written over" in staff("--forecast plan.csv").err[0]
