"""Covariates such as a calendar year, at whose 0 the hazard may be too extreme for a number to hold."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import DataError
from tfhazards_sm.formula.design import Design
from tfhazards_sm.formula.spelling import unquoted
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.sample import Sample, Settings
from tfhazards_sm.solvers.solve import solve

FAR = 5  # standard deviations from 0
EXTREME = 160  # the log of the hazard at 0, over that at the means
STRONGEST = 4  # log hazard ratio for a standard deviation
PROBED = 20_000  # events, and as many other rows


def _rough_effects(spells: Spells) -> Array:
    """From some of the rows, with no second time scale."""
    weight = np.zeros(len(spells))
    for kind in (np.flatnonzero(spells.event), np.flatnonzero(~spells.event)):
        every = len(kind) // PROBED + 1
        weight[kind[::every]] = every
    some = spells.weighted(weight).take(weight > 0).pooled()
    return solve(Sample.of(some), Settings(quick=True)).effects[: len(spells.steps.source)]


def origin_of(spells: Spells, design: Design) -> Array | None:
    """What to count each covariate from, if the hazard cannot be given at 0: a round number near its mean."""
    x, n_plain = spells.x, design.n_plain
    away = [index for index, column in enumerate(x.T[:n_plain]) if not column.min() <= 0 <= column.max()]
    mean, spread = np.zeros(x.shape[1]), np.ones(x.shape[1])
    for index in away:
        mean[index] = np.average(x[:, index], weights=spells.calls)
        spread[index] = np.sqrt(np.average((x[:, index] - mean[index]) ** 2, weights=spells.calls))
    far = (np.abs(mean) > FAR * spread) & (spread > 1e-12 * np.abs(mean))
    if STRONGEST * np.sum(np.abs(mean[far]) / spread[far]) < EXTREME:
        return None
    origin = np.zeros(len(mean))
    for column in np.flatnonzero(far):
        origin[column] = round(mean[column], -math.floor(math.log10(spread[column])))
    terms = [design.terms[effect] for effect in design.first_effects[far]]
    if not all(re.fullmatch(r"\w+|tv\(\w+\)", unquoted(term).replace(".", "_")) for term in terms):
        # A product or a power must agree with its factors, which round numbers would not.
        origin[:n_plain] = np.average(x[:, :n_plain], axis=0, weights=spells.calls)
    try:
        effects = _rough_effects(replace(spells, x=x - origin))
    except DataError:  # the fit itself will say why
        return None
    shifts = effects * origin[spells.steps.source] * (1.0 if spells.curves is None else spells.curves)
    return origin if np.abs(shifts.sum(axis=-1)).max() > EXTREME else None
