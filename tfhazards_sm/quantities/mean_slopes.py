"""The derivatives of a mean over rows by one fit, with no matrix of rows by parameters."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.design import Design
from tfhazards_sm.grid.risk import sums_by
from tfhazards_sm.quantities.base import Covariates
from tfhazards_sm.quantities.stretches import Stretches
from tfhazards_sm.solvers.delta import Slopes
from tfhazards_sm.solvers.sample import Solution


def _add_by(totals: Array, place: Array, values: Array) -> None:
    """Add each row of values to the row of totals at its place."""
    distinct, inverse = np.unique(place, return_inverse=True)
    totals[distinct] += sums_by(inverse, np.ones(len(place)), values, len(distinct))


class SlopeSums:
    """The derivatives of one setting's sums by one fit, as they are gathered from batches of rows."""

    def __init__(self, solution: Solution, design: Design, stretches: Stretches) -> None:
        self.solution, self.design, self.stretches = solution, design, stretches
        self.earlier = stretches.earlier
        (m, rank), (size, times), q = solution.left.shape, self.earlier.shape, len(design.names)
        self.right = stretches.overlap @ solution.right
        curves = np.ones((size, q)) if design.curves is None else design.curves
        self.varying = np.flatnonzero((curves != 1).any(axis=0))
        self.curves, self.curve_of = np.unique(curves[:, self.varying].T, axis=0, return_inverse=True)
        self.by_effect, self.by_level = np.zeros((q, times)), np.zeros((len(solution.effects) - q + 1, times))
        self.by_left, self.by_right = np.zeros((rank, m, times)), np.zeros((rank, size, times))

    def add(self, rows: Covariates, risk: Array, leads: Array | float, lag: Array) -> None:
        """`risk` (rows, stretches) is what multiplies the surface, times the row's weight.

        A value's derivative by a stretch's hazard is its `leads` less its `lag`, as in `Course`. The first
        depends on the stretch alone and the second on the time alone, so each sum is two matrix products.
        """
        (x, level), left = self.design.split(rows.x), self.solution.left[rows.row]
        led, total = risk * leads, np.zeros_like(lag)
        for layer, (u, v) in enumerate(zip(left.T, self.right.T, strict=True)):
            until = self.earlier * v[:, None]
            by_layer = u[:, None] * (led @ until - lag * (risk @ until))
            _add_by(self.by_left[layer], rows.row, by_layer)
            self.by_right[layer] += (u @ led)[:, None] - risk.T @ (u[:, None] * lag)
            total += by_layer
        if level is not None:
            _add_by(self.by_level, level, total)
        x = x[:, self.design.sources]
        by_effect = x.T @ total
        if len(self.varying):
            surface = left @ self.right.T
            hazard, curve_of = risk * surface, self.curve_of.ravel()
            by_effect[self.varying] = (
                x[:, self.varying].T @ (led * surface) * self.curves[curve_of]
            ) @ self.earlier
            for place, curve in enumerate(self.curves):
                own = self.varying[curve_of == place]
                by_effect[own] -= x[:, own].T @ (lag * (hazard @ (self.earlier * curve[:, None])))
        self.by_effect += by_effect

    def by_bin(self) -> Array:
        """By log right, (times, p, r)."""
        found = [self.stretches.overlap.T @ (layer * self.earlier) for layer in self.by_right]
        return np.transpose(found, (2, 1, 0)) * self.solution.right


def stacked(sums: list[SlopeSums], sampled: Array | None) -> Slopes:
    """Setting after setting."""
    return Slopes(
        np.vstack([each.by_effect.T for each in sums]),
        list(np.concatenate([each.by_left.transpose(0, 2, 1) for each in sums], axis=1)),
        np.concatenate([each.by_bin() for each in sums]),
        np.vstack([each.by_level[1:].T for each in sums]) if sums[0].design.frailty else None,
        sampled,
    )
