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
from tfhazards_sm.solvers.posterior import Covariance
from tfhazards_sm.solvers.smoothing import Fixed, Scales


class Effects:
    """The part of the likelihood that depends on proportional effects.

    The covariates are standardized here, so that neither their origin nor their unit
    affects a fit; `gamma` stands for effects on that scale.
    """

    def __init__(self, spells: Spells) -> None:
        few_patterns = all(len(np.unique(column[:2000])) <= 50 for column in spells.x.T)
        spells = replace(spells, day=None)
        self.spells = spells.collapsed() if few_patterns else spells
        self.weight = self.spells.weights
        self.center = self.weight @ self.spells.x / self.weight.sum()
        self.z = np.asfortranarray(self.spells.x - self.center)
        self.scale = np.sqrt(np.einsum("i,ij,ij->j", self.weight, self.z, self.z) / self.weight.sum())
        # A resample may leave a covariate constant; its effect then stays at 0.
        self.constant = self.scale <= 1e-12 * np.abs(self.center)
        self.z[:, self.constant], self.scale[self.constant] = 0.0, 1.0
        self.z /= self.scale
        self.event_sum = (self.weight * self.spells.event) @ self.z

    def degenerate_column(self) -> int | None:
        """A covariate whose events all lie at one extreme, so that its effect would be infinite."""
        for index, column in enumerate(self.z.T):
            at_events = column[self.spells.event]
            if (
                len(at_events)
                and at_events.min() == at_events.max()
                and at_events[0] in (column.min(), column.max())
            ):
                return index
        return None

    def risk(self, gamma: Array) -> Array:
        return self.weight * np.exp(self.z @ gamma)

    def exposure(self, gamma: Array) -> Array:
        """Exposure weighted by each call's relative risk: again an m x p table."""
        return self.spells.exposure(self.risk(gamma))

    def derivatives(self, gamma: Array, hazard: Array) -> tuple[Array, Array, Array]:
        """The score (q,), the information (q, q), and d exposure / d gamma (q, m, p)."""
        risk = self.risk(gamma)
        expected = risk * self.spells.integrate(hazard)
        tables = np.stack([self.spells.exposure(risk * column) for column in self.z.T])
        information = (self.z.T * expected) @ self.z + np.diag(self.constant + 1e-10)
        return self.event_sum - expected @ self.z, information, tables


@dataclass(frozen=True)
class Sample:
    """Events and exposure (in duration bins), with the `effects` of any covariates.

    `spells` are needed only to allow for their days.
    """

    events: Array
    exposure: Array
    effects: Effects | None = None
    spells: Spells | None = None

    @classmethod
    def of(cls, spells: Spells) -> Sample:
        if not spells.x.shape[1]:
            return cls(spells.events(), spells.exposure(), None, spells)
        spells = spells.take(spells.weights > 0) if spells.weight is not None else spells
        return cls(spells.events(), spells.exposure(), Effects(spells), spells)

    @property
    def n_effects(self) -> int:
        return 0 if self.effects is None else self.effects.z.shape[1]

    def weighted_exposure(self, gamma: Array) -> Array:
        return self.exposure if self.effects is None else self.effects.exposure(gamma)

    def original_scale(self, gamma: Array) -> tuple[Array, float]:
        """Effects per unit of each covariate, and the log hazard at x = 0 less that at the mean."""
        if self.effects is None:
            return gamma, 0.0
        beta = gamma / self.effects.scale
        shift = -float(self.effects.center @ beta)
        if abs(shift) > 150:
            raise DataError(
                f"The hazard at covariates of 0 is exp({shift:.0f}) times that at their means, which is "
                "too extreme to report. Wrap covariates that lie far from 0, such as a year, in center()."
            )
        return beta, shift


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides a fit, so that it can be repeated on other data.

    `smoothing` holds an (arrival, duration) pair a layer; None means "select it".
    `local_lambdas` is the number of local smoothing parameters along the duration axis.
    `scales` are each layer's plain duration curves to blend in; None means "select them".
    `by_day` allows for differences between the days of the spells, if there are enough.
    `zero_bin` says that the first duration bin holds the waits of 0, and is not smoothed
    with the rest. A `quick` fit gives the estimate alone, to a looser tolerance.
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
    by_day: bool = False
    quick: bool = False

    def at_rank(self, rank: int) -> Settings:
        """The same settings at another rank; new layers are smoothed like the last."""
        layers = (self.smoothing + self.smoothing[-1:] * rank)[:rank]
        scales = self.scales and (self.scales + self.scales[-1:] * rank)[:rank]
        return replace(self, rank=rank, smoothing=layers, scales=scales)


@dataclass(frozen=True)
class DayEffects:
    """The variance between `days` over that of independent calls, for the level and the arrival factors."""

    days: int
    level: float
    arrival: float


@dataclass(frozen=True)
class Solution:
    """A fitted surface `left @ right.T`, in hazard per bin at x = 0, never below `floor`.

    `left` (m, r) and `right` (p, r) are the solver's own layers, to which `smoothing`, `scales`
    and `layer_edf` (r, 2) refer. `state` is what the solver needs to start warm.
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
    day_effects: DayEffects | None = None
    posterior: Covariance | None = None
    state: Any = field(default=None, repr=False)

    @property
    def hazard(self) -> Array:
        return np.maximum(self.left @ self.right.T, self.floor)

    @property
    def edf(self) -> float:
        return float(self.layer_edf.sum()) + len(self.effects)

    @property
    def iterations(self) -> int:
        return len(next(iter(self.history.values())))
