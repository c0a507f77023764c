"""Sums over many rows, at effects so near those of an earlier pass that a Taylor series will do.

Most rounds of a fit only move the smoothing. With this they need the table, and not the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.solvers.effects import Effects

MUCH_WORK = 2_000_000  # rows times effects
LARGEST_ERROR = 0.003  # that the series may put in the effects, in standard errors
MOST_DRIFT = 0.02  # of the hazard since the pass, as a share of the expected events


@dataclass(frozen=True)
class _Pass:
    gamma: Array
    hazard: Array
    exposure: Array
    information: Array
    tables: Array
    expected: float


class Shortcut:
    """It stands in for the `exposure` and the `derivatives` of some effects."""

    def __init__(self, effects: Effects) -> None:
        self.effects = effects
        self._last: _Pass | None = None

    @classmethod
    def if_it_pays(cls, effects: Effects | None) -> Shortcut | Effects | None:
        if effects is None or effects.n_levels or len(effects.spells) * effects.n_columns < MUCH_WORK:
            return effects
        return cls(effects)

    def _near(self, gamma: Array) -> _Pass | None:
        """The error of the series is the squared length of the step, over the root of the events."""
        if (last := self._last) is None:
            return None
        step = gamma - last.gamma
        return last if step @ last.information @ step < LARGEST_ERROR * np.sqrt(last.expected) else None

    def exposure(self, gamma: Array) -> Array:
        if (last := self._near(gamma)) is None:
            return self.effects.exposure(gamma)
        step = gamma - last.gamma
        bend = step @ last.information @ step / 2 / last.expected
        return last.exposure * (1 + bend) + np.tensordot(step, last.tables, 1)

    def derivatives(self, gamma: Array, hazard: Array) -> tuple[Array, Array, Array]:
        last = self._near(gamma)
        if last is None or np.vdot(last.exposure, np.abs(hazard - last.hazard)) > MOST_DRIFT * last.expected:
            score, information, tables = self.effects.derivatives(gamma, hazard)
            exposure = self.effects.exposure(gamma)
            self._last = _Pass(gamma, hazard, exposure, information, tables, float(np.vdot(exposure, hazard)))
            return score, information, tables
        slopes = last.information @ (gamma - last.gamma) / last.expected
        tables = last.tables + slopes[:, None, None] * last.exposure
        information = last.information * np.vdot(last.exposure, hazard) / last.expected
        return self.effects.event_sum - np.tensordot(tables, hazard), information, tables
