"""The fits of `fit_groups`, as one model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.columns.frames import groups_in
from tfhazards_sm.errors import DataError
from tfhazards_sm.fit.new_rows import spells_in
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.subjects import NO_ROW, Structure
from tfhazards_sm.scoring.adapters.base import Adapter, Predictor, need_columns
from tfhazards_sm.scoring.adapters.ours import Ours
from tfhazards_sm.scoring.outcomes import Outcomes
from tfhazards_sm.scoring.reading import Reading
from tfhazards_sm.scoring.steps import Forecast


@dataclass(frozen=True)
class Grouping:
    """The `columns` that made the groups, unless labels did; and any ids and clusters that were no column."""

    columns: list[str] | None
    has_subset: bool
    labels: Structure


def _merged(members: list[tuple[Array, Reading]], size: int) -> Reading:
    """Each reading speaks for the rows that it marks."""
    unusable: dict[str, Array] = {}
    for own, reading in members:
        for reason, marked in reading.unusable.items():
            unusable[reason] = unusable.get(reason, np.False_) | (marked & own)
    unusable["in no fitted group"] = ~np.any([own for own, _ in members], axis=0)
    columns: dict[str, Any] = {}
    for name in {each.name for each in fields(Reading)} - {"unusable", "grids"}:
        given = [(own, values) for own, reading in members if (values := getattr(reading, name)) is not None]
        if given:
            column = np.full(size, 1.0 if name in ("weight", "count") else np.nan)
            for own, values in given:
                column[own] = values[own]
            columns[name] = column
    return Reading(unusable, grids=tuple(data for _, reading in members for data in reading.grids), **columns)


class Groups(Adapter):
    takes_zeros = True

    def __init__(
        self, fits: Mapping[Hashable, Fit], grouping: Grouping, frame: pd.DataFrame, refitting: bool
    ) -> None:
        needs_its_frame = grouping.columns is None or (refitting and grouping.has_subset)
        has_labels = grouping.labels.id is not None or grouping.labels.cluster is not None
        spells = [
            spells_in(fit.data, frame) if needs_its_frame or has_labels else None for fit in fits.values()
        ]
        is_their_frame = all(found is not None for found in spells)
        if is_their_frame and needs_its_frame:
            chosen = [np.asarray(found) != NO_ROW for found in spells]
        elif needs_its_frame or grouping.columns is None:
            raise DataError(
                "it was fitted to a subset, or grouped by labels, so it needs the frame of its fit."
            )
        else:
            need_columns(frame, grouping.columns)
            codes, groups = groups_in([frame[name] for name in grouping.columns])
            chosen = [np.isin(codes, [c for c, group in enumerate(groups) if group == key]) for key in fits]
        stated = grouping.labels if is_their_frame else None
        self.members = [
            (own, Ours(fit, frame, refitting, stated, own))
            for fit, own in zip(fits.values(), chosen, strict=True)
            if own.any()
        ]
        if not self.members:
            raise DataError("none of the rows is in a group that it has fitted.")
        self.keeps_its_smoothing = any(member.keeps_its_smoothing for _, member in self.members)
        self.reading = _merged([(own, member.reading) for own, member in self.members], len(frame))

    def _by_member(self, predictor_of: Callable[[Array, Ours], Predictor | None]) -> Predictor:
        predictors = [(own, predictor_of(own, member)) for own, member in self.members]

        def predict(rows: Outcomes, times: Array) -> Forecast:
            pieces = [
                (own[rows.place], predictor(rows.take(own[rows.place]), times))
                for own, predictor in predictors
                if predictor is not None and own[rows.place].any()
            ]
            return Forecast.gathered((len(rows), len(times)), pieces)

        return predict

    def refit(self, train: Outcomes) -> Predictor:
        def refitted(own: Array, member: Ours) -> Predictor | None:
            rows = train.take(own[train.place])
            return member.refit(rows) if rows.event.any() else None

        return self._by_member(refitted)

    def as_fitted(self, data: pd.DataFrame | None) -> Predictor:
        return self._by_member(lambda _, member: member.as_fitted(data))
