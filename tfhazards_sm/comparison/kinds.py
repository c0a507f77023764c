"""The adapter for each kind of model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, warn
from tfhazards_sm.fit.independence import for_folds
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.formula.rows import NOT_IN_SUBSET
from tfhazards_sm.formula.subjects import Structure, numbered
from tfhazards_sm.results import TFHazardsResults
from tfhazards_sm.scoring.adapters.base import Adapter, Predictor, from_survival
from tfhazards_sm.scoring.adapters.from_lifelines import regression, univariate
from tfhazards_sm.scoring.deviance import Refit
from tfhazards_sm.scoring.evaluation import Reading, cumulative_hazards, read_by
from tfhazards_sm.scoring.scores import Outcomes
from tfhazards_sm.solvers.sample import Sample

PURPOSE = "compare with data="


def _is_its_frame(fit: Fit, frame: pd.DataFrame) -> bool:
    source, spells = fit.data.rows_for(PURPOSE), fit.data.spells_for(PURPOSE)
    if not source.index.equals(frame.index):
        return False
    again = fit.data.reader.bin(frame[source.used], Structure(spells.weights, id=spells.subject))
    return np.allclose(again.spells.events(), fit.table.counts)


def _in_frame(data: GriddedData, by_spell: Array) -> Array:
    """A value for each row of the fit's frame: NaN for those that it did not use."""
    used = data.rows_for(PURPOSE).used
    values = np.full(len(used), np.nan)
    values[used] = by_spell
    return values


def _groups(fit: Fit, frame: pd.DataFrame) -> dict[str, Array]:
    """Each row's subject and cluster, if the fit has them: by their names, or else as in its own frame."""
    data, spells, found = fit.data, fit.data.spells_for(PURPOSE), {}
    for kind, own in (("subject", spells.subject), ("cluster", spells.cluster)):
        if own is None:
            continue
        if (named := data.reader.labels(kind, frame)) is not None:
            found[kind] = named
        elif _is_its_frame(fit, frame):
            found[kind] = numbered(pd.Series(_in_frame(data, own)))
        else:
            warn(f"data is not the frame of its fit, so only groups= can keep its {kind}s whole.")
    return found


def _ours(fit: Fit, frame: pd.DataFrame) -> Adapter:
    data, source, spells = fit.data, fit.data.rows_for(PURPOSE), fit.data.spells_for(PURPOSE)
    weighted = not np.allclose(spells.weights, 1) or "weight of 0" in data.table.excluded
    reading, groups, given = read_by(data, frame), _groups(fit, frame), {}
    if weighted or NOT_IN_SUBSET in data.table.excluded:
        if not _is_its_frame(fit, frame):
            raise DataError(
                "it was fitted with weights, freq_weights or subset, so data must be the frame of its fit."
            )
        as_given = spells.weights if spells.count is None else spells.count * source.sampling
        reading = replace(
            reading,
            columns=reading.columns | {"weight": _in_frame(data, as_given) if weighted else None},
            unusable=reading.unusable | {"not used by a fit with weights or a subset": ~source.used},
        )
        given["freq_weights"] = _in_frame(data, spells.counts)
        given["weights"] = _in_frame(data, spells.weights / spells.counts)
    given |= {"id" if kind == "subject" else kind: labels for kind, labels in groups.items()}
    if (kind := for_folds(data).kind) in groups:
        reading = replace(reading, groups=pd.Series(groups[kind], frame.index, name=kind))

    def refit(train: pd.DataFrame, outcomes: Outcomes) -> Predictor:
        binned = data.reader.bin(train, Structure(**{name: v[outcomes.place] for name, v in given.items()}))
        again = Refit(fit.settings)
        solution = again.solve(Sample.of(binned.spells))
        again.report("it")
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
