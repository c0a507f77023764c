"""Competing risks. R's figures are from riskRegression 2022.11.28: `CSC`, `ate` and `Score`."""

import pickle
import sys

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, ROOT, model, saved, words

import tfhazards_sm as tfh

sys.path.append(str(ROOT / "benchmarks"))
import answers

MONTHS, MAN = [60, 120, 240], {"age": 60, "sex": "M", "mspike": 1.2}
SCORES = ["log_score", "brier", "concordance", "auc"]


def joined(rows, terms, response="Surv(t, cause == {})", **options):
    terms = [terms] * 2 if isinstance(terms, str) else terms
    one, other = (
        model(f"{response.format(c)} ~ {own}", rows, **options).fit() for c, own in enumerate(terms, 1)
    )
    return tfh.cumulative_incidence(one=one, other=other)


@pytest.fixture(scope="module")
def mgus():
    """The Mayo Clinic's patients with a monoclonal gammopathy (Kyle and others, 2002), from R's survival.

    They end by progression (1) or by death (2).
    """
    return pd.read_csv(FIXTURES / "mgus2.csv").dropna()


@pytest.fixture(scope="module")
def incidence(mgus):
    return joined(mgus, "dur() + age + sex + mspike", "Surv(months, ending == {})")


def assert_near(found, means, errors):
    assert (np.abs(found.predicted - means) < np.divide(errors, 3)).all()
    np.testing.assert_allclose(found.se, errors, rtol=0.15)


def test_mgus_agrees_with_r(incidence):
    assert_near(
        incidence.get_prediction("one", MAN, MONTHS), [0.02946, 0.06159, 0.1073], [0.00533, 0.00966, 0.01621]
    )
    sexes = {"sex": ["F", "M"]}
    found = incidence.get_standardized("one", sexes, MONTHS, contrast="difference")
    assert_near(found, [-0.00298, -0.00943, -0.02173], [0.0063, 0.01156, 0.01694])
    found = incidence.get_standardized("other", sexes, MONTHS, contrast="ratio")
    assert_near(found, [1.3421, 1.241, 1.1324], [0.06689, 0.04738, 0.03115])


def test_the_brier_score_and_the_auc_are_risk_regressions(incidence, mgus):
    def stated(train, test, times):
        return -0.4 * np.expm1(-np.outer(test.mspike + 0.2 + test.age / 1000, times) / 900)

    found = tfh.compare(incidence, stated, test=mgus, times=MONTHS)
    np.testing.assert_allclose(found.brier.stated, [0.0327984039, 0.0591639130, 0.0890238328], rtol=1e-8)
    np.testing.assert_allclose(found.auc.stated, [0.671239021, 0.640148239, 0.636836077], rtol=1e-8)
    np.testing.assert_allclose(found.table[SCORES].iloc[0], incidence.evaluate("one", mgus, MONTHS))


def test_without_censoring_the_scores_are_their_definitions():
    rows = answers.cohort("confounded", np.random.default_rng(0), 400)
    rows, times = rows.assign(cause=rows.cause.replace(0, 2)), np.array([1.0, 3.0, 6.0])
    incidence = joined(rows, "dur() + z")
    risk, found = incidence.predict("one", rows, times).to_numpy(), incidence.evaluate("one", rows, times)
    when = np.where(rows.cause == 1, rows.t, np.inf)
    interval = np.searchsorted(times, when)
    chances = np.diff(risk, prepend=0, append=1)[np.arange(len(rows)), interval]
    assert found.log_score == pytest.approx(np.log(chances).mean())
    assert found.brier == pytest.approx(((risk - (when[:, None] <= times)) ** 2).mean())
    pairs = [risk[i, interval[i]] > risk[when > when[i], interval[i]] for i in np.flatnonzero(interval < 3)]
    assert found.concordance == pytest.approx(np.concatenate(pairs).mean())


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.slow
def test_the_true_incidence_wins(late):
    rng = np.random.default_rng(0)
    rows = answers.cohort("confounded", rng, 30_000)
    rows = rows.assign(entry=rng.uniform(-1, 4, len(rows)).clip(0) * late).query("t > entry")

    def from_entry(curve):
        def predict(train, test, times):
            rates = sum(answers.rates(test)).to_numpy()[:, None]
            since = np.maximum(times**answers.SHAPE - test.entry.to_numpy()[:, None] ** answers.SHAPE, 0)
            return curve(answers.rates(test)[0].to_numpy()[:, None], rates, since)

        return predict

    curves = {
        "truth": lambda own, both, t: own / both * -np.expm1(-both * t),
        "less": lambda own, both, t: 0.85 * own / both * -np.expm1(-both * t),
        "sooner": lambda own, both, t: own / both * -np.expm1(-1.2 * both * t),
        "later": lambda own, both, t: own / both * -np.expm1(-both * t / 1.2),
        "no deaths": lambda own, both, t: -np.expm1(-own * t),
    }
    fit = joined(rows, "dur(0.25, stop=10) + z + site + treated", "Surv(entry, t, cause == {})")
    table = tfh.compare(*map(from_entry, curves.values()), fit, names=[*curves, "fit"], test=rows).table
    gaps = (table.loc["truth"] - table)[["log_score", "brier"]] * [1, -1]
    assert (gaps.drop(["truth", "fit"]) > 0).all(axis=None)
    assert (gaps.loc["fit"].abs() < gaps.drop(["truth", "fit"]).min()).all()


@pytest.mark.parametrize("where", ["data", "test"])
def test_lifelines_aalen_johansen_is_scored_by_its_curve(where):
    rows = answers.cohort("confounded", np.random.default_rng(0))
    rows["t"] += np.linspace(0, 1e-6, len(rows))  # it moves ties at random

    def theirs(train):
        return lifelines.AalenJohansenFitter(calculate_variance=False).fit(train.t, train.cause, 1)

    def by_hand(train, test, times):
        return theirs(rows if train is None else train).cumulative_density_.iloc[:, 0].asof(times)

    found = tfh.compare(theirs(rows), by_hand, joined(rows, "dur() + z"), times=[2, 5], **{where: rows})
    np.testing.assert_allclose(found.brier.AalenJohansen, found.brier.by_hand)
    if where == "data":
        np.testing.assert_allclose(found.brier["Aalen-Johansen"], found.brier.by_hand)


def test_a_comparison_says_what_it_scored(incidence, mgus):
    cox = lifelines.CoxPHFitter().fit(mgus.assign(died=mgus.ending == 2), "months", "died", formula="age")
    text = words(tfh.compare(incidence, cox, data=mgus.assign(died=mgus.ending == 2), cause="other", folds=2))
    assert "Cause: other; the others compete with it" in text
    assert "For CoxPH, 1 less the survival is scored as the incidence" in text
    assert "Aalen-Johansen uses no covariates" in text
    for arguments, message in [
        ({"data": mgus, "cause": "others"}, "Did you mean 'other'"),
        ({}, "give data= or test="),
    ]:
        with pytest.raises(tfh.TFHazardsError, match=message):
            tfh.compare(incidence, **arguments)
    with pytest.raises(tfh.TFHazardsError, match="cause= needs a model from cumulative_incidence"):
        tfh.compare(cox, data=mgus, cause="one")
    with pytest.raises(tfh.DataError, match="not incidences, which rise"):
        tfh.compare(incidence, lambda train, test, times: np.exp(-times / 99), test=mgus)


def test_the_causes_may_have_different_terms_and_gaps(mgus):
    found = joined(mgus, ["dur() + mspike", "dur() + s(age)"], "Surv(months, ending == {})")
    rows = pd.DataFrame({"age": [60, np.nan, 70, 80], "mspike": [1, 1, np.nan, 2]})
    with pytest.warns(tfh.TFHazardsWarning, match="2 of 4 predictions are NaN: 2 with missing"):
        risks = found.predict("one", rows, 60)[60]
    pd.testing.assert_series_equal(risks.dropna(), found.predict("one", rows.dropna(), 60)[60])
    # Age bears on progression only through death.
    assert found.get_standardized("one", {"age": [50, 80]}, 120, contrast="ratio").conf_int()[0, 1] < 1


def test_the_frames_are_means_over_the_rows(incidence, mgus):
    assert incidence["one"][120].item() == pytest.approx(incidence.predict("one", mgus, 120)[120].mean())
    loaded = {cause: tfh.load(saved(res)) for cause, res in incidence._causes.items()}
    with pytest.raises(tfh.DataError, match="with covariates="):
        tfh.cumulative_incidence(**loaded)["one"]
    stated = tfh.cumulative_incidence(**loaded, covariates=MAN)
    assert stated["one"][120].item() == pytest.approx(incidence.predict("one", MAN, 120)[120].item())


def centres(same_way):
    """Centres whose two hazards are high together, or one when the other is low."""
    rng = np.random.default_rng(0)
    centre = rng.integers(60, size=3000)
    level = np.exp(0.7 * rng.normal(size=60))[centre]
    one, other = rng.exponential(10 / level), rng.exponential(10 / level if same_way else 10 * level)
    t = np.minimum(one, other)
    return pd.DataFrame({"t": t.clip(max=8), "cause": (1 + (other < one)) * (t < 8), "centre": centre})


@pytest.mark.parametrize("same_way", [True, False])
def test_errors_count_how_the_causes_go_together(same_way):
    """With no censoring the incidence is a share, whose error by cluster is the textbook one."""
    rows = centres(same_way)
    found = joined(rows, "dur(0.5) + cluster(centre)")
    had = (rows.cause == 1) & (rows.t <= 7)
    wanted = np.linalg.norm((had - had.mean()).groupby(rows.centre).sum()) / len(rows)
    loaded = tfh.cumulative_incidence(**{cause: tfh.load(saved(res)) for cause, res in found._causes.items()})
    for source, within in ((found, 0.1), (loaded, 0.1), (found.bootstrap(100, seed=0, n_jobs=1), 0.2)):
        assert source.get_prediction("one", rows[:1], 7).se == pytest.approx([wanted], rel=within)


def test_clusters_that_cannot_be_joined_are_named():
    rows = centres(True).assign(pair=lambda rows: rows.index // 2)
    with pytest.raises(tfh.NotAvailableError, match="different clusters"):
        joined(rows, ["dur(0.5) + cluster(centre)", "dur(0.5) + cluster(pair)"]).get_prediction(
            "one", times=5
        )
    with pytest.raises(tfh.NotAvailableError, match="different clusters"):
        joined(rows, ["dur(0.5) + cluster(centre)", "dur(0.5) + cluster(pair)"]).bootstrap()
    with pytest.warns(tfh.TFHazardsWarning, match="Only some of the causes' fits allow for clusters"):
        joined(rows, ["dur(0.5) + cluster(centre)", "dur(0.5)"]).get_prediction("one", times=5)
    pairs = joined(rows, "dur(0.5) + cluster(pair)")._causes
    loaded = tfh.cumulative_incidence(**{cause: tfh.load(saved(res)) for cause, res in pairs.items()})
    with pytest.warns(tfh.TFHazardsWarning, match="how the causes go together among its clusters"):
        loaded.get_prediction("one", rows[:1], 5)


def test_rows_in_another_order_are_not_paired_though_most_end_together():
    rows = answers.cohort("confounded", np.random.default_rng(0), 3000)
    rows = rows.assign(
        cause=rows.cause * (rows.t < 0.3), t=np.where((rows.t < 0.3) & (rows.cause > 0), rows.t, 0.3)
    )
    one, other = (
        model(f"Surv(t, cause == {code}) ~ dur(0.05) + z", frame).fit()
        for code, frame in ((1, rows), (2, rows.sort_values("z", ignore_index=True)))
    )
    found = tfh.cumulative_incidence(one=one, other=other)
    with pytest.raises(tfh.NotAvailableError, match="same rows in the same order"):
        found.get_standardized("one", None, 0.3)
    mean = found.get_standardized("one", None, 0.3, rows).predicted
    assert mean == pytest.approx([(rows.cause == 1).mean()], rel=0.03)


def test_late_entry_has_no_concordance_and_needs_curves_from_the_entry(mgus):
    rows = mgus.assign(out=mgus.age + mgus.months / 12)
    found = joined(rows, "dur(1, start=50) + sex", "Surv(age, out, ending == {})")
    with pytest.warns(tfh.TFHazardsWarning, match="above 0 where some rows begin"):
        scores = tfh.compare(found, lambda train, test, times: times / 200, test=rows, cause="other")
    assert scores.table.concordance.isna().all()
    assert "so they have no concordance" in words(scores)
    scores.plot().draw_without_rendering()


def test_remove_data_frees_an_incidences_rows(mgus):
    found = joined(mgus, "dur(12) + age", "Surv(months, ending == {})")
    before = len(pickle.dumps(found))
    for res in found._causes.values():
        res.remove_data()
    assert len(pickle.dumps(found)) < before / 3


@pytest.mark.slow
@pytest.mark.parametrize("design", ["confounded", "clustered"])
def test_intervals_cover(design):
    """benchmarks/answers.py has more designs and more cohorts."""
    _, _, lower, upper = np.transpose([answers.analytic(design, seed) for seed in range(200)], (2, 0, 1))
    truth = np.array(list(answers.truths(design).values()))
    covered = ((lower < truth) & (truth < upper)).mean(axis=0)
    assert covered.min() >= 0.9
    assert 0.92 <= covered.mean() <= 0.98
