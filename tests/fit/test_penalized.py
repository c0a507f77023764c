"""s(), tv(df="auto"), strata(), frailty() and auto(): their estimates, and the data that they take."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, falling_cohort, falling_effect, model, saved, veteran, weibull_cohort, words

import tfhazards_sm as tfh
from tfhazards_sm.fit import penalized
from tfhazards_sm.solvers import shortcut

BASE = "Surv(t, e) ~ dur(0.5, stop=12)"
TERMS = ["s(x)", 'tv(x, df="auto")', "strata(g)", "frailty(g)", "auto(x, g)"]


def cohort(n=600, seed=0, effect=lambda rows: 0.5 * rows.x):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    rows["centre"] = rng.integers(40, size=n)
    death, end = 6 * (rng.exponential(size=n) / np.exp(effect(rows))) ** (1 / 1.5), rng.uniform(0, 24, n)
    return rows.assign(t=np.minimum(death, end), e=death < end)


def fit(terms, data, **options):
    return model(f"{BASE} + {terms}", data, **options).fit()


@pytest.mark.parametrize("terms", [*TERMS, "center(z) + s(x) + strata(g) + frailty(centre)"])
def test_the_estimate_solves_the_penalized_score_equations(terms):
    """By differences of the likelihood, which knows nothing of the solver."""
    built = model(f"{BASE} + {terms}", cohort(effect=lambda rows: np.cos(rows.x) + rows.centre % 2 / 2))
    res, prior = built.fit(smoothing=1e3, tol=1e-9), built.record.reader.design.prior
    effects = res.record.solution.effects
    pull = prior.precisions(res.record.solution.shrinkage.precision, len(effects)) * effects
    steps = 1e-5 * np.eye(len(effects), len(res.params))
    slopes = [(built.loglike(res.params + step) - built.loglike(res.params - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(slopes, pull, atol=2e-3)
    np.testing.assert_allclose(built.score(res.params)[: len(effects)], slopes, atol=1e-4)


@pytest.mark.parametrize("term", ["s(x)", "auto(x)"])
def test_a_curve_is_found_and_is_what_predict_uses(term):
    data = cohort(4000, effect=lambda rows: np.sin(1.5 * rows.x))
    res = fit(term, data)
    band = res.conf_band(term)
    truth = np.sin(1.5 * band.index.to_numpy()) - np.sin(1.5 * data.x).mean()
    assert np.abs(band.estimate - truth)[np.abs(band.index) < 2].max() < 0.15
    events = res.model.table.counts.sum(axis=0)
    linear = res.predict({"x": band.index}, "linear", res.hazard.columns)
    np.testing.assert_allclose(np.average(linear, axis=1, weights=events), band.estimate, atol=1e-9)
    beyond = res.predict({"x": [data.x.max(), 50]}, "survival", [3])
    assert beyond.iloc[0, 0] == pytest.approx(beyond.iloc[1, 0])


@pytest.mark.parametrize(
    "terms", ['tv(x, df="auto")', "auto(x)", 'x + tv(x, df="auto")', 's(x) + tv(x, df="auto")']
)
def test_a_falling_effect_is_found_however_it_is_written(terms):
    band = model(f"Surv(t, e) ~ dur() + {terms}", falling_cohort(6000, 0)).fit().conf_band("tv(x)")
    assert np.abs(band.estimate - falling_effect(band.index.to_numpy())).mean() < 0.1


def test_a_plain_term_beside_its_curve_is_the_average_slope():
    data = cohort(2000, effect=lambda rows: 0.3 * rows.x + 0.2 * np.abs(rows.x - 1))
    res = fit("x + s(x)", data)
    linear = res.predict(data, "linear")
    assert res.params["x"] == pytest.approx(np.polyfit(data.x, linear, 1)[0], abs=2e-3)
    np.testing.assert_allclose(res.conf_band("s(x)"), fit("s(x)", data).conf_band("s(x)"), atol=0.02)


def test_strata_find_hazards_that_cross():
    rng = np.random.default_rng(0)
    shape = rng.choice([0.8, 1.6], 6000)
    data = pd.DataFrame({"t": 5 * rng.weibull(shape), "e": True, "g": shape})
    found = (
        model("Surv(t, e) ~ dur(stop=10) + strata(g)", data)
        .fit()
        .predict({"g": [0.8, 1.6]}, "survival", [1, 5, 9])
    )
    np.testing.assert_allclose(
        found, np.exp(-((np.array([1, 5, 9]) / 5) ** np.array([[0.8], [1.6]]))), atol=0.025
    )


def test_frailty_and_strata_beside_r():
    """survival 3.5-3. Its karno is 0.7 of an error from ours, as that effect is far from constant."""
    cgd = pd.read_csv(FIXTURES / "cgd.csv")
    res = model("Surv(tstart, tstop, status) ~ dur() + treat + frailty(id)", cgd, id="id").fit()
    assert res.params.iloc[0] == pytest.approx(-1.055, abs=0.308 / 3)
    assert res.smooth_terms.sd.iloc[0] ** 2 == pytest.approx(0.559, rel=0.1)  # with distribution="gaussian"
    res = model("Surv(time, status) ~ dur() + trt + karno + strata(celltype)", veteran()).fit()
    assert res.params["trt"] == pytest.approx(0.233, abs=0.201 / 3)
    assert res.params["karno"] == pytest.approx(-0.0358, abs=0.0055)


@pytest.mark.parametrize("extra", ["", " + cluster(np.floor(40 * z))", ' + tv(z, df="auto")'])
def test_a_frailty_without_dummies_gives_what_dummies_do(monkeypatch, extra):
    """Under clusters each dummy has a sandwich of its own, where the levels share one dispersion."""
    data = cohort(effect=lambda rows: 0.5 * rows.x + np.sin(rows.centre))
    without = fit("x + frailty(centre)" + extra, data)
    monkeypatch.setattr(penalized, "_with_most_levels", lambda *_: None)
    with_dummies = fit("x + frailty(centre)" + extra, data)
    assert (without.model.exog.shape[1], with_dummies.model.exog.shape[1]) in ((1, 41), (2, 42))
    found = [
        np.r_[
            res.random_effects.estimate - res.random_effects.estimate.mean(),
            res.random_effects.std_err.mean() if "cluster" in extra else res.random_effects.std_err,
            res.params["x"],
            res.bse["x"],
            res.get_prediction(data[:5], "survival", [4]).se,
            res.t_test("frailty(centre)[1] = frailty(centre)[2]").sd.ravel(),
        ]
        for res in (without, with_dummies)
    ]
    np.testing.assert_allclose(*found, rtol=0.25 if "cluster" in extra else 0.03, atol=0.003)
    np.testing.assert_allclose(without.bse.filter(like="frailty"), without.random_effects.std_err)


def test_passing_over_the_rows_less_often_changes_nothing_that_matters(monkeypatch):
    data = weibull_cohort(30_000, 0)
    exact = fit("s(x)", data).conf_band("s(x)")
    monkeypatch.setattr(shortcut, "MUCH_WORK", 0)
    quick = fit("s(x)", data).conf_band("s(x)")
    assert 0 < ((quick - exact).abs().max(axis=1) / (exact.upper - exact.lower)).max() < 0.01


def test_a_new_level_is_the_average_and_only_a_frailty_expects_one():
    data = cohort(effect=lambda rows: np.sin(rows.centre) + (rows.g == "a"))
    res = fit("frailty(centre)", data)
    np.testing.assert_allclose(
        res.predict({"centre": [3, 99]}, "linear"), [res.random_effects.estimate[3], 0]
    )
    with pytest.warns(tfh.TFHazardsWarning, match="'003', which is taken as new, although the fit has '3'"):
        res.predict({"centre": ["003"]}, "linear")
    with pytest.warns(tfh.TFHazardsWarning, match="'new', which the fit did not see"):
        assert fit("strata(g)", data).predict({"g": ["new"]}, "linear", [2]).iloc[0, 0] == 0


def test_a_score_names_a_new_level_only_if_its_rows_are_scored():
    data = cohort()
    res, new = fit("auto(g)", data), data.index < 3
    res.evaluate(data.assign(g=data.g.mask(new, "new"), t=data.t.mask(new, 0.0)))
    with pytest.warns(tfh.TFHazardsWarning, match="is used in 3 rows"):
        res.evaluate(data.assign(g=data.g.mask(new, "new")))


@pytest.mark.parametrize("terms", ["auto(x, twin, g, one)", "s(x) + s(twin) + strata(g) + s(one)"])
def test_years_twins_constants_and_a_level_without_events_just_fit(terms):
    data = cohort().assign(one=1.0)
    data.loc[data.index[~data.e][:15], "g"] = "spared"
    near = fit(terms, data.assign(twin=2 * data.x))
    years = data.assign(x=data.x + 2000, twin=2 * data.x + 1e9)
    far = fit(terms, years)
    assert far.converged
    assert np.isfinite(far.bse).all()
    np.testing.assert_allclose(
        far.predict(years[:9], "survival", [5]), near.predict(which="survival", times=[5])[:9], atol=1e-4
    )
    assert far.smooth_terms.edf.iloc[-1] == pytest.approx(0, abs=1e-6)


def test_a_year_in_a_product_is_counted_from_a_row_that_could_exist():
    data = cohort(effect=lambda rows: 0.4 * rows.x + 0.2 * rows.x * rows.z)
    data = data.assign(x=data.x + 2003.4, z=data.z + 60.4)
    res = fit("x * z", data)
    typical = res.predict({"x": [data.x.mean()], "z": [data.z.mean()]}, times=[3])
    assert res.hazard.loc[:, 3.0].iloc[0] == pytest.approx(typical.iloc[0, 0], rel=0.05)


@pytest.mark.parametrize("term", TERMS)
def test_a_saved_fit_and_its_smoothing_give_it_again(term):
    data = cohort(effect=lambda rows: np.cos(rows.x) + (rows.g == "a"))
    res = fit(term, data)
    loaded = tfh.load(saved(res))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(
        *(each.get_prediction(data[:5], times=[2]).summary_frame() for each in (res, loaded))
    )
    again = res.model.fit(smoothing=loaded.smoothing)
    np.testing.assert_allclose(again.params, res.params, atol=2e-3)
    assert again.record.precisions == res.record.precisions


@pytest.mark.parametrize("term", TERMS)
def test_admm_and_dask_refuse_by_name(term):
    name = term.partition("(")[0]
    with pytest.raises(tfh.NotAvailableError, match=rf"^{name}\(\) needs method"):
        model(f"{BASE} + {term}", cohort()).fit("admm")
    with pytest.raises(tfh.NotAvailableError, match=rf"^{name}\(\) needs single rows"):
        model(f"{BASE} + {term}", dd.from_pandas(cohort(), 2))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(g)", r"g holds categories.*auto\(g\)"),
        ("s(x, k=5)", "no options"),
        ("s(x):g", "a term of its own"),
        ("auto()", "names of columns"),
        ("auto(x + z)", "Put commas"),
        ("frailty(g / centre)", "one column of their labels"),
        ("strata(g, centre)", "one column of their labels"),
        ("auto(x, t)", "the wait itself"),
        ("auto(x, e)", "the status itself"),
        ("center(x) + s(x)", "the same effect in two forms"),
        ("bs(x, df=4) + auto(x)", "the same effect in two forms"),
        ("factor(centre) + auto(centre)", "the same effect in two forms"),
        ("I(g == 'a') + strata(g)", r"same way in both, as C\(g\)"),
        ('tv(x) + tv(x, df="auto")', r"tv\(x\) twice"),
        ("tv(x, df=auto)", "needs its quotes"),
        ("auto(C(x))", r"600 levels.*frailty\(x\)"),
    ],
)
def test_mistakes_are_named(terms, message):
    with pytest.raises(tfh.TFHazardsError, match=message):
        fit(terms, cohort())


@pytest.mark.parametrize(
    "terms", ["I(x > 0) + s(x)", "auto(x / 10**2, np.exp(x))", "centre + frailty(centre)"]
)
def test_other_functions_of_a_column_are_no_mistake(terms):
    assert fit(terms, cohort()).converged


def test_small_strata_and_lost_bends_get_a_warning():
    data = cohort(200)
    with pytest.warns(tfh.TFHazardsWarning, match=r"events each on average.*frailty\(centre\)"):
        model(f"{BASE} + strata(centre)", data)
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 150))).add_prefix("v")
    with pytest.warns(tfh.TFHazardsWarning, match="no effect may bend"):
        model(f"{BASE} + auto({', '.join(wide)})", data.join(wide))


def test_a_frailty_keeps_its_size_when_its_smoothing_is_given_again():
    cgd = pd.read_csv(FIXTURES / "cgd.csv")
    built = model("Surv(tstart, tstop, status) ~ dur() + frailty(id % 9)", cgd, id="id")
    res = built.fit()
    assert res.record.solution.shrinkage.dispersion[-1] > 1.2
    np.testing.assert_allclose(built.fit(smoothing=res.smoothing).smooth_terms, res.smooth_terms, atol=0.01)


def test_a_df_that_is_a_variable_may_hold_auto():
    data, freedom = cohort(), "auto"  # noqa: F841
    res = tfh.TFHazards.from_formula(f"{BASE} + tv(x, df=freedom)", data).fit()
    expected = fit('tv(x, df="auto")', data).predict(data[:5], times=[2])
    pd.testing.assert_frame_equal(tfh.load(saved(res)).predict(data[:5], times=[2]), expected)


def test_the_callers_own_functions_keep_their_meaning():
    def s(values):
        return values**2

    def cr(labels, level):
        return 1.0 * (labels == level)

    def auto(): ...

    data = cohort()
    res = tfh.TFHazards.from_formula(f"{BASE} + s(x) + cr(g, 'b')", data).fit()
    np.testing.assert_allclose(res.params[:2], fit("I(x**2) + I(1.0 * (g == 'b'))", data).params[:2])
    assert res.smooth_terms.empty
    assert "HR is the hazard ratio" in words(res)
    with pytest.raises(tfh.FormulaError, match="Your own function auto hides the term"):
        tfh.TFHazards.from_formula(f"{BASE} + auto(x)", data)
