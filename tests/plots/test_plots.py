import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import GRID, SMALL, model, small_calls

import tfhazards_sm as tfh


def words(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


def test_overview_draws_the_fit_with_clock_times_and_units(res):
    figure = res.plot()
    surface, duration, arrival = figure.axes[:3]
    np.testing.assert_allclose(surface.collections[0].get_array(), res.hazard)
    product = np.outer(arrival.lines[0].get_ydata()[::2], duration.lines[0].get_ydata())
    np.testing.assert_allclose(product, res.hazard)
    assert all(word in words(figure) for word in ("10:00", "Wait (s)", "Hazard (per s)", "95% band"))


def test_with_as_many_calls_in_each_bin_the_factors_and_their_bands_are_drawn_as_they_are():
    calls = small_calls([500] * 8, 0)
    res = model(SMALL, calls.assign(wait=calls.wait.clip(lower=2))).fit()
    boot = res.bootstrap(10, seed=0)
    for source, figure in ((res, res.plot()), (boot, res.plot(bands=boot))):
        for what, ax in zip(("duration", "arrival"), figure.axes[1:3], strict=True):
            band, drawn = source.conf_band(what), ax.collections[0].get_paths()[0].vertices[:, 1]
            np.testing.assert_allclose(np.unique(ax.lines[0].get_ydata()), np.unique(band.estimate))
            np.testing.assert_allclose(np.unique(drawn), np.unique(band[["lower", "upper"]]))


def test_one_component_can_be_drawn_alone(res):
    (ax,) = res.plot_component("duration").axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), res.plot().axes[1].lines[0].get_ydata())


def test_plots_draw_on_the_axes_given(res):
    boot = res.bootstrap(5, "day", seed=0)
    plots = {
        res.plot: 3,
        res.plot_surface: 1,
        res.plot_slices: 1,
        res.plot_histograms: 2,
        res.plot_diagnostics: 4,
        boot.plot: 2,
        res.scree().plot: 2,
        res.model.select_rank(1).plot: 1,
        tfh.compare(res).plot: 6,
    }
    for plot, count in plots.items():
        figure, axes = plt.subplots(1, count)
        assert plot(ax=axes) is figure
        assert all(ax.has_data() for ax in np.ravel(axes))
        figure, ax = plt.subplots()
        assert plot(ax=ax) is figure
        plt.close("all")
    assert "band by day" in words(res.plot(bands=boot))
    with pytest.raises(tfh.TFHazardsError, match="needs 3 axes"):
        res.plot(ax=plt.subplots(2)[1])


def test_cells_without_exposure_are_marked(calls, res):
    gappy = model(SMALL, calls[calls.arrival.dt.hour != 11]).fit("admm")
    for kind in ("heatmap", "3d"):
        assert "no exposure" in words(gappy.plot_surface(kind=kind))
        assert "no exposure" not in words(res.plot_surface(kind=kind))
    assert "no exposure" in words(gappy.plot_slices("11:15"))


@pytest.mark.parametrize(
    "terms",
    ["dur(2s)", "cohort(x, 2) * dur(30)", "cohort(arrival, 2d) * dur(1min)", "tod(arrival, 24h) + dur(5s)"],
)
def test_every_kind_of_axis_can_be_drawn(calls, terms):
    res = model(f"Surv(wait, event) ~ {terms}", calls).fit()
    for figure in (
        res.plot(),
        res.plot_slices(),
        res.plot_histograms(),
        res.plot_diagnostics(),
        tfh.compare(res).plot(),
    ):
        assert ("Wait (s)" if "tod" in terms else "wait") in words(figure)


def test_users_labels_are_not_read_as_mathematics(calls, res):
    frame = calls.assign(group=calls.group.replace({"a": r"$\bad{$"}))
    assert r"\$\bad{\$" in words(tfh.fit_groups(SMALL, frame, "group").plot())
    other = model(f"Surv(wait, ~event) ~ {GRID}", calls).fit()
    assert "_hidden" in words(tfh.cumulative_incidence(_hidden=res, **{"$^$": other}).plot(at="09:00"))


def test_staffing_plot(res):
    plan = tfh.queueing.staffing(res, 300, max_abandon=0.05)
    figure = tfh.queueing.plot_staffing(plan)
    assert figure.axes[0].patches[1].get_data().values.tolist() == plan["agents"].tolist()
    assert "Erlang C" in words(figure)
