"""The statsmodels contract, predictions and summaries."""

import csv
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, SMALL, assert_same_table, model, small_calls
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools.numdiff import approx_fprime

import tfhazards_sm as tfh

AT_TEN = pd.DataFrame({"arrival": ["10:30"], "x": [1.5], "group": ["b"]})


def test_importing_leaves_matplotlib_and_lifelines_alone():
    code = (
        "import sys; from tfhazards_sm import *; "
        "print({'matplotlib', 'lifelines', 'dask'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "set()\n"
    )


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("covariates", ["", " + x + C(group)"])
def test_derivatives_match_finite_differences(calls, rank, covariates):
    frame = calls.assign(entry=calls.wait * (calls.index % 4) / 5)
    built = model(
        "Surv(entry, wait, event) ~ tod(arrival, 2h) * dur(12s, stop=60s)" + covariates,
        frame,
        rank=rank,
        freq_weights=calls.index % 3 + 1,
    )
    params = np.random.default_rng(0).uniform(0.05, 0.3, len(built.exog_names))
    np.testing.assert_allclose(
        built.score(params), approx_fprime(params, built.loglike, centered=True), rtol=1e-5
    )
    np.testing.assert_allclose(
        built.hessian(params), approx_fprime(params, built.score, centered=True), rtol=1e-5, atol=1e-3
    )


def test_loglike_by_hand():
    built = model("Surv(w, e) ~ dur(10s)", {"w": [4, 15, 20], "e": [1, 1, 0]})
    assert built.loglike([1, 0.1, 0.2]) == pytest.approx(np.log(0.1) + np.log(0.2) - 24 * 0.1 - 15 * 0.2)
    assert built.loglike([1, -0.1, 0.2]) == -np.inf
    with pytest.raises(tfh.TFHazardsError, match="params must hold"):
        built.loglike([1, 2])


@pytest.mark.parametrize("fit", ["res", "res_x"])
def test_results_behave_as_statsmodels_results(fit, calls, request):
    res = request.getfixturevalue(fit)
    assert isinstance(res.model, LikelihoodModel)
    assert isinstance(res, LikelihoodModelResults)
    assert (
        res.llf == pytest.approx(res.model.loglike(res.params)) == pytest.approx(res.holdout_loglike(calls))
    )
    assert (res.aic, res.bic) == pytest.approx(
        (-2 * res.llf + 2 * res.edf, -2 * res.llf + np.log(6000) * res.edf)
    )
    pd.testing.assert_series_equal(res.bse, pd.Series(np.sqrt(np.diag(res.cov_params())), res.params.index))
    assert res.conf_int(0.1).loc["V1_3", 1] == pytest.approx(res.params["V1_3"] + 1.6448536 * res.bse["V1_3"])
    test, cov = res.t_test("U1_0 = U1_4"), res.cov_params(column=["U1_0", "U1_4"])
    assert test.effect.item() == pytest.approx(res.params["U1_0"] - res.params["U1_4"])
    assert test.sd.item() == pytest.approx(np.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]))
    assert res.t_test("U1_0 = 0").tvalue.item() == pytest.approx(res.tvalues["U1_0"])
    pd.testing.assert_series_equal(res.model.predict(res.params, calls), res.predict(calls))


def test_pickling_and_remove_data_keep_no_unused_column_and_then_no_rows(calls):
    frame = calls.assign(phone="SECRET").set_axis([f"ROW{i}" for i in range(len(calls))])
    built = model(SMALL + " + center(x) + C(group) + np.tanh(x)", frame)
    res, other = built.fit(), built.fit()
    assert b"SECRET" not in pickle.dumps(res)
    assert pickle.loads(pickle.dumps(res)).bootstrap(3, seed=0).params.equals(res.bootstrap(3, seed=0).params)
    res.remove_data()
    assert b"ROW" not in pickle.dumps(res)
    assert len(pickle.dumps(res)) < 8 * len(calls)
    copy = pickle.loads(pickle.dumps(res))
    assert str(copy.summary()) == str(other.summary())
    pd.testing.assert_series_equal(copy.predict(frame), other.predict())
    with pytest.raises(tfh.NotAvailableError, match="needs the rows"):
        copy.bootstrap()


def test_from_table_repeats_the_fit(res):
    built = tfh.TFHazards.from_table(res.model.table.events, res.model.table.exposure)
    assert_same_table(built.table, res.model.table)
    again = built.fit()
    pd.testing.assert_frame_equal(again.hazard, res.hazard)
    pd.testing.assert_frame_equal(
        again.predict(AT_TEN, "survival", [7]), res.predict(AT_TEN, "survival", [7])
    )


@pytest.mark.parametrize(
    ("events", "exposure", "message"),
    [
        ([[1, 1]], [[1, 0]], "events but no exposure"),
        ([[1, -1]], [[1, 1]], "row 0, column 1"),
        ([[1, 1]], [[1, 1, 1]], "must match"),
        ([1, 1], [1, 1], "its shape"),
        (pd.DataFrame([[1, 1, 1]], columns=[1, 2, 10]), np.ones((1, 3)), "equally wide"),
    ],
)
def test_bad_tables(events, exposure, message):
    with pytest.raises(tfh.DataError, match=message):
        tfh.TFHazards.from_table(events, exposure)


def test_a_model_can_be_built_but_not_fitted(calls):
    for built, message in (
        (model(SMALL, calls.assign(event=False)), "no events"),
        (model(SMALL, calls, rank=9), "above the size"),
    ):
        with pytest.raises(tfh.DataError, match=message):
            built.fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "REML"}, "Did you mean 'reml'"),
        ({"smoothing": -1}, "at least 0"),
        ({"smoothing": [(1, 1), (1, 1)]}, "one for each layer"),
        ({"rho": 3}, "belongs to"),
        ({"maxiter": 0}, "whole number"),
        ({"cov_type": "cluster"}, "go together"),
    ],
)
def test_bad_fit_options(res, options, message):
    with pytest.raises(tfh.TFHazardsError, match=message):
        res.model.fit(**options)


def test_predictions_by_hand(res_x):
    hazard = res_x.hazard.iloc[2].to_numpy() * np.exp(1.5 * res_x.params["x"] + res_x.params["C(group)[T.b]"])
    np.testing.assert_allclose(res_x.predict(AT_TEN, times=[2, 2.1]), [hazard[:2]])
    expected = np.array([[0, 2 * hazard[0] + hazard[1], 2 * hazard.sum()]])
    np.testing.assert_allclose(res_x.predict(AT_TEN, "cumhazard", [0, 3, 60]), expected)
    np.testing.assert_allclose(res_x.predict(AT_TEN, "survival", [0, 3, 60]), np.exp(-expected))
    assert res_x.predict(AT_TEN.assign(wait=3), "cumhazard").item() == pytest.approx(expected[0, 1])


def test_predictions_off_the_grid_are_nan(res_x):
    rows = pd.DataFrame(
        {
            "arrival": ["10:00", "07:00", "10:00", "10:00"],
            "wait": [5, 5, 61, 5],
            "x": [0, 0, 0, None],
            "group": "a",
        },
        index=list("wxyz"),
    )
    with pytest.warns(tfh.TFHazardsWarning, match="3 of 4 .* 2 off the grid, 1 with missing values"):
        assert res_x.predict(rows).notna().to_dict() == {"w": True, "x": False, "y": False, "z": False}
    assert res_x.predict(rows.iloc[:0]).empty


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "dateutil/Asia/Tokyo", "-03:30", "UTC"])
def test_new_rows_are_read_as_the_first_were(calls, zone):
    try:
        zoned = calls.assign(arrival=calls.arrival.dt.tz_localize(zone), event=calls.event + 1)
    except AttributeError:
        pytest.skip(f"this pandas cannot make timestamps in {zone}")
    res = model(SMALL, zoned).fit()
    assert "2 is the event" in str(res.summary())
    pd.testing.assert_series_equal(
        res.predict(zoned.assign(arrival=zoned.arrival.dt.tz_convert("UTC"))), res.predict(zoned)
    )
    censored = zoned[zoned.event == 1]
    assert res.holdout_loglike(censored) == pytest.approx(-res.predict(censored, "cumhazard").sum())
    with pytest.raises(tfh.DataError, match="the fit was made with 1 for censored"):
        res.holdout_loglike(calls)


def test_a_variable_of_the_caller_does_not_stand_in_for_a_lost_column(res_x):
    x = 3.0  # noqa: F841
    with pytest.raises(tfh.FormulaError, match="no column 'x'"):
        res_x.predict(AT_TEN.drop(columns="x"), times=[1])


def test_summary_is_one_screen_with_every_row_counted():
    calls = small_calls(3000, 0, rank=2)
    calls.loc[:9, "wait"], calls.loc[10:12, "wait"] = 0, np.nan
    res = model(SMALL, calls, rank=2).fit()
    lines = str(res.summary()).splitlines()
    assert len(lines) <= 32
    assert max(map(len, lines)) <= 80
    text = " ".join(" ".join(lines).split())
    for expected in (
        GRID,
        "Calls used: 2,987",
        "wait of 0 10",
        "missing values 3",
        f"AIC: {res.aic:,.1f}",
        "Rank: 2",
        "Converged: yes",
    ):
        assert expected in text


def test_users_text_stays_text_in_every_summary(calls):
    frame = calls.assign(group=calls.group.replace({"b": "b<b>50%_$", "c": r"c\input{x}"}))
    summary = model(SMALL + " + group", frame).fit().summary(title="=1+1")
    assert "<b>50%_$" in summary.as_text()
    assert "&lt;b&gt;50%_$" in summary.as_html()
    assert "<b>" not in summary._repr_html_()
    assert r"50\%\_\$" in summary.as_latex()
    assert r"\input" not in summary.as_latex()
    assert summary.as_csv().startswith("'=1+1")


def test_each_table_of_a_summary_is_safe_alone_and_is_what_is_printed(calls):
    frame = calls.assign(group=calls.group.replace({"a": "=1+1", "b": "<b>50%"}))
    summary = tfh.fit_groups(SMALL, frame, "group").summary()
    table = summary.tables[1]
    assert "&lt;b&gt;50%" in table._repr_html_()
    assert r"50\%" in table.as_latex_tabular()
    rows = list(csv.reader(table.as_csv().splitlines()))
    assert ({len(row) for row in rows}, rows[2][0]) == ({8}, "'=1+1")
    summary.tables[1] = SimpleTable([["<i>", "2"]])
    assert "50%" not in str(summary)
    assert "&lt;i&gt;" in summary.as_html()
