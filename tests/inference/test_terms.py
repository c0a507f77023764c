"""What a fit says of its penalized terms and splines: their tests, bands, summary and plot."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import model, veteran, words
from scipy import stats

import tfhazards_sm as tfh
from tfhazards_sm.inference.term_tests import _as_chi_square

BASE = "Surv(t, e) ~ dur(0.5, stop=12)"


def cohort(n, seed, effect=lambda rows: 0.5 * rows.x, by_group=0.0):
    """In groups of 20, which share most of z, and an effect with the sd `by_group`."""
    rng, group = np.random.default_rng(seed), np.arange(n) // 20
    rows = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "group": group})
    rows["z"], rows["w"] = rng.normal(size=n)[group] + rng.normal(0, 0.5, n), rng.lognormal(0, 0.5, n)
    rows["shared"], rows["site"] = by_group * rng.normal(size=n)[group], rng.integers(n // 8, size=n)
    death = 6 * (rng.exponential(size=n) / np.exp(effect(rows) + rows.shared)) ** (1 / 1.5)
    end = rng.uniform(0, 24, n)
    return rows.assign(t=np.minimum(death, end), e=death < end)


def fit(terms, data, **options):
    return model(f"{BASE} + {terms}", data, **options).fit()


def titles(figure):
    figure.draw_without_rendering()
    plt.close(figure)
    return [ax.get_title("left").split(", 95%")[0] for ax in figure.axes]


@pytest.mark.parametrize("weights", [[1], [1, 1, 1], [1, 0.5, 0.1, 0.02], [1] + [0.05] * 30])
def test_a_quadratic_form_gets_its_tail(weights):
    draws = np.random.default_rng(0).chisquare(1, (200_000, len(weights))) @ weights
    for level in (0.5, 0.05, 0.01):
        found = _as_chi_square(np.quantile(draws, 1 - level), np.diag(weights))
        assert found.pvalue == pytest.approx(level, rel=0.16)


def test_the_test_of_a_lone_line_is_walds():
    data = cohort(800, 0, lambda rows: 0.2 * (rows.g == "a")).assign(flag=lambda rows: 1.0 * (rows.g == "a"))
    assert fit("x + s(flag)", data).smooth_terms.pvalue.iloc[0] == pytest.approx(
        fit("x + flag", data).pvalues["flag"], rel=0.02
    )


def test_auto_says_what_it_found():
    res = model("Surv(time, status) ~ dur() + auto(trt, karno, celltype)", veteran()).fit()
    assert list(res.smooth_terms.index) == ["auto(trt)", "auto(karno)", "auto(celltype)"]
    assert "Columns that matter: karno, celltype. Columns that bend: none." in words(res)
    assert "change with the duration: karno" in words(res)
    assert "HR" not in words(res)
    assert res.smooth_terms.edf.sum() == pytest.approx(res.edf - res.record.solution.layer_edf.sum())
    assert titles(res.plot_effects())[:3] == ["auto(trt)", "auto(karno)", "tv(karno)"]


def test_a_column_matters_even_if_another_term_holds_its_line():
    res = fit("g + s(x) + auto(g, x, z)", cohort(1000, 1, lambda rows: (rows.g == "a") + rows.x**2 / 3))
    assert "Columns that matter: g, x. Columns that bend: x." in words(res)


def test_a_splines_basis_is_never_shown_as_hazard_ratios():
    data = cohort(600, 2)
    res = fit('z + bs(x, df=4) + cr(w, df=3, constraints="center"):g', data)
    boot = res.bootstrap(5, seed=0, n_jobs=1)
    assert "[0]" not in words(res) + words(boot)
    spline = res.smooth_terms.loc["bs(x, df=4)"]
    assert (spline.edf, spline.pvalue) == pytest.approx(
        (4, res.wald_test_terms().table.pvalue["bs(x, df=4)"])
    )
    band = res.conf_band("bs(x, df=4)")
    linear = res.predict(data[:1].loc[[0] * len(band)].assign(x=band.index), "linear")
    np.testing.assert_allclose(np.diff(linear), np.diff(band.estimate), atol=1e-9)
    figure = res.plot_effects(bands=boot)
    assert [ax.get_xlabel() for ax in figure.axes] == [
        "Hazard ratio",
        "Coefficient of the spline's basis",
        "x",
    ]
    plt.close(figure)


def test_each_term_has_a_panel_and_a_band_under_its_written_name():
    data = cohort(600, 3, by_group=0.5).rename(columns={"z": "$z.a$"})
    res = fit('w + s(`$z.a$`) + tv(x, df="auto") + strata(C(g)) + frailty(group)', data)
    assert titles(res.plot_effects()) == [
        "Constant effects",
        r"s(\$z.a\$)",
        "tv(x)",
        "strata(g)",
        "frailty(group)",
    ]
    for written, name in (
        ("s(`$z.a$`)", "s($z.a$)"),
        ('tv(x, df="auto")', "tv(x)"),
        ("strata(C(g))", "strata(g)"),
    ):
        pd.testing.assert_frame_equal(res.conf_band(written), res.conf_band(name))
    assert list(res.conf_band("strata(g)").index.names) == ["g", "duration"]
    with pytest.raises(tfh.NotAvailableError, match="random_effects"):
        res.conf_band("frailty(group)")
    assert set(res.test_proportional().index) == {"w", "s($z.a$)", "tv(x)", "strata(g)", "GLOBAL"}


def test_the_likelihood_ratio_is_for_plain_terms_beside_the_same_penalized_ones():
    data = cohort(1000, 4, lambda rows: np.cos(rows.x) + 0.15 * rows.w, by_group=0.5)
    full = fit("w + s(x) + frailty(group)", data)
    statistic, _, df = full.compare_lr_test(fit("s(x) + frailty(group)", data))
    assert (statistic, df) == pytest.approx((full.tvalues["w"] ** 2, 1), rel=0.2)
    with pytest.raises(tfh.NotAvailableError, match="smooth_terms"):
        full.compare_lr_test(fit("w + x + frailty(group)", data))


def test_the_bootstrap_draws_a_frailtys_levels_whole():
    res = fit("z + frailty(group)", cohort(1200, 5, by_group=0.6))
    boot = res.bootstrap(60, seed=0, n_jobs=1)
    assert (boot.n_groups, boot.n_failed) == (60, 0)
    assert boot.bse["z"] == pytest.approx(res.bse["z"], rel=0.3)
    assert boot.bse.filter(like="frailty").isna().all()
    with pytest.raises(tfh.NotAvailableError, match="levels whole"):
        boot.conf_band("duration", covariates={"z": 0, "group": 1})


def test_clusters_that_cut_across_a_frailty_do_not_inflate_the_bootstrap():
    data = cohort(1500, 6, lambda rows: rows.x).assign(trio=lambda rows: rows.index % 500)
    res = fit("x + frailty(trio) + cluster(group)", data)
    assert res.bootstrap(40, seed=0, n_jobs=1).bse["x"] == pytest.approx(res.bse["x"], rel=0.4)


def is_near_five_percent(pvalues):
    """Within 2% to 8%, but for what chance could do to so many."""
    count, rejected = np.size(pvalues), int((np.asarray(pvalues) < 0.05).sum())
    return stats.binom.ppf(0.01, count, 0.02) < rejected <= stats.binom.ppf(0.99, count, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra", "options", "by_group"),
    [("", {}, 0), ("", {"weights": "w"}, 0), (" + cluster(group)", {}, 0.5), (" + frailty(group)", {}, 0.5)],
)
def test_the_tests_keep_their_size_and_find_an_effect(extra, options, by_group):
    null, real = [], []
    for seed in range(120):
        data = cohort(800, seed, by_group=by_group)
        single, auto = (
            fit(terms + extra, data, **options).smooth_terms
            for terms in ('s(x) + s(z) + tv(x, df="auto") + strata(g)', "auto(x, z, g)")
        )
        null.append(
            [
                *single.loc["s(x)"][-2:],
                *single.loc["s(z)"][2:4],
                *auto.loc["auto(z)"][2:],
                single.pvalue["strata(g)"],
            ]
        )
        real.append([single.pvalue["s(x)"], auto.pvalue["auto(x)"]])
    assert is_near_five_percent(null)
    assert ((np.array(null) < 0.05).mean(axis=0) < 0.14).all()
    assert (np.array(real) < 0.001).all()


@pytest.mark.slow
@pytest.mark.parametrize("term", ["auto(C(site))", "frailty(site)"])
def test_many_small_levels_of_noise_do_not_matter(term):
    assert is_near_five_percent(
        [fit("x + " + term, cohort(400, seed)).smooth_terms.pvalue.iloc[0] for seed in range(300)]
    )


@pytest.mark.slow
def test_a_column_does_not_matter_for_being_correlated_with_one_that_does():
    found = []
    for seed in range(500):
        noise = pd.DataFrame(np.random.default_rng([1, seed]).normal(size=(300, 9))).add_prefix("v")
        data = (
            cohort(300, seed, lambda rows: 0.4 * rows.x)
            .join(noise)
            .assign(v0=lambda rows: 0.8 * rows.x + 0.6 * rows.v0)
        )
        found.append(fit(f"auto(x, {', '.join(noise)})", data).smooth_terms.pvalue["auto(v0)"])
    assert 0.02 <= np.mean(np.array(found) < 0.05) <= 0.08


@pytest.mark.slow
def test_weights_do_not_pass_for_a_frailty():
    found = []
    for seed in range(200):
        data = cohort(6000, seed).assign(group=lambda rows: rows.group % 50)
        data = data.assign(e=data.e & (data.t < 1), t=data.t.clip(upper=1))
        kept = data[data.e | (data.index % 7 == 0)].assign(w=lambda rows: np.where(rows.e, 1, 7))
        built = model("Surv(t, e) ~ dur(0.1) + x + frailty(site % 50)", kept, weights="w")
        found.append(built.fit().smooth_terms.pvalue.iloc[0])
    assert is_near_five_percent(found)


@pytest.mark.slow
def test_bands_and_random_effects_cover():
    covered = []
    for seed in range(100):
        data = cohort(1000, seed, lambda rows: 0.2 * rows.x**2 + 0.3 * rows.z, by_group=0.5)
        res = fit("s(x) + auto(z) + strata(g) + frailty(group)", data)
        curve, line, strata = map(res.conf_band, ("s(x)", "auto(z)", "strata(g)"))
        truths = 0.2 * (curve.index**2 - np.mean(data.x**2)), 0.3 * (line.index - data.z.mean()), 0.0
        shares = [
            ((band.lower < truth) & (truth < band.upper)).mean()
            for band, truth in zip((curve, line, strata), truths, strict=True)
        ]
        levels = res.random_effects
        errors = (levels.estimate - data.groupby("group").shared.first()) / levels.std_err
        covered.append([*shares, (errors.abs() < 1.96).mean()])
    assert (np.mean(covered, axis=0) > 0.92).all()
    assert (np.mean(covered, axis=0) < 0.995).all()


@pytest.mark.slow
def test_the_bootstrap_of_a_curve_has_about_its_true_spread():
    def at_one(band):
        return np.array([np.interp(1.0, band.index, band[column]) for column in band])

    fits = [fit("s(x)", cohort(1000, seed, lambda rows: 0.2 * rows.x**2)) for seed in range(100)]
    spread = np.std([at_one(res.conf_band("s(x)"))[0] for res in fits])
    widths = [np.ptp(at_one(res.bootstrap(40, seed=0, n_jobs=1).conf_band("s(x)"))) for res in fits[:12]]
    assert np.mean(widths) / 3.92 == pytest.approx(spread, rel=0.25)
