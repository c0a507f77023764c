"""id=, weights= and cluster(): which parts are independent, and what follows from that."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FIXTURES, SMALL, members_of, model, saved, small_calls, weibull_cohort, width, words

import tfhazards_sm as tfh

RECURRENT = "Surv(tstart, tstop, status) ~ dur(10) + treat"


@pytest.fixture(scope="module")
def cgd():
    """Infections in the trial of the International Chronic Granulomatous Disease Cooperative Study Group
    (1991; Fleming and Harrington), from R's survival."""
    return pd.read_csv(FIXTURES / "cgd.csv")


@pytest.fixture(scope="module")
def rotterdam():
    """The node-positive patients of the Rotterdam tumour bank (Royston and Altman, 2013), from R's survival,
    with the inverse of each one's chance of her hormone treatment."""
    rows = pd.read_csv(FIXTURES / "rotterdam.csv")
    chance = smf.logit("hormon ~ age + meno + size + np.log(nodes)", rows).fit(disp=0).predict()
    return rows.assign(w=1 / np.where(rows.hormon, chance, 1 - chance))


@pytest.mark.parametrize(("term", "options"), [("", {"id": "id"}), (" + cluster(id)", {})])
def test_recurrent_events_agree_with_r(cgd, term, options):
    """survival 3.5-3: coxph with cluster(id), and survfit by treat with id, at day 300."""
    res = model(RECURRENT + " + inherit + steroids" + term, cgd, **options).fit()
    assert res.params[:3].tolist() == pytest.approx([-1.0722, 0.1777, 0.7726], abs=0.03)
    assert res.bse[:3].tolist() == pytest.approx([0.3118, 0.3180, 0.4687], rel=0.15)
    assert res.model.fit(use_t=True).bse[:3].tolist() == pytest.approx([0.3118, 0.3180, 0.4687], rel=0.04)
    assert (res.cov_type, res.n_groups) == ("cluster", 128)
    arms = {"treat": ["placebo", "rIFN-g"]}
    count = model(RECURRENT + term, cgd, **options).fit().get_prediction(arms, "cumhazard", [300])
    assert count.predicted == pytest.approx([0.893, 0.279], abs=0.03)
    assert count.se == pytest.approx([0.168, 0.073], rel=0.15)


def test_recurrent_events_are_no_competing_cause_until_cut_at_the_first(cgd):
    def causes(rows):
        left = (rows.status == 0) & (rows.id % 2 == 0)
        events = {"infected": rows.status, "left": left}
        formula = "Surv(tstart, tstop, e) ~ dur(10)"
        return {name: model(formula, rows.assign(e=e), id="id").fit() for name, e in events.items()}

    fits, with_gaps = causes(cgd), causes(cgd.assign(tstart=cgd.tstart + 0.5 * (cgd.tstart > 0)))
    for order in (fits, dict(reversed(fits.items())), with_gaps):
        with pytest.raises(tfh.DataError, match="go on after an event"):
            tfh.cumulative_incidence(**order)
    first = cgd[cgd.tstart == 0]
    infected = tfh.cumulative_incidence(**causes(first))["infected"].iloc[0]
    assert infected[150] == pytest.approx((first.status * (first.tstop <= 150)).mean(), abs=0.03)


def test_the_summary_counts_subjects_and_rows(cgd):
    res = model(RECURRENT, cgd, id="id").fit()
    assert res.nobs == 128
    for phrase in ("Subjects: 128", "Rows used: 203", "Events: 76", "allow for the 128 subjects"):
        assert phrase in words(res)
    assert "no allowance for the subjects' repeated events" in words(res.model.fit(cov_type="nonrobust"))


def test_inverse_probability_weights_agree_with_r(rotterdam):
    """survival 3.5-3: coxph and survfit with weights and robust=TRUE, the latter at 1,826 days."""
    res = model("Surv(days, ended) ~ dur(60) + hormon", rotterdam, weights="w").fit()
    assert res.params["hormon"] == pytest.approx(-0.343, abs=0.03)
    assert res.bse["hormon"] == pytest.approx(0.105, rel=0.15)
    survival = res.get_prediction({"hormon": [0, 1]}, "survival", [1826])
    assert survival.predicted == pytest.approx([0.414, 0.532], abs=0.015)
    assert survival.se == pytest.approx([0.0144, 0.0361], rel=0.15)
    assert res.bootstrap(seed=0, n_jobs=1).bse["hormon"] == pytest.approx(0.105, rel=0.15)
    assert res.nobs == 1546
    assert f"Events: {rotterdam.ended[rotterdam.days <= res.hazard.columns[-1]].sum():,} " in words(res)


def test_the_weighted_sandwich_is_that_of_a_poisson_glm():
    rows = weibull_cohort(300, 0).assign(w=lambda d: np.exp(d.x) + d.e)
    res = model("Surv(t, e) ~ dur(20, stop=20) + x", rows, weights="w").fit(
        smoothing=1e-9, tol=1e-9, use_t=True
    )
    design = sm.add_constant(rows.x).to_numpy()
    glm = sm.GLM(rows.e * 1.0, design, sm.families.Poisson(), exposure=rows.t, var_weights=rows.w).fit()
    scores = design * (rows.w * (rows.e - glm.mu)).to_numpy()[:, None]
    bread = np.linalg.inv(design.T * (rows.w * glm.mu).to_numpy() @ design)
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread) * 300 / 299)
    at_zero = res.get_prediction({"x": [0]}, times=[1])
    assert [at_zero.se[0] / at_zero.predicted[0], res.bse["x"]] == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize("axes", ["dur(0.5, stop=15)", "cohort(year, 1) * dur(0.2, stop=15)"])
@pytest.mark.parametrize("how", ["cluster", "id", "counts"])
@pytest.mark.parametrize("seed", range(3))
def test_five_copies_of_each_row_are_one(axes, how, seed):
    rows = weibull_cohort(600, seed).assign(who=np.arange(600), year=np.arange(600) % 8, n=5)
    formula = f"Surv(t, e) ~ {axes} + x"
    one = model(formula, rows).fit()
    five = {
        "cluster": lambda: model(formula + " + cluster(who)", pd.concat([rows] * 5)),
        "id": lambda: model(formula, pd.concat([rows] * 5), id="who"),
        "counts": lambda: model(formula + " + cluster(who)", rows, freq_weights="n"),
    }[how]().fit()
    assert five.edf == pytest.approx(one.edf, rel=0.15)
    np.testing.assert_allclose(five.smoothing[0][1], one.smoothing[0][1], rtol=0.15)
    assert five.bse["x"] == pytest.approx(one.bse["x"], rel=0.15)
    for what in ("duration", "hazard"):
        assert width(five.conf_band(what)).mean() == pytest.approx(
            width(one.conf_band(what)).mean(), rel=0.15
        )
    errors = [res.get_prediction({"x": 0, "year": 3}, "survival", [2, 5, 9]).se for res in (five, one)]
    np.testing.assert_allclose(*errors, rtol=0.15)


@pytest.mark.slow
def test_folds_and_the_bootstrap_keep_clusters_and_subjects_whole():
    """Were copies dealt apart, the raw rates would predict their own twins, and errors would be too small."""
    rows = weibull_cohort(300, 0).assign(who=np.arange(300), year=np.arange(300) % 6)
    copies, formula = pd.concat([rows] * 5, ignore_index=True), "Surv(t, e) ~ cohort(year, 1) * dur(0.5) + x"
    for res, unit in (
        (model(formula + " + cluster(who)", copies).fit(), "cluster"),
        (model(formula, copies).fit(cov_type="cluster", cov_kwds={"groups": copies.who}), "cluster"),
        (model(formula, copies, id="who").fit(), "subject"),
    ):
        boot = res.bootstrap(100, seed=0, n_jobs=1)
        assert boot.bse["x"] == pytest.approx(res.bse["x"], rel=0.2)
        assert f"{unit}s (300 of them)" in str(boot.summary())
        assert tfh.compare(res).folds == f"5 folds by {unit}"

        def spy(train, test, times):
            assert not set(train.who) & set(test.who)
            return np.ones((len(test), len(times))) * np.exp(-times / 6)

        assert tfh.compare(res, spy, data=copies).folds == f"5 folds by {unit}"
    assert model(formula, copies, id="who").select_rank(2).suggested_rank == 1


def test_clusters_come_before_days_and_days_before_subjects():
    calls = small_calls(3000, 0).assign(caller=np.arange(3000) // 2, team=np.arange(3000) % 40)
    by_day = model(SMALL, calls, id="caller").fit()
    assert (by_day.cov_type, by_day.nobs, tfh.compare(by_day).folds) == ("day", 3000, "5 folds by day")
    assert "by subject" in repr(by_day.bootstrap(2, seed=0))
    assert "by call" in repr(model(SMALL, calls).fit().bootstrap(2, seed=0))
    assert by_day.model.fit(cov_type="cluster").n_groups == 1500
    by_team = model(SMALL + " + cluster(team)", calls, id="caller").fit()
    assert by_team.n_groups == tfh.baselines.log_additive(by_team).n_groups == 40
    assert by_team.model.fit(cov_type="day").cov_type == "day"
    assert "by cluster" in repr(by_team.model.fit("admm").bootstrap(2, seed=0))
    cohort = calls.assign(caller=np.arange(3000) % 700)
    assert (
        model("Surv(wait, event) ~ cohort(arrival, 1w) * dur(2s)", cohort, id="caller").fit().n_groups == 700
    )


def test_rows_without_a_label_or_a_weight_are_counted():
    rows = weibull_cohort(200, 0).assign(who=np.arange(200).astype(str), g=np.arange(200) % 20, w=2.0)
    rows.loc[:2, "who"], rows.loc[3:4, "g"], rows.loc[5, "w"], rows.loc[6:9, "w"] = " ", np.nan, np.nan, 0
    formula = "Surv(t, e) ~ dur(1) + cluster(g)"
    assert model(formula, rows, id="who", weights="w").table.excluded == {
        "missing values": 6,
        "weight of 0": 4,
    }
    with pytest.raises(tfh.DataError, match="id is ' ' in row 0"):
        model(formula, rows, id="who", missing="raise")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("", {"id": "whom"}, "id names no column: 'whom'. Did you mean 'who'"),
        ("", {"weights": "x"}, "weights is -.* not negative"),
        ("", {"id": [1, 2]}, "one value of id for each of the 200 rows"),
        ("", {"id": "g", "freq_weights": np.arange(200) // 20 + 1}, "same in all the rows of one"),
        (" + cluster(g) + cluster(who)", {}, "name the outer"),
        (" + x:cluster(g)", {}, "term of its own"),
        (" + cluster(g * 0)", {}, "at least two groups"),
        (" + cluster(centre)", {}, "no column 'centre'"),
    ],
)
def test_bad_labels_and_weights(terms, options, message):
    rows = weibull_cohort(200, 0).assign(who=np.arange(200), g=np.arange(200) % 20)
    with pytest.raises(tfh.TFHazardsError, match=message):
        model("Surv(t, e) ~ dur(1)" + terms, rows, **options)


def test_a_handful_of_clusters_never_lowers_an_error():
    rows = weibull_cohort(400, 0).assign(arm=np.arange(400) % 2)
    with pytest.warns(tfh.TFHazardsWarning, match="there are only 2"):
        res = model("Surv(t, e) ~ dur(1) + arm + cluster(arm)", rows).fit()
    assert res.bse["arm"] >= 0.999 * res.model.fit(cov_type="nonrobust").bse["arm"]


@pytest.mark.parametrize(
    ("term", "options", "name"),
    [(" + cluster(g)", {}, r"cluster\(\)"), ("", {"id": "g"}, "id="), ("", {"weights": "g"}, "weights=")],
)
def test_dask_refuses_each_by_name(term, options, name):
    rows = dd.from_pandas(weibull_cohort(50, 0).assign(g=np.arange(50) + 1), 2)
    with pytest.raises(tfh.NotAvailableError, match=f"^{name} needs single rows"):
        model("Surv(t, e) ~ dur(1)" + term, rows, **options)


def test_a_function_named_cluster_keeps_its_meaning():
    def cluster(x):
        return x > 0

    res = tfh.TFHazards.from_formula("Surv(t, e) ~ dur(1) + cluster(x)", weibull_cohort(200, 0)).fit()
    assert (res.cov_type, res.params.index[0]) == ("nonrobust", "cluster(x)[T.True]")
    assert tfh.load(saved(res), trusted=True).predict({"x": [1]}, "linear")[0] == res.params.iloc[0]


def test_a_saved_fit_holds_no_ids_and_says_what_a_refit_cannot_allow_for(cgd):
    rows = cgd.assign(id="patient-" + cgd.id.astype(str))
    file = saved(model("Surv(tstart, tstop, status) ~ dur(10)", rows, id="id").fit())
    assert not any(b"patient-" in member for member in members_of(file).values())
    with pytest.warns(tfh.TFHazardsWarning, match="cannot allow for the subjects' repeated events"):
        tfh.load(file).model.fit()


def test_sampling_weights_give_no_arrival_rate_and_an_id_gives_the_true_one():
    calls = small_calls(3000, 0).assign(entry=0.0)
    with pytest.raises(tfh.NotAvailableError, match="scale of sampling weights"):
        tfh.queueing.staffing(model(SMALL, calls, weights=calls.index % 3 + 1).fit(), 60, max_abandon=0.1)
    halves = pd.concat([calls.assign(wait=calls.wait / 2, event=False), calls.assign(entry=calls.wait / 2)])
    split = model(SMALL.replace("(wait", "(entry, wait"), halves, id=halves.index).fit()
    plans = [tfh.queueing.staffing(res, 60, max_abandon=0.1) for res in (split, model(SMALL, calls).fit())]
    pd.testing.assert_frame_equal(*plans)


def in_halves(rows):
    rows = rows.assign(who=rows.index, a=0.0)
    return pd.concat([rows.assign(t=rows.t / 2, e=False), rows.assign(a=rows.t / 2)], ignore_index=True)


def test_a_subject_at_risk_twice_at_once_is_named():
    rows = in_halves(weibull_cohort(200, 0))
    with pytest.warns(tfh.TFHazardsWarning, match="200 rows overlap.*need their entries"):
        model("Surv(t, e) ~ dur(1)", rows, id="who")
    with pytest.warns(tfh.TFHazardsWarning, match="7 rows overlap.*doubled"):
        model("Surv(a, t, e) ~ dur(1)", pd.concat([rows, rows[:7]]), id="who")


@pytest.mark.parametrize("how", ["single precision", "index", "levels", "event at the split"])
def test_rows_find_their_subject(how):
    whole = weibull_cohort(200, 0)
    rows, subjects = in_halves(whole), "who"
    if how == "single precision":
        rows = rows.astype({"a": "float32"})
    elif how == "event at the split":
        rows = rows.assign(t=np.tile(whole.t, 2), a=np.r_[0 * whole.t, whole.t])
    else:
        rows = rows.set_index(["who", rows.x > 0])
        subjects = "who" if how == "index" else rows.index
    found, expected = (
        model("Surv(a, t, e) ~ dur(1)", rows, id=subjects),
        model("Surv(t, e) ~ dur(1)", whole),
    )
    assert found.nobs == 200
    np.testing.assert_allclose(found.table.rates, expected.table.rates, rtol=1e-6)


def test_groups_count_their_events_without_the_weights():
    rows = weibull_cohort(300, 0).assign(w=lambda d: np.where(d.e, 1, 200), g=lambda d: d.x > 0)
    groups = tfh.fit_groups("Surv(t, e) ~ dur(1, stop=20)", rows, "g", weights="w")
    assert groups.table.events.tolist() == rows.groupby("g").e.sum().tolist()


def test_weighted_fits_of_different_rows_are_scored_together():
    rows = weibull_cohort(400, 0).assign(
        w=lambda d: np.where(d.e, 1.0, 6.0), z=lambda d: d.x.where(d.index > 9)
    )
    tables = []
    for scaled in (rows, rows.assign(w=1000 * rows.w)):
        fits = [model(f"Surv(t, e) ~ dur(1) + {x}", scaled, weights="w").fit() for x in ("x", "z")]
        tables.append(tfh.compare(*fits, data=scaled).table.drop(columns="fit_time"))
    pd.testing.assert_frame_equal(*tables, atol=1e-7)


def test_fits_with_and_without_clusters_share_their_folds():
    calls = small_calls(2000, 0).assign(team=np.arange(2000) % 20, shift=np.arange(2000) % 2)
    plain = model(SMALL, calls).fit()
    by_team = model(SMALL + " + cluster(C(team))", calls).fit()
    by_day = plain.model.fit(cov_type="cluster", cov_kwds={"groups": "day"})
    assert tfh.compare(plain, by_team).folds == "5 folds by cluster"
    assert tfh.compare(plain, by_day).folds == "5 folds by day"
    with pytest.warns(tfh.TFHazardsWarning, match="only 2"):
        by_shift = model(SMALL + " + cluster(shift)", calls).fit()
    assert tfh.compare(by_shift, data=calls).folds == "5 folds by day"


def test_histograms_say_that_their_rows_are_weighted(rotterdam):
    left, right = model("Surv(days, ended) ~ dur(120)", rotterdam, weights="w").plot_histograms().axes
    assert right.get_ylabel() == "Weighted rows per bin"
    assert re.fullmatch(r"Durations \(\d+ longer ones not shown\)", left.get_title("left"))


def test_doubled_events_do_not_pass_for_separate_lives(cgd):
    for rows in (cgd, cgd[cgd.tstop == cgd.groupby("id").tstop.transform("max")]):
        with pytest.warns(tfh.TFHazardsWarning, match="20 rows overlap.*doubled"):
            model(RECURRENT, pd.concat([rows, rows[:20]]), id="id")
    assert model("Surv(tstop - tstart, status) ~ dur(10)", cgd, id="id").nobs == len(cgd)
