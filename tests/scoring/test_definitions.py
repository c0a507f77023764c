"""Each score against its definition, and against other tools."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FIXTURES, model, veteran, weibull_cohort
from lifelines import KaplanMeierFitter
from lifelines.datasets import load_gbsg2, load_rossi
from lifelines.utils import concordance_index

import tfhazards_sm as tfh
from tfhazards_sm.scoring.concordance import concordance
from tfhazards_sm.scoring.life_table import _charge
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.steps import from_steps

PLAIN = "Surv(t, e) ~ dur(0.5, stop=18) + x"


@pytest.fixture(scope="module")
def cohort():
    return weibull_cohort(1000, 0)


@pytest.fixture(scope="module")
def res(cohort):
    return model(PLAIN, cohort).fit()


def test_with_no_censoring_the_log_score_is_that_of_each_interval_given_entry():
    rows = pd.DataFrame({"a": [0, 0, 1, 3, 0], "b": [1, 3, 1.5, 3.5, 9], "e": True})
    res = model("Surv(a, b, e) ~ dur(10, stop=10)", rows).fit()
    h = res.hazard.iloc[0, 0]
    chances = [
        -np.expm1(-2 * h),
        np.exp(-2 * h) - np.exp(-4 * h),
        -np.expm1(-h),
        -np.expm1(-h),
        np.exp(-4 * h),
    ]
    assert res.evaluate(rows, [2, 4])["log_score"] == pytest.approx(np.log(chances).mean())


@pytest.mark.parametrize("whole", [False, True])
def test_the_log_score_of_one_curve_is_near_that_of_kaplan_meiers_life_table(cohort, whole):
    data = cohort.assign(t=np.ceil(cohort.t)) if whole else cohort
    res, edges = model("Surv(t, e) ~ dur(18, stop=18)", data).fit(), np.array([0.0, 3, 6])
    survival = KaplanMeierFitter().fit(data.t, data.e).predict(edges).to_numpy()
    lasted, hazard = survival[1:] / survival[:-1], res.hazard.iloc[0, 0] * np.diff(edges)
    at_risk = [(data.t > start).mean() for start in edges[:-1]]
    expected = at_risk @ ((1 - lasted) * np.log(-np.expm1(-hazard)) - lasted * hazard)
    assert res.evaluate(data, edges[1:])["log_score"] == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(("hazard", "share"), [(0.01, 0.5), (0.49, 0.9), (0.51, 0.9), (3, 0.05), (13, 0.97)])
def test_the_charge_for_leaving_early_balances_the_outcomes_to_come(hazard, share):
    def slope(function):
        return (function(hazard + 1e-5) - function(hazard - 1e-5)) / 2e-5

    lasts = np.exp(-hazard * (1 - share))
    to_come = (1 - lasts) * slope(lambda h: np.log(-np.expm1(-h))) - lasts
    assert slope(lambda h: -_charge(np.array([h]), np.array([share]))[0]) == pytest.approx(to_come, rel=1e-4)


@pytest.mark.parametrize("rounded", ["", ', rounded="up"'])
def test_between_whole_units_the_scores_are_those_of_the_unit_before(rounded):
    data = weibull_cohort(1000, 0).assign(t=lambda d: np.ceil(d.t))
    res = model(f"Surv(t, e) ~ dur(18, stop=18{rounded}) + x", data).fit()
    pd.testing.assert_series_equal(res.evaluate(data, [0.5, 2.5, 6.9]), res.evaluate(data, [2, 6]))
    assert tfh.compare(res, test=data, times=[2.5, 2.7]).brier.index.tolist() == [2.5, 2.7]


@pytest.mark.parametrize("horizon", [100, 999])
def test_concordance_is_lifelines_up_to_the_horizon(horizon):
    data = veteran()
    res = model("Surv(time, status) ~ dur(5, stop=1000) + trt + karno + age", data).fit()
    expected = concordance_index(
        data.time, -res.predict(data, "linear"), data.status & (data.time <= horizon)
    )
    assert res.evaluate(data, [horizon]).concordance == pytest.approx(expected)
    assert res.evaluate(data, [999]).concordance == pytest.approx(0.7119, abs=0.003)  # R's coxph


@pytest.mark.parametrize("seed", range(5))
def test_concordance_counts_every_pair_with_ties_weights_late_entry_and_crossing_curves(seed):
    rng = np.random.default_rng(seed)
    entry, times = rng.integers(0, 4, 120) * 1.0, np.array([2.0, 5.0, 8.0])
    rows = Outcomes.of(entry, entry + rng.integers(1, 9, 120), rng.random(120) < 0.7, rng.integers(1, 4, 120))
    rows, risks = (
        replace(rows, fold=rng.integers(0, 2, 120)),
        rng.integers(0, 3, (120, 3)).cumsum(axis=1) / 10,
    )
    at, time = np.searchsorted(times[:2], rows.time), rows.time[:, None]
    outlasts = (rows.time > time) | ((rows.time == time) & ~rows.event)
    pairs = rows.event[:, None] & (time <= 8) & (rows.entry < time) & outlasts
    weights = pairs * np.outer(rows.weight, rows.weight) * (rows.fold == rows.fold[:, None])
    right = (np.sign(risks[np.arange(120), at][:, None] - risks[:, at].T) + 1) / 2
    found = concordance(rows, [np.flatnonzero(rows.fold == fold) for fold in (0, 1)], times, risks)
    assert found.value == pytest.approx((weights * right).sum() / weights.sum())
    moves = weights * (right - found.value) / weights.sum()
    assert found.influence == pytest.approx(moves.sum(axis=0) + moves.sum(axis=1))


@pytest.mark.parametrize("late", [False, True])
def test_nothing_after_the_horizon_counts(cohort, late):
    data = cohort.assign(a=late * cohort.t * (cohort.index % 3) / 4)
    res = model(PLAIN.replace("t, e", "a, t, e"), data).fit()
    altered = data.assign(t=data.t.where(data.t <= 6, data.t + 50), e=data.e & (data.t <= 6))
    pd.testing.assert_series_equal(res.evaluate(data, [2, 6]), res.evaluate(altered, [2, 6]))


def test_the_brier_score_at_the_end_of_a_study_is_the_mean_squared_error():
    rossi = load_rossi()
    res = model("Surv(week, arrest) ~ dur(1) + prio", rossi).fit()
    error = res.predict(rossi, "survival", [52])[52] - (1 - rossi.arrest)
    assert res.evaluate(rossi, [52])["brier"] == pytest.approx((error**2).mean())


@pytest.mark.parametrize("terms", ["x", "tv(x)", "I(x > 0)"])
def test_brier_and_auc_are_scikit_survivals(cohort, terms):
    metrics, util = (pytest.importorskip(f"sksurv.{name}") for name in ("metrics", "util"))
    res, times = model(PLAIN.replace("x", terms), weibull_cohort(300, 1)).fit(), [2.0, 3.0, 9.0]
    outcome, survival = util.Surv.from_arrays(cohort.e, cohort.t), res.predict(cohort, "survival", times)
    found = tfh.compare(res, test=cohort, times=times)
    by_time, mean = metrics.cumulative_dynamic_auc(
        outcome, outcome, -survival.to_numpy(), times, tied_tol=1e-12
    )
    assert found.auc["tF-Hazards"].tolist() == pytest.approx(by_time, abs=1e-9)
    assert found.table.auc["tF-Hazards"] == pytest.approx(mean, abs=1e-9)
    briers = metrics.brier_score(outcome, outcome, survival, times)[1]
    assert found.brier["tF-Hazards"].tolist() == pytest.approx(briers, abs=1e-9)


def gbsg():
    """As R's survival has it, with the columns of `rotterdam`."""
    rows = load_gbsg2().rename(columns={"time": "days", "cens": "ended", "pnodes": "nodes"})
    size = pd.cut(rows.tsize, [0, 20, 50, 999], labels=["<=20", "20-50", ">50"]).astype(str)
    return rows.assign(hormon=(rows.horTh == "yes") * 1, meno=(rows.menostat == "Post") * 1, size=size)


def test_rotterdam_validated_on_gbsg_agrees_with_risk_regression():
    """riskRegression 2022.11.28: Score(conservative = TRUE) of coxph(ties = "breslow") for each formula."""
    rotterdam, terms = pd.read_csv(FIXTURES / "rotterdam.csv"), "age + meno + size + np.log(nodes) + hormon"
    full, small = (smf.phreg(f"days ~ {t}", rotterdam, status="ended").fit() for t in (terms, "age + hormon"))
    ours = model(f"Surv(days, ended) ~ dur(30) + {terms}", rotterdam).fit()
    found = tfh.compare(full, ours, test=gbsg(), times=[365, 1096, 1826])
    for name, tolerance in (("PHReg", 1e-6), ("tF-Hazards", 1e-3)):
        assert found.auc[name].tolist() == pytest.approx([0.7154309, 0.7220162, 0.7089494], abs=tolerance)
        assert found.brier[name].tolist() == pytest.approx([0.0758607, 0.2000297, 0.2170327], abs=tolerance)
    contrast = tfh.compare(full, small, test=gbsg(), times=[1826]).table
    assert contrast.iloc[1][["auc_diff", "auc_se", "brier_diff", "brier_se"]].tolist() == pytest.approx(
        [0.13347, 0.035821, 0.028337, 0.0078297], rel=1e-4
    )
    assert contrast.concordance.iloc[0] == pytest.approx(0.6579471)  # concordance(ymax = 1826)


def test_steps_are_joined_from_top_to_top():
    steps, times = np.array([[1, 1, 3, 3], [0, 0, 2, np.inf]]), np.array([0, 0.5, 1, 2, 3, 4, 5.0])
    found = from_steps(np.arange(1.0, 5), steps, times)
    assert found.stated[0].tolist() == [0, 0, 1, 1, 3, 3, 3]
    assert found.straightened[0].tolist() == [0, 0.5, 1, 2, 3, 3.5, 4]
    assert found.straightened[1] == pytest.approx(
        [0, 1 / 3, 2 / 3, 4 / 3, 2, 2 + np.log(3), 2 + 1.5 * np.log(3)]
    )


@pytest.mark.slow
def test_the_standard_errors_are_those_of_the_differences(res):
    def noisy(train, test, times):
        return np.exp(-np.outer(np.exp(np.sin(2 * test.x)), (times / 6) ** 1.5))

    scores = ["log_score", "brier", "concordance", "auc"]
    tables = [
        tfh.compare(res, noisy, test=weibull_cohort(400, seed), times=[2, 4, 8]).table
        for seed in range(1, 151)
    ]
    gaps = [table[scores].iloc[1] - table[scores].iloc[0] for table in tables]
    errors = [table[[f"{score}_se" for score in scores]].iloc[1] for table in tables]
    assert np.mean(errors, axis=0) == pytest.approx(np.std(gaps, axis=0), rel=0.2)
