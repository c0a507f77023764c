"""What the summary says of a loop, and what `period=` takes."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import looped, model, words

import tfhazards_sm as tfh

T = np.arange(200) + 0.5


def draw(hazard, n=60_000):
    return tfh.datasets.simulate_from_hazard(hazard[None], n, 0, censoring_mean=150)


def said(res):
    """The sentences on the loop, and their numbers. A bin counts as its middle."""
    text = re.search(r"The hazard repeats .*?\. .*?times( that between \w+)?\.", words(res))[0]
    figures = re.findall(r"\([\d., ]+\]|\d+(?:\.\d+)?", text)
    return text, [np.mean([float(part) for part in figure.strip("(]").split(",")]) for figure in figures]


def test_the_period_the_first_peak_and_the_rise():
    text, figures = said(
        model("Surv(wait, event) ~ dur(1s, stop=200s)", draw(0.002 * looped(T, first=61.5))).fit()
    )
    assert "At a peak" in text
    np.testing.assert_allclose(figures[:2], [25.9, 61.5], rtol=0.005)
    assert figures[2] == pytest.approx(4, rel=0.1)


def test_a_loop_that_fades():
    calls = draw(0.002 * looped(T, 40, 20.5, rise=7, fade=0.6))
    _, (period, first, rise, last, last_rise) = said(
        model("Surv(wait, event) ~ dur(1s, stop=200s)", calls).fit()
    )
    np.testing.assert_allclose([period, first, last], [40, 20.5, 180.5], atol=1)
    np.testing.assert_allclose([rise, last_rise], [8, 1 + 7 * 0.6**4], rtol=0.2)


def test_peaks_that_stop_are_not_said_to_be_under_their_feet():
    """Chance puts the last of them a little above its feet or a little below."""
    hazard = 0.002 * np.where(T < 100, looped(T, 25, 12.5, rise=5), 1)
    samples = (
        tfh.datasets.simulate_from_hazard(hazard[None], 60_000, seed, censoring_mean=150) for seed in range(6)
    )
    summaries = " ".join(
        words(model("Surv(wait, event) ~ dur(1s, stop=200s)", calls).fit()) for calls in samples
    )
    assert "the peaks have all but gone" in summaries
    assert not re.search(r"it is (0\.\d|1\.0) times", summaries)


def test_the_rise_is_over_the_feet_of_a_peak_on_a_falling_hazard():
    """The first peak is 3.5 times its baseline and the others 3.8."""
    calls = tfh.datasets.simulate_calls(seed=1)
    text, figures = said(model("Surv(wait, abandoned) ~ dur(1s, stop=300s)", calls).fit())
    assert "At a peak" in text
    assert figures[2] == pytest.approx(3.8, rel=0.12)


@pytest.mark.parametrize("size", [6000, 7000, 8000, 9000])
def test_the_first_peak_in_wide_bins(size):
    res = model(
        "Surv(wait, event) ~ dur(5, stop=200, period=30)", draw(0.003 * looped(T, 30, 11, 5), size)
    ).fit()
    assert said(res)[1][1] == 12.5


def test_a_hazard_that_dips():
    calls = draw(0.005 * looped(T, 40, 20.5, rise=-0.7, width=3))
    text, figures = said(model("Surv(wait, event) ~ dur(1s, stop=200s)", calls).fit())
    assert "At a dip" in text
    assert figures[2] == pytest.approx(0.3, rel=0.2)


@pytest.mark.parametrize(("duration", "year"), [("dur()", 365.25), ("dur()", 1), ("dur(0.5)", 12)])
def test_a_cohort_whose_events_heap_at_yearly_visits(duration, year):
    """Half the events are noticed only at the next visit, which is within weeks of the anniversary."""
    rng, n = np.random.default_rng(0), 2000
    onset, end = rng.exponential(8, n), rng.uniform(3, 8, n)
    noticed = np.where(rng.random(n) < 0.5, onset, np.ceil(onset) + rng.normal(0, 0.04, n))
    cohort = pd.DataFrame({"time": year * np.minimum(noticed, end), "event": noticed < end})
    res = model(f"Surv(time, event) ~ {duration}", cohort).fit()
    assert res.period == pytest.approx(year, rel=0.01)
    assert said(res)[1][1] == pytest.approx(year, rel=0.05)
    assert 6 < said(res)[1][2] < 15  # 1 + 1 / (0.04 sqrt(2 pi)) is 11


@pytest.mark.parametrize(
    ("duration", "seconds", "period"),
    [
        ("dur(1s, stop=200s, period=0.5min)", 1, 30),
        ('dur(1s, stop=200s, period="30s", unit="min")', 60, 0.5),
        ("dur(period=30)", 1, 30),
        ('dur(1s, stop=200s, zeros="keep", period=pd.Timedelta("30s"))', 1, 30),
        ('dur(1s, stop=200s, period=np.timedelta64(30, "s"))', 1, 30),
    ],
)
def test_a_stated_period_is_in_the_unit_of_the_wait(duration, seconds, period):
    calls = draw(0.002 * looped(T, 30, 20.5), 8000)
    res = model(f"Surv(wait / {seconds}, event) ~ {duration}", calls).fit()
    assert res.period == period
    assert "as stated" in said(res)[0]
    assert said(res)[1][1] * seconds == pytest.approx(20.5, abs=1)


def test_a_stated_period_that_the_data_do_not_show():
    calls = draw(0.003 + 0 * T, 5000)
    res, without = (
        model(f"Surv(wait, event) ~ dur(1s, period={each})", calls).fit() for each in ("65s", None)
    )
    assert res.period == res.model.fit(smoothing=res.smoothing).period == 65
    assert "stated period of 65 s is no better than a flexible curve" in words(res)
    pd.testing.assert_frame_equal(res.hazard, without.hazard)
    assert "smoothing that was given has no loop" in words(res.model.fit(smoothing=res.smoothing))


def test_a_stated_period_leaves_the_unit_to_the_waits():
    calls = draw(0.002 * looped(T, 30, 20.5), 8000)
    calls["wait"] = pd.to_timedelta(calls.wait, "D")
    assert model("Surv(wait, event) ~ dur(period=30d)", calls).fit().period == 30
    with pytest.raises(tfh.TFHazardsError, match="need a unit"):
        model("Surv(wait, event) ~ dur(period=30d)", dd.from_pandas(calls, 2))
    assert "period of 30 d, as stated" in words(model("Surv(wait, event) ~ dur(1d, period=30d)", calls).fit())


def test_a_table_takes_a_period():
    table = model("Surv(wait, event) ~ dur(2, stop=200)", draw(0.002 * looped(T, 30, 20.5), 8000)).table
    found = [
        tfh.TFHazards.from_table(table.events, table.exposure, period=p).fit().period
        for p in ("auto", 30, None)
    ]
    assert found == [pytest.approx(30, abs=0.3), 30, None]
    with pytest.raises(tfh.FormulaError, match="A table has no unit"):
        tfh.TFHazards.from_table(table.events, table.exposure, period="30s")


@pytest.mark.parametrize(
    ("period", "message"),
    [
        *(
            (bad, 'a length above 0 such as 65s, "auto" or None')
            for bad in ("0", "-5", "True", '"none"', "np.nan")
        ),
        ("auto", "needs its quotes"),
        ("1.5s", "must span at least two bins"),
        ("101s", "fit twice into the axis"),
    ],
)
def test_a_period_that_cannot_be(period, message):
    with pytest.raises(tfh.FormulaError, match=message):
        model(f"Surv(wait, event) ~ dur(1s, stop=200s, period={period})", draw(0.002 + 0 * T, 500))
