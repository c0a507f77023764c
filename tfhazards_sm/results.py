"""A fitted surface, and the ways in to everything that builds on it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

import tfhazards_sm.model as models
from tfhazards_sm._typing import (
    Data,
    Moment,
    Panels,
    PerRow,
    Seed,
    Times,
)
from tfhazards_sm.archive import file as archive
from tfhazards_sm.archive.file import File
from tfhazards_sm.archive.schema import Inference
from tfhazards_sm.base.plotted import PlottedResults
from tfhazards_sm.errors import TFHazardsError
from tfhazards_sm.fit.distribution import WaitDistribution, distributions
from tfhazards_sm.fit.holdout import holdout_loglike
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.fit.solving import smoothing_of
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.inference import analytic, residuals, terms
from tfhazards_sm.inference.bands import layer_index
from tfhazards_sm.inference.bootstrap import Bootstrap
from tfhazards_sm.inference.contract import optional_attribute, statsmodels_keywords
from tfhazards_sm.inference.drawing import over_calls, seen_at
from tfhazards_sm.inference.nested import lr_test
from tfhazards_sm.inference.proportional import proportionality
from tfhazards_sm.inference.resampling import resample
from tfhazards_sm.inference.scree import Scree, scree
from tfhazards_sm.inference.summary import summarize
from tfhazards_sm.scoring import evaluation
from tfhazards_sm.solvers.threads import one_blas_thread
from tfhazards_sm.tables.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TFHazardsResults(PlottedResults):
    """What `TFHazards.fit` returns. Hazards are per unit of the wait, at covariates of 0.

    Attributes
    ----------
    params : Series
        The covariates' effects, any frailty's levels, then U and V row by row, named as in `U1_0`
        (layer 1, bin 0).
    llf, edf, aic, bic : float
        The log-likelihood without penalty, the effective degrees of freedom, and the two
        criteria that use them.
    nobs : int
        The number of calls on the grid. Rows that continue each other under `id` count once.
    converged : bool
    iterations : int
    cov_type : str
        `"day"`, `"nonrobust"` or `"cluster"`: what the standard errors allow for. With robust errors for
        subjects or weighted rows, those are the clusters, and `n_groups` counts them.
    smoothing : list of pairs
        The (arrival, duration) smoothing parameters of each layer, as `fit` takes them.
    period : float or None
        That of the shape which repeats along the duration, in the unit of the wait. None if none was
        stated or found.
    """

    model: models.TFHazards

    def __init__(self, model: models.TFHazards, record: Fit, use_t: bool | None = None) -> None:
        super().__init__(model, record, use_t)
        solution, self.n_groups = record.solution, record.n_groups
        self.method, self.rank, self.nobs = record.settings.method, record.settings.rank, model.nobs
        self.cov_type = "cluster" if record.n_groups else "day" if solution.dispersion else "nonrobust"
        self.converged, self.iterations = solution.converged, solution.iterations
        self.mle_retvals = {"converged": self.converged, "iterations": self.iterations}
        self.mle_settings = {
            "optimizer": self.method,
            "maxiter": record.settings.maxiter,
            "tol": record.settings.tol,
        }
        self.period, self.smoothing = record.period, smoothing_of(record)
        self.edf = self.df_model = solution.edf
        self.df_resid, self.aic, self.bic = self.nobs - self.edf, record.aic, record.bic

    def __repr__(self) -> str:
        return f"<TFHazardsResults: {self.model.formula}, rank {self.rank}, {self.method}>"

    @property
    def llf(self) -> float:
        return self.record.llf

    @property
    def hazard(self) -> pd.DataFrame:
        """The m x p surface, labelled like `model.table.rates`."""
        return self.record.grid.frame(self.record.hazard)

    @property
    def arrival_factors(self) -> pd.DataFrame:
        """U, one column a layer. The first has mean 1: it is the hazard relative to the average bin."""
        return pd.DataFrame(
            self.record.factors.u, self.record.grid.arrival.labels, layer_index(self.rank), copy=True
        )

    @property
    def duration_factors(self) -> pd.DataFrame:
        """V, one column a layer. At rank one it is the hazard averaged over the arrival bins."""
        return pd.DataFrame(
            self.record.factors.v, self.record.grid.duration.labels, layer_index(self.rank), copy=True
        )

    @property
    def history(self) -> pd.DataFrame:
        """One row an iteration: `primal`, `dual` and `rho` for admm; `loglike_gain` and `change` for reml."""
        return pd.DataFrame(
            self.record.solution.history, pd.RangeIndex(1, self.iterations + 1, name="iteration")
        )

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The expected number of events in each cell."""
        return self.record.grid.frame(self.record.expected)

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """(observed - expected) / sqrt(expected) by cell; NaN without exposure."""
        return self.record.grid.frame(residuals.pearson(self.model.table.counts, self.record.expected))

    @property
    def resid_deviance(self) -> pd.DataFrame:
        """Signed roots of the Poisson deviance by cell; NaN without exposure."""
        return self.record.grid.frame(residuals.deviance(self.model.table.counts, self.record.expected))

    @property
    @optional_attribute
    def resid_martingale(self) -> pd.Series:
        """Each row's event indicator less its cumulative hazard, unweighted, for the rows used."""
        return residuals.martingale(self.record)

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """A row for each penalized term, each column in `auto`, and each unpenalized spline.

        `edf` is the degrees of freedom that it uses. `sd` is its size: the standard deviation of its log
        hazard ratio among the rows, or for a frailty that of the levels' normal distribution. `pvalue` tests
        that it has no effect, `pvalue_bend` that it is straight, and `pvalue_change` that it is the same at
        all durations. Those two are NaN where there is no such freedom. If a column is in several terms, the
        tests are of its whole effect.
        """
        return terms.smooth_terms(self.record)

    @property
    @optional_attribute
    def random_effects(self) -> pd.DataFrame:
        """For each level of a `frailty`: its log hazard ratio as `estimate`, with `std_err` and `term`."""
        return terms.random_effects(self.record)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Report:
        """One screen on the data, the fit and the effects, with `as_text`, `as_html` and `as_latex`."""
        return summarize(self.record, alpha, title, self._freedom)

    @one_blas_thread()
    def holdout_loglike(self, newdata: Data, freq_weights: PerRow | None = None) -> float:
        """The log-likelihood of other calls on this fit's grid.

        What lies outside the grid adds nothing, as in `llf`, and a warning counts it. To set fits on
        different grids side by side, use `tfh.compare` with `data=`.
        """
        return holdout_loglike(self.record, newdata, freq_weights)

    def evaluate(
        self,
        newdata: Data,
        times: Times | None = None,
        *,
        id: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
    ) -> pd.Series:
        """The `log_score`, `brier`, `concordance` and `auc` of this fit on these rows, as in `tfh.compare`.

        On the fit's own rows they flatter it. `times` are by default up to ten quantiles of the events.
        `id`, `weights` and `freq_weights` are as in `from_formula`. By default they are the fit's own
        columns, where these rows have them.
        """
        return evaluation.evaluate(self.record, newdata, times, Structure(freq_weights, weights, id))

    def compare_lr_test(self, restricted: TFHazardsResults) -> tuple[float, float, int]:
        """The likelihood-ratio statistic, p-value and df, against a fit of the same rows with fewer terms.

        Both are fitted again with this fit's smoothing, so that only the terms differ. If `restricted`
        lacks the second time scale, that enters as its four slowest waves, unpenalized: smoothing chosen
        from the data would make the test reject too often. The statistic is scaled for this fit's days,
        clusters or weights, as by Rao and Scott. Both fits must have the same penalized terms, whose own
        tests are in `smooth_terms`.
        """
        if not isinstance(restricted, TFHazardsResults):
            raise TFHazardsError(f"restricted must be a TFHazards fit, not {type(restricted).__name__}.")
        return lr_test(self.record, restricted.record)

    def conf_band(
        self,
        what: str,
        alpha: float = 0.05,
        simultaneous: bool = False,
        seed: Seed = 0,
        covariates: Data | None = None,
        *,
        as_drawn: bool = False,
    ) -> pd.DataFrame:
        """An analytic band. It allows for days, clusters and weights as `cov_type` does.

        Parameters
        ----------
        what : {"arrival", "duration", "hazard"} or str
            Or a term, for its log hazard ratio. `"s(x)"`, `"auto(x)"` or a spline gives it along x, against
            the average row. `"tv(x)"` gives it by duration bin, for one unit of x or against the first level,
            and also serves a column in `auto`. `"strata(g)"` gives it by level and bin, against the average.
        alpha : float
        simultaneous : bool
            Cover all the rows at once, rather than each.
        seed : int
            For the draws behind a simultaneous band.
        covariates : dict or one-row DataFrame, optional
            Whose hazard it is. By default, that at covariates of 0, as `hazard` is.
        as_drawn : bool
            Give the numbers that `plot` draws: factors that are scaled over the calls, where those of
            `arrival_factors` count the bins alike, and by default for the plot's covariates.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, for each bin (and layer, above rank one) or cell.
        """
        x, offset, _ = seen_at(self.record, covariates, typical=as_drawn)
        fit = over_calls(self.record) if as_drawn else self.record
        return analytic.conf_band(fit.at(x, offset), what, alpha, simultaneous, seed, self._freedom)

    def test_proportional(self) -> pd.DataFrame:
        """Test whether each term's effect changes with the duration, as R's `cox.zph` does.

        It is a score test against a trend in the pooled share that has had the event, and allows for
        what `cov_type` does. For a `tv` term, it is Wald's test that the curve is level. A penalized term
        that may change has the test of `smooth_terms`, that of `s(x)` is of its line, and a frailty has none.

        Returns
        -------
        DataFrame
            A row for each term and one named `GLOBAL`: `statistic`, `df` and `pvalue`.
        """
        return proportionality(self.record)

    def bootstrap(
        self,
        n_boot: int = 200,
        groups: PerRow | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit to resampled data, selecting the surface's smoothing again each time.

        Parameters
        ----------
        n_boot : int
        groups : "day" or array_like, optional
            Resample whole days, or the clusters that one label a row defines. The default
            resamples the fit's clusters, else the levels of its frailty, else its subjects, else its
            calls. That understates the error when a day's calls share a queue.
        seed : int or Generator, optional
            A seed gives the same result for any `n_jobs`.
        n_jobs : int, optional
            Processes, as in joblib. By default all cores, if the run is long enough to gain.
        progress : bool
            Show a progress bar once a run has lasted a few seconds.

        Returns
        -------
        Bootstrap
        """
        return Bootstrap(resample([self.record], n_boot, groups, seed, n_jobs, progress))

    def scree(self, max_rank: int = 3, alpha: float = 0.01, seed: Seed = 0) -> Scree:
        """Singular values of the raw rates, and of the residuals after each rank.

        A rank is enough when the leading singular value of its residuals lies below the
        1 - `alpha` quantile of those simulated from its fit, with `seed`.
        """
        return scree(self.record, max_rank, alpha, seed)

    def get_distribution(
        self,
        at: Moment | None = None,
        covariates: Data | None = None,
        before: float | None = None,
        after: float | None = None,
    ) -> WaitDistribution:
        """The waiting-time distribution of one arrival interval.

        Parameters
        ----------
        at : str, time, number or date
            Any point of the interval, such as `"10:00"`. Not needed without an arrival axis.
        covariates : dict or one-row DataFrame, optional
            A value for each column that the covariates use.
        before, after : float, optional
            The hazard before the start and after the stop of the duration axis, where the fit
            says nothing. By default, its mean over the nearest bins that hold 100 events in all.

        Returns
        -------
        WaitDistribution
        """
        return distributions(self.record, [self.record.data.reader.row_at(at)], covariates, before, after)[0]

    def remove_data(self) -> None:
        """Forget the rows. The table stays, so the fit still summarizes, predicts and plots."""
        # Other fits of the same model keep their rows.
        self.record = self.record.without_rows()
        self.model = type(self.model)(self.record.data, self.rank)

    @statsmodels_keywords(fname="path")
    def save(self, path: File, remove_data: bool = False) -> None:
        """Write the fit to an archive for `tfh.load`, with no pickle and never any rows.

        `path` may be a file open for writing bytes. `remove_data` also drops the rows from this object,
        as in statsmodels.
        """
        stated = None if self._stated_df is None else float(self._stated_df)
        archive.save(self.record, Inference(bool(self.use_t), stated, float(self.scale)), path)
        if remove_data:
            self.remove_data()

    @classmethod
    @statsmodels_keywords(fname="path")
    def load(cls, path: File, trusted: bool = False) -> TFHazardsResults:
        """The same as `tfh.load`."""
        return load(path, trusted)

    def plot_histograms(self, ax: Panels = None) -> Figure:
        """Draw the histograms of waits and of arrivals, on two axes."""
        return self.model.plot_histograms(ax)


def load(path: File, trusted: bool = False) -> TFHazardsResults:
    """Read a fit written by `res.save`.

    Loading runs nothing from the file. When its formula is first needed, as by `predict`, it may
    only compute, on copies of your data: anything else, such as opening a file, is refused. That is
    a guard, and not a sandbox.

    Parameters
    ----------
    path : str, path or file
    trusted : bool
        Let the saved formula run any Python.

    Returns
    -------
    TFHazardsResults
        Without the rows of the data, so what needs them, such as the bootstrap, says so.
    """
    fit, inference = archive.load(path, trusted)
    res = TFHazardsResults(models.TFHazards(fit.data, fit.settings.rank), fit, inference.use_t)
    res.scale = inference.scale
    if inference.df is not None:
        res.df_resid_inference = inference.df
    return res
