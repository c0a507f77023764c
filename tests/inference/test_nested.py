"""The likelihood-ratio test."""

import numpy as np
import pytest
from helpers import SMALL, model, small_calls, veteran

import tfhazards_sm as tfh


def test_the_likelihood_ratio_agrees_with_coxph():
    """R's survival 3.5-3 gives 42.5 for karno."""
    full, small = (
        model(f"Surv(time, status) ~ dur(5) + trt + age{x}", veteran()).fit() for x in (" + karno", "")
    )
    statistic, pvalue, df = full.compare_lr_test(small)
    assert (statistic, df) == (pytest.approx(42.5, rel=0.1), 1)
    assert pvalue < 1e-9
    with pytest.raises(tfh.DataError, match="lacks"):
        small.compare_lr_test(full)
    with pytest.raises(tfh.DataError, match="different rows"):
        full.compare_lr_test(model("Surv(time, status) ~ dur(5, stop=1000) + trt", veteran()[1:]).fit())


def test_the_likelihood_ratio_finds_a_second_time_scale_only_where_there_is_one():
    calls = small_calls(4000, 0)
    pooled = model("Surv(wait, event) ~ dur(2s, stop=60s)", calls).fit()
    assert model(SMALL, calls).fit().compare_lr_test(pooled)[1:] == (pytest.approx(0, abs=1e-6), 4)
    additive = model(SMALL.replace("*", "+"), calls).fit()
    assert model(SMALL + " + I(arrival.dt.day % 2)", calls).fit().compare_lr_test(additive)[1] > 0.001
    rng = np.random.default_rng(0)
    shuffled = (calls.assign(arrival=rng.permutation(calls.arrival)) for _ in range(20))
    assert 0.3 < np.mean([model(SMALL, rows).fit().compare_lr_test(pooled)[1] for rows in shuffled]) < 0.7
