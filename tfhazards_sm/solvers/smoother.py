"""The penalties on the surface, and what the data say about their size.

Smoothing parameters are held in one (1 + local_lambdas, r) array: a row for the arrival axis, then
a row for each stretch of the duration axis.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.differences import differences
from tfhazards_sm.solvers.penalties import interpolation_weights, smooth_basis
from tfhazards_sm.solvers.sample import Sample, Settings
from tfhazards_sm.solvers.scoring import Penalty, Point, System
from tfhazards_sm.solvers.smoothing import LEAST_SMOOTHING

ARRIVAL_DF = 20
# Prior precision of the root mean square of a log factor. It is worth one event: enough to keep
# a stretch without events finite, and a spare layer from drifting.
RIDGE = 1.0
END_LEANING = 1.0  # in degrees of freedom: the last lambda has a prior proportional to its square root
SPIKE, NEIGHBOURS = 6.0, 30  # the log-likelihood ratio of a spike at the end, against so many bins
FEW_EVENTS = 3


def _ends_in_a_spike(sample: Sample) -> bool:
    """Whether the last bin, or the last two, have far more events than those before them would have it."""
    events, exposure = (
        np.cumsum(table[:, :-NEIGHBOURS:-1].sum(axis=0)) for table in (sample.events, sample.exposure)
    )
    if not events[-1] > 0 or not 0 < exposure[0] <= exposure[1] < exposure[-1]:
        return False
    seen, expected = events[:2], events[-1] * exposure[:2] / exposure[-1]
    gain = special.rel_entr(seen, expected) + special.rel_entr(events[-1] - seen, events[-1] - expected)
    return bool(((seen > np.maximum(expected, FEW_EVENTS)) & (gain > SPIKE)).any())


class Smoother:
    """The penalties of one fit: their shapes, their bounds, and which of them are fixed."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        m, p = sample.events.shape
        self.weights = interpolation_weights(p, settings.local_lambdas, settings.zero_bin)
        self.fixed = np.full((1 + settings.local_lambdas, settings.rank), np.nan)
        for layer, (arrival, duration) in enumerate(settings.smoothing):
            self.fixed[0, layer] = np.nan if arrival is None else arrival
            self.fixed[1:, layer] = np.nan if duration is None else duration
        self.given = self.fixed[1:].copy()
        if settings.loop is not None:
            self.fixed[1:] = settings.loop.trend
        self.free, self.differences = np.isnan(self.fixed), differences(p)
        # The end of the axis has data on one side only, and few of them: two stretches share its lambda.
        self.end = (
            slice(-2, None) if settings.local_lambdas > 2 and not _ends_in_a_spike(sample) else slice(0)
        )

        # A user who asks for next to no smoothing gets neither the cap nor the ridge.
        slack = np.where(self.free, 1.0, np.minimum(self.fixed / LEAST_SMOOTHING, 1.0))
        most = settings.arrival_df or (ARRIVAL_DF if slack[0].min() == 1 else m)
        self.basis, self.roughness = smooth_basis(m, most, settings.cyclic)
        self.ridge = RIDGE if settings.rank > 1 else RIDGE * max(slack.min(), 1e-8)

        # A penalty of (events per bin) * w^4 smooths over about w bins. The upper bound means
        # "straight", and stops short of where the Cholesky factor would lose its digits.
        bins = np.r_[m, np.full(settings.local_lambdas, p)][:, None].astype(float)
        parts = np.r_[12, np.full(settings.local_lambdas, 60)][:, None]
        per_bin = sample.events.sum() / settings.rank / bins
        self.upper = np.maximum(per_bin * np.clip(bins**4 / 100, 1e4, 1e11), LEAST_SMOOTHING)
        self.stiffest = np.maximum(per_bin[1:] * 1e12, self.upper[1:])
        self.initial = self.bounded(per_bin * np.maximum(bins / parts, 1.0) ** 4)

    def bounded(self, values: Array) -> Array:
        return np.where(self.free, np.minimum(np.maximum(values, LEAST_SMOOTHING), self.upper), self.fixed)

    def penalty(self, values: Array) -> Penalty:
        duration = self.weights @ np.minimum(values[1:], self.stiffest)
        return Penalty(self.roughness[:, None] * values[0], duration, self.ridge, self.differences)

    def _shared(self, by_lambda: Array) -> Array:
        by_lambda[self.end] = by_lambda[self.end].sum(axis=0) / 2
        return by_lambda

    def learned(self, system: System) -> Array:
        """Prior less posterior variance of each roughness; times lambda, its degrees of freedom."""
        alpha_variance, bend_variance = system.variances
        penalty = system.penalty
        learned = np.empty(self.fixed.shape)
        learned[0] = self.roughness @ (1 / (penalty.arrival + self.ridge / len(self.basis)) - alpha_variance)
        learned[1:] = self.weights.T @ (1 / np.maximum(penalty.duration, 1e-200) - bend_variance)
        return self._shared(learned)

    def leaning(self, values: Array) -> Array:
        """What a prior adds to the `learned`: the end is straight unless the data clearly bend it."""
        found = np.zeros(self.fixed.shape)
        found[self.end] = END_LEANING / 2 / np.maximum(values[self.end], 1e-100)
        return found

    def used(self, point: Point, offset: Array | float, values: Array, dispersion: float) -> Array:
        """Each roughness. The arrival axis' is discounted by the dispersion between parts."""
        used = np.empty(self.fixed.shape)
        # The last term is a flat prior on lambda^(-1/2). Without it, a faint time-of-day pattern
        # is often flattened to a straight line with falsely narrow bands.
        used[0] = self.roughness @ point.alpha**2 / dispersion + 1 / np.maximum(values[0], 1e-100)
        used[1:] = self.weights.T @ self.differences.of(point.b - offset) ** 2
        return self._shared(used)
