import re

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import GRID, JANUARY, SMALL, model, saved, small_calls, split_rows
from lifelines import CoxTimeVaryingFitter
from lifelines.datasets import load_stanford_heart_transplants
from statsmodels.iolib.summary2 import summary_col

import tfhazards_sm as tfh

COARSE = "Surv(wait, event) ~ tod(arrival, 1h) * dur(20s, stop=60s)"
NAMES = ["C(group)[T.b]", "C(group)[T.c]", "x"]


@pytest.mark.parametrize(
    "terms",
    [
        "group * x",
        "bs(x, 4):group",
        "C(group, Sum) + standardize(x)",
        "C(group, Treatment('c')):I(x > 1)",
        "cr(x, 3) + C(group, levels=['c', 'b', 'a'])",
    ],
)
def test_columns_are_patsys(calls, terms):
    built, expected = (
        model(f"{SMALL} + {terms}", calls),
        patsy.dmatrix(terms, calls.astype({"group": object}), return_type="dataframe").iloc[:, 1:],
    )
    assert built.exog_names[: expected.shape[1]] == list(expected)
    np.testing.assert_allclose(built.exog, expected, atol=1e-12)


def test_transforms_see_only_complete_rows():
    built = model("Surv(w, e) ~ dur(1s) + center(x)", {"w": [1, 2, 3], "e": True, "x": [1, np.nan, 3]})
    assert (built.exog.ravel().tolist(), built.table.excluded) == ([-1, 1], {"missing values": 1})


def test_awkward_columns(calls, res_x):
    frame = calls.assign(
        x=calls.x.astype(object), group=pd.Categorical(calls.group, ["a", "unused", "b", "c"])
    )
    pd.testing.assert_series_equal(model(res_x.model.formula, frame).fit().params, res_x.params)
    assert model(SMALL + " + np.log(x)", calls).table.excluded == {"missing values": (calls.x < 0).sum()}


@pytest.mark.parametrize("method", ["reml", "admm"])
def test_without_smoothing_effects_match_a_poisson_glm_on_split_rows(calls, method):
    frame = calls.iloc[:1500]
    rows = split_rows(frame, 20, 3).astype({"group": object})
    glm = smf.glm("d ~ C(j) + C(k) + x + C(group)", rows, family=sm.families.Poisson(), exposure=rows["time"])
    built = model(COARSE + " + x + C(group)", frame)
    res = built.fit(method, smoothing=1e-9, tol=1e-9, cov_type="nonrobust")
    np.testing.assert_allclose(res.params[NAMES], glm.fit().params[NAMES], rtol=1e-6)
    if method == "reml":
        np.testing.assert_allclose(res.bse[NAMES], glm.fit().bse[NAMES], rtol=1e-6)
        robust = built.fit(
            smoothing=1e-9, tol=1e-9, cov_type="cluster", cov_kwds={"groups": "day"}, use_t=True
        )
        expected = glm.fit(
            cov_type="cluster", cov_kwds={"groups": rows.arrival.dt.day.to_numpy(), "use_correction": False}
        )
        np.testing.assert_allclose(robust.bse[NAMES], expected.bse[NAMES] * np.sqrt(10 / 9), rtol=1e-5)
        assert "10 clusters" in str(robust.summary())


@pytest.mark.parametrize("method", ["reml", "admm"])
@pytest.mark.parametrize("rank", [1, 2])
def test_weights_equal_repeated_rows_and_cutting_rows_changes_nothing(calls, method, rank):
    terms, weights = f"{GRID} + x + C(group)", calls.index % 3
    repeated = model(f"Surv(wait, event) ~ {terms}", calls.loc[calls.index.repeat(weights)], rank=rank).fit(
        method
    )
    weighted = model(f"Surv(wait, event) ~ {terms}", calls, rank=rank, freq_weights=weights).fit(method)
    pieces = pd.concat(
        [calls.assign(entry=0.0, wait=calls.wait * 0.37, event=False), calls.assign(entry=calls.wait * 0.37)]
    )
    cut = model(
        f"Surv(entry, wait, event) ~ {terms}", pieces, rank=rank, freq_weights=np.tile(weights, 2)
    ).fit(method)
    assert weighted.nobs == repeated.nobs
    for other in (weighted, cut):
        np.testing.assert_allclose(other.params[NAMES], repeated.params[NAMES], rtol=1e-6)
        np.testing.assert_allclose(other.hazard, repeated.hazard, rtol=1e-5)
        assert other.llf == pytest.approx(repeated.llf)
    np.testing.assert_allclose(repeated.params[NAMES], [-0.5, 0, 0.4], atol=0.13)


def test_origin_and_unit_of_a_covariate_change_nothing(calls, res_x):
    moved = calls.assign(x=1000 * calls.x + 20_000)
    res = model(res_x.model.formula, moved).fit()
    assert (res.params["x"], res.bse["x"]) == pytest.approx((res_x.params["x"] / 1000, res_x.bse["x"] / 1000))
    pd.testing.assert_frame_equal(
        res.get_prediction(moved[:5]).summary_frame(), res_x.get_prediction(calls[:5]).summary_frame()
    )


@pytest.mark.parametrize("term", ["x", "tv(x, df=3)"])
def test_a_calendar_year_just_fits(calls, term):
    years = calls.assign(x=calls.x + 2000)
    near, far = (model(f"{SMALL} + {term}", rows).fit() for rows in (calls, years))
    assert far.params.iloc[0] == pytest.approx(near.params.iloc[0])
    assert far.llf == pytest.approx(near.llf)
    expected = near.get_prediction(calls[:5]).summary_frame()
    for res in (far, tfh.load(saved(far))):
        pd.testing.assert_frame_equal(res.get_prediction(years[:5]).summary_frame(), expected)
        assert re.search(r"for x = 2001, and any other covariates at 0", " ".join(str(res.summary()).split()))
    assert far.bootstrap(5, seed=0, n_jobs=1).n_failed == 0


@pytest.mark.slow
def test_intervals_cover_the_effects():
    covered = []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        x, flag = rng.normal(size=1500), rng.integers(2, size=1500)
        calls = small_calls(1500, rng, relative_risk=np.exp(0.3 * x - 0.5 * flag)).assign(x=x, flag=flag)
        limits = model(SMALL + " + x + flag", calls).fit().conf_int().loc[["x", "flag"]]
        covered.append((limits[0] < [0.3, -0.5]) & (limits[1] > [0.3, -0.5]))
    assert pd.DataFrame(covered).mean().between(0.92, 0.98).all()


def test_wald_tests_and_summary_col(res_x):
    independent = res_x.model.fit(cov_type="nonrobust")
    for res, found in (
        (independent, independent.wald_test_terms().table.statistic["C(group)"]),
        (res_x, res_x.wald_test(np.eye(2, len(res_x.params)), cov_p=res_x.cov_params()).statistic),
    ):
        beta, cov = res.params[NAMES[:2]], res.cov_params().loc[NAMES[:2], NAMES[:2]]
        assert found == pytest.approx(beta @ np.linalg.solve(cov, beta))
    terms = res_x.wald_test_terms().table
    assert terms.loc["C(group)", "statistic"] == pytest.approx(
        res_x.wald_test("C(group)[T.b] = 0, C(group)[T.c] = 0").statistic
    )
    assert terms["df_constraint"].to_dict() == {"C(group)": 2, "x": 1}
    assert res_x.wald_test_terms().table.loc["x", "pvalue"] == pytest.approx(
        res_x.pvalues["x"], rel=1e-6, abs=0
    )
    text = str(summary_col([res_x], regressor_order=NAMES, drop_omitted=True))
    assert f"{res_x.params['x']:.4f}" in text
    assert f"{np.exp(res_x.params['x']):.3f}" in str(res_x.summary())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + I(2 * x + 1)", r"I\(2 \* x \+ 1\) is collinear with x"),
        ("I(0 * x + 3)", r"I\(0 \* x \+ 3\) is constant"),
        ("C(arrival.dt.hour)", r"C\(arrival.dt.hour\).*time axis absorbs"),
        ("np.log(wait)", r"np.log\(wait\) is made from the wait"),
        ("C(rare)", r"C\(rare\) has no events at the level 1"),
        ("rare", "rare has no events but at one extreme"),
        ("C(x > 99)", r"C\(x > 99\) has one level"),
        ("typed", "typed holds numbers as text, but for 'unknown'"),
        ("arrival", "arrival holds dates"),
        ("center(np.log(x))", "missing in every row"),
        ("I(1 / rare)", "must be finite"),
    ],
)
def test_terms_that_cannot_be_estimated_are_named(calls, terms, message):
    frame = calls.assign(
        rare=(~calls.event & (calls.index < 50)) * 1,
        typed=calls.x.round().astype(str).where(calls.index > 0, "unknown"),
    )
    with pytest.raises(tfh.TFHazardsError, match=message):
        model(f"{SMALL} + {terms}", frame).fit()


def test_prediction_uses_the_fits_levels_and_transforms(calls):
    res = model(SMALL + " + bs(x, 4) + center(x ** 4) + C(group)", calls).fit()
    pd.testing.assert_series_equal(res.predict(calls.iloc[[7]]), res.predict().iloc[[7]])
    with pytest.raises(tfh.DataError, match=r"C\(group\) has the level 'z'"):
        res.predict(calls.assign(group="z"))
    with pytest.raises(tfh.DataError, match="outside the range of its spline"):
        res.predict(calls.assign(x=99))
    with pytest.raises(tfh.NotAvailableError, match="depends on the other rows"):
        model(SMALL + " + I(x - x.mean())", calls).fit().predict(calls[:5])


def test_heart_transplant_effects_agree_with_cox():
    heart, names = load_stanford_heart_transplants(), ["age", "surgery", "transplant"]
    axes = 'cohort(year, 1, start=-0.5) * dur(10d, stop=1800d, unit="d")'
    res = model(f"Surv(start, stop, event) ~ {axes} + {' + '.join(names)}", heart).fit()
    cox = CoxTimeVaryingFitter().fit(heart, id_col="id", event_col="event")
    assert (res.model.table.counts.sum(), res.nobs) == (75, 172)
    assert ((res.params[names] - cox.params_[names]).abs() < cox.standard_errors_[names]).all()
    # Errors depend on how freely the year is modelled, so give Cox the same bins.
    years = pd.get_dummies(
        np.floor(heart.year + 0.5).astype(int), prefix="year", drop_first=True, dtype=float
    )
    binned = CoxTimeVaryingFitter().fit(
        heart.drop(columns="year").join(years), id_col="id", event_col="event"
    )
    np.testing.assert_allclose(res.bse[names], binned.standard_errors_[names], rtol=0.1)


def test_january_priority_effects_match_cox(january):
    """R's coxph with Breslow ties, from the reference README."""
    res = model(JANUARY.format("abandoned") + " + C(priority)", january).fit(cov_type="nonrobust")
    np.testing.assert_allclose(res.params[:2], [-0.466, -1.003], atol=0.02)
    np.testing.assert_allclose(res.bse[:2], [0.048, 0.046], rtol=0.1)
