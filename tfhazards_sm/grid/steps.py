"""How the effects are made of the covariates: each is a column of them, times a curve over the duration.

The curves are level over runs of bins, which are the steps. A varying effect costs rows times steps.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from tfhazards_sm._typing import Array


@dataclass(frozen=True)
class Family:
    """Some `columns` that all have the same `curves` (steps, k), and their `effects` (columns, k)."""

    columns: Array
    curves: Array
    effects: Array


@dataclass(frozen=True)
class Pair:
    """Two families, and the `weights` (steps, w) on the expected events that their information needs.

    Those are the products of their curves, or if that makes fewer, the single steps.
    """

    one: Family
    other: Family
    weights: Array
    by_step: bool

    @classmethod
    def of(cls, one: Family, other: Family) -> Pair:
        one, other = sorted([one, other], key=lambda family: len(family.columns))
        steps = len(one.curves)
        if one.curves.shape[1] * other.curves.shape[1] > steps:
            return cls(one, other, np.eye(steps), by_step=True)
        return cls(
            one, other, (one.curves[:, :, None] * other.curves[:, None]).reshape(steps, -1), by_step=False
        )

    def fill(self, information: Array, sums: Array) -> None:
        """From the sums (w, columns of one, columns of the other) over the spells."""
        one, other = self.one, self.other
        if self.by_step:
            block = np.tensordot(sums[:, :, None] * one.curves[:, None, :, None], other.curves, (0, 0))
        else:
            block = sums.reshape(one.curves.shape[1], other.curves.shape[1], *sums.shape[1:]).transpose(
                2, 0, 3, 1
            )
        rows, columns = one.effects.ravel(), other.effects.ravel()
        block = block.reshape(len(rows), len(columns))
        information[rows[:, None], columns], information[columns[:, None], rows] = block, block.T


@dataclass(frozen=True)
class Steps:
    """The `first` bin of each step, and the step `of_bin`.

    Effect e multiplies column `source[e]` by `curves[:, curve_of[e]]`, in which no curve stands twice.
    """

    first: Array
    of_bin: Array
    curves: Array
    curve_of: Array
    source: Array

    @classmethod
    def of(cls, curves: Array, source: Array) -> Steps:
        begins = np.r_[True, (curves[1:] != curves[:-1]).any(axis=1)]
        places: dict[bytes, int] = {}
        curve_of = np.array(
            [places.setdefault(curve.tobytes(), len(places)) for curve in curves[begins].T], np.intp
        )
        distinct = curves[:, np.unique(curve_of, return_index=True)[1]]
        return cls(np.flatnonzero(begins), np.cumsum(begins) - 1, distinct, curve_of, source)

    @classmethod
    def one(cls, bins: int, columns: int) -> Steps:
        of_bin, curve_of = np.zeros(bins, np.intp), np.zeros(columns, np.intp)
        return cls(np.zeros(1, np.intp), of_bin, np.ones((bins, 1)), curve_of, np.arange(columns))

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def varies(self) -> Array:
        """Of each effect."""
        return np.asarray((self.curves != 1).any(axis=0))[self.curve_of]

    @cached_property
    def pairs(self) -> list[Pair]:
        """Of the families. The constant effects are one."""
        of_column, of_curves = defaultdict(list), defaultdict(list)
        for effect, key in enumerate(zip(self.source.tolist(), self.varies.tolist(), strict=True)):
            of_column[key].append(effect)
        for effects in of_column.values():
            of_curves[tuple(self.curve_of[effects].tolist())].append(effects)
        families = [
            Family(
                self.source[np.array(effects)[:, 0]], self.curves[self.first][:, curves], np.array(effects)
            )
            for curves, effects in of_curves.items()
        ]
        return [Pair.of(*two) for two in combinations_with_replacement(families, 2)]

    def sums_before(self, values: Array, backwards: bool = False) -> Array:
        """For each bin of (m, p, k) values, their sum over the earlier bins of its step, or the later."""
        sums, ends = np.zeros_like(values), np.r_[self.first[1:], len(self.of_bin)]
        wide, way = ends - self.first > 1, -1 if backwards else 1
        for first, end in zip(self.first[wide].tolist(), ends[wide].tolist(), strict=True):
            own, into = values[:, first:end][:, ::way], sums[:, first:end][:, ::way]
            np.add.accumulate(own[:, :-1], axis=1, out=into[:, 1:])
        return sums
