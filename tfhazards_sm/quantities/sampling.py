"""How means over subjects would vary between samples of them."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array


class SamplingVariance:
    """The sandwich for weighted means, from batches of subjects in the order of their independent parts.

    Values are (subjects, settings, times). They may be too many to keep, so only their moments are.
    """

    def __init__(self, weight: Array, part: Array, copies: Array, count: int) -> None:
        self._share, self._part, self._copies, self._count = weight / weight.sum(), part, copies, count
        self._sizes = np.bincount(part, self._share)
        self._pivot: Array | None = None  # taken from all the values, so that their squares keep their digits
        self._unfinished: Array | float = 0.0  # the sum so far of a part that goes on into the next batch

    def add(self, batch: slice, values: Array) -> None:
        if self._pivot is None:
            self._pivot = values[0].copy()
            self._sums, self._by_size, self._squares, self._with_first = np.zeros((4, *values.shape[1:]))
        part = self._part[batch]
        totals = (values - self._pivot) * self._share[batch, None, None]
        self._sums += totals.sum(axis=0)
        if len(starts := np.flatnonzero(np.diff(part, prepend=-1))) < len(part):
            totals, part = np.add.reduceat(totals, starts), part[starts]
        totals[0] += self._unfinished
        self._unfinished = 0.0
        if batch.stop < len(self._part) and self._part[batch.stop] == part[-1]:
            self._unfinished, totals, part = totals[-1], totals[:-1], part[:-1]
        scaled = totals / self._copies[part, None, None]
        self._by_size += np.tensordot(self._sizes[part], scaled, 1)
        self._squares += np.einsum("gst,gst->st", scaled, totals)
        self._with_first += np.einsum("gst,gt->st", scaled, totals[:, 0])

    @property
    def means(self) -> Array:
        assert self._pivot is not None
        return self._pivot + self._sums

    def covariances(self) -> tuple[Array, Array]:
        """Of each mean with itself, and with the first setting's."""
        mean, by_size, sizes = self._sums, self._by_size, self._sizes**2 @ (1 / self._copies)
        own = self._squares - 2 * mean * by_size + sizes * mean**2
        with_first = self._with_first - mean * by_size[0] - mean[0] * by_size + sizes * mean * mean[0]
        few = self._count / max(self._count - 1, 1)
        return few * own, few * with_first
