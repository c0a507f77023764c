"""Plans for days that end after midnight, of which the log's first and last are seen in part."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from helpers import EACH_MONTH, JANUARY, PLAIN, model, other_warnings

import tfhazards_sm as tfh
from tfhazards_sm.cli import main
from tfhazards_sm.queueing import demand, replay, staffing, steady_state

TARGET = {"service_level": (0.8, "20s")}
HOURLY = "Surv(wait, abandoned) ~ tod(arrival, 1h) * dur(5s, stop=300s)"
OPEN = [dt.time(hour, minute) for hour in range(8, 23) for minute in (0, 15, 30, 45)]


def staff(calls, folder, *flags):
    calls.to_csv(folder / "calls.csv", index=False)
    return main(
        ["staff", str(folder / "calls.csv"), "--service-level", "80/20", "--out", str(folder), *flags]
    )


@EACH_MONTH
def test_the_plain_formula_gives_the_plan_of_the_stated_hours(month, tmp_path, capsys):
    service = month.service_time[month.service_time > 0].mean()
    plain, stated = (
        staffing(model(formula.format("abandoned"), month).fit(), service, **TARGET).agents[OPEN]
        for formula in (PLAIN, JANUARY)
    )
    assert plain.sum() == pytest.approx(stated.sum(), rel=0.05)
    assert (plain - stated).abs().max() <= 1

    assert staff(month, tmp_path, "--mean-service", str(service)) == 0
    written, printed = pd.read_csv(tmp_path / "plan.csv", index_col=0), capsys.readouterr()
    # The command fits the open hours alone, and the plain formula the night too.
    assert (written.agents[list(map(str, OPEN))] - plain.to_numpy()).abs().max() <= 1
    assert written.agents[list(map(str, OPEN))].sum() == pytest.approx(plain.sum(), rel=0.01)
    assert f"on {(month.groupby(month.arrival.dt.date).size() > 50).sum()} days" in printed.out
    assert ("nan" in printed.out, other_warnings(printed.err)) == (False, [])


@pytest.fixture(scope="module")
def evenings():
    """Two weeks, from noon to midnight."""
    calls = tfh.datasets.simulate_calls(20_000, seed=0, days=14)
    return calls.assign(arrival=calls.arrival + pd.Timedelta("4h"))


def with_a_call_at(calls, moment):
    stray = calls[:1].assign(arrival=calls.arrival.min().normalize() + pd.Timedelta(moment), wait=9)
    return pd.concat([stray, calls], ignore_index=True)


@pytest.mark.parametrize("by", [None, "weekday"])
@pytest.mark.parametrize("moment", ["5min", "4h"])
def test_a_call_in_the_night_before_the_first_day_changes_no_other_hour(evenings, moment, by):
    found = []
    for calls in (evenings, with_a_call_at(evenings, moment)):
        res = model(HOURLY, calls).fit()
        plan = staffing(res, 200, agents=12, by=by)
        found.append((plan, replay(res, calls, plan, mean_service=200)))
    (plan, replayed), (longer, replayed_longer) = found
    pd.testing.assert_series_equal(longer.load[plan.index], plan.load)
    np.testing.assert_allclose(longer.busy_arrival_rate[plan.index], plan.busy_arrival_rate, rtol=0.02)
    assert replayed_longer.total.agent_hours == 12 * len(longer.index.unique("arrival"))
    # The day before the log is not paid for: that would take a fifteenth off the occupancy, or a third.
    ratio = replayed_longer.table.occupancy[plan.index] / replayed.table.occupancy
    assert ratio[-12:].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_command_counts_agent_hours_over_the_days_that_were_seen(evenings, tmp_path, capsys):
    assert staff(with_a_call_at(evenings, "5min"), tmp_path, "--by", "weekday") == 0
    plan = pd.read_csv(tmp_path / "plan.csv")
    assert f"Agent-hours: {plan.agents.sum() / 4 / 7:.1f} a day" in capsys.readouterr().out


@pytest.mark.parametrize("kept", [[6, 0, 1, 2, 3], [0]], ids=["Sunday to Thursday", "Mondays"])
@EACH_MONTH
@pytest.mark.slow
def test_a_call_after_midnight_does_not_open_the_closed_day_before_it(month, kept, tmp_path, capsys):
    calls = month[month.arrival.dt.dayofweek.isin(kept)]
    dates = calls.arrival.dt.normalize().drop_duplicates()
    strays = calls[: len(dates)].assign(arrival=(dates + pd.Timedelta("5min")).to_numpy(), wait=9)
    calls = pd.concat([strays, calls], ignore_index=True)
    found = []
    for formula in (PLAIN, JANUARY):
        res = model(formula.format("abandoned"), calls).fit()
        plan = staffing(res, 190, max_occupancy=0.7).loc[OPEN]
        occupancy = replay(res, calls, 12, mean_service=190).table.occupancy[OPEN].mean()
        found.append([plan.load.sum(), plan.agents.sum(), occupancy])
    in_hours = calls.arrival.dt.hour.between(8, 22).sum()
    assert found[0][0] == pytest.approx(in_hours / len(dates) / 900 * 190)
    np.testing.assert_allclose(found[0], found[1], rtol=0.03)
    assert staff(calls, tmp_path, "--by", "weekday") == 0
    printed = capsys.readouterr()
    assert (f"on {len(dates)} days" in printed.out, other_warnings(printed.err)) == (True, [])


def test_a_quiet_side_of_midnight_counts_its_days_without_calls(evenings):
    strays = evenings[:4].assign(arrival=pd.date_range("2024-12-03 00:10", periods=4, freq="3D"), wait=9)
    plan = staffing(model(HOURLY, pd.concat([evenings, strays])).fit(), 200, **TARGET)
    assert plan.arrival_rate[dt.time(0)] == pytest.approx(4 / 13 / 3600)


def test_half_of_a_night_shift_that_the_log_never_holds_is_named(evenings):
    nights = evenings.assign(arrival=evenings.arrival + pd.Timedelta("6h"))
    res = model(HOURLY, nights[nights.arrival.between("2024-12-03", "2024-12-07")]).fit()
    with pytest.warns(tfh.TFHazardsWarning) as caught:
        staffing(res, 200, by="weekday", **TARGET)
    assert [str(each.message)[:40].split(",")[0] for each in caught] == [
        "The log holds no Monday at 18:00-24:00",
        "The log holds no Friday at 00:00-06:00",
    ]


@pytest.mark.parametrize(
    ("owner", "name", "fault"),
    [
        (demand, "expected_counts", lambda counts, _: counts * np.nan),
        (steady_state.Queues, "service_level", lambda queues, _: queues.p_wait[:, None] * np.nan),
        (tfh.queueing.simulation, "first_come_first_served", lambda arrivals, *_: arrivals + np.inf),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_is_no_number_is_an_error_and_never_a_file(
    evenings, tmp_path, capsys, monkeypatch, owner, name, fault
):
    monkeypatch.setattr(owner, name, fault)
    assert staff(evenings[:3000], tmp_path) == 2
    printed = capsys.readouterr()
    assert (printed.out, "came out as" in printed.err) == ("", True)
    assert [file.name for file in tmp_path.iterdir()] == ["calls.csv"]
