"""Fits beside their baselines, on the same calls, grid and folds."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from tfhazards_sm import baselines
from tfhazards_sm._typing import (
    Array,
    Data,
    Panels,
    PerRow,
    Seed,
    Times,
)
from tfhazards_sm.comparison.heldout import HeldOutScores, held_out, reference_for
from tfhazards_sm.comparison.kinds import cause_to_score, usual_name
from tfhazards_sm.comparison.same_calls import check_same_calls
from tfhazards_sm.errors import DataError, TFHazardsError, listing
from tfhazards_sm.fit.independence import with_shared_parts
from tfhazards_sm.fit.solving import sample_of
from tfhazards_sm.inference.drawing import support_of
from tfhazards_sm.plots import comparison as plots
from tfhazards_sm.progress import progress_bar
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.scoring.deviance import KEPT_SMOOTHING, Folds, Refit
from tfhazards_sm.solvers.kernel import aggregated_hazard
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.solve import solve
from tfhazards_sm.solvers.threads import one_blas_thread
from tfhazards_sm.tables.figures import number
from tfhazards_sm.tables.report import Block, Report, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOG_ADDITIVE, AGGREGATED, RAW = "log-additive", "aggregated (lifelines)", "raw MLE"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of `compare`.

    Attributes
    ----------
    table : DataFrame
        One row a model: `llf`, `edf`, `aic`, `bic`, `cv_deviance` (lower is better), its excess
        `cv_diff` over the best, the standard error `cv_se` of that excess, and `fit_time` in seconds.
    fits : dict
        Each model's results, by the name of its row.
    folds : str
        How the data were split.
    """

    table: pd.DataFrame
    fits: dict[str, Any]
    folds: str

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Report:
        """The table, with notes on reading it."""
        rows = [
            [
                str(name),
                number(row.llf, 0),
                number(row.edf, 0),
                number(row.aic, 0),
                number(row.bic, 0),
                *(number(round(value, 1), 1) for value in (row.cv_deviance, row.cv_diff, row.cv_se)),
                f"{row.fit_time:.3f}",
            ]
            for name, row in self.table.iterrows()
        ]
        first = next(iter(self.fits.values()))
        heading = [*wrapped("Formula:", first.model.formula), ["Folds:", self.folds]]
        notes = [
            f"Best by cross-validation: {self.table['cv_deviance'].idxmin()}. CV dev. "
            "is the held-out deviance, diff "
            "its excess over the best, and se the standard error of that."
        ]
        if np.isinf(self.table["cv_deviance"]).any():
            notes.append("inf: a held-out event fell in a cell to which the model gives no hazard.")
        if first.record.data.effect_names:
            notes.append("The aggregated hazard and the raw MLE ignore the covariates.")
        for name, fit in self.fits.items():
            if name not in (LOG_ADDITIVE, AGGREGATED, RAW) and fit.record.settings.fixes_smoothing:
                notes.append(f"{name} {KEPT_SMOOTHING}")
        header = ["", "Log-lik.", "edf", "AIC", "BIC", "CV dev.", "diff", "se", "Time (s)"]
        return Report("Model Comparison", [Block(heading, aligns="ll"), Block(rows, header)], notes)

    def plot(self, ax: Panels = None) -> Figure:
        """Overlay the components, and set the surfaces side by side; returns the figure.

        `ax` is two axes for the components, then one for each model.
        """
        data = next(iter(self.fits.values())).record.data
        table = data.table
        # Models with covariates are shown for the average caller, as those without them are.
        hazards = {}
        for name, fit in self.fits.items():
            hazard = fit.hazard.to_numpy()
            if name not in (AGGREGATED, RAW) and fit.record.data.has_covariates:
                hazard = hazard * fit.record.expected.sum() / np.vdot(table.time, fit.record.solution.hazard)
            hazards[name] = hazard
        return plots.comparison(hazards, table, support_of(data), ax)


def _usual_name(model: object, ranks_differ: bool) -> str:
    if not isinstance(model, TFHazardsResults):
        return usual_name(model)
    details = [f"rank {model.rank}"] * (ranks_differ or model.rank > 1)
    details += ["ADMM"] * (model.method == "admm")
    details += ["additive"] * model.record.data.formula.additive
    return "tF-Hazards" + (f" ({', '.join(details)})" if details else "")


def _named(models: tuple[Any, ...], names: list[str] | None, taken: tuple[str, ...]) -> dict[str, Any]:
    """The models by name. Those of the baselines are `taken`."""
    if names is None:
        ranks = {model.rank for model in models if isinstance(model, TFHazardsResults)}
        names = [_usual_name(model, len(ranks) > 1) for model in models]
        names = [f"{name} #{place}" if names.count(name) > 1 else name for place, name in enumerate(names, 1)]
    if len(names) != len(models) or len({*names, *taken}) != len(models) + len(taken):
        raise TFHazardsError(
            f"names must hold {len(models)} different names, none of them a baseline's: {listing(taken)}."
        )
    return dict(zip(names, models, strict=True))


def _timed(call: Callable[..., object], *arguments: object) -> tuple[object, float]:
    started = time.perf_counter()
    return call(*arguments), time.perf_counter() - started


@overload
def compare(
    *results: TFHazardsResults,
    names: list[str] | None = ...,
    folds: int = ...,
    seed: Seed = ...,
    data: None = ...,
    progress: bool = ...,
) -> Comparison: ...
@overload
def compare(
    *results: object,
    names: list[str] | None = ...,
    folds: int = ...,
    seed: Seed = ...,
    data: Data,
    groups: PerRow | None = ...,
    times: Times | None = ...,
    test: Data | None = ...,
    progress: bool = ...,
    cause: str | None = ...,
) -> HeldOutScores: ...
@overload
def compare(
    *results: object,
    names: list[str] | None = ...,
    folds: int = ...,
    seed: Seed = ...,
    groups: PerRow | None = ...,
    times: Times | None = ...,
    test: Data,
    progress: bool = ...,
    cause: str | None = ...,
) -> HeldOutScores: ...
def compare(
    *results: Any,
    names: list[str] | None = None,
    folds: int = 5,
    seed: Seed = 0,
    data: Data | None = None,
    groups: PerRow | None = None,
    times: Times | None = None,
    test: Data | None = None,
    progress: bool = True,
    cause: str | None = None,
) -> Comparison | HeldOutScores:
    """Compare models by how they predict rows that they have not seen.

    With `data`, any mix of models is fitted again in each fold, and scored on the same rows at the same
    times. With `test`, they are scored as they are. With neither, fits on one grid are refitted beside the
    log-additive baseline, lifelines' aggregated hazard and the raw MLE.

    Parameters
    ----------
    *results
        TFHazards fits. With `data` or `test`, also the results of `fit_groups` and of statsmodels' `PHReg`,
        fitted models of lifelines and of scikit-survival, and functions of `(train, test, times)` that
        return survival as rows x times. If any is a `cumulative_incidence`, one cause's incidence is scored
        instead, and functions return that.
    names : list of str, optional
        A name for each model.
    folds : int
        Folds hold our fits' whole clusters, else whole days, else whole subjects, else random rows.
    seed : int
        For random folds.
    data : DataFrame, optional
        The rows, with every column that any model uses.
    groups : str or array_like, optional
        A column of the rows scored, or one label a row: rows with one label stay in one fold.
    times : array_like, optional
        Durations at which to score. By default up to ten, at quantiles of the events.
    test : DataFrame, optional
        Other rows, on which to score the models without refitting them. `data` is then only handed to
        functions as `train`, and to the few models that cannot predict without their own rows.
    progress : bool
        Show a progress bar once a run has lasted a few seconds.
    cause : str, optional
        Under competing risks, the cause to score. By default, the first incidence's first.

    Returns
    -------
    Comparison, or with `data` or `test` HeldOutScores
    """
    if not results:
        raise TFHazardsError("compare needs at least one fit.")
    cause = cause_to_score(results, cause)
    if data is not None or test is not None:
        models = _named(results, names, (reference_for(cause),))
        return held_out(models, data, test, groups, times, folds, seed, progress, cause)
    if cause is not None:
        raise TFHazardsError("An incidence is scored on rows: give data= or test= as well.")
    if groups is not None or times is not None:
        raise TFHazardsError("groups and times need the rows: give data= or test= as well.")
    return _with_baselines(results, names, folds, seed, progress)


@one_blas_thread()
def _with_baselines(
    results: tuple[TFHazardsResults, ...], names: list[str] | None, folds: int, seed: Seed, progress: bool
) -> Comparison:
    hint = " To compare models of any kind or grid on the same rows, give data=."
    check_same_calls({f"fit {place}": res for place, res in enumerate(results, 1)}, True, hint)
    import lifelines  # noqa: F401  (now, so that its import is not timed as part of a fit)

    fits = _named(results, names, (LOG_ADDITIVE, AGGREGATED, RAW))
    seed = np.random.default_rng(seed).integers(2**63)
    shared = with_shared_parts([res.record.data for res in results])
    splits = {name: Folds(data, folds, seed) for name, data in zip(fits, shared, strict=True)}
    first, split = results[0], next(iter(splits.values()))
    if len({(other.unit, other.parts) for other in splits.values()}) > 1:
        raise DataError(
            "The fits cannot share folds: they do not all have the same dates, subjects and clusters."
        )
    seconds = {
        name: _timed(solve, sample_of(res.record.data), res.record.settings)[1] for name, res in fits.items()
    }
    for name, baseline in (
        (LOG_ADDITIVE, baselines.log_additive),
        (AGGREGATED, baselines.aggregated),
        (RAW, baselines.raw),
    ):
        fits[name], seconds[name] = _timed(baseline, first)

    scores = {}
    with progress_bar("Compare", (len(splits) + 1) * split.count, progress) as bar:
        for name, own_split in {**splits, LOG_ADDITIVE: split}.items():
            refit = Refit(fits[name].record.settings)
            (scores[name],) = own_split.score([refit], bar.update)
            refit.report(name)

    def pooled(sample: Sample) -> tuple[Array, Array]:
        return aggregated_hazard(sample.events, sample.exposure, first.record.settings.zero_bin)[0], np.zeros(
            0
        )

    def cellwise(sample: Sample) -> tuple[Array, Array]:
        return sample.events / np.where(sample.exposure > 0, sample.exposure, np.inf), np.zeros(0)

    scores[AGGREGATED], scores[RAW] = split.score([pooled, cellwise])
    best = min(scores.values(), key=lambda score: score.total)
    table = pd.DataFrame(
        [
            [fit.llf, fit.edf, fit.aic, fit.bic, *scores[name].against(best), seconds[name]]
            for name, fit in fits.items()
        ],
        index=pd.Index(list(fits), name="model"),
        columns=["llf", "edf", "aic", "bic", "cv_deviance", "cv_diff", "cv_se", "fit_time"],
    )
    return Comparison(table, fits, split.describe())
