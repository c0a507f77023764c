"""scikit-survival's estimators, alone or at the end of a pipeline or a search."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted
from sksurv.util import Surv  # which also gives pipelines their predict_survival_function

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError
from tfhazards_sm.formula.rows import MISSING
from tfhazards_sm.scoring.adapters.base import (
    UNFITTED,
    Adapter,
    Predictor,
    has_gaps,
    in_batches,
    need_columns,
)
from tfhazards_sm.scoring.adapters.refusals import screened
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading
from tfhazards_sm.scoring.steps import Forecast, from_steps

_TRIED = 200  # rows, on which to see whether hazards are proportional


def _unwrapped(estimator: Any) -> Any:
    """What does the predicting, inside any search or scorer."""
    if isinstance(estimator, Pipeline):
        *before, (name, last) = estimator.steps
        return Pipeline([*before, (name, _unwrapped(last))])
    if hasattr(estimator, "best_estimator_"):
        return _unwrapped(estimator.best_estimator_)
    return _unwrapped(estimator.estimator_) if type(estimator).__module__ == "sksurv.metrics" else estimator


def _steps(estimator: Any, rows: pd.DataFrame) -> tuple[Array, Array]:
    """The times of the steps, and each row's cumulative hazard at them."""
    curves = estimator.predict_survival_function(rows)
    with np.errstate(divide="ignore"):
        survival = np.clip([curve.a * curve.y + curve.b for curve in curves], 0.0, 1.0)
        return curves[0].x, -np.log(survival)


def _curves(estimator: Any, rows: pd.DataFrame, times: Array) -> Forecast:
    """Where hazards are proportional, as for Cox and boosting, one curve gives all the others."""
    tried = rows.iloc[:: len(rows) // _TRIED + 1]
    linear = np.asarray(estimator.predict(tried), float)
    probes = np.argsort(linear)[[len(tried) // 2, 0, len(tried) // 4, -1]]
    knots, cumulative = _steps(estimator, tried.iloc[probes])
    with np.errstate(over="ignore", invalid="ignore"):
        implied = np.exp(-np.exp(linear[probes] - linear[probes[0]])[:, None] * cumulative[0])
    if np.ptp(linear) > 0 and np.allclose(implied, np.exp(-cumulative), rtol=0, atol=1e-10):
        risks = np.exp(np.asarray(estimator.predict(rows), float) - linear[probes[0]])
        return from_steps(knots, cumulative[0], times).scaled(risks)
    return in_batches(
        lambda some: from_steps(*_steps(estimator, rows.iloc[some]), times), len(rows), len(knots)
    )


def _without_what_is_absent(train: pd.DataFrame, whole: pd.DataFrame) -> pd.DataFrame:
    """Without the levels, and the variation, that only the rows held out have."""
    train = train.loc[:, (train.nunique() > 1) | (whole.nunique() <= 1)].copy()
    for name, column in train.select_dtypes("category").items():
        train[name] = column.cat.remove_unused_categories()
    return train


class Estimator(Adapter):
    """It keeps the names of its covariates, but not of its outcome: the other models must name that."""

    def __init__(self, estimator: Any, frame: pd.DataFrame) -> None:
        try:
            check_is_fitted(estimator)
        except NotFittedError:
            raise DataError(UNFITTED) from None
        if not hasattr(_unwrapped(estimator), "predict_survival_function"):
            raise NotAvailableError("it only ranks rows, and gives no survival curves.")
        names = getattr(_unwrapped(estimator), "feature_names_in_", None)
        if names is None:
            raise DataError("it was fitted to an array, so its columns are unknown. Fit it to a DataFrame.")
        need_columns(frame, names)
        self.estimator, self.frame = estimator, frame[list(names)].reset_index(drop=True)
        # Only the rows with gaps are tried now, as a forest is slow to predict.
        gaps = has_gaps(self.frame)
        tried = gaps | (np.cumsum(~gaps) <= 10)
        if gaps.any():
            gaps = gaps & ~screened(estimator.predict, self.frame, names, tried)[0]
        self.reading = Reading({MISSING: gaps})

    def _predict(self, estimator: Any, rows: Outcomes, times: Array) -> Forecast:
        estimator = _unwrapped(estimator)
        frame = self.frame[list(estimator.feature_names_in_)].iloc[rows.place]
        try:
            return _curves(estimator, frame, times)
        except ValueError:  # perhaps for a level that its encoder has not seen
            taken = screened(estimator.predict, frame, frame.columns, np.ones(len(rows), bool))[0]
        return Forecast.gathered((len(rows), len(times)), [(taken, _curves(estimator, frame[taken], times))])

    def refit(self, train: Outcomes) -> Predictor:
        train, estimator = train.repeated(), clone(self.estimator)
        # Coxnet gives curves only if asked beforehand, which does not alter its fit.
        estimator.set_params(
            **{name: True for name in estimator.get_params() if name.endswith("fit_baseline_model")}
        )
        rows = self.frame.iloc[train.place].reset_index(drop=True)
        outcome = Surv.from_arrays(train.event, train.time)
        try:
            estimator.fit(rows, outcome)
        except ValueError:  # as for a singular matrix, where a fold holds out a whole level
            estimator = clone(estimator).fit(_without_what_is_absent(rows, self.frame), outcome)
        return partial(self._predict, estimator)

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return partial(self._predict, self.estimator)

    def caveats(self, name: str, rows: Outcomes) -> Iterable[str]:
        ignored = ["late entry"] * bool(rows.entry.any()) + ["weights"] * bool(
            np.ptp(rows.weight / rows.count) > 1e-9
        )
        if ignored:
            yield f"{name} is refitted without the {' or '.join(ignored)} of the other models."
