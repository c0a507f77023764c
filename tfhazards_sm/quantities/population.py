"""The subjects to average over, and which of them are independent of each other."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.design import Design
from tfhazards_sm.grid.parts import FEWEST_PARTS, Parts
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.quantities.base import Covariates
from tfhazards_sm.solvers.posterior import GROUPS


def _take(values: Array | None, which: Array) -> Array | None:
    return None if values is None else values[which]


@dataclass(frozen=True)
class Population:
    """One entry a subject, or a call.

    Attributes
    ----------
    settings : list of list of Covariates
        For each setting, the subjects as each fit sees them.
    weight, count : (n,) arrays
        What each weighs in a mean, and how many like it it stands for.
    subject, cluster, day : (n,) int arrays or None
    idle : (n,) bool array or None
        Whether its outcome shows that it was never at risk on the duration axis.
    left_out : dict
        Counts of the rows that are not among them, by reason.
    """

    settings: list[list[Covariates]]
    weight: Array
    count: Array
    subject: Array | None = None
    cluster: Array | None = None
    day: Array | None = None
    idle: Array | None = None
    left_out: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: list[list[Covariates]], spells: Spells) -> Population:
        return cls(settings, spells.weights, spells.counts, spells.subject, spells.cluster, spells.day)

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, which: Array) -> Population:
        settings = [[rows.take(which) for rows in setting] for setting in self.settings]
        subject, cluster, day, idle = (
            _take(each, which) for each in (self.subject, self.cluster, self.day, self.idle)
        )
        return Population(settings, self.weight[which], self.count[which], subject, cluster, day, idle)

    def levels(self, cause: int, design: Design) -> Array | None:
        """Each subject's level of one fit's frailty, if all have a known one that no setting changes."""
        first, *others = (design.split(setting[cause].x)[1] for setting in self.settings)
        if first is None or not first.all() or any((first != other).any() for other in others):
            return None
        return first

    def parts(self, kind: str | None, designs: list[Design]) -> Parts:
        """The fewest of a frailty's levels, and the clusters or days if errors allow for that `kind`.

        With too few of any of those, they are the subjects, or else the rows.
        """
        groups = [getattr(self, kind)] if kind in GROUPS else []
        groups += [self.levels(cause, design) for cause, design in enumerate(designs)]
        numbered = [np.unique(labels, return_inverse=True)[1] for labels in groups if labels is not None]
        if enough := [label for label in numbered if label.max() + 1 >= FEWEST_PARTS]:
            sizes = np.bincount(label := min(enough, key=np.max), self.weight)
            return Parts("cluster", label, np.ones(len(sizes)), float(sizes.sum() ** 2 / (sizes @ sizes)))
        label = (
            np.arange(len(self)) if self.subject is None else np.unique(self.subject, return_inverse=True)[1]
        )
        copies = np.ones(label.max() + 1)
        copies[label] = self.count
        return Parts("subject", label, copies, float(copies.sum()))

    def keys(self, others: list[Array]) -> Array:
        """The same for subjects that no fit, and none of these other values, can tell apart."""
        columns = [*others]
        for rows in (rows for setting in self.settings for rows in setting):
            columns += [rows.row, *rows.x.T, *([] if rows.offset is None else [rows.offset])]
        keys = np.zeros(len(self), np.uint64)
        for column in columns:
            keys = keys * np.uint64(1_000_003) + pd.util.hash_array(np.ascontiguousarray(column))
        return keys

    def merged(self, parts: Parts) -> tuple[Population, Array, Array]:
        """With like subjects as one, in the order of their parts; each one's part; and the parts' copies.

        Like subjects that are parts of their own become one part, with copies that keep their variance.
        """
        alone = len(parts.copies) == len(self)
        _, first, group = np.unique(self.keys([] if alone else [parts.label]), True, True)
        weight = np.bincount(group, self.weight)
        if alone:
            copies = weight**2 / np.bincount(group, self.weight**2 / parts.copies[parts.label])
            return replace(self.take(first), weight=weight), np.arange(len(first)), copies
        order = np.argsort(parts.label[first], kind="stable")
        return replace(self.take(first[order]), weight=weight[order]), parts.label[first[order]], parts.copies
