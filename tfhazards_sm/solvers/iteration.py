"""Fisher scoring, alternating with Fellner-Schall updates of the smoothing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.blend import Blend
from tfhazards_sm.solvers.sample import Sample, Settings
from tfhazards_sm.solvers.scoring import Penalty, Point, Problem, System, climb
from tfhazards_sm.solvers.shrinkage import Shrinker
from tfhazards_sm.solvers.smoother import Smoother
from tfhazards_sm.solvers.smoothing import Stride, allowing_for_selection

MAXITER = 1000
TOL = 1e-3
ROUGH_TOL = 0.3  # for a starting point or a bootstrap replicate, where noise dwarfs it


@dataclass(frozen=True)
class State:
    gamma: Array
    alpha: Array
    b: Array
    smoothing: Array
    dispersion: float | None = None
    blend: Blend | None = None
    shrinkage: Array | None = None  # the precisions of the effects' blocks, and their dispersions


class Iteration:
    """The coefficients and the smoothing parameters, as they are improved in turn."""

    def __init__(self, sample: Sample, settings: Settings, smoother: Smoother, state: State) -> None:
        self.settings, self.smoother, self.dispersion = settings, smoother, state.dispersion or 1.0
        self.point = Point(Problem(sample, smoother.basis, settings.rank), state.gamma, state.alpha, state.b)
        self.values, self.stride = smoother.bounded(state.smoothing), Stride()
        prior = sample.effects.prior if sample.effects else None
        self.shrinker = Shrinker(prior, sample.events.sum(), settings, state.shrinkage) if prior else None
        self.history: list[tuple[float, float]] = []
        self.tol, self.converged = ROUGH_TOL if settings.quick else settings.tol or TOL, True

    @property
    def penalty(self) -> Penalty:
        penalty, shrinker = self.smoother.penalty(self.values), self.shrinker
        if shrinker is None:
            return penalty
        return replace(penalty, effects=shrinker.prior.precisions(shrinker.values, len(self.point.gamma)))

    @property
    def shrinks(self) -> bool:
        """Whether some penalty on the effects is to be chosen."""
        return self.shrinker is not None and bool(self.shrinker.free.any())

    def run(self, tol: float, selecting: bool, fewest: int = 1) -> bool:
        """Go on until a round moves the coefficients by under `tol`; False if the rounds run out first."""
        settings = self.settings
        linked = settings.rank > 1 or not (settings.quick or self.shrinker)
        for done in range(1, (settings.maxiter or MAXITER) - len(self.history) + 1):
            self.system = System(self.point, self.penalty, linked)
            self.point = climb(self.system)
            self.history.append((self.point.loglike, self.system.decrement))
            if self.system.decrement < tol and done >= fewest:
                return True
            if selecting:
                self.select()
        self.converged = False
        return False

    def select(self) -> None:
        used = self.smoother.used(self.point, self.values, self.dispersion)
        learned = self.smoother.learned(self.system) + self.smoother.leaning(self.values)
        self.values = self.smoother.bounded(self.values * self.stride(learned, used))
        if self.shrinker is not None:
            self.shrinker.select(self.system, self.point)

    @property
    def freedom(self) -> Array:
        """The degrees of freedom that each lambda governs."""
        return np.maximum(self.values * self.smoother.learned(self.system), 0.0)

    @property
    def averaged(self) -> Array:
        """The lambdas for a covariance. A warm start takes them too, as one at infinity stays there."""
        if self.settings.quick:
            return self.values
        return self.smoother.bounded(allowing_for_selection(self.values, self.freedom))

    def move_to(self, sample: Sample) -> None:
        old, problem = self.point, Problem(sample, self.smoother.basis, self.settings.rank)
        self.point = Point(problem, old.gamma, old.alpha, old.b + np.log(old.problem.unit / problem.unit))
