"""Plans from a log's own service times: against algebra, known truths, and their replay."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from helpers import EACH_MONTH, PLAIN, center_log, model, office

import tfhazards_sm as tfh
from tfhazards_sm.queueing import replay, staffing
from tfhazards_sm.queueing.demand import in_parts, offered_loads

TARGET, NOON = {"service_level": (0.8, "20s")}, pd.Timestamp("2024-03-04 12:00")


def fitted(calls, formula=PLAIN):
    return model(formula.format("abandoned"), calls).fit()


def gaps(plan, replayed):
    """The replay's service level over the promise, and the root mean square of that by interval."""
    has_calls = replayed.table.calls > 0
    gap, weights = (
        (replayed.table.service_level - plan.service_level)[has_calls],
        replayed.table.calls[has_calls],
    )
    return np.average(gap, weights=weights), np.sqrt(np.average(gap**2, weights=weights))


def large_center(seed, days=28):
    """About 100 agents at the peak; service varies by a third with the hour, and a tenth with the day."""
    return center_log(
        lambda hour: 1000 * np.exp(-0.5 * ((hour - 13) / 3) ** 2) * ((hour >= 7) & (hour < 21)),
        days,
        seed,
        lambda hour: 290 * (1 + np.sin(hour / 2) / 3),
        by_day=0.1,
    )


@pytest.fixture(scope="module")
def log():
    return center_log(office(240), 10, service=lambda hour: np.where(hour < 10, 180, 420))


@pytest.fixture(scope="module")
def fit(log):
    return fitted(log)


@EACH_MONTH
@pytest.mark.filterwarnings("ignore:The plan staffs hours|One day alone raises")
def test_a_real_month_keeps_its_promise(month):
    res = fitted(month)
    plan = staffing(res, calls=month, **TARGET)
    gap, by_interval = gaps(plan, replay(res, month, plan))
    assert (-0.015 <= gap <= 0.03, by_interval < 0.065) == (True, True), (gap, by_interval)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_a_large_center_keeps_its_promise_which_one_service_time_breaks(seed):
    calls = large_center(seed)
    res = fitted(calls)
    plan = staffing(res, calls=calls, **TARGET)
    gap, by_interval = gaps(plan, replay(res, calls, plan))
    assert 90 < plan.agents.max() < 125
    assert (-0.015 <= gap <= 0.03, by_interval < 0.065) == (True, True), (gap, by_interval)
    flat = staffing(res, calls.service_time[~calls.abandoned].mean(), **TARGET)
    assert gaps(flat, replay(res, calls, flat))[1] > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_so_it_does_by_the_hour_in_which_the_load_moves(seed):
    calls = large_center(seed)
    res = fitted(calls, PLAIN.replace("15min", "1h"))
    plan = staffing(res, calls=calls, **TARGET)
    assert -0.015 <= gaps(plan, replay(res, calls, plan))[0] <= 0.03


def test_rates_slope_within_an_interval_only_along_a_ramp():
    found = in_parts(np.array([[4.0, 8, 12, 12, 40, 40, 0]]))[0]
    np.testing.assert_allclose(found[:2].ravel(), 2.5 + np.arange(8))
    np.testing.assert_allclose(found[2:], np.array([12, 12, 40, 40, 0])[:, None] * np.ones(4))


@pytest.mark.parametrize("by", [None, "weekday"])
def test_an_export_from_noon_to_noon_holds_no_quiet_half_days(by):
    calls = center_log(lambda hour: 60, 8)
    calls = calls[calls.arrival.between("2024-03-04 12:00", "2024-03-11 12:00")]
    res = fitted(calls, PLAIN.replace("15min", "2h"))
    for plan in (staffing(res, calls=calls, by=by, agents=9), staffing(res, 300, by=by, agents=9)):
        assert plan.calls[:12].mean() == pytest.approx(120, rel=0.06)
    assert replay(res, calls, 30).total.occupancy == pytest.approx(5 / 30, rel=0.04)


def test_a_long_tail_is_no_sign_of_calls_never_closed():
    calls = center_log(office(600), 10, spread=1.5)
    plan = staffing(fitted(calls), calls=calls, agents=60)
    mean = np.average(plan.mean_service, weights=plan.calls)
    assert mean == pytest.approx(calls.service_time[~calls.abandoned].mean(), rel=0.01)


def test_the_service_time_and_the_load_follow_the_hour(fit, log):
    plan = staffing(fit, calls=log, **TARGET)
    truth = np.repeat([180, 420], 8)
    np.testing.assert_allclose(plan.mean_service, truth, rtol=0.15)
    assert plan.load[2:8].mean() == pytest.approx(12, rel=0.05)
    assert plan.load[10:].mean() == pytest.approx(28, rel=0.05)
    np.testing.assert_allclose(plan.calls, log.groupby(log.arrival.dt.floor("15min").dt.time).size() / 10)


def test_the_load_is_the_mean_number_of_calls_in_hand():
    """Counted, with agents enough for all: long calls in short intervals, which the rate alone misses."""
    calls = center_log(lambda hour: office(300)(hour) * (1 + (hour % 1 < 0.5)), 30, service=lambda _: 900)
    calls = calls.assign(service_time=np.random.default_rng(1).exponential(900, len(calls)))
    res = fitted(calls)
    counted = replay(res, calls[~calls.abandoned], 1000).table.occupancy * 1000 / (1 - calls.abandoned.mean())
    plan = staffing(res, calls=calls, agents=1000)
    np.testing.assert_allclose(plan.load, counted, rtol=0.04)
    assert (staffing(res, 900, agents=1000).load / counted).iloc[0] > 2


def test_the_lag_by_algebra():
    """From empty, the mean of 10 (1 - exp(-2 t)) over the first interval; then its decay."""
    lags, first = np.full((1, 3), 0.5), 1 - np.exp(-2)
    loads = offered_loads(np.array([[10.0, 0, 0]]), lags, None)[0]
    np.testing.assert_allclose(loads, [10 - 5 * first, 5 * first**2, 5 * first**2 * np.exp(-2)])
    # Where days join, a steady load has no start.
    np.testing.assert_allclose(
        offered_loads(np.full((2, 30), 7.0), np.full((2, 30), 0.5), np.array([0, 0])), 7
    )


def test_a_slow_day_is_planned_for_and_chance_is_not():
    calls = center_log(office(600), 10)
    res, slow = fitted(calls), calls.arrival.dt.day == 6
    alike = staffing(res, calls=calls, by="date", agents=60).mean_service
    assert alike.max() / alike.min() < 1.08
    varied = calls.assign(service_time=calls.service_time * np.where(slow, 1.5, 1))
    by_day = staffing(res, calls=varied, by="date", agents=60).mean_service.groupby("date").mean()
    np.testing.assert_allclose(by_day, np.where(by_day.index.day == 6, 450, 300), rtol=0.06)


def test_a_given_service_time_has_no_lag_and_the_log_gives_the_fits_days(fit, log):
    plan = staffing(fit, 300, **TARGET)
    np.testing.assert_allclose(plan.load, plan.arrival_rate * 300)
    pd.testing.assert_frame_equal(staffing(fit, 300, calls=log.drop(columns="service_time"), **TARGET), plan)
    with pytest.raises(tfh.TFHazardsError, match="give the log as calls=, or give mean_service="):
        staffing(fit, **TARGET)
    with pytest.raises(tfh.TFHazardsError, match="by name, as calls="):
        staffing(fit, log, **TARGET)


def test_only_answered_calls_give_service_times(fit, log):
    plan = staffing(fit, calls=log, **TARGET)
    for filler in (log.wait, -1, np.nan):
        other = log.assign(service_time=log.service_time.mask(log.abandoned, filler))
        pd.testing.assert_frame_equal(staffing(fit, calls=other, **TARGET), plan)


@pytest.mark.parametrize(
    ("columns", "expression"),
    [
        (lambda s: {"talk": s - 1, "wrap": 1}, "talk + wrap"),
        (lambda s: {"in minutes": s / 60}, "`in minutes` * 60"),
        (lambda s: {"talk": pd.to_timedelta(s - 1, "s")}, "talk + 1"),
        (
            lambda s: {"talk": [f"{x // 60:.0f}:{x % 60:02.0f}" for x in (s - 1).clip(0)], "wrap": "0:01"},
            "talk + wrap",
        ),
        (lambda s: {"a": NOON, "b": NOON + pd.to_timedelta(s - 1, "s"), "wrap": 1}, "b - a + wrap"),
        (lambda s: {"a": "23:59:59", "b": pd.to_datetime(s - 1, unit="s").dt.strftime("%H:%M:%S")}, "b - a"),
    ],
)
def test_service_times_may_be_an_expression(log, columns, expression):
    res = fitted(log, PLAIN.replace("1s", '1s, format="mm:ss"'))
    other = log.drop(columns="service_time").assign(**columns(log.service_time))
    found = staffing(res, calls=other, service_time=expression, agents=20)
    pd.testing.assert_frame_equal(found, staffing(res, calls=log, agents=20))


@pytest.mark.parametrize("growth", [0.7, 1.4])
@pytest.mark.slow
def test_growth_is_a_center_with_that_many_calls(growth):
    calls, larger = (center_log(office(300 * factor), 20, seed) for seed, factor in enumerate((1, growth)))
    res = fitted(calls)
    plan = staffing(res, calls=calls, growth=growth, **TARGET)
    np.testing.assert_allclose(plan.calls, staffing(res, calls=calls, **TARGET).calls * growth)
    assert plan.agents.sum() == pytest.approx(staffing(res, calls=larger, **TARGET).agents.sum(), rel=0.03)
    grown = replay(res, calls, plan, growth=growth)
    assert grown.total.calls == pytest.approx(len(calls) * growth, rel=0.005)
    assert -0.015 <= gaps(plan, grown)[0] <= 0.03


@pytest.mark.slow
def test_a_forecast_allows_for_the_days_service_times():
    """Planned for the true rates, and replayed on other days of the same center."""
    calls, later = (center_log(office(600), 60, seed) for seed in (0, 1))
    paces = np.exp(0.15 * np.sqrt(3) * np.linspace(-1, 1, 60))
    calls, later = (
        c.assign(service_time=c.service_time * paces[c.arrival.dt.dayofyear - 64]) for c in (calls, later)
    )
    res = fitted(calls)
    plan = staffing(res, calls=calls, arrival_rate=600 / 3600, **TARGET)
    assert -0.015 <= gaps(plan, replay(res, later, plan))[0] <= 0.03


def test_a_forecasts_weekend_gets_the_weekends_service_time():
    calls = center_log(office(), 28)
    calls["service_time"] *= np.where(calls.arrival.dt.day_name().str.startswith("S"), 1.5, 1)
    rates = pd.DataFrame(np.full((7, 16), 120 / 3600), pd.date_range("2024-04-01", periods=7))
    plan = staffing(fitted(calls), calls=calls, arrival_rate=rates, by="date", **TARGET)
    np.testing.assert_allclose(plan.mean_service.groupby("date").mean(), [300] * 5 + [450] * 2, rtol=0.05)


def test_hours_in_which_nobody_waited_get_agents():
    calls = center_log(lambda hour: np.where((hour >= 7) & (hour < 22), 60, 10), 10)
    night = ~calls.arrival.dt.hour.between(7, 21)
    calls.loc[night, ["wait", "abandoned", "service_time"]] = 0, False, 300
    res = fitted(calls)
    plan = staffing(res, calls=calls, **TARGET)
    assert (len(plan), plan.index[0], set(plan.agents[1:24]) <= {2, 3}) == (96, dt.time(0), True)
    for roster in (plan, plan.agents.to_numpy()):
        replayed = replay(res, calls, roster)
        assert (replayed.total.calls, replayed.excluded) == (len(calls), {})
    with pytest.warns(tfh.TFHazardsWarning, match="replay leaves out 00:00-07:00 and 22:00-24:00"):
        assert len(replay(res, calls, 5).table) == len(res.hazard)
    forecast = staffing(res, calls=calls, arrival_rate=plan.arrival_rate, **TARGET)
    np.testing.assert_allclose(forecast.calls, plan.calls)
    with pytest.warns(tfh.TFHazardsWarning, match="arrival_rate has calls outside 07:00-22:00"):
        staffing(res, 300, plan.arrival_rate, **TARGET)
    with pytest.warns(tfh.TFHazardsWarning, match=f"{night.sum()} calls came outside 07:00-22:00"):
        staffing(res, 300, **TARGET)
    stated = fitted(calls, PLAIN.replace("15min", '15min, start="07:00", stop="22:00"'))
    assert staffing(stated, calls=calls, **TARGET).attrs["excluded"] == {"arrival out of range": night.sum()}


def test_stray_calls_open_no_day(log):
    strays = log[:4].assign(arrival=pd.date_range("2024-03-16 11:00", periods=4))
    calls = pd.concat([log, strays], ignore_index=True)
    plan = staffing(fitted(calls), 300, agents=25)
    np.testing.assert_allclose(plan.load, staffing(fitted(log), 300, agents=25).load)
    assert plan.attrs["excluded"] == {"on near-empty days": 4}


def test_a_surge_is_named_and_the_busy_day_is_no_better_than_the_promise():
    calls = center_log(office(50))
    surge = center_log(lambda hour: 550 * (hour // 1 == 10), 1, 1).assign(
        abandoned=True, wait=15, service_time=0
    )
    both = pd.concat([calls, surge], ignore_index=True)
    with pytest.warns(
        tfh.TFHazardsWarning, match=r"2024-03-04 at 10:00-11:.5? ?.*\(\d\d agents at 10:.., and [5-7] without"
    ):
        plan = staffing(fitted(both), calls=both, **TARGET)
    assert (plan.busy_service_level <= plan.service_level + 1e-9).all()
    assert (plan.busy_p_abandon >= plan.p_abandon - 1e-9).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.assign(service_time=c.service_time / 60), r"is 5(\.\d)? s, which is very short"),
        (lambda c: c.assign(service_time=c.service_time * 1000), "very long"),
        (
            lambda c: c.assign(service_time=c.service_time.mask(c.index % 2 == 0)),
            "answered calls have no service time",
        ),
        (lambda c: c[~c.abandoned], "None of the calls was abandoned"),
        (lambda c: c.assign(arrival=c.arrival.dt.floor("h")), "rounds its arrivals to 1 h"),
        (
            lambda c: c.assign(abandoned=c.abandoned | (c.arrival.dt.hour == 9)),
            r"seems to be closed \(09:00-10:00\): of their [\d,]+ calls, none",
        ),
    ],
)
def test_what_is_doubtful_is_doubted_once(fit, log, change, message):
    with pytest.warns(tfh.TFHazardsWarning, match=message) as caught:
        staffing(fit, calls=change(log), max_occupancy=0.9)
    assert len(caught) == 1


def test_calls_that_were_never_closed_do_not_set_the_mean(fit, log):
    stuck = log.index[~log.abandoned][[5, 50, 500]]
    with pytest.warns(
        tfh.TFHazardsWarning, match=f"3 of .* raise their mean .* 72.0 hours, in row {stuck[0]}"
    ):
        plan = staffing(
            fit,
            calls=log.assign(service_time=log.service_time.mask(log.index.isin(stuck), 3 * 86400)),
            **TARGET,
        )
    np.testing.assert_allclose(plan.load, staffing(fit, calls=log, **TARGET).load, rtol=0.01)


def test_calls_that_a_system_closes_after_two_hours_do_not_either(fit, log):
    times = log.service_time.mask(log.index % 200 == 0, 7200).clip(upper=7200)
    with pytest.warns(tfh.TFHazardsWarning, match="The longest is 2.0 hours"):
        plan = staffing(fit, calls=log.assign(service_time=times), **TARGET)
    assert plan.load.sum() == pytest.approx(staffing(fit, calls=log, **TARGET).load.sum(), rel=0.01)


def test_a_fit_of_being_answered_is_doubted(log):
    with pytest.warns(
        tfh.TFHazardsWarning, match=r"In Surv\(wait, ~abandoned\), the events are the calls that were served"
    ):
        staffing(model(PLAIN.format("~abandoned"), log).fit(), calls=log, **TARGET)


def test_rounded_arrivals_are_spread_and_dates_alone_refused(log):
    hourly = log.assign(arrival=log.arrival.dt.floor("h"))
    res = fitted(hourly)
    with pytest.warns(tfh.TFHazardsWarning, match="rounds its arrivals"):
        np.testing.assert_allclose(staffing(res, calls=hourly, **TARGET).calls, np.full(16, 60), rtol=0.15)
    with pytest.warns(tfh.TFHazardsWarning, match="seem to be rounded"):
        staffing(res, 300, **TARGET)
    with pytest.raises(tfh.DataError, match="dates alone"):
        staffing(res, calls=log.assign(arrival=log.arrival.dt.floor("D")), **TARGET)


def test_a_sample_gives_no_rates_but_its_fit_plans_the_whole_log(fit, log):
    sample = log[::2].assign(w=lambda rows: 1 + rows.index % 3)
    res = model(PLAIN.format("abandoned"), sample, weights="w").fit()
    with pytest.raises(tfh.NotAvailableError, match="sampling weights"):
        staffing(res, calls=sample, **TARGET)
    with pytest.warns(tfh.TFHazardsWarning, match="sampling weights"):
        replay(res, sample, 20)
    np.testing.assert_allclose(
        staffing(res, calls=log, **TARGET).load, staffing(fit, calls=log, **TARGET).load
    )


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "weekday"])
@pytest.mark.parametrize("per_hour", [4, 30, 600])
def test_clean_logs_give_no_warning(per_hour, by):
    for seed in range(8):
        calls = center_log(lambda hour: per_hour * ((hour >= 8) & (hour < 18)), 28, seed, by_day=0.1)
        assert staffing(fitted(calls), calls=calls, by=by, **TARGET).agents.sum() > 0
