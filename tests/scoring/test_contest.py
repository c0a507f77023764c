"""Comparisons as a whole: their folds, verdicts, counts and refusals."""

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, falling_cohort, model, saved, small_calls, weibull_cohort, words
from lifelines import CoxPHFitter, WeibullAFTFitter
from lifelines.datasets import load_lung

import tfhazards_sm as tfh

PLAIN = "Surv(t, e) ~ dur(0.5)"


@pytest.fixture(scope="module")
def cohort():
    return weibull_cohort(1000, 0)


@pytest.fixture(scope="module")
def res(cohort):
    return model(PLAIN + " + x", cohort).fit()


def truth(train, test, times):
    return np.exp(-np.outer(np.exp(0.5 * test.x), (times / 6) ** 1.5))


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


@pytest.mark.parametrize(("how", "rounding"), [("down", np.floor), ("nearest", np.round), ("up", np.ceil)])
def test_rounded_times_are_scored_as_they_are_recorded(how, rounding):
    data = weibull_cohort(2000, 0).assign(t=lambda d: rounding(d.t))
    table = tfh.compare(model(f'Surv(t, e) ~ dur(0.5, rounded="{how}")', data).fit(), data=data).table
    assert table.log_score_diff.max() < 0.01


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
        ((subset,), {"data": weibull_cohort(1000, 1)}, "frame of its fit"),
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


def test_a_row_with_no_covariate_or_a_new_level_is_left_out_and_counted(cohort):
    data = cohort.assign(g=np.where(cohort.index % 2, "a", "b"))
    res = model(PLAIN + " + pd.cut(x, [-9, 0, 1]) + g", data).fit()
    new = data.assign(g=data.g.where(data.index >= 7, "c"))
    usable = (new.x <= 1) & (new.g != "c")
    with pytest.warns(tfh.TFHazardsWarning, match="a value of g that a model cannot take: 7"):
        pd.testing.assert_series_equal(res.evaluate(new), res.evaluate(new[usable]))
    for where in ("data", "test"):
        found = tfh.compare(res, truth, **{where: new})
        assert (found.nobs, sum(found.left_out.values())) == (usable.sum(), (~usable).sum())
    with pytest.raises(tfh.DataError, match="not among its known levels"):
        res.evaluate(data.assign(g="A"))


def test_a_row_that_one_model_gives_no_curve_is_left_out_for_all(res, cohort):
    def shy(train, test, times):
        return np.where((test.x > 2).to_numpy()[:, None], np.nan, truth(train, test, times))

    found, rest = (tfh.compare(res, shy, test=rows, times=[3, 6]) for rows in (cohort, cohort[cohort.x <= 2]))
    assert found.left_out == {"no curve from shy": (cohort.x > 2).sum()}
    assert found.table.log_score[:2].tolist() == pytest.approx(rest.table.log_score[:2].tolist(), abs=1e-4)


def test_a_fit_of_a_part_keeps_to_that_part(cohort):
    data = cohort.assign(g=cohort.x > 0)
    whole = tfh.compare(model(PLAIN + " + x", data[data.g]).fit(), data=data[data.g]).table.iloc[:, :-1]
    for part in (
        model(PLAIN + " + x", data, subset="g").fit(),
        tfh.fit_groups(PLAIN + " + x", data, "g")[True],
    ):
        found = tfh.compare(part, data=data)
        pd.testing.assert_frame_equal(found.table.iloc[:, :-1], whole)
        assert sum(found.left_out.values()) == (~data.g).sum()
        assert (
            tfh.compare(part, data=data[::-1]).nobs == tfh.compare(part, data=data[data.g]).nobs == found.nobs
        )
        assert tfh.compare(part, test=data).nobs == len(data)
    sliced = tfh.compare(model(PLAIN + " + x", data[:500]).fit(), data=data)
    assert "fitted to 500 rows, but its folds are of all 1,000" in words(sliced)


@pytest.mark.parametrize("by", ["name", "labels"])
def test_fits_by_group_are_one_model(cohort, by):
    data, formula = (
        cohort.assign(g=np.where(cohort.index < 3, "few", np.sign(cohort.x))),
        "Surv(t, e) ~ dur(20, stop=20)",
    )
    with pytest.warns(tfh.TFHazardsWarning, match="Not fitted"):
        groups = tfh.fit_groups(formula, data, "g" if by == "name" else data.g.to_numpy())

    def by_hand(train, test, times):
        totals = train.groupby("g")[["e", "t"]].sum()
        return np.exp(-np.outer((totals.e / totals.t)[test.g], times))

    for found in (
        tfh.compare(groups, by_hand, data=data),
        tfh.compare(groups, by_hand, data=data, test=data),
    ):
        pd.testing.assert_series_equal(
            *(found.table.iloc[k, :-1] for k in (0, 1)), check_names=False, atol=1e-3
        )
        assert found.left_out == {"in no fitted group": 3}


def test_on_test_rows_nothing_is_refitted(res):
    new = weibull_cohort(500, 1)
    found = tfh.compare(tfh.load(saved(res)), truth, test=new)
    assert found.table.loc["tF-Hazards", list(res.evaluate(new).index)].tolist() == pytest.approx(
        res.evaluate(new).tolist()
    )
    assert found.table.fit_time.isna().all()
    assert "Kaplan-Meier" not in found.level_with_best
    assert "in a test set" in words(found)


def test_a_step_curve_gives_every_outcome_a_chance(res, cohort):
    def stairs(train, test, times):
        return truth(train, test, np.floor(times / 3) * 3)

    found = tfh.compare(res, stairs, truth, test=cohort)
    assert found.table.log_score["stairs"] == pytest.approx(found.table.log_score["truth"], abs=0.05)
    assert "steps of stairs left some outcome no chance" in words(found)


def test_no_verdict_rests_on_the_floor(res, cohort):
    early = cohort.index[cohort.e][:12]

    def blind_to(rows):
        return lambda train, test, times: truth(train, test, times) ** ~test.index.isin(rows)[:, None]

    found = tfh.compare(
        res, blind_to(early), blind_to(cohort.index), names=["fit", "some", "all"], test=cohort
    )
    row = found.table.loc["some"]
    assert row.log_score_diff > 2.5 * row.log_score_se
    assert ("some" in found.level_with_best) == (row.brier_diff < 1.96 * row.brier_se)
    assert "all" not in found.level_with_best
    assert "a chance under 1e-06" in words(found)


@pytest.mark.slow
def test_a_right_stratified_cox_model_is_not_called_worse_for_its_steps():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        site, x = rng.integers(0, 8, 300), rng.normal(size=300)
        death, end = rng.exponential(5 / np.exp(0.6 * x + 0.25 * site - 1)), rng.uniform(2, 15, 300)
        data = pd.DataFrame({"site": site, "x": x, "t": np.minimum(death, end), "e": death <= end})
        cox = CoxPHFitter().fit(data, "t", "e", strata="site")
        found = tfh.compare(model(PLAIN + " + x", data).fit(), cox, data=data)
        assert "CoxPH" in found.level_with_best
        assert "a chance under" not in words(found)


@pytest.mark.parametrize("with_rows", [False, True])
def test_only_a_long_comparison_shows_progress(res, cohort, capsys, monkeypatch, with_rows):
    data = cohort if with_rows else None
    tfh.compare(res, data=data, folds=2)
    monkeypatch.setattr("tfhazards_sm.progress.SHOWN_AFTER", 0)
    tfh.compare(res, data=data, folds=2, progress=False)
    assert capsys.readouterr().err == ""
    tfh.compare(res, data=data, folds=2)
    assert "Compare" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_row_whose_risk_overflows_is_counted(res, cohort):
    with pytest.warns(tfh.TFHazardsWarning, match="no curve from the fit: 6"):
        assert res.evaluate(cohort.assign(x=cohort.x.where(cohort.index >= 6, 1e4))).notna().all()


def test_rows_with_no_events_have_no_pairs(res, cohort):
    table = tfh.compare(res, test=cohort.assign(e=False), times=[5]).table
    assert table.filter(regex="concordance|auc").isna().all(axis=None)
    assert table.brier.notna().all()
