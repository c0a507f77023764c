"""Predictions and standardized means with their intervals, for one fit or for competing causes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, Data, Times
from tfhazards_sm.errors import DataError, TFHazardsError, check_choice, listing, warn
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.formula.subjects import Structure
from tfhazards_sm.grid.axes import SNAP, DurationAxis
from tfhazards_sm.inference.mean_doubts import doubt_the_idle, doubt_the_levels
from tfhazards_sm.inference.spread import Spread, Unknown
from tfhazards_sm.plots.survival import Wording
from tfhazards_sm.prediction import PredictionResults, StandardizedResults
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.course import Target
from tfhazards_sm.quantities.means import Mean
from tfhazards_sm.quantities.pairs import After
from tfhazards_sm.quantities.population import Population
from tfhazards_sm.quantities.rows import Prediction
from tfhazards_sm.quantities.scales import Interval, critical_value
from tfhazards_sm.quantities.settings import Settings, in_words
from tfhazards_sm.quantities.subjects import new_subjects, own_subjects
from tfhazards_sm.quantities.times import read_times
from tfhazards_sm.solvers.dependence import f_over_chi2
from tfhazards_sm.solvers.threads import one_blas_thread

_NOUNS = {"survival": "survival", "cumhazard": "cumulative hazard", "rmst": "restricted mean"}


def mean_target(which: str) -> Target:
    check_choice("which", which, tuple(_NOUNS))
    return Target(which)


def _on_the_axis(times: Array, axis: DurationAxis) -> Array:
    position = axis.position(times)
    inside = (position >= -SNAP) & (position <= axis.end + SNAP)
    where = f"The duration axis is {axis.describe()}; start= and stop= in dur() set it."
    if not inside.any():
        raise DataError(f"times must hold a duration that the fit covers. {where}")
    if not inside.all():
        warn(f"The means are NaN at the times {listing(times[~inside])}, which are off the grid. {where}")
    return inside


def _wording(settings: Settings, noun: str, contrast: str | None, axis: DurationAxis) -> Wording:
    names = list(map(in_words, settings.each))
    unit = f" ({axis.unit or axis.title})" if noun == _NOUNS["rmst"] else ""
    if contrast is None:
        return Wording(f"Standardized {noun}", noun[0].upper() + noun[1:] + unit, names, axis)
    title, quantity = ("Ratio of", "Ratio") if contrast == "ratio" else ("Difference in", "Difference" + unit)
    null = float(contrast == "ratio")
    return Wording(f"{title} standardized {noun}", quantity, names[1:], axis, null, f", against {names[0]}")


def _labels(settings: Settings, times: Array, contrasted: bool) -> pd.Index:
    if not settings.values:
        return pd.Index(times, name="duration")
    names = [*settings.values, "times" if "duration" in settings.values else "duration"]
    labels = pd.MultiIndex.from_product([*settings.values.values(), times], names=names)
    return labels[len(times) :].remove_unused_levels() if contrasted else labels


@dataclass(frozen=True)
class Answers:
    """From the `fits` of each cause, with errors from their `spread`."""

    fits: list[Fit]
    spread: Spread

    @property
    def _models(self) -> list[GriddedData]:
        return [fit.data for fit in self.fits]

    @property
    def _estimates(self) -> list[Estimate]:
        return [Estimate.of(fit.solution) for fit in self.fits]

    @one_blas_thread()
    def prediction(
        self, newdata: Data | None, target: Target, times: Times | None, after: After
    ) -> PredictionResults:
        models = self._models
        prediction = Prediction(models, newdata, target, read_times(times, models[0]), after)
        values = prediction.values(self._estimates)
        errors = np.sqrt(self.spread.variances(prediction, values))
        return PredictionResults(
            prediction.interval(values, errors), prediction.pairs.labels, self.spread.freedom
        )

    @one_blas_thread()
    def with_errors(self, mean: Mean) -> tuple[Array, Array]:
        """Its values, and standard errors that count the sampling of the subjects as well as the fits."""
        values, sampling = mean.with_sampling(self._estimates)
        if (replicate := self.spread.example()) and mean.draws(replicate) is not None:
            sampling = np.zeros(len(values))  # the replicates count it already
        if mean.parts.kind == "cluster" and self.spread.freedom is None:  # widened, as the fit's errors are
            sampling *= f_over_chi2(1, max(mean.parts.worth - 1, 2))
        return values, np.sqrt(self.spread.variances(mean, values) + sampling)

    @one_blas_thread()
    def interval(
        self,
        population: Population,
        target: Target,
        times: Array,
        contrast: str | None = None,
        checked: bool = False,
    ) -> Interval:
        """Of the means at some times, setting after setting. If `checked`, any doubts get a warning."""
        axis = self.fits[0].grid.duration
        inside = _on_the_axis(times, axis)
        mean = Mean(self.fits, population, target, times[inside], self.spread.kind, contrast)
        found = np.full((2, len(population.settings) - bool(contrast), len(times)), np.nan)
        values, errors = self.with_errors(mean)
        if checked:
            doubt_the_levels(mean, [fit.solution for fit in self.fits], values, errors)
        if checked and (idle := population.idle) is not None and 0 < idle.sum() < len(idle):
            others = Mean(self.fits, population.take(~idle), target, times[inside], None, contrast)
            doubt_the_idle(int(idle.sum()), values, errors, others.values(self._estimates))
        found[:, :, inside] = np.reshape([values, errors], (2, -1, inside.sum()))
        span = axis.start, np.tile(times, found.shape[1])
        return Interval.of(contrast or target.which, found[0].ravel(), found[1].ravel(), span)

    def curve(self, times: Array, interval: Interval, alpha: float) -> Array:
        """For a plot: rows of a time, an estimate, and its limits if there are any."""
        if isinstance(self.spread, Unknown):
            return np.column_stack([times, interval.mean])
        return np.column_stack(
            [times, interval.mean, interval.limits(critical_value(alpha, self.spread.freedom))]
        )

    def standardized(
        self,
        at: Mapping[str, object] | None,
        times: Times,
        target: Target,
        newdata: Data | None,
        contrast: str | None,
        stated: Structure,
        noun: str | None = None,
    ) -> StandardizedResults:
        models = self._models
        settings, asked = Settings.read(at, models), read_times(times, models[0])
        if asked is None:
            raise DataError('times must be one or more durations, such as [365, "5y"].')
        if contrast is not None:
            check_choice("contrast", contrast, ("difference", "ratio"))
            if len(settings.each) < 2:
                raise TFHazardsError('A contrast needs two settings or more, as in at={"treated": [0, 1]}.')
        if newdata is None:
            check_unstated(stated)
            population = own_subjects(models, settings, "get_standardized")
        else:
            population = new_subjects(models, settings, newdata, stated)
        return StandardizedResults(
            self.interval(population, target, asked.astype(float), contrast, checked=True),
            _labels(settings, asked, contrast is not None),
            self.spread.freedom,
            _wording(settings, noun or _NOUNS[target.which], contrast, self.fits[0].grid.duration),
            population.left_out,
        )


def check_unstated(stated: Structure) -> None:
    if any(given is not None for given in vars(stated).values()):
        raise TFHazardsError("id, weights and freq_weights are for newdata. The fit's own rows have theirs.")
