import numpy as np
import pandas as pd
import pytest
from helpers import JANUARY, SMALL, model, small_calls, width

import tfhazards_sm as tfh


def test_bootstrap_errors_match_the_analytic_ones(res_x):
    res_x = res_x.model.fit(cov_type="nonrobust")
    boot = res_x.bootstrap(300, seed=0, n_jobs=1)
    np.testing.assert_allclose(boot.bse[:3], res_x.bse[:3], rtol=0.15)
    assert np.median(boot.bse / res_x.bse) == pytest.approx(1, abs=0.2)
    band = boot.conf_band("arrival", percentile=True)
    np.testing.assert_allclose(band.upper, boot.params.filter(like="U1").quantile(0.975), rtol=1e-4)
    assert "C(group)[T.b]" in str(boot.summary())


@pytest.mark.parametrize(
    ("method", "rank", "groups"), [("reml", 1, None), ("reml", 2, "day"), ("admm", 2, None)]
)
def test_a_seed_gives_the_same_bootstrap_for_any_jobs_and_row_order(method, rank, groups):
    calls = small_calls(4000, 0, rank)
    res, shuffled = (model(SMALL, frame, rank=rank).fit(method) for frame in (calls, calls[::-1]))
    serial = res.bootstrap(9, groups, seed=3, n_jobs=1).params
    pd.testing.assert_frame_equal(res.bootstrap(9, groups, seed=3, n_jobs=2).params, serial, check_exact=True)
    pd.testing.assert_frame_equal(shuffled.bootstrap(9, groups, seed=3, n_jobs=1).params, serial, rtol=1e-5)
    assert not res.bootstrap(9, groups, seed=4, n_jobs=1).params.equals(serial)


def test_days_and_labels_are_the_same_clusters(res, calls):
    by_day = res.bootstrap(5, "day", seed=0).params
    for labels in (calls.arrival.dt.date, calls.arrival.dt.day.to_numpy(), calls.arrival.dt.day[::-1]):
        pd.testing.assert_frame_equal(res.bootstrap(5, labels, seed=0).params, by_day)


def test_bootstrap_by_day_sees_day_effects():
    res = model(SMALL, small_calls(40_000, 0, day_effect=0.4)).fit()
    by_day, by_call = (
        width(res.bootstrap(80, groups, seed=0, n_jobs=1).conf_band("arrival")).mean()
        for groups in ("day", None)
    )
    assert by_day > 2 * by_call


@pytest.mark.slow
def test_january_offered_wait_needs_the_bootstrap_by_day(january):
    res = model(JANUARY.format("answered"), january).fit(cov_type="nonrobust")
    by_day, by_call = (
        res.bootstrap(groups=groups, seed=0).bse.filter(like="U1").mean() for groups in ("day", None)
    )
    assert by_day / by_call == pytest.approx(2.4, abs=0.5)


def test_only_a_long_run_shows_progress(res, capsys, monkeypatch):
    res.bootstrap(3, n_jobs=1)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("tfhazards_sm.progress.SHOWN_AFTER", 0)
    res.bootstrap(3, n_jobs=1)
    assert "Bootstrap" in capsys.readouterr().err


def test_failed_replicates_are_counted():
    res = model("Surv(w, e) ~ dur(10s)", {"w": np.arange(1, 21), "e": np.arange(20) == 4}).fit()
    with pytest.warns(tfh.TFHazardsWarning, match="replicates failed"):
        boot = res.bootstrap(60, seed=0, n_jobs=1)
    assert 10 < boot.failures["no events"] == boot.n_failed == 60 - len(boot.params) < 35
    assert f"{boot.n_failed} of 60" in str(boot.summary())


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("day", "needs dates"),
        ("agent", "one label"),
        ([1, 2], "6,000 rows"),
        ([1] * 6000, "two groups"),
        ([None] * 6000, "needs a label"),
    ],
)
def test_bad_groups(calls, groups, message):
    res = model(SMALL, calls.assign(arrival=calls.arrival.dt.time)).fit()
    with pytest.raises(tfh.DataError, match=message):
        res.bootstrap(groups=groups)
