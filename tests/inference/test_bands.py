import numpy as np
import pytest
import statsmodels.api as sm
from helpers import SMALL, model, small_calls, small_hazard

import tfhazards_sm as tfh
from tfhazards_sm.solvers import factors


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("weights", [None, np.array([1e-5, 0.5, 3, 1, 0.01, 2])])
def test_delta_method_is_the_derivative_of_the_aligned_factors(rank, weights):
    rng = np.random.default_rng(0)
    left, right, d_left, d_right = (rng.uniform(0.1, 2, (size, rank)) for size in (6, 9, 6, 9))
    estimate = factors.identify(left, right, weights)
    np.testing.assert_allclose(estimate.u @ estimate.v.T, left @ right.T)
    assert np.average(estimate.u[:, 0], weights=weights) == pytest.approx(1)
    up, down = (
        factors.align(left + step * d_left, right + step * d_right, estimate) for step in (1e-6, -1e-6)
    )
    du, dv = factors.linearize(left, right, d_left[None], d_right[None], weights)
    np.testing.assert_allclose(du[0], (up.u - down.u) / 2e-6, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(dv[0], (up.v - down.v) / 2e-6, rtol=1e-5, atol=1e-6)


def test_alignment_undoes_a_swap_of_layers():
    u = np.linalg.qr(np.vander(np.arange(6.0), 3, increasing=True))[0]
    v = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 3)))[0]
    estimate = factors.identify(u * [10, 2, 1.9], v)
    np.testing.assert_allclose(factors.align(u * [10, 1.9, 2], v, estimate).u, estimate.u, atol=1e-9)
    assert estimate.by_mean.tolist() == [True, False, False]


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.slow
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
