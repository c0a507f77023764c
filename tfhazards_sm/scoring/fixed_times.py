"""Scores of the risk by a fixed time: the Brier score, and the area under the ROC curve."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.scoring.censoring import Known
from tfhazards_sm.scoring.outcomes import Score


def brier(known: Known, weight: Array, hazard: Array) -> Score:
    """Graf's, from each row's cumulative hazard since its path began."""
    survival, due = np.exp(-hazard), weight * known.due
    if not due.any():
        return Score(np.nan, np.full(len(due), np.nan))
    losses = known.cases * survival**2 + known.controls * (1 - survival) ** 2
    value = float(losses.sum() / due.sum())
    return Score(value, (losses - value * due) / due.sum())


def _under(ranks: Array, weights: Array) -> Array:
    """For each row, the weight of those of lower rank, with half of that of its own."""
    totals = np.bincount(ranks, weights)
    return (np.cumsum(totals) - totals / 2)[ranks]


def auc(known: Known, folds: list[Array], hazard: Array) -> Score:
    """The share of pairs of a case and a control, within a fold, in which the case had the higher risk."""
    right, pairs = np.zeros((2, len(hazard)))
    for own in folds:
        cases, controls = known.cases[own], known.controls[own]
        ranks = np.unique(hazard[own], return_inverse=True)[1]
        right[own] = cases * _under(ranks, controls) + controls * (cases.sum() - _under(ranks, cases))
        pairs[own] = cases * controls.sum() + controls * cases.sum()
    return share_of_pairs(right, pairs)


def share_of_pairs(right: Array, pairs: Array) -> Score:
    """From each row's weight in the pairs that were ranked right, and in all."""
    if not pairs.any():
        return Score(np.nan, np.full(len(pairs), np.nan))
    value = float(right.sum() / pairs.sum())
    return Score(value, (right - value * pairs) / (pairs.sum() / 2))


def mean_of(scores: list[Score], weights: Array | None = None) -> Score:
    """Of those that exist."""
    values = np.array([score.value for score in scores])
    weights = np.isfinite(values) * (1.0 if weights is None else weights)
    if not weights.any():
        return Score(np.nan, np.full(len(scores[0].influence), np.nan))
    weights = weights / weights.sum()
    influence = np.zeros(len(scores[0].influence))
    for weight, score in zip(weights, scores, strict=True):
        influence += weight * score.influence if weight else 0.0
    return Score(float(weights @ np.nan_to_num(values)), influence)
