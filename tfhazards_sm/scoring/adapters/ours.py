"""A fit of our own."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import is_missing
from tfhazards_sm.errors import DataError, TFHazardsWarning, warn
from tfhazards_sm.fit.new_rows import as_in_the_fit, doubt_lost_weights, named_columns, spells_in
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.rounding import headroom
from tfhazards_sm.formula.rows import IN_OTHER_GROUPS, MISSING, NO_WEIGHT, NOT_IN_SUBSET, calls_of
from tfhazards_sm.formula.subjects import NO_ROW, Structure, numbered
from tfhazards_sm.grid.axes import axis_word
from tfhazards_sm.grid.binning import PAST_THE_STOP
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.course import Target
from tfhazards_sm.quantities.rows import Prediction
from tfhazards_sm.scoring.adapters.base import Adapter, Predictor, weights_for
from tfhazards_sm.scoring.adapters.refusals import screened
from tfhazards_sm.scoring.deviance import Refit
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading
from tfhazards_sm.scoring.steps import Forecast
from tfhazards_sm.solvers.sample import Sample, Settings, Solution

PURPOSE = "compare with data="
NOT_USED = "not used by a fit with weights or a subset"


def _spread(values: Array | None, marked: Array) -> Array:
    """One value for each marked row, among NaN for the others."""
    full = np.full(len(marked), np.nan)
    full[marked] = values
    return full


def _settings_for(spells: Spells, settings: Settings) -> Settings:
    """Rows other than those of the fit may lack the parts that its smoothing allowed for."""
    lacks_them = settings.parts not in (None, "row") and getattr(spells, str(settings.parts)) is None
    return replace(settings, parts=None) if lacks_them else settings


class Ours(Adapter):
    """Its subjects, weights, counts and clusters are those `stated`, else the columns that it names, else its
    own, where these are rows of its frame. It reads the rows `chosen`; but if it was fitted to a part of its
    frame, it is refitted to that part."""

    takes_zeros = True

    def __init__(
        self,
        fit: Fit,
        frame: pd.DataFrame,
        refitting: bool = False,
        stated: Structure | None = None,
        chosen: Array | None = None,
    ) -> None:
        self.fit, self.data, self.frame = fit, fit.data, frame
        self.keeps_its_smoothing = fit.settings.fixes_smoothing
        if refitting:
            self.fitted_rows = int(self.data.rows_for(PURPOSE).used.sum())
        self.given = named_columns(self.data, frame) | (stated or Structure()).columns(frame)
        self._named = list(self.given.values())
        own = {name: values for name, values in as_in_the_fit(self.data).items() if name not in self.given}
        omitted = self.data.table.excluded.keys() & {NOT_IN_SUBSET, IN_OTHER_GROUPS}
        parts = omitted if refitting and chosen is None else set()
        lacks_weights = bool(own.keys() & {"weights", "freq_weights"})
        unusable, chosen = {}, np.ones(len(frame), bool) if chosen is None else chosen
        if (own or parts) and (spells := spells_in(self.data, frame)) is not None:
            used = spells != NO_ROW
            self.given |= {
                name: pd.Series(_spread(values[spells[used]], used)) for name, values in own.items()
            }
            unusable[NOT_USED] = ~used & bool(lacks_weights or parts or (omitted and "id" in own))
            chosen = chosen & used if parts else chosen
        else:
            self._doubt_other_rows(refitting, NOT_IN_SUBSET in parts or lacks_weights, own)
        self.reading = self._read(chosen, unusable)

    def _doubt_other_rows(self, refitting: bool, needs_its_frame: bool, own: dict[str, Array]) -> None:
        data = self.data
        if refitting and needs_its_frame:
            raise DataError(
                "it was fitted to a subset, or with weights that these rows have no column for, so data must "
                "be the frame of its fit."
            )
        if refitting and own:
            kind = "clusters" if "cluster" in own else "subjects"
            warn(f"data is not the frame of its fit, so only groups= can keep its {kind} whole.")
        if data.spells is None:
            doubt_lost_weights(data, self.given)

    def _without_covariates(self, candidates: Array) -> dict[str, Array]:
        """Those of these rows whose covariates come out missing, or cannot be coded."""
        reader, frame = self.data.reader, self.frame
        columns = [name for name in reader.columns if name in frame]
        with warnings.catch_warnings():  # a new level is named later, if its rows are scored
            warnings.filterwarnings("ignore", ".* has the level ", TFHazardsWarning)
            taken, refused = screened(lambda some: reader.locate(some, ()), frame, columns, candidates)
            located = reader.locate(frame[taken], ())
        linear = located.x.sum(axis=1) + (0.0 if located.offset is None else located.offset)
        is_known = np.isfinite(_spread(_spread(linear, located.complete), taken))
        return {MISSING: taken & ~is_known, **refused}

    def _weights(self) -> tuple[Array | None, Array | None]:
        """Each row's whole weight, and its count."""
        count, sampling = (
            self.given[name].to_numpy() if name in self.given else None
            for name in ("freq_weights", "weights")
        )
        return count if sampling is None else sampling * (1.0 if count is None else count), count

    def _read(self, chosen: Array, last_reasons: dict[str, Array]) -> Reading:
        reader, grid = self.data.reader, self.fit.grid
        labels = {name: numbered(self.given[name]) for name in ("id", "cluster") if name in self.given}
        subjects = Structure(id=labels["id"][chosen] if "id" in labels else None)
        rows, code = reader.read(self.frame[chosen], subjects)
        complete = chosen.copy()
        complete[chosen] = rows.kept
        _, inside, day = grid.locate_arrival(rows.arrival, len(rows.wait))
        off_axis, calls = _spread(inside, complete) == 0, calls_of(rows.arrival, reader.options)
        weight, count = self._weights()

        unusable = self._without_covariates(complete & ~off_axis)
        unusable[MISSING] |= np.any([chosen & ~complete, *map(is_missing, self._named)], axis=0)
        unusable[f"off the {axis_word(grid, 'arrival').lower()} axis"] = off_axis
        if rows.entry is not None and NOT_USED in last_reasons:
            unusable[PAST_THE_STOP] = last_reasons[NOT_USED] & (
                _spread(rows.entry, complete) >= grid.duration.stop
            )
        if weight is not None:
            unusable[NO_WEIGHT] = weight == 0
        return Reading(
            unusable | last_reasons,
            entry=None if rows.entry is None else _spread(rows.entry, complete),
            time=_spread(rows.wait, complete),
            event=_spread(rows.status == code, complete),
            weight=weight,
            count=count,
            subject=labels.get("id"),
            cluster=labels.get("cluster"),
            day=None if day is None else _spread(day, complete),
            call=None if calls is None else _spread(pd.factorize(calls)[0], complete),
            grids=(self.data,),
        )

    def _predict(self, solution: Solution, rows: Outcomes, times: Array) -> Forecast:
        """Of the durations as they are recorded: one rounded down passes t when the true one passes t + 1."""
        times, frame = times + headroom(self.data.reader.options.duration), self.frame.iloc[rows.place]
        found = Prediction([self.data], frame, Target("cumhazard"), times)
        return Forecast(found.pairs.shaped(found.values([Estimate.of(solution)])))

    def solved(self, train: Outcomes) -> Solution:
        counts, sampling = weights_for(train, self.reading), None
        if "weights" in self.given:
            sampling = self.given["weights"].to_numpy()[train.place]
            counts = counts / sampling
        subject, cluster = (
            None if labels is None else labels[train.place]
            for labels in (self.reading.subject, self.reading.cluster)
        )
        structure = Structure(None if np.allclose(counts, 1) else counts.round(9), sampling, subject, cluster)
        spells = self.data.reader.bin(self.frame.iloc[train.place], structure).spells
        again = Refit(_settings_for(spells, self.fit.settings))
        solution = again.solve(Sample.of(spells))
        again.report("it")
        return solution

    def refit(self, train: Outcomes) -> Predictor:
        return partial(self._predict, self.solved(train))

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return partial(self._predict, self.fit.solution)
