"""The plots of survival, of standardized means and of incidences."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, model, saved, veteran, weibull_cohort
from lifelines import KaplanMeierFitter

import tfhazards_sm as tfh


@pytest.fixture(scope="module")
def trial():
    return model("Surv(time, status) ~ dur() + C(trt) + karno", veteran()).fit()


def curves(figure):
    """Each group's fitted line, and Kaplan-Meier's."""
    lines = [line.get_xydata() for line in figure.axes[0].lines]
    return list(zip(lines[::2], lines[1::2], strict=True))


def texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def test_the_curves_the_band_and_the_numbers_at_risk(trial):
    figure, rows = trial.plot_survival("trt"), veteran()
    ticks, table = figure.axes[0].get_xticks(), ["Number at risk"]
    for (value, own), (fitted, steps), band in zip(
        rows.groupby("trt"), curves(figure), figure.axes[0].collections, strict=True
    ):
        wanted = trial.get_standardized(None, fitted[:, 0], newdata=own)
        np.testing.assert_allclose(fitted[:, 1], wanted.predicted)
        edges = band.get_paths()[0].vertices
        np.testing.assert_allclose(np.sort(edges[edges[:, 0] == fitted[30, 0], 1]), wanted.conf_int()[30])
        theirs = KaplanMeierFitter().fit(own.time, own.status).predict(steps[:, 0] + 1e-6)
        np.testing.assert_allclose(steps[:, 1], theirs, atol=1e-12)
        table += [f"trt = {value}", *(str((own.time >= tick).sum()) for tick in ticks)]
    assert texts(figure) == table


def test_those_who_enter_late_are_followed_as_kaplan_meier_follows_them():
    """The frail rarely live to enter, so the entrants' mean survival is far above Kaplan-Meier's."""
    rows, rng = weibull_cohort(20_000, 0), np.random.default_rng(1)
    rows = rows.assign(t=rows.t * np.exp(-0.7 * rows.x), entry=rng.uniform(-0.5, 8, len(rows)).clip(0))
    rows = rows[rows.t > rows.entry].assign(
        e=lambda rows: rows.e & (rows.t < 10), t=lambda rows: rows.t.clip(upper=10)
    )
    res = model("Surv(entry, t, e) ~ dur(0.1) + x", rows).fit()
    ((fitted, steps),) = curves(res.plot_survival())
    observed = KaplanMeierFitter().fit(rows.t, rows.e, entry=rows.entry)
    np.testing.assert_allclose(steps[:, 1], observed.predict(steps[:, 0] + 1e-9), atol=1e-6)
    np.testing.assert_allclose(fitted[:, 1], observed.predict(fitted[:, 0]), atol=0.02)
    assert res.get_standardized(None, 4).predicted[0] > observed.predict(4) + 0.1


def test_groups_come_from_any_column_in_their_own_order(trial):
    rows = veteran()
    rows["kind"] = pd.Categorical(rows.celltype, ["squamous", "large", "adeno", "smallcell"])
    wanted = [f"kind = {level}" for level in rows.kind.cat.categories]
    for figure in (
        trial.plot_survival(rows.kind),
        tfh.load(saved(trial)).plot_survival("kind", newdata=rows),
    ):
        assert [text for text in texts(figure) if "=" in text] == wanted
    with pytest.raises(tfh.DataError, match=r"as in by=rows\['kind'\]"):
        trial.plot_survival("kind")
    with pytest.raises(tfh.DataError, match="by makes 40 groups"):
        trial.plot_survival(rows.age)
    with pytest.warns(tfh.TFHazardsWarning, match="27 of 137 rows have no kind"):
        trial.plot_survival(rows.kind.mask(rows.kind == "large"))


@pytest.mark.parametrize("layout", [None, "constrained", "tightened later"])
def test_the_table_fits_in_a_users_figure(trial, layout):
    figure, axes = plt.subplots(2, 1, figsize=(7, 9), layout=layout if layout == "constrained" else None)
    for panel in axes:
        trial.plot_survival("trt", panel)
    if layout == "tightened later":
        figure.tight_layout()
    figure.draw_without_rendering()
    upper, lower = ([text.get_window_extent() for text in panel.texts] for panel in axes)
    assert min(box.y0 for box in upper) > axes[1].get_window_extent().y1
    assert min(min(box.x0, box.y0) for box in lower) > 0


def test_long_names_are_numbered_in_the_table(trial):
    figure = trial.plot_survival(
        veteran().trt.map(lambda arm: f"Chemotherapy followed by radiotherapy {arm}")
    )
    assert [text for text in texts(figure) if "Group" in text] == ["Group 1", "Group 2"]
    assert figure.axes[0].get_legend().get_texts()[1].get_text().startswith(" 2: trt = Chemo")


def test_labels_stay_text():
    rows = veteran().assign(arm=lambda rows: rows.trt.map({1: "$^$", 2: "_b"}))
    res = model("Surv(time, status) ~ dur() + arm", rows).fit()
    at = {"arm": ["_b", "$^$"]}
    figures = [res.get_standardized(at, times).plot() for times in (90, [30, 90], range(0, 300, 10))]
    for figure in (res.plot_survival("arm"), res.get_standardized(at, 90, contrast="ratio").plot(), *figures):
        figure.draw_without_rendering()
        assert r"arm = \$^\$" in " ".join(text.get_text() for text in figure.findobj(plt.Text))


def test_admm_has_bands_from_its_bootstrap():
    res = model("Surv(t, e) ~ dur(1, stop=8) + x", weibull_cohort(600, 0)).fit("admm")
    assert not res.plot_survival().axes[0].collections
    panel = res.plot_survival(bands=res.bootstrap(10, seed=0, n_jobs=1)).axes[0]
    assert len(panel.collections) == 1
    assert "95% bootstrap band," in panel.get_title("left")


def test_recurrent_events_have_no_survival_curve():
    res = model(
        "Surv(tstart, tstop, status) ~ dur() + treat", pd.read_csv(FIXTURES / "cgd.csv"), id="id"
    ).fit()
    with pytest.raises(tfh.NotAvailableError, match="The events recur"):
        res.plot_survival()


def test_incidences_are_drawn_with_their_bands(res, calls):
    other = model(res.model.formula.replace("event", "~event"), calls).fit()
    incidence, row = tfh.cumulative_incidence(one=res, other=other), {"arrival": "09:10"}
    by_wait, by_arrival = incidence.plot(at="09:10").axes
    times, drawn = by_wait.lines[0].get_xydata().T
    wanted = incidence.get_prediction("one", row, times)
    np.testing.assert_allclose(drawn, wanted.predicted, atol=1e-12)
    assert by_wait.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        wanted.conf_int().max()
    )
    np.testing.assert_allclose(by_arrival.lines[1].get_ydata()[::2], incidence["other"].iloc[:, -1])
    assert not any(panel.collections for panel in incidence.plot(bands=False).axes)
