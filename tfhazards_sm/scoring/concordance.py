"""The share of pairs of rows that a model puts in the right order."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.fixed_times import share_of_pairs
from tfhazards_sm.scoring.outcomes import Outcomes, Score


def _below(ranks: Array, weights: Array, low: Array, high: Array, against: Array) -> Array:
    """For each query, the weight in `ranks[low:high]` below `against`, with half of that equal to it.

    A wavelet matrix: the rows are parted by each bit in turn, and every query follows its own bit.
    """
    total, ends = np.zeros(len(against)), np.array([low, high])
    count, weight = np.zeros(len(ranks) + 1, np.intp), np.zeros(len(ranks) + 1)
    for level in reversed(range(int(max(ranks.max(initial=0), against.max(initial=0))).bit_length())):
        clear, wanted = ranks & (1 << level) == 0, against & (1 << level) != 0
        np.cumsum(clear, out=count[1:])
        np.cumsum(weights * clear, out=weight[1:])
        total += wanted * (weight[ends[1]] - weight[ends[0]])
        before = count[ends]
        ends = before + wanted * (count[-1] + ends - 2 * before)
        order = np.argsort(~clear, kind="stable")
        ranks, weights = ranks[order], weights[order]
    np.cumsum(weights, out=weight[1:])
    return total + (weight[ends[1]] - weight[ends[0]]) / 2


def _pairs(rows: Outcomes, cases: Array, risk: Array) -> tuple[Array, Array]:
    """Of the pairs of a case and a row that outlasted it: each row's weight in the concordant, and in all.

    `cases` are events, in order of time. A row censored at the time of an event outlasted it.
    """
    times, levels, weight = rows.time[cases], np.unique(risk[cases]), rows.weight[cases]
    low = np.searchsorted(times, rows.entry, "right")
    high = np.searchsorted(times, np.where(rows.event, rows.time, np.nextafter(rows.time, np.inf)))
    place = np.searchsorted(levels, risk)
    ranks = 2 * place + (levels[np.minimum(place, len(levels) - 1)] == risk)
    own, size, before = ranks[cases], 2 * len(levels) + 1, np.r_[0.0, np.cumsum(weight)]
    total = before[np.maximum(high, low)] - before[low]

    def under(ranks: Array, weights: Array) -> Array:
        counts = np.bincount(ranks, weights, size)
        return np.cumsum(counts) - counts / 2

    # Most rows outlast every case, and need only be counted by rank.
    whole = (low == 0) & (high == len(cases))
    some, right = np.flatnonzero(~whole & (high > low)), np.zeros(len(risk))
    right[whole] = before[-1] - under(own, weight)[ranks[whole]]
    right[some] = total[some] - _below(own, weight, low[some], high[some], ranks[some])
    beaten = under(ranks[whole], rows.weight[whole])[own]
    met = np.full(len(cases), rows.weight[whole].sum())
    for sign, ends in ((1, high[some]), (-1, low[some])):
        if ends.any():
            order = np.argsort(ends)
            first, weights = (
                np.searchsorted(ends[order], np.arange(len(cases)), "right"),
                rows.weight[some][order],
            )
            beaten = beaten + sign * _below(
                ranks[some][order], weights, first, np.full(len(first), len(some)), own
            )
            met = met + sign * (weights.sum() - np.r_[0.0, np.cumsum(weights)][first])
    right[cases] += beaten
    total[cases] += met
    return right * rows.weight, total * rows.weight


def concordance(rows: Outcomes, folds: list[Array], times: Array, risks: Array) -> Score:
    """Antolini's: an event is set against the rows that outlast it by their `risks` at the next of `times`.

    Events after the last of those count as censored. Rows are paired within `folds`, as the curves of
    different fits do not rank together.
    """
    return share_of_pairs(*pair_sums(rows, folds, times, risks))


def pair_sums(rows: Outcomes, folds: list[Array], times: Array, risks: Array) -> Array:
    """Each row's weight in the concordant pairs, and in all."""
    sums = np.zeros((2, len(rows)))
    for fold in folds:
        own = fold[np.argsort(rows.time[fold], kind="stable")]
        held, found = rows.take(own), np.zeros((2, len(own)))
        interval = np.searchsorted(times, held.time)
        for k in np.unique(interval[held.event & (interval < len(times))]):
            later = slice(int(np.searchsorted(interval, k)), None)
            cases = np.flatnonzero(held.event[later] & (interval[later] == k))
            found[:, later] += _pairs(held.take(later), cases, risks[own[later], k])
        sums[:, own] = found
    return sums
