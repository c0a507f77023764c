"""The model: data on a grid, a likelihood, and `fit`."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import (
    DataError,
    NotAvailableError,
    TFHazardsError,
    check_choice,
    check_count,
    listing,
    warn,
)
from tfhazards_sm.fit import build
from tfhazards_sm.fit.estimability import redundant_column
from tfhazards_sm.fit.likelihood import Likelihood, unpack
from tfhazards_sm.formula.scope import as_frame
from tfhazards_sm.grid.axes import MOST_ARRIVAL_BINS
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.inference.clusters import cluster_robust
from tfhazards_sm.prediction import Prediction
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.solvers.penalties import hat_count
from tfhazards_sm.solvers.sample import Effects, Sample, Settings
from tfhazards_sm.solvers.smoothing import per_layer
from tfhazards_sm.solvers.solve import solve
from tfhazards_sm.solvers.threads import one_blas_thread

if TYPE_CHECKING:
    from tfhazards_sm.inference.rank import RankSelection


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < np.inf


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
        The number of calls on the grid; for a model made from a table, of events.
    endog : (m * p,) array
        The events in each cell.
    exog : (nobs, q) array or None
        The covariates.
    """

    def __init__(self, parts: build.GriddedData, rank: int = 1) -> None:
        if not isinstance(parts, build.GriddedData):
            raise TFHazardsError("Make a model with TFHazards.from_formula or TFHazards.from_table.")
        check_count("rank", rank)
        if rank > MOST_ARRIVAL_BINS:
            raise DataError(f"rank={rank} is above the size of any grid.")
        formula = parts.reader.formula
        if rank > 1 and (formula.additive or formula.arrival is None):
            raise formula.error(f"rank={rank} needs both axes joined by *; this formula is of rank one.", "")
        super().__init__(parts.table.counts.ravel())
        self._parts, self.rank = parts, int(rank)
        self.table, self.formula, self.nobs = parts.table, formula.text, parts.table.nobs
        names = parts.reader.design.names
        self.exog = parts.spells.x if names and parts.spells is not None else None
        self.data.ynames = formula.response
        self.data.xnames = names + [
            f"{letter}{layer + 1}_{index}"
            for letter, size in zip("UV", self.table.grid.shape, strict=True)
            for index in range(size)
            for layer in range(rank)
        ]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        rank: int = 1,
        subset: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> TFHazards:
        """Tabulate calls on the grid that a formula describes.

        Parameters
        ----------
        formula : str
            Such as `"Surv(wait, abandoned) ~ tod(arrival, 15min) * dur(1s) + C(priority)"`.
            Names are looked up in `data`, then among the caller's variables.
        data : DataFrame
            A pandas or Dask frame, one row a call. It is neither changed nor kept.
        rank : int
            The number of layers.
        subset : array_like or str, optional
            The rows to use: a boolean a row, index labels, or a condition for `DataFrame.query`.
        freq_weights : array_like or str, optional
            How many calls each row stands for, or the name of a column that says so.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value that the formula uses. Dropped rows are
            counted in `table.excluded`.
        """
        spec = build.ModelSpec.of(formula, subset, freq_weights, missing)
        if hasattr(data, "npartitions"):
            from tfhazards_sm.fit.partitions import from_partitions

            return cls(from_partitions(spec, data), rank)
        return cls(build.from_frame(spec, as_frame(data)), rank)

    @classmethod
    def from_table(cls, events: Any, exposure: Any, rank: int = 1) -> TFHazards:
        """Make a model from events and time at risk, by arrival bin and duration bin.

        Parameters
        ----------
        events, exposure : (m, p) arrays or DataFrames
            Frames are labelled as in `model.table`. With arrays, the arrival bins are numbered
            from 0 and each duration bin is one unit of the exposure wide. `predict` then reads
            columns named `arrival` and `wait`.
        rank : int
        """
        return cls(build.from_arrays(events, exposure), rank)

    @property
    def _effect_names(self) -> list[str]:
        return self._parts.reader.design.names

    def _spells(self, purpose: str) -> Spells:
        if self._parts.spells is None:
            raise NotAvailableError(
                f"{purpose} needs the rows of the data, and this model has none: it was loaded from a file, "
                "made from a table, or had remove_data() called. Fit it again with from_formula."
            )
        return self._parts.spells

    def _forget_rows(self) -> None:
        self._parts = replace(self._parts, spells=None, source_rows=None)
        self.exog = None

    def _unpack(self, params: Any) -> tuple[Array, Array, Array]:
        return unpack(params, self.table.grid.shape, self.rank, len(self._effect_names))

    def _likelihood(self, beta: Array) -> Likelihood:
        return Likelihood(
            self.table, self._spells("A likelihood with covariates") if len(beta) else None, beta
        )

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without penalty, at (effects, then U and V row by row)."""
        beta, u, v = self._unpack(params)
        return self._likelihood(beta).value(u @ v.T)

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        beta, u, v = self._unpack(params)
        return self._likelihood(beta).score(u, v)

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`: singular at a maximum, as U and V can trade scale."""
        beta, u, v = self._unpack(params)
        return self._likelihood(beta).hessian(u, v)

    def information(self, params: Any) -> Array:
        """The observed information, which is minus `hessian`."""
        return -self.hessian(params)

    def predict(self, params: Any, newdata: Any = None, which: str = "hazard", times: Any = None) -> Any:
        """As `TFHazardsResults.predict`, at any parameters."""
        beta, u, v = self._unpack(params)
        return Prediction(
            self, u @ v.T * self.table.grid.duration.width, beta, newdata, which, times
        ).predicted

    def _sample(self) -> Sample:
        if self._parts.unfit_reason:
            raise DataError(self._parts.unfit_reason)
        if not self._effect_names:
            return Sample(self.table.counts, self.table.time)
        effects = Effects(self._spells("A fit with covariates"))
        if problem := redundant_column(self._parts.reader.design, effects):
            raise DataError(problem)
        return Sample(self.table.counts, self.table.time, effects)

    def _settings(
        self,
        method: str = "reml",
        smoothing: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
        arrival_df: int | None = None,
        rho: float | str | None = None,
    ) -> Settings:
        check_choice("method", method, ("reml", "admm"))
        if maxiter is not None:
            check_count("maxiter", maxiter)
        if tol is not None and not _is_positive(tol):
            raise TFHazardsError(f"tol must be a positive number, not {tol!r}.")
        if arrival_df is not None:
            check_count("arrival_df", arrival_df, 2)
        if rho is not None and not _is_positive(rho):
            check_choice("rho, if not a positive number,", rho, ("fixed", "adaptive"))
        if (rho if method == "reml" else arrival_df) is not None:
            raise TFHazardsError('rho belongs to method="admm", and arrival_df to method="reml".')
        grid = self.table.grid
        adaptive = method == "reml" and not self._parts.reader.formula.additive
        layers = per_layer(smoothing, self.rank, adaptive)
        lengths = {np.size(duration) for _, duration in layers} - {1}
        if len(lengths) > 1 or 0 in lengths:
            raise TFHazardsError(
                f"Every layer needs the same number of duration smoothing values; got {listing(lengths)}."
            )
        if lengths:
            hats = lengths.pop()
        elif adaptive and any(duration is None for _, duration in layers):
            hats = hat_count(grid.duration.size, self.table.counts.sum())
        else:
            hats = 1
        return Settings(
            method,
            self.rank,
            layers,
            hats,
            grid.arrival.cyclic,
            grid.duration.zero_bin,
            arrival_df,
            rho or "fixed",
            maxiter,
            tol,
        )

    @one_blas_thread()
    def fit(
        self,
        method: str = "reml",
        smoothing: Any = None,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        arrival_df: int | None = None,
        rho: float | str | None = None,
        disp: bool = False,
    ) -> TFHazardsResults:
        """Estimate the surface and the covariates' effects.

        Parameters
        ----------
        method : {"reml", "admm"}
            Penalized likelihood with adaptive smoothing, or the paper's algorithm.
        smoothing : float, pair, or list of pairs, optional
            Fixes the (arrival, duration) smoothing parameters, for all layers or for each;
            whatever is None is selected. `res.smoothing` has this form.
        cov_type : {"nonrobust", "cluster"}
            The covariance of the covariates' effects.
        cov_kwds : dict, optional
            For clusters, `{"groups": ...}`: `"day"`, or one label a row.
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

        Returns
        -------
        TFHazardsResults
        """
        settings = self._settings(method, smoothing, maxiter, tol, arrival_df, rho)
        check_choice("cov_type", cov_type, ("nonrobust", "cluster"))
        if set(cov_kwds or {}) != ({"groups"} if cov_type == "cluster" else set()):
            raise TFHazardsError(
                'cov_type="cluster" and cov_kwds={"groups": ...} go together, with no other keys.'
            )
        solution, clusters = solve(self._sample(), settings), None
        if cov_kwds:
            solution, clusters = cluster_robust(self, solution, cov_kwds["groups"])
        ending = (
            f"{'converged' if solution.converged else 'did not converge'} in {solution.iterations} iterations"
        )
        if disp:
            print(f"The fit {ending}.")
        if not solution.converged:
            remedy = 'use method="reml"' if method == "admm" else "lower the rank"
            warn(f"The fit {ending}. Raise maxiter, fix the smoothing, or {remedy}.", ConvergenceWarning)
        likelihood = self._likelihood(solution.effects)
        width = self.table.grid.duration.width
        llf = likelihood.value(solution.hazard / width)
        return TFHazardsResults(self, solution, settings, llf, likelihood.exposure / width, clusters)

    def select_rank(
        self, max_rank: int = 3, *, folds: int = 5, seed: Any = 0, **fit_options: Any
    ) -> RankSelection:
        """Fit each rank, and choose among them by cross-validation.

        Parameters
        ----------
        max_rank : int
        folds : int
            Folds hold whole days where the arrivals have dates, and random calls otherwise.
        seed : int
            For random folds.
        **fit_options
            `method`, `smoothing`, `maxiter`, `tol`, `arrival_df` or `rho`, as in `fit`.

        Returns
        -------
        RankSelection
        """
        from tfhazards_sm.inference.rank import select_rank

        return select_rank(self, max_rank, folds, seed, fit_options)

    def plot_histograms(self, ax: Any = None) -> Any:
        """Draw the histograms of waits and of arrivals, on two axes; returns the figure."""
        from tfhazards_sm.plots.fit import histograms

        return histograms(self.table, ax)

    def _row_index(self, purpose: str) -> pd.Index:
        self._spells(purpose)
        if self._parts.source_rows is None:
            raise NotAvailableError(
                f"{purpose} needs single rows, and a model made from a Dask frame keeps only tables."
            )
        return self._parts.source_rows.index[self._parts.source_rows.used]
