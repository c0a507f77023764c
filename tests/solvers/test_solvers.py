import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import JANUARY, PAPER, SMALL, error, model, paper_calls, small_calls, small_hazard
from scipy import integrate, interpolate, optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import tfhazards_sm as tfh
from tfhazards_sm.solvers import admm, banded, penalties

BOTH = pytest.mark.parametrize("method", ["reml", "admm"])


@pytest.mark.parametrize(("size", "width"), [(1, 2), (2, 2), (30, 2), (24, 6)])
def test_band_of_the_inverse(size, width):
    rng = np.random.default_rng(0)
    lower = np.triu(np.tril(rng.normal(size=(size, size))), -width) + 4 * np.eye(size)
    matrix = lower @ lower.T

    def band(dense):
        return np.array([np.pad(np.diag(dense, -d), (0, min(d, size))) for d in range(width + 1)])

    np.testing.assert_allclose(
        banded.inverse_band(banded.cholesky(band(matrix))), band(np.linalg.inv(matrix)), atol=1e-12
    )


@pytest.mark.parametrize("cyclic", [False, True])
def test_arrival_basis_diagonalizes_the_penalty(cyclic):
    identity = np.eye(30)
    differences = (
        np.roll(identity, 1, 0) - 2 * identity + np.roll(identity, -1, 0)
        if cyclic
        else np.diff(identity, 2, axis=0)
    )
    basis, values = penalties.smooth_basis(30, 9, cyclic)
    np.testing.assert_allclose(differences.T @ differences @ basis, basis * values, atol=1e-10)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(differences.T @ differences)[1:9], atol=1e-10)


def test_omega_is_the_roughness_of_the_natural_spline():
    values = np.random.default_rng(0).normal(size=7)
    bend = interpolate.CubicSpline(range(7), values, bc_type="natural").derivative(2)
    vectors, roughness = penalties.spline_eigenbasis(7)
    assert roughness @ (values @ vectors) ** 2 == pytest.approx(
        integrate.quad(lambda t: bend(t) ** 2, 0, 6, points=range(7))[0]
    )


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [("rank2-fixed", {"rank": 2, "smoothing": [(2, 5), (0.5, 1)]}, 1e-6), ("rank1-gcv", {}, 1e-2)],
)
def test_tfsvd_matches_the_authors_program(shared, name, options, tolerance):
    matrix, expected = (
        np.loadtxt(shared / "reference" / f"tfsvd-{part}.csv", delimiter=",") for part in ("input", name)
    )
    found = tfh.tfsvd(matrix, **options)
    np.testing.assert_allclose(found.u @ found.v.T, expected, atol=tolerance, rtol=0)
    np.testing.assert_allclose(found.smoothing, options.get("smoothing", [(0.5495, 1.7783)]), rtol=0.05)


def test_unsmoothed_tfsvd_is_the_svd():
    matrix = np.random.default_rng(0).normal(size=(6, 9))
    u, values, vt = np.linalg.svd(matrix)
    found = tfh.tfsvd(matrix, 2, smoothing=0)
    np.testing.assert_allclose(found.u @ found.v.T, u[:, :2] * values[:2] @ vt[:2], atol=1e-10)
    with pytest.raises(tfh.DataError, match="no missing"):
        tfh.tfsvd([[1, np.nan]])


@pytest.mark.parametrize(
    ("events", "linear"), [(3.0, -2.0), (3.0, 5.0), (1.0, 1e12), (0.0, -2.0), (0.0, 2.0)]
)
def test_admm_hazard_step_solves_its_equation(events, linear):
    found = admm.hazard_step(np.array([events]), np.array([linear]), 0.5)[0]
    if events:
        assert found == pytest.approx(
            optimize.brentq(lambda h: linear + 0.5 * h - events / h, 1e-20, 100, xtol=1e-30), rel=1e-10, abs=0
        )
    else:
        assert found == max(-linear / 0.5, 0)


def test_admm_rho_follows_the_papers_schedule(calls):
    assert [admm.rho_factor(ratio, 1) for ratio in (101, 100, 10, 0.1, 0.01, 0.009)] == [
        10,
        2,
        1,
        1,
        0.5,
        0.1,
    ]
    history = model(SMALL, calls).fit("admm", rho="adaptive").history
    assert history.rho.iloc[0] == 0.1 < history.rho.iloc[-1]
    assert history[["primal", "dual"]].iloc[-1].max() < 1e-4


@BOTH
def test_without_smoothing_rank_one_is_a_poisson_glm(method):
    rng = np.random.default_rng(0)
    exposure = rng.uniform(50, 150, (25, 9))
    events = rng.poisson(exposure * np.outer(rng.uniform(0.5, 2, 25), rng.uniform(0.05, 0.3, 9)))
    j, k = np.indices(events.shape).reshape(2, -1)
    cells = pd.DataFrame({"d": events.ravel(), "j": j, "k": k})
    glm = smf.glm("d ~ C(j) + C(k)", cells, family=sm.families.Poisson(), exposure=exposure.ravel()).fit()
    res = tfh.TFHazards.from_table(events, exposure).fit(method, smoothing=1e-9, tol=1e-9)
    np.testing.assert_allclose(res.fittedvalues.to_numpy().ravel(), glm.fittedvalues, rtol=1e-6)
    assert res.edf == pytest.approx(25 + 9 - 1, abs=1e-3)
    if method == "reml":
        expected = glm.get_prediction(cells).summary_frame()
        np.testing.assert_allclose(res.conf_band("hazard")["upper"], expected["mean_ci_upper"], rtol=1e-5)


def test_selected_smoothing_maximizes_the_laplace_marginal_likelihood(calls):
    """Against a dense calculation of the criterion, which the solver itself never evaluates."""
    pooled = model("Surv(wait, event) ~ dur(4s, stop=60s)", calls)
    differences, events = np.diff(np.eye(15), 2, axis=0), pooled.table.counts[0]

    def criterion(log_smoothing):
        fit = pooled.fit(smoothing=np.exp(log_smoothing))
        b, penalty = np.log(fit.hazard.to_numpy()[0]), np.exp(log_smoothing) * differences.T @ differences
        information = np.diag(fit.fittedvalues.to_numpy()[0]) + penalty
        return (
            -2 * fit.llf
            + b @ penalty @ b
            + np.linalg.slogdet(information)[1]
            - (len(events) - 2) * log_smoothing
        )

    best = optimize.minimize_scalar(criterion, bounds=(2, 14), method="bounded").x
    assert np.log(pooled.fit(tol=1e-9).smoothing[0][1]) == pytest.approx(best, abs=0.1)


@BOTH
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_factors_are_identified_and_the_truth_is_found(method, rank):
    res = model(SMALL, small_calls(40_000, 0, rank=min(rank, 2)), rank=rank).fit(method)
    u, v = res.arrival_factors.to_numpy(), res.duration_factors.to_numpy()
    assert error(res.hazard, small_hazard(min(rank, 2))) < 0.15
    np.testing.assert_allclose(u @ v.T, res.hazard, rtol=1e-9)
    for factor in (u, v):
        unit = factor / np.linalg.norm(factor, axis=0)
        np.testing.assert_allclose(unit.T @ unit, np.eye(rank), atol=1e-7)
    assert u[:, 0].mean() == pytest.approx(1)
    assert (np.isclose(u.mean(axis=0), 1) | np.isclose((u**2).mean(axis=0), 1)).all()


@BOTH
@pytest.mark.parametrize("rank", [1, 2])
def test_unit_and_row_order_change_nothing(method, rank):
    calls = small_calls(5000, 2, rank=2)
    res = model(SMALL, calls, rank=rank).fit(method)
    in_minutes = model(
        SMALL.replace("60s", '60s, unit="min"'), calls.assign(wait=calls.wait / 60), rank=rank
    ).fit(method)
    shuffled = model(SMALL, calls.sample(frac=1, random_state=0), rank=rank).fit(method)
    rescaled = tfh.TFHazards.from_table(res.model.table.counts, res.model.table.time * 1e4, rank).fit(method)
    np.testing.assert_allclose(in_minutes.hazard / 60, res.hazard, rtol=1e-6)
    np.testing.assert_allclose(shuffled.hazard, res.hazard, rtol=1e-6)
    np.testing.assert_allclose(rescaled.hazard * 1e4 / 2, res.hazard, rtol=1e-6)


@BOTH
def test_selected_smoothing_can_be_fixed(method, calls):
    res = model(SMALL, calls).fit(method)
    np.testing.assert_allclose(res.model.fit(method, smoothing=res.smoothing).hazard, res.hazard, rtol=3e-3)


@BOTH
def test_a_cyclic_fit_does_not_depend_on_where_the_day_starts(method):
    hazard = np.outer(1.5 + np.cos(np.arange(24) * np.pi / 12), np.full(10, 0.05))
    calls = tfh.datasets.simulate_from_hazard(hazard, 5000, 0, opening="00:00", interval="1h")
    one, other = (
        model(f'Surv(wait, event) ~ tod(arrival, 1h, start="{t}", stop="{t}") * dur(1s)', calls)
        .fit(method, cov_type="nonrobust")  # days begin where the axis does
        .hazard
        for t in ("00:00", "07:00")
    )
    np.testing.assert_allclose(other.loc[one.index], one, rtol=1e-6)


@BOTH
def test_the_bin_of_zeros_is_not_smoothed_with_the_rest(method, calls):
    frame = calls.assign(
        wait=calls.wait.where(calls.index % 3 > 0, 0), event=calls.event | (calls.index % 3 == 0)
    )
    res = model('Surv(wait, event) ~ dur(2s, stop=60s, zeros="keep")', frame).fit(method)
    without = model("Surv(wait, event) ~ dur(2s, stop=60s)", frame).fit(method)
    assert res.hazard.iloc[0, 1] == pytest.approx(without.hazard.iloc[0, 0], rel=0.1)
    assert res.predict({"any": [1]}, "survival", times=0).iloc[0, 0] == pytest.approx(2 / 3, abs=0.002)


@BOTH
@pytest.mark.parametrize(
    "terms",
    [
        "tod(arrival, 15min) * dur(1s)",
        "tod(arrival, 4h) * dur(30s)",
        "tod(arrival, 24h) * dur(1s)",
        "tod(arrival, 1h) * dur(1h)",
    ],
)
@pytest.mark.filterwarnings("ignore:Every wait, or all but")
def test_thin_data_give_a_finite_positive_surface(method, terms):
    calls = small_calls(230, 0).query("arrival.dt.hour != 11")
    hazard = model(f"Surv(wait, event) ~ {terms}", calls).fit(method).hazard.to_numpy()
    assert ((hazard > 0) & (hazard < 1)).all()


@BOTH
def test_a_fit_that_does_not_converge_says_so(method, calls):
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations") as caught:
        res = model(SMALL, calls).fit(method, maxiter=2)
    assert caught[0].filename == __file__
    assert not res.converged
    assert "did not converge" in str(res.summary())


@pytest.mark.parametrize(
    ("name", "rank", "limits"),
    [("smooth", 1, (0.040, 0.055)), ("peaks", 1, (0.072, 0.11)), ("rank2", 2, (0.080, 0.145))],
)
@pytest.mark.slow
def test_accuracy_on_the_reference_truths(truths, name, rank, limits):
    models = [model(PAPER, paper_calls(truths[name], seed), rank=rank) for seed in range(20)]
    for method, limit in zip(("reml", "admm"), limits, strict=True):
        assert np.mean([error(m.fit(method).hazard, truths[name]) for m in models]) <= limit


@pytest.mark.parametrize(("status", "least"), [("abandoned", 130), ("answered", 405)])
@pytest.mark.filterwarnings("ignore:The log-likelihood leaves out")
def test_january_predicts_other_days(january, status, least):
    formula, odd, score = JANUARY.format(status), january.arrival.dt.day % 2 == 1, 0.0
    for train, test in ((odd, ~odd), (~odd, odd)):
        held = model(formula, january[test]).table
        events = held.counts.sum()
        score += model(formula, january[train]).fit().holdout_loglike(january[test])
        score -= events * np.log(events / held.time.sum()) - events
    assert score >= least
    for method in ("reml", "admm"):
        res = model(formula, january).fit(method)
        assert res.converged
        assert ((res.hazard > 0) & (res.hazard < 1)).all(axis=None)
