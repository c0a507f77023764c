"""lifelines' fitted models, as adapters."""

from __future__ import annotations

import copy
import inspect
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, suggest
from tfhazards_sm.formula.rows import MISSING
from tfhazards_sm.scoring.adapters.base import Adapter, Predictor, from_survival
from tfhazards_sm.scoring.evaluation import Reading
from tfhazards_sm.scoring.scores import Outcomes


def _unfitted(model: Any) -> Any:
    """A lifelines fitter with the same settings."""
    given = vars(model)
    names = inspect.signature(type(model).__init__).parameters
    settings = {name: copy.copy(given[name]) for name in names if name in given}
    if settings.get("knots") is not None:
        settings.pop("n_baseline_knots", None)
    if "base_fitter" in names:  # the cure model keeps it under another name
        settings["base_fitter"] = _unfitted(given["_base_fitter"])
    return type(model)(**settings)


def _terms(mapping: Any) -> tuple[str | list[str], set[str]]:
    """The formula or columns of one of a lifelines model's parameters, and the names that they use."""
    if isinstance(mapping, list):
        columns = [name for name in mapping if name != "Intercept"]
        return columns, set(columns)
    quoted = {"lookup": "`{}`", "python": "{{{}}}", "literal": "{}"}
    terms = [
        ":".join(quoted[f.eval_method.value].format(f.expr) for f in term.factors) for term in mapping.formula
    ]
    used = {str(name) for name in mapping.variables}
    return " + ".join(terms if "1" in terms else ["0", *terms]), used | {name.split(".")[0] for name in used}


def _breslow(cox: Any, train: pd.DataFrame, test: pd.DataFrame, times: Array) -> Array:
    """A Cox model's cumulative hazards under late entry, which lifelines' own baseline ignores."""
    strata, found = np.ravel(cox.strata or []).tolist(), np.full((len(test), len(times)), np.nan)
    both = pd.concat([train, test], ignore_index=True)
    risk = cox.predict_partial_hazard(both).reindex(both.index).to_numpy()
    entry, time = (train[name].to_numpy(float) for name in (cox.entry_col, cox.duration_col))
    event = train[cox.event_col].to_numpy(bool) if cox.event_col else np.ones(len(train), bool)
    weight = train[cox.weights_col].to_numpy(float) if cox.weights_col else np.ones(len(train))
    for rows in both.groupby(strata, observed=True).indices.values() if strata else [np.arange(len(both))]:
        old, new = rows[rows < len(train)], rows[rows >= len(train)]
        if len(old):
            own = Outcomes(entry, time, event, weight).take(old)
            ends, _, events, _ = own.steps()
            at_risk = replace(own, weight=own.weight * risk[old]).steps()[1]
            baseline = np.r_[0.0, np.cumsum(events / at_risk)][np.searchsorted(ends, times, "right")]
            found[new - len(train)] = np.outer(risk[new], baseline)
    return found


def regression(model: Any, frame: pd.DataFrame) -> Adapter:
    from lifelines import CoxPHFitter
    from lifelines.fitters import ParametericAFTRegressionFitter

    cox = isinstance(model, CoxPHFitter)
    found = {k: _terms(v) for k, v in model.regressors.mappings.items() if not cox or k == "beta_"}
    roles = {"time": "duration_col", "event": "event_col", "entry": "entry_col", "weight": "weights_col"}
    options = {argument: getattr(model, argument, None) for argument in roles.values()}
    strata = np.ravel(model.strata).tolist() if cox and model.strata is not None else []
    lists = [name for terms, _ in found.values() if isinstance(terms, list) for name in terms]
    needed = [*(name for name in options.values() if name is not None), *strata, *lists]
    for name in needed:
        if name not in frame:
            raise DataError(f"data has no column {name!r}.{suggest(str(name), frame.columns)}")
    columns = [name for name in frame if name in needed or any(name in used for _, used in found.values())]
    values = {
        role: None if options[a] is None else frame[options[a]].to_numpy(float, na_value=np.nan)
        for role, a in roles.items()
    }
    values["event"] = np.ones(len(frame)) if values["event"] is None else (values["event"] != 0) * 1.0

    def formula(terms: str | list[str]) -> str:
        return terms if isinstance(terms, str) else " + ".join(["0", *(f"`{name}`" for name in terms)])

    def own(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[columns].reset_index(drop=True).astype(dict.fromkeys(lists, float))

    if cox:
        terms = found["beta_"][0]
        options |= {"formula": terms if isinstance(terms, str) else None, "strata": strata or None}
    elif isinstance(model, ParametericAFTRegressionFitter):
        primary, ancillary = (formula(terms) for terms, _ in found.values())
        options |= {"formula": primary, "ancillary": ancillary}
    else:
        options["regressors"] = {name: terms for name, (terms, _) in found.items()}

    def refit(train: pd.DataFrame, _: Outcomes) -> Predictor:
        train = own(train)
        fitted = _unfitted(model).fit(train, **options)

        def predict(test: pd.DataFrame, times: Array) -> Array:
            if cox and model.baseline_estimation_method == "breslow" and model.entry_col:
                return _breslow(fitted, train, own(test), times)
            # Strata come back in another order, and at a time of 0 a Cox model repeats its first step.
            rows, curves = own(test), np.zeros((len(test), len(times)))
            curves[:, times > 0] = fitted.predict_cumulative_hazard(rows, times=times[times > 0])[
                rows.index
            ].T
            return curves

        return predict

    return Adapter(Reading(values, {MISSING: frame[columns].isna().any(axis=1).to_numpy()}), refit)


def univariate(model: Any) -> Adapter:
    from lifelines import NelsonAalenFitter

    late = getattr(model, "entry", None) is not None and np.any(model.entry)
    weighted = getattr(model, "weights", None) is not None and not np.allclose(model.weights, 1)

    def refit(_: pd.DataFrame, rows: Outcomes) -> Predictor:
        if (late and not rows.entry.any()) or (weighted and np.allclose(rows.weight, 1)):
            raise DataError(
                "it was fitted with entry or weights, and no other model says which column they are."
            )
        given = {"entry": rows.entry if late else None, "weights": rows.weight if weighted else None}
        fitted = _unfitted(model).fit(rows.time, rows.event, **given)

        def predict(test: pd.DataFrame, times: Array) -> Array:
            curve = np.ones(len(times))
            curve[times > 0] = (
                np.exp(-fitted.cumulative_hazard_at_times(times[times > 0]))
                if isinstance(model, NelsonAalenFitter)
                else fitted.survival_function_at_times(times[times > 0])
            )
            return from_survival(
                np.where(times < rows.entry.min(), np.nan_to_num(curve, nan=1.0), curve), len(test), times
            )

        return predict

    return Adapter(Reading({}, {}), refit)
