"""Rounded times keep their rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import model, weibull_cohort

import tfhazards_sm as tfh

ROUNDERS = {"up": np.ceil, "down": np.floor, "nearest": np.round}
WAYS = pytest.mark.parametrize("how", ROUNDERS)


def rounded_cohort(how, n=1500, seed=0):
    return weibull_cohort(n, seed).assign(t=lambda d: ROUNDERS[how](d.t))


@pytest.mark.parametrize("axis", ["0.25", "1, start=2, stop=9", "3"])
@WAYS
def test_a_rounded_row_counts_once(how, axis):
    cohort = rounded_cohort(how)
    res = model(f'Surv(t, e) ~ dur({axis}, rounded="{how}") + x', cohort).fit()
    used = cohort.loc[res.resid_martingale.index]
    assert res.nobs == len(used) == len(cohort) - sum(res.model.table.excluded.values())
    np.testing.assert_array_equal(res.model.exog[:, 0], used.x)
    assert res.resid_martingale.sum() == pytest.approx(0, abs=0.5)
    assert tfh.compare(res, data=cohort).table.log_score.idxmax() == "tF-Hazards"


@WAYS
def test_the_table_is_that_of_exits_spread_by_hand(how):
    cohort = rounded_cohort(how).assign(e=lambda d: d.e | (d.t == d.t.max()))
    top = cohort.t + {"up": 0, "nearest": 0.5, "down": 1}[how]
    bottom = np.maximum(top - 1, 0)
    spread = pd.concat([cohort.assign(t=bottom + (top - bottom) * (k + 0.5) / 4) for k in range(4)])
    found = model(f'Surv(t, e) ~ dur(0.25, start=1, stop=8, rounded="{how}")', cohort).table
    expected = model("Surv(t, e) ~ dur(0.25, start=1, stop=8)", spread).table
    np.testing.assert_allclose(4 * found.events, expected.events)
    np.testing.assert_allclose(4 * found.exposure, expected.exposure)


def test_the_bootstrap_draws_rounded_rows_whole():
    """Drawn piece by piece, a row's four pieces would average out."""
    res = model('Surv(t, e) ~ dur(0.25, rounded="up") + x', rounded_cohort("up", 600)).fit()
    assert res.bootstrap(150, seed=0, n_jobs=1).bse["x"] == pytest.approx(res.bse["x"], rel=0.2)


@WAYS
def test_new_rows_are_predicted_as_the_fits_own_are(how):
    cohort = rounded_cohort(how).assign(a=lambda d: np.minimum(d.t, 3) * 0.9 * (d.index % 2))
    res = model(f'Surv(a, t, e) ~ dur(1, stop=20, rounded="{how}") + x', cohort).fit()
    for which in ("hazard", "cumhazard"):
        own = res.predict(None, which, conditional_after="a")
        pd.testing.assert_series_equal(res.predict(cohort, which, conditional_after="a"), own)
    assert own.sum() == pytest.approx(cohort.e.sum(), rel=0.01)


def test_a_condition_before_the_stated_start_is_that_of_the_start():
    cohort = weibull_cohort(500, 0).query("t > 2").assign(a=0.0)
    res = model("Surv(a, t, e) ~ dur(1, start=2, stop=20)", cohort).fit()
    for rows in (None, cohort):
        found = res.predict(rows, "survival", conditional_after="a")
        np.testing.assert_allclose(found, res.predict(cohort, "survival"))
