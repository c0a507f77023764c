"""The plain formula, on a month as it comes, through every public name with no options.

Nothing may crash, warn without cause, or be NaN without a reason. A new public name must join
`walk` or `EXEMPT`.
"""

import contextlib
import inspect
import io
import numbers
import pkgutil
import re
import warnings
from collections.abc import Mapping, MappingView

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import EACH_MONTH, PLAIN, ROOT, other_warnings
from statsmodels.iolib.summary import Summary

import tfhazards_sm as tfh
from tfhazards_sm.cli import _parser, main

TWO_TIMES = {"arrival": ["10:00", "16:00"]}
NOT_FOR_USERS = "the package's own record, which docs/architecture.md says is not for users"
OF_STATSMODELS = "statsmodels calls it while it builds an object"
EXEMPT = {
    **dict.fromkeys(["TFHazards.record", "TFHazardsResults.record", "EventTable.grid"], NOT_FOR_USERS),
    **dict.fromkeys(["EventTable.of", "EventTable.from_arrays", "EventTable.daily"], NOT_FOR_USERS),
    **dict.fromkeys(
        ["TFHazards.initialize", "TFHazardsResults.initialize", "TFHazards.data"], OF_STATSMODELS
    ),
    **dict.fromkeys(["Report.add_table_2cols", "Report.add_table_params"], "for statsmodels' own summaries"),
    **dict.fromkeys(
        ["simulate_calls", "simulate_from_hazard", "true_hazard", "tfhazards demo"], "it takes no calls"
    ),
    "load_anonymous_bank": "it gave the real months",
    **dict.fromkeys(
        "TFHazardsError FormulaError DataError NotAvailableError FileFormatError TFHazardsWarning".split(),  # noqa: SIM905
        "it is raised, not called",
    ),
}


def public(value):
    return [name for name in dir(value) if not name.startswith("_")]


def blanks(value):
    """Where a result is NaN or infinite: marks for a frame or an array, or else whether it is anywhere."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.isna() | value.isin([np.inf, -np.inf])
    if isinstance(value, np.ndarray | numbers.Real):
        return ~np.isfinite(value)
    if isinstance(value, plt.Figure):
        value.draw_without_rendering()
        texts = " ".join(text.get_text() for text in value.findobj(plt.Text))
        # A curve has gaps where there are no data, but is never mostly gaps.
        curves = [line.get_xydata() for ax in value.axes for line in ax.lines]
        plt.close(value)
        return blanks(texts) or any(np.isfinite(curve).all(axis=1).mean() < 0.5 for curve in curves)
    if isinstance(value, str | Summary):
        return bool(re.search(r"\bnan\b", str(value), re.IGNORECASE))
    if isinstance(value, Mapping | MappingView | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return any(np.any(blanks(item)) for item in items)
    if type(value).__module__.startswith("statsmodels.stats"):
        return blanks(value.table if hasattr(value, "table") else value.pvalue)
    return False


class Walk:
    """Takes steps, and keeps the `faults`, the names `visited`, and the objects whose members it `met`."""

    def __init__(self):
        self.faults, self.visited, self.met = [], set(), {}

    def step(self, name, take, nan=None, warns=None, refused=None):
        """`nan` gives the reason for a NaN, and where one may be. `warns` is a warning that has its
        cause, and `refused` the reason that an error must give."""
        self.visited.add(name)
        # lifelines turns numpy's warnings off for the whole process.
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="warn", under="ignore"):
            warnings.simplefilter("always")
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.filterwarnings("ignore", category=category, module="(?!tfhazards_sm)")
            try:
                value = take()
            except tfh.TFHazardsError as error:
                if refused is None or refused not in str(error):
                    self.faults.append(f"{name} raised: {error}")
                return None
            found = np.asarray(blanks(value))
        if refused is not None:
            self.faults.append(f"{name} was not refused")
        if (found & ~np.asarray(nan[1](value) if nan else False)).any():
            self.faults.append(f"{name} is not all numbers")
        said = [str(each.message) for each in caught]
        self.faults += [f"{name} warned: {text}" for text in said if not (warns and re.match(warns, text))]
        return value

    def call(self, function, *args, **expected):
        """A function or a method, with its required arguments."""
        owner = getattr(function, "__self__", None)
        kind = "" if owner is None else (owner if inspect.isclass(owner) else type(owner)).__name__ + "."
        return self.step(kind + function.__name__, lambda: function(*args), **expected)

    def members(self, owner, names, **expected):
        """Attributes, and methods that need no arguments."""
        self.met[type(owner).__name__] = owner

        def take(name):
            member = getattr(owner, name)
            return member() if inspect.ismethod(member) else member

        self.step("repr", lambda: "" if expected else repr(owner))
        for name in names.split():
            self.step(f"{type(owner).__name__}.{name}", lambda name=name: take(name), **expected)

    def unvisited(self):
        paths = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M)
        names = {pkgutil.resolve_name(path).__name__ for path in paths} - self.met.keys()
        names |= {f"{kind}.{name}" for kind, owner in self.met.items() for name in public(owner)}
        names |= {f"tfhazards {name}" for name in _parser()._subparsers._group_actions[0].choices}
        return names - self.visited


def walk_the_model(walk, model, res):
    table, unexposed = model.table, ("a cell with no exposure has no rate", lambda _: model.table.time == 0)
    walk.members(
        model, "endog endog_names exog exog_names formula k_constant nobs rank table plot_histograms"
    )
    walk.members(table, "events exposure counts time nobs excluded censored_at_stop endings arrivals days")
    walk.members(table, "rates", nan=unexposed)
    walk.members(res, "resid_pearson resid_deviance", nan=unexposed)
    for method in (model.loglike, model.score, model.hessian, model.information, model.predict):
        walk.call(method, res.params)
    walk.call(walk.call(tfh.TFHazards.from_table, table.events, table.exposure).fit)
    walk.members(walk.call(tfh.tfsvd, table.rates.fillna(0)), "u v smoothing")
    walk.members(walk.call(model.select_rank), "table suggested_rank folds plot")


def walk_the_results(walk, res):
    walk.members(
        res,
        """aic bic llf edf df_model df_resid df_resid_inference nobs rank method model converged iterations
        history mle_retvals mle_settings smoothing period cov_type n_groups use_t scale k_constant params bse
        tvalues
        pvalues conf_int cov_params normalized_cov_params hazard arrival_factors duration_factors fittedvalues
        resid_martingale predict plot plot_surface plot_slices plot_histograms plot_diagnostics
        plot_survival smooth_terms""",
    )
    walk.members(summary := walk.call(res.summary), "as_text as_html as_latex as_csv tables extra_txt")
    walk.call(summary.add_extra_txt, ["A note."])
    for what in ("arrival", "duration"):
        walk.call(res.plot_component, what)
    for test in (res.t_test, res.wald_test, res.f_test):
        walk.call(test, "U1_20 = U1_40")
    walk.members(res, "wald_test_terms test_proportional plot_effects", refused="no covariate")
    walk.members(res, "random_effects", refused="no frailty")
    walk.call(res.t_test_pairwise, "service", refused="not a categorical main effect")
    predicted = walk.call(res.get_prediction)
    walk.members(predicted, "predicted predicted_mean se se_mean row_labels conf_int summary_frame")
    boot = walk.call(res.bootstrap)
    walk.members(boot, "n_boot n_failed n_groups failures params bse conf_int summary plot")
    walk.call(res.predict, None, "rmst")
    walk.call(boot.get_prediction)
    for source in (res, boot):
        means = walk.call(source.get_standardized, TWO_TIMES, ["20s", "60s"])
        walk.members(
            means, "predicted predicted_mean se se_mean row_labels left_out conf_int summary_frame plot"
        )
    for what in ("arrival", "duration", "hazard"):
        walk.call(res.conf_band, what)
        walk.call(boot.conf_band, what)
    # Days do differ, so that the residuals may well hold more than independent noise.
    scree = walk.call(res.scree, warns="No rank up to 3" if res.cov_type == "day" else None)
    walk.members(scree, "table raw residuals suggested_rank plot")


def walk_other_rows(walk, res, calls, cause):
    stop = res.hazard.columns[-1]
    late = (calls[cause] & (calls.wait > stop)).sum()
    on_grid = (calls.wait > 0) & (calls.wait <= stop)
    off_grid = ("the grid holds waits in (0, stop]", lambda _: ~on_grid)
    walk.call(res.predict, calls, nan=off_grid, warns=f"{(~on_grid).sum():,} of .* NaN")
    walk.call(
        res.holdout_loglike, calls, warns=f"The log-likelihood leaves out {late:,} events past the stop,"
    )
    walk.call(res.evaluate, calls)
    walk.call(res.plot_calibration, calls, "60s")
    pooled = tfh.TFHazards.from_formula(f"Surv(wait, {cause}) ~ dur(1s)", calls).fit()
    walk.call(res.compare_lr_test, pooled)
    scores = walk.step("compare", lambda: tfh.compare(res, pooled, data=calls))
    walk.members(scores, "table brier auc level_with_best cause fits folds nobs left_out summary plot")
    walk.step("compare", lambda: tfh.compare(res, pooled, test=calls).table.drop(columns="fit_time"))


def walk_comparisons(walk, res, calls, cause):
    comparison = walk.call(tfh.compare, res)
    walk.members(comparison, "fits folds summary plot")

    def undefined(table):
        marks = pd.DataFrame(False, table.index, table.columns)
        marks.loc["aggregated (lifelines)", ["edf", "aic", "bic"]] = True
        marks.loc["raw MLE", ["cv_deviance", "cv_diff", "cv_se"]] = True
        return marks

    reason = "a kernel has no edf, and a raw rate of 0 gives a held-out event no chance"
    walk.members(comparison, "table", nan=(reason, undefined))
    walk.call(tfh.baselines.log_additive, res)
    kernel, raw = walk.call(tfh.baselines.aggregated, res), walk.call(tfh.baselines.raw, res)
    walk.members(kernel, "hazard llf bandwidth")
    walk.members(kernel, "edf aic bic", nan=("a kernel has no edf", lambda _: True))
    walk.members(raw, "llf edf aic bic bandwidth")
    walk.members(
        raw, "hazard", nan=("a cell with no exposure has no rate", lambda _: res.model.table.time == 0)
    )

    few = (calls[cause] & (calls.wait > 0)).groupby(calls.service).sum().min() < 10
    groups = walk.call(
        tfh.fit_groups, PLAIN.format(cause), calls, "service", warns="Not fitted" if few else None
    )
    walk.members(groups, "by skipped n_unlabelled table summary plot keys values items")
    walk.call(groups.get, next(iter(groups)))
    other = "answered" if cause == "abandoned" else "abandoned"
    causes = {cause: res, other: tfh.TFHazards.from_formula(PLAIN.format(other), calls).fit()}
    incidence = walk.step("cumulative_incidence", lambda: tfh.cumulative_incidence(**causes))
    walk.members(incidence, "waiting plot keys values items")
    walk.call(incidence.get, cause)
    walk.call(incidence.predict, cause)
    walk.call(walk.call(incidence.get_prediction, cause).summary_frame)
    walk.call(walk.call(incidence.get_standardized, cause, TWO_TIMES, "60s").summary_frame)
    walk.call(incidence.evaluate, cause, calls)
    walk.step("compare", lambda: tfh.compare(incidence, data=calls, folds=2).summary())
    walk.call(walk.call(incidence.bootstrap, 5).get_prediction, cause, TWO_TIMES, "60s")


def walk_the_queue(walk, res, calls):
    patience = walk.call(res.get_distribution, "10:00")
    walk.members(patience, "knots rates at_zero unit mean median rvs")
    for method in "cdf sf pdf cumhazard ppf isf scaled".split():  # noqa: SIM905
        walk.call(getattr(patience, method), 0.5)
    queue = walk.call(tfh.queueing.mmng, 1 / 30, 1 / 190, 8, patience)
    walk.members(
        queue,
        """arrival_rate service_rate agents p_wait p_abandon p_abandon_given_wait mean_wait mean_wait_served
        mean_queue occupancy""",
    )
    walk.call(queue.service_level, 20)

    idle = (
        "an interval with no calls has no shares of them",
        lambda _: (res.model.table.arrivals == 0)[:, None],
    )
    plan = walk.step("staffing", lambda: tfh.queueing.staffing(res, 190, max_abandon=0.05), nan=idle)
    assert ((plan.agents > 0) == (res.model.table.arrivals > 0)).all()
    replayed = walk.call(tfh.queueing.replay, res, calls, plan)
    walk.members(replayed, "total excluded")
    walk.members(replayed, "table", nan=idle)
    walk.call(tfh.queueing.plot_staffing, plan)


def walk_files(walk, res, calls, folder):
    log = folder / "calls.csv"
    calls.to_csv(log, index=False)
    assert len(walk.call(tfh.read_calls, log)) == len(calls)
    for command in (["fit", "--formula", res.model.formula], ["staff", "--max-abandon", "5%"]):
        with (
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            status = main([*command, str(log), "--out", str(folder / "out")])
        assert (status, other_warnings(err.getvalue())) == (0, [])
        walk.step(f"tfhazards {command[0]}", out.getvalue)
    for file in (folder / "out").glob("*.csv"):
        idle = ("an interval with no calls has no shares of them", lambda plan: plan[["arrival_rate"]] == 0)
        walk.step(file.name, lambda file=file: pd.read_csv(file), nan=idle if file.stem == "plan" else None)

    walk.call(res.save, folder / "fit.tfh")
    walk.call(tfh.TFHazardsResults.load, folder / "fit.tfh")
    walk.members(res, "remove_data")
    for bare in (walk.call(tfh.load, folder / "fit.tfh"), res):
        walk.members(bare, "summary bse plot plot_histograms")
        walk.call(bare.evaluate, calls)
        walk.members(bare, "predict bootstrap resid_martingale", refused="needs the rows")


@EACH_MONTH
@pytest.mark.parametrize("cause", ["abandoned", pytest.param("answered", marks=pytest.mark.slow)])
def test_the_plain_formula_goes_through_everything(month, cause, tmp_path):
    walk = Walk()
    model = walk.call(tfh.TFHazards.from_formula, PLAIN.format(cause), month)
    res = walk.call(model.fit)
    walk_the_model(walk, model, res)
    walk_the_results(walk, res)
    walk_other_rows(walk, res, month, cause)
    walk_comparisons(walk, res, month, cause)
    walk_the_queue(walk, res, month)
    walk_files(walk, res, month, tmp_path)
    assert walk.faults == []
    assert walk.unvisited() == EXEMPT.keys()


@EACH_MONTH
@pytest.mark.slow
def test_penalized_terms_go_through_everything_that_takes_covariates(month):
    walk, calls = (
        Walk(),
        month.assign(date=month.arrival.dt.day, x=np.random.default_rng(0).normal(size=len(month))),
    )
    formula = (
        "Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(stop=300s) + auto(service, x) + frailty(date)"
    )
    res = walk.call(walk.call(tfh.TFHazards.from_formula, formula, calls).fit)
    walk.members(
        res,
        """summary random_effects bse conf_int resid_martingale predict get_prediction wald_test_terms
        test_proportional plot plot_effects plot_slices plot_diagnostics plot_survival""",
    )
    walk.call(walk.call(res.get_standardized, {"x": [-1, 1]}, "60s", "rmst").summary_frame)
    no_bend = (
        "only a number can bend, and a frailty cannot change",
        lambda table: table.columns.str.startswith("pvalue_"),
    )
    walk.members(res, "smooth_terms", nan=no_bend)
    for what in ("duration", "auto(service)", "s(x)", "tv(x)", "tv(service)"):
        walk.call(res.conf_band, what)
    walk.call(res.evaluate, calls)
    walk.members(walk.step("bootstrap", lambda: res.bootstrap(10, n_jobs=1, progress=False)), "summary plot")
    assert walk.faults == []


def test_the_walk_sees_each_kind_of_fault(res):
    walk = Walk()
    walk.step("a", lambda: pd.DataFrame({"x": [1, np.nan]}))
    walk.step("b", lambda: [res.summary(title="NaN")])
    walk.step("c", lambda: np.exp(np.log(np.zeros(1))))
    walk.step("d", res.plot_effects)
    walk.step("e", lambda: np.array([np.nan, np.nan]), nan=("only the first", lambda _: [True, False]))
    walk.step("f", res.summary, refused="no covariate")
    walk.step("g", lambda: pd.Series([1, np.inf]))
    walk.step("h", lambda: plt.subplots()[1].plot([1, np.nan, np.nan])[0].figure)
    assert [fault[0] for fault in walk.faults] == list("abcdefgh")
    walk.members(res, "llf")
    assert {"TFHazardsResults.aic", "staffing", "Scree"} <= walk.unvisited()
    assert "TFHazardsResults.llf" not in walk.unvisited()
