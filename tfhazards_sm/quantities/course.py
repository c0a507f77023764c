"""What builds up along the duration, as rows pass through stretches in which their hazards are constant.

With h a stretch's hazards summed over the causes, and S the survival at its start, a row is there on average
with the chance `S (1 - exp(-h)) / h`. Times the stretch's length, that adds to the restricted mean; and times
one cause's hazard, to its incidence.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tfhazards_sm._typing import Array

CERTAIN = 1 - 1e-12
ACCRUING = ("rmst", "incidence")  # these depend on all of the survival curve so far


class Target(NamedTuple):
    """`which` quantity is wanted; and for the "incidence", the place of its `cause` among the fits."""

    which: str
    cause: int = 0


class Course:
    """From each cause's cumulative `hazards` within the stretches (rows, stretches), and their `lengths`.

    With an `atom`, the first stretch holds the waits of 0, and its hazards are chances.

    The derivative of a value by the hazard of an earlier stretch is `leads(cause)` in that stretch, less the
    value's `lag`; times `atom_factor` in the first stretch.
    """

    def __init__(self, target: Target, hazards: list[Array], lengths: Array, atom: bool = False) -> None:
        self.target, self._lengths = target, lengths
        self._total, self._own = sum(hazards[1:], hazards[0]), hazards[target.cause]
        self._outlasts_atom = None
        if atom:
            chance = np.minimum(self._total[:, 0], CERTAIN)
            rate = -np.log1p(-chance)
            own = rate * self._own[:, 0] / np.maximum(self._total[:, 0], 1e-300)
            self._total = np.column_stack([rate, self._total[:, 1:]])
            self._own = np.column_stack([own, self._own[:, 1:]])
            self._outlasts_atom = 1 - chance

    @cached_property
    def survival(self) -> Array:
        """At the end of each stretch."""
        return np.exp(-np.cumsum(self._total, axis=1))

    @cached_property
    def _present(self) -> Array:
        """The mean of the survival over each stretch."""
        falls = -np.maximum(self._total, 1e-300)
        found = np.expm1(falls)
        found /= falls
        found[:, 1:] *= self.survival[:, :-1]
        return found

    @property
    def _amounts(self) -> Array:
        return self._lengths if self.target.which == "rmst" else self._own

    @cached_property
    def values(self) -> Array:
        """At the end of each stretch."""
        if self.target.which in ACCRUING:
            return np.cumsum(self._present * self._amounts, axis=1)
        return self.survival if self.target.which == "survival" else np.cumsum(self._total, axis=1)

    @cached_property
    def _shared_lead(self) -> Array:
        """The value so far, and the change in what the stretch itself adds."""
        total = self._total
        slope = (self.survival - self._present) / np.maximum(total, 1e-300)
        np.multiply(self._present, -0.5, out=slope, where=total < 1e-6)  # where the difference has no digits
        slope *= self._amounts
        if self._outlasts_atom is not None:
            slope[:, 0] = 0.0
        return slope + self.values

    def leads(self, cause: int) -> Array | float:
        if self.target.which not in ACCRUING:
            return float(self.target.which == "cumhazard")
        if self.target.which == "rmst" or cause != self.target.cause:
            return self._shared_lead
        found = self._shared_lead + self._present
        if self._outlasts_atom is not None:
            found[:, 0] = self.values[:, 0] + self._outlasts_atom
        return found

    def lag(self, ends: Array) -> Array:
        """Of the values at the ends of these stretches."""
        return self.values[:, ends] * (self.target.which != "cumhazard")

    @property
    def atom_factor(self) -> Array | float:
        return 1.0 if self._outlasts_atom is None else 1 / self._outlasts_atom
