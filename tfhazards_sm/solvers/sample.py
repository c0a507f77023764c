"""What a solver takes and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tfhazards_sm._typing import (
    Array,
    Lambdas,
)
from tfhazards_sm.errors import DataError
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.effects import Effects
from tfhazards_sm.solvers.loop import Loop
from tfhazards_sm.solvers.posterior import Covariance
from tfhazards_sm.solvers.smoothing import Fixed, Precisions, Scales


def offset_exposure(spells: Spells) -> Array:
    return spells.exposure(None if spells.offset is None else spells.weights * np.exp(spells.offset))


@dataclass(frozen=True)
class Sample:
    """Events and exposure (in duration bins, weighted by any offset), with the `effects` of any covariates.

    `spells` are needed only to allow for their parts, and to be `divided`.
    """

    events: Array
    exposure: Array
    effects: Effects | None = None
    spells: Spells | None = None

    @classmethod
    def of(cls, spells: Spells) -> Sample:
        if not spells.x.shape[1] and spells.level is None:
            return cls(spells.events(), offset_exposure(spells), None, spells)
        spells = spells.take(spells.weights > 0) if spells.weight is not None else spells
        return cls(spells.events(), offset_exposure(spells), Effects(spells), spells)

    def divided(self, divisor: float) -> Sample:
        """With its log-likelihood divided by a number."""
        if divisor == 1:
            return self
        spells = self.spells and self.spells.weighted(1 / divisor)
        effects = Effects(spells) if spells and self.effects else None
        return Sample(self.events / divisor, self.exposure / divisor, effects, spells)

    @property
    def n_effects(self) -> int:
        return 0 if self.effects is None else self.effects.n_columns + self.effects.n_levels

    def weighted_exposure(self, gamma: Array) -> Array:
        return self.exposure if self.effects is None else self.effects.exposure(gamma)

    def original_scale(self, gamma: Array) -> tuple[Array, Array]:
        """Effects per unit of each covariate; by duration bin, the log hazard at 0 less that at the mean."""
        if self.effects is None:
            return gamma, np.zeros((1, 1))
        beta = gamma / self.effects.scale_with_levels
        shift = -self.effects.centers @ beta[: self.effects.n_columns, None]
        if abs(extreme := shift.flat[np.abs(shift).argmax()]) > 600:
            raise DataError(
                f"The hazard at covariates of 0 is exp({extreme:.0f}) times that at their means, which is "
                "too extreme to report. Wrap covariates that lie far from 0, such as a year, in center()."
            )
        return beta, shift


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides a fit, so that it can be repeated on other data.

    `smoothing` holds an (arrival, duration) pair a layer; None means "select it".
    `local_lambdas` is the number of local smoothing parameters along the duration axis.
    `scales` are each layer's plain duration curves to blend in; None means "select them".
    `parts` is the kind of independent part to allow for, if any, and the likelihood is divided by the
    `design_effect`. Errors get this share of their `widening` for few parts; at 0, they are the plain
    sandwich. `zero_bin` says that the first duration bin holds the waits of 0, and is not smoothed
    with the rest. A `quick` fit gives the estimate alone, to a looser tolerance. `shrinkage` fixes the
    precisions of the blocks of penalized effects that it names. A loop has this `period` in bins, or is
    looked for if that is "auto". Or else the `loop` is given, and only its shape is fitted.
    A duration bin spans so many `ticks` of the clock that the waits were read from, if that is known.
    """

    method: str = "reml"
    rank: int = 1
    smoothing: tuple[Fixed, ...] = ((None, None),)
    local_lambdas: int = 1
    cyclic: bool = False
    zero_bin: bool = False
    arrival_df: int | None = None
    rho: float | str = "fixed"
    maxiter: int | None = None
    tol: float | None = None
    scales: tuple[Scales, ...] | None = ()
    parts: str | None = None
    design_effect: float = 1.0
    widening: float = 1.0
    quick: bool = False
    shrinkage: Precisions = ()
    period: float | str | None = None
    loop: Loop | None = None
    ticks: float = 0.0

    @property
    def fixes_smoothing(self) -> bool:
        return any(value is not None for layer in self.smoothing for value in layer)

    def at_rank(self, rank: int) -> Settings:
        """The same settings at another rank; new layers are smoothed like the last."""
        layers = (self.smoothing + self.smoothing[-1:] * rank)[:rank]
        scales = self.scales and (self.scales + self.scales[-1:] * rank)[:rank]
        loop = self.loop and self.loop.of_layers([min(layer, self.rank - 1) for layer in range(rank)])
        return replace(self, rank=rank, smoothing=layers, scales=scales, loop=loop)


@dataclass(frozen=True)
class Dispersion:
    """The variance between `parts` over that of independent rows: of the level and the arrival factors."""

    parts: int
    level: float
    arrival: float
    freedom: float  # of a typical effect's variance


@dataclass(frozen=True)
class Shrinkage:
    """Of each block of penalized effects: its `precision`, the one that is `averaged` for the covariance, and
    the `dispersion` between parts that it was chosen for. Every effect has its `edf`."""

    precision: Array
    averaged: Array
    dispersion: Array
    edf: Array
    frailty_statistic: float


@dataclass(frozen=True)
class Solution:
    """A fitted surface `left @ right.T`, in hazard per bin at x = 0, never below `floor`.

    `left` (m, r) and `right` (p, r) are the solver's own layers, to which `smoothing`, `scales`
    and `layer_edf` (r, 2) refer. Any `loop` is a part of `right`, and the `smoothing` is then that
    of the fit without it. `state` is what the solver needs to start warm.
    """

    left: Array
    right: Array
    effects: Array
    smoothing: tuple[tuple[float, Lambdas], ...]
    layer_edf: Array
    converged: bool
    history: dict[str, Array]
    floor: float = 0.0
    scales: tuple[Scales, ...] = ()
    dispersion: Dispersion | None = None
    posterior: Covariance | None = None
    shrinkage: Shrinkage | None = None
    loop: Loop | None = None
    state: Any = field(default=None, repr=False)

    @property
    def hazard(self) -> Array:
        return np.maximum(self.left @ self.right.T, self.floor)

    @property
    def edf(self) -> float:
        return float(
            self.layer_edf.sum() + (self.shrinkage.edf.sum() if self.shrinkage else len(self.effects))
        )

    @property
    def iterations(self) -> int:
        return len(next(iter(self.history.values())))
