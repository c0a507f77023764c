"""How much days differ, and what that adds to the errors.

Each day's score is split into parts that independent calls would leave uncorrelated: each effect,
the arrival factors, the level, two smooth changes of the duration curves, and the rest of those.
A part's dispersion is its variance between days over what independent calls would give. Where
that is above 1, the days' own influences are added to the covariance, scaled to make up the gap.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.sample import DayEffects
from tfhazards_sm.solvers.scoring import Point, System

FEWEST_DAYS = 5
MOST_RUNS = 256  # more days than this are pooled into runs, to bound the memory
SMOOTH_CHANGES = 3  # of the duration curves, the level among them


class _Arrival:
    """The days' `influences` on alpha given the effects, from their scores with the long block profiled out.

    `prior` is a root of the penalty's share of the covariance, which grows with the dispersion too.
    A band needs the `pointwise` dispersion of the curve itself, to which the smoothest modes add most.
    """

    def __init__(self, system: System, scores: Array) -> None:
        q, cov, penalty = len(system.point.gamma), system.short_cov, system.penalty
        given = cov[q:, q:] - cov[q:, :q] @ np.linalg.solve(cov[:q, :q], cov[:q, q:])
        precision = (penalty.arrival + penalty.ridge / len(system.point.left)).T.ravel()
        self.influences, self.prior = scores[:, q:] @ given, np.sqrt(precision)[:, None] * given
        self.edf = float(len(given) - precision @ given.diagonal())
        self.dispersion = self.pointwise = 1.0
        if self.edf > 1e-6:
            self.dispersion = float(np.vdot(self.influences, scores[:, q:]) / self.edf)
            independent = np.trace(given) - np.vdot(self.prior, self.prior)
            self.pointwise = max(
                self.dispersion, float(np.vdot(self.influences, self.influences) / independent)
            )


class Days:
    """Spells by `run` of days, from 0. The `count` days, if they differ in size, are `worth` fewer."""

    def __init__(self, spells: Spells, run: Array, count: int, worth: float) -> None:
        self.spells, self.run, self.count, self.worth = spells, run, count, worth
        self.runs, (m, p) = min(count, MOST_RUNS), spells.shape
        self.row, self.hits = spells.cell // p, np.flatnonzero(spells.event)
        self.by_run, self.run_and_row = spells.moved_down(run - self.row, self.runs), run * m + self.row

    @classmethod
    def of(cls, spells: Spells | None) -> Days | None:
        """None unless there are enough days."""
        if spells is None or spells.day is None or not len(spells):
            return None
        day = np.subtract(spells.day, spells.day.min(), dtype=np.intp)
        calls = np.bincount(day, spells.weight)
        if (count := int(np.count_nonzero(calls))) < FEWEST_DAYS:
            return None
        runs = min(count, MOST_RUNS)
        run = np.maximum(np.cumsum(calls > 0) - 1, 0) * runs // count
        calls = np.bincount(run, calls)
        worth = float(calls.sum() ** 2 / (calls @ calls))
        return cls(spells, run[day], count, worth) if worth >= 3 else None

    def scores(self, point: Point) -> tuple[Array, Array]:
        """Each run's score for the short block (runs, k) and for the long (runs, p r), centred."""
        spells, problem, (m, p), hits = self.spells, point.problem, point.exposure.shape, self.hits
        effects, on_gamma, on_alpha, on_b = (
            problem.sample.effects,
            np.zeros((self.runs, len(point.gamma))),
            [],
            [],
        )
        risk = None if spells.offset is None else Risk(self.by_run, point.gamma)
        if effects is not None:
            z = (spells.x - effects.center) / effects.scale
            for index, score in enumerate(Risk(spells, point.gamma, z).scores(point.hazard * problem.unit)):
                on_gamma[:, index] = np.bincount(self.run, score)
            risk = Risk(self.by_run, point.gamma, z)
        for u, v in zip(point.left.T, point.right.T, strict=True):
            share, weight = (
                (np.outer(u, v) / point.hazard).ravel()[spells.cell[hits]],
                (u * problem.unit)[self.row],
            )
            if spells.weight is not None:
                share, weight = share * spells.weight[hits], weight * spells.weight
            residual = (risk.expected if risk else self.by_run.integrate)(np.tile(-v, (self.runs, 1)))
            residual *= weight
            residual[hits] += share
            on_alpha.append(
                np.bincount(self.run_and_row, residual, self.runs * m).reshape(-1, m) @ problem.basis
            )
            events = np.bincount(self.by_run.cell[hits], share, self.runs * p).reshape(-1, p)
            on_b.append(events - v * (risk.exposures([weight])[0] if risk else self.by_run.exposure(weight)))
        short, long = np.hstack([on_gamma, *on_alpha]), np.stack(on_b, 2).reshape(self.runs, -1)
        scale = np.sqrt(self.worth / (self.worth - 1))
        return scale * (short - short.mean(axis=0)), scale * (long - long.mean(axis=0))

    def excess(self, dispersion: Array | float, dimensions: float = 1.0) -> Array:
        """A dispersion's excess over 1, shrunk (James-Stein) so that mere noise counts for little."""
        over, noise = np.maximum(dispersion - 1.0, 1e-9), 2 / ((self.worth - 1) * max(dimensions, 1.0))
        return np.maximum(over - noise / over, 0.0)

    def _scale(self, dispersion: Array | float, dimensions: float = 1.0) -> Array:
        """For influences of this dispersion, so that they add its excess. That is itself estimated, from
        few days perhaps, so it is widened as Student's t widens a 95% interval."""
        widened = (special.stdtrit(self.worth - 1, 0.975) / special.ndtri(0.975)) ** 2
        return np.sqrt(self.excess(dispersion, dimensions) * widened / np.maximum(dispersion, 1.0))

    def arrival_dispersion(self, system: System) -> float:
        """What the likelihood is divided by when the arrival smoothing is chosen."""
        short, long = self.scores(system.point)
        arrival = _Arrival(system, short - long @ system.coupling)
        return 1 + float(self.excess(arrival.dispersion, arrival.edf))

    def allowance(self, system: System) -> tuple[Array, Array, DayEffects]:
        """Columns to add to a root of the covariance of the short block and of the long block given it."""
        point, cov, q = system.point, system.short_cov, len(system.point.gamma)
        short, long = self.scores(point)
        short -= long @ system.coupling

        on_effects = short @ cov[:, :q]
        on_effects *= self._scale((on_effects**2).sum(axis=0) / cov.diagonal()[:q])
        on_short = on_effects @ np.linalg.solve(cov[:q, :q], cov[:q])
        arrival = _Arrival(system, short)
        on_short[:, q:] += arrival.influences * self._scale(arrival.pointwise, arrival.edf)
        on_prior = np.pad(
            arrival.prior * np.sqrt(self.excess(arrival.pointwise, arrival.edf)), [(0, 0), (q, 0)]
        )

        # Whitened by the Cholesky factor, scores of independent calls have a variance of at most 1.
        white = banded.solve_lower(system.factor, long.T)
        duration_edf = system.layer_edf()[:, 1].sum()
        events = point.problem.column_events[:, 0]
        position = np.repeat((np.cumsum(events) - events / 2) / events.sum(), point.problem.rank)
        changes = np.vander(position, int(np.clip(duration_edf / 3, 1, SMOOTH_CHANGES)), increasing=True)
        axes = np.linalg.qr(banded.times_transposed(system.factor, changes))[0]
        along = axes.T @ white
        white -= axes @ along
        smooth, edf = (along**2).sum(axis=1), max(duration_edf - len(along), 1.0)
        white = white * self._scale(np.vdot(white, white) / edf, edf) + axes * self._scale(smooth) @ along
        found = DayEffects(self.count, float(smooth[0]), arrival.dispersion)
        on_long = banded.solve_transposed(system.factor, white)
        return np.vstack([on_short, on_prior]).T, np.pad(on_long, [(0, 0), (0, len(on_prior))]), found
