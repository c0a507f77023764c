import numpy as np
import pandas as pd
import pytest
from helpers import GRID, JANUARY, PAPER, SMALL, model, paper_calls, small_calls, words
from lifelines import NelsonAalenFitter

import tfhazards_sm as tfh

AGGREGATED = "aggregated (lifelines)"


@pytest.fixture(scope="module")
def whole_seconds(calls):
    frame = calls.assign(wait=np.ceil(calls.wait))
    return frame, model("Surv(wait, event) ~ tod(arrival, 1h) * dur(1s, stop=60s)", frame)


def test_unsmoothed_aggregated_hazard_is_the_pooled_rate(whole_seconds):
    table = whole_seconds[1].table
    found = tfh.baselines.aggregated(whole_seconds[1], bandwidth=0).hazard
    np.testing.assert_allclose(found, np.tile(table.events.sum() / table.exposure.sum(), (8, 1)), rtol=1e-9)


def test_aggregated_hazard_is_lifelines_own_away_from_the_edges(whole_seconds):
    frame, built = whole_seconds
    own = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(frame.wait, frame.event).smoothed_hazard_(10)
    found = tfh.baselines.aggregated(built, bandwidth=10).hazard.iloc[0]
    np.testing.assert_allclose(found.loc[11:49], own.loc[11:49].iloc[:, 0], rtol=0.003)


def test_aggregated_hazard_has_no_dip_and_copes_with_wide_bins():
    calls = tfh.datasets.simulate_from_hazard(np.full((2, 40), 0.05), 50_000, 0)
    for terms in ("dur(1s, stop=40s)", "dur(40s)"):
        np.testing.assert_allclose(
            tfh.baselines.aggregated(model(f"Surv(wait, event) ~ {terms}", calls)).hazard, 0.05, rtol=0.06
        )


def test_log_additive_baseline_is_the_formula_with_a_plus(res_x, calls):
    baseline = tfh.baselines.log_additive(res_x)
    pd.testing.assert_series_equal(
        baseline.params, model(res_x.model.formula.replace("*", "+"), calls).fit().params
    )
    pd.testing.assert_series_equal(baseline.params, model(baseline.model.formula, calls).fit().params)


def test_table_of_several_fits(res, res_x):
    result = tfh.compare(res, res_x, res.model.fit("admm"))
    table = result.table
    assert list(table.index) == [
        "tF-Hazards #1",
        "tF-Hazards #2",
        "tF-Hazards (ADMM)",
        "log-additive",
        AGGREGATED,
        "raw MLE",
    ]
    assert table.iloc[0, :4].tolist() == [res.llf, res.edf, res.aic, res.bic]
    assert table.iloc[1][["cv_diff", "cv_se"]].tolist() == [0, 0]
    assert table.loc[AGGREGATED, "cv_diff"] > 2 * table.loc[AGGREGATED, "cv_se"] > 0
    assert table.loc["raw MLE", "llf"] > res.llf
    assert np.isnan(table.loc[AGGREGATED, "aic"])
    assert "Best by cross-validation: tF-Hazards #2" in str(result.summary())


def test_fits_without_dates_share_their_folds(calls):
    frame = calls.assign(arrival=calls.arrival.dt.time)
    table = tfh.compare(model(SMALL, frame).fit(), model(SMALL, frame[::-1]).fit(), names=["a", "b"]).table
    assert table.loc["a", "cv_deviance"] == pytest.approx(table.loc["b", "cv_deviance"])


def test_fits_on_other_data_or_grids_are_refused(res, calls):
    for other, message in (
        (model(SMALL, calls[1:]), "different data"),
        (model(SMALL, calls.assign(event=~calls.event)), "different data"),
        (model(SMALL.replace("2s", "3s"), calls), "different grid"),
    ):
        with pytest.raises(tfh.DataError, match=message):
            tfh.compare(res, other.fit())


@pytest.mark.parametrize(("name", "rank"), [("smooth", 1), ("peaks", 1), ("rank2", 2)])
def test_tf_hazards_beats_the_aggregated_hazard(truths, name, rank):
    deviance = tfh.compare(model(PAPER, paper_calls(truths[name], 0), rank=rank).fit()).table["cv_deviance"]
    assert deviance.iloc[0] < deviance[AGGREGATED]


def test_groups_are_fitted_alone_and_thin_ones_reported(calls):
    frame = calls.assign(group=calls.group.mask(calls.index < 5, "thin").mask(calls.index > 5996, None))
    with pytest.warns(tfh.TFHazardsWarning, match="Not fitted: group 'thin'"):
        groups = tfh.fit_groups(SMALL + " + x", frame, by="group", method="admm")
    assert list(groups) == ["a", "b", "c"]
    pd.testing.assert_series_equal(
        groups["b"].params, model(SMALL + " + x", frame[frame.group == "b"]).fit("admm").params
    )
    assert "Not fitted: thin" in str(groups.summary())
    assert "3 rows have no group" in str(groups.summary())


def test_groups_share_the_status_coding_and_do_not_hide_mistakes(calls):
    frame = calls.assign(event=(calls.event & (calls.group != "c")) + 1)
    with pytest.warns(tfh.TFHazardsWarning, match="'c'"):
        assert tfh.fit_groups(SMALL, frame, by="group").skipped["c"].startswith("0 events")
    with pytest.raises(tfh.FormulaError, match="no column 'y'"):
        tfh.fit_groups(SMALL + " + y", calls, by="group")
    assert list(tfh.fit_groups(SMALL, calls.assign(high=calls.x > 1), by=["group", "high"]))[:2] == [
        ("a", False),
        ("a", True),
    ]


def test_incidence_of_constant_hazards():
    exposure = np.full((3, 20), 1e6)
    fits = {
        cause: tfh.TFHazards.from_table(rate * exposure, exposure).fit()
        for cause, rate in (("a", 0.1), ("b", 0.3))
    }
    np.testing.assert_allclose(
        tfh.cumulative_incidence(**fits)["a"].iloc[1], 0.25 * -np.expm1(-0.4 * np.arange(1, 21))
    )


@pytest.mark.parametrize("zeros", ["drop", "keep"])
def test_incidences_add_to_one_and_match_the_observed_shares(zeros):
    calls = tfh.datasets.simulate_calls(20_000, seed=0)
    terms = f'tod(arrival, 1h) * dur(1s, stop=100.5s, zeros="{zeros}") + priority'
    fits = {
        cause: model(f"Surv(wait, {cause}) ~ {terms}", calls).fit() for cause in ("abandoned", "answered")
    }
    found = tfh.cumulative_incidence(**fits, covariates={"priority": 1})
    np.testing.assert_allclose(found["abandoned"] + found["answered"] + found.waiting, 1)
    used = calls if zeros == "keep" else calls[calls.wait > 0]
    weights = used.arrival.dt.hour.value_counts(normalize=True).sort_index().to_numpy()
    assert weights @ found["answered"][100] == pytest.approx(
        (used.answered & (used.wait <= 100)).mean(), abs=0.015
    )
    on_average = tfh.cumulative_incidence(**fits)
    np.testing.assert_allclose(on_average["abandoned"] + on_average["answered"] + on_average.waiting, 1)
    by_hour = on_average.predict("answered", used, 100)[100].groupby(used.arrival.dt.hour).mean()
    np.testing.assert_allclose(on_average["answered"][100], by_hour)


def test_causes_must_be_distinct_and_on_the_same_calls(res):
    with pytest.raises(tfh.DataError, match="overlap"):
        tfh.cumulative_incidence(a=res, b=res)
    with pytest.raises(tfh.DataError, match="different data"):
        tfh.cumulative_incidence(a=res, b=model(f"Surv(wait, ~event) ~ {GRID}", small_calls(500, 0)).fit())


def test_january_share_abandoned(january, january_patience):
    offered = model(JANUARY.format("answered"), january).fit()
    found = tfh.cumulative_incidence(abandoned=january_patience, answered=offered)["abandoned"][300]
    assert np.average(found, weights=offered.model.table.exposure[2]) == pytest.approx(
        2978 / 16_588, abs=0.005
    )


@pytest.mark.parametrize("smoothing", [None, (None, 50)])
def test_smoothing_that_the_folds_keep_is_pointed_out(calls, smoothing):
    calls = calls.head(1500).assign(half=np.arange(1500) % 2, other=lambda rows: rows.event == 0)
    formula = "Surv(wait, event) ~ dur(5s, stop=60s)"
    res = model(formula, calls).fit(smoothing=smoothing)
    other = model(formula.replace("event", "other"), calls).fit()
    groups = tfh.fit_groups(formula, calls, "half", smoothing=smoothing)
    incidence = tfh.cumulative_incidence(event=res, other=other)
    on_rows = [tfh.compare(each, data=calls, folds=2) for each in (res, groups, incidence)]
    for found in (tfh.compare(res, folds=2), *on_rows):
        assert words(found).count("keeps the smoothing that it was given") == (smoothing is not None)
    assert "keeps the smoothing" not in words(tfh.compare(res, test=calls))
