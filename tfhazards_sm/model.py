"""The model: data on a grid, a likelihood, and `fit`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

import tfhazards_sm.results as results
from tfhazards_sm._typing import (
    Array,
    Data,
    Panels,
    PerRow,
    Seed,
    Smoothing,
    Times,
)
from tfhazards_sm.columns.frames import as_frame
from tfhazards_sm.errors import (
    TFHazardsError,
    check_choice,
    warn,
)
from tfhazards_sm.fit import build
from tfhazards_sm.fit.arrays import from_arrays
from tfhazards_sm.fit.independence import with_stated_clusters
from tfhazards_sm.fit.likelihood import Likelihood, unpack
from tfhazards_sm.fit.partitions import from_partitions, is_dask
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.fit.solving import check_rank, fit_data, settings_for
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.inference.contract import statsmodels_keywords
from tfhazards_sm.inference.rank import RankSelection, possible_ranks, select_rank
from tfhazards_sm.plots.fit import histograms
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.rows import Prediction, target_of
from tfhazards_sm.quantities.times import read_times
from tfhazards_sm.scoring.deviance import Folds
from tfhazards_sm.solvers.smoothing import layers_of
from tfhazards_sm.solvers.threads import one_blas_thread

if TYPE_CHECKING:
    import dask.dataframe as dd
    from matplotlib.figure import Figure


class TFHazards(LikelihoodModel):
    """A smooth low-rank hazard surface over arrival time and waiting time.

    The hazard of a call with covariates x, in arrival bin j and duration bin k, is
    `exp(x'beta) * sum_l U[j, l] V[k, l]`. Make a model with `from_formula` or `from_table`.

    Attributes
    ----------
    table : EventTable
        Events and exposure on the grid, and the calls left out.
    formula : str
    rank : int
    nobs : int
        The number of calls on the grid, in which rows that continue each other under `id` count once;
        for a model made from a table, of events.
    endog : (m * p,) array
        The events in each cell.
    exog : (nobs, q) array or None
        The covariates.
    """

    def __init__(self, record: GriddedData, rank: int = 1) -> None:
        if not isinstance(record, GriddedData):
            raise TFHazardsError("Make a model with TFHazards.from_formula or TFHazards.from_table.")
        check_rank(record, rank)
        super().__init__(record.table.counts.ravel())
        self.record, self.rank = record, int(rank)
        self.table, self.formula, self.nobs = record.table, record.formula.text, record.table.nobs
        design, spells = record.reader.design, record.spells
        self.exog = None
        if design.names and spells is not None:
            self.exog = spells.x[:, design.source] if design.varying and not design.prior else spells.x
        self.data.ynames, self.data.xnames = record.formula.response, record.param_names(rank)

    @classmethod
    @statsmodels_keywords("drop_cols")
    def from_formula(
        cls,
        formula: str,
        data: Data | dd.DataFrame,
        rank: int = 1,
        subset: PerRow | None = None,
        freq_weights: PerRow | None = None,
        missing: str = "drop",
        id: PerRow | None = None,
        weights: PerRow | None = None,
    ) -> TFHazards:
        """Tabulate calls on the grid that a formula describes.

        Parameters
        ----------
        formula : str
            Such as `"Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s) + C(priority)"`.
            Names are looked up in `data`, then among the caller's variables.
        data : DataFrame
            A pandas or Dask frame, one row a call. It is not changed, and only its covariates are kept.
        rank : int
            The number of layers.
        subset : array_like or str, optional
            The rows to use: a boolean a row, index labels, or a condition for `DataFrame.query`.
        freq_weights : array_like or str, optional
            How many rows each stands for, or the name of a column that says so.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value that the formula uses. Dropped rows are
            counted in `table.excluded`.
        id : array_like or str, optional
            Which rows are one subject: a label a row, or the name of a column. A row that begins where
            another of its subject ends continues it. If subjects have several events, errors are robust.
        weights : array_like or str, optional
            Sampling weights, such as inverse probabilities. Their scale means nothing, and errors are robust.
        """
        spec = build.ModelSpec.of(formula, subset, Structure(freq_weights, weights, id), missing)
        if is_dask(data):
            return cls(from_partitions(spec, data), rank)
        return cls(build.from_frame(spec, as_frame(data)), rank)

    @classmethod
    def from_table(
        cls,
        events: ArrayLike,
        exposure: ArrayLike,
        rank: int = 1,
        labels: str = "right",
        *,
        period: float | str | None = "auto",
    ) -> TFHazards:
        """Make a model from events and time at risk, by arrival bin and duration bin.

        Parameters
        ----------
        events, exposure : (m, p) arrays or DataFrames
            Frames are labelled as in `model.table`. With arrays, the arrival bins are numbered
            from 0 and each duration bin is one unit of the exposure wide. `predict` then reads
            columns named `arrival` and `wait`.
        rank : int
        labels : {"right", "left"}
            Which edges of the duration bins the columns are. Intervals, as from `pd.cut`, and bands
            such as "50-54" give their own.
        period : "auto", float or None
            As in `dur()`, in the unit of the columns.
        """
        check_choice("labels", labels, ("right", "left"))
        return cls(from_arrays(events, exposure, labels, period), rank)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood, without penalty, at (effects, then U and V row by row)."""
        beta, u, v = unpack(params, self.record, self.rank)
        return Likelihood(self.record, beta).value(u @ v.T)

    def score(self, params: ArrayLike) -> Array:
        """The gradient of `loglike`."""
        beta, u, v = unpack(params, self.record, self.rank)
        return Likelihood(self.record, beta).score(u, v)

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivatives of `loglike`: singular at a maximum, as U and V can trade scale."""
        beta, u, v = unpack(params, self.record, self.rank)
        return Likelihood(self.record, beta).hessian(u, v)

    def information(self, params: ArrayLike) -> Array:
        """The observed information, which is minus `hessian`."""
        return -self.hessian(params)

    @statsmodels_keywords(exog="newdata")
    def predict(
        self,
        params: ArrayLike,
        newdata: Data | None = None,
        which: str = "hazard",
        times: Times | None = None,
    ) -> pd.Series | pd.DataFrame:
        """As `TFHazardsResults.predict`, at any parameters."""
        beta, u, v = unpack(params, self.record, self.rank)
        hazard, at = u @ v.T * self.table.grid.duration.width, read_times(times, self.record)
        return Prediction([self.record], newdata, target_of(which), at).predicted([Estimate(hazard, beta)])

    @one_blas_thread()
    @statsmodels_keywords("start_params", "full_output", "fargs", "callback", "retall", "skip_hessian")
    def fit(
        self,
        method: str = "reml",
        smoothing: Smoothing = None,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, PerRow] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        arrival_df: int | None = None,
        rho: float | str | None = None,
        disp: bool = False,
        use_t: bool | None = None,
    ) -> results.TFHazardsResults:
        """Estimate the surface and the covariates' effects.

        Parameters
        ----------
        method : {"reml", "admm"}
            Penalized likelihood with adaptive smoothing, or the paper's algorithm.
        smoothing : float, pair, or list of pairs, optional
            Fixes the (arrival, duration) smoothing parameters, for all layers or for each;
            whatever is None is selected. `res.smoothing` has this form, and gives its fit again,
            with any loop and the variances of any penalized terms; the errors then take those as known.
            A duration given in plain numbers smooths on the scale of the wait alone, and looks for no loop.
            If the formula states a period that `res` did not have, the duration's smoothing is selected.
        cov_type : {"day", "nonrobust", "cluster"}, optional
            Which parts of the data the smoothing, the errors and the tests take to be independent. By
            default the clusters of `cluster(g)`; else the days, if the arrivals have dates on at least
            five; else the subjects or rows, with robust errors if they have `weights` or several events.
            `"day"` insists on days, and `"cluster"` on robust errors. `"nonrobust"` takes rows to be
            independent.
        cov_kwds : dict, optional
            For clusters that the formula does not name, `{"groups": ...}`: `"day"`, or one label a row.
        maxiter : int, optional
            By default 1,000 for reml and 2,000 for admm. A fit that stops here warns.
        tol : float, optional
            For reml, the squared length of a step in standard errors (1e-3); for admm, the
            residuals relative to the surface (1e-4).
        arrival_df : int, optional
            For reml, the most degrees of freedom of an arrival factor (20).
        rho : {"fixed", "adaptive"} or float, optional
            For admm: a value fixed from the data (the default), the paper's schedule, or a number.
        disp : bool
            Print how the iteration ended.
        use_t : bool, optional
            Whether tests and intervals use Student's t, on `res.df_resid_inference` degrees of freedom.
            With clusters, the effects' errors are then the plain sandwich, not widened for few clusters.

        Returns
        -------
        TFHazardsResults
        """
        data = with_stated_clusters(self.record, cov_type, cov_kwds)
        settings = settings_for(
            data, self.rank, method, smoothing, maxiter, tol, arrival_df, rho, cov_type, use_t
        )
        if not data.whole_weights and settings.parts != "cluster":
            warn(
                "freq_weights are not whole numbers, but the smoothing and the errors take them as counts "
                "of rows. For sampling weights, give from_formula weights= in their place."
            )
        start = layers_of(smoothing, self.rank, data.table.counts)
        return results.TFHazardsResults(self, fit_data(data, settings, disp, start), use_t)

    def select_rank(
        self, max_rank: int = 3, *, folds: int = 5, seed: Seed = 0, **fit_options: Any
    ) -> RankSelection:
        """Fit each rank, and choose among them by cross-validation.

        Parameters
        ----------
        max_rank : int
        folds : int
            Folds hold whole clusters, else whole days, else whole subjects, else random calls.
        seed : int
            For random folds.
        **fit_options
            `method`, `smoothing`, `maxiter`, `tol`, `arrival_df` or `rho`, as in `fit`.

        Returns
        -------
        RankSelection
        """
        ranks = possible_ranks(self.record, max_rank)
        data = with_stated_clusters(self.record, fit_options.get("cov_type"), fit_options.get("cov_kwds"))
        split = Folds(data, folds, seed)
        return select_rank([type(self)(self.record, rank).fit(**fit_options).record for rank in ranks], split)

    def plot_histograms(self, ax: Panels = None) -> Figure:
        """Draw the histograms of waits and of arrivals, on two axes; returns the figure."""
        return histograms(self.table, bool(self.record.census and self.record.census.weighted), ax)
