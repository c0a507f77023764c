"""A loop and its smoothing, as they are improved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.loop import CHANGES, Layout, Loop
from tfhazards_sm.solvers.loop_prior import LoopPrior
from tfhazards_sm.solvers.loop_system import LoopSystem
from tfhazards_sm.solvers.smoothing import LEAST_SMOOTHING, Stride, allowing_for_selection

MOST_SMOOTHING = 1e7
STEADINESS, LEAST_STEADINESS = 20.0, 1.0  # the first precision of the changes, and the lowest


@dataclass(frozen=True)
class LoopStart:
    """Without the precisions of its changes, its `steadiness`, only a loop's shape is fitted.

    Unless it is `timed`, its period stays as it is too.
    """

    loop: Loop
    steadiness: Array | None = None
    timed: bool = False

    @classmethod
    def guessed(cls, loop: Loop, timed: bool) -> LoopStart:
        return cls(loop, np.full(CHANGES, STEADINESS), timed)


class Looper:
    """Its `values` are the shapes' lambdas, and then any steadiness. Each governs some `freedom`."""

    def __init__(self, start: LoopStart, t: Array) -> None:
        self.layout, self.is_chosen, self._timed = (
            Layout(start.loop, t),
            start.steadiness is not None,
            start.timed,
        )
        self._count, self._stride = start.loop.lambdas.size, Stride()
        self._values = np.append(start.loop.lambdas, () if start.steadiness is None else start.steadiness)
        self._least = np.where(np.arange(len(self._values)) < self._count, LEAST_SMOOTHING, LEAST_STEADINESS)
        self.freedom = np.full(len(self._values), np.inf)

    def _start(self, values: Array) -> LoopStart:
        loop = replace(
            self.layout.loop, lambdas=values[: self._count].reshape(self.layout.loop.lambdas.shape)
        )
        return LoopStart(loop, values[self._count :] if self.is_chosen else None, self._timed)

    @property
    def found(self) -> LoopStart:
        return self._start(self._values)

    @property
    def averaged(self) -> LoopStart:
        """For a covariance, and for a warm start."""
        allowing = np.maximum(allowing_for_selection(self._values, self.freedom), self._least)
        return self._start(allowing) if self.is_chosen else self.found

    def select(self, system: LoopSystem) -> None:
        learned, used = system.prior.learned_and_used(self.layout.loop, system.root)
        self.freedom = np.maximum(learned, 0.0)
        self._values = np.clip(self._values * self._stride(learned, used), self._least, MOST_SMOOTHING)


def prior_of(start: LoopStart, shape_alone: bool = False) -> LoopPrior:
    loop = start.loop
    if shape_alone:
        return LoopPrior(loop.lambdas, len(loop.shape))
    return LoopPrior(
        loop.lambdas, len(loop.shape), start.steadiness, period_sd(loop) ** -2 if start.timed else None
    )


def period_sd(loop: Loop) -> float:
    """A change in the period that moves the last peak from the first by a tenth of a cycle."""
    return loop.period**2 / (10 * (loop.last - loop.first))
