from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import SMALL, assert_same_table, model

import tfhazards_sm as tfh

DEFAULTS = "Surv(wait, status) ~ tod(arrival, 30min) * dur(5s) + C(service) + C(priority)"


@pytest.fixture(scope="module")
def log():
    calls = tfh.datasets.simulate_calls(4000, seed=0, days=6)
    return calls.assign(
        status=calls.abandoned + 1, wait=calls.wait.mask(calls.index % 97 == 0), n=calls.index % 3
    )


def partitioned(frame, cuts):
    edges = [0, *cuts, len(frame)]
    parts = [dask.delayed(frame.iloc[a:b]) for a, b in pairwise(edges)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


def assert_same_model(one, other):
    assert_same_table(one.table, other.table)
    assert (one.table.excluded, one.nobs, one.exog_names) == (
        other.table.excluded,
        other.nobs,
        other.exog_names,
    )
    np.testing.assert_array_equal(
        one.table.arrivals / one.table.days, other.table.arrivals / other.table.days
    )
    pd.testing.assert_series_equal(one.fit().params, other.fit().params, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow
def test_any_partitioning_on_a_cluster_gives_pandas_table(log):
    expected, rng = model(DEFAULTS, log), np.random.default_rng(0)
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
    ):
        # Sorting leaves partitions with one status, one level, only short waits or only mornings.
        for order in ("arrival", "status", "service", "wait"):
            cuts = sorted([0, 0, 1, 2, 2, len(log), *rng.integers(len(log), size=rng.integers(12))])
            assert_same_model(model(DEFAULTS, partitioned(log.sort_values(order), cuts)), expected)


def test_subset_weights_entry_and_a_local_function(log):
    def late(wait):
        return wait * 0.25

    formula = "Surv(late(wait), wait, abandoned) ~ cohort(arrival, 1d) * dur(7s)"
    frame = dd.from_pandas(log, npartitions=5)
    expected = tfh.TFHazards.from_formula(formula, log, subset="priority > 0", freq_weights="n")
    for subset, weights in (("priority > 0", "n"), (frame.priority > 0, frame.n)):
        assert_same_model(
            tfh.TFHazards.from_formula(formula, frame, subset=subset, freq_weights=weights), expected
        )


def test_bootstrap_by_day_and_cross_validation_work_from_tables(log):
    spread, whole = (model(DEFAULTS, frame).fit() for frame in (dd.from_pandas(log, npartitions=7), log))
    pd.testing.assert_frame_equal(
        *(res.bootstrap(4, "day", seed=0).params for res in (spread, whole)), rtol=1e-6
    )
    pd.testing.assert_series_equal(
        *(tfh.compare(res).table["cv_deviance"] for res in (spread, whole)), rtol=1e-6
    )
    for needs_rows in (lambda: spread.resid_martingale, lambda: spread.bootstrap(groups=log.service)):
        with pytest.raises(tfh.NotAvailableError, match="Dask"):
            needs_rows()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SMALL + " + x", {}, "x is a continuous covariate"),
        (SMALL + " + C(x > x.median())", {}, "depends on other rows"),
        (SMALL + " + C(center(x) > 0)", {}, "depends on other rows"),
        (SMALL.replace("wait", "wait - wait.min()"), {}, "depends on other rows"),
        (SMALL, {"subset": "x > x.mean()"}, "depends on other rows"),
        (SMALL, {"freq_weights": np.ones(6000)}, "freq_weights must be"),
    ],
)
def test_what_cannot_be_tabulated_is_refused_by_name(calls, formula, options, message):
    with pytest.raises(tfh.NotAvailableError, match=message):
        model(formula, dd.from_pandas(calls, npartitions=3), **options)
