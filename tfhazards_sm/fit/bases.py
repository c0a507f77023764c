"""The shapes that a penalized effect may take, along a covariate or along the duration.

Their coefficients have an identity penalty, so a shape's size says how likely it is.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline

from tfhazards_sm._typing import Array

POINTS = 50  # quantiles of a number, and as many even steps, at which its columns are kept
STEPS, FINE_STEPS = 32, 64
OF_EVENTS = 0.8  # the weight of the events against that of the time, where the duration is cut into steps


@lru_cache(maxsize=32)
def _bent_spline(count: int) -> BSpline:
    """On [0, 1], the curves of a cubic P-spline that its penalty sees, with the smoothest and largest first.

    They hold no straight line, and the mean of their sum of squares is 1.
    """
    size, grid = count + 2, np.linspace(0, 1, 201)
    knots = np.arange(-3, size + 1) / (size - 3)
    basis = BSpline(knots, np.eye(size), 3)(grid)
    coefficients = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
    lines = np.vander(np.arange(size), 2)
    coefficients -= lines @ np.linalg.lstsq(basis @ lines, basis @ coefficients, rcond=None)[0]
    _, sizes, directions = np.linalg.svd(basis @ coefficients, full_matrices=False)
    coefficients = coefficients @ directions.T * np.sqrt(len(grid) / (sizes @ sizes))
    return BSpline(knots, coefficients * np.sign(basis[-1] @ coefficients), 3)


def bends(places: Array, count: int) -> Array:
    """So many curves at some places in [0, 1]."""
    return _bent_spline(max(count, 2))(places)[:, :count]


def _middle_shares(weights: Array) -> Array:
    return (np.cumsum(weights) - weights / 2) / weights.sum()


def _standardized(values: Array, weights: Array) -> Array:
    centred = values - weights @ values
    return centred / max(np.sqrt(weights @ centred**2), 1e-300)


def shares_at(points: Array, x: Array, weights: Array | None) -> Array:
    """Of the rows. Each is shared between the points on either side of it, as its columns are."""
    place = np.interp(x, points, np.arange(len(points)))
    below, weights = place.astype(np.intp), np.ones(len(x)) if weights is None else weights
    mass = np.bincount(below, weights * (below + 1 - place), len(points) + 1)
    mass = mass + np.bincount(below + 1, weights * (place - below), len(points) + 1)
    return mass[:-1] / mass.sum()


def _points(x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Some points of a number, with their ranks and their shares of the rows."""
    distinct, which = np.unique(x, return_inverse=True)
    totals = np.bincount(which, weights)
    # A row that a later one continues weighs nothing, but a value that only such rows have must count.
    totals = np.where(totals > 0, totals, totals[totals > 0].min())
    ranks, points = _middle_shares(totals), distinct
    if len(distinct) > 2 * POINTS:
        even = np.linspace(0, 1, POINTS + 1)
        points = np.union1d(np.interp(even, ranks, distinct), np.interp(even, (0, 1), distinct[[0, -1]]))
    return points, np.interp(points, distinct, ranks), shares_at(points, distinct, totals)


def number_table(x: Array, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """Some points of a number, their shares of the rows, and there its columns, each with a mean of 0.

    The first is its line. The last is the line on a tamer scale, halfway between the value and its rank.
    Between them are up to `count` bends: the gap between those two lines, and curves on the tamer scale.
    """
    points, ranks, mass = _points(x, weights)
    if len(points) == 1:
        return points, mass, np.zeros((1, 2))
    scale = ((points - points[0]) / np.ptp(points) + (ranks - ranks[0]) / np.ptp(ranks)) / 2
    line, tamed = _standardized((points - points[0]) / np.ptp(points), mass), _standardized(scale, mass)
    count = min(count, len(points) - 1) * (len(points) > 2)
    curves = bends(scale, max(count - 1, 0))
    bent = np.column_stack([tamed - line, curves - mass @ curves])[:, :count]
    return points, mass, np.column_stack([line, bent, tamed])


def _weights(events: Array, of_events: float) -> Array:
    return of_events * events / events.sum() + (1 - of_events) / len(events)


def steps_of(events: Array, count: int) -> Array:
    """For each duration bin, the number of its step. There are at most `count`."""
    if len(events) <= count:
        return np.arange(len(events))
    places = _middle_shares(_weights(events, OF_EVENTS))
    return np.unique((places * count).astype(np.intp), return_inverse=True)[1]


def step_means(values: Array, events: Array, step: Array) -> Array:
    """For each step, of a value for each duration bin."""
    weights = _weights(events, OF_EVENTS)
    return np.bincount(step, weights * values) / np.bincount(step, weights)


def _by_bin(curves: Array, events: Array, step: Array) -> Array:
    """From curves by step: with a mean of 0 over the events, and no more than those could tell apart."""
    shares = np.bincount(step, events) / events.sum()
    curves = curves[:, : np.count_nonzero(shares) - 1]
    return (curves - shares @ curves)[step]


def smooth_changes(events: Array, count: int, of_events: float) -> Array:
    """Up to so many ways (p, count) in which an effect may change with the duration.

    They are a line and its bends, along a mixture of the time and of the share of the events passed.
    """
    step = steps_of(events, STEPS)
    places = step_means(_middle_shares(_weights(events, of_events)), events, step)
    curves = np.column_stack([(places - 0.5) * np.sqrt(12), bends(places, max(count - 1, 0)) / 2])
    return _by_bin(curves[:, :count], events, step)


def wandering_changes(events: Array, count: int) -> Array:
    """The slowest waves of a random walk over the steps. It can follow a peak that one level has alone."""
    step = steps_of(events, FINE_STEPS)
    size = step[-1] + 1
    angles = np.pi * np.arange(1, size)[:count] / size
    curves = np.cos(np.outer(np.arange(size) + 0.5, angles)) / np.sin(angles / 2)
    return _by_bin(curves * np.sqrt(3 / size**2), events, step)
