import numpy as np
import pytest
import statsmodels.api as sm
from helpers import PAPER, SMALL, model, paper_calls, small_calls

import tfhazards_sm as tfh


def test_residuals(res_x, calls):
    events, expected = res_x.model.table.counts, res_x.fittedvalues.to_numpy()
    np.testing.assert_allclose(
        res_x.resid_deviance, sm.families.Poisson().resid_dev(events, expected), atol=1e-9
    )
    np.testing.assert_allclose(res_x.resid_pearson**2 * expected, (events - expected) ** 2, atol=1e-9)
    np.testing.assert_allclose(res_x.resid_martingale, calls.event - res_x.predict(calls, "cumhazard"))
    assert res_x.resid_martingale.sum() == pytest.approx(events.sum() - expected.sum())
    assert abs(res_x.resid_martingale @ calls.x) < 0.5


def test_raw_scree_is_the_svd_of_the_rates(res):
    np.testing.assert_allclose(
        res.scree().raw["singular_value"], np.linalg.svd(res.model.table.rates, compute_uv=False)
    )


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("source", ["dates", "clock", "weights", "table"])
def test_rank_is_found_with_each_kind_of_fold(rank, source):
    calls = small_calls(20_000, 5, rank)
    calls["wait"] = np.ceil(calls.wait)
    if source != "dates":
        calls["arrival"] = calls.arrival.dt.floor("h").dt.time
    built = model(SMALL, calls)
    if source == "weights":
        built = model(SMALL, calls.value_counts().reset_index(), freq_weights="count")
    if source == "table":
        built = tfh.TFHazards.from_table(built.table.events, built.table.exposure)
    chosen = built.select_rank(2)
    assert chosen.suggested_rank == built.fit().scree().suggested_rank == rank
    assert chosen.folds == "5 folds by " + {"dates": "day", "table": "event"}.get(source, "call")


def test_cross_validation_equals_refitting_by_hand(res_x, calls):
    fold = (calls.arrival.dt.day - 1) % 5
    fits = [model(res_x.model.formula, calls[fold != k]).fit() for k in range(5)]
    held_out = sum(fit.holdout_loglike(calls[fold == k]) for k, fit in enumerate(fits))
    assert res_x.model.select_rank(1).table.loc[1, "cv_deviance"] == pytest.approx(
        2 * (tfh.baselines.raw(res_x).llf - held_out)
    )


@pytest.mark.parametrize(("name", "rank"), [("smooth", 1), ("peaks", 1), ("rank2", 2)])
@pytest.mark.slow
def test_scree_names_the_rank_of_the_reference_truths(truths, name, rank):
    found = [model(PAPER, paper_calls(truths[name], seed)).fit().scree().suggested_rank for seed in range(10)]
    assert found.count(rank) >= 9


def test_january_is_of_rank_one_although_aic_disagrees(january_patience):
    chosen = january_patience.model.select_rank(2)
    assert (chosen.suggested_rank, chosen.table["aic"].idxmin()) == (1, 2)
