import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import JANUARY, PAPER, SMALL, model, paper_calls, small_calls, small_hazard

import tfhazards_sm as tfh
from tfhazards_sm.solvers import factors


def width(band):
    return np.log(band.upper / band.lower)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_delta_method_is_the_derivative_of_the_aligned_factors(rank):
    rng = np.random.default_rng(0)
    left, right, d_left, d_right = (rng.uniform(0.1, 2, (size, rank)) for size in (6, 9, 6, 9))
    estimate = factors.identify(left, right)
    up, down = (
        factors.align(left + step * d_left, right + step * d_right, estimate) for step in (1e-6, -1e-6)
    )
    du, dv = factors.linearize(left, right, d_left[None], d_right[None])
    np.testing.assert_allclose(du[0], (up.u - down.u) / 2e-6, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(dv[0], (up.v - down.v) / 2e-6, rtol=1e-5, atol=1e-6)


def test_alignment_undoes_a_swap_of_layers():
    u = np.linalg.qr(np.vander(np.arange(6.0), 3, increasing=True))[0]
    v = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 3)))[0]
    estimate = factors.identify(u * [10, 2, 1.9], v)
    np.testing.assert_allclose(factors.align(u * [10, 1.9, 2], v, estimate).u, estimate.u, atol=1e-9)
    assert estimate.by_mean.tolist() == [True, False, False]


@pytest.mark.parametrize("rank", [1, 2])
def test_analytic_bands_cover_the_truth(rank):
    truth, pointwise, whole = small_hazard(rank).ravel(), [], []
    for seed in range(60):
        res = model(SMALL, small_calls(8000, seed, rank), rank=rank).fit()
        for simultaneous, record in ((False, pointwise), (True, whole)):
            band = res.conf_band("hazard", simultaneous=simultaneous)
            record.append(((band.lower <= truth) & (truth <= band.upper)).to_numpy())
    assert 0.92 <= np.mean(pointwise) <= 0.99
    assert np.all(whole, axis=1).mean() >= 0.88


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize(("what", "size"), [("arrival", 8), ("duration", 30), ("hazard", 240)])
def test_layout_of_bands(rank, what, size):
    res = model(SMALL, small_calls(4000, 0, rank), rank=rank).fit()
    expected = (
        {"arrival": res.arrival_factors, "duration": res.duration_factors, "hazard": res.hazard}[what]
        .to_numpy()
        .ravel()
    )
    for source in (res, res.bootstrap(30, seed=0, n_jobs=1)):
        narrow, wide = source.conf_band(what), source.conf_band(what, simultaneous=True)
        assert len(narrow) == size * (1 if what == "hazard" else rank)
        np.testing.assert_allclose(narrow.estimate, expected)
        assert (
            (wide.lower < narrow.lower)
            & (narrow.lower < expected)
            & (expected < narrow.upper)
            & (narrow.upper < wide.upper)
        ).all()
        assert (wide.lower.iloc[:: 1 if what == "hazard" else rank] > 0).all()


@pytest.mark.parametrize("which", ["hazard", "cumhazard", "survival"])
@pytest.mark.parametrize("zeros", ["drop", "keep"])
def test_prediction_errors_match_a_numerical_delta_method(calls, which, zeros):
    frame = calls.assign(wait=calls.wait.where(calls.index % 5 > 0, 0))
    res = model(
        f'Surv(wait, event) ~ tod(arrival, 2h) * dur(10s, stop=60s, zeros="{zeros}") + x', frame
    ).fit()
    rows, times = calls.iloc[:2], [3, 41.5]
    slopes = sm.tools.numdiff.approx_fprime(
        res.params.to_numpy(),
        lambda p: res.model.predict(p, rows, which, times).to_numpy().ravel(),
        epsilon=1e-7,
        centered=True,
    )
    found = res.get_prediction(rows, which, times).summary_frame()
    np.testing.assert_allclose(found["mean"], res.predict(rows, which, times).to_numpy().ravel())
    np.testing.assert_allclose(found["mean_se"], np.sqrt(np.diag(res.cov_params(slopes))), rtol=1e-5)
    assert (
        (found.mean_ci_lower > 0)
        & (found.mean_ci_lower < found["mean"])
        & (found["mean"] < found.mean_ci_upper)
    ).all()


def test_the_surfaces_band_agrees_with_prediction_at_rank_two():
    res = model(SMALL, small_calls(8000, 0, rank=2), rank=2).fit()
    predicted = res.get_prediction({"arrival": res.hazard.index}, times=res.hazard.columns)
    np.testing.assert_allclose(res.conf_band("hazard")[["lower", "upper"]], predicted.conf_int(), rtol=1e-8)


def test_admm_points_to_the_bootstrap(calls):
    res = model(SMALL + " + x", calls).fit("admm")
    requests = (
        lambda: res.bse,
        res.cov_params,
        res.conf_int,
        lambda: res.conf_band("arrival"),
        res.get_prediction,
        lambda: res.t_test("x = 0"),
        res.wald_test_terms,
    )
    for request in requests:
        with pytest.raises(tfh.NotAvailableError, match="bootstrap"):
            request()
    low, high = res.bootstrap(30, seed=0, n_jobs=1).conf_int().loc["x"]
    assert 0.3 < low < res.params["x"] < high < 0.5


def test_bootstrap_errors_match_the_analytic_ones(res_x):
    res_x = res_x.model.fit(cov_type="nonrobust")
    boot = res_x.bootstrap(300, seed=0, n_jobs=1)
    np.testing.assert_allclose(boot.bse[:3], res_x.bse[:3], rtol=0.15)
    assert np.median(boot.bse / res_x.bse) == pytest.approx(1, abs=0.2)
    band = boot.conf_band("arrival", percentile=True)
    np.testing.assert_allclose(band.upper, boot.params.filter(like="U1").quantile(0.975), rtol=1e-4)
    assert "C(group)[T.b]" in str(boot.summary())


@pytest.mark.parametrize(
    ("method", "rank", "groups"), [("reml", 1, None), ("reml", 2, "day"), ("admm", 2, None)]
)
def test_a_seed_gives_the_same_bootstrap_for_any_jobs_and_row_order(method, rank, groups):
    calls = small_calls(4000, 0, rank)
    res, shuffled = (model(SMALL, frame, rank=rank).fit(method) for frame in (calls, calls[::-1]))
    serial = res.bootstrap(9, groups, seed=3, n_jobs=1).params
    pd.testing.assert_frame_equal(res.bootstrap(9, groups, seed=3, n_jobs=2).params, serial, check_exact=True)
    pd.testing.assert_frame_equal(shuffled.bootstrap(9, groups, seed=3, n_jobs=1).params, serial, rtol=1e-5)
    assert not res.bootstrap(9, groups, seed=4, n_jobs=1).params.equals(serial)


def test_days_and_labels_are_the_same_clusters(res, calls):
    by_day = res.bootstrap(5, "day", seed=0).params
    for labels in (calls.arrival.dt.date, calls.arrival.dt.day.to_numpy(), calls.arrival.dt.day[::-1]):
        pd.testing.assert_frame_equal(res.bootstrap(5, labels, seed=0).params, by_day)


def test_bootstrap_by_day_sees_day_effects():
    res = model(SMALL, small_calls(40_000, 0, day_effect=0.4)).fit()
    by_day, by_call = (
        width(res.bootstrap(80, groups, seed=0, n_jobs=1).conf_band("arrival")).mean()
        for groups in ("day", None)
    )
    assert by_day > 2 * by_call


def test_january_offered_wait_needs_the_bootstrap_by_day(january):
    res = model(JANUARY.format("answered"), january).fit(cov_type="nonrobust")
    by_day, by_call = (
        res.bootstrap(groups=groups, seed=0).bse.filter(like="U1").mean() for groups in ("day", None)
    )
    assert by_day / by_call == pytest.approx(2.4, abs=0.5)


def test_only_a_long_run_shows_progress(res, capsys, monkeypatch):
    res.bootstrap(3, n_jobs=1)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("tfhazards_sm.inference.bootstrap.PROGRESS_AFTER", 0)
    res.bootstrap(3, n_jobs=1)
    assert "Bootstrap" in capsys.readouterr().err


def test_failed_replicates_are_counted():
    res = model("Surv(w, e) ~ dur(10s)", {"w": np.arange(1, 21), "e": np.arange(20) == 4}).fit()
    with pytest.warns(tfh.TFHazardsWarning, match="replicates failed"):
        boot = res.bootstrap(60, seed=0, n_jobs=1)
    assert 10 < boot.failures["no events"] == boot.n_failed == 60 - len(boot.params) < 35
    assert f"{boot.n_failed} of 60" in str(boot.summary())


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("day", "needs dates"),
        ("agent", "one label"),
        ([1, 2], "6,000 rows"),
        ([1] * 6000, "two groups"),
        ([None] * 6000, "needs a label"),
    ],
)
def test_bad_groups(calls, groups, message):
    res = model(SMALL, calls.assign(arrival=calls.arrival.dt.time)).fit()
    with pytest.raises(tfh.DataError, match=message):
        res.bootstrap(groups=groups)


def test_residuals(res_x, calls):
    events, expected = res_x.model.table.counts, res_x.fittedvalues.to_numpy()
    np.testing.assert_allclose(
        res_x.resid_deviance, sm.families.Poisson().resid_dev(events, expected), atol=1e-9
    )
    np.testing.assert_allclose(res_x.resid_pearson**2 * expected, (events - expected) ** 2, atol=1e-9)
    np.testing.assert_allclose(res_x.resid_martingale, calls.event - res_x.predict(calls, "cumhazard"))
    assert res_x.resid_martingale.sum() == pytest.approx(events.sum() - expected.sum())
    assert abs(res_x.resid_martingale @ calls.x) < 0.5


def test_raw_scree_is_the_svd_of_the_rates(res):
    np.testing.assert_allclose(
        res.scree().raw["singular_value"], np.linalg.svd(res.model.table.rates, compute_uv=False)
    )


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("source", ["dates", "clock", "weights", "table"])
def test_rank_is_found_with_each_kind_of_fold(rank, source):
    calls = small_calls(20_000, 5, rank)
    calls["wait"] = np.ceil(calls.wait)
    if source != "dates":
        calls["arrival"] = calls.arrival.dt.floor("h").dt.time
    built = model(SMALL, calls)
    if source == "weights":
        built = model(SMALL, calls.value_counts().reset_index(), freq_weights="count")
    if source == "table":
        built = tfh.TFHazards.from_table(built.table.events, built.table.exposure)
    chosen = built.select_rank(2)
    assert chosen.suggested_rank == built.fit().scree().suggested_rank == rank
    assert chosen.folds == "5 folds by " + {"dates": "day", "table": "event"}.get(source, "call")


def test_cross_validation_equals_refitting_by_hand(res_x, calls):
    fold = (calls.arrival.dt.day - 1) % 5
    fits = [model(res_x.model.formula, calls[fold != k]).fit() for k in range(5)]
    held_out = sum(fit.holdout_loglike(calls[fold == k]) for k, fit in enumerate(fits))
    assert res_x.model.select_rank(1).table.loc[1, "cv_deviance"] == pytest.approx(
        2 * (tfh.baselines.raw(res_x).llf - held_out)
    )


@pytest.mark.parametrize(("name", "rank"), [("smooth", 1), ("peaks", 1), ("rank2", 2)])
def test_scree_names_the_rank_of_the_reference_truths(truths, name, rank):
    found = [model(PAPER, paper_calls(truths[name], seed)).fit().scree().suggested_rank for seed in range(10)]
    assert found.count(rank) >= 9


def test_january_is_of_rank_one_although_aic_disagrees(january_patience):
    chosen = january_patience.model.select_rank(2)
    assert (chosen.suggested_rank, chosen.table["aic"].idxmin()) == (1, 2)
