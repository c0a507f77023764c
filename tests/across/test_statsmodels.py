"""Each member that statsmodels' base classes give works as it documents, or says why it cannot."""

import inspect
import io
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import threadpoolctl
from helpers import SMALL, model, split_rows
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import tfhazards_sm as tfh
from tfhazards_sm.solvers.threads import one_blas_thread


def reopened(res):
    file = io.BytesIO()
    res.save(fname=file)
    file.seek(0)
    return tfh.TFHazardsResults.load(fname=file)


@pytest.mark.parametrize("method", ["reml", "admm"])
def test_a_debugger_can_list_every_attribute(res_x, method):
    res = res_x.model.fit(method)
    for each in (res, reopened(res)):
        assert "params" in dict(inspect.getmembers(each))
        assert "endog_names" in dict(inspect.getmembers(each.model))
        for name in ("bse", "tvalues", "pvalues", "normalized_cov_params"):
            assert hasattr(each, name) == (method == "reml")
        assert hasattr(each, "resid_martingale") == (each is res)
    pd.testing.assert_series_equal(reopened(res).params, res.params)


def test_every_keyword_of_the_base_classes_is_taken(res_x, calls):
    needed = {
        "formula": SMALL, "data": calls, "params": res_x.params, "exog": calls[:2], "r_matrix": "x = 0",
        "term_name": "C(group)", "fname": None, "method": None, "model": res_x.model, "scalar": True,
    }  # fmt: skip
    tried = 0
    for base, target in ((LikelihoodModel, res_x.model), (LikelihoodModelResults, res_x.model.fit())):
        for name, member in inspect.getmembers(base, lambda m: inspect.isfunction(m) or inspect.ismethod(m)):
            if name.startswith("_") or name in ("normalized_cov_params", "save", "load", "remove_data"):
                continue
            keywords = {
                key: needed.get(key, item.default)
                for key, item in inspect.signature(member).parameters.items()
                if key not in ("self", "method", "cols") and item.kind is item.POSITIONAL_OR_KEYWORD
            }
            getattr(target, name)(**keywords | ({"r_matrix": None} if name == "cov_params" else {}))
            tried += 1
    assert tried >= 18
    pd.testing.assert_series_equal(res_x.predict(exog=calls[:2]), res_x.predict(calls[:2]))
    found = res_x.get_prediction(exog=calls[:2])
    np.testing.assert_array_equal([found.predicted, found.se], found.summary_frame().iloc[:, :2].T)


@pytest.mark.parametrize("options", [{"start_params": np.ones(3)}, {"callback": print}, {"retall": True}])
def test_what_the_solvers_cannot_do_is_refused_with_the_reason(res, options):
    with pytest.raises(tfh.NotAvailableError, match=f"{next(iter(options))}= is not available: the solvers"):
        res.model.fit(**options)


def test_use_t_is_obeyed_everywhere(res_x, calls):
    normal, res = (res_x.model.fit(cov_type="nonrobust", use_t=use_t) for use_t in (False, True))
    res.df_resid, wider = 3, stats.t.ppf(0.975, 3) / stats.norm.ppf(0.975)
    test, t = res.t_test("x = 0"), res.params["x"] / res.bse["x"]
    np.testing.assert_allclose(
        res.conf_int().loc["x"], stats.t.interval(0.95, 3, res.params["x"], res.bse["x"])
    )
    np.testing.assert_allclose(test.conf_int()[0], res.conf_int().loc["x"])
    terms = res.wald_test_terms().table
    for found in (res.pvalues["x"], test.pvalue, res.wald_test("x = 0").pvalue, terms.loc["x", "pvalue"]):
        assert found == pytest.approx(2 * stats.t.sf(t, 3))
    assert terms["df_constraint"].tolist() == [2, 1]
    for limits in (
        lambda r: r.conf_band("arrival").iloc[:, 1:],
        lambda r: r.get_prediction(calls[:3]).conf_int(),
    ):
        np.testing.assert_allclose(np.diff(np.log(limits(res))), wider * np.diff(np.log(limits(normal))))
    assert f"{np.exp(res.conf_int().loc['x', 1]):.3f}" in str(res.summary())
    assert "P>|t|" in str(res.summary())


@pytest.mark.parametrize("term", ["C(group)", "C(group, Sum)"])
def test_pairwise_tests_match_those_of_a_poisson_glm(calls, term):
    rows = split_rows(calls[:1500], 20, 3).astype({"group": object})
    glm = smf.glm(f"d ~ C(k) + x + {term}", rows, family=sm.families.Poisson(), exposure=rows["time"]).fit()
    res = model(f"Surv(wait, event) ~ dur(20s, stop=60s) + x + {term}", calls[:1500]).fit(
        smoothing=0, tol=1e-9
    )
    pd.testing.assert_frame_equal(
        res.t_test_pairwise(term).result_frame, glm.t_test_pairwise(term).result_frame, rtol=1e-4
    )
    with pytest.raises(tfh.NotAvailableError, match=r"'x' is not a categorical main effect.*C\(group"):
        res.t_test_pairwise("x")


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_the_bootstrap_runs_on_the_users_joblib_backend(res, backend):
    with joblib.parallel_config(backend=backend):
        found = res.bootstrap(6, seed=0, n_jobs=2).params
    pd.testing.assert_frame_equal(found, res.bootstrap(6, seed=0, n_jobs=1).params)


def test_fits_that_overlap_in_threads_give_back_the_users_blas_threads():
    entered, may_leave = threading.Event(), threading.Event()

    def later():
        with one_blas_thread():
            entered.set()
            may_leave.wait(10)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = threadpoolctl.threadpool_info(), threading.Thread(target=later)
        with one_blas_thread():
            thread.start()
            entered.wait(10)
        may_leave.set()
        thread.join()
        assert threadpoolctl.threadpool_info() == before
