"""Tests keep their size, and intervals their coverage, where rows are not independent.

benchmarks/dependence.py has more designs and more samples.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import model
from statsmodels.tools.sm_exceptions import ValueWarning

import tfhazards_sm as tfh

STOP = 8
DURATION = f"dur(0.5, stop={STOP})"


def in_parts(rng, parts, size, level, bump):
    """Each part has its own level, and its own hazard between 2 and 4."""
    part = np.repeat(np.arange(parts), size)
    rate = 0.15 * rng.lognormal(0, level, parts)[part]
    middle, draw = rate * rng.lognormal(0, bump, parts)[part], rng.exponential(size=len(part))
    t = np.minimum(draw / rate, 2) + np.clip((draw - 2 * rate) / middle, 0, 2)
    t += np.maximum((draw - 2 * rate - 2 * middle) / rate, 0)
    seconds = part * 86_400 + rng.integers(9 * 3600, 12 * 3600, len(part))
    return pd.DataFrame(
        {
            "part": part,
            "t": t,
            "e": True,
            "x": part % 2,
            "arrival": pd.to_datetime(seconds, unit="s"),
            "w": 1.0,
        }
    )


def sampled(rng, parts):
    """One arm is drawn six times as often, and early events twice as often again."""
    rows = in_parts(rng, 10 * parts, 1, 0.0, 0.0)
    chance = np.where(rows.x, 0.48, 0.08) * np.where(rows.t < 2, 2, 1)
    return rows.assign(w=1 / chance)[rng.random(len(rows)) < chance]


DESIGNS = {
    "clusters": (lambda rng, parts: in_parts(rng, parts, 25, 0.5, 0.5), f"{DURATION} + cluster(part)"),
    "days": (lambda rng, parts: in_parts(rng, parts, 150, 0.2, 0.7), f"tod(arrival, 3h) * {DURATION}"),
    "weights": (lambda rng, parts: sampled(rng, 3 * parts), DURATION),
}


def covered(limits, truth):
    return np.mean((limits.iloc[:, -2] <= truth) & (truth <= limits.iloc[:, -1]))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_size_and_coverage(design):
    """Of 500 samples, a rate of 5% falls in 2.4-8.2% 998 times in 1,000."""
    draw, terms = DESIGNS[design]
    population = model(f"Surv(t, e) ~ {DURATION}", draw(np.random.default_rng(0), 8000), weights="w")
    hazard, found = population.table.rates.to_numpy()[0], []
    for seed in range(500):
        rows = draw(np.random.default_rng([1, seed]), 30)
        plain, full = (model(f"Surv(t, e) ~ {terms}{x}", rows, weights="w").fit() for x in ("", " + x"))
        naive = full.model.fit(cov_type="nonrobust")
        survival = full.get_prediction({"x": [0], "arrival": "10:00"}, "survival", [4]).summary_frame()
        found.append(
            {
                "Wald": full.pvalues["x"] < 0.05,
                "ratio": full.compare_lr_test(plain)[1] < 0.05,
                "proportional": full.test_proportional().pvalue["x"] < 0.05,
                "survival": 1 - covered(survival, np.exp(-hazard[:8].sum() / 2)),
                "curve": covered(plain.conf_band("duration"), hazard),
                "naive": naive.pvalues["x"] < 0.05,
            }
        )
    rates = pd.DataFrame(found).mean()
    assert rates[:4].between(0.024, 0.082).all(), rates
    assert rates["curve"] >= 0.9
    assert design == "weights" or rates["naive"] > 0.2


def test_the_band_is_wide_only_where_the_days_differ():
    """Unsmoothed, each bin's error is that of its raw rate, as a ratio estimator between days."""
    rows = in_parts(np.random.default_rng(0), 200, 500, 0.0, 0.7)
    res = model(f"Surv(t, e) ~ tod(arrival, 3h) * {DURATION}", rows).fit(smoothing=1e-6)
    left = np.arange(0, STOP, 0.5)
    time = pd.DataFrame(np.clip(rows.t.to_numpy()[:, None] - left, 0, 0.5)).groupby(rows.part).sum()
    events = pd.crosstab(rows.part, np.minimum(rows.t // 0.5, 16)).iloc[:, :16].to_numpy()
    residuals = events - time.to_numpy() * events.sum(axis=0) / time.sum().to_numpy()
    expected = np.sqrt((residuals**2).sum(axis=0)) / events.sum(axis=0)
    band = res.conf_band("duration")
    assert expected[4:8].min() > 2 * expected[:4].max()
    np.testing.assert_allclose(np.log(band.upper / band.lower) / 3.92, expected, rtol=0.2)


@pytest.mark.parametrize("terms", [" + x", " + x + z + C(part % 3)"])
def test_with_plenty_of_clusters_the_ratio_agrees_with_walds_test(terms):
    rng = np.random.default_rng(0)
    rows = in_parts(rng, 300, 20, 0.6, 0.0).assign(z=lambda d: rng.normal(size=300)[d.part])
    rows["t"] *= np.exp(-0.2 * rows.x)
    plain, full = (model(f"Surv(t, e) ~ {DURATION} + cluster(part){x}", rows).fit() for x in ("", terms))
    statistic, _, df = full.compare_lr_test(plain)
    assert statistic == pytest.approx(full.wald_test(np.eye(df, len(full.params))).statistic, rel=0.15)
    assert 2 * (full.llf - plain.llf) > 3 * statistic


def test_a_term_that_picks_out_the_clusters_is_not_found_certain():
    """Its sandwich is 0, as the fit leaves the clusters no residual."""
    rows = in_parts(np.random.default_rng(0), 11, 30, 0.0, 0.0)
    plain, full = (
        model(f"Surv(t, e) ~ {DURATION} + cluster(part){x}", rows).fit() for x in ("", " + C(part)")
    )
    naive = full.model.fit(cov_type="nonrobust")
    np.testing.assert_allclose(full.bse[:10] / naive.bse[:10], 1.25, atol=0.3)
    assert min(full.compare_lr_test(plain)[1], full.wald_test_terms().table.pvalue.iloc[0]) > 0.05


def test_more_contrasts_than_clusters_give_a_test_all_the_same():
    pvalues = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = in_parts(rng, 6, 60, 0.3, 0.0).assign(g=rng.integers(8, size=360))
        res = model(f"Surv(t, e) ~ {DURATION} + C(g) + cluster(part)", rows).fit()
        pvalues.append(res.wald_test_terms().table.pvalue.iloc[0])
    assert 0.2 < np.median(pvalues) < 0.95


def test_one_day_is_taken_to_stray_as_the_others_do():
    rows = in_parts(np.random.default_rng(0), 60, 400, 0.3, 0.0)
    res = model(f"Surv(t, e) ~ tod(arrival, 3h) * {DURATION} + I(part == 7)", rows).fit()
    assert res.bse.iloc[0] == pytest.approx(0.3, rel=0.3)


@pytest.mark.parametrize("days", [7, 30])
def test_weights_that_are_nearly_equal_leave_the_errors_of_days_alone(days):
    rng = np.random.default_rng(0)
    rows = in_parts(rng, days, 200, 0.0, 0.0).assign(w=lambda d: rng.uniform(0.999, 1.001, len(d)))
    formula = f"Surv(t, e) ~ tod(arrival, 1h) * {DURATION} + C(part % 7)"
    np.testing.assert_allclose(
        model(formula, rows, weights="w").fit().bse, model(formula, rows).fit().bse, 0.01
    )


@pytest.mark.parametrize("width", [3, 6])
def test_clusters_that_differ_in_level_do_not_flatten_a_curve_within_them(width):
    rng = np.random.default_rng(0)
    rows = in_parts(rng, 40, 500, 0.5, 0.0).assign(year=rng.uniform(0, 30, 20_000))
    rows["t"] *= np.exp(0.3 * np.sin(rows.year / 2))
    formula = f"Surv(t, e) ~ cohort(year, 1) * dur({width}, stop=6)"
    clustered, plain = (model(formula + term, rows).fit() for term in (" + cluster(part)", ""))
    assert clustered.edf == pytest.approx(plain.edf, rel=0.15)


def test_copies_that_are_nearly_alike_are_smoothed_nearly_as_one():
    found = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        rows = in_parts(rng, 600, 1, 0.0, 0.0)
        copies = pd.concat([rows] * 5).assign(t=lambda d, rng=rng: np.abs(d.t + rng.normal(0, 0.05, 3000)))
        found.append(
            [model("Surv(t, e) ~ dur(0.05, stop=12) + cluster(part)", r).fit().edf for r in (rows, copies)]
        )
    one, five = np.mean(found, axis=0)
    assert five < 1.5 * one


def test_few_clusters_never_make_events_count_for_more():
    for seed in range(25):
        rows = in_parts(np.random.default_rng(seed), 6, 40, 0.0, 0.0)
        assert (
            model(f"Surv(t, e) ~ {DURATION} + cluster(part)", rows).fit().record.settings.design_effect >= 1
        )


def test_one_cluster_that_holds_most_rows_is_named():
    rows = in_parts(np.random.default_rng(0), 300, 5, 0.0, 0.0)
    with pytest.warns(tfh.TFHazardsWarning, match="61 clusters hold most"):
        model(f"Surv(t, e) ~ {DURATION} + cluster(np.minimum(part, 60))", rows).fit()


def test_the_test_of_proportionality_follows_clusters_after_admm_too():
    rows = pd.concat([in_parts(np.random.default_rng(0), 500, 1, 0.0, 0.0)] * 5)
    built = model(f"Surv(t, e) ~ {DURATION} + x + cluster(part)", rows)
    admm, reml = (built.fit(method).test_proportional().statistic["x"] for method in ("admm", "reml"))
    assert admm == pytest.approx(reml, rel=0.05)


def test_the_scree_warns_of_sampling_weights():
    rows = sampled(np.random.default_rng(0), 100)
    res = model(f"Surv(t, e) ~ cohort(part, 100) * {DURATION}", rows, weights="w").fit()
    with pytest.warns(tfh.TFHazardsWarning) as caught:
        res.scree(1)
    assert "uneven sampling weights" in str(caught[0].message)


def kinds_that_stray_by_day(rng, days, size):
    """Kind a is rare. Each kind's log hazard has a standard deviation of 0.3 between days."""
    rows = in_parts(rng, days, size, 0.0, 0.0)
    kind = rng.choice(3, len(rows), p=[0.005, 0.3, 0.695])
    rows["t"] *= np.exp(rng.normal(0, 0.3, (days, 3))[rows.part, kind])
    return rows.assign(kind=np.array(list("abc"))[kind], b=1 * (kind == 1), c=1 * (kind == 2))


@pytest.mark.parametrize("axes", [f"tod(arrival, 1h) * {DURATION}", f"{DURATION} + cluster(part)"])
def test_no_error_or_test_depends_on_how_the_covariates_are_coded(axes):
    rows = kinds_that_stray_by_day(np.random.default_rng(0), 30, 300)
    small = model(f"Surv(t, e) ~ {axes}", rows).fit()
    b_and_c, found = (
        pd.DataFrame({"kind": ["b", "c"], "b": [1, 0], "c": [0, 1], "x": 1, "arrival": "10:00"}),
        [],
    )
    for terms in ("C(kind) * x", "C(kind, Treatment('c')) * x", "C(kind, Sum) * I(5 - 9 * x)", "(b + c) * x"):
        res = model(f"Surv(t, e) ~ {axes} + {terms}", rows).fit()
        found.append(
            [
                *res.get_prediction(b_and_c, "cumhazard", [4]).summary_frame().mean_se,
                res.wald_test(np.eye(5, len(res.params))).statistic,
                res.compare_lr_test(small)[0],
                res.test_proportional().statistic["GLOBAL"],
            ]
        )
    np.testing.assert_allclose(found[1:], found[:1] * 3, rtol=1e-3)


def test_a_rare_reference_level_does_not_hide_how_days_differ():
    rows = kinds_that_stray_by_day(np.random.default_rng(0), 100, 300)
    res = model(f"Surv(t, e) ~ tod(arrival, 3h) * {DURATION} + b + c", rows).fit()
    events = rows[rows.t < STOP].kind.value_counts()
    truth = np.sqrt(2 * 0.3**2 / 100 + 1 / events["b"] + 1 / events["c"])
    assert res.t_test("b = c").sd.item() == pytest.approx(truth, rel=0.25)


@pytest.mark.parametrize("term", ["I((part == 0) * z)", "I((part == 0) * (z > 0))", "C(part) * z"])
def test_an_effect_within_one_cluster_has_at_least_the_error_of_independent_rows(term):
    rng = np.random.default_rng(0)
    rows = in_parts(rng, 12, 60, 0.0, 0.0).assign(z=rng.normal(size=720))
    built = model(f"Surv(t, e) ~ {DURATION} + {term} + cluster(part)", rows)
    ratio = (built.fit().bse / built.fit(cov_type="nonrobust").bse).filter(like="z")
    assert ratio.between(0.9, 1.5).all()


def test_a_constraint_that_repeats_the_others_changes_no_test():
    rows = in_parts(np.random.default_rng(0), 12, 60, 0.5, 0.0).assign(z=lambda d: d.index % 3)
    res = model(f"Surv(t, e) ~ {DURATION} + x + C(z) + cluster(part)", rows).fit()
    three = np.eye(3, len(res.params))
    with pytest.warns(ValueWarning, match="full rank"):
        four = res.wald_test(np.vstack([three, three[0] - three[1]]))
    assert four.pvalue == pytest.approx(res.wald_test(three).pvalue)
    assert four.pvalue != pytest.approx(res.wald_test(three, cov_p=res.cov_params()).pvalue, rel=0.05)
    with pytest.raises(tfh.TFHazardsError, match="'age', which is in none of"):
        res.wald_test_terms(combine_terms=["age"])


@pytest.mark.parametrize("weight", [0.1, 10])
def test_the_weight_of_a_cluster_does_not_move_the_error_of_an_effect_within_it(weight):
    rng = np.random.default_rng(0)
    rows = in_parts(rng, 30, 60, 0.0, 0.0).assign(z=lambda d: (d.part == 0) * rng.normal(size=1800))
    formula = f"Surv(t, e) ~ {DURATION} + z + cluster(part)"
    weighted = model(formula, rows, weights=np.where(rows.part, 1, weight)).fit()
    assert weighted.bse["z"] == pytest.approx(model(formula, rows).fit().bse["z"], rel=0.1)


@pytest.mark.parametrize(("days", "count"), [(5, 6), (5, 10), (10, 25), (30, 10)])
@pytest.mark.slow
def test_independent_days_pay_little_however_many_the_covariates(days, count):
    names, ratios = [f"z{index}" for index in range(count)], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        rows = in_parts(rng, days, 300, 0.0, 0.0)
        rows[names] = rng.normal(size=(len(rows), count))
        built = model(f"Surv(t, e) ~ tod(arrival, 1h) * {DURATION} + {' + '.join(names)}", rows)
        ratios.append(built.fit().bse[names] / built.fit(cov_type="nonrobust").bse[names])
    assert np.mean(ratios) < 1.15
