"""Scores of models of any kind, against their definitions, lifelines and known truths."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, falling_cohort, model, small_calls, veteran, weibull_cohort
from lifelines import CoxPHFitter, KaplanMeierFitter, WeibullAFTFitter
from lifelines.datasets import load_lung, load_rossi
from lifelines.utils import concordance_index

import tfhazards_sm as tfh
from tfhazards_sm.comparison.kinds import adapt
from tfhazards_sm.scoring.scores import Outcomes, Scorer

PLAIN = "Surv(t, e) ~ dur(0.5)"


@pytest.fixture(scope="module")
def cohort():
    return weibull_cohort(1000, 0)


@pytest.fixture(scope="module")
def res(cohort):
    return model(PLAIN + " + x", cohort).fit()


def truth(train, test, times):
    return np.exp(-np.outer(np.exp(0.5 * test.x), (times / 6) ** 1.5))


def test_concordance_is_lifelines_and_that_of_r():
    data = veteran()
    res = model("Surv(time, status) ~ dur(5) + trt + karno + age", data).fit()
    found = res.evaluate(data)["concordance"]
    assert found == pytest.approx(concordance_index(data.time, -res.predict(data, "linear"), data.status))
    assert found == pytest.approx(0.7119, abs=0.003)


@pytest.mark.parametrize("seed", range(5))
def test_concordance_counts_every_pair_with_ties_weights_late_entry_and_crossing_curves(seed):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 4, 120) * 1.0
    rows = Outcomes(entry, entry + rng.integers(1, 9, 120), rng.random(120) < 0.7, rng.integers(1, 4, 120))
    scorer, fold = Scorer(rows, 0.0, np.array([2.0, 5.0, 8.0])), rng.integers(0, 2, 120)
    cumulative = rng.integers(0, 3, (120, len(scorer.grid))).cumsum(axis=1) / 10
    at = np.searchsorted(scorer.grid, np.select([rows.time <= 2, rows.time <= 5], [2, 5], 8))
    time, event = rows.time[:, None], rows.event[:, None]
    pairs = event & (rows.entry < time) & ((rows.time > time) | ((rows.time == time) & ~rows.event))
    weights = pairs * np.outer(rows.weight, rows.weight) * (fold == fold[:, None])
    right = (np.sign(cumulative[np.arange(120), at][:, None] - cumulative[:, at].T) + 1) / 2
    found = scorer.score(cumulative, fold).scores["concordance"]
    assert found.value == pytest.approx((weights * right).sum() / weights.sum())
    moves = weights * (right - found.value) / weights.sum()
    assert found.influence == pytest.approx(moves.sum(axis=0) + moves.sum(axis=1))


def test_the_brier_score_is_grafs(res, cohort):
    uncensored, times, values = KaplanMeierFitter().fit(cohort.t, ~cohort.e), [2.0, 5.0, 9.0], []
    for time, survival in res.predict(cohort, "survival", times).items():
        cases = (cohort.e & (cohort.t <= time)) / uncensored.predict(cohort.t - 1e-9).to_numpy()
        controls = (cohort.t > time) / uncensored.predict(time)
        values.append((cases * survival**2 + controls * (1 - survival) ** 2).mean())
    assert res.evaluate(cohort, times)["brier"] == pytest.approx(np.mean(values), abs=1e-9)


def test_the_brier_score_at_the_end_of_a_study_is_the_mean_squared_error():
    rossi = load_rossi()
    res = model("Surv(week, arrest) ~ dur(1) + prio", rossi).fit()
    error = res.predict(rossi, "survival", [52])[52] - (1 - rossi.arrest)
    assert res.evaluate(rossi, [52])["brier"] == pytest.approx((error**2).mean())


def test_the_log_score_is_that_of_each_interval_given_entry():
    rows = pd.DataFrame({"a": [0, 0, 1, 3, 0], "b": [1, 3, 1.5, 3.5, 9], "e": [1, 0, 1, 1, 1]})
    res = model("Surv(a, b, e) ~ dur(10, stop=10)", rows).fit()
    h = res.hazard.iloc[0, 0]
    chances = [-np.expm1(-2 * h), np.exp(-3 * h), -np.expm1(-h), -np.expm1(-h), np.exp(-4 * h)]
    assert res.evaluate(rows, [2, 4])["log_score"] == pytest.approx(np.log(chances).mean())


def test_on_weibull_data_the_right_models_come_out_level(res, cohort):
    others = [fitter().fit(cohort, "t", "e") for fitter in (CoxPHFitter, WeibullAFTFitter)]
    found = tfh.compare(res, *others, truth, data=cohort)
    table = found.table
    assert list(table.index) == ["tF-Hazards", "CoxPH", "WeibullAFT", "truth", "Kaplan-Meier"]
    assert (table.log_score_diff[:4] < 0.015).all()
    assert table.log_score_diff["Kaplan-Meier"] > 4 * table.log_score_se["Kaplan-Meier"]
    assert "Kaplan-Meier" not in found.level_with_best
    assert "cannot be told apart" in " ".join(str(found).split())
    assert found.brier.mean().to_numpy() == pytest.approx(table.brier.to_numpy())
    assert len(found.plot().axes) == 4


@pytest.mark.slow
def test_the_standard_errors_are_those_of_the_differences(res):
    def halved(train, test, times):
        return truth(train, test.assign(x=test.x / 2), times)

    gaps, errors = [], []
    for seed in range(150):
        data = weibull_cohort(300, seed)
        scorer = Scorer(
            Outcomes(np.zeros(300), data.t.values, data.e.values, np.ones(300)), 0, np.r_[2.0, 4, 8]
        )
        curves = (
            truth(None, data, scorer.grid),
            halved(None, data.assign(x=data.x + np.sin(9 * data.x)), scorer.grid),
        )
        one, other = (scorer.score(-np.log(c), np.arange(300) % 2).scores.values() for c in curves)
        gaps.append([a.value - b.value for a, b in zip(one, other, strict=True)])
        errors.append([np.linalg.norm(a.influence - b.influence) for a, b in zip(one, other, strict=True)])
    assert np.mean(errors, axis=0) == pytest.approx(np.std(gaps, axis=0), rel=0.2)


def test_with_crossing_hazards_the_varying_effect_wins():
    data = falling_cohort(1500, 0)
    varying = model(PLAIN + " + tv(x)", data).fit()
    found = tfh.compare(varying, CoxPHFitter().fit(data, "t", "e"), data=data, folds=3)
    assert found.level_with_best == ["tF-Hazards"]
    assert found.table.concordance.idxmax() == found.table.brier.idxmin() == "tF-Hazards"


def test_with_a_second_time_scale_the_two_way_fit_wins_on_any_grid():
    calls = small_calls(8000, 0, days=10)
    fits = [model(f, calls).fit() for f in (SMALL, "Surv(wait, event) ~ dur(5s, start=5s, stop=40s)")]
    found = tfh.compare(*fits, data=calls, names=["two-way", "pooled"], times=[10, "0.5min", 50])
    assert found.level_with_best == ["two-way"]
    assert found.folds == "5 folds by day"
    assert found.left_out == {"duration of 5 or less": (calls.wait <= 5).sum(), "times outside (5, 40]": 1}
    assert found.nobs == (calls.wait > 5).sum()


def test_noise_scores_no_better_than_chance():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 25))).add_prefix("z")
    data = weibull_cohort(150, 1).drop(columns="x").join(noise)
    cox = CoxPHFitter().fit(data, "t", "e")
    table = tfh.compare(cox, data=data).table
    assert cox.concordance_index_ > 0.6
    assert table.log_score.idxmax() == table.brier.idxmin() == "Kaplan-Meier"
    assert table.concordance["CoxPH"] < 0.5 + 2 * table.concordance_se.max()


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ApproximationWarning")
@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (CoxPHFitter(penalizer=0.3), {"strata": ["fin"], "weights_col": "w"}),
        (CoxPHFitter(), {"formula": "bs(age, df=3, lower_bound=0, upper_bound=50) + C(fin):prio"}),
        (CoxPHFitter("piecewise", breakpoints=[20]), {"formula": "age"}),
        (WeibullAFTFitter(penalizer=0.1), {"formula": "`a b` + np.log(age)", "ancillary": "fin"}),
        (CoxPHFitter("spline", n_baseline_knots=2), {}),
        (WeibullAFTFitter(fit_intercept=False), {}),
        (lifelines.LogNormalAFTFitter(), {"entry_col": "entry", "weights_col": "w"}),
        (lifelines.PiecewiseExponentialRegressionFitter([20]), {}),
    ],
)
def test_a_lifelines_model_is_refitted_with_its_own_settings(fitter, options):
    data = load_rossi()[["week", "arrest", "fin", "age", "prio"]].sample(frac=1, random_state=0)
    data = data.assign(w=1 + data.prio % 3, entry=data.index % 2 * 0.5, **{"a b": data.index % 5})
    fitted, times = fitter.fit(data, "week", "arrest", **options), np.array([10.0, 40.0])
    again = adapt(fitted, data.assign(unused=np.nan)).refit(data.assign(unused=np.nan), None)(data, times)
    expected = fitted.predict_cumulative_hazard(data, times=times)[data.index].T
    assert again == pytest.approx(expected.to_numpy(), rel=1e-3)


def test_a_cox_model_with_late_entry_gets_the_curves_of_r():
    """R's survival 3.5-3: survfit() of coxph(Surv(a, t, e) ~ karno + strata(trt), ties = "breslow")."""
    data = veteran().assign(a=lambda d: d.time * (d.age % 3) / 4, time=lambda d: d.time + d.index / 1000)
    cox = CoxPHFitter().fit(data, "time", "status", entry_col="a", strata="trt", formula="karno")
    found = adapt(cox, data).refit(data, None)(data.iloc[[0, 136]], np.array([50.0, 200.0]))
    assert found.ravel() == pytest.approx([0.63267, 2.09992, 1.86963, 5.51976], rel=1e-3)


@pytest.mark.parametrize(("how", "rounding"), [("down", np.floor), ("nearest", np.round), ("up", np.ceil)])
def test_rounded_times_are_scored_as_they_are_recorded(how, rounding):
    data = weibull_cohort(2000, 0).assign(t=lambda d: rounding(d.t))
    table = tfh.compare(model(f'Surv(t, e) ~ dur(0.5, rounded="{how}")', data).fit(), data=data).table
    assert table.log_score_diff.max() < 0.01


def test_univariate_fitters_get_the_entry_and_weights(cohort):
    data = cohort.assign(a=cohort.t * (cohort.index % 3) / 4, w=1 + cohort.index % 2)
    ours = model("Surv(a, t, e) ~ dur(0.5)", data, freq_weights="w").fit()
    given = {"entry": data.a, "weights": data.w}
    fitters = (KaplanMeierFitter(), lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False))
    others = [fitter.fit(data.t, data.e, **given) for fitter in (*fitters, lifelines.WeibullFitter())]
    table = tfh.compare(ours, *others, data=data).table
    assert table.log_score["KaplanMeier"] == pytest.approx(table.log_score["Kaplan-Meier"])
    assert table.log_score_diff.max() < 0.03


def test_weights_count_as_repeated_rows(cohort):
    data = cohort.assign(w=1 + cohort.index % 3, id=cohort.index)
    repeated, formula = data.loc[data.index.repeat(data.w)], "Surv(t, e) ~ dur(0.5, stop=15) + x"
    one = tfh.compare(model(formula, data, freq_weights="w").fit(), data=data, groups="id")
    other = tfh.compare(model(formula, repeated).fit(), data=repeated, groups="id")
    pd.testing.assert_frame_equal(one.table.iloc[:, :-1], other.table.iloc[:, :-1], rtol=1e-4, atol=1e-7)


def test_groups_stay_whole(res, cohort):
    def apart(train, test, times):
        seen.append(set(train.family) & set(test.family))
        return truth(train, test, times)

    seen = []
    assert tfh.compare(res, apart, data=cohort.assign(family=cohort.index // 7), groups="family").nobs == 1000
    assert seen == [set()] * 5


def test_rows_that_one_model_cannot_take_are_left_out_for_all():
    lung = load_lung()
    ours = model("Surv(time, status) ~ dur(20) + `wt.loss`", lung).fit()
    cox = CoxPHFitter().fit(lung[["time", "status", "ph.ecog"]].dropna(), "time", "status")
    found = tfh.compare(ours, cox, data=lung)
    assert found.left_out == {"missing values": lung[["wt.loss", "ph.ecog"]].isna().any(axis=1).sum()}
    with pytest.warns(tfh.TFHazardsWarning, match="missing values: 14"):
        ours.evaluate(lung)


def test_mistakes_are_named(res, cohort):
    in_months = CoxPHFitter().fit(
        cohort.assign(t=12 * cohort.t).rename(columns={"t": "months"}), "months", "e"
    )
    subset = model(PLAIN, cohort, subset="x > 0").fit()
    for models, options, message in [
        ((res, in_months), {}, "data="),
        ((res, in_months), {"data": cohort}, "no column 'months'"),
        ((res, in_months), {"data": cohort.assign(months=12 * cohort.t)}, "same outcome"),
        ((res, CoxPHFitter()), {"data": cohort}, "not been fitted"),
        ((res, "cox"), {"data": cohort}, "Wrap it"),
        ((res, lambda *a: 1 - truth(*a)), {"data": cohort}, "not survival curves"),
        ((truth,), {"data": cohort}, "No model names"),
        ((res,), {"data": cohort, "times": [500]}, "times must lie"),
        ((res,), {"times": [5]}, "data="),
        ((subset,), {"data": cohort[:500]}, "frame of its fit"),
    ]:
        with pytest.raises(tfh.TFHazardsError, match=message):
            tfh.compare(*models, **options)


def test_holdout_loglike_counts_what_a_narrow_grid_leaves_out(cohort):
    with pytest.warns(
        tfh.TFHazardsWarning, match=f"{(cohort.e & (cohort.t > 5)).sum()} events past the stop"
    ):
        model("Surv(t, e) ~ dur(0.5, stop=5)", cohort).fit().holdout_loglike(cohort)


def test_a_call_with_no_wait_is_no_loss_wherever_it_arrives(calls):
    res = model(SMALL, calls).fit()
    night = calls[:5].assign(arrival=calls.arrival[:5] + pd.Timedelta("10h"), wait=[0, 0, 0, 9, 9])
    quiet, more = pd.concat([calls, night[:3]]), pd.concat([calls, night])
    assert res.holdout_loglike(quiet) == pytest.approx(res.llf)
    pd.testing.assert_series_equal(res.evaluate(quiet), res.evaluate(calls))
    with pytest.warns(tfh.TFHazardsWarning, match="leaves out 2 calls off the grid,"):
        res.holdout_loglike(more)
    with pytest.warns(tfh.TFHazardsWarning, match="off the arrival axis: 2; duration of 0: 3"):
        res.evaluate(more)


def test_a_right_model_is_calibrated_and_a_wrong_one_is_not():
    res, new = model(PLAIN + " + x", weibull_cohort(20_000, 0)).fit(), weibull_cohort(20_000, 1)
    gaps = []
    for rows in (new, new.assign(x=2 * new.x)):
        predicted, observed = res.plot_calibration(rows, 4).axes[0].lines[-1].get_data()
        gaps.append(np.abs(predicted - observed).max())
    assert gaps[0] < 0.04
    assert gaps[1] > 0.1


def test_the_likelihood_ratio_agrees_with_coxph():
    """R's survival 3.5-3 gives 42.5 for karno."""
    full, small = (
        model(f"Surv(time, status) ~ dur(5) + trt + age{x}", veteran()).fit() for x in (" + karno", "")
    )
    statistic, pvalue, df = full.compare_lr_test(small)
    assert (statistic, df) == (pytest.approx(42.5, rel=0.1), 1)
    assert pvalue < 1e-9
    with pytest.raises(tfh.DataError, match="lacks"):
        small.compare_lr_test(full)
    with pytest.raises(tfh.DataError, match="different rows"):
        full.compare_lr_test(model("Surv(time, status) ~ dur(5, stop=1000) + trt", veteran()[1:]).fit())


def test_the_likelihood_ratio_finds_a_second_time_scale_only_where_there_is_one():
    calls = small_calls(4000, 0)
    pooled = model("Surv(wait, event) ~ dur(2s, stop=60s)", calls).fit()
    assert model(SMALL, calls).fit().compare_lr_test(pooled)[1:] == (pytest.approx(0, abs=1e-6), 4)
    additive = model(SMALL.replace("*", "+"), calls).fit()
    assert model(SMALL + " + I(arrival.dt.day % 2)", calls).fit().compare_lr_test(additive)[1] > 0.001
    rng = np.random.default_rng(0)
    shuffled = (calls.assign(arrival=rng.permutation(calls.arrival)) for _ in range(20))
    assert 0.3 < np.mean([model(SMALL, rows).fit().compare_lr_test(pooled)[1] for rows in shuffled]) < 0.7
