"""The two ways to find the variance of any quantity: by the delta method, or from replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tfhazards_sm._typing import Array
from tfhazards_sm.errors import NotAvailableError, warn
from tfhazards_sm.fit.independence import have_the_same_rows
from tfhazards_sm.fit.records import Fit
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.inference.analytic import posterior_of
from tfhazards_sm.inference.drawing import band_words
from tfhazards_sm.quantities.base import Estimate, Quantity
from tfhazards_sm.solvers.delta import JointCovariance
from tfhazards_sm.solvers.posterior import GROUPS


def _have_the_same_parts(fits: list[Fit]) -> bool:
    """As far as can be told without their rows."""
    if len({fit.solution.dispersion.parts for fit in fits if fit.solution.dispersion}) > 1:
        return False
    known = [
        Parts.of(fit.data.spells, str(fit.settings.parts)) for fit in fits if fit.data.spells is not None
    ]
    if have_the_same_rows([fit.data for fit in fits]):
        return all(np.array_equal(parts.label, known[0].label) for parts in known)
    return all(np.isclose(parts.worth, known[0].worth) for parts in known)


def _check_the_parts(fits: list[Fit]) -> None:
    """That the fits which allow for days or clusters all allow for the same, and still know how."""
    grouped = [fit for fit in fits if fit.settings.parts in GROUPS and fit.solution.dispersion]
    if len(grouped) < len(fits) and any(fit.settings.parts == "cluster" for fit in grouped):
        warn(
            "Only some of the causes' fits allow for clusters, so these errors may be too large or too "
            "small. Give each the same cluster()."
        )
    if len(grouped) < 2:
        return
    if not _have_the_same_parts(grouped):
        raise NotAvailableError(
            "The causes' fits allow for different clusters or days, so their errors cannot be joined. "
            "Give each the same cluster()."
        )
    if any(posterior_of(fit.solution).influence is None for fit in grouped):
        warn(
            f"A saved fit does not say how the causes go together among its {grouped[0].settings.parts}s, so "
            "these errors take them to be unrelated, and may be too large or too small. Fit the causes again "
            "with from_formula."
        )


class Analytic:
    """`freedom` is that of Student's t, if it is used; `kind` is that of the parts allowed for."""

    def __init__(self, fits: list[Fit], freedom: float | None) -> None:
        self._solutions, self.freedom = [fit.solution for fit in fits], freedom
        covariances = list(map(posterior_of, self._solutions))
        _check_the_parts(fits)
        self._joint = JointCovariance(covariances)
        self.kind = min((fit.settings.parts for fit in fits if fit.settings.parts in GROUPS), default=None)

    def variances(self, quantity: Quantity, values: Array) -> Array:
        return np.concatenate([np.zeros(0), *map(self._joint.variances, quantity.slopes(self._solutions))])

    def example(self) -> list[Estimate] | None:
        """Any one replicate."""
        return None

    def words(self, alpha: float) -> str:
        return band_words(alpha)


class Unknown(Analytic):
    """For drawing without bands."""

    def __init__(self) -> None:
        self.freedom = self.kind = None

    def variances(self, quantity: Quantity, values: Array) -> Array:
        return np.full(len(values), np.nan)

    def words(self, alpha: float) -> str:
        return ""


@dataclass(frozen=True)
class Replicated:
    """`replicates` gives an estimate of each fit from each resample. `groups` counts any clusters drawn.

    `unit` is a word for what was drawn.
    """

    replicates: Callable[[], Iterator[list[Estimate]]]
    groups: int | None
    kind: str | None
    unit: str

    @property
    def freedom(self) -> float | None:
        return self.groups and self.groups - 1

    def example(self) -> list[Estimate] | None:
        return next(self.replicates())

    def words(self, alpha: float) -> str:
        return band_words(alpha).replace("band", "bootstrap band") + f" by {self.unit}" * bool(self.groups)

    def variances(self, quantity: Quantity, values: Array) -> Array:
        """The mean square distance of the replicates from the estimate."""
        for cause, estimate in enumerate(next(self.replicates())):
            if estimate.copies is not None and np.isfinite(estimate.copies[quantity.levels(cause) - 1]).any():
                raise levels_were_drawn("get_prediction or get_standardized")
        squares, count = np.zeros(len(values)), np.zeros(len(values))
        for estimates in self.replicates():
            errors = quantity.values(estimates) - values
            squares, count = squares + np.nan_to_num(errors) ** 2, count + ~np.isnan(errors)
        few_clusters = self.groups / (self.groups - 1) if self.groups else 1.0
        return squares / np.where(count > 0, count, np.nan) * few_clusters


def levels_were_drawn(instead: str) -> NotAvailableError:
    return NotAvailableError(
        "The bootstrap drew the frailty's levels whole, so it cannot tell the error of one. Use "
        f"the fit's own {instead}, or a new level, which stands for the average."
    )


Spread = Analytic | Replicated
