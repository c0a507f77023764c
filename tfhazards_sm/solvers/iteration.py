"""Fisher scoring, alternating with Fellner-Schall updates of the smoothing."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.blend import Blend
from tfhazards_sm.solvers.loop import positions
from tfhazards_sm.solvers.loop_system import LoopSystem
from tfhazards_sm.solvers.looper import Looper, LoopStart, prior_of
from tfhazards_sm.solvers.sample import Sample, Settings
from tfhazards_sm.solvers.scoring import Penalty, Point, Problem, System, climb
from tfhazards_sm.solvers.shrinkage import Shrinker
from tfhazards_sm.solvers.smoother import Smoother
from tfhazards_sm.solvers.smoothing import Stride, allowing_for_selection

MAXITER = 1000
TOL = 1e-3
ROUGH_TOL = 0.3  # for a starting point or a bootstrap replicate, where noise dwarfs it
CHARGE = 0.5  # against a fit's evidence, for each local lambda that it uses
SLACK, LOOP_SLACK = 20, 200  # times the tolerance
LOOP_ROUNDS = 40
UNBLENDED = 3.0  # times the allowance for selection, for a trend whose band lacks the spread of a blend


@dataclass(frozen=True)
class State:
    gamma: Array
    alpha: Array
    b: Array
    smoothing: Array
    dispersion: float | None = None
    blend: Blend | None = None
    shrinkage: Array | None = None  # the precisions of the effects' blocks, and their dispersions
    loop: LoopStart | None = None

    @classmethod
    def flat(cls, sample: Sample, smoother: Smoother) -> State:
        """A constant hazard, of rank one."""
        alpha, b = np.zeros((smoother.basis.shape[1], 1)), np.zeros((sample.events.shape[1], 1))
        return cls(np.zeros(sample.n_effects), alpha, b, smoother.initial)


class Iteration:
    """The coefficients and the smoothing parameters, as they are improved in turn."""

    def __init__(self, sample: Sample, settings: Settings, smoother: Smoother, state: State) -> None:
        self.settings, self.smoother, self.dispersion = settings, smoother, state.dispersion or 1.0
        self.point = Point(Problem(sample, smoother.basis, settings.rank), state.gamma, state.alpha, state.b)
        self.values, self.stride = smoother.bounded(state.smoothing), Stride()
        prior = sample.effects.prior if sample.effects else None
        self.shrinker = Shrinker(prior, sample.events.sum(), settings, state.shrinkage) if prior else None
        loop = state.loop or (LoopStart(settings.loop) if settings.loop else None)
        self.looper = self._looper(loop) if loop else None
        self.history: list[tuple[float, float]] = []
        self.tol, self.converged = ROUGH_TOL if settings.quick else settings.tol or TOL, True
        self.before_loop = smoother.given  # the duration lambdas of the fit without its loop
        self.curves_alone = False  # whether the smoothing of the arrivals and of the effects is settled

    def _looper(self, start: LoopStart) -> Looper:
        return Looper(start, positions(len(self.point.b), self.settings.zero_bin))

    @property
    def penalty(self) -> Penalty:
        penalty, shrinker = self.smoother.penalty(self.values), self.shrinker
        if shrinker is None:
            return penalty
        return replace(penalty, effects=shrinker.prior.precisions(shrinker.values, len(self.point.gamma)))

    @property
    def given_the_loop(self) -> Penalty:
        """The penalty with any loop held as it is."""
        return replace(self.penalty, offset=self.looper.layout.curves) if self.looper else self.penalty

    @property
    def shrinks(self) -> bool:
        """Whether some penalty on the effects is to be chosen."""
        return self.shrinker is not None and bool(self.shrinker.free.any())

    def _step(self, selecting: bool) -> None:
        settings, looper = self.settings, self.looper
        if looper is None:
            conditional = settings.quick or self.shrinker or settings.scales is None
            self.system = System(self.point, self.penalty, settings.rank > 1 or not conditional)
            self.point = climb(self.system)
            return
        prior = prior_of(looper.found, shape_alone=not selecting)
        self.system = system = LoopSystem(self.point, self.penalty, settings.rank > 1, looper.layout, prior)
        self.point, looper.layout = system.climb()

    def run(self, tol: float, selecting: bool, fewest: int = 1, enough: int | None = None) -> bool:
        """Go on until a round moves the coefficients by under `tol`, or for `enough` rounds.

        False if the fit's rounds run out first.
        """
        for done in range(1, (self.settings.maxiter or MAXITER) - len(self.history) + 1):
            self._step(selecting)
            self.history.append((self.point.loglike, self.system.decrement))
            if (self.system.decrement < tol and done >= fewest) or done == enough:
                return True
            if selecting:
                self.select()
        self.converged = False
        return False

    def select(self) -> None:
        system, looper = self.system, self.looper
        used = self.smoother.used(
            self.point, looper.layout.curves if looper else 0.0, self.values, self.dispersion
        )
        factor = self.stride(self.smoother.learned(system) + self.smoother.leaning(self.values), used)
        if self.curves_alone:
            factor[0] = 1.0
        elif self.shrinker is not None:
            self.shrinker.select(system, self.point)
        self.values = self.smoother.bounded(self.values * factor)
        if looper and looper.is_chosen and isinstance(system, LoopSystem):
            looper.select(system)

    @property
    def tol_of_choice(self) -> float:
        """Local lambdas creep on long after they have ceased to matter, and those of a loop more so."""
        if self.settings.quick:
            return self.tol
        return self.tol * (LOOP_SLACK if self.looper else SLACK if self.settings.scales is None else 1)

    def choose_with_loop(self) -> None:
        self.run(self.tol_of_choice, True, fewest=4, enough=LOOP_ROUNDS)

    def with_loop(self, start: LoopStart) -> Iteration:
        """A new fit with a loop. The trend's smoothing is chosen afresh, and all other smoothing stays."""
        other = copy(self)
        other.looper, other.stride, other.history = self._looper(start), Stride(), self.history.copy()
        other.values = self.smoother.bounded(np.vstack([self.values[:1], self.smoother.initial[1:] / 10]))
        other.curves_alone, other.before_loop = True, self.values[1:]
        other.choose_with_loop()
        return other

    @property
    def without_loop(self) -> Array:
        """The lambdas for a fit that cannot have the loop. They follow each peak, as the trend's do not."""
        return np.vstack([self.values[:1], self.before_loop]) if self.looper else self.values

    @property
    def freedom(self) -> Array:
        """The degrees of freedom that each lambda governs."""
        return np.maximum(self.values * self.smoother.learned(self.system), 0.0)

    @property
    def charge(self) -> float:
        """For having chosen the local lambdas, and those of any loop."""
        freedom = self.freedom[1:] if self.settings.local_lambdas > 1 else np.zeros(0)
        freedom = np.append(freedom, self.looper.freedom if self.looper else ())
        return CHARGE * float((1 - 0.02 / (freedom + 0.02)).sum())

    @property
    def evidence(self) -> float:
        return self.system.evidence() - self.charge

    @property
    def averaged(self) -> Array:
        """The lambdas for a covariance. A warm start takes them too, as one at infinity stays there."""
        if self.settings.quick:
            return self.values
        freedom = self.freedom
        freedom[1:] /= UNBLENDED if self.looper else 1.0
        return self.smoother.bounded(allowing_for_selection(self.values, freedom))

    def move_to(self, sample: Sample) -> None:
        old, problem = self.point, Problem(sample, self.smoother.basis, self.settings.rank)
        self.point = Point(problem, old.gamma, old.alpha, old.b + np.log(old.problem.unit / problem.unit))
