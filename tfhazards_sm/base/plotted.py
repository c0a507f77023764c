"""The part of the results that draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tfhazards_sm._typing import (
    Data,
    Moment,
    Panels,
    PerRow,
    Span,
)
from tfhazards_sm.base.predicted import PredictedResults
from tfhazards_sm.errors import NotAvailableError, check_choice
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.inference import residuals
from tfhazards_sm.inference.answers import Answers
from tfhazards_sm.inference.bands import COMPONENTS
from tfhazards_sm.inference.bootstrap import Bootstrap, bootstrap_answers, bootstrap_bands
from tfhazards_sm.inference.drawing import BandSource, analytic_bands, band_words, drawing
from tfhazards_sm.inference.panels import effect_panels
from tfhazards_sm.inference.spread import Unknown
from tfhazards_sm.inference.survival import survival_by_group
from tfhazards_sm.plots import fit as plots
from tfhazards_sm.plots import scores as score_plots
from tfhazards_sm.plots.effects import effects as draw_effects
from tfhazards_sm.plots.survival import survival as draw_survival
from tfhazards_sm.scoring.calibration import calibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlottedResults(PredictedResults):
    """Each plot returns its figure, and shows nothing itself."""

    def _bands(
        self, bands: bool | Bootstrap | None, alpha: float, simultaneous: bool = False
    ) -> tuple[BandSource | None, str]:
        if bands is not None and not isinstance(bands, bool):
            return bootstrap_bands(self.record, bands, alpha, simultaneous)
        source = analytic_bands(self.record, alpha, simultaneous, self._freedom) if bands else None
        return source, band_words(alpha, simultaneous)

    def plot(
        self,
        ax: Panels = None,
        bands: bool | Bootstrap = True,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Data | None = None,
        log: bool = False,
    ) -> Figure:
        """Draw the surface and both components, and return the figure.

        The components are scaled over the calls, so that the duration curve is that of a typical
        arrival. Nearly empty bins at an end of the axis are not drawn, unless the formula states that end.

        `ax` is three axes, or one whose place is divided. `bands` is True for analytic bands
        where the fit has them, False for none, or a `Bootstrap`. `covariates` says whose hazard to
        draw: by default that at 0, or at the means if 0 is outside the data. `log` sets a log scale.
        """
        return plots.overview(
            drawing(self.record, covariates, log, *self._bands(bands, alpha, simultaneous)), ax
        )

    def plot_component(
        self,
        what: str,
        ax: Panels = None,
        bands: bool | Bootstrap = True,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Data | None = None,
        log: bool = False,
    ) -> Figure:
        """Draw the `"arrival"` or the `"duration"` factors, with options as in `plot`."""
        check_choice("what", what, COMPONENTS)
        shown = drawing(self.record, covariates, log, *self._bands(bands, alpha, simultaneous), (what,))
        return plots.component(shown, what, ax)

    def plot_surface(
        self, ax: Panels = None, kind: str = "heatmap", covariates: Data | None = None, log: bool = False
    ) -> Figure:
        """Draw the surface as a `"heatmap"` or in `"3d"`, with the cells that have no exposure marked."""
        return plots.surface(drawing(self.record, covariates, log), ax, kind)

    def plot_slices(
        self,
        at: Moment | Sequence[Moment] | None = None,
        ax: Panels = None,
        bands: bool | Bootstrap = True,
        alpha: float = 0.05,
        covariates: Data | None = None,
        log: bool = False,
    ) -> Figure:
        """Draw the hazard against the duration at some arrival times, such as `["09:00", "17:00"]`."""
        rows = (
            None
            if at is None
            else [self.record.data.reader.row_at(a) for a in np.ravel(np.array(at, object))]
        )
        return plots.slices(
            drawing(self.record, covariates, log, *self._bands(bands, alpha), ("hazard",)), rows, ax
        )

    def plot_effects(self, ax: Panels = None, bands: bool | Bootstrap = True, alpha: float = 0.05) -> Figure:
        """Draw a forest plot of the constant hazard ratios, and a panel for each other term.

        Curves are as in `conf_band`. A column in `auto` gets a second panel, along the duration, if its
        change is significant at 5%. Returns the figure.
        """
        fit, (source, words) = self.record, self._bands(bands, alpha)
        table = self.params.to_frame("estimate")
        if source and fit.data.effect_names:
            table[["lower", "upper"]] = (
                (self if isinstance(bands, bool) else bands).conf_int(alpha).to_numpy()
            )
        panels = effect_panels(fit, table, source, words if source else "", alpha)
        if not panels:
            raise NotAvailableError("The formula has no covariate effects to draw.")
        return draw_effects(panels, fit.grid.duration, ax)

    def plot_survival(
        self,
        by: PerRow | None = None,
        ax: Panels = None,
        bands: bool | Bootstrap = True,
        alpha: float = 0.05,
        newdata: Data | None = None,
        *,
        id: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
    ) -> Figure:
        """Draw each group's fitted survival and band over Kaplan-Meier's curve, with the numbers at risk.

        The fitted curve is the mean over the group's own subjects, so it is not adjusted: for that, plot
        `get_standardized`. Where subjects enter late or change, or with a frailty, it follows the mean hazard
        of those at risk.

        `by` is one or more covariates' columns, or one label a row. `newdata` are other rows, with their
        outcomes, of which `by` may be any column; `id` and the weights are then as in `evaluate`.
        In a figure of your own, `layout="constrained"` leaves the best room for the table.
        """
        fit = self.record
        if bands is not None and not isinstance(bands, bool):
            answers = bootstrap_answers(fit, bands)
        else:
            answers = self._answers() if bands and fit.solution.posterior else Answers([fit], Unknown())
        stated = Structure(freq_weights, weights, id)
        groups, ticks = survival_by_group(answers, by, newdata, stated, alpha)
        return draw_survival(groups, ticks, fit.grid.duration, answers.spread.words(alpha), ax)

    def plot_calibration(
        self,
        newdata: Data,
        time: Span,
        ax: Panels = None,
        *,
        id: PerRow | None = None,
        weights: PerRow | None = None,
        freq_weights: PerRow | None = None,
    ) -> Figure:
        """Draw the predicted against the observed risk by `time`, for these rows in groups of like risk.

        Both risks run from each subject's own entry. `id` and the weights are as in `evaluate`.
        """
        groups, span = calibration(self.record, newdata, time, Structure(freq_weights, weights, id))
        return score_plots.calibration(groups, span, ax)

    def plot_diagnostics(self, ax: Panels = None) -> Figure:
        """Draw four checks of fit: residuals by block, their normal plot, and by each axis."""
        return residuals.plot(self.record, ax)
