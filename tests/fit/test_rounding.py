"""Rounded times keep their rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import model, saved, weibull_cohort

import tfhazards_sm as tfh

ROUNDERS = {"up": np.ceil, "down": np.floor, "nearest": np.round}
WAYS = pytest.mark.parametrize("how", ROUNDERS)


def rounded_cohort(how, n=1500, seed=0):
    return weibull_cohort(n, seed).assign(t=lambda d: ROUNDERS[how](d.t))


@pytest.mark.parametrize("axis", ["0.25", "1, start=2, stop=9", "3"])
@WAYS
def test_a_rounded_row_counts_once(how, axis):
    cohort = rounded_cohort(how)
    res = model(f'Surv(t, e) ~ dur({axis}, rounded="{how}") + x', cohort).fit()
    used = cohort.loc[res.resid_martingale.index]
    assert res.nobs == len(used) == len(cohort) - sum(res.model.table.excluded.values())
    np.testing.assert_array_equal(res.model.exog[:, 0], used.x)
    assert res.resid_martingale.sum() == pytest.approx(0, abs=0.5)
    assert tfh.compare(res, data=cohort).table.log_score.idxmax() == "tF-Hazards"


@WAYS
def test_the_table_is_that_of_exits_spread_by_hand(how):
    cohort = rounded_cohort(how).assign(e=lambda d: d.e | (d.t == d.t.max()))
    top = cohort.t + {"up": 0, "nearest": 0.5, "down": 1}[how]
    bottom = np.maximum(top - 1, 0)
    spread = pd.concat([cohort.assign(t=bottom + (top - bottom) * (k + 0.5) / 4) for k in range(4)])
    found = model(f'Surv(t, e) ~ dur(0.25, start=1, stop=8, rounded="{how}")', cohort).table
    expected = model("Surv(t, e) ~ dur(0.25, start=1, stop=8)", spread).table
    np.testing.assert_allclose(4 * found.events, expected.events)
    np.testing.assert_allclose(4 * found.exposure, expected.exposure)


def test_the_bootstrap_draws_rounded_rows_whole():
    """Drawn piece by piece, a row's four pieces would average out."""
    res = model('Surv(t, e) ~ dur(0.25, rounded="up") + x', rounded_cohort("up", 600)).fit()
    assert res.bootstrap(150, seed=0, n_jobs=1).bse["x"] == pytest.approx(res.bse["x"], rel=0.2)


@WAYS
def test_new_rows_are_predicted_as_the_fits_own_are(how):
    cohort = rounded_cohort(how).assign(a=lambda d: np.minimum(d.t, 3) * 0.9 * (d.index % 2))
    res = model(f'Surv(a, t, e) ~ dur(1, stop=20, rounded="{how}") + x', cohort).fit()
    for which in ("hazard", "cumhazard"):
        own = res.predict(None, which, conditional_after="a")
        pd.testing.assert_series_equal(res.predict(cohort, which, conditional_after="a"), own)
    assert own.sum() == pytest.approx(cohort.e.sum(), rel=0.01)


def test_a_condition_before_the_stated_start_is_that_of_the_start():
    cohort = weibull_cohort(500, 0).query("t > 2").assign(a=0.0)
    res = model("Surv(a, t, e) ~ dur(1, start=2, stop=20)", cohort).fit()
    for rows in (None, cohort):
        found = res.predict(rows, "survival", conditional_after="a")
        np.testing.assert_allclose(found, res.predict(cohort, "survival"))


def split_at(whole, cut):
    """Rows that outlast their cut become two, and `later` marks the second."""
    whole, cut = whole.assign(a=0.0, later=0), pd.Series(cut, whole.index)
    long = whole[whole.t > cut]
    return pd.concat([whole[whole.t <= cut], long.assign(t=cut, e=False), long.assign(a=cut, later=1)])


@pytest.mark.parametrize("width", [1, 0.5])
@WAYS
def test_with_an_id_a_switch_that_does_nothing_has_no_effect(how, width):
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"t": np.minimum(ROUNDERS[how](rng.exponential(5, 20_000)), 10)})
    rows = split_at(whole.assign(e=whole.t < 10), rng.integers(1, 8, 20_000))
    res = model(f'Surv(a, t, e) ~ dur({width}, stop=8, rounded="{how}") + later', rows, id=rows.index).fit()
    assert abs(res.tvalues["later"]) < 2.5
    assert res.hazard.mean(axis=None) == pytest.approx(0.2, rel=0.04)


@pytest.mark.parametrize("how", ["up", "down"])
def test_a_switch_at_a_known_time_keeps_its_effect(how):
    """Rounded down, those who die in the year of their switch have a row that ends as it begins."""
    rng = np.random.default_rng(0)
    cut, draw = rng.integers(1, 8, 20_000), rng.exponential(10, 20_000)
    death = pd.DataFrame({"t": np.where(draw < cut, draw, cut + (draw - cut) / 2), "e": True})
    rows = split_at(death, cut).assign(t=lambda d: ROUNDERS[how](d.t))
    res = model(f'Surv(a, t, e) ~ dur(1, stop=9, rounded="{how}") + later', rows, id=rows.index).fit()
    assert res.params["later"] == pytest.approx(np.log(2), abs=0.05)


@pytest.mark.parametrize("sign", ["counts", "order", "column", "dask"])
def test_rounded_rows_that_continue_each_other_are_named(sign):
    rng = np.random.default_rng(0)
    whole = rounded_cohort("up").drop(columns="x")
    rows = split_at(whole, np.where(rng.random(1500) < (1 if sign in ("counts", "dask") else 0.1), 3, 99))
    rows = rows.assign(patient=rows.index) if sign == "column" else rows
    rows = rows.sort_index(kind="stable") if sign == "order" else rows.sample(frac=1, random_state=0)
    rows = rows.reset_index(drop=True)
    with pytest.warns(tfh.TFHazardsWarning, match='id="patient"' if sign == "column" else "continue others"):
        model('Surv(a, t, e) ~ dur(1, rounded="up")', dd.from_pandas(rows, 3) if sign == "dask" else rows)


@pytest.mark.parametrize("order", [[], ["a"], ["t"], ["a", "t"], ["family", "a"]])
def test_late_entry_at_whole_ages_is_not_taken_for_a_split(order):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        n, span = rng.choice([40, 300, 3000]), rng.choice([2, 5, 30])
        entry = rng.integers(0, span, n) + rng.choice([0, 50])
        rows = pd.DataFrame({"a": entry, "t": entry + rng.geometric(0.2, n), "e": rng.random(n) < 0.4})
        rows = rows.assign(born=1950 - entry + rng.integers(3, size=n), family=rng.integers(n // 2, size=n))
        assert model('Surv(a, t, e) ~ dur(1, rounded="up")', rows.sort_values(order)).nobs > 0.9 * n


@pytest.mark.parametrize("how", ["down", "nearest"])
def test_how_splits_are_read_is_settled_once_and_not_by_one_row(how):
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"t": ROUNDERS[how](rng.exponential(5, 8000)), "e": True, "who": np.arange(8000)})
    rows = split_at(whole, rng.integers(1, 8, 8000)).reset_index(drop=True)
    rows.loc[len(rows) - 1, "t"] = rows.a.iloc[-1]
    res = model(f'Surv(a, t, e) ~ dur(1, stop=99, rounded="{how}") + later', rows, id="who").fit()
    assert abs(res.tvalues["later"]) < 2.5
    assert res.model.table.counts.sum() == 8000
    assert "at the end of that unit" in " ".join(str(res.summary()).split())
    own, alone = res.predict(None, "cumhazard", conditional_after="a"), rows[rows.who == rows.who.iloc[-1]]
    found = tfh.load(saved(res)).predict(alone, "cumhazard", conditional_after="a")
    np.testing.assert_allclose(found, own[alone.index])


def poisson_rows(how, rate, end):
    """A row up to each event of 4,000 Poisson processes, and one to the end."""
    rng, end = np.random.default_rng(0), np.broadcast_to(end, 4000)
    who = np.repeat(np.arange(4000), rng.poisson(rate * end))
    events = pd.DataFrame({"who": who, "t": rng.uniform(0, end[who]), "e": True})
    rows = pd.concat([events, pd.DataFrame({"who": np.arange(4000), "t": end, "e": False})])
    rows = rows.sort_values(["who", "t"], ignore_index=True)
    rows["t"] = rows.t if how == "exact" else ROUNDERS[how](rows.t)
    return rows.assign(a=rows.groupby("who").t.shift(fill_value=0.0), x=rows.who % 2)


@WAYS
def test_events_in_one_unit_invent_no_effect_of_earlier_ones_in_any_order(how):
    rows = poisson_rows(how, 1.0, np.linspace(2, 20, 4000).clip(max=10))
    rows["earlier"] = rows.duplicated("who") * 1
    formula = f'Surv(a, t, e) ~ dur(1, stop=9, rounded="{how}") + earlier'
    res, reverse = (model(formula, each, id="who").fit() for each in (rows, rows[::-1]))
    assert abs(res.tvalues["earlier"]) < 2.5
    np.testing.assert_allclose(reverse.model.table.exposure, res.model.table.exposure)
    np.testing.assert_allclose(reverse.params, res.params, rtol=1e-5)


@WAYS
def test_a_fixed_end_of_follow_up_leaves_the_last_bins_level(how):
    death = np.random.default_rng(0).exponential(10, 40_000)
    rows = pd.DataFrame({"t": ROUNDERS[how](death.clip(max=10)), "e": death < 10})
    res = model(f'Surv(t, e) ~ dur(1, rounded="{how}")', rows).fit()
    np.testing.assert_allclose(res.hazard.iloc[0, -3:], 0.1, rtol=0.06)


@pytest.mark.parametrize("frame", [lambda rows: rows, lambda rows: dd.from_pandas(rows, 3)])
def test_an_end_of_follow_up_that_was_rounded_down_is_named(frame):
    death = np.sort(np.random.default_rng(0).exponential(10, 2000))
    rows = pd.DataFrame({"t": np.floor(death.clip(max=10.6)), "e": death < 10.6})
    counts = f"{(rows.e & (rows.t == 10)).sum()} events and {(~rows.e).sum()} censored.*stop=10 "
    with pytest.warns(tfh.TFHazardsWarning, match=counts):
        model('Surv(t, e) ~ dur(1, rounded="down")', frame(rows))
    res = model('Surv(t, e) ~ dur(1, stop=10, rounded="down")', frame(rows)).fit()
    np.testing.assert_allclose(res.hazard, 0.1, rtol=0.15)


@pytest.mark.parametrize("width", [1, 0.5])
@WAYS
def test_recurrent_events_that_are_rounded_are_all_kept_and_in_their_place(how, width):
    """At 0.45 and 0.9 a unit, many fall in the unit of the last."""
    rows = poisson_rows(how, 0.45 * (1 + np.arange(4000) % 2), 12.0)
    res = model(f'Surv(a, t, e) ~ dur({width}, stop=11, rounded="{how}") + x', rows, id="who").fit()
    table, census = res.model.table, res.model.record.census
    assert census.events + census.events_past_stop == rows.e.sum()
    np.testing.assert_allclose(table.exposure, 4000 * width)
    assert res.params["x"] == pytest.approx(np.log(2), abs=0.035)
    np.testing.assert_allclose(table.rates.iloc[0, 1:], 0.675, rtol=0.08)


@pytest.mark.parametrize("sign", ["index", "switch"])
def test_a_few_split_rows_in_no_order_are_named_too(sign):
    whole = rounded_cohort("up").drop(columns="x")
    rows = split_at(whole, np.where(whole.index % 8, 99, whole.index % 5 + 1)).sample(frac=1, random_state=0)
    rows, term = (rows, "") if sign == "index" else (rows.reset_index(drop=True), " + later")
    with pytest.warns(tfh.TFHazardsWarning, match="id=data.index" if sign == "index" else "continue others"):
        model('Surv(a, t, e) ~ dur(1, rounded="up")' + term, rows)


def test_a_common_end_of_follow_up_does_not_make_recurrent_events_seem_rounded():
    rows = poisson_rows("exact", 0.2, 12.0)
    assert model("Surv(a, t, e) ~ dur(0.5)", rows, id="who").table.counts.sum() == rows.e.sum()
