"""The bootstrap by row, subject or cluster, and the intervals that it gives."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tfhazards_sm._typing import (
    Array,
    Data,
    Panels,
    PerRow,
    Times,
)
from tfhazards_sm.errors import TFHazardsError, check_alpha
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.axes import ClockAxis, axis_word
from tfhazards_sm.inference.answers import Answers, mean_target
from tfhazards_sm.inference.bands import Band, largest_standardized, simultaneous_level
from tfhazards_sm.inference.drawing import BandSource, band_words, drawing, over_calls, seen_at
from tfhazards_sm.inference.resampling import Resamples
from tfhazards_sm.inference.spread import levels_were_drawn
from tfhazards_sm.inference.terms import as_ratios
from tfhazards_sm.plots.fit import components
from tfhazards_sm.prediction import PredictionResults, StandardizedResults
from tfhazards_sm.quantities.pairs import After
from tfhazards_sm.quantities.rows import target_of
from tfhazards_sm.quantities.scales import critical_value
from tfhazards_sm.solvers.factors import align
from tfhazards_sm.tables.figures import effects_block
from tfhazards_sm.tables.report import Block, Report, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Bootstrap:
    """Replicates of a fit, aligned to it in order, sign and scale.

    Intervals are centred on the estimate, with the root mean square distance of the replicates
    from it as the standard error; with G clusters they use Student's t on G - 1 degrees of
    freedom. `percentile=True` gives the paper's percentile intervals instead.

    Attributes
    ----------
    n_boot, n_failed : int
        The replicates asked for, and those that failed and are left out.
    failures : dict
        The number that failed, by reason.
    params : DataFrame
        One row for each replicate that succeeded. A frailty's levels are NaN if they were drawn whole.
    """

    def __init__(self, resamples: Resamples) -> None:
        self._resamples, (fit,), good = resamples, resamples.fits, [each for (each,) in resamples.good]
        self._fit, self._unit, self.n_groups = fit, resamples.unit, resamples.n_groups
        self.failures, self.n_failed = resamples.failures, resamples.n_failed
        self.n_boot = len(good) + self.n_failed
        self._effects, self._u, v, floor, copies = (np.array(values) for values in zip(*good, strict=True))
        of_levels = self._effects[:, self._effects.shape[1] - copies.shape[1] :]
        of_levels[np.isfinite(copies)] = np.nan  # their rows are never resampled
        self._v, self._floor = v / fit.width, floor / fit.width
        flat = np.hstack([self._effects, self._u.reshape(len(good), -1), self._v.reshape(len(good), -1)])
        self.params = pd.DataFrame(flat, columns=fit.params.index)

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.n_boot} replicates by {self._unit}, {self.n_failed} failed>"

    def _spread(self, errors: Array) -> Array:
        few_clusters = self.n_groups / (self.n_groups - 1) if self.n_groups else 1.0
        return np.sqrt((errors**2).mean(axis=0) * few_clusters)

    def _critical(self, alpha: float) -> float:
        return critical_value(alpha, self.n_groups and self.n_groups - 1)

    def _limits(self, errors: Array, alpha: float, percentile: bool) -> Array:
        if percentile:
            return np.quantile(errors, [alpha / 2, 1 - alpha / 2], axis=0)
        return np.outer([-1, 1], self._critical(alpha) * self._spread(errors))

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the fit's `params`."""
        return pd.Series(self._spread((self.params - self._fit.params).to_numpy()), index=self.params.columns)

    def conf_int(self, alpha: float = 0.05, percentile: bool = False) -> pd.DataFrame:
        """Intervals for the fit's `params`, in statsmodels' two columns."""
        check_alpha(alpha)
        estimate = self._fit.params.to_numpy()
        limits = estimate + self._limits(self.params.to_numpy() - estimate, alpha, percentile)
        return pd.DataFrame(limits.T, index=self.params.columns)

    def _values(
        self, fit: Fit, band: Band, what: str, x: Array, offset: float
    ) -> Iterator[tuple[slice, Array]]:
        """Replicates of a quantity, a stretch of its entries at a time: all the surfaces may not fit."""
        u, v, floor = self._u, self._v, self._floor
        if band.curve:
            yield slice(None), band.curve.at(self._effects)
            return
        if x.any() or offset or fit.factor_weights is not None:
            linear = fit.data.reader.design.linear
            factor = np.exp([linear(x[None], np.array([offset]), effects).T for effects in self._effects])
            if np.isnan(factor).any():
                raise levels_were_drawn("conf_band")
            estimate = fit.at(x, offset).factors
            moved = [align(left, right, estimate) for left, right in zip(u, v * factor, strict=True)]
            u, v, floor = (
                np.array([each.u for each in moved]),
                np.array([each.v for each in moved]),
                floor * factor.min(axis=(1, 2)),
            )
        if what != "hazard":
            yield slice(None), (u if what == "arrival" else v).reshape(len(u), -1)
            return
        m, p = fit.grid.shape
        for row in range(m):
            yield (
                slice(row * p, row * p + p),
                np.maximum(np.einsum("nl,nkl->nk", u[:, row], v), floor[:, None]),
            )

    def conf_band(
        self,
        what: str,
        alpha: float = 0.05,
        simultaneous: bool = False,
        percentile: bool = False,
        covariates: Data | None = None,
        *,
        as_drawn: bool = False,
    ) -> pd.DataFrame:
        """A band for `"arrival"`, `"duration"`, `"hazard"` or a term, as the fit's `conf_band`."""
        x, offset, _ = seen_at(self._fit, covariates, typical=as_drawn)
        return self._band(
            over_calls(self._fit) if as_drawn else self._fit, x, offset, what, alpha, simultaneous, percentile
        )

    def _band(
        self,
        fit: Fit,
        x: Array,
        offset: float,
        what: str,
        alpha: float,
        simultaneous: bool,
        percentile: bool = False,
    ) -> pd.DataFrame:
        band = Band(fit.at(x, offset), what, alpha)
        if simultaneous and percentile:
            raise TFHazardsError(
                "Percentile bands are pointwise: choose simultaneous or percentile, not both."
            )
        limits, largest = np.empty((2, len(band.estimate))), np.zeros(len(self._u))
        for part, values in self._values(fit, band, what, x, offset):
            errors = band.errors(values, part)
            limits[:, part] = self._limits(errors, alpha, percentile)
            largest = np.maximum(largest, largest_standardized(errors, np.sqrt((errors**2).mean(axis=0))))
        if simultaneous:
            limits *= self._critical(simultaneous_level(largest, alpha, "higher")) / self._critical(alpha)
        return band.frame(*limits)

    def get_prediction(
        self,
        newdata: Data | None = None,
        which: str = "hazard",
        times: Times | None = None,
        conditional_after: After = None,
    ) -> PredictionResults:
        """As the fit's `get_prediction`, with errors from the replicates."""
        return self._resamples.answers.prediction(newdata, target_of(which), times, conditional_after)

    def get_standardized(
        self,
        at: Mapping[str, object] | None,
        times: Times,
        which: str = "survival",
        newdata: Data | None = None,
        contrast: str | None = None,
        *,
        id: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
    ) -> StandardizedResults:
        """As the fit's `get_standardized`. The sampling of subjects is added to the replicates' spread."""
        stated = Structure(freq_weights, weights, id)
        return self._resamples.answers.standardized(at, times, mean_target(which), newdata, contrast, stated)

    def summary(self, alpha: float = 0.05) -> Report:
        """How the data were resampled, the typical errors of the factors, and the effects' intervals."""
        fit = self._fit
        check_alpha(alpha)
        clusters = f" ({self.n_groups:,} of them)" if self.n_groups else ""
        heading = wrapped("Formula:", fit.data.formula.text)
        heading += [
            ["Resampled:", f"{self._unit}s{clusters}"],
            ["Replicates:", f"{self.n_boot:,}, of which {self.n_failed:,} failed"],
        ]
        rows = []
        for what, replicates, estimate in (
            ("arrival", self._u, fit.factors.u),
            ("duration", self._v, fit.factors.v),
        ):
            relative = self._spread(replicates[:, :, 0] / estimate[:, 0] - 1)
            rows.append(
                [f"{axis_word(fit.grid, what)} factor", f"{np.median(relative):.1%}", f"{relative.max():.1%}"]
            )
        blocks = [
            Block(heading, aligns="ll"),
            Block(rows, ["Relative standard error, layer 1", "Median bin", "Worst bin"]),
        ]
        notes = [f"Warning: {self._resamples.failure_note}"] if self.n_failed else []
        if len(shown := as_ratios(fit)):
            errors, limits = self.bse.iloc[shown], self.conf_int(alpha).to_numpy()[shown]
            freedom, effects = self.n_groups - 1 if self.n_groups else None, fit.solution.effects[shown]
            blocks.append(
                effects_block(list(errors.index), effects, errors.to_numpy(), limits, alpha, freedom)
            )
            notes.append("HR is the hazard ratio, exp(coef), and the interval is for it.")
        if len(shown) < len(fit.solution.effects):
            notes.append("For the band of a curve, give its term to conf_band.")
        if self._unit in ("call", "subject") and isinstance(fit.grid.arrival, ClockAxis):
            notes.append(
                f"Resampling {self._unit}s takes them to be independent. If one day's calls share a queue, "
                'use groups="day".'
            )
        return Report("Bootstrap Results", blocks, notes)

    def plot(
        self,
        ax: Panels = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Data | None = None,
        log: bool = False,
    ) -> Figure:
        """Draw both components with their bands, as the fit's `plot` would; returns the figure."""
        return components(
            drawing(self._fit, covariates, log, *bootstrap_bands(self._fit, self, alpha, simultaneous)), ax
        )


def bootstrap_answers(fit: Fit, boot: Bootstrap) -> Answers:
    """For a plot of this fit."""
    if not isinstance(boot, Bootstrap) or boot._fit.solution is not fit.solution:  # noqa: SLF001
        raise TFHazardsError("bands must be True, False, or the result of this fit's bootstrap().")
    return boot._resamples.answers  # noqa: SLF001


def bootstrap_bands(fit: Fit, boot: Bootstrap, alpha: float, simultaneous: bool) -> tuple[BandSource, str]:
    """A source of bands for a plot of this fit, and words for them."""
    bootstrap_answers(fit, boot)
    band, unit = boot._band, boot._unit  # noqa: SLF001
    source = partial(band, over_calls(fit), alpha=alpha, simultaneous=simultaneous)
    return source, f"{band_words(alpha, simultaneous)} by {unit}"
