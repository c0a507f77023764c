"""statsmodels' Cox model. It keeps arrays, so their columns are found by their values."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import is_missing
from tfhazards_sm.errors import DataError, NotAvailableError, warn
from tfhazards_sm.formula.rows import MISSING
from tfhazards_sm.formula.subjects import numbered
from tfhazards_sm.scoring.adapters.base import Adapter, Predictor
from tfhazards_sm.scoring.adapters.cox import cox_curves, estimable
from tfhazards_sm.scoring.adapters.refusals import screened
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading

_ROLES = ("endog", "status", "entry", "strata", "offset", "groups")


def _column_of(values: Array, rows: pd.DataFrame, likely: Hashable = None) -> Hashable | None:
    names = sorted(rows.columns.drop_duplicates(keep=False), key=lambda name: name != likely)
    for name in names:
        column = rows[name]
        if (
            not column.hasnans
            and column.iloc[:1].tolist() == values[:1].tolist()
            and (column == values).all()
        ):
            return name
    return None


def _matters(values: Array | None) -> bool:
    return values is not None and bool((values != 0).any())


def _rows_of_the_fit(model: Any, frame: pd.DataFrame) -> Array | None:
    """Their places in a frame, if it holds them all, by label or else by position."""
    labels, dropped = model.data.row_labels, getattr(model.data, "missing_row_idx", [])
    candidates = (
        [np.delete(np.arange(len(frame)), dropped)] if len(frame) == len(model.endog) + len(dropped) else []
    )
    if labels is not None and frame.index.is_unique:
        candidates.insert(0, frame.index.get_indexer(labels))
    for places in candidates:
        if (places >= 0).all() and len(np.unique(places)) == len(model.endog):
            held = frame.iloc[places]
            is_computed = hasattr(model, "formula") and model.endog_names not in model.data.frame
            if _column_of(model.endog, held) is not None or (is_computed and frame.equals(model.data.frame)):
                return places
    return None


class PHRegression(Adapter):
    """With Breslow's baseline, worked out here: statsmodels' own takes each step one event late.

    It does not record a `subset`, so in a frame that holds its rows it is refitted to those alone.
    """

    def __init__(self, results: Any, frame: pd.DataFrame, refitting: bool, data: pd.DataFrame | None) -> None:
        self.results, self.model, self.frame = results, results.model, frame.reset_index(drop=True)
        if refitting and (not hasattr(results, "covariance_type") or getattr(results, "regularized", False)):
            raise NotAvailableError(
                "statsmodels does not keep the penalty of fit_regularized, so it cannot be refitted. Use "
                "test=, or wrap it in a function of (train, test, times)."
            )
        self.places = _rows_of_the_fit(self.model, frame)
        source = getattr(self.model.data, "frame", frame if data is None else data)
        found = _rows_of_the_fit(self.model, source) if isinstance(source, pd.DataFrame) else None
        self.own_rows = None if found is None else source.iloc[found]
        if self.own_rows is None and data is not None and not refitting:
            raise DataError("its durations are no column of data, so its columns are unknown. Use a formula.")
        self.fitted_rows = len(self.model.endog)
        self.given = {role: self._column(getattr(self.model, role), role) for role in _ROLES}
        self.x, unusable = self._design()
        for role in ("entry", "strata", "offset"):
            if _matters(getattr(self.model, role)) and self.given[role] is None:
                raise DataError(f"no column of these rows is known to hold its {role}.")
        outside = np.zeros(len(frame), bool)
        if self.places is not None and refitting:
            outside = ~np.isin(np.arange(len(frame)), self.places)
        blank = np.any([outside, *(is_missing(c) for c in self.given.values() if c is not None)], axis=0)
        unusable[MISSING] = unusable[MISSING] | (blank & ~outside)
        time, event, entry, self.offset = (
            None if (column := self.given[role]) is None else column.to_numpy(float, na_value=np.nan)
            for role in ("endog", "status", "entry", "offset")
        )
        self.reading = Reading(
            unusable | {"not used by a fit of part of the rows": outside},
            entry,
            time,
            None if event is None else (event == 1) * 1.0,
            cluster=None if self.given["groups"] is None else numbered(self.given["groups"]),
        )

    def _column(self, values: Array | None, role: Hashable) -> pd.Series | None:
        """The frame's column of these values of the fit; or else the values, if it holds the fit's rows."""
        if values is None:
            return None
        likely = self.model.endog_names if role == "endog" else role
        if self.own_rows is not None:
            name = _column_of(np.asarray(values), self.own_rows, likely)
        else:  # only the names of a frame or a Series will do: statsmodels makes others up
            given = self.model.data.orig_endog if role == "endog" else self.model.data.orig_exog
            name = likely if role not in _ROLES[1:] and isinstance(given, pd.Series | pd.DataFrame) else None
        if name is not None and name in self.frame:
            if self.own_rows is None and not np.min(values) <= self.frame[name].median() <= np.max(values):
                warn(
                    f"most values of {name} lie outside those of the fit. If it was fitted to something "
                    "computed from that column, these rows need the same. Give data= to have that checked."
                )
            return self.frame[name]
        return None if self.places is None else pd.Series(values, self.places).reindex(self.frame.index)

    def _coded(self, rows: pd.DataFrame) -> pd.DataFrame:
        data = self.model.data
        spec = data.model_spec if hasattr(data, "model_spec") else data.design_info
        with np.errstate(all="ignore"):
            if hasattr(spec, "get_model_matrix"):
                return spec.get_model_matrix(rows)
            return patsy.dmatrix(spec, rows, return_type="dataframe")

    def _design(self) -> tuple[Array, dict[str, Array]]:
        frame, names, refused = self.frame, self.model.exog_names, dict[str, Array]()
        taken = np.ones(len(frame), bool)
        if hasattr(self.model, "formula"):
            used = [name for name in frame if str(name) in str(self.model.formula)]
            taken, refused = screened(self._coded, frame, used, taken)
            x = self._coded(frame[taken]).reindex(frame.index)[names].to_numpy(float)
        else:
            columns = [
                self._column(values, name) for values, name in zip(self.model.exog.T, names, strict=True)
            ]
            if any(column is None for column in columns):
                raise DataError("its covariates are not columns of these rows. Fit it from a formula.")
            x = pd.concat(columns, axis=1).to_numpy(float, na_value=np.nan)
        return x, {MISSING: taken & ~np.isfinite(x).all(axis=1), **refused}

    def _describe(self, params: Array, place: Array) -> tuple[Array, Array]:
        strata, offset = self.given["strata"], 0.0 if self.offset is None else self.offset[place]
        return self.x[place] @ params + offset, np.zeros(len(place)) if strata is None else strata.to_numpy()[
            place
        ]

    def refit(self, train: Outcomes) -> Predictor:
        train, model = train.repeated(), self.model
        keep = estimable(self.x[train.place], self.x[self.reading.usable(len(self.x))])
        params = np.zeros(len(keep))
        offset, strata = self._describe(params, train.place)
        entry = None if model.entry is None else train.entry
        given = {"entry": entry, "strata": pd.factorize(strata)[0], "offset": offset, "ties": model.ties}
        if keep.any():
            params[keep] = (
                type(model)(train.time, self.x[train.place][:, keep], train.event * 1, **given).fit().params
            )
        own = Outcomes.of(entry, train.time, train.event)
        return cox_curves(own, *self._describe(params, train.place), partial(self._describe, params))

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        model, params = self.model, np.asarray(self.results.params)
        linear = model.exog @ params + (0.0 if model.offset is None else model.offset)
        strata = model.strata if _matters(model.strata) else np.zeros(len(linear))
        own = Outcomes.of(model.entry, model.endog, model.status == 1)
        return cox_curves(own, linear, strata, partial(self._describe, params))
