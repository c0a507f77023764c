"""Plans over the days that the data hold, and their replay."""

import ciw
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import JANUARY, ROOT, SMALL, model, small_calls

import tfhazards_sm as tfh
from tfhazards_sm.cli import main
from tfhazards_sm.queueing import mmng, replay, staffing
from tfhazards_sm.queueing.simulation import first_come_first_served

TARGETS = {"max_abandon": 0.05, "service_level": (0.8, "20s")}
HOURLY = "Surv(wait, abandoned) ~ tod(arrival, 1h) * dur(5s, stop=300s)"


@pytest.fixture(scope="module")
def log():
    return tfh.datasets.simulate_calls(20_000, seed=0, days=14)


@pytest.fixture(scope="module")
def fit(log):
    return model(HOURLY, log).fit()


@pytest.mark.parametrize("scale", [1, 60])
def test_measures_are_those_of_all_the_calls_over_the_scenarios(fit, scale):
    rates = scale * np.array([0, 0.01, 0.02, 0.03, 0.06])
    frame = pd.DataFrame(np.outer(rates, np.ones(12)), columns=fit.hazard.index)
    row, patience = staffing(fit, 200, frame.iloc[:, ::-1], **TARGETS).iloc[2], fit.get_distribution("10:00")

    def pooled(agents):
        queues = [mmng(rate, 1 / 200, agents, patience) for rate in rates[1:]]
        each = [[q.p_abandon, q.service_level(20), q.p_wait, q.mean_wait] for q in queues]
        return [*np.average(each, 0, rates[1:]), sum(q.occupancy for q in queues) / 5, *each[-1][:2]]

    names = [
        "p_abandon",
        "service_level",
        "p_wait",
        "mean_wait",
        "occupancy",
        "busy_p_abandon",
        "busy_service_level",
    ]
    np.testing.assert_allclose(row[names], pooled(row.agents), rtol=1e-7)
    assert (
        row.p_abandon <= 0.05 < pooled(row.agents - 1)[0]
        or row.service_level >= 0.8 > pooled(row.agents - 1)[1]
    )


def test_days_that_differ_by_chance_alone_give_the_plan_for_the_mean():
    res = model(SMALL.replace("1h", "15min"), small_calls(20_000, 0)).fit()
    plan = staffing(res, 200, **TARGETS)
    assert plan.agents.sum() == pytest.approx(
        staffing(res, 200, plan.arrival_rate, **TARGETS).agents.sum(), rel=0.03
    )


def test_the_promise_holds_on_days_that_differ(fit, log):
    plan = staffing(fit, 200, **TARGETS)
    promised = np.average(plan[["p_abandon", "service_level"]], 0, plan.arrival_rate)
    found = replay(fit, log, plan, mean_service=200).total[["p_abandon", "service_level"]]
    assert (np.abs(found - promised) < [0.01, 0.03]).all()
    average = staffing(fit, 200, plan.arrival_rate, **TARGETS)
    assert replay(fit, log, average, mean_service=200).total["service_level"] < 0.8 < found["service_level"]


@pytest.mark.parametrize(("month", "hours"), [("01", 135), ("10", 123)])
@pytest.mark.slow
def test_real_months_keep_their_promise(shared, month, hours):
    calls = tfh.datasets.load_anonymous_bank(shared / "data" / f"anonymous-bank-1999-{month}.txt.gz")
    res, service = model(JANUARY.format("abandoned"), calls).fit(), calls.service_time[calls.answered].mean()
    plan = staffing(res, service, **TARGETS)
    total = replay(res, calls, plan).total
    promised = np.average(plan[["p_abandon", "service_level"]], 0, plan.arrival_rate)
    assert (np.abs(total[["p_abandon", "service_level"]] - promised) < [0.01, 0.03]).all()
    assert (total.p_abandon <= 0.05, total.service_level >= 0.8, total.agent_hours <= hours) == (True,) * 3
    if month == "01":
        assert staffing(res, service, by="weekday", **TARGETS).agents.sum() / 7 <= 0.85 * plan.agents.sum()


def test_a_weekday_is_planned_from_its_own_days(fit, log):
    plan, sundays = staffing(fit, 200, by="weekday", **TARGETS), log[log.arrival.dt.dayofweek == 6]
    np.testing.assert_allclose(
        plan.arrival_rate["Sunday"], sundays.groupby(sundays.arrival.dt.hour).size() / 2 / 3600
    )
    table = replay(fit, log, plan).table
    assert table.calls["Sunday"].sum() == len(sundays)
    with pytest.raises(tfh.DataError, match="no Sunday"):
        replay(fit, log, plan.drop(index="Sunday"))
    counts = pd.crosstab(log.arrival.dt.date, log.arrival.dt.hour)
    np.testing.assert_allclose(
        staffing(fit, 200, counts / 3600, by="weekday", agents=9).arrival_rate, plan.arrival_rate
    )


def test_a_roster_is_judged(fit):
    plan = staffing(fit, 200, **TARGETS)
    pd.testing.assert_frame_equal(staffing(fit, 200, agents=plan.agents, **TARGETS), plan)
    nobody = staffing(fit, 200, agents=0).iloc[0]
    assert (nobody.p_abandon, nobody.mean_wait) == pytest.approx((1, fit.get_distribution("08:00").mean()))
    with pytest.raises(tfh.TFHazardsError, match="whole numbers"):
        staffing(fit, 200, agents=2.5)


@pytest.mark.parametrize(
    ("option", "column", "limit"), [("max_wait", "mean_wait", 3), ("max_occupancy", "occupancy", 0.7)]
)
def test_a_limit_on_the_wait_or_the_occupancy_is_just_met(fit, option, column, limit):
    plan = staffing(fit, 200, shrinkage=0.3, **{option: limit})
    assert (plan[column] <= limit).all()
    assert (staffing(fit, 200, agents=plan.agents - 1)[column] > limit).all()
    assert ((plan.scheduled * 0.7 >= plan.agents - 1e-9) & ((plan.scheduled - 1) * 0.7 < plan.agents)).all()
    row = plan.iloc[3]
    erlang_c = (mmng(row.arrival_rate, 1 / 200, row.agents_erlang_c - less, None) for less in (0, 1))
    assert [getattr(queue, column) <= limit for queue in erlang_c] == [True, False]


def test_spans_mean_the_same_in_any_unit(fit, log):
    minutes = model(HOURLY.replace("300s", '300s, unit="min"'), log.assign(wait=log.wait / 60)).fit()
    for res in (fit, minutes):
        plan = staffing(res, pd.Timedelta("200s"), service_level=(0.8, "20s"), max_wait="0.2min")
        assert (
            plan.agents.tolist() == staffing(fit, 200, service_level=(0.8, 20), max_wait=12).agents.tolist()
        )


def test_late_entry_asks_for_the_rate(log):
    formula = HOURLY.replace("Surv(wait", "Surv(menu, wait + menu")
    with pytest.raises(tfh.NotAvailableError, match="Give arrival_rate="):
        staffing(model(formula, log.assign(menu=3)).fit(), 200, **TARGETS)
    with pytest.warns(tfh.TFHazardsWarning, match="10,000 rows enter late.*arrival_rate="):
        staffing(model(formula, log.assign(menu=log.index % 2)).fit(), 200, **TARGETS)
    assert staffing(model(formula, log.assign(menu=0)).fit(), 200, **TARGETS).agents.all()


def test_a_saved_fit_and_a_dask_frame_keep_the_days(fit, log, tmp_path):
    fit.save(tmp_path / "fit.tfh")
    for other in (
        tfh.load(tmp_path / "fit.tfh"),
        model(HOURLY, dd.from_pandas(log.sort_values("wait"), 3)).fit(),
    ):
        pd.testing.assert_frame_equal(staffing(other, 200, **TARGETS), staffing(fit, 200, **TARGETS))


def test_a_night_shift_counts_the_nights_that_were_seen(log):
    nights = log.assign(arrival=log.arrival + pd.Timedelta("10h"))
    nights = nights[nights.arrival < "2024-12-15"]
    plan = staffing(model(HOURLY, nights).fit(), 200, **TARGETS)
    assert plan.arrival_rate.iloc[0] == pytest.approx((nights.arrival.dt.hour == 18).sum() / 14 / 3600)
    assert plan.agents.all()


def test_backlog_and_the_end_of_a_shift_by_hand():
    """Two agents until 10, none until 20, then one."""
    arrivals, services = np.array([0.0, 1, 2, 3, 12, 13]), np.array([5.0, 22, 9, 9, 4, 1])
    patience = np.array([0, 0, 3, 4, 50, np.inf])
    starts = first_come_first_served(arrivals, services, patience, np.array([0, 10, 20]), np.array([2, 0, 1]))
    np.testing.assert_array_equal(starts, [0, 1, 5, np.nan, 23, 27])


def test_each_call_meets_the_fate_that_ciw_gives_it():
    rng = np.random.default_rng(0)
    gaps, services, patience = (rng.exponential(mean, 2000) for mean in (1.0, 4.5, 3.0))

    class Own(ciw.dists.Distribution):
        def __init__(self, values):
            self.values = values

        def sample(self, t=None, ind=None):
            return float(self.values[ind.id_number - 1])

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), 1e9])],
        service_distributions=[Own(services)],
        number_of_servers=[4],
        reneging_time_distributions=[Own(patience)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e6)
    theirs = pd.DataFrame(simulation.get_all_records()).sort_values("id_number").service_start_date
    ours = first_come_first_served(np.cumsum(gaps), services, patience, np.zeros(1), np.array([4]))
    assert 200 < np.isnan(ours).sum() < 900
    np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize("kept", ["us", "min"])
def test_a_stationary_replay_agrees_with_the_exact_queue(kept):
    rng = np.random.default_rng(0)
    calls = pd.DataFrame(
        {"arrival": pd.to_datetime(np.cumsum(rng.exponential(20, 120_000)), unit="s").floor(kept)}
    )
    calls = calls.assign(wait=100 * rng.weibull(2, len(calls)), service_time=rng.exponential(120, len(calls)))
    res = model("Surv(wait, 1) ~ tod(arrival, 24h) * dur(5s)", calls).fit()
    exact, found = mmng(1 / 20, 1 / 120, 6, res.get_distribution("12:00")), replay(res, calls, 6).total
    names = ["p_abandon", "p_wait", "mean_wait", "occupancy"]
    np.testing.assert_allclose(found[names], [getattr(exact, name) for name in names], rtol=0.03)
    assert found["service_level"] == pytest.approx(exact.service_level(20), abs=0.01)


def test_a_replay_gives_each_call_its_own_covariates_and_counts_what_it_leaves_out(res_x, calls):
    def abandoned(frame, **options):
        return replay(res_x, frame, 1, mean_service=60, **options).total["p_abandon"]

    assert abandoned(calls.assign(x=3, group="a")) == pytest.approx(
        abandoned(calls, covariates={"x": 3, "group": "a"})
    )
    assert abandoned(calls.assign(x=-3)) < 0.9 * abandoned(calls) < 0.9 * abandoned(calls.assign(x=3))
    late = calls.assign(arrival=calls.arrival + pd.Timedelta("1h"), x=calls.x.mask(calls.index < 3))
    with pytest.warns(tfh.TFHazardsWarning, match="3 calls with missing values"):
        found = replay(res_x, late, 1, mean_service=60)
    assert found.total["calls"] + sum(found.excluded.values()) == len(calls)
    with pytest.raises(tfh.DataError, match="mean_service="):
        replay(res_x, calls, 1)


@pytest.mark.parametrize("by", [None, "weekday"])
def test_the_plot_sets_the_promise_beside_the_replay(fit, log, by):
    plan = staffing(fit, 200, by=by, **TARGETS)
    found = replay(fit, log, plan)
    promised, replayed = tfh.queueing.plot_staffing(plan, replay=found).axes[1].patches[:2]
    np.testing.assert_allclose(promised.get_data().values, 100 * plan.p_abandon[:12])
    np.testing.assert_allclose(replayed.get_data().values, 100 * found.table.p_abandon[:12])


@pytest.mark.parametrize("level", [["0.8", "20s"], ["80/20"], ["80%", "20"]])
def test_the_command_needs_only_the_targets(level, tmp_path, capsys):
    file = ROOT / "datasets" / "queue_log"
    assert (
        main(
            [
                "staff",
                str(file),
                "--service-level",
                *level,
                "--tz",
                "America/New_York",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    stays, printed = tfh.read_calls(file), capsys.readouterr()
    res = model('Surv(wait, abandoned) ~ tod(arrival, 15min, tz="America/New_York") * dur(1s)', stays).fit()
    plan = staffing(res, calls=stays, service_level=(0.8, 20))
    assert pd.read_csv(tmp_path / "plan.csv").agents.tolist() == plan.agents.tolist()
    assert f"{plan.agents.sum() / 4:.1f} a day" in printed.out
    assert f"Replayed:    {replay(res, stays, plan).total.p_abandon:.1%}" in printed.out
    assert (printed.err, (tmp_path / "plan.png").exists()) == ("", True)
