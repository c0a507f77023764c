"""Counts of what the data hold, which no sampling weight changes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.grid.table import whole


@dataclass(frozen=True)
class Census:
    """Of the rows used. `subjects` and `clusters` are None unless the data name them.

    `recurrent` says that some subject has more than one event, `weighted` that the rows have
    sampling weights, and `counted` that they have counts. Early saved fits do not know their
    `events_past_stop`.
    """

    rows: float
    events: float
    censored_at_stop: float
    events_past_stop: float | None
    subjects: int | None = None
    clusters: int | None = None
    recurrent: bool = False
    weighted: bool = False
    counted: bool = False

    @classmethod
    def of(cls, spells: Spells, events: float, censored_at_stop: float, events_past_stop: float) -> Census:
        """From spells that have yet to get their sampling weights."""
        rows = len(spells) if spells.weight is None else spells.weight.sum()
        census = cls(whole(rows), whole(events), whole(censored_at_stop), whole(events_past_stop))
        census = replace(census, counted=spells.weight is not None and bool((spells.weight != 1).any()))
        if spells.subject is not None:
            subjects = Parts.of(spells, "subject").count
            census = replace(census, subjects=subjects, recurrent=spells.has_repeated_events)
        return census if spells.cluster is None else census.with_clusters(spells, "cluster()")

    def with_clusters(self, spells: Spells, purpose: str) -> Census:
        assert spells.cluster is not None
        if (count := len(np.unique(spells.cluster))) < 2:
            raise DataError(f"{purpose} needs at least two groups, and all the rows are in one.")
        return replace(self, clusters=count)

    @property
    def dependence(self) -> str:
        """Words for what the likelihood alone would get wrong, days apart."""
        if self.clusters:
            return f"{self.clusters:,} clusters"
        return "sampling weights" if self.weighted else "subjects' repeated events" * self.recurrent
