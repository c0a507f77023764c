"""The penalties on the effects: a precision for each block, chosen as the surface's smoothing is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.prior import Prior
from tfhazards_sm.solvers.sample import Settings, Shrinkage
from tfhazards_sm.solvers.scoring import Penalty, Point, System, climb
from tfhazards_sm.solvers.smoothing import Stride, allowing_for_selection

# Precisions. The columns have a root mean square near 1, so 10 is for log hazard ratios of about 0.3.
INITIAL, LEAST = 10.0, 1e-2
MOST_PER_EVENT = 1e4  # beyond which a block is as good as gone
ROUNDS = 30
KINSHIP = 4.0  # degrees of freedom with which a block's variance is drawn toward its family's


def _evidence(system: System, dispersion: float) -> float:
    """Laplace's, but for terms that no frailty's variance changes."""
    assert system.levels is not None
    kept = np.log(system.levels.precision / system.levels.diagonal).sum()
    volume = np.linalg.slogdet(system.short_cov)[1] - 2 * np.log(system.factor[0]).sum()
    return (system.point.objective(system.penalty) + system.decrement / 2) / dispersion + (kept + volume) / 2


class Shrinker:
    """The `values` of the precisions, as they are improved. Each is chosen for its block's `dispersion`."""

    def __init__(self, prior: Prior, events: float, settings: Settings, start: Array | None) -> None:
        self.prior, self.most = prior, MOST_PER_EVENT * max(events, 1.0)
        given = {name: pair for name, *pair in settings.shrinkage}
        self.fixed, dispersion = np.reshape(
            [given.get(name, [np.nan] * 2) for name in prior.names], (-1, 2)
        ).T
        self.free, self.stride = np.isnan(self.fixed), Stride()
        if start is None:
            start = np.outer([INITIAL, 1.0], np.ones(len(prior.names)))
        self.values: Array = self._bounded(start[0])
        self.dispersion: Array = np.where(self.free, start[1], dispersion)
        self.ratios = np.ones(len(prior.names))
        self._has_kin = prior.pooled(self.ratios) > 1

    def _bounded(self, values: Array) -> Array:
        return np.where(self.free, np.clip(values, LEAST, self.most), self.fixed)

    def _edf(self, system: System) -> Array:
        """Of each effect."""
        assert system.penalty.effects is not None
        return 1 - system.penalty.effects * system.effect_variances

    def _by_block(self, by_effect: Array) -> Array:
        return self.prior.totals(by_effect[-self.prior.size :] * self.prior.counts)

    def select(self, system: System, point: Point) -> None:
        """A block's variance is its family's, times a ratio that its own evidence moves away from 1."""
        edf = self._by_block(self._edf(system))
        used = self._by_block(point.gamma**2) * self.values / self.dispersion
        factor = self.stride(self.prior.pooled(edf), self.prior.pooled(used))
        ratios = (KINSHIP + used * self.ratios) / (KINSHIP + np.maximum(edf, 0.0))
        ratios = np.where(self._has_kin, ratios, 1.0)
        shared = np.clip(self.values * self.ratios * factor, LEAST, self.most)
        self.values, self.ratios = self._bounded(shared / ratios), ratios

    def averaged(self, system: System) -> Array:
        """The precisions for a covariance, and for a warm start."""
        edf = self._by_block(self._edf(system))
        return self._bounded(
            allowing_for_selection(self.values, np.minimum(self.prior.pooled(edf), edf + KINSHIP))
        )

    def frailty_statistic(self, point: Point, penalty: Penalty) -> float:
        """Twice the evidence that the frailty gains, with all other smoothing as it is."""
        levels = self.prior.levels
        if not levels:
            return 0.0
        own = _evidence(System(point, penalty), self.dispersion[-1])
        precisions = self.prior.precisions(np.r_[self.values[:-1], self.most], len(point.gamma))
        penalty = replace(penalty, effects=precisions)
        point = Point(point.problem, np.r_[point.gamma[:-levels], np.zeros(levels)], point.alpha, point.b)
        for _ in range(ROUNDS):
            system = System(point, penalty)
            if system.decrement < 1e-2:
                break
            point = climb(system)
        return max(2 * (own - _evidence(system, self.dispersion[-1])), 0.0)

    def report(self, system: System, frailty_statistic: float) -> Shrinkage:
        edf = np.maximum(self._edf(system), 0.0)
        return Shrinkage(self.values, self.averaged(system), self.dispersion, edf, frailty_statistic)
