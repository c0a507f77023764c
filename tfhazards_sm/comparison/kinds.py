"""The adapter for each kind of model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tfhazards_sm.comparison.adapter import Adapter, Predictor, from_survival
from tfhazards_sm.comparison.peers import regression, univariate
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, warn
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rows import NOT_IN_SUBSET
from tfhazards_sm.inference.evaluation import Reading, cumulative_hazards, read_by
from tfhazards_sm.inference.scores import Outcomes
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.solve import solve
from tfhazards_sm.solvers.threads import one_blas_thread


def _ours(fit: Fit, frame: pd.DataFrame) -> Adapter:
    data, purpose = fit.data, "compare with data="
    source, spells = data.rows_for(purpose), data.spells_for(purpose)
    own = spells.weights
    weighted = not np.allclose(own, 1) or "weight of 0" in data.table.excluded
    reading = read_by(data, frame)
    if weighted or NOT_IN_SUBSET in data.table.excluded:
        same = source.index.equals(frame.index)
        if not same or not np.allclose(
            data.reader.bin(frame[source.used], own).spells.events(), fit.table.counts
        ):
            raise DataError(
                "it was fitted with freq_weights or subset, so data must be the frame of its fit."
            )
        weight = np.full(len(frame), np.nan)
        weight[source.used] = own
        reading = replace(
            reading,
            columns=reading.columns | {"weight": weight if weighted else None},
            unusable=reading.unusable | {"not used by a fit with weights or a subset": ~source.used},
        )

    def refit(train: pd.DataFrame, outcomes: Outcomes) -> Predictor:
        binned = data.reader.bin(train, outcomes.weight if weighted else None)
        with one_blas_thread():
            solution = solve(Sample.of(binned.spells), fit.settings)
        if not solution.converged:
            warn("it did not converge.", ConvergenceWarning)
        return lambda test, times: cumulative_hazards(data, solution, test, times)

    return Adapter(reading, refit, takes_zeros=True)


def _kaplan_meier(_: pd.DataFrame, rows: Outcomes) -> Predictor:
    return lambda test, times: from_survival(rows.kaplan_meier(times)[0], len(test), times)


NO_MODEL = Adapter(Reading({}, {}), _kaplan_meier)


def adapt(model: object, frame: pd.DataFrame) -> Adapter:
    from lifelines import CoxPHFitter
    from lifelines.fitters import BaseFitter, ParametricRegressionFitter, UnivariateFitter
    from lifelines.utils import CensoringType

    if isinstance(model, TFHazardsResults):
        return _ours(model.record, frame)
    if isinstance(model, CoxPHFitter | ParametricRegressionFitter | UnivariateFitter):
        if not hasattr(model, "event_observed"):
            raise TFHazardsError("it has not been fitted, so its columns and settings are unknown.")
        if not CensoringType.is_right_censoring(model):
            raise NotAvailableError("only models of right-censored data can be scored.")
        return univariate(model) if isinstance(model, UnivariateFitter) else regression(model, frame)
    if not callable(model) or isinstance(model, BaseFitter | type):
        raise TFHazardsError(
            "it is not a TFHazards fit, nor a fitted Cox, parametric or univariate model of lifelines. "
            "Wrap it in a function of (train, test, times) that returns survival as rows x times."
        )
    return Adapter(
        Reading({}, {}),
        lambda train, _: (
            lambda test, times: from_survival(model(train, test, times.copy()), len(test), times)
        ),
    )
