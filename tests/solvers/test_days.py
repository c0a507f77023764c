"""The default allows for differences between days."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import JANUARY, SMALL, model, small_calls

import tfhazards_sm as tfh


def width(band):
    return np.log(band.upper / band.lower).mean()


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.slow
def test_bands_cover_with_day_effects_where_nonrobust_ones_do_not(rank):
    """The truth is the hazard over all days: those of low hazard hold more of the long waits."""
    truth = (
        model(SMALL, small_calls(2_000_000, 99, rank, days=20_000, day_effect=0.4))
        .table.rates.to_numpy()
        .ravel()
    )
    covered = {None: [], "nonrobust": []}
    for seed in range(30):
        built = model(SMALL, small_calls(30_000, seed, rank, day_effect=0.4), rank=rank)
        for cov_type, record in covered.items():
            band = built.fit(cov_type=cov_type).conf_band("hazard")
            record.append(np.mean((band.lower <= truth) & (truth <= band.upper)))
    assert np.mean(covered["nonrobust"]) < 0.85
    assert 0.91 < np.mean(covered[None]) < 0.99


def test_independent_calls_cost_next_to_nothing():
    ratios = []
    for seed in range(30):
        built = model(SMALL + " + x", small_calls(6000, seed).assign(x=np.arange(6000) % 2))
        ratios.append(built.fit().bse / built.fit(cov_type="nonrobust").bse)
    assert pd.DataFrame(ratios).mean().between(0.99, 1.06).all()


def test_errors_agree_with_those_of_the_days_own_rates():
    """With days this different, the error of a pooled rate is the ratio estimator's between days."""
    rng = np.random.default_rng(0)
    day = rng.integers(400, size=40_000)
    calls = pd.DataFrame(
        {
            "arrival": pd.Timestamp("2024-01-01 09:00") + pd.to_timedelta(day, unit="D"),
            "wait": rng.exponential(10 * rng.lognormal(0, 0.5, 400)[day]),
            "odd": day % 2,
        }
    )
    res = model("Surv(wait, 1) ~ tod(arrival, 1h) * dur(1000s, stop=1000s) + odd", calls).fit()
    days = calls.groupby(["odd", day]).wait.agg(["size", "sum"])
    errors = [
        np.std(d["size"] - d["sum"] * d["size"].sum() / d["sum"].sum()) / d["size"].mean() / 200**0.5
        for _, d in days.groupby("odd")
    ]
    assert res.bse["odd"] == pytest.approx(np.hypot(*errors), rel=0.1)
    found = res.get_prediction({"arrival": "09:30", "odd": [0, 1]}, times=[1])
    np.testing.assert_allclose(found.se / found.predicted, errors, rtol=0.15)
    assert "allow for the 400 days" in str(res.summary())


def test_dask_weights_and_a_saved_fit_give_the_same_allowance(tmp_path):
    calls = small_calls(9000, 0, day_effect=0.4).assign(g=np.arange(9000) % 2)
    calls = calls.assign(wait=np.ceil(calls.wait), arrival=calls.arrival.dt.floor("h"))
    res = model(SMALL + " + C(g)", calls).fit()
    res.save(tmp_path / "fit.tfh")
    for other in (
        model(res.model.formula, dd.from_pandas(calls.sample(frac=1, random_state=0), 4)).fit(),
        model(res.model.formula, calls.value_counts().reset_index(), freq_weights="count").fit(),
        tfh.load(tmp_path / "fit.tfh"),
    ):
        assert other.cov_type == "day"
        pd.testing.assert_series_equal(other.bse, res.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "days", "allowed"),
    [
        (SMALL, 4, False),
        (SMALL, 5, True),
        (SMALL.replace("arrival", "arrival.dt.time"), 30, False),
        ("Surv(wait, event) ~ cohort(arrival, 1d) * dur(2s)", 30, False),
        ("Surv(wait, event) ~ cohort(arrival, 1w) * dur(2s)", 30, True),
    ],
)
def test_days_are_allowed_for_only_where_they_can_be(formula, days, allowed):
    built = model(formula, small_calls(2000, 0, days=days))
    assert built.fit().cov_type == ("day" if allowed else "nonrobust")
    if not allowed:
        with pytest.raises(tfh.NotAvailableError, match="at least 5 days"):
            built.fit(cov_type="day")


@pytest.mark.parametrize(
    ("month", "status", "least"),
    [("01", "abandoned", 133), ("01", "answered", 260), ("10", "abandoned", 23), ("10", "answered", 118)],
)
@pytest.mark.filterwarnings("ignore:The log-likelihood leaves out")
@pytest.mark.slow
def test_real_days_held_out_and_resampled(shared, month, status, least):
    calls = tfh.datasets.load_anonymous_bank(shared / "data" / f"anonymous-bank-1999-{month}.txt.gz")
    formula, score = JANUARY.format(status), 0.0
    for odd in (calls.arrival.dt.day // k % 2 == half for k in (1, 2, 3) for half in (0, 1)):
        held = model(formula, calls[~odd]).table
        events = held.counts.sum()
        score += model(formula, calls[odd]).fit().holdout_loglike(calls[~odd])
        score -= events * np.log(events / held.time.sum()) - events
    assert score / 3 >= least
    res = model(formula, calls).fit()
    by_day = res.bootstrap(groups="day", seed=0, n_jobs=1, progress=False)
    assert 0.8 <= width(res.conf_band("arrival")) / width(by_day.conf_band("arrival")) <= 1.25
