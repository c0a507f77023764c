"""A scoring step for the trend of the duration curves and for a loop together.

The log curves are b = trend + loop, and `System` holds the loop fixed. The loop's few parameters are
eliminated last, so a round still costs time linear in the bins.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.loop import Layout
from tfhazards_sm.solvers.loop_prior import LoopPrior, inverse_root
from tfhazards_sm.solvers.scoring import Penalty, Point, System, lengths


def _slopes(layout: Layout, prior: LoopPrior) -> Array:
    """Of the curves (p, r, n), by the parameters that the prior does not hold."""
    p, rank = layout.curves.shape
    found = [(layout.by_shape[:, None, None] * np.eye(rank)[:, :, None]).reshape(p, rank, -1)]
    if prior.changes is not None:
        found.append(layout.by_changes)
    if prior.period is not None:
        found.append(layout.by_period[:, :, None])
    return np.concatenate(found, axis=2)


class LoopSystem(System):
    """The steps and the `variances` allow for the loop, whose covariance is `root @ root.T`.

    The `factor`, the `coupling` and `short_cov` are given the loop, and `long_step` is the trend's.
    """

    def __init__(
        self, point: Point, penalty: Penalty, linked: bool, layout: Layout, prior: LoopPrior
    ) -> None:
        super().__init__(point, replace(penalty, offset=layout.curves), linked)
        self.layout, self.prior, self._precision = layout, prior, prior.precision(layout.loop)
        _, score_b, _, cross, band = self.information
        # The trend takes up any level for nothing. Left in the slopes, that costs a stiff one its digits.
        slopes = _slopes(layout, prior)
        self._levels = np.einsum("kl,kli->li", band[0] / band[0].sum(axis=0), slopes)
        self._slopes = slopes = (slopes - self._levels).reshape(point.b.size, -1)

        ridge = penalty.ridge / len(point.b)
        with_long = banded.times(band.reshape(len(band), -1), slopes) + ridge * slopes
        self._half, with_short = banded.solve_lower(self.factor, with_long), cross.T @ slopes
        given_long = with_short - self._half_cross.T @ self._half
        self._short_response = self.short_cov @ given_long
        self._from_data = (
            slopes.T @ with_long - self._half.T @ self._half - given_long.T @ self._short_response
        )
        self.root = inverse_root(self._from_data + self._precision)

        score = (score_b - ridge * point.b).ravel() @ slopes - self._precision @ prior.deviation(layout.loop)
        score -= self.long_step @ with_long + self.step_in_directions @ with_short
        self._loop_step = self.root @ (score @ self.root)
        self.decrement += float(score @ self._loop_step)
        self.short_step = self.short_step - self.with_levels(self._short_response @ self._loop_step)
        self.long_step = self.long_step - self._trend_response @ self._loop_step

    @cached_property
    def _trend_response(self) -> Array:
        """By how much the trend gives way to each of the loop's parameters."""
        return banded.solve_transposed(self.factor, self._half - self._half_cross @ self._short_response)

    @cached_property
    def variances(self) -> tuple[Array, Array]:
        alpha, bends = super().variances
        of_alpha = ((self._short_response[self.n_effects :] @ self.root) ** 2).sum(axis=1)
        trends = (self.root.T @ self._trend_response.T).reshape(-1, *self.point.b.shape)
        of_trend = self.penalty.differences.of(trends)
        return alpha + of_alpha.reshape(alpha.shape[::-1]).T, bends + np.einsum(
            "nkl,nkl->kl", of_trend, of_trend
        )

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """The columns that the loop adds to a root of the covariance: in the short block, and in b."""
        return -self._short_response @ self.root, (self._slopes - self._trend_response) @ self.root

    @property
    def share_from_data(self) -> Array:
        """The share of the white noise behind those errors that independent rows would make."""
        return self.root.T @ self._from_data @ self.root

    @property
    def of_height(self) -> Array:
        """The direction of that white noise which moves the estimate of the loop's overall height."""
        shape = self.layout.loop.shape.T.ravel()
        return shape @ self._from_data[: len(shape)] @ self.root

    def layer_edf(self) -> Array:
        """The layers share those of the changes and of the period."""
        edf, (p, rank), size = super().layer_edf(), self.point.b.shape, self.layout.loop.shape.size
        own = 1 - (self.root @ self.root.T * self._precision).sum(axis=1)
        of_ridge = self.penalty.ridge / p * (self.errors[1] ** 2).reshape(p, rank, -1).sum(axis=(0, 2))
        edf[:, 1] += own[:size].reshape(rank, -1).sum(axis=1) + own[size:].sum() / rank - of_ridge
        return edf

    def _cost(self, layout: Layout) -> float:
        deviation = self.prior.deviation(layout.loop)
        return float(deviation @ self._precision @ deviation) / 2

    def evidence(self) -> float:
        volume = np.log(self.root.diagonal() / inverse_root(self._precision).diagonal()).sum()
        return super().evidence() - self._cost(self.layout) + float(volume)

    def _moved(self, length: float) -> tuple[Point, Layout]:
        loop, step = self.layout.loop, length * self._loop_step
        of_shape, others = step[: loop.shape.size], step[loop.shape.size :]
        of_changes = (
            0.0 if self.prior.changes is None else others[: loop.changes.size].reshape(loop.changes.shape)
        )
        moved = replace(
            loop,
            shape=loop.shape + of_shape.reshape(loop.shape.shape[::-1]).T,
            changes=loop.changes + of_changes,
            period=loop.period + (0.0 if self.prior.period is None else float(others[-1])),
        )
        layout = Layout(moved, self.layout.t, self.layout.waves)
        by_loop = layout.curves - self.layout.curves - self._levels @ step
        return self.point.moved(length * self.short_step, length * self.long_step + by_loop.ravel()), layout

    def climb(self) -> tuple[Point, Layout]:
        """Take the step, halved until the penalized likelihood does not fall."""
        current = self.point.objective(self.penalty) - self._cost(self.layout)
        for length in lengths(self.short_step, self.long_step + self._slopes @ self._loop_step):
            point, layout = self._moved(length)
            reached = point.objective(replace(self.penalty, offset=layout.curves)) - self._cost(layout)
            if reached >= current - 1e-12 * abs(current):
                return point, layout
        return self.point, self.layout
