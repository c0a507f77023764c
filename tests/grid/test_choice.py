"""dur() with no width."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import model, weibull_cohort, words
from lifelines import CoxPHFitter

import tfhazards_sm as tfh

PLAIN = "Surv(t, e) ~ dur()"


def edges(data, formula=PLAIN, **options):
    return model(formula, data, **options).table.grid.duration.edges


@pytest.mark.parametrize("unit", [1e-4, 1, 365.25, 1e7])
def test_no_event_is_cut_off_and_the_summary_says_what_was_chosen(unit):
    data = weibull_cohort(500, 0).assign(t=lambda rows: rows.t * unit)
    res = model(PLAIN + " + x", data).fit()
    assert (res.model.table.counts.sum(), res.model.table.censored_at_stop) == (data.e.sum(), 0)
    assert f"dur() chose {res.hazard.shape[1]} bins of" in words(res)
    assert res.params["x"] == pytest.approx(CoxPHFitter().fit(data, "t", "e").params_["x"], abs=0.01)


@pytest.mark.filterwarnings("ignore:The durations are all .* If they were rounded")
@pytest.mark.parametrize("tick", [1, 7, 30, 1 / 365.25])
@pytest.mark.parametrize("scale", [2, 300])
def test_bins_hold_whole_ticks(tick, scale):
    data = weibull_cohort(800, 1).assign(t=lambda rows: np.ceil(rows.t * scale) * tick)
    ticks = edges(data) / tick
    np.testing.assert_allclose(ticks, ticks.round(), atol=1e-6)


def test_many_rows_get_finer_bins():
    assert len(edges(weibull_cohort(500, 0))) <= 251 < 400 < len(edges(weibull_cohort(30_000, 0))) <= 1001


def test_bins_are_finer_where_the_events_crowd_the_start():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.minimum(rng.weibull(0.5, 3000), 3), "e": True})
    assert len(edges(data)) > 500
    assert (data.t <= edges(data)[1]).mean() < 0.1


def test_a_first_bin_that_stays_crowded_gets_a_warning():
    data = pd.DataFrame({"t": np.random.default_rng(0).weibull(0.25, 2000), "e": True})
    with pytest.warns(tfh.TFHazardsWarning, match="can bias the effects. Give an earlier stop="):
        edges(data)
    assert edges(data, "Surv(t, e) ~ dur(stop=1)")[-1] == 1


def test_a_row_censored_far_out_costs_no_bins():
    data = weibull_cohort(500, 2)
    data.loc[0, ["t", "e"]] = 99_999.0, False
    assert data.t[data.e].max() <= edges(data)[-1] < 20


def test_competing_causes_counted_rows_and_dask_share_the_bins():
    data = weibull_cohort(600, 3).assign(n=lambda rows: 1 + rows.index % 3)
    repeated = data.loc[data.index.repeat(data.n)]
    for other in (
        edges(repeated, "Surv(t, ~e) ~ dur()"),
        edges(data, freq_weights="n"),
        edges(dd.from_pandas(repeated, 3)),
    ):
        np.testing.assert_array_equal(other, edges(repeated))


def test_spans_get_a_unit_that_the_summary_names_and_dask_asks_for_one():
    data = weibull_cohort(300, 4)
    for given, unit in (("D", "d"), ("min", "s")):
        spans = data.assign(t=pd.to_timedelta(data.t, given))
        assert f"Hazards are per 1 {unit}" in words(model(PLAIN, spans).fit())
    with pytest.raises(tfh.NotAvailableError, match="need a unit"):
        model(PLAIN, dd.from_pandas(spans, 2))
