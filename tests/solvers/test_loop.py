"""The search for a loop, against known hazards."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import looped, model, saved, words
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import tfhazards_sm as tfh

T = np.arange(200) + 0.5
DECAY = 0.0015 + 0.003 * np.exp(-T / 30)
DURATION = "dur(1s, stop=200s)"
POOLED, BY_HOUR = (f"Surv(wait, event) ~ {axes}" for axes in (DURATION, f"tod(arrival, 1h) * {DURATION}"))
HOURS = np.linspace(0, 1, 8)[:, None]
LOOPS = {
    "plain": ({}, 25.9),
    "late": ({"first": 88}, 25.9),
    "fading": ({"fade": 0.7, "rise": 5}, 25.9),
    "short": ({"period": 6.4, "first": 4, "width": 0.7, "rise": 1.5}, 6.4),
    "three": ({"period": 70, "first": 40, "width": 3}, 70),
    "under four bins": ({"period": 2.6, "first": 2, "width": 0.4, "rise": 1.5}, 2.6),
    "dips": ({"period": 31, "rise": -0.85, "width": 3}, 31),
}


def with_period(formula, period):
    return formula.replace("stop=200s", f"stop=200s, period={period}")


def draw(hazard, n, seed, **options):
    options = {"interval": "1h", "censoring_mean": 150} | options
    return tfh.datasets.simulate_from_hazard(np.atleast_2d(hazard), n, seed, **options)


def loss(res, hazard):
    found = res.hazard.to_numpy()
    return float(
        ((hazard * np.log(hazard / found) - hazard + found) * res.model.table.exposure.to_numpy()).sum()
    )


def covered(band, truth):
    return float(((band.lower <= truth) & (truth <= band.upper)).mean())


@pytest.fixture(scope="module")
def looping_calls():
    """The first layer has no loop."""
    rng, n = np.random.default_rng(0), 24_000
    x, centre = rng.normal(size=n), rng.integers(30, size=n)
    hazard = (1.5 - HOURS) * DECAY + (0.2 + HOURS**2) * 0.002 * looped(T, rise=6)
    risk = np.exp(0.3 * x + rng.normal(0, 0.3, 30)[centre])
    return draw(hazard, n, rng, relative_risk=risk, days=12).assign(x=x, centre=centre, kind=centre % 2)


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_is_found_and_helps(name):
    options, period = LOOPS[name]
    hazard = DECAY * looped(T, **options)
    calls = draw(hazard, 20_000, 0)
    res, without = model(POOLED, calls).fit(), model(with_period(POOLED, None), calls).fit()
    assert res.period == pytest.approx(period, rel=0.02)
    assert without.period is None
    assert loss(res, hazard) < 0.8 * loss(without, hazard)


@pytest.mark.parametrize(
    "hazard",
    [
        DECAY,
        0.002 + 0.2 * (T == 60.5),
        DECAY * looped(T, 60, 60, fade=0.0),
        0.002 + 0.05 * np.isin(T, [60.5, 120.5]),
    ],
    ids=["smooth", "a time-out", "one bump", "two spikes"],
)
def test_with_no_loop_the_fit_is_that_which_looks_for_none(hazard):
    calls = draw(hazard, 20_000, 0)
    res, without = model(POOLED, calls).fit(), model(with_period(POOLED, None), calls).fit()
    assert res.period is None
    pd.testing.assert_frame_equal(res.conf_band("duration"), without.conf_band("duration"), check_exact=True)


@pytest.mark.parametrize(
    ("terms", "rank"), [("", 1), ("", 2), (" + x + frailty(centre)", 1), (" + tv(x, df=3)", 1)]
)
def test_the_smoothing_gives_the_fit_again_and_is_saved(looping_calls, terms, rank):
    res = model(BY_HOUR + terms, looping_calls, rank=rank).fit()
    assert res.period == pytest.approx(25.9, abs=0.2)
    loaded = tfh.load(saved(res))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.conf_band("duration"), res.conf_band("duration"))
    again = res.model.fit(smoothing=pickle.loads(pickle.dumps(loaded.smoothing)))
    assert again.period == tfh.load(saved(again)).period == res.period
    np.testing.assert_allclose(again.hazard, res.hazard, rtol=5e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_smoothing_leads_back_to_the_same_of_several_optima(seed):
    """A few events leave three layers many ways to share them."""
    calls = draw((1.5 - HOURS) * DECAY + (0.2 + HOURS**2) * 0.002 * looped(T, rise=6), 1000, seed)
    res = model(BY_HOUR, calls, rank=3).fit()
    again = res.model.fit(smoothing=tfh.load(saved(res)).smoothing)
    np.testing.assert_allclose(again.hazard, res.hazard, rtol=0.05)


def test_the_smoothing_brings_its_loop_to_other_bins(looping_calls):
    smoothing = model(POOLED, looping_calls).fit().smoothing
    later = model(POOLED.replace("1s,", "2s, start=10s,"), looping_calls).fit(smoothing=smoothing)
    assert later.period == pytest.approx(25.9, abs=0.2)
    assert later.hazard.iloc[0].loc[50:76].idxmax() == 62
    assert model(POOLED.replace("1s,", "20s,"), looping_calls).fit(smoothing=smoothing).period is None
    assert model(with_period(POOLED, None), looping_calls).fit(smoothing=smoothing).period is None
    assert model(with_period(POOLED, "26s"), looping_calls).fit(smoothing=smoothing).edf < 30
    as_many = model("Surv(wait, event) ~ dur(2, stop=400)", looping_calls).fit(smoothing=smoothing)
    assert as_many.period == later.period


@pytest.mark.parametrize("earlier", ['"auto"', None])
def test_another_period_than_the_smoothings_is_fitted_afresh(earlier):
    """Thirteen cycles of 15 s end four bins short of thirteen of 15.3 s."""
    calls = draw(DECAY * looped(T, 15.3, 8), 20_000, 0)
    stated = model(with_period(POOLED, "15s"), calls)
    given = stated.fit(smoothing=model(with_period(POOLED, earlier), calls).fit().smoothing)
    np.testing.assert_allclose(given.hazard, stated.fit().hazard, rtol=5e-3)


@pytest.mark.parametrize(
    "hazard", [DECAY * looped(T, 60, 60, fade=0.0), 0.002 + 0.2 * (T == 60.5)], ids=["a bump", "a spike"]
)
@pytest.mark.parametrize("operator", "*+")
def test_one_peak_does_not_bear_out_a_stated_period(hazard, operator):
    formula, calls = BY_HOUR.replace("*", operator), draw(hazard + 0 * HOURS, 20_000, 0)
    stated, without = (model(with_period(formula, each), calls).fit() for each in ("45s", None))
    assert "is no better than a flexible curve" in words(stated)
    pd.testing.assert_frame_equal(stated.hazard, without.hazard)


def test_a_loop_that_given_smoothing_leaves_no_room_for_is_not_denied(looping_calls):
    res = model(with_period(POOLED, "25.9s"), looping_calls).fit(smoothing=0.1)
    assert "With the smoothing that was given, a loop of 25.9 s adds nothing" in words(res)


@pytest.mark.parametrize("size", [2000, 3000])
def test_too_few_rounds_never_lose_a_loop_silently(size):
    built = model(POOLED, draw(DECAY * looped(T), size, 0))
    for maxiter in range(2, 32, 2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = built.fit(maxiter=maxiter)
        assert res.period is not None or ConvergenceWarning in [each.category for each in caught]
        assert all(f"did not converge in {maxiter} iterations" in str(each.message) for each in caught)


def test_too_few_rounds_are_no_verdict_on_a_stated_period(looping_calls):
    with pytest.warns(ConvergenceWarning):
        res = model(with_period(POOLED, "25.9s"), looping_calls).fit(maxiter=3)
    assert "no loop at the stated period of 25.9 s, but it did not converge" in words(res)


def test_the_smoothing_brings_its_loop_to_another_unit(looping_calls):
    res = model(POOLED, looping_calls).fit()
    in_minutes = model('Surv(wait / 60, event) ~ dur(1s, stop=200s, unit="min")', looping_calls)
    np.testing.assert_allclose(in_minutes.fit(smoothing=res.smoothing).hazard / 60, res.hazard, rtol=5e-3)


def test_the_smoothing_as_plain_numbers_still_follows_each_peak(looping_calls):
    res, without = (model(each, looping_calls).fit() for each in (POOLED, with_period(POOLED, None)))
    np.testing.assert_array_equal(res.smoothing[0][1], without.smoothing[0][1])
    plain = res.model.fit(smoothing=tuple(res.smoothing[0]))
    assert plain.period is None
    np.testing.assert_allclose(plain.hazard[[62, 88]], res.hazard[[62, 88]], rtol=0.25)


@pytest.mark.parametrize(
    "factor",
    [looped(T, 50, 20, 4, width=0.6) + looped(T, 50, 41, 3, width=0.6), 1 + 3 * np.exp(-(T % 50) / 5)],
    ids=["two peaks", "a jump"],
)
def test_a_large_sample_gets_a_fine_shape_and_the_true_period(factor):
    hazard = DECAY * factor
    calls = draw(hazard, 300_000, 0)
    res, without = (model(each, calls).fit() for each in (POOLED, with_period(POOLED, None)))
    assert res.period == pytest.approx(50, rel=0.005)
    assert loss(res, hazard) < 0.8 * loss(without, hazard)


def test_rows_that_repeat_and_rough_hazards_are_no_loop():
    rough = (0.004 * np.random.default_rng(seed).lognormal(0, 0.3, 200) for seed in range(4))
    samples = [draw(hazard, 20_000, 0) for hazard in rough]
    samples += [pd.concat([draw(DECAY, 1000, seed)] * 5) for seed in range(4)]
    assert [model(POOLED, calls).fit().period for calls in samples] == [None] * 8


def test_only_the_default_fit_looks_untold(looping_calls):
    additive = BY_HOUR.replace("*", "+")
    for formula, options in ((additive, {}), (BY_HOUR, {"method": "admm"}), (BY_HOUR, {"smoothing": 50})):
        res, forbidden = (
            model(each, looping_calls).fit(**options) for each in (formula, with_period(formula, None))
        )
        assert res.period is None
        pd.testing.assert_frame_equal(res.hazard, forbidden.hazard, check_exact=True)
    stated = model(with_period(additive, "25.9s"), looping_calls).fit()
    assert stated.period == stated.model.fit(smoothing=1e6).period == 25.9
    assert tfh.baselines.log_additive(stated).llf == model(additive, looping_calls).fit().llf
    with pytest.raises(tfh.NotAvailableError, match="ADMM fits no loop"):
        stated.model.fit("admm")


def test_a_breakdown_ends_the_search_but_is_not_passed_off_as_no_repeat(looping_calls, monkeypatch):
    def breaks_down(precision):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("tfhazards_sm.solvers.loop_system.inverse_root", breaks_down)
    assert model(POOLED, looping_calls).fit().period is None
    with pytest.raises(tfh.DataError, match="broke down numerically"):
        model(with_period(POOLED, "25.9s"), looping_calls).fit()


def test_an_effect_is_tested_beside_the_same_loop(looping_calls):
    full, small = (
        model(BY_HOUR + terms, looping_calls).fit(cov_type="nonrobust") for terms in (" + x + kind", " + x")
    )
    assert full.compare_lr_test(small)[0] == pytest.approx(full.tvalues["kind"] ** 2, rel=0.03)


def test_folds_find_the_loop_for_themselves(looping_calls):
    fits = (model(formula, looping_calls).fit() for formula in (BY_HOUR, with_period(BY_HOUR, None)))
    with_it, without = tfh.compare(*fits, folds=3).table.cv_deviance[["tF-Hazards #1", "tF-Hazards #2"]]
    assert with_it < without - 10


def test_the_band_and_a_prediction_agree_with_the_bootstrap(looping_calls):
    res = model(POOLED + " + I(50 * x + 20)", looping_calls).fit()
    boot, who = res.bootstrap(40, seed=0, n_jobs=1, progress=False), {"x": 1.0}
    ours, theirs = (source.conf_band("duration", covariates=who) for source in (res, boot))
    assert np.log(ours.upper / ours.lower).mean() == pytest.approx(
        np.log(theirs.upper / theirs.lower).mean(), rel=0.3
    )
    at_a_peak = res.get_prediction(who, "hazard", [61.5]).summary_frame().iloc[0]
    np.testing.assert_allclose(at_a_peak.iloc[[0, 2, 3]], ours.loc[62], rtol=1e-6)


def test_days_that_differ_in_their_loop_widen_the_band_at_its_peaks():
    """The rise is 1 or 7 by the day, so twelve days tell its mean to about a fifth."""
    days = [
        draw(DECAY * looped(T, rise=1 + 6 * (day % 2)), 4000, day, days=1).assign(day=day)
        for day in range(12)
    ]
    calls = pd.concat(days, ignore_index=True)
    calls["arrival"] += pd.to_timedelta(calls.day, "D")
    built = model(BY_HOUR, calls)
    bands = (
        built.fit(cov_type=kind).conf_band("duration").loc[[62, 88, 114]] for kind in ("day", "nonrobust")
    )
    by_day, by_call = (np.log(band.upper / band.lower).mean() / 2 / 1.96 for band in bands)
    assert by_day == pytest.approx(3 / 5 / np.sqrt(11), rel=0.35)
    assert by_call < by_day / 2


@pytest.mark.parametrize("width", ["1.2s", "1.1s"])
def test_whole_seconds_in_bins_that_split_them_are_no_loop(width):
    calls = draw(DECAY, 30_000, 0)
    assert (
        model(POOLED.replace("1s,", f"{width},"), calls.assign(wait=np.ceil(calls.wait))).fit().period is None
    )


def test_a_loop_is_found_in_bins_that_split_whole_seconds():
    calls = draw(DECAY * looped(T, 40, 20), 30_000, 0)
    res = model(POOLED.replace("1s,", "2.5s,"), calls.assign(wait=np.ceil(calls.wait))).fit()
    assert res.period == pytest.approx(40, rel=0.01)


def test_months_written_as_years_are_no_loop():
    calls = draw(0.01 + 0 * T, 20_000, 0)
    assert (
        model("Surv(wait, event) ~ dur()", calls.assign(wait=(np.ceil(calls.wait) / 12).round(2)))
        .fit()
        .period
        is None
    )


@pytest.mark.slow
def test_a_period_is_seldom_claimed_where_there_is_none():
    shapes = (0.004 + 0 * T, DECAY, 0.03 * T**-0.5, np.where(T < 60, 0.002, 0.006), 0.002 + 0.2 * (T == 80.5))
    claims = [
        model(POOLED, draw(hazard, size, [size, seed])).fit().period is not None
        for hazard in shapes
        for size in (300, 3000, 30_000)
        for seed in range(40)
    ]
    assert np.mean(claims) <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "most_loss", "least_covered"),
    [
        ("loop", 3000, 0.6 * 35.2, 0.92),
        ("loop", 30_000, 0.6 * 50.6, 0.92),
        ("peaks", 3000, 0.8 * 21.6, 0.85),
        ("peaks", 100_000, 16.5, 0.92),
    ],
)
def test_the_reference_loops(shared, name, size, most_loss, least_covered):
    """The limits are shares of the losses of smoothing each peak alone, from the reference's README."""
    hazard = pd.read_csv(shared / "reference" / "shapes.csv")[name].to_numpy()
    samples = (draw(hazard, size, seed, start=1, censoring_mean=120) for seed in range(100))
    fits = [model("Surv(wait, event) ~ dur(1s, start=1s, stop=300s)", calls).fit() for calls in samples]
    assert np.mean([loss(res, hazard) for res in fits]) < most_loss
    assert least_covered < np.mean([covered(res.conf_band("duration"), hazard) for res in fits]) < 0.995
