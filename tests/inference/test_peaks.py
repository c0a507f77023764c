"""What the summary says of a loop, and what `period=` takes."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import looped, model, words

import tfhazards_sm as tfh

T = np.arange(200) + 0.5


def draw(hazard, n=60_000):
    return tfh.datasets.simulate_from_hazard(hazard[None], n, 0, censoring_mean=150)


def said(res):
    """The sentences on the loop, and their numbers."""
    text = re.search(r"The hazard repeats .*?\. .*?times( that between \w+)?\.", words(res))[0]
    return text, [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]


def test_the_period_the_first_peak_and_the_rise():
    text, figures = said(
        model("Surv(wait, event) ~ dur(1s, stop=200s)", draw(0.002 * looped(T, first=61.5))).fit()
    )
    assert "At a peak" in text
    np.testing.assert_allclose(figures[:2], [25.9, 62], rtol=0.005)
    assert figures[2] == pytest.approx(4, rel=0.1)


def test_a_loop_that_fades():
    calls = draw(0.002 * looped(T, 40, 20.5, rise=7, fade=0.6))
    _, (period, first, rise, last, last_rise) = said(
        model("Surv(wait, event) ~ dur(1s, stop=200s)", calls).fit()
    )
    np.testing.assert_allclose([period, first, last], [40, 21, 181], atol=1)
    np.testing.assert_allclose([rise, last_rise], [8, 1 + 7 * 0.6**4], rtol=0.2)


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
    ],
)
def test_a_stated_period_is_in_the_unit_of_the_wait(duration, seconds, period):
    calls = draw(0.002 * looped(T, 30, 20.5), 8000)
    res = model(f"Surv(wait / {seconds}, event) ~ {duration}", calls).fit()
    assert res.period == period
    assert "as stated" in said(res)[0]
    assert said(res)[1][1] * seconds == pytest.approx(21, abs=1)


@pytest.mark.parametrize(
    ("period", "message"),
    [
        *(
            (bad, 'a length above 0 such as 65s, "auto" or None')
            for bad in ("0", "-5", "True", '"none"', "np.nan")
        ),
        ("1.5s", "must span at least two bins"),
        ("101s", "fit twice into the axis"),
    ],
)
def test_a_period_that_cannot_be(period, message):
    with pytest.raises(tfh.FormulaError, match=message):
        model(f"Surv(wait, event) ~ dur(1s, stop=200s, period={period})", draw(0.002 + 0 * T, 500))
