"""Runs of duration bins over which no effect changes. A varying effect costs rows times these steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array


@dataclass(frozen=True)
class Steps:
    """The `first` bin of each step, and the step `of_bin`.

    Covariate c is multiplied by `curves[:, curve_of[c]]`, in which no curve stands twice.
    """

    first: Array
    of_bin: Array
    curves: Array
    curve_of: Array

    @classmethod
    def of(cls, curves: Array) -> Steps:
        begins = np.r_[True, (curves[1:] != curves[:-1]).any(axis=1)]
        places: dict[bytes, int] = {}
        curve_of = np.array(
            [places.setdefault(curve.tobytes(), len(places)) for curve in curves[begins].T], np.intp
        )
        distinct = curves[:, np.unique(curve_of, return_index=True)[1]]
        return cls(np.flatnonzero(begins), np.cumsum(begins) - 1, distinct, curve_of)

    @classmethod
    def one(cls, bins: int, columns: int) -> Steps:
        return cls(
            np.zeros(1, np.intp), np.zeros(bins, np.intp), np.ones((bins, 1)), np.zeros(columns, np.intp)
        )

    def __len__(self) -> int:
        return len(self.first)

    def sums_before(self, values: Array, backwards: bool = False) -> Array:
        """For each bin of (m, p, k) values, their sum over the earlier bins of its step, or the later."""
        sums, ends = np.zeros_like(values), np.r_[self.first[1:], len(self.of_bin)]
        wide, way = ends - self.first > 1, -1 if backwards else 1
        for first, end in zip(self.first[wide].tolist(), ends[wide].tolist(), strict=True):
            own, into = values[:, first:end][:, ::way], sums[:, first:end][:, ::way]
            np.cumsum(own[:, :-1], axis=1, out=into[:, 1:])
        return sums
