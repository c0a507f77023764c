"""Cohorts in place of calls: late entry, rounded times, offsets, prediction, and an R user's habits."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import SMALL, model, small_calls, veteran, weibull_cohort
from lifelines import KaplanMeierFitter
from lifelines.datasets import load_rossi

import tfhazards_sm as tfh

ONE = pd.DataFrame(index=[0])


@pytest.fixture(scope="module")
def aged():
    """Followed for 15 years from an age of 50 to 80, with a Gompertz hazard."""
    rng = np.random.default_rng(0)
    entry = rng.uniform(50, 80, 6000)
    death = 50 + np.log(np.exp(0.09 * (entry - 50)) + 0.09 * rng.exponential(size=6000) / 0.004) / 0.09
    return pd.DataFrame({"entry": entry, "age": np.minimum(death, entry + 15), "died": death < entry + 15})


def test_age_as_the_time_scale_starts_at_the_first_entry(aged):
    res = model("Surv(entry, age, died) ~ dur(1)", aged).fit()
    km = KaplanMeierFitter().fit(aged.age, aged.died, entry=aged.entry)
    assert res.model.table.grid.duration.start == 50
    assert res.predict(ONE, "survival", [80]).iloc[0, 0] == pytest.approx(km.predict(80), abs=0.02)


def test_conditional_survival_is_the_ratio_of_kaplan_meier_estimates(aged):
    res = model("Surv(entry, age, died) ~ dur(1)", aged).fit()
    km = KaplanMeierFitter().fit(aged.age, aged.died, entry=aged.entry)
    found = res.get_prediction(ONE, "survival", [65, 75, 85], conditional_after=70).summary_frame()
    assert found["mean"].to_numpy() == pytest.approx([1, *km.predict([75, 85]) / km.predict(70)], abs=0.015)
    # Greenwood's error for the stretch from 70 to 85; smoothing borrows a little from beside it.
    steps = km.event_table.loc[70:85]
    greenwood = found["mean"].iloc[2] * np.sqrt((steps.observed / steps.at_risk**2).sum())
    assert 0.7 < found.mean_se.iloc[2] / greenwood < 1.1


@pytest.mark.parametrize("how", ["own rows", "column", "values"])
def test_cumulative_hazards_from_entry_add_up_to_the_events(aged, how):
    res = model("Surv(entry, age, died) ~ dur(1, stop=95)", aged).fit()
    newdata, after = {"own rows": (None, "entry"), "column": (aged, "entry"), "values": (aged, aged.entry)}[
        how
    ]
    assert res.predict(newdata, "cumhazard", conditional_after=after).sum() == pytest.approx(
        aged.died.sum(), rel=1e-3
    )


@pytest.mark.parametrize("width", [1, 0.25])
@pytest.mark.parametrize(("how", "rounding"), [("up", np.ceil), ("down", np.floor), ("nearest", np.round)])
def test_rounded_times_give_the_survival_of_the_exact_ones(how, rounding, width):
    exact = 5 * np.random.default_rng(1).weibull(1.3, 20_000)
    data = {"t": rounding(exact), "e": np.ones(len(exact))}
    res = model(f'Surv(t, e) ~ dur({width}, rounded="{how}")', data).fit()
    assert res.nobs == len(exact)
    times = np.array([2, 5, 9])
    assert res.predict(ONE, "survival", times).to_numpy()[0] == pytest.approx(
        np.exp(-((times / 5) ** 1.3)), abs=0.012
    )


def test_rounding_is_named_where_it_matters_and_not_in_whole_second_logs():
    years = np.ceil(5 * np.random.default_rng(1).weibull(1.3, 2000))
    with pytest.warns(tfh.TFHazardsWarning, match="rounded="):
        model("Surv(t, 1) ~ dur(1)", {"t": years})
    calls = tfh.datasets.simulate_calls(seed=0)
    whole = model("Surv(np.ceil(wait), abandoned) ~ tod(arrival, 1h) * dur(1s)", calls)
    assert whole.nobs == (calls.wait > 0).sum()


def test_days_taken_for_seconds_are_named_and_spans_serve_as_times():
    cohort = weibull_cohort(500, 0).assign(days=lambda d: d.t * 365.25)
    with pytest.warns(tfh.TFHazardsWarning, match="unit="):
        model("Surv(days, e) ~ dur(30d)", cohort)
    res = model('Surv(days, e) ~ dur(30d, unit="d")', cohort).fit()
    by_span = res.predict(ONE, "survival", ["5y"], conditional_after="1y")
    assert by_span.iloc[0, 0] == res.predict(ONE, "survival", [1826.25], conditional_after=365.25).iloc[0, 0]
    assert res.get_distribution().sf("5y") == pytest.approx(res.predict(ONE, "survival", ["5y"]).iloc[0, 0])


def test_a_table_may_be_labelled_by_either_edge_or_by_bands():
    edges = np.arange(0, 55, 5)
    exposure = pd.DataFrame(np.full((1, 10), 1e6))
    events = (exposure * 1e-3 * np.exp(edges[1:] / 20)).round()

    def cumulative(columns, **options):
        tables = (table.set_axis(columns, axis=1) for table in (events, exposure))
        res = tfh.TFHazards.from_table(*tables, **options).fit()
        return res.predict({"arrival": [0]}, "cumhazard", [15]).iloc[0, 0]

    truth = pytest.approx(5 * events.iloc[0, :3].sum() / 1e6, rel=0.01)
    assert cumulative(edges[1:]) == truth
    assert cumulative(edges[:-1], labels="left") == truth
    assert cumulative(pd.IntervalIndex.from_breaks(edges)) == truth
    assert cumulative(pd.cut(edges[1:], edges)) == truth
    with pytest.warns(tfh.TFHazardsWarning, match='labels="left"'):
        cumulative(edges[:-1])


@pytest.mark.parametrize("cell", [(0, 0), (0, 1), (1, 1)])
def test_an_interaction_cell_with_no_events_is_refused(cell):
    rossi = load_rossi()
    rossi.loc[(rossi.fin == cell[0]) & (rossi.mar == cell[1]), "arrest"] = 0
    with pytest.raises(tfh.DataError, match="infinite"):
        model("Surv(week, arrest) ~ dur(1) + C(fin) * C(mar)", rossi).fit()


def test_sampling_weights_are_named_unless_the_errors_are_robust():
    cohort = weibull_cohort(400, 0)
    weighted = model("Surv(t, e) ~ dur(0.5) + x", cohort, freq_weights=np.linspace(0.5, 9, 400))
    with pytest.warns(tfh.TFHazardsWarning, match="sampling weights"):
        naive = weighted.fit()
    assert weighted.fit(cov_type="cluster", cov_kwds={"groups": cohort.index}).bse["x"] > 2 * naive.bse["x"]


def test_an_offset_agrees_with_coxph():
    """R's survival 3.5-3: coxph(Surv(time, status) ~ trt + age + offset(-0.03 * karno), veteran)."""
    res = model("Surv(time, status) ~ dur(5, stop=1000) + trt + age + offset(-0.03 * karno)", veteran()).fit()
    coef, se = np.array([0.1670, -0.00217]), np.array([0.1833, 0.00906])
    assert np.abs((res.params[["trt", "age"]] - coef) / se).max() < 0.25
    assert res.bse[["trt", "age"]].to_numpy() == pytest.approx(se, rel=0.05)


def test_an_offset_of_expected_rates_gives_the_standardized_ratio():
    rng = np.random.default_rng(2)
    expected = np.exp(rng.normal(-3, 1, 3000))
    death = rng.exponential(1 / (1.5 * expected))
    data = pd.DataFrame({"t": np.minimum(death, 10), "e": death < 10, "expected": expected})
    res = model("Surv(t, e) ~ dur(10, stop=10) + offset(log(expected))", data).fit()
    glm = sm.GLM(data.e * 1.0, np.ones(3000), sm.families.Poisson(), exposure=data.t * expected).fit()
    assert res.hazard.iloc[0, 0] == pytest.approx(np.exp(glm.params.iloc[0]), rel=1e-5)
    assert res.predict(data, "linear").to_numpy() == pytest.approx(np.log(expected))


def test_the_linear_predictor_and_its_error_are_those_of_the_effects():
    res = model("Surv(t, e) ~ dur(0.5) + x", weibull_cohort(400, 0)).fit()
    found = res.get_prediction({"x": [2.0]}, "linear").summary_frame().iloc[0]
    assert [found["mean"], found.mean_se] == pytest.approx([2 * res.params["x"], 2 * res.bse["x"]])


def test_the_functions_of_r_work_unless_the_name_is_taken():
    data = veteran()
    ours = model("Surv(time, status) ~ dur(10) + np.log(karno) + np.sqrt(age) + C(trt)", data).fit()
    theirs = model("Surv(time, status) ~ dur(10) + log(karno) + sqrt(age) + factor(trt)", data).fit()
    assert theirs.llf == pytest.approx(ours.llf)
    column = model("Surv(time, status) ~ dur(10) + exp", data.rename(columns={"age": "exp"})).fit()
    log = np.log2  # noqa: F841
    own = tfh.TFHazards.from_formula("Surv(time, status) ~ dur(10) + log(karno)", data).fit()
    natural = model("Surv(time, status) ~ dur(10) + np.log(karno)", data).fit()
    assert own.params.iloc[0] == pytest.approx(natural.params.iloc[0] * np.log(2), rel=1e-4)
    assert column.params.index[0] == "exp"


@pytest.mark.parametrize(
    ("term", "ours"),
    [
        ("ns(age, 3)", r"cr\(age"),
        ("pspline(age)", r"s\(age\)"),
        ("(1 | trt)", r"frailty\(trt\)"),
        ("ph.karno", "`ph.karno`"),
    ],
)
def test_other_habits_of_r_get_our_spelling(term, ours):
    with pytest.raises(tfh.FormulaError, match=ours):
        model(f"Surv(time, status) ~ dur(10) + {term}", veteran().rename(columns={"karno": "ph.karno"}))


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text")))


def test_calls_are_spoken_of_only_with_a_time_of_day():
    res = model("Surv(time, status) ~ cohort(age, 10) * dur(20) + trt", veteran()).fit()
    words = f"{res.summary()} {texts(res.plot())} {texts(res.plot_histograms())}".lower()
    assert not re.findall(r"\b(?:call|wait|arrival)", words)
    calls = small_calls(2000, 0)
    assert "Calls used" in str(model(SMALL, calls).fit().summary())
    assert "Rows used" in str(model(SMALL.replace("(wait", "(wait / 2, wait"), calls).fit().summary())


def test_plots_are_drawn_for_a_typical_row_when_zero_is_outside_the_data():
    cohort = weibull_cohort(1000, 0).assign(year=lambda d: 2000 + 10 * d.x)
    res = model("Surv(t, e) ~ dur(0.5, stop=10) + year", cohort).fit()
    assert res.hazard.max().max() < 1e-20
    for year, covariates in ((cohort.year.mean(), None), (2020, {"year": 2020})):
        figure = res.plot_component("duration", covariates=covariates, log=True)
        hazard = res.predict({"year": [year]}, times=res.hazard.columns).to_numpy()
        assert figure.axes[0].get_yscale() == "log"
        assert figure.axes[0].lines[0].get_ydata().max() == pytest.approx(hazard.max())
        assert "year" in texts(figure)
    band = res.conf_band("duration", covariates={"year": 2020})
    one = res.get_prediction({"year": [2020]}, times=res.hazard.columns).summary_frame()
    assert band.upper.to_numpy() == pytest.approx(one.mean_ci_upper.to_numpy(), rel=0.01)
