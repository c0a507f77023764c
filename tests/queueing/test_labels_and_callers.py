"""Rosters and rates are matched by their labels; a replay's callers are whole, and each their own."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import center_log, model, office
from scipy import stats

import tfhazards_sm as tfh
from tfhazards_sm.queueing import replay, staffing
from tfhazards_sm.queueing.callers import PatienceDraws

TARGET = {"service_level": (0.8, "60s")}
HOURLY = "Surv(wait, abandoned) ~ tod(arrival, 1h) * dur(5s)"


@pytest.fixture(scope="module")
def log():
    return center_log(lambda hour: office(30)(hour) * (hour - 6), 7)


@pytest.fixture(scope="module")
def fit(log):
    return model(HOURLY, log).fit()


@pytest.fixture(autouse=True)
def _one_run(monkeypatch):
    monkeypatch.setattr("tfhazards_sm.queueing.simulation.MOST_RUNS", 1)


@pytest.mark.parametrize(
    "labels",
    [
        ["8:00", "9:00", "10:00", "11:00"],
        ["8:00 AM", "9:00 AM", "10:00 AM", "11:00 AM"],
        ["08:00-09:00", "09:00-10:00", "10:00-11:00", "11:00-12:00"],
        [8, 9, 10, 11],
        ["08", "09", "10", "11"],
        [8.0, 9.0, 10.0, 11.0],
        [800, 900, 1000, 1100],
        pd.date_range("2024-04-01 08:00", periods=4, freq="h"),
        pd.to_timedelta([8, 9, 10, 11], "h"),
    ],
)
def test_a_forecasts_columns_go_by_their_labels(fit, labels):
    rates = pd.DataFrame([[0.04, 0.03, 0.02, 0.01]], columns=labels).iloc[:, [2, 3, 0, 1]]
    assert staffing(fit, 300, rates, **TARGET).arrival_rate.tolist() == [0.04, 0.03, 0.02, 0.01]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["9:00", "10:00", "11:00", "12:00"], "no value for 08:00"),
        (["8:00", "8:30", "9:00", "9:30"], "a value for 08:30, but the intervals are 08:00-12:00 by 1 h"),
        (["8:00", "08:00", "10:00", "11:00"], "08:00 twice"),
    ],
)
def test_labels_that_do_not_fit_are_refused(fit, labels, message):
    with pytest.raises(tfh.DataError, match=message):
        staffing(fit, 300, pd.DataFrame([[0.01] * 4], columns=labels), **TARGET)
    with pytest.raises(tfh.DataError, match=message):
        staffing(fit, 300, agents=pd.Series(5, labels))


@pytest.mark.parametrize("by", [None, "weekday", "date"])
@pytest.mark.parametrize("index_col", [None, 0, "all"])
def test_a_plan_that_is_read_back_and_shuffled_is_the_same_roster(fit, log, by, index_col):
    plan = staffing(fit, calls=log, by=by, **TARGET)
    columns = list(range(plan.index.nlevels)) if index_col == "all" else index_col
    read = pd.read_csv(io.StringIO(plan.to_csv()), index_col=columns).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(replay(fit, log, read, **TARGET).table, replay(fit, log, plan).table)
    pd.testing.assert_frame_equal(staffing(fit, calls=log, by=by, agents=read, **TARGET), plan)


def test_a_roster_with_other_intervals_is_replayed_on_its_own_but_must_hold_the_calls(fit, log):
    halves = pd.Series(9, [f"{hour}:{minute}" for hour in range(8, 12) for minute in ("00", "30")])
    found = replay(fit, log, halves)
    assert (len(found.table), found.total.agent_hours) == (8, pytest.approx(36))
    assert found.total.service_level == pytest.approx(replay(fit, log, 9).total.service_level, abs=0.03)
    with pytest.raises(tfh.DataError, match="no agents for 11:00-12:00"):
        replay(fit, log, halves[:6])


def test_a_plan_of_many_dates_is_drawn_as_a_grid(fit):
    rates = pd.DataFrame(np.linspace(0.01, 0.05, 36).reshape(9, 4), pd.date_range("2024-04-01", periods=9))
    plan = staffing(fit, 300, rates, by="date", **TARGET)
    panel = tfh.queueing.plot_staffing(plan).axes[0]
    np.testing.assert_array_equal(panel.collections[0].get_array().ravel(), plan.agents)
    assert panel.get_yticklabels()[0].get_text() == "Mon 2024-04-01"


@pytest.mark.parametrize("shrinkage", [0, 0.3])
def test_a_plans_column_keeps_its_time(fit, log, shrinkage):
    plan = staffing(fit, 300, shrinkage=shrinkage, **TARGET)
    assert replay(fit, log, plan["agents"]).total.equals(
        replay(fit, log, plan["agents"].to_numpy(), **TARGET).total
    )


def test_split_rows_with_no_ids_are_joined_and_late_entries_are_not(fit, log):
    whole = log.assign(entry=0)
    long = whole[whole.wait > 20]
    pieces = [whole.drop(long.index), long.assign(wait=20, abandoned=False), long.assign(entry=20)]
    formula, split = HOURLY.replace("Surv(", "Surv(entry, "), pd.concat(pieces, ignore_index=True)
    with pytest.warns(tfh.TFHazardsWarning, match=f"{len(long)} rows begin where an earlier row"):
        found = replay(model(formula, split).fit(), split, 9)
    # Where two calls of one second end at the split, there is no telling which goes on.
    pd.testing.assert_frame_equal(found.table, replay(fit, log, 9).table, rtol=0.02)
    assert found.total.calls == len(log)
    assert found.excluded == {"continues an earlier row": len(long)}
    menu = log.assign(entry=3, wait=log.wait + 3)
    assert replay(model(formula, menu).fit(), menu, 9).total.calls == len(log)


@pytest.mark.parametrize("outside", [{}, {"before": 0.02, "after": 0.002}, {"before": 0, "after": 0.1}])
@pytest.mark.parametrize("duration", ['zeros="keep"', "start=10s"])
def test_each_caller_draws_from_their_own_distribution(duration, outside):
    rng, calls = np.random.default_rng(0), center_log(office(), 10)
    hasty = rng.random(len(calls)) < 0.3
    patience = rng.exponential(np.where(hasty, 50, 300)) * (
        rng.random(len(calls)) > np.where(hasty, 0.6, 0.1)
    )
    calls = calls.assign(hasty=hasty * 1.0, wait=patience)
    res = model(f"Surv(wait, 1) ~ tod(arrival, 1h) * dur(10s, stop=100s, {duration}) + hasty", calls).fit()
    draws = PatienceDraws.of(res.record, res.record.grid.arrival, 0.3, **outside)
    for level in (0, 1):
        some = pd.DataFrame({"row": 1, "log_risk": [level * res.params["hasty"]] * 40_000})
        own, times = res.get_distribution("09:00", {"hasty": level}, **outside), [0, 5, 30, 110, 300]
        np.testing.assert_allclose(
            stats.ecdf(draws.draw(some, rng)).cdf.evaluate(times), own.cdf(times), atol=0.01
        )
