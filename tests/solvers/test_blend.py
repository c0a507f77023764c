"""The default fit on hazards of many shapes, against the truth and against dense algebra."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import GRID, JANUARY, SMALL, model, small_calls
from scipy import optimize

import tfhazards_sm as tfh
from tfhazards_sm.solvers.differences import differences, warped

T = np.arange(200) + 0.5
POOLED = "Surv(wait, event) ~ dur(1s, stop=200s)"


def draw(hazard, n, seed):
    return tfh.datasets.simulate_from_hazard(hazard[None], n, seed, censoring_mean=150)


@pytest.mark.parametrize("power", [1, 0.5, 0])
def test_the_penalty_is_the_integral_of_the_squared_second_derivative(power):
    x, penalty = warped(400, power, False)[:, None], differences(400, power)
    np.testing.assert_allclose(penalty.of(3 + 2 * x), 0, atol=1e-9)
    found = (penalty.stiffness * penalty.of(x**2) ** 2).sum()
    assert found == pytest.approx(4 * (x[-1] + x[-2] - x[1] - x[0]).item() / 2)


@pytest.mark.parametrize(
    ("hazard", "scale"),
    [
        (0.005 + 0 * T, T),
        (0.002 * np.exp(T / 90), T),
        (0.03 * T**-0.5, np.log(T)),
        (2e-5 * T**1.3, np.log(T)),
    ],
    ids=["flat", "gompertz", "falling", "rising"],
)
@pytest.mark.slow
def test_a_textbook_hazard_loses_under_twice_what_its_own_parametric_model_does(hazard, scale):
    losses, design = [], sm.add_constant(scale)
    for seed in range(100):
        res = model(POOLED, draw(hazard, 8000, seed)).fit()
        events, time = res.model.table.counts[0], res.model.table.time[0]
        oracle = sm.GLM(events, design, sm.families.Poisson(), exposure=time).fit().predict(design)
        found = np.vstack([res.hazard, oracle])
        losses.append((hazard * np.log(hazard / found) - hazard + found) @ time)
    ours, theirs = np.mean(losses, axis=0)
    assert ours < 2 * theirs


def test_a_time_out_and_a_step_stay_sharp():
    hazard = np.where(T < 50, 0.002, 0.008) + 0.2 * (T == 120.5)
    found = model(POOLED, draw(hazard, 50_000, 0)).fit().hazard.to_numpy()[0]
    np.testing.assert_allclose(found[[44, 56, 110, 120, 130]], hazard[[44, 56, 110, 120, 130]], rtol=0.25)


@pytest.mark.parametrize("shape", [0.7, 1, 2])
@pytest.mark.parametrize("size", [40, 100])
@pytest.mark.slow
def test_the_last_bin_does_not_spike(shape, size):
    rng, spikes = np.random.default_rng(0), []
    for _ in range(80):
        hazard = model("Surv(t, 1) ~ dur(5)", {"t": 100 * rng.weibull(shape, size)}).fit().hazard.iloc[0]
        truth = np.diff(((hazard.index[-1] - np.array([5, 0])) / 100) ** shape).item() / 5
        spikes.append(hazard.iloc[-1] > 3 * truth)
    assert np.mean(spikes) <= 0.05


def test_a_time_out_at_the_end_of_the_axis_stays():
    for place, rise in ((190, 0.1), (199, 0.1), (199, 0.01)):
        hazard = 0.002 + rise * (np.arange(200) == place)
        found = model(POOLED, draw(hazard, 30_000, place)).fit().hazard.to_numpy()[0]
        np.testing.assert_allclose(found[[170, place]], hazard[[170, place]], rtol=0.25)


@pytest.mark.slow
def test_the_last_bin_of_real_patience_is_near_that_of_a_longer_fit(shared):
    ratios = []
    for file in sorted((shared / "data").glob("anonymous-bank-*")):
        calls, formula = tfh.datasets.load_anonymous_bank(file), JANUARY.format("abandoned")
        curves = {
            stop: model(formula.replace("300s", f"{stop}s"), calls).fit().duration_factors[1]
            for stop in (*range(120, 361, 30), 600)
        }
        longer = curves.pop(600)
        ratios += [curve[stop] / longer[stop] for stop, curve in curves.items()]
    assert len(ratios) == 36
    assert (np.abs(np.log2(ratios)) > 1).sum() <= 4


def test_the_tutorials_curve_ends_in_no_spike(january, january_patience):
    longer = model(JANUARY.format("abandoned").replace("300s", "600s"), january).fit()
    assert 0.5 < january_patience.duration_factors[1][300] / longer.duration_factors[1][300] < 2


def test_the_blend_is_the_evidence_weighted_mean_of_dense_fits():
    """Each scale is fitted here in coordinates of a line and its bends, whose prior is plain to write."""
    res = model("Surv(wait, event) ~ dur(10s, stop=200s)", draw(0.003 + 0.01 * np.exp(-T / 25), 4000, 1)).fit(
        tol=1e-9
    )
    events, time = res.model.table.counts[0], res.model.table.time[0]
    (_, first), scales = res.smoothing[0], res.smoothing[0].scales
    level, curves, evidence = np.log(events.sum() / time.sum()), [], []
    for power, smoothing in [(1, first), *(scale[:2] for scale in scales)]:
        x = warped(20, power, False)
        spread = np.sqrt(
            np.average((x - np.average(x, weights=events)) ** 2 + np.gradient(x) ** 2 / 12, weights=events)
        )
        hinges = np.maximum(x[:, None] - x[1:-1], 0) * np.sqrt((x[2:] - x[:-2]) / 2 / smoothing)
        design, prior = (
            np.column_stack([np.ones(20), (x - x.mean()) / spread, hinges]),
            np.diag(np.arange(20) > 1),
        )
        prior = prior + design.T @ design / 20

        def loss(c, design=design, prior=prior):
            return time @ np.exp(level + design @ c) - events @ design @ c + c @ prior @ c / 2

        best = optimize.minimize(loss, np.zeros(20), tol=1e-9)
        curves.append(level + design @ best.x)
        information = design.T * (time * np.exp(curves[-1])) @ design + prior
        evidence.append(-best.fun - np.linalg.slogdet(information)[1] / 2)
    weights = np.exp((np.array(evidence) - max(evidence)) / 2)
    weights /= weights.sum()
    assert weights.min() > 0.02
    np.testing.assert_allclose([scale[2] for scale in scales], weights[1:], atol=1e-3)
    np.testing.assert_allclose(10 * res.hazard.iloc[0], np.exp(weights @ curves), rtol=2e-3)


@pytest.mark.parametrize(
    ("terms", "rank", "size"),
    [(GRID, 2, 9000), (GRID + " + x", 1, 3000), ("dur(1s)", 1, 60), ('dur(1s, zeros="keep")', 1, 400)],
)
def test_a_blend_can_be_fixed_and_saved(terms, rank, size, tmp_path):
    calls = small_calls(size, 0, rank).assign(x=np.arange(size) % 3)
    calls.loc[:9, "wait"] = 0
    res = model(f"Surv(wait, event) ~ {terms}", calls, rank=rank).fit(tol=1e-8)
    assert "average of fits smoothed" in " ".join(str(res.summary()).split())
    res.save(tmp_path / "fit.tfh")
    for smoothing in (pickle.loads(pickle.dumps(res.smoothing)), tfh.load(tmp_path / "fit.tfh").smoothing):
        np.testing.assert_allclose(res.model.fit(smoothing=smoothing, tol=1e-8).hazard, res.hazard, rtol=2e-3)
    assert res.fittedvalues.sum().sum() == pytest.approx(
        res.model.table.counts.sum(), abs=1
    )  # the ridge's worth


def test_smoothing_in_plain_numbers_is_on_the_scale_of_the_wait():
    hazard = model(POOLED, draw(0.03 * T**-0.5, 5000, 0)).fit(smoothing=1e12).hazard.to_numpy()[0]
    np.testing.assert_allclose(np.diff(np.log(hazard), 2), 0, atol=1e-7)


def test_the_root_and_the_draws_of_a_blend_have_one_covariance():
    res = model(SMALL + " + x", small_calls(3000, 0, day_effect=0.4).assign(x=np.arange(3000) % 2)).fit()
    covariance = res.record.solution.posterior
    assert len(covariance.parts) > 1
    drawn = covariance.draws(np.random.default_rng(0), 20_000)
    for block, values in enumerate(drawn):
        variance = sum((errors[block] ** 2).sum(axis=0) for errors in covariance.root(16))
        np.testing.assert_allclose(values.var(axis=0), variance, rtol=0.05)


def test_thinning_a_large_surface_keeps_its_simultaneous_band(monkeypatch):
    hazard = np.outer(1.5 + np.sin(np.arange(48) / 6), 0.004 + 0.01 * np.exp(-T / 25))
    calls = tfh.datasets.simulate_from_hazard(hazard, 30_000, 0)
    res = model("Surv(wait, event) ~ tod(arrival, 15min) * dur(1s, stop=200s)", calls).fit()
    whole = res.conf_band("hazard", simultaneous=True)
    monkeypatch.setattr("tfhazards_sm.inference.analytic.MANY_CELLS", 100)
    thinned = res.conf_band("hazard", simultaneous=True)
    np.testing.assert_allclose(
        np.log(thinned.upper / thinned.lower), np.log(whole.upper / whole.lower), rtol=0.01
    )
