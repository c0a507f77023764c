"""Warnings for standardized means that are not what the user is likely to take them for."""

from __future__ import annotations

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import warn
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.quantities.means import Mean
from tfhazards_sm.solvers.sample import Solution

MOST_SHIFT = 0.5  # standard errors of bias, with which a 95% interval still covers 92%


def _gap(values: Array, errors: Array, others: Array) -> str:
    """Words for the largest gap from some other values, if it matters."""
    gaps = np.nan_to_num(np.abs(others - values))
    ratios = gaps / np.maximum(np.nan_to_num(errors), 1e-9)
    if ratios.max() <= MOST_SHIFT:
        return ""
    return f"about {gaps[ratios.argmax()]:.2g}, or {ratios.max():.1f} standard errors"


def _with_levels_moved(solution: Solution, sign: int) -> Estimate:
    """Any frailty's effects a standard error up or down, such that the two hazards' mean is as it was."""
    effects, own = solution.effects.copy(), solution.posterior.own if solution.posterior else None
    if own is not None:
        effects[-len(own) :] += sign * np.sqrt(own) - np.log(np.cosh(np.sqrt(own)))
    return Estimate(solution.hazard, effects)


def doubt_the_levels(mean: Mean, solutions: list[Solution], values: Array, errors: Array) -> None:
    """Warn if a frailty's effects are so unsure that taking them as known moves the means."""
    if all(marks is None for marks in mean.sampled):
        return
    either_way = [mean.values([_with_levels_moved(each, sign) for each in solutions]) for sign in (-1, 1)]
    if gap := _gap(values, errors, np.mean(either_way, axis=0)):
        warn(
            "The frailty's levels have few events each, so their shrunk effects hide how much they differ. "
            f"That may bias these means by {gap}. For means over the population, fit cluster() in place of "
            "frailty()."
        )


def doubt_the_idle(count: int, values: Array, errors: Array, without: Array) -> None:
    """Warn if the means differ `without` so many rows that a fit would leave out."""
    if gap := _gap(values, errors, without):
        warn(
            f"newdata has {count:,} rows that are never at risk on the duration axis, as with a wait of 0. A "
            f"fit leaves such rows out, and here they move the means by {gap}. For the means among those who "
            "pass its start, drop them. To keep them, leave out the outcome's columns."
        )
