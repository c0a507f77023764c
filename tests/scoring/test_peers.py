"""Other libraries' models score as they do when fitted and asked by hand."""

import copy
import subprocess
import sys

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import model, veteran, weibull_cohort, words
from lifelines import CoxPHFitter, CoxTimeVaryingFitter, KaplanMeierFitter, WeibullAFTFitter
from lifelines.datasets import load_rossi

import tfhazards_sm as tfh

pytestmark = pytest.mark.filterwarnings("ignore::lifelines.exceptions.ApproximationWarning")
TIMES = [10, 25, 40]
SCORES = ["log_score", "brier", "concordance", "auc"]


@pytest.fixture(scope="module")
def rossi():
    data = load_rossi()[["week", "arrest", "fin", "age", "prio"]].sample(frac=1, random_state=0)
    return data.assign(w=1.5 + data.prio % 3, entry=data.index % 2 * 0.5, **{"a b": data.index % 5})


@pytest.fixture(scope="module")
def cohort():
    return weibull_cohort(400, 0).assign(g=lambda d: d.index % 3, z=lambda d: np.sin(d.index))


@pytest.fixture(scope="module")
def ours(cohort):
    return model("Surv(t, e) ~ dur(1) + x", cohort).fit()


def assert_alike(fitted, by_hand, rows, *others, tolerance=1e-5, times=TIMES, scored=None, steps=True):
    """Both when refitted in folds, and as fitted to all the rows. A function's `steps` stay as they are."""
    scored = rows if scored is None else scored
    for where in ({"data": scored}, {"data": rows, "test": scored[::2]}):
        table = tfh.compare(fitted, by_hand, *others, folds=2, times=times, **where).table[SCORES]
        gaps = table.diff().iloc[1].abs()
        assert gaps.max() <= (0.005 if steps else tolerance)
        assert gaps[1:].max() <= tolerance


THREE = {"beta_": "age + prio - 1", "gamma0_": "1", "gamma1_": "1"}
REGRESSIONS = [
    (CoxPHFitter(penalizer=0.3), {"strata": ["fin"], "weights_col": "w", "robust": True}),
    (CoxPHFitter(penalizer=np.array([5.0, 0, 0, 1, 0, 0])), {}),
    (CoxPHFitter(), {"formula": "bs(age, knots=[25], lower_bound=0, upper_bound=50) + C(fin):prio"}),
    (CoxPHFitter("piecewise", breakpoints=[20]), {"formula": "age", "strata": "fin"}),
    (CoxPHFitter("spline", n_baseline_knots=2), {"formula": "age + prio"}),
    (WeibullAFTFitter(penalizer=0.1), {"formula": "`a b` + np.log(age)", "ancillary": "fin"}),
    (WeibullAFTFitter(fit_intercept=False), {}),
    (lifelines.LogNormalAFTFitter(), {"entry_col": "entry", "weights_col": "w", "robust": True}),
    (lifelines.LogLogisticAFTFitter(penalizer=np.array([5.0, 0.0, 0.1])), {"formula": "prio + age"}),
    (lifelines.PiecewiseExponentialRegressionFitter([20], penalizer=1.0), {}),
    (lifelines.CRCSplineFitter(knots=[1, 4], penalizer=1.0), {"regressors": THREE}),
    (
        lifelines.GeneralizedGammaRegressionFitter(penalizer=0.1),
        {"regressors": {"mu_": "prio", "sigma_": "1", "lambda_": "1"}},
    ),
]


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (k in (3, 4, 6, 7, 8, 9, 11)))
        for k, case in enumerate(REGRESSIONS)
    ],
)
def test_a_regression_of_lifelines(rossi, fitter, options):
    def fit(rows):
        return copy.deepcopy(fitter).fit(rows[rossi.columns], "week", "arrest", **options)

    def by_hand(train, test, times):
        rows = test[rossi.columns].reset_index(drop=True)
        curves = fit(train).predict_survival_function(rows, times=np.maximum(times, 1e-9))[rows.index]
        return np.where(times < 1e-6, 1, curves.T)

    fitted = fit(rossi)
    before = fitted.params_.copy()
    steps = getattr(fitter, "baseline_estimation_method", None) == "breslow"
    assert_alike(
        fitted, by_hand, rossi, tolerance=2e-4, scored=rossi.iloc[:, ::-1].assign(unused=np.nan), steps=steps
    )
    pd.testing.assert_series_equal(fitted.params_, before)


def test_aalens_curves_are_held_at_their_lowest(cohort):
    def fit(rows):
        return lifelines.AalenAdditiveFitter(coef_penalizer=1.0).fit(rows[["t", "e", "x", "z"]], "t", "e")

    def by_hand(train, test, times):
        curves = fit(train).predict_survival_function(test).clip(upper=1).cummin()
        return curves.reindex(times, method="ffill").fillna(1).T

    found = tfh.compare(fit(cohort), by_hand, data=cohort, times=[3, 6])
    assert found.brier.iloc[:, 0].tolist() == pytest.approx(found.brier.iloc[:, 1].tolist())


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize(
    "fitter",
    [
        KaplanMeierFitter(),
        lifelines.NelsonAalenFitter(),
        lifelines.BreslowFlemingHarringtonFitter(),
        lifelines.LogNormalFitter(),
        lifelines.PiecewiseExponentialFitter([3]),
        lifelines.SplineFitter([1, 4, 10]),
        lifelines.MixtureCureFitter(lifelines.WeibullFitter()),
    ],
    ids=lambda fitter: type(fitter).__name__,
)
def test_a_univariate_model_of_lifelines(cohort, ours, fitter):
    def by_hand(train, test, times):
        fitted, later = copy.deepcopy(fitter).fit(train.t, train.e), np.maximum(times, 1e-9)
        if isinstance(fitter, lifelines.NelsonAalenFitter):
            return np.exp(-fitted.cumulative_hazard_at_times(later))
        return fitted.survival_function_at_times(later)

    fitted = copy.deepcopy(fitter).fit(cohort.t, cohort.e)
    before = vars(getattr(fitted, "_base_fitter", fitted)).get("rho_")
    assert_alike(fitted, by_hand, cohort, ours, times=[3, 6], steps=not hasattr(fitted, "params_"))
    assert vars(getattr(fitted, "_base_fitter", fitted)).get("rho_") == before


def test_aalen_johansen_is_kaplan_meier_unless_causes_compete(cohort, ours):
    alone, competing = (
        lifelines.AalenJohansenFitter(calculate_variance=False).fit(cohort.t, cohort.e * cause, 1)
        for cause in (1, 1 + (cohort.g == 0))
    )
    for where in ("data", "test"):
        table = tfh.compare(alone, KaplanMeierFitter().fit(cohort.t, cohort.e), ours, **{where: cohort}).table
        assert table.log_score.iloc[0] == pytest.approx(table.log_score.iloc[1])
    with pytest.raises(tfh.DataError, match="competing risks"):
        tfh.compare(competing, ours, data=cohort)


def test_univariate_fitters_get_the_entry_and_weights(cohort):
    data = cohort.assign(a=cohort.t * (cohort.index % 3) / 4, w=1 + cohort.index % 2)
    ours = model("Surv(a, t, e) ~ dur(0.5)", data, freq_weights="w").fit()
    given = {"entry": data.a, "weights": data.w}
    fitters = (KaplanMeierFitter(), lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False))
    others = [fitter.fit(data.t, data.e, **given) for fitter in (*fitters, lifelines.WeibullFitter())]
    table = tfh.compare(ours, *others, data=data).table
    assert table.log_score["KaplanMeier"] == pytest.approx(table.log_score["Kaplan-Meier"])
    assert table.log_score_diff.max() < 0.03


def cox_models(data):
    """One model, from each fitter."""
    columns = data[["a", "time", "status", "karno", "trt"]]
    return [
        CoxPHFitter().fit(columns, "time", "status", entry_col="a", strata="trt"),
        CoxTimeVaryingFitter().fit(columns, "status", "a", "time", strata="trt"),
        smf.phreg("time ~ karno", data, status="status", entry="a", strata="trt").fit(),
        sm.PHReg(data.time, data[["karno"]], data.status, data.a, data.trt).fit(),
    ]


def test_every_cox_model_gets_the_curves_of_r():
    """R's survival 3.5-3: survfit() of coxph(Surv(a, t, e) ~ karno + strata(trt), ties = "breslow")."""
    data = veteran().assign(a=lambda d: d.time * (d.age % 3) / 4, time=lambda d: d.time + d.index / 1000)
    data["a"] += 1e-4 * (data.a > 0)  # as PHReg has a row at risk at its very entry
    lasting = data.iloc[[0, 136]].assign(a=0.0, time=300.0)
    expected = (1 - np.exp(-np.array([[0.63267, 2.09992], [1.86963, 5.51976]]))) ** 2
    for row, briers in zip((0, 1), expected, strict=True):
        found = tfh.compare(*cox_models(data), data=data, test=lasting.iloc[[row] * 5], times=[50, 200]).brier
        assert found.iloc[:, :4].to_numpy() == pytest.approx(np.tile(briers, (4, 1)).T, rel=1e-3)
    table = tfh.compare(*cox_models(data), data=data).table
    assert np.ptp(table[SCORES][:4].to_numpy(), axis=0) == pytest.approx(0, abs=1e-4)
    with pytest.raises(tfh.DataError, match="rows of its fit as data="):
        tfh.compare(cox_models(data)[1], test=data)


def test_one_cox_model_gets_one_log_score_from_every_library(cohort):
    estimator, rows = estimators()["cox"].set_params(alpha=0), cohort[["t", "e", "z", "x", "g"]]
    repeated_labels = rows.set_axis(rows.index % 7)
    models = [
        CoxPHFitter().fit(repeated_labels, "t", "e"),
        smf.phreg("t ~ z + x + g", rows, status="e").fit(),
        fitted_copy(estimator, rows),
    ]
    for where in ({"data": rows}, {"test": weibull_cohort(300, 1).assign(g=1, z=0.0)}):
        assert np.ptp(tfh.compare(*models, **where).table.log_score[:3]) < 1e-5


def test_late_entry_needs_the_rows_of_a_cox_model_whose_labels_repeat(cohort):
    rows = cohort.assign(a=cohort.t * cohort.g / 4)[["a", "t", "e", "x"]]
    plain, muddled = (
        CoxPHFitter().fit(r, "t", "e", entry_col="a") for r in (rows, rows.set_axis(rows.index % 7))
    )
    with pytest.raises(tfh.DataError, match="rows of its fit as data="):
        tfh.compare(muddled, test=rows)
    with pytest.raises(tfh.DataError, match="just the rows of its fit"):
        tfh.compare(muddled, data=rows[1:], test=rows)
    pd.testing.assert_frame_equal(
        tfh.compare(muddled, data=rows, test=rows).table, tfh.compare(plain, test=rows).table
    )


def test_phreg_of_arrays_is_never_given_other_values(cohort, ours):
    squared = sm.PHReg(cohort.t, cohort[["x"]] ** 2, cohort.e).fit()
    table = tfh.compare(squared, smf.phreg("t ~ I(x ** 2)", cohort, status="e").fit(), data=cohort).table
    assert table.log_score.iloc[0] == pytest.approx(table.log_score.iloc[1])
    new = weibull_cohort(100, 1).assign(x1=0.0, z=0.0)
    for fitted, where, message in [
        (squared, {"data": cohort}, "not columns of these rows"),
        (sm.PHReg(cohort.t, cohort[["x"]].to_numpy(), cohort.e).fit(), {}, "not columns of these rows"),
        (
            sm.PHReg(cohort.t / 365, cohort[["x"]], cohort.e).fit(),
            {"data": cohort},
            "durations are no column",
        ),
        (smf.phreg("t ~ x", cohort, status="e", entry=(cohort.t / 2).to_numpy()).fit(), {}, "hold its entry"),
    ]:
        with pytest.raises(tfh.DataError, match=message):
            tfh.compare(fitted, test=new, **where)
    with pytest.warns(tfh.TFHazardsWarning, match="most values of x lie outside"):
        tfh.compare(sm.PHReg(cohort.t, cohort[["x"]] + 9, cohort.e).fit(), ours, test=new)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ConvergenceWarning")
def test_odd_rows_and_dtypes_stop_no_model_of_lifelines(cohort):
    rows = cohort.assign(rare=1 * (cohort.index == 3), name=cohort.g.map("kind {}".format), w=1.0)
    aft = WeibullAFTFitter(penalizer=np.array([1.0, 0.1, 0, 0, 0]))
    aft.fit(rows, "t", "e", formula="rare + x + name", weights_col="w")
    odd = rows.convert_dtypes().assign(t=rows.t.where(rows.index != 9, np.inf))
    assert tfh.compare(aft, data=odd, folds=2).left_out == {"missing values": 1}
    assert tfh.compare(aft, test=odd.drop(columns="w")).nobs == 399


def test_a_subclass_that_predicts_its_own_way_is_refused(cohort):
    class Doubled(CoxPHFitter):
        def predict_survival_function(self, rows, **options):
            return super().predict_survival_function(2 * rows, **options)

    with pytest.raises(tfh.DataError, match="way of its own"):
        tfh.compare(Doubled().fit(cohort, "t", "e"), test=cohort)


def test_a_time_varying_cox_model_names_its_subjects(cohort):
    whole = cohort.assign(start=0.0, id=cohort.index)[["id", "start", "t", "e", "x"]]
    split = pd.concat(
        [whole.assign(t=whole.t / 2, e=False), whole.assign(start=whole.t / 2)], ignore_index=True
    )
    for where in ("data", "test"):
        found = [
            tfh.compare(CoxTimeVaryingFitter().fit(rows, "e", "start", "t", id_col="id"), **{where: rows})
            for rows in (whole, split)
        ]
        pd.testing.assert_frame_equal(*(each.table.iloc[:, :-1] for each in found), atol=1e-6)
        assert found[1].folds.endswith("by subject")


def test_phreg_keeps_its_offset_ties_clusters_and_subset(cohort):
    data = cohort.assign(t=np.ceil(cohort.t), family=cohort.index // 4, z=cohort.z.where(cohort.index != 5))

    def fit(rows, **options):
        built = smf.phreg("t ~ x + C(g)", rows, status=(rows.e * 1).to_numpy(), offset="z", ties="efron")
        return built.fit(**options)

    def by_hand(train, test, times):
        fitted = fit(train)
        relative = [
            np.exp(fitted.params @ [rows.g == 1, rows.g == 2, rows.x] + rows.z) for rows in (train, test)
        ]
        steps = [(train.e & (train.t == t)).sum() / relative[0][train.t >= t].sum() for t in range(1, 11)]
        return np.exp(-np.outer(relative[1], np.r_[0, np.cumsum(steps)][np.floor(times + 1e-9).astype(int)]))

    rows = data.dropna()
    assert_alike(fit(rows), by_hand, rows, times=[3, 6])
    found = tfh.compare(fit(rows[rows.x > 0], groups=rows.family[rows.x > 0]), data=data)
    assert (found.nobs, found.folds) == ((rows.x > 0).sum(), "5 folds by cluster")
    assert sum(found.left_out.values()) == len(data) - found.nobs


def test_a_penalty_that_phreg_forgot_is_not_refitted(cohort):
    fitted = smf.phreg("t ~ x + z", cohort, status="e").fit_regularized(alpha=0.05)
    with pytest.raises(tfh.DataError, match="does not keep the penalty"):
        tfh.compare(fitted, data=cohort)
    assert tfh.compare(fitted, test=cohort).level_with_best == ["PHReg"]


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ConvergenceWarning")
def test_a_lone_stratum_is_left_out_and_a_lone_level_gets_no_effect(cohort, ours):
    data = cohort.assign(
        g=np.where(cohort.index == cohort.t[cohort.e].sort_values().index[150], -1, cohort.g)
    )
    in_strata = CoxPHFitter().fit(data, "t", "e", strata="g")
    found = tfh.compare(ours, in_strata, data=data)
    assert (found.nobs, found.left_out) == (399, {"no curve from CoxPH": 1})
    as_levels = [
        CoxPHFitter().fit(data, "t", "e", formula="x + C(g)"),
        smf.phreg("t ~ x + C(g)", data, status="e").fit(),
    ]
    found = tfh.compare(*as_levels, data=data)
    assert found.nobs == 400
    assert found.table.concordance.iloc[0] == pytest.approx(found.table.concordance.iloc[1], abs=1e-3)
    assert tfh.compare(*as_levels, test=cohort.assign(g=cohort.index % 4)).left_out == {
        "a value of g that a model cannot take": 100
    }


def estimators():
    pytest.importorskip("sksurv")
    from sklearn.compose import make_column_transformer
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder
    from sksurv import ensemble, linear_model

    coded = make_column_transformer((OneHotEncoder(drop="first"), ["g"]), remainder="passthrough")
    return {
        "cox": linear_model.CoxPHSurvivalAnalysis(alpha=20.0),
        "net": linear_model.CoxnetSurvivalAnalysis(alphas=[0.05], fit_baseline_model=True),
        "forest": ensemble.RandomSurvivalForest(10, min_samples_leaf=20, random_state=0),
        "boosting": ensemble.GradientBoostingSurvivalAnalysis(n_estimators=10, random_state=0),
        "pipeline": make_pipeline(coded, linear_model.CoxPHSurvivalAnalysis()),
        "search": GridSearchCV(linear_model.CoxPHSurvivalAnalysis(), {"alpha": [1.0, 300.0]}, cv=2),
    }


def fitted_copy(estimator, rows):
    from sklearn.base import clone
    from sksurv.util import Surv

    return clone(estimator).fit(rows[["z", "x", "g"]], Surv.from_arrays(rows.e, rows.t))


@pytest.mark.parametrize("kind", ["cox", "net", "forest", "boosting", "pipeline", "search"])
def test_an_estimator_of_scikit_survival(cohort, ours, kind):
    estimator = estimators()[kind]

    def by_hand(train, test, times):
        fitted = fitted_copy(estimator, train)
        curves = getattr(fitted, "best_estimator_", fitted).predict_survival_function(test[["z", "x", "g"]])
        return [np.where(times < curve.x[0], 1, curve(times)) for curve in curves]

    assert_alike(fitted_copy(estimator, cohort), by_hand, cohort, ours, times=[3, 6])


def test_what_scikit_survival_cannot_take_is_counted_or_named(cohort, ours):
    kinds = estimators()
    from sksurv.svm import FastSurvivalSVM

    gaps = cohort.assign(z=cohort.z.where(cohort.index % 50 > 0))
    assert tfh.compare(ours, fitted_copy(kinds["cox"], cohort), data=gaps).left_out == {"missing values": 8}
    assert tfh.compare(ours, fitted_copy(kinds["forest"], gaps), data=gaps).left_out == {}
    found = tfh.compare(ours, fitted_copy(kinds["pipeline"], cohort), test=cohort.assign(g=cohort.index % 4))
    assert found.left_out == {"no curve from CoxPHSurvivalAnalysis": 100}
    late = model("Surv(t / 2, t, e) ~ dur(1)", cohort).fit()
    assert "without the late entry" in words(
        tfh.compare(late, fitted_copy(kinds["cox"], cohort), data=cohort)
    )
    for models, message in [
        ((ours, kinds["cox"]), "not been fitted"),
        ((ours, fitted_copy(FastSurvivalSVM(random_state=0), cohort)), "no survival curves"),
        ((fitted_copy(kinds["cox"], cohort),), "No model names"),
    ]:
        with pytest.raises(tfh.DataError, match=message):
            tfh.compare(*models, data=cohort)


def test_wrapped_estimators_score_as_what_they_wrap(cohort, ours):
    cox = estimators()["cox"]
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sksurv.metrics import as_concordance_index_ipcw_scorer

    search = GridSearchCV(cox, {"alpha": [cox.alpha]}, cv=2)
    models = [
        fitted_copy(each, cohort)
        for each in (cox, as_concordance_index_ipcw_scorer(cox), make_pipeline(search))
    ]
    assert np.ptp(tfh.compare(*models, ours, data=cohort, folds=2).table.log_score[:3]) < 1e-9


def test_a_lone_level_stops_no_estimator(cohort, ours):
    estimators()
    from sklearn.pipeline import make_pipeline
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.preprocessing import OneHotEncoder

    lone = cohort.index == cohort.t[cohort.e].sort_values().index[150]
    rows = cohort.assign(g=pd.Categorical(np.where(lone, 3, cohort.g)))
    fitted = fitted_copy(make_pipeline(OneHotEncoder(), CoxPHSurvivalAnalysis()), rows)
    assert tfh.compare(ours, fitted, data=rows).left_out == {"no curve from CoxPHSurvivalAnalysis": 1}
    rows = cohort.assign(g=1.0 * lone)
    assert tfh.compare(ours, fitted_copy(CoxPHSurvivalAnalysis(), rows), data=rows).nobs == 400


def test_scikit_survival_is_not_imported_unasked():
    code = """
import sys, tfhazards_sm as tfh
calls = tfh.datasets.simulate_calls(500, seed=0)
tfh.compare(tfh.TFHazards.from_formula("Surv(wait, answered) ~ dur(10s)", calls).fit(), data=calls)
sys.exit("sksurv" in sys.modules or "sklearn" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
