import ciw
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, model
from scipy import integrate, special, stats

import tfhazards_sm as tfh
from tfhazards_sm.queueing import WaitDistribution, mmng, staffing


def lognormal(mean, squared_cv):
    return stats.lognorm(np.sqrt(np.log1p(squared_cv)), scale=mean / np.sqrt(1 + squared_cv))


def birth_death(arrival, service, agents, abandon):
    """Erlang A from its balance equations."""
    size = np.arange(agents + 200_000)
    waiting = np.maximum(size - agents, 0)
    log_p = np.r_[
        0, np.cumsum(np.log(arrival / (np.minimum(size, agents) * service + waiting * abandon)[1:]))
    ]
    p = special.softmax(log_p)
    return {
        "p_wait": p[agents:].sum(),
        "mean_queue": p @ waiting,
        "p_abandon": abandon * (p @ waiting) / arrival,
        "occupancy": p @ (size - waiting) / agents,
    }


@pytest.fixture(scope="module")
def center():
    calls = tfh.datasets.simulate_calls(60_000, seed=0, days=5)
    return calls, model(
        "Surv(wait, abandoned) ~ tod(arrival, 1h) * dur(1s, start=1s, stop=300s)", calls
    ).fit()


@pytest.mark.parametrize(
    ("patience", "values", "half_widths"),
    [
        (stats.gamma(2, scale=0.5), [0.246, 0.0378, 11.75, 0.1133], [0.002, 0.00032, 0.075, 0.00072]),
        (lognormal(1, 1), [0.242, 0.0376, 11.42, 0.1094], [0.0026, 0.00032, 0.071, 0.00067]),
        (lognormal(4, 4), [0.210, 0.0349, 14.90, 0.1446], [0.0019, 0.0003, 0.095, 0.00091]),
        (stats.expon(), [0.408, 0.0499, 5.09, 0.0490], [0.00025, 0.000025, 0.0025, 0.000025]),
    ],
)
def test_whitts_table(patience, values, half_widths):
    """Whitt, "Engineering solution of a basic call-center model", tables 2 and 3. The last row is exact."""
    queue = mmng(102, 1, 100, patience)
    found = [1 - queue.p_wait, queue.p_abandon, queue.mean_queue, queue.mean_wait_served]
    assert (np.abs(np.subtract(found, values)) <= 2 * np.array(half_widths)).all()


@pytest.mark.parametrize(
    ("arrival", "service", "agents", "abandon"),
    [
        (0.5, 1, 1, 2),
        (102, 1, 100, 1),
        (9900, 1, 10_000, 0.5),
        (30_000, 1, 10_000, 1),
        (500, 1, 2, 0.1),
        (0.02, 1 / 180, 6, 1 / 400),
        (1, 1, 30, 1),
        (5, 1, 5, 1e4),
    ],
)
def test_exponential_patience_is_a_birth_death_process(arrival, service, agents, abandon):
    expected = birth_death(arrival, service, agents, abandon)
    for patience in (stats.expon(scale=1 / abandon), WaitDistribution([0, 0.3, 2], [abandon] * 3)):
        queue = mmng(arrival, service, agents, patience)
        assert {name: getattr(queue, name) for name in expected} == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("patience", [None, stats.expon(scale=1e10), stats.uniform(1e5, 1)])
def test_long_patience_tends_to_erlang_c(patience):
    blocked = stats.poisson.pmf(10, 8) / stats.poisson.cdf(10, 8)
    waits = blocked / (1 - 0.8 * (1 - blocked))
    queue = mmng(8, 1, 10, patience)
    assert (queue.p_wait, queue.mean_wait) == pytest.approx((waits, waits / 2), rel=1e-7)
    np.testing.assert_allclose(
        queue.service_level([0, 0.7, np.inf]), 1 - waits * np.exp([0, -1.4, -np.inf]), rtol=1e-7
    )


@pytest.mark.parametrize(("arrival", "agents"), [(3, 4), (9999, 10_000), (12, 4)])
def test_fixed_patience_matches_its_closed_form(arrival, agents):
    limit, gap = 0.7, arrival - agents
    within, beyond = np.expm1(gap * limit) / gap, np.exp(gap * limit) / agents
    queue = mmng(arrival, 1, agents, stats.rv_discrete(values=([limit], [1.0])))
    assert queue.p_abandon_given_wait == pytest.approx(beyond / (within + beyond), rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((10, 1, 10, None), "no steady state.*never abandon"),
        ((30, 1, 10, WaitDistribution([0, 1], [0.5, 0])), "no steady state"),
        ((1, 1, 0, None), "agents"),
        ((-1, 1, 2, None), "arrival_rate"),
        ((1, 1, 2, stats.norm(1)), "cannot be negative"),
        ((1, 1, 2, 120), "frozen scipy"),
    ],
)
def test_impossible_queues(arguments, message):
    with pytest.raises(tfh.TFHazardsError, match=message):
        mmng(*arguments)


def test_fitted_peaked_patience_agrees_with_simulation(center):
    patience, arrival, service, agents = center[1].get_distribution("10:00"), 0.04, 1 / 180, 6
    queue, runs = mmng(arrival, service, agents, patience), []
    for seed in range(16):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(arrival)],
            service_distributions=[ciw.dists.Exponential(service)],
            number_of_servers=[agents],
            reneging_time_distributions=[ciw.dists.Sequential(patience.rvs(10_000, seed).tolist())],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(110_000)
        calls = pd.DataFrame(simulation.get_all_records()).query("5000 < arrival_date < 105_000")
        served = calls.record_type == "service"
        runs.append(
            [
                1 - served.mean(),
                calls.waiting_time.mean(),
                calls.waiting_time[served].mean(),
                (served & (calls.waiting_time <= 66)).mean(),
            ]
        )
    exact = [queue.p_abandon, queue.mean_wait, queue.mean_wait_served, queue.service_level(66)]
    assert (np.abs(np.mean(runs, axis=0) - exact) < 3 * stats.sem(runs)).all()


def test_distribution_follows_the_fit_and_is_a_distribution(center):
    res = center[1]
    dist, times = res.get_distribution("10:20"), np.array([1, 30.5, 65, 300])
    np.testing.assert_allclose(
        dist.sf(times) / dist.sf(1), res.predict({"arrival": "10:00"}, "survival", times).iloc[0]
    )
    np.testing.assert_allclose(dist.ppf(dist.cdf([0.5, 65, 4000])), [0.5, 65, 4000])
    x = np.linspace(0, 20_000, 400_001)
    assert dist.mean() == pytest.approx(integrate.trapezoid(dist.sf(x), x), rel=1e-6)
    assert stats.kstest(dist.rvs(5000, random_state=0), dist.cdf).pvalue > 0.001
    assert dist.pdf(64.5) == pytest.approx((dist.cdf(64.501) - dist.cdf(64.499)) / 0.002)
    assert dist.scaled(1.5).sf(100) == pytest.approx(dist.sf(100) ** 1.5)
    assert (dist.cdf(-1), dist.cdf(np.inf), dist.ppf(0), dist.ppf(1)) == (0, 1, 0, np.inf)
    assert dist.rates[-1] == pytest.approx(res.hazard.iloc[2, -15:].mean(), rel=0.1)


def test_the_user_can_set_the_hazard_outside_the_grid(center):
    dist = center[1].get_distribution("10:00", before=0, after=0.5)
    assert (dist.sf(1), dist.sf(302) / dist.sf(300)) == pytest.approx((1, np.exp(-1)))
    with pytest.raises(tfh.DataError, match="not on the arrival axis"):
        center[1].get_distribution("21:00")


def test_distribution_for_given_covariates(res_x):
    low, high = (res_x.get_distribution("09:00", {"x": x, "group": "a"}) for x in (0, 1))
    assert high.cumhazard(20) / low.cumhazard(20) == pytest.approx(np.exp(res_x.params["x"]))
    with pytest.raises(tfh.DataError, match="say which caller"):
        res_x.get_distribution("09:00")


def assert_fewest(res, plan, targets, mean_service):
    pooled = stats.expon(scale=res.model.table.exposure.to_numpy().sum() / res.model.table.counts.sum())

    def meets(rate, agents, patience):
        if agents == 0 or (patience is None and agents <= rate * mean_service):
            return False
        queue, (share, within) = (
            mmng(rate, 1 / mean_service, agents, patience),
            targets.get("service_level", (0, 0)),
        )
        return queue.p_abandon <= targets.get("max_abandon", 1) and queue.service_level(within) >= share

    for row in plan.itertuples():
        for agents, patience in (
            (row.agents, res.get_distribution(row.Index)),
            (row.agents_erlang_a, pooled),
            (row.agents_erlang_c, None),
        ):
            assert meets(row.arrival_rate, agents, patience)
            assert not meets(row.arrival_rate, agents - 1, patience)


@pytest.mark.parametrize(
    "targets",
    [{"max_abandon": 0.03}, {"service_level": (0.8, 20)}, {"max_abandon": 0.02, "service_level": (0.5, 60)}],
)
def test_one_agent_fewer_misses_the_target(center, targets):
    rates = staffing(center[1], 200, **targets)["arrival_rate"]
    assert_fewest(center[1], staffing(center[1], 200, rates, **targets), targets, 200)


def test_one_agent_fewer_misses_the_target_in_january(january_patience):
    targets = {"max_abandon": 0.05, "service_level": (0.8, 20)}
    by_day = staffing(january_patience, 185, **targets)
    plan = staffing(january_patience, 185, by_day["arrival_rate"], **targets)
    assert_fewest(january_patience, plan, targets, 185)
    pd.testing.assert_frame_equal(plan.filter(like="erlang"), by_day.filter(like="erlang"))


def test_arrival_rates_count_every_call(center):
    calls, res = center
    expected = calls.arrival.dt.hour.value_counts().sort_index() / 5 / 3600
    np.testing.assert_allclose(staffing(res, 200, max_abandon=0.05)["arrival_rate"], expected)
    given = staffing(res, 200, arrival_rate=[0] + [0.1] * 11, max_abandon=0.05)
    assert (given["agents"] > 0).tolist() == [False] + [True] * 11


def test_staffing_does_not_depend_on_the_unit(res, calls):
    minutes = model(SMALL.replace("60s", '60s, unit="min"'), calls.assign(wait=calls.wait / 60)).fit()
    one, other = staffing(res, 120, service_level=(0.8, 30)), staffing(minutes, 2, service_level=(0.8, 0.5))
    pd.testing.assert_frame_equal(
        *(plan.drop(columns=["arrival_rate", "busy_arrival_rate", "mean_wait"]) for plan in (one, other))
    )


def test_staffing_says_what_it_lacks(res, calls):
    for options, message in (
        ({}, "Give a target"),
        ({"max_abandon": 5}, "between 0 and 1"),
        ({"service_level": 0.8}, "a share and a time"),
    ):
        with pytest.raises(tfh.TFHazardsError, match=message):
            staffing(res, 100, **options)
    with pytest.raises(tfh.NotAvailableError, match="Give arrival_rate"):
        staffing(model(SMALL, calls.assign(arrival=calls.arrival.dt.time)).fit(), 100, max_abandon=0.1)
    with pytest.warns(tfh.TFHazardsWarning, match="may be too low"):
        staffing(model(SMALL, calls, subset="x > 0").fit(), 100, max_abandon=0.1)
