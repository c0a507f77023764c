"""Every quantity's error against a gradient by differences, and the whole covariance of the parameters."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import model, small_calls

import tfhazards_sm as tfh
from tfhazards_sm.inference.analytic import layer_errors
from tfhazards_sm.quantities.at_risk import MeanAtRisk
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.course import Target
from tfhazards_sm.quantities.means import Mean
from tfhazards_sm.quantities.rows import Prediction
from tfhazards_sm.quantities.settings import Settings
from tfhazards_sm.quantities.subjects import own_subjects
from tfhazards_sm.solvers.delta import JointCovariance

CLOCK = 'tod(arrival, 2h, start="08:00", stop="16:00")'
FITS = {
    "rank 2, by day": (f"{CLOCK} * dur(6s, stop=57s) + x + flag + offset(x**2 / 9)", 2),
    "zeros and tv": ('dur(6s, stop=60s, zeros="keep") + flag + tv(x, df=2)', 1),
    "a start, auto and a frailty": ("dur(5s, start=4s, stop=60s) + auto(x, flag) + frailty(centre)", 1),
}
TIMES = np.array([4.0, 11.0, 30.0, 57.0])


@cache
def calls():
    rng = np.random.default_rng(0)
    x, flag, centre = rng.normal(size=900), rng.integers(2, size=900), rng.integers(6, size=900)
    risk = np.exp(0.4 * x - 0.5 * flag + 0.2 * centre)
    rows = small_calls(900, rng, 2, days=10, day_effect=0.5, relative_risk=risk)
    rows = rows.assign(x=x, flag=flag, centre=centre, wait=rows.wait * (rng.random(900) > 0.2))
    return rows.assign(other=~rows.event & (rng.random(900) < 0.7) & (rows.wait < 59))


@cache
def causes(name):
    terms, rank = FITS[name]
    other = terms.split(" + ")[0] + " + flag"
    return [
        model(f"Surv(wait, event) ~ {terms}", calls(), rank=rank).fit(),
        model(f"Surv(wait, other) ~ {other}", calls()).fit(cov_type="nonrobust"),
    ]


def by_differences(quantity, solutions, step=1e-5):
    """The sum of squares of the changes along each column of a root of each covariance."""
    estimates, variance = list(map(Estimate.of, solutions)), 0.0
    for place, own in enumerate(solutions):
        moves = [
            (own.posterior.with_levels(effects[None])[0], left @ own.right.T + own.left @ right.T)
            for batch in layer_errors(own)
            for effects, left, right in zip(*batch, strict=True)
        ]
        if own.posterior.own is not None:
            levels = np.eye(len(own.effects))[-len(own.posterior.own) :] * np.sqrt(own.posterior.own)[:, None]
            moves += [(effects, 0.0) for effects in levels]
        for effects, hazard in moves:
            moved = Estimate(own.hazard + step * hazard, own.effects + step * effects)
            changed = quantity.values([*estimates[:place], moved, *estimates[place + 1 :]])
            variance += ((changed - quantity.values(estimates)) / step) ** 2
    return variance


def assert_right(quantity, fits):
    solutions = [fit.solution for fit in fits]
    joint = JointCovariance([each.posterior for each in solutions])
    found = np.concatenate(list(map(joint.variances, quantity.slopes(solutions))))
    assert found.max() > 0
    np.testing.assert_allclose(found, by_differences(quantity, solutions), rtol=1e-4, atol=1e-14)


def fits_for(name, which):
    return [res.record for res in causes(name)[: 1 + (which == "incidence")]]


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    ("which", "after"),
    [("hazard", None), ("linear", None), *product(["cumhazard", "rmst", "incidence"], [None, 13])],
)
def test_rows(name, which, after):
    fits, times = fits_for(name, which), TIMES[which in ("hazard", "linear") :]
    assert_right(Prediction([fit.data for fit in fits], calls()[:3], Target(which), times, after), fits)


def some_subjects(fits):
    """Of too few centres for those to be a sample."""
    settings = Settings({"flag": [0, 1]})
    population = own_subjects([fit.data for fit in fits], settings, "")
    centre = calls().centre[fits[0].data.source_rows.used].to_numpy()
    return population.take(np.flatnonzero(centre < 3)[:25])


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    ("target", "contrast"),
    [
        (Target("survival"), None),
        (Target("cumhazard"), "difference"),
        (Target("rmst"), "ratio"),
        (Target("incidence", 1), "difference"),
    ],
    ids=str,
)
def test_means(name, target, contrast):
    fits = fits_for(name, target.which)
    assert_right(Mean(fits, some_subjects(fits), target, TIMES, None, contrast), fits)


@pytest.mark.parametrize("name", FITS)
def test_the_mean_of_those_at_risk(name):
    (fit,), begins = fits_for(name, "survival"), np.linspace(0, 5, 25)
    assert_right(MeanAtRisk(fit, some_subjects([fit]), begins, begins + 4, TIMES, None), [fit])


@pytest.mark.parametrize("name", FITS)
def test_a_mean_is_that_of_the_rows_predictions(name):
    one, other = causes(name)
    incidence, rows = tfh.cumulative_incidence(one=one, other=other), calls()[:200]
    for which in ("survival", "cumhazard", "rmst"):
        each = [one.predict(rows.assign(flag=flag), which, TIMES).mean() for flag in (0, 1)]
        found = one.get_standardized({"flag": [0, 1]}, TIMES, which, rows).predicted
        np.testing.assert_allclose(found, pd.concat(each), rtol=1e-10, atol=1e-14)
    found = incidence.get_standardized("other", {"flag": 1}, TIMES, rows).predicted
    wanted = incidence.predict("other", rows.assign(flag=1), TIMES).mean()
    np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("after", [None, 13.0])
def test_areas_and_incidences_are_integrals_of_survival(name, after):
    (one, other), rows, step = causes(name), calls()[:3], 0.005
    start = 4.0 * ("start" in name)
    middles = np.arange(start, 50, step) + step / 2
    survival = [res.predict(rows, "survival", middles, after).to_numpy() for res in (one, other)]
    area = start + survival[0].sum(axis=1) * step
    np.testing.assert_allclose(one.predict(rows, "rmst", 50, after)[50], area, rtol=1e-6)

    incidence = tfh.cumulative_incidence(one=one, other=other)
    at_zero = [incidence.predict(cause, rows, start, after).to_numpy()[:, 0] for cause in incidence]
    both = survival[0] * survival[1]
    if at_zero[0].any():  # the causes' chances at 0 add
        np.testing.assert_allclose(at_zero[0], 1 - one.predict(rows, "survival", 0)[0])
        both *= ((1 - sum(at_zero)) / (1 - at_zero[0]) / (1 - at_zero[1]))[:, None]
    density = both * one.predict(rows, "hazard", middles).to_numpy() * (middles > (after or 0))
    wanted = at_zero[0] + density.sum(axis=1) * step
    np.testing.assert_allclose(incidence.predict("one", rows, 50, after)[50], wanted, rtol=1e-6)


def test_merged_bins_barely_move_a_mean(monkeypatch):
    rows = calls()[calls().wait > 0]
    one, other = (
        model(f"Surv(wait, {c}) ~ dur(0.1s) + tv(x) + flag", rows).fit() for c in ("event", "other")
    )
    incidence = tfh.cumulative_incidence(one=one, other=other)

    def found():
        means = [one.get_standardized({"flag": 1}, TIMES, which) for which in ("survival", "rmst")]
        means.append(incidence.get_standardized("one", {"flag": 1}, TIMES))
        return pd.concat([each.summary_frame() for each in means])

    exact = found()
    monkeypatch.setattr("tfhazards_sm.quantities.stretches.MOST_WORK", 1)
    merged = found()
    assert not merged.equals(exact)
    np.testing.assert_allclose(merged["mean"], exact["mean"], rtol=2e-4)
    np.testing.assert_allclose(merged.mean_se, exact.mean_se, rtol=5e-3)
