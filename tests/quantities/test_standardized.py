"""Standardized means and restricted means. R's figures are from riskRegression 2022.11.28's `ate`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, SMALL, model, saved, small_calls, weibull_cohort

import tfhazards_sm as tfh

HORMONE, FLAG = {"hormon": [0, 1]}, {"flag": [0, 1]}


@pytest.fixture(scope="module")
def rotterdam():
    rows = pd.read_csv(FIXTURES / "rotterdam.csv")
    return model("Surv(days, ended) ~ dur() + age + meno + size + log(nodes) + hormon", rows).fit()


@pytest.fixture(scope="module")
def cohort():
    rows, rng = weibull_cohort(600, 0), np.random.default_rng(1)
    return rows.assign(
        flag=rng.integers(2, size=600), centre=rng.integers(20, size=600), w=rng.uniform(1, 4, 600)
    )


@pytest.fixture(scope="module")
def fitted(cohort):
    return model("Surv(t, e) ~ dur(0.5) + x * flag", cohort).fit()


def assert_near(found, means, errors):
    assert (np.abs(found.predicted - means) < np.divide(errors, 3)).all()
    np.testing.assert_allclose(found.se, errors, rtol=0.15)


def test_rotterdam_agrees_with_r(rotterdam):
    assert_near(rotterdam.get_standardized(HORMONE, 1826), [0.4093, 0.5216], [0.01364, 0.02205])
    assert_near(rotterdam.get_standardized(HORMONE, 1826, contrast="difference"), 0.1123, 0.02363)
    means = rotterdam.get_standardized(HORMONE, 1826, "rmst")
    assert (np.abs(means.predicted - [1185, 1326]) < means.se / 3).all()


def test_an_exponential_mean_has_the_textbook_value_and_error():
    exposure = np.full((1, 40), 5000.0)
    res = tfh.TFHazards.from_table(0.1 * exposure, exposure).fit()
    found = res.get_prediction({"arrival": 0}, "rmst", [0, 7.5, 40])
    np.testing.assert_allclose(found.predicted, -np.expm1(-0.1 * np.array([0, 7.5, 40])) / 0.1)
    lower, upper = found.conf_int(1e-12).T
    assert (lower[0], upper[0]) == (0, 0)
    assert (np.c_[[0, 0], lower[1:], found.predicted[1:], upper[1:], [7.5, 40]].argsort() == range(5)).all()


@pytest.mark.parametrize(
    ("more", "options"), [("", {}), ("", {"weights": "w"}), (" + cluster(centre)", {"weights": "w"})]
)
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_the_sampling_of_subjects_is_the_sandwich(cohort, more, options, contrast, monkeypatch):
    """With the fit's own error taken away, and in batches that cut the clusters."""
    monkeypatch.setattr("tfhazards_sm.inference.spread.Analytic.variances", lambda *_: 0.0)
    monkeypatch.setattr("tfhazards_sm.quantities.means.MOST_CELLS", 1)
    rows = cohort.round({"x": 1})
    res = model(f"Surv(t, e) ~ dur(0.5) + x * flag{more}", rows, **options).fit(use_t=True)
    first, second = (res.predict(rows.assign(flag=flag), "survival", 4)[4] for flag in (0, 1))
    share = rows.w / rows.w.sum() if options else np.full(len(rows), 1 / len(rows))
    moves = second - first - share @ (second - first)
    if contrast == "ratio":
        moves = (second - first * (share @ second) / (share @ first)) / (share @ first)
    totals = (share * moves).groupby(rows.centre if more else rows.index).sum()
    wanted = np.sqrt(totals @ totals * len(totals) / (len(totals) - 1))
    assert res.get_standardized(FLAG, 4, contrast=contrast).se == pytest.approx([wanted], rel=1e-9)


def test_one_row_has_the_error_of_its_prediction(fitted):
    for which in ("survival", "cumhazard", "rmst"):
        mean = fitted.get_standardized({"flag": 1}, [2, 5], which, {"x": 0.3})
        alone = fitted.get_prediction({"x": 0.3, "flag": 1}, which, [2, 5])
        np.testing.assert_allclose(mean.summary_frame(), alone.summary_frame(), rtol=1e-9)


def test_settings_are_every_combination_in_order(fitted):
    at, times = {"flag": [1, 0], "x": [0.5, -1]}, [5, 2]
    frame = fitted.get_standardized(at, times).summary_frame()
    assert frame.index.names == ["flag", "x", "duration"]
    for (flag, x, time), mean in frame["mean"].items():
        assert mean == pytest.approx(fitted.predict({"flag": flag, "x": x}, "survival", time).iloc[0, 0])
    against = fitted.get_standardized(at, times, contrast="difference")
    assert against.row_labels.tolist() == frame.index[2:].tolist()
    np.testing.assert_allclose(against.predicted, frame["mean"][2:] - np.tile(frame["mean"][:2], 3))
    assert repr(against).startswith("Difference in standardized survival, against flag = 1, x = 0.5\n")


def test_the_second_time_scale_can_be_set(res_x, calls):
    found = res_x.get_standardized({"arrival": ["09:30", "14:00"]}, "20s").predicted
    wanted = [res_x.predict(calls.assign(arrival=at), "survival", "20s").mean() for at in ("09:30", "14:00")]
    np.testing.assert_allclose(found, np.ravel(wanted))


def test_a_subject_counts_once_as_it_began(cohort):
    late = cohort[cohort.t > 3]
    rows = pd.concat(
        [
            late.assign(start=3.0, flag=1),
            cohort.assign(start=0.0, t=cohort.t.clip(upper=3), e=cohort.e & (cohort.t <= 3)),
        ]
    )
    rows = rows.reset_index(names="who")
    res = model("Surv(start, t, e) ~ dur(0.5) + x + flag", rows, id="who").fit()
    wanted = res.get_standardized(None, 5, newdata=cohort).summary_frame()
    for newdata in (None, rows, rows.sort_values("start")[["who", "x", "flag"]]):
        pd.testing.assert_frame_equal(res.get_standardized(None, 5, newdata=newdata).summary_frame(), wanted)


def test_the_fit_keeps_its_own_copy_of_the_columns(cohort):
    rows = cohort.copy()
    res = model("Surv(t, e) ~ dur(0.5) + x + flag", rows).fit()
    before = res.get_standardized(FLAG, 5).predicted
    rows.loc[:, "x"] = 9.0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(res)).get_standardized(FLAG, 5).predicted, before)


def test_weights_that_are_no_column_follow_the_fits_own_rows(cohort):
    res, treated = (
        model("Surv(t, e) ~ dur(0.5) + x + flag", cohort, weights=cohort.w.to_numpy()).fit(),
        cohort[cohort.flag == 1],
    )
    wanted = np.average(res.predict(treated.assign(flag=0), "survival", 5)[5], weights=treated.w)
    assert res.get_standardized({"flag": 0}, 5, newdata=treated).predicted == pytest.approx([wanted])
    loaded = tfh.load(saved(res))
    assert loaded.get_standardized({"flag": 0}, 5, newdata=treated, weights="w").predicted == pytest.approx(
        [wanted]
    )
    with pytest.warns(tfh.TFHazardsWarning, match="weights were no column"):
        loaded.get_standardized({"flag": 0}, 5, newdata=treated)


def test_what_is_left_out_is_counted(fitted, cohort):
    with pytest.warns(tfh.TFHazardsWarning, match=r"leaves out 10 of 600 rows \(missing values: 10\)"):
        found = fitted.get_standardized(FLAG, 5, newdata=cohort.assign(x=cohort.x[10:]))
    np.testing.assert_allclose(found.se, fitted.get_standardized(FLAG, 5, newdata=cohort[10:]).se)
    with pytest.warns(tfh.TFHazardsWarning, match="NaN at the times 99.0"):
        assert np.isnan(fitted.get_standardized(FLAG, [99, 5]).predicted).tolist() == [True, False] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"flg": [0, 1]}}, "no column that the hazard depends on. Did you mean 'flag'"),
        ({"at": {"t": 1}}, "no column that the hazard depends on"),
        ({"at": "flag"}, "at must be a dict"),
        ({"at": {"flag": [0, None]}}, "none of them missing"),
        ({"at": {"flag": ["a", "b"]}}, "flag was numeric in the fit"),
        ({"at": {"flag": 1}, "contrast": "ratio"}, "two settings or more"),
        ({"contrast": "diff"}, "Did you mean 'difference'"),
        ({"which": "hazard"}, "which must be one of"),
        ({"times": 99}, "a duration that the fit covers"),
        ({"times": {1, 2}}, "one duration or a list"),
        ({"times": None}, "one or more durations"),
        ({"weights": "w"}, "are for newdata"),
        ({"newdata": {"x": [np.nan]}}, "no row that can be predicted"),
    ],
)
def test_mistakes_are_named(fitted, arguments, message):
    with pytest.raises(tfh.TFHazardsError, match=message):
        fitted.get_standardized(**({"at": FLAG, "times": 5} | arguments))


def test_truth_values_and_numbers_stand_for_each_other(fitted, cohort):
    wanted = fitted.get_standardized(FLAG, 5).predicted
    of_truths = model(fitted.model.formula, cohort.astype({"flag": bool})).fit()
    for found in (
        fitted.get_standardized({"flag": [False, True]}, 5),
        of_truths.get_standardized(FLAG, 5),
        of_truths.get_standardized(FLAG, 5, newdata=cohort[["x"]]),
    ):
        np.testing.assert_allclose(found.predicted, wanted)


@pytest.mark.parametrize("term", ["strata(flag)", "auto(flag, x)", "factor(flag)", "x:flag"])
@pytest.mark.parametrize("kind", [int, bool])
def test_they_do_so_in_every_term(cohort, term, kind):
    res = model(f"Surv(t, e) ~ dur(0.5) + {term}", cohort.astype({"flag": kind})).fit()
    wanted = res.get_standardized({"flag": [kind(0), kind(1)]}, 5).predicted
    other = {"flag": [0, 1] if kind is bool else [False, True]}
    np.testing.assert_allclose(res.get_standardized(other, 5, newdata=cohort[["x"]]).predicted, wanted)


def test_another_study_of_the_same_design_does_not_get_the_fits_weights(cohort):
    res = model("Surv(t, e) ~ dur(0.5) + flag", cohort, weights=cohort.w.to_numpy()).fit()
    for other in (cohort[["flag"]], weibull_cohort(600, 5).assign(flag=cohort.flag)):
        with pytest.warns(tfh.TFHazardsWarning, match="weights were no column"):
            res.get_standardized(None, 5, newdata=other)


def test_days_that_were_given_as_clusters_are_found_again():
    rows = small_calls(2000, 0, days=12)
    rows["x"] = rows.arrival.dt.day % 3
    res = model(SMALL + " + x", rows.assign(wait=rows.wait / (1 + rows.x))).fit(
        cov_type="cluster", cov_kwds={"groups": "day"}
    )
    for source in (res, tfh.load(saved(res))):
        found = source.get_standardized(None, 10, newdata=rows[["arrival", "x"]])
        np.testing.assert_allclose(found.se, res.get_standardized(None, 10).se)


def test_a_row_that_is_sure_to_end_at_once_leaves_the_errors_whole(fitted, cohort):
    incidence = tfh.cumulative_incidence(one=fitted, other=model("Surv(t, ~e) ~ dur(0.5)", cohort).fit())
    high, absurd = (cohort.assign(x=np.r_[x, cohort.x[1:]]) for x in (60, 9999))
    for ask in (
        lambda rows: fitted.get_standardized(FLAG, 5, "rmst", rows),
        lambda rows: incidence.get_standardized("one", FLAG, 5, rows),
        lambda rows: incidence.get_prediction("one", rows[:1], 5),
    ):
        np.testing.assert_allclose(ask(absurd).se, ask(high).se, rtol=1e-3, atol=1e-5)


def test_own_rows_may_have_terms_that_look_at_them_all(fitted, cohort):
    res = model("Surv(t, e) ~ dur(0.5) + I(x - x.mean()) * flag", cohort).fit()
    np.testing.assert_allclose(
        res.get_standardized(FLAG, 5).predicted, fitted.get_standardized(FLAG, 5).predicted, 1e-4
    )
    with pytest.raises(tfh.NotAvailableError, match="depends on the other rows"):
        res.get_standardized({"x": 0}, 5)


def test_clusters_are_found_without_the_outcome_or_are_missed_aloud(cohort):
    res = model("Surv(t, e) ~ dur(0.5) + x + flag + cluster(centre)", cohort, weights="w").fit()
    bare, loaded = cohort[["x"]], tfh.load(saved(res))
    np.testing.assert_allclose(
        res.get_standardized(FLAG, 5, newdata=bare).se, res.get_standardized(FLAG, 5).se
    )
    with pytest.warns(tfh.TFHazardsWarning, match="Give it the column centre"):
        loaded.get_standardized(FLAG, 5, newdata=bare)
    loaded.get_standardized(FLAG, 5, newdata=bare[:5])


def test_rows_that_never_waited_are_named_if_they_matter(fitted, cohort):
    with pytest.warns(tfh.TFHazardsWarning, match="never at risk on the duration axis"):
        found = fitted.get_standardized(FLAG, 5, newdata=cohort.assign(t=cohort.t * (cohort.x < 0)))
    np.testing.assert_allclose(found.predicted, fitted.get_standardized(FLAG, 5).predicted)
    fitted.get_standardized(FLAG, 5, newdata=cohort.assign(t=cohort.t * (cohort.index > 5)))


def frail(levels, size=1200):
    rng = np.random.default_rng(0)
    level, flag = np.arange(size) % levels, rng.integers(2, size=size)
    t = rng.exponential(5 * np.exp(0.7 * flag - rng.normal(size=levels)[level]))
    return pd.DataFrame({"t": t.clip(max=5), "e": t < 5, "flag": flag, "level": level, "who": range(size)})


def test_a_frailty_of_small_levels_says_that_its_means_are_biased():
    res = model("Surv(t, e) ~ dur(0.25) + flag + frailty(level)", frail(600)).fit()
    with pytest.warns(tfh.TFHazardsWarning, match="shrunk effects hide how much they differ"):
        res.get_standardized(FLAG, 5)
    fitted, steps = (line.get_ydata()[-1] for line in res.plot_survival().axes[0].lines)
    assert fitted == pytest.approx(steps, abs=0.01)


@pytest.mark.slow
def test_a_frailtys_levels_are_the_sample_whatever_lies_within_them():
    rows, formula = frail(20), "Surv(t, e) ~ dur(0.25) + flag + frailty(level)"
    wanted = (~rows.e).groupby(rows.level).mean().sem()
    res, finer = model(formula, rows).fit(), model(formula + " + cluster(who)", rows).fit()
    for each in (res, finer):
        assert each.get_standardized(None, 5).se == pytest.approx([wanted], rel=0.15)
    for bands in (True, res.bootstrap(60, seed=0, n_jobs=1)):
        edges = res.plot_survival(bands=bands).axes[0].collections[0].get_paths()[0].vertices
        assert np.ptp(edges[edges[:, 0] == 5, 1]) / 4.2 == pytest.approx(wanted, rel=0.25)


def test_a_loaded_fit_asks_for_newdata(fitted):
    with pytest.raises(tfh.NotAvailableError, match="Give some as newdata"):
        tfh.load(saved(fitted)).get_standardized(FLAG, 5)


def test_admm_gets_its_intervals_from_the_bootstrap(cohort):
    fitted = model("Surv(t, e) ~ dur(1, stop=8) + x + flag", cohort).fit()
    res = fitted.model.fit("admm")
    with pytest.raises(tfh.NotAvailableError, match=r"res.bootstrap\(\).*get_standardized"):
        res.get_standardized(FLAG, 5)
    boot, row = res.bootstrap(60, seed=0, n_jobs=1), {"x": 0, "flag": 1}
    for found in (
        lambda of: of.get_standardized(FLAG, 5, "rmst"),
        lambda of: of.get_prediction(row, "survival", 5),
    ):
        np.testing.assert_allclose(found(boot).predicted, found(fitted).predicted, rtol=0.03)
        np.testing.assert_allclose(found(boot).se, found(fitted).se, rtol=0.3)


def test_a_bootstrap_of_whole_levels_gives_their_mean_but_not_one_of_them(cohort):
    rows = cohort.assign(t=cohort.t * np.exp(np.sin(cohort.centre) / 2))
    res = model("Surv(t, e) ~ dur(0.5) + x + flag + frailty(centre)", rows).fit()
    boot = res.bootstrap(60, seed=0, n_jobs=1)
    np.testing.assert_allclose(boot.get_standardized(FLAG, 5).se, res.get_standardized(FLAG, 5).se, rtol=0.3)
    assert boot.get_prediction({"x": 0, "flag": 1, "centre": -1}, times=5).se > 0
    for ask in (lambda: boot.get_standardized({"centre": [1, 2]}, 5), boot.get_prediction):
        with pytest.raises(tfh.NotAvailableError, match="drew the frailty's levels whole"):
            ask()
