"""Effects that change with the duration: the test for them, and `tv`."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import SMALL, falling_cohort, falling_effect, model, veteran, weibull_cohort

import tfhazards_sm as tfh

VARYING = "Surv(t, e) ~ dur(0.25, stop=10) + tv(x)"


@pytest.fixture(scope="module")
def cohort():
    return falling_cohort(2000, 0)


@pytest.fixture(scope="module")
def res(cohort):
    return model(VARYING, cohort).fit()


def test_veteran_agrees_with_cox_zph():
    """R's survival 3.5-3 gives chi-squares of 0.28, 12.0, 2.10 and 19.1."""
    found = model("Surv(time, status) ~ dur(5) + trt + karno + age", veteran()).fit().test_proportional()
    assert (found.pvalue < 0.05).to_dict() == {"trt": False, "karno": True, "age": False, "GLOBAL": True}
    assert found.df.tolist() == [1, 1, 1, 3]
    assert np.sqrt(found.statistic.to_numpy()) == pytest.approx(np.sqrt([0.28, 12.0, 2.10, 19.1]), abs=0.4)


@pytest.mark.slow
def test_proportional_data_give_even_p_values():
    fits = (model("Surv(t, e) ~ dur(1) + x", weibull_cohort(300, seed)).fit() for seed in range(60))
    assert 0.38 < np.mean([fit.test_proportional().pvalue["x"] for fit in fits]) < 0.62


@pytest.mark.slow
def test_the_band_covers_a_falling_effect(res):
    middles = res.hazard.columns.to_numpy(float) - 0.125
    bands = [model(VARYING, falling_cohort(1000, seed)).fit().conf_band("tv(x)") for seed in range(25)]
    truth = falling_effect(middles)
    assert 0.88 < np.mean([(band.lower < truth) & (truth < band.upper) for band in bands]) < 0.995
    assert res.test_proportional().pvalue["tv(x)"] < 1e-6


def test_it_is_the_poisson_glm_of_split_rows(cohort):
    res = model(VARYING.replace("0.25", "1"), cohort).fit(smoothing=(0, 1e-8))
    time = np.clip(cohort.t.to_numpy()[:, None] - np.arange(10), 0, 1)
    row, column = np.nonzero(time)
    event = cohort.e.to_numpy()[row] & (np.ceil(cohort.t.to_numpy()[row]) == column + 1)
    curves = res.record.data.reader.design.curves
    exog = np.column_stack([cohort.x.to_numpy()[row, None] * curves[column], np.eye(10)[column]])
    glm = sm.GLM(event * 1.0, exog, sm.families.Poisson(), exposure=time[row, column]).fit()
    assert res.params.iloc[:4].to_numpy() == pytest.approx(glm.params[:4], abs=1e-4)
    assert res.bse.iloc[:4].to_numpy() == pytest.approx(glm.bse[:4], rel=1e-3)
    assert res.hazard.to_numpy()[0] == pytest.approx(np.exp(glm.params[4:]), rel=1e-3)


def test_prediction_adds_up_the_hazard_of_each_bin(res, cohort):
    hazard = res.hazard.to_numpy()[0] * np.exp(1.5 * res.conf_band("tv(x)").estimate.to_numpy())
    assert res.predict({"x": [1.5]}, "cumhazard", [5]).iloc[0, 0] == pytest.approx(hazard[:20].sum() / 4)
    assert res.get_distribution(covariates={"x": 1.5}).sf(5) == pytest.approx(np.exp(-hazard[:20].sum() / 4))
    assert res.holdout_loglike(cohort) == pytest.approx(res.llf)
    assert res.resid_martingale.to_numpy() == pytest.approx(cohort.e - res.predict(cohort, "cumhazard"))


def test_the_bootstrap_folds_and_saving_work(res, cohort, tmp_path):
    analytic = res.conf_band("tv(x)")
    resampled = res.bootstrap(40, seed=0, n_jobs=1).conf_band("tv(x)")
    assert 0.7 < ((resampled.upper - resampled.lower) / (analytic.upper - analytic.lower)).mean() < 1.3
    constant = model(VARYING.replace("tv(x)", "x"), cohort).fit()
    assert tfh.compare(res, constant, names=["tv", "x"]).table.cv_diff["x"] > 20
    res.save(tmp_path / "tv.tfh")
    loaded = tfh.load(tmp_path / "tv.tfh")
    pd.testing.assert_frame_equal(loaded.conf_band("tv(x)"), analytic)
    pd.testing.assert_frame_equal(*(r.predict(cohort[:5], "survival", [2, 7]) for r in (res, loaded)))
    assert len(loaded.plot_effects().axes) == 1


@pytest.mark.parametrize("rank", [1, 2])
def test_a_constant_effect_on_calls_is_found_level(calls, rank):
    res = model(SMALL + " + tv(x) + C(group)", calls, rank=rank).fit()
    band = res.conf_band("tv(x)", simultaneous=True)
    assert ((band.lower < 0.4) & (band.upper > 0.4)).all()
    assert len(res.plot_effects().axes) == 2


def test_what_cannot_vary_is_refused_by_name(cohort):
    with pytest.raises(tfh.TFHazardsError, match=r"(?i)admm.*tv|tv.*admm"):
        model(VARYING, cohort).fit("admm")
    with pytest.raises(tfh.TFHazardsError, match=r"Dask.*tv|tv.*Dask"):
        model(VARYING, dd.from_pandas(cohort, 2))
