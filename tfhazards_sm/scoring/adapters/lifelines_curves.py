"""lifelines' models that have no covariates."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import lifelines
import numpy as np
import pandas as pd
from lifelines.fitters import BaseFitter, ParametricUnivariateFitter

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError
from tfhazards_sm.scoring.adapters.base import Adapter, Predictor, for_everyone
from tfhazards_sm.scoring.adapters.incidence import NoCovariates
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading
from tfhazards_sm.scoring.steps import Forecast, aalen_johansen, from_steps, kaplan_meier


@contextmanager
def copy_to_fit(model: Any) -> Iterator[Any]:
    """A fitter with every setting of this one. A fit replaces its results, and leaves the original's."""
    fitter = copy.copy(model)
    for name, value in vars(model).items():
        if isinstance(value, BaseFitter | list | dict):  # the cure model changes its base fitter in place
            setattr(fitter, name, copy.copy(value))
    with warnings.catch_warnings():  # its standard errors and medians are not wanted
        warnings.filterwarnings("ignore", r"\s*It (appears|looks like) your weights are not integers")
        warnings.filterwarnings("ignore", r"\s*Approximating using `predict_survival_function`")
        yield fitter


def _parametric(model: Any, times: Array) -> Forecast:
    cumulative = np.zeros((1, len(times)))
    cumulative[0, times > 0] = model.cumulative_hazard_at_times(times[times > 0])
    return Forecast(cumulative)


def _curve(model: Any, times: Array) -> Forecast:
    if isinstance(model, ParametricUnivariateFitter):
        return _parametric(model, times)
    if isinstance(model, lifelines.NelsonAalenFitter):
        steps = model.cumulative_hazard_.iloc[:, 0]
    elif isinstance(model, lifelines.BreslowFlemingHarringtonFitter):
        steps = -np.log(model.survival_function_.iloc[:, 0])
    elif isinstance(model, lifelines.AalenJohansenFitter):
        with np.errstate(divide="ignore"):
            steps = -np.log1p(-model.cumulative_density_.iloc[:, 0].clip(upper=1))
    else:
        rows = Outcomes.of(
            model.entry, model.durations, model.event_observed, getattr(model, "weights", None)
        )
        return kaplan_meier(rows, times)
    return from_steps(steps.index.to_numpy(float), steps.fillna(0).to_numpy(), times)


class AalenJohansen(NoCovariates):
    """Beside other models of an incidence, which say what the causes are."""

    def __init__(self, model: Any) -> None:
        self.model, self.fitted_rows = model, len(model.event_observed)

    def _predict(self, rows: Outcomes, times: Array) -> Forecast:
        table = self.model.event_table
        own, ended, lost = (
            table[name].to_numpy(float) for name in (self.model.label_cmprisk, "observed", "censored")
        )
        at, entering = table.index.to_numpy(float), table["entrance"].to_numpy(float)
        if entering[1:].any():
            raise NotAvailableError("with late entry, only the reference gives Aalen-Johansen's curve.")
        kind, weight = np.repeat([0, 1, 2], len(at)), np.r_[own, ended - own, lost]
        fitted = replace(Outcomes.of(None, np.tile(at, 3), kind == 0, weight), rival=kind == 1)
        return aalen_johansen(fitted.take((weight > 0) & (fitted.time > 0)), rows.entry, times)

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return self._predict


class Univariate(Adapter):
    """It was fitted to arrays, so the other models must name the columns."""

    reading = Reading({})

    def __init__(self, model: Any) -> None:
        if isinstance(model, lifelines.AalenJohansenFitter):
            if model.event_table["observed"].sum() > model.event_table[model.label_cmprisk].sum():
                raise NotAvailableError(
                    "it gives the incidence under competing risks, which is no survival curve. For one cause "
                    "with the others as censoring, use KaplanMeierFitter; or compare a cumulative_incidence."
                )
            table = model.event_table  # with one cause it is Kaplan-Meier's
            self.is_late, self.is_weighted = bool(table["entrance"].iloc[1:].any()), False
        else:
            self.is_late = model.entry is not None and bool(np.any(model.entry))
            self.is_weighted = model.weights is not None and not np.allclose(model.weights, 1)
        self.model, self.fitted_rows = model, len(model.event_observed)

    def refit(self, train: Outcomes) -> Predictor:
        if (self.is_late and not train.entry.any()) or (
            self.is_weighted and (train.weight == train.share).all()
        ):
            raise DataError(
                "it was fitted with entry or weights, and no other model says which column they are."
            )
        if isinstance(self.model, lifelines.BreslowFlemingHarringtonFitter):  # it ignores weights
            train = train.repeated()
        entry, weights = (
            train.entry if self.is_late else None,
            train.weight if self.is_weighted else train.count,
        )
        if isinstance(self.model, lifelines.KaplanMeierFitter | lifelines.AalenJohansenFitter):
            return for_everyone(partial(kaplan_meier, Outcomes.of(entry, train.time, train.event, weights)))
        with copy_to_fit(self.model) as fitter:
            fitter.fit(train.time, train.event, entry=entry, weights=weights)
        return for_everyone(partial(_curve, fitter))

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return for_everyone(partial(_curve, self.model))
