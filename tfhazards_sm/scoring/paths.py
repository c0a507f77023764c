"""Which rows carry each other on, which are independent of each other, and their folds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array, PerRow, Seed
from tfhazards_sm.columns.frames import is_missing, per_row
from tfhazards_sm.errors import DataError, suggest, warn
from tfhazards_sm.fit.independence import FEWEST_FOR_FOLDS
from tfhazards_sm.formula.continuation import Continuations
from tfhazards_sm.formula.subjects import NO_ROW, following_rows, numbered, overlapping_rows
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.scoring.deviance import fold_of
from tfhazards_sm.scoring.outcomes import Outcomes

_HARM = "Each is scored as a subject of its own, which distorts the scores and their errors."
SINGLE = ("row", "subject")  # the kinds of part that a count makes several of


@dataclass(frozen=True)
class Labels:
    """A number for each row of the frame, or None. `groups` are the user's own, and go by that `name`."""

    subject: Array | None
    cluster: Array | None
    day: Array | None
    call: Array | None
    groups: Array | None = None
    name: str = "group"

    def with_groups(self, groups: PerRow | None, frame: pd.DataFrame, usable: Array) -> Labels:
        if groups is None:
            return self
        if isinstance(groups, str) and groups not in frame:
            if groups != "day":
                hint = suggest(groups, frame.columns)
                raise DataError(f"groups is {groups!r}, which is not a column of the rows.{hint}")
            if self.day is None or len(np.unique(self.day[usable])) < FEWEST_FOR_FOLDS:
                raise DataError('groups="day" needs a fit with tod() on arrivals of at least three dates.')
            return replace(self, groups=self.day, name="day")
        column = frame[groups] if isinstance(groups, str) else per_row(groups, frame.index, "groups")
        if missing := is_missing(column[usable]).sum():
            raise DataError(f"groups is missing in {missing:,} rows.")
        if (count := column[usable].nunique()) < FEWEST_FOR_FOLDS:
            raise DataError(f"groups must hold at least three different labels; it has {count}.")
        return replace(self, groups=numbered(column), name=groups if isinstance(groups, str) else "group")


def _subjects(rows: Outcomes, labels: Labels, call: Array) -> Array | None:
    """With no ids, groups or clusters will do, if none of them is ever at risk twice at once."""
    if labels.subject is not None:
        return labels.subject[rows.place]
    for given in (labels.groups, labels.cluster):
        if given is not None and not len(overlapping_rows(given[rows.place], rows.entry, rows.time, call)):
            return given[rows.place]
    return None


def _first_rows(following: Array) -> Array:
    """The row with which each row's chain begins."""
    first, earlier = np.arange(len(following)), np.flatnonzero(following != NO_ROW)
    first[following[earlier]] = earlier
    while (first != first[first]).any():
        first = first[first]
    return first


def in_paths(rows: Outcomes, labels: Labels, frame: pd.DataFrame) -> Outcomes:
    """The same rows, with those of each path together and in order of time."""
    if not rows.entry.any():
        return rows
    call = np.zeros(len(rows)) if labels.call is None else labels.call[rows.place]
    if (subject := _subjects(rows, labels, call)) is None:
        signs = Continuations.among(
            rows.entry, rows.time, (rows.event | rows.rival) * 1, rows.count, frame.iloc[rows.place], []
        )
        for message in signs.warnings(1, _HARM):
            warn(message)
        return rows
    # Of the rows of no length, only an event at the very time of a split belongs to a path.
    ended = rows.event | rows.rival
    linked = np.flatnonzero((rows.time > rows.entry) | ended)
    some = replace(rows, event=ended).take(linked)
    found = following_rows(subject[linked], some.entry, some.time, call[linked], some.event)
    following = np.full(len(rows), NO_ROW)
    following[linked] = np.where((found == NO_ROW) | some.event, NO_ROW, linked[found])
    order = np.lexsort([rows.time, rows.entry, _first_rows(following)])
    return replace(rows, continued=following != NO_ROW).take(order)


def _lie_within(inner: Array, outer: Array) -> bool:
    return bool(pd.Series(outer).groupby(inner).nunique().max() == 1)


def _independent(rows: Outcomes, labels: Labels) -> tuple[Array, str]:
    """As for a fit's own folds: the clusters, else the days, else the subjects, else the rows."""
    if labels.groups is not None:
        return labels.groups[rows.place], labels.name
    subject, cluster, day = (
        None if given is None else given[rows.place] for given in (labels.subject, labels.cluster, labels.day)
    )
    if day is not None and labels.call is None and subject is not None and not _lie_within(subject, day):
        day = None  # a cohort's days must not cut its subjects apart
    if day is not None and cluster is not None and _lie_within(day, cluster) and _lie_within(cluster, day):
        cluster = None
    for given, kind in ((cluster, "cluster"), (day, "day")):
        if given is not None and len(np.unique(given)) >= FEWEST_FOR_FOLDS:
            return given, kind
    return (rows.place, "row") if subject is None else (subject, "subject")


def in_parts(rows: Outcomes, labels: Labels) -> tuple[Outcomes, str]:
    """The rows with their independent parts, and the kind of those. A path goes with its first row."""
    given, kind = _independent(rows, labels)
    part = pd.factorize(given[rows.first], sort=True)[0]
    if kind == "subject" and not _lie_within(part, rows.count):  # counts that change count no subjects
        rows = replace(rows, count=np.ones(len(rows)))
    return replace(rows, part=part), kind


def parts_of(rows: Outcomes, kind: str) -> Parts:
    """The subjects of a counted row are as independent in one fold as across several."""
    single = kind in SINGLE
    label = np.unique(rows.part * (rows.fold.max() + 1) + rows.fold, return_inverse=True)[1]
    copies = np.ones(label.max() + 1)
    if single:
        copies[label] = rows.count
    sizes = np.bincount(label, rows.weight * rows.opens)
    return Parts(kind, label, copies, float(sizes.sum() ** 2 / (sizes**2 / copies).sum()))


class Deal:
    """The parts, dealt into folds: days in turn, and others at random."""

    def __init__(self, rows: Outcomes, kind: str, folds: int, seed: Seed) -> None:
        rng, parts = np.random.default_rng(seed), int(rows.part.max()) + 1
        self.rows, self.count, self._dealt = rows, min(folds, parts), None
        if kind == "day":
            self._fold = fold_of(np.arange(parts), self.count)
        elif kind not in SINGLE:
            self._fold = rng.permutation(parts) % folds
        elif (rows.count == 1).all():  # every fold gets its share of the events
            has_event = np.bincount(rows.part, rows.event) > 0
            self._fold = np.argsort(np.lexsort([rng.random(parts), has_event])) % folds
        else:
            copies = np.zeros(parts, np.int64)
            copies[rows.part] = rows.count
            self.count, self._dealt = folds, rng.multinomial(copies, np.full(folds, 1 / folds))

    def held_out(self, fold: int) -> Array:
        """How many of each row's subjects the fold holds."""
        if self._dealt is not None:
            return self._dealt[self.rows.part, fold].astype(float)
        return self.rows.count * (self._fold[self.rows.part] == fold)
