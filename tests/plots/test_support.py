"""A few calls at night set no scale, colour or limit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, model, month_with_night_calls, small_hazard

import tfhazards_sm as tfh
from tfhazards_sm.cli.folder import write_fit

HOUR = 3600


def band(ax):
    """The lower and upper limits that are drawn, by bin."""
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([[y[x == each].min(), y[x == each].max()] for each in np.unique(x)]).T


def captions(figure):
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


@pytest.fixture(scope="module")
def nights():
    return month_with_night_calls()


@pytest.fixture(scope="module")
def plain(nights):
    return model(PLAIN.format("abandoned"), nights).fit()


def test_the_first_picture_is_that_of_the_stated_hours(month):
    found = []
    for formula in (PLAIN, PLAIN.replace("15min", '15min, start="07:00", stop="24:00"')):
        surface, duration, arrival = model(formula.format("abandoned"), month).fit().plot().axes[:3]
        lower, upper = band(duration)[:, 5:200]
        level = duration.lines[0].get_ydata()[5:200].mean()
        found.append([np.median(np.log(upper / lower)), level, surface.collections[0].get_clim()[1]])
        assert 7 * HOUR <= arrival.get_xlim()[0] < arrival.get_xlim()[1] <= 24.25 * HOUR
        assert surface.get_ylim() == arrival.get_xlim()
    np.testing.assert_allclose(found[0], found[1], rtol=0.05)


def test_the_duration_curve_is_the_mean_hazard_of_the_calls(nights, plain):
    waiting = nights[(nights.wait > 0) & nights.arrival.dt.hour.between(8, 22)]
    hazards = plain.predict(waiting, times=plain.hazard.columns[:50])
    drawn = plain.plot_component("duration").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn[:50], hazards.mean(), rtol=1e-8)
    assert plain.arrival_factors[1].mean() == pytest.approx(1)
    assert plain.conf_band("duration").estimate.tolist() == plain.duration_factors[1].tolist()
    assert plain.duration_factors[1].iloc[9] > 1.2 * drawn[9]


@pytest.mark.parametrize("terms", [pytest.param("", marks=pytest.mark.slow), " + I(priority + 5)"])
def test_the_numbers_that_are_drawn_can_be_had(nights, terms, tmp_path):
    res = model(PLAIN.format("abandoned") + terms, nights).fit()
    for boot in (None, res.bootstrap(4, seed=0)):
        write_fit(tmp_path, res, "", boot)
        for what, ax in zip(("duration", "arrival"), res.plot(bands=boot or True).axes[1:3], strict=True):
            drawn = np.vstack([ax.lines[0].get_ydata(), band(ax)]).T
            np.testing.assert_allclose((boot or res).conf_band(what, as_drawn=True), drawn)
            np.testing.assert_allclose(pd.read_csv(tmp_path / f"{what}.csv").filter(like="drawn_"), drawn)


def test_a_replicate_that_is_wild_at_night_leaves_the_band_of_rank_two_alone(january):
    res = model(PLAIN.format("abandoned"), january, rank=2).fit()
    analytic, resampled = (
        source.conf_band("duration", as_drawn=True).xs(1, level="layer")[5:200]
        for source in (res, res.bootstrap(40, seed=0))
    )
    assert np.median(np.log(resampled.upper / resampled.lower) / np.log(analytic.upper / analytic.lower)) < 2


def test_every_figure_says_what_it_leaves_out(nights, plain):
    answered = model(PLAIN.format("answered"), nights).fit()
    waiting = nights.arrival[nights.wait > 0].dt.hour
    said = f"Not shown: {1 - waiting.between(8, 22).mean():.1%} of the calls used, before 08:00 or from 23:00"
    for figure in (
        plain.plot(),
        plain.plot_surface(),
        plain.plot_surface(kind="3d"),
        plain.bootstrap(4, seed=0).plot(),
        tfh.compare(plain, folds=2).plot(),
        tfh.cumulative_incidence(a=plain, b=answered).plot(),
    ):
        assert said in captions(figure)
    times = [text.get_text().strip() for text in plain.plot_slices().axes[0].get_legend().get_texts()]
    assert "09:00" < times[0] < times[1] < times[2] < "22:00"


def test_a_stated_limit_is_drawn_but_its_stray_calls_set_no_limits(nights):
    formula = 'Surv(wait, abandoned) ~ tod(arrival, 15min, start="04:00", stop="02:00") * dur(1s)'
    res = model(formula, nights).fit()
    figure = res.plot()
    surface, _, arrival = figure.axes[:3]
    assert arrival.get_xlim() == (4 * HOUR, 26 * HOUR)
    assert "Not shown" not in captions(figure)
    assert arrival.get_ylim()[1] < arrival.lines[0].get_ydata().max()
    assert surface.collections[0].get_clim()[1] <= res.hazard[16:76].max().max()


def test_quiet_hours_with_many_events_are_drawn():
    counts = [400, *[20_000] * 6, 400]
    calls = tfh.datasets.simulate_from_hazard(small_hazard(), counts, 0, interval="1h", width=2)
    figure = model("Surv(wait, event) ~ tod(arrival, 1h) * dur(2s)", calls).fit().plot()
    assert figure.axes[2].get_xlim() == (8 * HOUR, 16 * HOUR)


@pytest.mark.slow
def test_the_bands_that_are_drawn_cover_the_truth_as_it_is_scaled():
    counts, truth, covered = np.array([3, 5, 400, 2500, 3000, 1500, 600, 4]), small_hazard(), []
    typical = np.average(truth[2:7], 0, counts[2:7])
    for seed in range(200):
        calls = tfh.datasets.simulate_from_hazard(truth, counts, seed, interval="1h", width=2)
        res = model("Surv(wait, event) ~ tod(arrival, 1h) * dur(2s, stop=60s)", calls).fit()
        lower, upper = band(res.plot_component("duration").axes[0])
        covered.append((lower <= typical) & (typical <= upper))
        plt.close("all")
    assert 0.92 <= np.mean(covered) <= 0.99
