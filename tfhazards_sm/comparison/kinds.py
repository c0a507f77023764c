"""The adapter for each kind of model. A library is imported only once a model of its own is met."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from tfhazards_sm.comparison.groups import GroupResults
from tfhazards_sm.comparison.incidence import CumulativeIncidence
from tfhazards_sm.errors import NotAvailableError, TFHazardsError
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.scoring.adapters.base import UNFITTED, Adapter
from tfhazards_sm.scoring.adapters.function import Function
from tfhazards_sm.scoring.adapters.groups import Groups
from tfhazards_sm.scoring.adapters.incidence import Incidence
from tfhazards_sm.scoring.adapters.ours import Ours


def _comes_from(model: object, module: str) -> bool:
    return any(f"{kind.__module__}.".startswith(f"{module}.") for kind in type(model).__mro__)


def _is_phreg(model: object) -> bool:
    return _comes_from(getattr(model, "model", None), "statsmodels.duration.hazard_regression")


def usual_name(model: Any) -> str:
    if isinstance(model, GroupResults):
        return f"tF-Hazards by {model.by}"
    if isinstance(model, CumulativeIncidence):
        return "tF-Hazards incidence"
    if _comes_from(model, "sklearn.pipeline"):
        return usual_name(model[-1])
    if _is_phreg(model):
        return "PHReg"
    return getattr(model, "__name__", type(model).__name__.removesuffix("Fitter"))


def cause_to_score(models: Iterable[object], cause: str | None) -> str | None:
    """By default the first cause of the first incidence; None if no model is one."""
    incidence = next((model for model in models if isinstance(model, CumulativeIncidence)), None)
    if incidence is None and cause is not None:
        raise TFHazardsError(
            "cause= needs a model from cumulative_incidence, which says what the causes are."
        )
    return next(iter(incidence)) if incidence is not None and cause is None else cause


def _of_lifelines(model: Any, frame: pd.DataFrame, refitting: bool, cause: str | None) -> Adapter:
    from lifelines import AalenJohansenFitter
    from lifelines.fitters import UnivariateFitter
    from lifelines.utils import CensoringType

    from tfhazards_sm.scoring.adapters.lifelines_curves import AalenJohansen, Univariate
    from tfhazards_sm.scoring.adapters.lifelines_regression import regression

    if not hasattr(model, "event_observed"):
        raise TFHazardsError(UNFITTED)
    if CensoringType.is_left_censoring(model) or CensoringType.is_interval_censoring(model):
        raise NotAvailableError("only models of right-censored data can be scored.")
    if cause is not None and isinstance(model, AalenJohansenFitter):
        return AalenJohansen(model)
    return Univariate(model) if isinstance(model, UnivariateFitter) else regression(model, frame, refitting)


def adapt(
    model: Any, frame: pd.DataFrame, refitting: bool, data: pd.DataFrame | None, cause: str | None
) -> Adapter:
    """`frame` holds the rows to score, and `data` those of the model's fit, if known.

    With a `cause`, it is incidences that are scored.
    """
    if isinstance(model, CumulativeIncidence):
        assert cause is not None
        return Incidence(model._fits, model._target(cause).cause, frame, refitting)  # noqa: SLF001
    if isinstance(model, TFHazardsResults):
        return Ours(model.record, frame, refitting)
    if isinstance(model, GroupResults):
        fits = {group: res.record for group, res in model.items()}
        return Groups(fits, model._grouping, frame, refitting)  # noqa: SLF001
    if _comes_from(model, "lifelines"):
        return _of_lifelines(model, frame, refitting, cause)
    if _is_phreg(model):
        from tfhazards_sm.scoring.adapters.phreg import PHRegression

        return PHRegression(model, frame, refitting, data)
    if _comes_from(model, "sklearn"):
        from tfhazards_sm.scoring.adapters.scikit import Estimator

        return Estimator(model, frame)
    if not callable(model) or isinstance(model, type):
        raise TFHazardsError(
            "it is not a fitted model of ours, of lifelines, of scikit-survival or of statsmodels' PHReg. "
            "Wrap it in a function of (train, test, times) that returns survival as rows x times."
        )
    return Function(model, frame, cause is not None)
