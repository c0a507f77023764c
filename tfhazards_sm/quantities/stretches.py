"""The duration axis, cut only where a mean over many rows needs it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tfhazards_sm._typing import Array
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.formula.design import Design
from tfhazards_sm.quantities.course import ACCRUING

MOST_WORK = 20_000_000  # curves times stretches, above which neighbouring bins are merged
FEWEST = 64  # stretches that merging leaves
GROWTH = 0.12  # the most that a stretch's length may be of the time before it


def _steps(fits: list[Fit]) -> Array:
    """The edges at which any effect changes."""
    curves = [own for fit in fits if (own := fit.data.reader.design.curves) is not None]
    return np.flatnonzero(np.diff(np.hstack(curves), axis=0).any(axis=1)) + 1 if curves else np.zeros(0)


def _typical_hazard(fit: Fit) -> Array:
    """By bin, among those at risk; or where there are none, at its least."""
    time = fit.table.time.sum(axis=0)
    rates = fit.expected.sum(axis=0)[time > 0] / time[time > 0]
    found = np.full(len(time), max(rates.min(), 1e-300))
    found[time > 0] = np.maximum(rates, 1e-300)
    return found


def _fewer(fits: list[Fit], last: float, count: int) -> Array:
    """About so many edges: half evenly in time, and half evenly in the cumulative hazard.

    Early on they are closer still, as the errors there are the smallest.
    """
    cumulative = np.cumsum(np.sum([_typical_hazard(fit) for fit in fits], axis=0)[: int(np.ceil(last))])
    shares = np.linspace(0, 1, count // 2 + 1)[1:-1]
    early = np.round(np.exp(np.arange(0, np.log(min(last, last / len(shares) / GROWTH)), GROWTH)))
    return np.r_[early, np.ceil(shares * last), np.searchsorted(cumulative, shares * cumulative[-1]) + 1]


def _apart_from(fixed: Array, cuts: Array) -> Array:
    """Those cuts for which no fixed one is near enough to serve."""
    cuts = np.unique(cuts)
    room = np.diff(cuts, prepend=0.0) * 0.5
    return cuts[np.searchsorted(fixed, cuts - room) == np.searchsorted(fixed, cuts + room)]


@dataclass(frozen=True)
class Stretches:
    """Consecutive pieces of the axis from its start, in which each row's hazards are taken as constant.

    Attributes
    ----------
    ends, lengths : (s,) arrays
        Where each ends, in bins; and how long it is, in the unit of the wait.
    asked : int array
        The one that ends at each time asked for.
    overlap : (s, p) sparse array
        The share of each bin that each holds.
    """

    ends: Array
    lengths: Array
    asked: Array
    overlap: sparse.csr_array

    @classmethod
    def of(cls, fits: list[Fit], which: str, times: Array, curves: int) -> Stretches:
        """They lose nothing, unless there are very many `curves` to follow."""
        axis = fits[0].grid.duration
        asked = np.add(*axis.locate(np.maximum(axis.position(times), 0.0)))
        last, steps, most = asked.max(), _steps(fits), max(MOST_WORK // curves, FEWEST)
        bins = np.arange(1, np.ceil(last))
        cuts = bins if which in ACCRUING else steps[steps < last]
        if len(cuts) > most:
            fixed = np.unique(np.r_[asked, steps if len(steps) <= FEWEST else ()])
            cuts = np.r_[fixed, _apart_from(fixed, _fewer(fits, last, most))]
        ends = np.unique(np.r_[asked, cuts[cuts < last], [1.0] * axis.zero_bin])
        edges = np.unique(np.r_[0.0, ends, bins])
        places = np.searchsorted(ends, edges[1:]), edges[:-1].astype(np.intp)
        overlap = sparse.csr_array((np.diff(edges), places), (len(ends), axis.size))
        lengths = np.diff(ends, prepend=float(axis.zero_bin)) * axis.width
        return cls(ends, lengths, np.searchsorted(ends, asked), overlap)

    def design_of(self, fit: Fit) -> Design:
        """With any varying effects at their means in each stretch."""
        design = fit.data.reader.design
        if design.curves is None:
            return design
        weight = _typical_hazard(fit)[:, None]
        means = self.overlap @ (weight * design.curves) / np.maximum(self.overlap @ weight, 1e-300)
        return replace(design, curves=np.where((design.curves == 1).all(axis=0), 1.0, means))

    @property
    def earlier(self) -> Array:
        """(s, times): whether the stretch lies before the time."""
        return 1.0 * (np.arange(len(self.ends))[:, None] <= self.asked)

    def shares_within(self, begins: Array, ends: Array) -> Array:
        """(rows, s): how much of each stretch lies between two positions a row."""
        starts = np.r_[0.0, self.ends[:-1]]
        inside = np.minimum(ends[:, None], self.ends) - np.maximum(begins[:, None], starts)
        return np.maximum(inside, 0.0) / np.maximum(self.ends - starts, 1e-300)
