"""Formulas and tables that would give a wrong number are refused, for their true reason."""

import tracemalloc
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import model, saved, weibull_cohort
from lifelines import MixtureCureFitter, WeibullFitter

import tfhazards_sm as tfh


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    rows = weibull_cohort(800, 0).assign(age=rng.uniform(50, 80, 800), centre=rng.integers(20, size=800))
    return rows.assign(exit=rows.age + rows.t, g=rows.centre % 2, old=rows.age > 70)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(t, e) ~ cohort(age + t, 2) + dur(1)", r"as in cohort\(age,"),
        ("Surv(t, e) ~ cohort(np.floor(t + age), 2) * dur(1)", r"as in cohort\(age,"),
        ("Surv(t, e) ~ cohort(age - -t, 2) * dur(1)", "made from the wait"),
        ("Surv(age, exit, e) ~ cohort(exit, 5) * dur(2)", "made from the wait"),
        ("Surv(exit - age, e) ~ cohort(exit, 5) * dur(1)", "made from the wait"),
        ('Surv(t, e) ~ tod(t / 2 + g, 1h, unit="h") * dur(1)', r"tod\(.*made from the wait"),
        ("Surv(t, e) ~ dur(1) + offset(log(t))", "made from the wait"),
        ("Surv(t, e) ~ dur(1) + x + x:log(t)", r"tv\(x\)"),
        ("Surv(t, e) ~ dur(1) + I(x * t)", r"tv\(x\)"),
    ],
)
def test_a_term_made_from_the_wait(cohort, formula, message):
    with pytest.raises(tfh.DataError, match=message):
        model(formula, cohort).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(t, e) ~ cohort(exit - t, 5)",
        "Surv(t, e) ~ cohort(exit + -1 * t, 5)",
        "Surv(exit - age, e) ~ cohort(age, 5)",
    ],
)
def test_a_start_may_be_worked_out_from_the_end(cohort, formula):
    expected = model("Surv(t, e) ~ cohort(age, 5) * dur(1)", cohort).fit()
    assert model(formula + " * dur(1)", cohort).fit().llf == pytest.approx(expected.llf)


def test_an_offset_may_divide_by_the_wait(cohort):
    rows = cohort.assign(rate=np.exp(cohort.x), expected=np.exp(cohort.x) * cohort.t)
    fits = [model(f"Surv(t, e) ~ dur(1) + offset(log({x}))", rows).fit() for x in ("rate", "expected / t")]
    assert fits[0].llf == pytest.approx(fits[1].llf)


@pytest.mark.parametrize("term", ["1 | centre", "1 | g", "x | centre", "1 + g | centre", "x | g"])
@pytest.mark.parametrize("hold", [pd.DataFrame, lambda rows: dd.from_pandas(rows, 2)])
def test_a_random_effect_is_never_a_covariate(cohort, term, hold):
    with pytest.raises(tfh.FormulaError, match=r"frailty\((centre|g)\).*cluster"):
        model(f"Surv(t, e) ~ dur(1) + ({term})", hold(cohort))


@pytest.mark.parametrize("term", ["old | g", "age.gt(70) | g.eq(1)"])
def test_either_of_two_truths_is_still_a_covariate(cohort, term):
    found = model(f"Surv(t, e) ~ dur(1) + ({term})", cohort).exog[:, 0]
    np.testing.assert_array_equal(found, cohort.old | cohort.g)


@pytest.mark.parametrize("joint", [" + ", ":"])
def test_splines_too_wide_in_all_are_refused_before_any_is_built(cohort, joint):
    terms = joint.join(f"bs(x + {shift}, df=400)" for shift in range(6))
    tracemalloc.start()
    with pytest.raises(tfh.FormulaError, match="above the limit of 500"):
        model(f"Surv(t, e) ~ dur(1) + {terms}", cohort)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800 * 400 * 8  # one basis


def test_fits_of_different_rows_name_the_column_to_blame(cohort):
    rows = cohort.assign(marker=cohort.age.where(cohort.index >= 5))
    axis = "dur(1, stop=15)"
    marked = model(f"Surv(t, e) ~ {axis} + x + marker", rows).fit()
    plain, other = (model(f"Surv(t, {status}) ~ {axis} + x", rows).fit() for status in ("e", "~e"))
    for use in (
        lambda: tfh.cumulative_incidence(a=marked, b=other, covariates={"x": 0, "marker": 0}),
        lambda: marked.compare_lr_test(plain),
        lambda: tfh.compare(plain, marked),
    ):
        with pytest.raises(tfh.DataError, match="marker is missing in 5 rows"):
            use()


@pytest.mark.parametrize("axes", ["dur(1)", "cohort(age, 5) * dur(1)"])
def test_the_likelihood_ratio_works_from_dask(cohort, axes):
    tests = [
        model(f"Surv(t, e) ~ {axes} + C(g) + C(x > 0)", rows)
        .fit()
        .compare_lr_test(model("Surv(t, e) ~ dur(1) + C(g)", rows).fit())
        for rows in (cohort, dd.from_pandas(cohort, 3))
    ]
    assert tests[1] == pytest.approx(tests[0], rel=1e-6)


def test_the_cure_model_can_be_refitted(cohort):
    cure = MixtureCureFitter(WeibullFitter()).fit(cohort.t, cohort.e)
    ours = model("Surv(t, e) ~ dur(1)", cohort).fit()
    with warnings.catch_warnings(action="ignore"):  # lifelines', as nobody is cured here
        scores = tfh.compare(ours, cure, data=cohort, folds=2).table.log_score
    assert scores["MixtureCure"] == pytest.approx(scores["tF-Hazards"], abs=0.01)


def test_the_summary_counts_the_events_that_the_stop_cuts_off(cohort):
    built = model("Surv(age, exit, e) ~ dur(1, stop=75)", cohort)
    cut_off = (cohort.e & (cohort.exit > 75)).sum()
    assert built.table.counts.sum() + cut_off == cohort.e.sum()
    for res in (built.fit(), tfh.load(saved(built.fit()))):
        assert f"Events past the stop: {cut_off} " in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("formula", ["Surv(np.ceil(t), e) ~ dur(1)", "Surv(t / 1000, e) ~ dur(1s)"])
def test_groups_warn_once_as_one_model_does(cohort, formula):
    with pytest.warns(tfh.TFHazardsWarning) as alone:
        model(formula, cohort).fit()
    with pytest.warns(tfh.TFHazardsWarning) as in_groups:
        tfh.fit_groups(formula, cohort, "centre")
    assert [str(each.message) for each in in_groups] == [str(each.message) for each in alone]


def rate_table(index, columns=(1.0, 2.0, 3.0)):
    exposure = pd.DataFrame(1e5, index, list(columns))
    return tfh.TFHazards.from_table(exposure.mul([0.01, 0.02, 0.04, 0.08], axis=0), exposure)


@pytest.mark.parametrize(
    ("index", "asked"),
    [
        ([1, 2, 4, 8], [1.0, 2.0, 4.0, 8.0]),
        ([3.0, 2.0, 1.0, 0.0], [3, 2, 1, 0]),
        (list("dcba"), list("dcba")),
        (list("dcba"), [0, 1, 2, 3]),
        (["1900-09", "1910-19", "1920-29", "1930-39"], [0, 1, 2, 3]),
        (["0-4", "5-14", "15-44", "45+"], ["0-4", "5-14", "15-44", "45+"]),
        (pd.date_range("2024-01-01", periods=4, freq="MS"), [f"2024-0{month}-01" for month in (1, 2, 3, 4)]),
    ],
)
def test_a_tables_row_labels_are_labels(index, asked):
    res, rates = rate_table(index).fit(), pytest.approx([0.01, 0.02, 0.04, 0.08], rel=0.02)
    for each in (res, tfh.load(saved(res))):
        assert each.predict({"arrival": asked}, times=[1]).iloc[:, 0].tolist() == rates
    assert [-np.log(res.get_distribution(at).sf(1)) for at in asked] == rates
    survivors = pd.DataFrame({"arrival": asked, "wait": 1.0, "event": 0})
    assert res.holdout_loglike(survivors) == pytest.approx(-0.15, rel=0.02)


def test_a_place_among_bands_that_hold_that_number_is_named():
    res = rate_table(["0-4", "5-14", "15-44", "45+"]).fit()
    with pytest.warns(tfh.TFHazardsWarning, match="taken for places"):
        assert res.predict({"arrival": [3]}, times=[1]).iloc[0, 0] == pytest.approx(0.08, rel=0.02)


def test_a_number_that_is_no_label_is_not_taken_for_a_place():
    res = rate_table([1, 2, 4, 8]).fit()
    for use in (lambda: res.predict({"arrival": [3]}, times=[1]), lambda: res.get_distribution(3)):
        with pytest.raises(tfh.DataError, match="rows are labelled"):
            use()


@pytest.mark.parametrize(
    ("bands", "edges"),
    [
        (["50-54", "55-59", "60-64"], [55, 60, 65]),
        (["50-55", "55-60", "60-62"], [55, 60, 62]),
        (["<5", "5 to 9", "10 and over"], [5, 10, 15]),
        (["[0, 2)", "[2, 4)", "[4, inf)"], [2, 4, 6]),
        (["50-54", "55-59", "60+"], [55, 60, 65]),
        (["0-<5", "5 to <10", "10 to under 15"], [5, 10, 15]),
        (["age 50-54", "age 55-59", "age 60+"], [55, 60, 65]),
        (["0s-30s", "30s-60s", "60s-90s"], [30, 60, 90]),
        (["(0,1e+03]", "(1e+03,2e+03]", "(2e+03,3e+03]"], [1000, 2000, 3000]),
        (["50-", "55-", "60-"], [55, 60, 65]),
        (["0-30", "31-60", "61-90"], [30, 60, 90]),
        (["<=30", "31-60", ">60"], [30, 60, 90]),
        (pd.to_timedelta([5, 10, 15], "s").as_unit("ns"), [5, 10, 15]),
        (["0-4", "5-9", ">9"], [5, 10, 15]),
        (["0-5", "5-10", ">10"], [5, 10, 15]),
        (["<=4", "5-9", "10 plus"], [5, 10, 15]),
        (["first", "second", "third"], [1, 2, 3]),
        (["Year 1", "Year 2", "Year 3"], [1, 2, 3]),
        (["50-54", "55-59", "60-79"], None),
        (["50-54", "60-64", "70-74"], None),
        (["50-54", "55-64", "65-69"], None),
        (["50-54", "55-59", "total"], None),
        (["50+", "55+", "60+"], None),
    ],
)
def test_bands_give_their_edges_or_are_refused(bands, edges):
    if edges is None:
        with pytest.raises(tfh.DataError, match="columns"):
            rate_table(range(4), bands)
    else:
        assert rate_table(range(4), bands).table.events.columns.tolist() == edges


@pytest.mark.parametrize(
    "columns",
    [["0_9", "10_19", "20_29"], ["50y", "51y", "52y"], ["5 d", "10 d", "15 d"], ["0:30", "1:00", "1:30"]],
)
def test_columns_whose_numbers_are_not_read_are_named(columns):
    with pytest.warns(tfh.TFHazardsWarning, match="bin of width 1"):
        rate_table(range(4), columns)


def test_rows_of_bands_that_are_sorted_as_text_are_named():
    with pytest.warns(tfh.TFHazardsWarning, match="'5-9' comes after '15-19'"):
        rate_table(["0-4", "10-14", "15-19", "5-9"])
    with pytest.warns(tfh.TFHazardsWarning, match="'8:00' comes after '11:00'"):
        rate_table(["10:00", "11:00", "8:00", "9:00"])
    assert rate_table(["11am", "12pm", "1pm", "2pm"]).table.events.index[2] == "1pm"
    assert rate_table(["22-23", "23-24", "0-1", "1-2"]).table.events.index[2] == "0-1"
