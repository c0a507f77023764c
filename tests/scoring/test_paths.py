"""Scores and calibration of subjects: split, counted, weighted, clustered, or entering late."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import model, saved, weibull_cohort, words
from lifelines import KaplanMeierFitter
from lifelines.datasets import load_rossi

import tfhazards_sm as tfh

LATE = "Surv(a, t, e) ~ dur(0.5, stop=18) + x"


def yearly(rows):
    """Each subject in a row for each unit of its time."""
    cut = rows.loc[rows.index.repeat(np.ceil(rows.t).astype(int))].rename_axis("id").reset_index()
    start = cut.groupby("id").cumcount()
    return cut.assign(a=start, t=np.minimum(cut.t, start + 1), e=cut.e & (cut.t <= start + 1))


def switching(size, seed, ratio):
    """At a random time x goes from 0 to 1, and the hazard of 1/8 is multiplied by `ratio`."""
    rng = np.random.default_rng(seed)
    switch, death, end = rng.exponential(5, size), rng.exponential(8, size), rng.uniform(0, 15, size)
    death = np.where(death < switch, death, switch + rng.exponential(8 / ratio, size))
    rows = pd.DataFrame({"id": range(size), "a": 0.0, "t": np.minimum(death, end), "e": death < end, "x": 0})
    later = rows.t > switch
    before = rows.assign(t=np.minimum(rows.t, switch), e=rows.e & ~later)
    return pd.concat([before, rows.assign(a=switch, x=1)[later]], ignore_index=True)


def calibration(res, rows, time, **options):
    """Predicted, observed, lower and upper."""
    ax = res.plot_calibration(rows, time, **options).axes[0]
    plt.close(ax.figure)
    limits = [bar[:, 1] for bar in ax.collections[0].get_segments()]
    return np.column_stack([*ax.lines[-1].get_data(), limits]).T


def scores(found):
    return found.table.drop(columns="fit_time")


@pytest.mark.parametrize("how", ["id", "groups", "cluster"])
def test_split_rows_score_as_whole_ones(how):
    def truth(train, test, times):
        return np.exp(-np.outer(np.exp(0.5 * test.x), (times / 6) ** 1.5))

    whole, found = weibull_cohort(400, 0).assign(a=0.0), []
    for rows in (whole.assign(id=whole.index), yearly(whole)):
        res = model(
            LATE + " + cluster(id)" * (how == "cluster"), rows, id="id" if how == "id" else None
        ).fit()
        table = tfh.compare(
            res, truth, data=rows, groups="id" if how == "groups" else None, times=[3, 5]
        ).table
        found.append(
            table[["log_score", "brier", "concordance", "auc"]][int(how != "id") :]
        )  # the fit needs id=
    pd.testing.assert_frame_equal(*found)


def test_split_rows_with_no_id_are_doubted():
    rows = yearly(weibull_cohort(200, 0))
    res = model(LATE, rows).fit()
    with pytest.warns(tfh.TFHazardsWarning, match='scored as a subject of its own.*id="id"'):
        res.evaluate(rows)
    assert res.evaluate(rows, id="id").tolist() == pytest.approx(
        res.evaluate(weibull_cohort(200, 0).assign(a=0)).tolist()
    )


def test_the_brier_score_follows_each_path():
    rows = switching(300, 0, 3)
    rows = rows[rows.groupby("id").e.transform("any")]  # so that no weights are needed
    res = model(LATE, rows, id="id").fit()
    carried_on = rows.assign(t=rows.t.where(~rows.e, 4).clip(upper=4))[rows.a < 4]
    hazard = res.predict(carried_on, "cumhazard", conditional_after="a").groupby(rows.id).sum()
    expected = ((np.exp(-hazard) - (rows.groupby("id").t.max() > 4)) ** 2).mean()
    assert res.evaluate(rows, [4]).brier == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("ratio", [1, 4])
@pytest.mark.parametrize("times", [None, [5]])
def test_the_true_effect_of_a_changing_covariate_wins_the_log_score(ratio, times):
    rows = switching(10_000, 1, ratio)
    namer = model(LATE, switching(100, 0, 9), id="id").fit()
    found = tfh.compare(namer, *(as_ratio(ratio * k, 1 / 8) for k in (1, 0.85, 1.15)), test=rows, times=times)
    assert found.table.log_score[1:4].argmax() == 0
    assert "trust the log score" in words(found)


def as_ratio(ratio, rate):
    return lambda train, test, times: np.exp(-np.outer(ratio**test.x, times * rate))


def test_the_truth_wins_where_short_rows_have_a_very_high_hazard():
    """A hundred times the usual, for a month after an operation."""
    rng = np.random.default_rng(0)
    operation = rng.uniform(0, 10, 20_000)
    edges = np.column_stack([0 * operation, operation, operation + 1 / 12, 0 * operation + 11])
    rows = pd.DataFrame(
        {"id": np.arange(20_000).repeat(3), "a": edges[:, :-1].ravel(), "x": [0, 1, 0] * 20_000}
    )
    death = rows.a + rng.exponential(20 / 100.0**rows.x)
    rows = rows.assign(t=np.minimum(death, edges[:, 1:].ravel()), e=death < edges[:, 1:].ravel())
    rows = rows[rows.groupby("id").e.cumsum() == rows.e]
    namer = model("Surv(a, t, e) ~ dur(11, stop=11)", rows, id="id").fit()
    found = tfh.compare(namer, *(as_ratio(ratio, 0.05) for ratio in (100.0, 80.0, 125.0)), test=rows)
    assert found.table.log_score.argmax() == 1


def test_the_truth_wins_where_those_at_high_risk_are_soon_lost():
    rng = np.random.default_rng(0)
    x = 1 * (rng.random(40_000) < 0.1)
    death, end = rng.exponential(10 / 30.0**x), rng.exponential(np.where(x, 0.1, 30))
    rows = pd.DataFrame({"t": np.minimum(death, end), "e": death < end, "x": x})
    namer = model("Surv(t, e) ~ dur(30, stop=30)", rows).fit()
    found = tfh.compare(namer, *(as_ratio(ratio, 0.1) for ratio in (30.0, 24.0, 37.0)), test=rows)
    assert found.table.log_score.argmax() == 1
    assert "Censoring depends on the predicted risk" in words(found)


@pytest.mark.parametrize("kind", ["dependent censoring", "changing"])
def test_a_models_score_hardly_depends_on_the_others(kind):
    rows = switching(3000, 0, 1)
    if kind != "changing":
        rows = weibull_cohort(3000, 0).assign(a=0, id=range(3000), t=lambda d: d.t / np.where(d.x > 0, 2, 1))
    plain, full = (model(f"Surv(a, t, e) ~ dur(1, stop=9){x}", rows, id="id").fit() for x in ("", " + x"))
    together = tfh.compare(plain, full, test=rows, times=[3]).table.log_score.iloc[0]
    assert plain.evaluate(rows, [3]).log_score == pytest.approx(
        together, abs=0.005 if kind == "changing" else 1e-12
    )


def test_the_brier_score_allows_for_censoring_by_both_age_and_time_since_entry():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 6, 20_000)
    death = entry + rng.exponential(6, 20_000)
    by_age = 4 * ((entry / 4) ** 3 + rng.exponential(size=20_000)) ** (1 / 3)
    end = np.minimum(entry + rng.uniform(2, 4, 20_000), by_age)
    rows = pd.DataFrame({"a": entry, "t": np.minimum(death, end), "e": death < end, "x": 0})
    namer = model("Surv(a, t, e) ~ dur(10, start=0, stop=10)", rows[:50]).fit()
    found = tfh.compare(namer, *(as_ratio(1, k / 6) for k in (1, 0.8, 1.2)), test=rows)
    assert found.table.brier[1:4].argmin() == 0
    assert "Censoring depends" not in words(found)


@pytest.mark.parametrize("prevalent_entries", [1, 1000])
def test_the_brier_score_allows_for_a_cohort_that_is_followed_less_far(prevalent_entries):
    rng = np.random.default_rng(0)
    entry = (
        2 * rng.integers(1, prevalent_entries + 1, 10_000) / prevalent_entries * (rng.random(10_000) < 0.5)
    )
    death, end = (
        entry + rng.exponential(4, 10_000),
        entry + rng.uniform(1, 2, 10_000) * np.where(entry, 2.5, 1),
    )
    rows = pd.DataFrame({"a": entry, "t": np.minimum(death, end), "e": death < end, "x": 0})
    namer = model("Surv(a, t, e) ~ dur(10, start=0, stop=10)", rows[:50]).fit()
    found = tfh.compare(namer, *(as_ratio(1, k / 4) for k in (1, 0.85, 1.15)), test=rows)
    assert found.table.brier[1:4].argmin() == 0


def test_ties_do_not_pass_for_censoring_that_depends_on_the_risk():
    rng = np.random.default_rng(0)
    x, end = rng.normal(size=10_000), rng.integers(1, 9, 10_000)
    death = np.ceil(rng.exponential(3 / np.exp(x)))
    rows = pd.DataFrame({"t": np.minimum(death, end), "e": death <= end, "x": x})
    res = model("Surv(t, e) ~ dur(8, stop=8) + x", rows).fit()
    assert "Censoring depends" not in words(tfh.compare(res, test=rows))


def test_counted_rows_are_dealt_among_the_folds():
    people = load_rossi()[["week", "arrest", "fin", "mar"]]
    counted, formula, seen = (
        people.value_counts().rename("n").reset_index(),
        "Surv(week, arrest) ~ dur(1) + fin + mar",
        [],
    )

    def spy(train, test, times):
        seen.append((train.n.sum() + test.n.sum(), test.n.sum()))
        return np.exp(-times / 170)

    found = tfh.compare(model(formula, counted, freq_weights="n").fit(), spy, data=counted, times=[26, 52])
    plain = tfh.compare(model(formula, people).fit(), data=people, times=[26, 52]).table
    assert [both for both, _ in seen] == [432] * 5
    assert sum(held for _, held in seen) == 432
    assert found.table.iloc[0][["log_score", "brier"]].tolist() == pytest.approx(
        plain.iloc[0][["log_score", "brier"]].tolist(), rel=0.02
    )
    assert "stand for 432" in words(found)


def test_sampling_weights_give_the_scores_of_the_population():
    everyone = weibull_cohort(40_000, 0)
    sample = everyone.assign(w=np.where(everyone.t < 4, 1, 5))[(everyone.t < 4) | (everyone.index % 5 == 0)]
    res = model("Surv(t, e) ~ dur(0.5) + x", sample, weights=sample.w).fit()
    new, expected = sample[::2].reset_index(drop=True), res.evaluate(everyone, [3, 6]).tolist()
    assert res.evaluate(new, [3, 6]).tolist() == pytest.approx(expected, abs=0.01)
    assert res.evaluate(new.drop(columns="w"), [3, 6]).tolist() != pytest.approx(expected, abs=0.02)
    unnamed = res.evaluate(new.drop(columns="w"), [3, 6], weights=new.w.to_numpy())
    pd.testing.assert_series_equal(unnamed, res.evaluate(new, [3, 6]))
    predicted, observed, *_ = calibration(res, new, 5)
    assert observed == pytest.approx(predicted, abs=0.05)


def test_weights_that_were_no_column_follow_their_rows_or_are_missed():
    rows = weibull_cohort(400, 0)
    res = model("Surv(t, e) ~ dur(1) + x", rows, weights=np.where(rows.e, 1, 5)).fit()
    some = rows[::-2]
    pd.testing.assert_series_equal(res.evaluate(some), res.evaluate(some, weights=np.where(some.e, 1, 5)))
    counted = model("Surv(t, e) ~ dur(1) + x", rows, freq_weights=np.where(rows.e, 1, 5)).fit()
    for fit in (res, counted):
        with pytest.warns(tfh.TFHazardsWarning, match="none are used here"):
            tfh.load(saved(fit)).evaluate(rows)
    each_one = rows.loc[rows.index.repeat(np.where(rows.e, 1, 5))]
    pd.testing.assert_series_equal(counted.evaluate(each_one), counted.evaluate(rows))


def test_rows_whose_ids_the_fit_never_saw_are_counted():
    rows = yearly(weibull_cohort(300, 0))
    res = model(LATE.replace("18", "9"), rows, id=rows.id.to_numpy(), subset="id < 200").fit()
    expected = res.evaluate(rows[rows.id < 200], [3, 6])
    with pytest.warns(tfh.TFHazardsWarning, match="not used by a fit with weights or a subset"):
        pd.testing.assert_series_equal(res.evaluate(rows, [3, 6]), expected)


def test_copies_in_a_cluster_have_the_errors_of_one():
    one = weibull_cohort(300, 0).rename_axis("g").reset_index()
    copies = one.loc[one.index.repeat(4)]
    res = model("Surv(t, e) ~ dur(0.5) + x + cluster(g)", copies).fit()
    tables = [scores(tfh.compare(res, test=rows, times=[3, 6])) for rows in (one, copies)]
    pd.testing.assert_frame_equal(*tables)
    widths = [
        np.diff(calibration(res, rows, 5)[2:], axis=0).mean()
        for rows in (copies, copies.drop(columns="g").reset_index())
    ]
    assert widths[0] / widths[1] == pytest.approx(2, rel=0.1)


def entering_late(size, seed):
    """Age is the time scale, and everyone is followed for ten years."""
    rng = np.random.default_rng(seed)
    entry, x = rng.uniform(65, 85, size), rng.integers(0, 3, size)
    death = entry + rng.exponential(12 / np.exp(0.5 * x))
    return pd.DataFrame({"a": entry, "t": np.minimum(death, entry + 10), "e": death <= entry + 10, "x": x})


def test_a_first_entrant_who_dies_alone_spoils_nothing():
    usual, found = entering_late(400, 0), []
    for rows in (usual, pd.concat([usual, pd.DataFrame([{"a": 63.0, "t": 64.0, "e": True, "x": 1}])])):
        res = model("Surv(a, t, e) ~ dur(1) + x", rows).fit()
        reference = tfh.compare(res, data=rows, times=[72, 76, 80]).table.loc["Kaplan-Meier"]
        found.append([reference.log_score, reference.brier, *calibration(res, rows, 80)[1]])
    assert found[1] == pytest.approx(found[0], abs=0.03)


def test_under_late_entry_both_risks_run_from_each_subjects_entry():
    rows = entering_late(20_000, 0)
    res = model("Surv(a, t, e) ~ dur(1) + x", rows).fit()
    predicted, observed, *_ = calibration(res, rows, 80)
    begun = rows[rows.a < 80]
    risk = 1 - res.predict(begun, "survival", [80], conditional_after="a")[80]
    assert predicted == pytest.approx(risk.groupby(begun.x).mean().to_numpy(), abs=1e-3)
    assert observed == pytest.approx(predicted, abs=0.02)
    assert "time since entry" in words(tfh.compare(res, test=rows, times=[80]))


def test_a_group_that_is_not_followed_so_far_is_judged_as_far_as_it_is():
    rng = np.random.default_rng(0)
    year = rng.uniform(0, 10, 20_000)
    death = rng.exponential(20 * np.exp(0.05 * year))
    rows = pd.DataFrame({"t": np.minimum(death, 11 - year), "e": death < 11 - year, "year": year})
    res = model("Surv(t, e) ~ dur(1) + year", rows).fit()
    predicted, observed, *_ = calibration(res, rows, 8)
    assert observed == pytest.approx(predicted, abs=0.04)
    assert "only as far as the follow-up goes" in res.plot_calibration(rows, 8).axes[0].get_title("left")


def test_a_break_in_follow_up_parts_a_group():
    rng = np.random.default_rng(0)
    entry = np.where(np.arange(10_000) % 2, 0, rng.uniform(3, 4, 10_000))
    death, end = entry + rng.exponential(5, 10_000), np.where(entry, 9, 1.5)
    rows = pd.DataFrame({"a": entry, "t": np.minimum(death, end), "e": death < end})
    predicted, observed, *_ = calibration(model("Surv(a, t, e) ~ dur(9, stop=9)", rows).fit(), rows, 6)
    assert len(predicted) == 2
    assert observed == pytest.approx(predicted, abs=0.02)


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_two_arms_are_two_groups(share):
    rows = weibull_cohort(60, 0).assign(arm=lambda d: d.x > d.x.quantile(share))
    assert calibration(model("Surv(t, e) ~ dur(1) + arm", rows).fit(), rows, 5).shape == (4, 2)


def test_a_right_model_of_a_changing_covariate_is_calibrated():
    rows = switching(20_000, 0, 4)
    predicted, observed, *_ = calibration(model(LATE, rows, id="id").fit(), switching(20_000, 1, 4), 6)
    assert observed == pytest.approx(predicted, abs=0.015)


def test_the_observed_risk_is_kaplan_meiers_with_greenwoods_interval():
    rows = weibull_cohort(300, 0)
    curve = KaplanMeierFitter().fit(rows.t, rows.e)
    expected = [curve.survival_function_.asof(5).item(), *curve.confidence_interval_.asof(5)[::-1]]
    found = calibration(model("Surv(t, e) ~ dur(1)", rows).fit(), rows, 5)
    assert 1 - found[1:, 0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["late entry", "clusters", "weights"])
def test_the_intervals_of_calibration_cover(kind):
    def sample(size, seed):
        if kind == "late entry":
            return entering_late(size, seed)
        rows = weibull_cohort(size, seed).assign(a=0, g=np.arange(size))
        if kind == "clusters":
            return rows.loc[rows.index.repeat(3)]
        return rows.assign(w=np.where(rows.e, 1, 3))[rows.e | (rows.index % 3 == 0)]

    formula = "Surv(a, t, e) ~ dur(1) + x" + " + cluster(g)" * (kind == "clusters")
    res = model(formula, sample(100_000, 0), weights="w" if kind == "weights" else None).fit()
    found = np.hstack(
        [calibration(res, sample(600, seed), 80 if kind == "late entry" else 5) for seed in range(1, 121)]
    )
    assert 0.92 <= np.mean((found[2] < found[0]) & (found[0] < found[3])) <= 0.98


def test_a_right_model_is_calibrated_and_a_wrong_one_is_not():
    res, new = model("Surv(t, e) ~ dur(0.5) + x", weibull_cohort(20_000, 0)).fit(), weibull_cohort(20_000, 1)
    gaps = []
    for rows in (new, new.assign(x=2 * new.x)):
        predicted, observed = res.plot_calibration(rows, 4).axes[0].lines[-1].get_data()
        gaps.append(np.abs(predicted - observed).max())
    assert gaps[0] < 0.04
    assert gaps[1] > 0.1
