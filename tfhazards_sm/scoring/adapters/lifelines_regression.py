"""lifelines' regression models. Each is refitted to the columns that its own formula made of the frame."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import lifelines
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from lifelines.fitters import ParametericAFTRegressionFitter

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import groups_in
from tfhazards_sm.errors import DataError
from tfhazards_sm.formula.rows import MISSING, NO_WEIGHT
from tfhazards_sm.formula.subjects import numbered
from tfhazards_sm.scoring.adapters.base import (
    Adapter,
    Predictor,
    has_gaps,
    in_batches,
    need_columns,
    numbers,
    plainly_typed,
    weights_for,
)
from tfhazards_sm.scoring.adapters.cox import cox_curves, estimable
from tfhazards_sm.scoring.adapters.lifelines_curves import copy_to_fit
from tfhazards_sm.scoring.adapters.refusals import screened
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading
from tfhazards_sm.scoring.steps import Forecast, from_steps

INTERCEPT = "Intercept"


def _columns_used(mapping: Any, frame: pd.DataFrame) -> list[Hashable]:
    """A parameter's `mapping` is a list of columns, or formulaic's record of a formula."""
    if isinstance(mapping, list):
        return [name for name in mapping if name != INTERCEPT]
    names = map(str, mapping.variables_by_source.get("data", ()))
    return [name if name in frame else name.split(".")[0] for name in names]


def _coded(mapping: Any, frame: pd.DataFrame) -> pd.DataFrame:
    if isinstance(mapping, list):
        return frame.assign(**{INTERCEPT: 1.0})[mapping].astype(float)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)  # it would code a new level as the first
        return pd.DataFrame(mapping.get_model_matrix(frame)).astype(float)


class _Regression(Adapter):
    """`designs` holds each parameter's columns, for every row of the frame."""

    def __init__(self, model: Any, frame: pd.DataFrame, mappings: dict[str, Any], refitting: bool) -> None:
        self.model, self.mappings, self.fitted_rows = model, mappings, len(model.event_observed)
        strata = getattr(model, "strata", None)
        self.strata = [] if strata is None else np.ravel(np.array(strata, object)).tolist()
        used = [name for mapping in mappings.values() for name in _columns_used(mapping, frame)]
        roles = self._roles()
        if not refitting and roles["weight"] not in frame:  # other rows need not have weights
            roles["weight"] = None
        needed = list(
            dict.fromkeys([*used, *self.strata, *(name for name in roles.values() if name is not None)])
        )
        need_columns(frame, needed)
        self.frame = frame = plainly_typed(frame[needed])
        complete = ~has_gaps(frame)
        taken, refused = screened(self._code, frame, dict.fromkeys(used), complete)
        self.designs = {name: coded.reindex(frame.index) for name, coded in self._code(frame[taken]).items()}
        coded_whole = np.all(
            [np.isfinite(each.to_numpy()).all(axis=1) for each in self.designs.values()], axis=0
        )
        self.reading = self._read(roles, {MISSING: ~complete | (taken & ~coded_whole), **refused})
        self.stratum, self.stratum_names = groups_in(
            [frame[name] for name in self.strata] or [pd.Series(0, frame.index)]
        )

    def _code(self, frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {name: _coded(mapping, frame) for name, mapping in self.mappings.items()}

    def _roles(self) -> dict[str, Hashable | None]:
        names = {"time": "duration_col", "event": "event_col", "entry": "entry_col", "weight": "weights_col"}
        if isinstance(self.model, lifelines.CoxTimeVaryingFitter):
            names |= {"time": "stop_col", "entry": "start_col"}
        return {role: getattr(self.model, name, None) for role, name in names.items()}

    def _read(self, roles: dict[str, Hashable | None], unusable: dict[str, Array]) -> Reading:
        """Whole weights are counts, as lifelines takes them, unless robust errors were asked for."""
        time, event, entry, weight = (numbers(self.frame, name) for name in roles.values())
        event = np.ones(len(self.frame)) if event is None else (event != 0) * 1.0
        if weight is not None:
            unusable[NO_WEIGHT] = weight == 0
        count = None if getattr(self.model, "robust", False) else weight
        return Reading(unusable, entry, time, event, weight, count)

    def with_labels(self, frame: pd.DataFrame) -> _Regression:
        """The subjects and clusters that it names, if the frame has them."""
        for kind, attribute in (("subject", "id_col"), ("cluster", "cluster_col")):
            if (name := getattr(self.model, attribute, None)) is not None and name in frame:
                self.reading = replace(self.reading, **{kind: numbered(frame[name])})  # type: ignore[arg-type]
        return self

    def _kept(self, train: Outcomes, without_intercept: bool) -> dict[str, dict[str, Hashable]]:
        """For each parameter, the columns to fit in this fold, under plain names."""
        kept, usable, penalized = {}, self.reading.usable(len(self.frame)), self._is_penalized()
        for number, (parameter, design) in enumerate(self.designs.items()):
            design = design.drop(columns=INTERCEPT, errors="ignore") if without_intercept else design
            x = design.to_numpy()
            keep = estimable(x[train.place], x[usable], penalized)
            kept[parameter] = {f"x{number}_{k}": name for k, name in enumerate(design.columns) if keep[k]}
        return kept

    def _is_penalized(self) -> bool:
        return bool(np.all(getattr(self.model, "penalizer", getattr(self.model, "coef_penalizer", 0))))

    def _penalties(self, kept: dict[str, dict[str, Hashable]]) -> Array:
        """An array has one for each column but an intercept beside others, and then any for a baseline."""
        stays = [
            name in kept[parameter].values()
            for parameter, design in self.designs.items()
            for name in design.columns[(design.std() > 0) | (design.shape[1] == 1)]
        ]
        return np.delete(self.model.penalizer, np.flatnonzero(np.logical_not(stays)))

    def _table(self, kept: dict[str, dict[str, Hashable]], place: Array) -> pd.DataFrame:
        columns = {
            plain: self.designs[parameter][name].to_numpy()[place]
            for parameter, names in kept.items()
            for plain, name in names.items()
        }
        strata = {"stratum": self.stratum[place]} if self.strata else {}
        return pd.DataFrame(columns | strata, index=pd.RangeIndex(len(place)))

    def _fit(self, train: Outcomes, kept: dict[str, dict[str, Hashable]], **options: Any) -> Any:
        table = self._table(kept, train.place).assign(time=train.time, event=train.event)
        if self.reading.entry is not None:
            table["entry"] = train.entry
        if ((weights := weights_for(train, self.reading)) != 1).any():
            table["weight"], options["weights_col"] = weights, "weight"
        if isinstance(self.model, lifelines.CoxTimeVaryingFitter):
            options |= {"start_col": "entry", "stop_col": "time"}
        else:
            options |= {"duration_col": "time"} | ({"entry_col": "entry"} if "entry" in table else {})
        with copy_to_fit(self.model) as fitter:
            if self.strata:
                fitter.strata = "stratum"
            if np.ndim(getattr(fitter, "penalizer", 0)):
                fitter.penalizer = self._penalties(kept)
            return fitter.fit(table, event_col="event", **options)


class Cox(_Regression):
    """With Breslow's baseline, worked out here: lifelines' own ignores late entry, and that of its
    time-varying model ignores strata, and half of what weights do."""

    def __init__(self, model: Any, frame: pd.DataFrame, refitting: bool) -> None:
        super().__init__(model, frame, {"beta_": model.regressors.mappings["beta_"]}, refitting)

    def _linear(self, params: pd.Series, place: Array) -> tuple[Array, Array]:
        return self.designs["beta_"][params.index].to_numpy()[place] @ params.to_numpy(), self.stratum[place]

    def _curves(self, train: Outcomes, linear: Array, strata: Array, params: pd.Series) -> Predictor:
        as_lifelines = np.unique(train.time) if self.reading.entry is None else None
        return cox_curves(train, linear, strata, partial(self._linear, params), as_lifelines)

    def refit(self, train: Outcomes) -> Predictor:
        kept = self._kept(train, without_intercept=True)
        params = self._fit(train, kept).params_.rename(kept["beta_"])
        entry = None if self.reading.entry is None else train.entry
        own = Outcomes.of(entry, train.time, train.event, weights_for(train, self.reading))
        return self._curves(own, *self._linear(params, train.place), params)

    def _codes_of(self, labels: list[Hashable]) -> Array:
        codes = {name: code for code, name in enumerate(self.stratum_names)}
        return np.array([codes.get(label, -2) for label in labels])

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        model = self.model
        if isinstance(model, lifelines.CoxTimeVaryingFitter):
            if not self.strata and model.weights_col is None:
                return self._with_its_baseline
        elif model.entry_col is None:
            return self._with_its_baseline
        elif model.durations.index.is_unique:  # under repeated labels, this record is wrong
            own = model._predicted_partial_hazards_
            linear = np.log(own["P"].to_numpy()) + model._norm_mean @ model.params_  # noqa: SLF001
            strata = self._codes_of(own.index.tolist()) if self.strata else np.zeros(len(own), int)
            train = Outcomes.of(model.entries, own["T"], own["E"], own["W"])
            return self._curves(train, linear, strata, model.params_)
        if data is None:
            raise DataError("lifelines' baseline is wrong for this model. Give the rows of its fit as data=.")
        return self._with_a_baseline_from(Cox(model, data, refitting=True))

    def _with_its_baseline(self, rows: Outcomes, times: Array) -> Forecast:
        baselines, pieces = self.model.baseline_cumulative_hazard_, []
        linear, strata = self._linear(self.model.params_, rows.place)
        risks = np.exp(linear - self.model._norm_mean @ self.model.params_)  # noqa: SLF001
        knots = baselines.index.to_numpy(float)
        codes = self._codes_of(baselines.columns.tolist()) if self.strata else [0]
        for code, baseline in zip(codes, baselines.to_numpy().T, strict=True):
            curve = from_steps(knots, baseline, times)
            if self.reading.entry is None:  # as lifelines draws it
                curve = replace(curve, stated=np.interp(times, knots, baseline, left=0.0)[None])
            pieces.append((strata == code, curve.scaled(risks[strata == code])))
        return Forecast.gathered((len(rows), len(times)), pieces)

    def _with_a_baseline_from(self, old: Cox) -> Predictor:
        read, params = old.reading, self.model.params_
        assert read.time is not None
        assert read.event is not None
        usable = np.flatnonzero(read.usable(len(old.frame)))
        own = (
            self.model.durations
            if hasattr(self.model, "durations")
            else self.model.start_stop_and_events["stop"]
        )
        if not np.array_equal(np.sort(read.time[usable]), np.sort(own)):
            raise DataError(
                "its baseline is worked out from data, so that must hold just the rows of its fit."
            )
        linear, strata = old._linear(params, usable)
        train = Outcomes.of(read.entry, read.time, read.event, read.weight).take(usable)
        return self._curves(train, linear, self._codes_of(old.stratum_names)[strata], params)


class Parametric(_Regression):
    """Accelerated failure times, a Cox model with a parametric baseline, and any other with a likelihood."""

    def __init__(self, model: Any, frame: pd.DataFrame, refitting: bool) -> None:
        mappings, self.is_cox = model.regressors.mappings, isinstance(model, lifelines.CoxPHFitter)
        super().__init__(model, frame, {"beta_": mappings["beta_"]} if self.is_cox else mappings, refitting)

    def _terms(self, parameter: str, names: dict[str, Hashable], as_formula: bool) -> str | list[str]:
        """In their first order, on which a class of the user's own may rely."""
        others = [plain for plain, name in names.items() if name != INTERCEPT]
        if as_formula or not isinstance(self.mappings[parameter], list):
            return " + ".join(["1" if INTERCEPT in names.values() else "0", *others])
        return others if self.model.fit_intercept else list(names)

    def _predict(self, fitter: Any, table: pd.DataFrame, strata: list[Any], times: Array) -> Forecast:
        table, curves = table.reset_index(drop=True), np.full((len(table), len(times)), np.nan)
        known = np.ones(len(table), bool)
        if strata:
            codes, names = groups_in([table[name] for name in strata])
            known = np.array([name in fitter.strata_values for name in names])[codes]
        if known.any():  # strata come back in another order
            found = fitter.predict_cumulative_hazard(table[known], times=times[times > 0])
            found = found[table.index[known]] if strata else found
            curves[known] = np.pad(found.to_numpy().T, [(0, 0), (int(times[0] == 0), 0)])
        return Forecast(curves)

    def refit(self, train: Outcomes) -> Predictor:
        kept = self._kept(train, without_intercept=self.is_cox)
        is_aft = isinstance(self.model, ParametericAFTRegressionFitter)
        terms = {parameter: self._terms(parameter, names, is_aft) for parameter, names in kept.items()}
        options: dict[str, Any] = {} if self.is_cox else {"regressors": terms}
        if is_aft:
            options = dict(zip(("formula", "ancillary"), terms.values(), strict=True))
        fitter, strata = self._fit(train, kept, **options), ["stratum"] * bool(self.strata)
        return lambda rows, times: self._predict(fitter, self._table(kept, rows.place), strata, times)

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        frame = self.frame.assign(**{INTERCEPT: 1.0})
        return lambda rows, times: self._predict(self.model, frame.iloc[rows.place], self.strata, times)


class Additive(_Regression):
    """Aalen's model. Its cumulative hazards may fall, so each is held at its highest so far."""

    def __init__(self, model: Any, frame: pd.DataFrame, refitting: bool) -> None:
        super().__init__(model, frame, model.regressors.mappings, refitting)

    def _curves(self, effects: pd.DataFrame) -> Predictor:
        x = self.designs["beta_"][effects.columns].to_numpy()

        def of(places: Array, times: Array) -> Forecast:
            cumulative = np.maximum.accumulate(np.maximum(x[places] @ effects.to_numpy().T, 0.0), axis=1)
            return from_steps(effects.index.to_numpy(float), cumulative, times)

        return lambda rows, times: in_batches(
            lambda some: of(rows.place[some], times), len(rows), len(effects)
        )

    def refit(self, train: Outcomes) -> Predictor:
        kept = self._kept(train, without_intercept=self.model.fit_intercept)
        return self._curves(self._fit(train, kept).cumulative_hazards_.rename(columns=kept["beta_"]))

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return self._curves(self.model.cumulative_hazards_)


def regression(model: Any, frame: pd.DataFrame, refitting: bool) -> Adapter:
    is_breslow = isinstance(model, lifelines.CoxPHFitter) and model.baseline_estimation_method == "breslow"
    if not (is_breslow or isinstance(model, lifelines.CoxTimeVaryingFitter | lifelines.AalenAdditiveFitter)):
        return Parametric(model, frame, refitting)
    own_classes = [kind for kind in type(model).__mro__ if not kind.__module__.startswith("lifelines")]
    if any(name.startswith("predict") for kind in own_classes for name in vars(kind)):
        raise DataError("it predicts in a way of its own. Wrap it in a function of (train, test, times).")
    if isinstance(model, lifelines.AalenAdditiveFitter):
        return Additive(model, frame, refitting)
    return Cox(model, frame, refitting).with_labels(frame)
