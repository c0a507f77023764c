"""How much the independent parts of the data differ, and what that does to the errors.

The cross-product of the parts' influences is the sandwich covariance. Its gap from what independent rows
would give is believed as far as it stands out from noise, so that independent rows pay next to nothing.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from tfhazards_sm._typing import Array
from tfhazards_sm.formula.prior import WEAK
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers import banded
from tfhazards_sm.solvers.influence import Influences, Measured
from tfhazards_sm.solvers.penalties import slow_waves
from tfhazards_sm.solvers.sample import Dispersion, Sample, Settings
from tfhazards_sm.solvers.scoring import Point, System

WAVES = (24, 72, 216)  # of the duration curves: more are tried while the parts differ in the fastest
MANY_DAYS = 20
FAINT = 0.2  # a share of a gap that chance often gives, and that is not worth carrying


def _averages(point: Point, count: int) -> Array:
    """Weights on the duration curves: their information times the slowest cosines, the level first."""
    waves = slow_waves(point.problem.column_events[:, 0], count)
    band = point.information[4]
    return banded.times(band.reshape(len(band), -1), np.kron(waves, np.tri(point.problem.rank)))


def _axes(system: System, averages: Array) -> Array:
    """The directions of the long block's white noise that move these averages, each given those before."""
    axes, triangle = np.linalg.qr(banded.solve_lower(system.factor, averages))
    return axes * np.where(triangle.diagonal() < 0, -1, 1)


def _believed(squared_gap: Array | float, noise: Array | float) -> Array:
    """James and Stein's share of a gap that is not noise."""
    return np.maximum(1 - noise / np.maximum(squared_gap, 1e-100), 0.0)


def f_over_chi2(count: int, freedom: Array | float) -> Array:
    """The ratio of their critical values at 5%, for a test of so many estimates."""
    return count * special.fdtri(count, freedom, 0.95) / special.chdtri(count, 0.05)


def _t_over_z(freedom: Array, together: int) -> Array:
    """How much Student's t widens a 95% interval, or Hotelling's a region for several estimates."""
    left = np.maximum(freedom - together + 1, np.minimum(freedom, 4.0))
    return np.sqrt(f_over_chi2(together, left) * (left + together - 1) / left)


def _floored(matrix: Array, least: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, least) @ vectors.T


def _stretched(excess: Array, least: float) -> Array:
    """The identity with an excess added, as a covariance with no variance under the `least`."""
    return _floored(np.eye(len(excess)) + excess, max(least, 1e-9))


def _principal(influence: Array) -> Array:
    """The directions, as columns, along which the parts' influences are uncorrelated."""
    return np.linalg.eigh(influence.T @ influence)[1]


def _own_directions(found: Measured) -> tuple[Array, Array]:
    """A rotation of the white noise that no coding of the covariates changes; and for each direction, how
    many it was picked among.

    Effects within parts are kept apart from those between them, whose noise is often far greater.
    """
    q, size = len(found.between), len(found.independent)
    shares, directions = np.linalg.eigh(found.between)
    rotation, rivals = np.eye(size), np.ones(size)
    for kind in (np.flatnonzero(shares < 0.5), np.flatnonzero(shares >= 0.5)):
        span = directions[:, kind]
        rotation[:q, kind], rivals[kind] = span @ _principal(found.influence[:, :q] @ span), len(kind)
    return rotation, rivals


def _least(spells: Spells, parts: Parts) -> float:
    """Days were not asked for, and very few parts cannot be trusted, so those only add to the errors. But
    rows of low sampling weight do vary less than the design effect has it, and many days can show that."""
    if parts.kind != "day":
        return 0.0 if parts.are_enough else 1.0
    if spells.count is None or parts.worth < MANY_DAYS:
        return 1.0
    return min(float(np.min(spells.weights / spells.count)), 1.0)


class Dependence:
    """The parts of a sample. They may lower a variance to this `least` share of that for independent rows."""

    def __init__(self, spells: Spells, parts: Parts, settings: Settings) -> None:
        self.influences, self.settings = Influences(spells, parts), settings
        self.parts, self.least = self.influences.parts, _least(spells, parts)

    @classmethod
    def of(cls, sample: Sample, settings: Settings) -> Dependence | None:
        """None if there is nothing to allow for, or if a fold has too few parts left."""
        if settings.parts is None or sample.spells is None:
            return None
        parts = Parts.of(sample.spells, settings.parts)
        usable = parts.are_enough if parts.kind == "day" else parts.count > 1
        return cls(sample.spells, parts, settings) if usable else None

    def _freedom(self, influence: Array) -> Array:
        """Satterthwaite's, of each estimate's sandwich variance."""
        squares, parts = influence**2, self.parts
        noise = (1 / parts.copies) @ squares**2 / np.maximum(squares.sum(axis=0), 1e-100) ** 2
        return np.minimum(2 / np.clip(noise - 1 / parts.count, 1e-100, 2 / 3), max(parts.worth - 1, 1.0))

    def _excess(
        self,
        influence: Array,
        independent: Array,
        blocks: list[slice],
        sure: list[int],
        rivals: Array | int = 1,
        together: int = 1,
    ) -> Array:
        """What to add to the `independent` covariance of some estimates, given the parts' influences.

        An estimate's gap is believed on the evidence of its variance, of one of its covariances, or of its
        block; those that are `sure` are believed whole. One that was picked among `rivals` needs more
        evidence. The sandwich may rest on few parts, so it is widened as a test of so many estimates
        `together` needs.
        """
        parts, observed, squares = self.parts, influence.T @ influence, influence**2
        gap, freedom = observed - independent, self._freedom(influence)
        own, expected = np.maximum(observed.diagonal(), 1e-100), np.maximum(independent.diagonal(), 1e-100)
        picking = (rivals - 1) / freedom  # chance spreads the eigenvalues of a covariance by this ratio
        believed = _believed((own / expected - 1) ** 2, 2 / freedom + picking * (1 + np.sqrt(picking)) ** 2)
        believed *= (own > expected) | (self.least < 1)
        # A direction along which no part strays shows no noise, but its covariances are no surer for that.
        noise = np.maximum(squares.T / parts.copies @ squares, np.outer(expected, expected) / parts.count)
        clearest = (gap**2 / noise * (1 - np.eye(len(gap)))).max(axis=1)
        believed = np.maximum(believed, _believed(clearest, 4 + 2 * np.log(len(gap))))
        for block in blocks:
            gaps, spread = gap[block, block], (expected / np.sqrt(freedom))[block]
            of_block = _believed(np.vdot(gaps, gaps), spread.sum() ** 2 + spread @ spread)
            believed[block] = np.maximum(believed[block], of_block)
        believed[believed < FAINT] = 0.0
        believed[sure] = 1.0
        wider = 1 + self.settings.widening * believed * (
            _t_over_z(np.maximum(freedom, (parts.worth - 1) / 4), together) - 1
        )
        return (observed * np.outer(wider, wider) - independent) * np.sqrt(np.outer(believed, believed))

    def _dispersion(self, found: Measured, block: slice) -> tuple[float, float]:
        """Of a block of estimates: as measured, and with only what is believed of its excess."""
        if (edf := float(found.independent.diagonal()[block].sum())) < 1e-6:
            return 1.0, 1.0
        measured = float((found.influence[:, block] ** 2).sum() / edf)
        return measured, self._believed_dispersion(measured, edf)

    def _believed_dispersion(self, measured: float, edf: float) -> float:
        # Only what the design effect took from the likelihood can be given back.
        over = max(measured, self.least, min(1 / self.settings.design_effect, 1.0)) - 1
        noise = 2 / (max(self.parts.worth - 1, 1.0) * max(edf, 1.0))
        return 1 + over * float(_believed(over**2, noise))

    def dispersions(self, system: System) -> tuple[float, Array]:
        """What the likelihood is divided by to choose the arrival smoothing, and each block's precision."""
        found = self.influences.on(system, np.zeros((len(system.coupling), 0)), levered=False)
        of_arrivals = self._dispersion(found, slice(system.n_effects, None))[1]
        if (prior := self.influences.spells.prior) is None:
            return of_arrivals, np.ones(0)
        columns, of_blocks = system.point.problem.n_columns, np.ones(len(prior.names))
        root = np.linalg.cholesky(system.short_cov)[columns - len(prior.block) : columns]
        families = np.r_[prior.family, WEAK][prior.block]
        for family in np.unique(families[families != WEAK]):
            own = root[families == family].T
            independent = own.T @ found.independent @ own
            if (total := np.trace(independent)) > 1e-30:
                measured = ((found.influence @ own) ** 2).sum() / total
                of_blocks[prior.family == family] = self._believed_dispersion(
                    measured, total**2 / (independent**2).sum()
                )
        if prior.levels:
            measured, scores = self.influences.among_levels(system)
            of_blocks[-1] = self._believed_dispersion(measured, scores / self.parts.count)
        return of_arrivals, of_blocks

    def allowance(
        self, systems: list[System], inflation: Array | None
    ) -> tuple[Array, list[Array], Array, Dispersion]:
        """The `stretch` of the posteriors and each one's `axes`, and the parts' influences along them.

        All are as measured on the first.
        """
        first = systems[0]
        (p, rank), q, k = first.point.b.shape, first.n_effects, len(first.short_cov)
        useful = min(int(2 * first.layer_edf()[:, 1].max()) + 2, p)
        for count in sorted({min(most, useful) for most in WAVES}):
            axes = _axes(first, averages := _averages(first.point, count))
            found = self.influences.on(first, axes, levered=self.settings.widening > 0)
            if self._dispersion(found, slice(k + count * rank // 2, None))[1] < 1.2:
                break
        level, _ = self._dispersion(found, slice(k, k + 1))
        arrival, believed = self._dispersion(found, slice(q, k))
        rotation, rivals = _own_directions(found)
        influence, independent = found.influence @ rotation, rotation.T @ found.independent @ rotation
        blocks, sure = [slice(q, k), slice(k + 1, None)], [] if self.least else [*range(q), k]
        excess = rotation @ self._excess(influence, independent, blocks, sure, rivals) @ rotation.T
        if self.settings.widening and self.least < 1:
            shortfall = self.influences.within_one_part(first) - np.eye(q) - excess[:q, :q]
            excess[:q, :q] += _floored(shortfall, 0.0)
        # The arrival smoothing was chosen for its dispersion, so the prior's share grows by that too.
        excess[q:k, q:k] += (believed - 1) * (np.eye(k - q) - independent[q:k, q:k])
        if inflation is not None:  # and likewise for the penalized effects
            root, columns = np.linalg.cholesky(first.short_cov[:q, :q]), first.directions.start
            if first.levels is not None:
                root = np.vstack([root[:columns], first.levels.loadings @ root[columns:]])
            excess[:q, :q] += root.T * inflation @ root
        moved = np.flatnonzero(excess[k:].any(axis=1))
        kept, averages = np.r_[:k, k + moved], averages[:, : moved.max(initial=0) + 1]
        stretch = np.linalg.cholesky(_stretched(excess[np.ix_(kept, kept)], self.least))
        all_axes = [each[:, moved] for each in (axes, *(_axes(other, averages) for other in systems[1:]))]
        freedom = float(np.median(self._freedom(influence[:, :q]))) if q else 1.0
        return (
            stretch,
            all_axes,
            found.influence[:, kept],
            Dispersion(self.parts.count, level, arrival, freedom),
        )

    def along(self, system: System, errors: tuple[Array, Array], independent: Array, first: Array) -> Array:
        """The stretch of some further `errors`, whose white noise has this covariance for `independent` rows.

        The parts are most likely to differ along the direction `first`, so that is judged on its own.
        """
        rotation = np.linalg.qr(first[:, None], "complete")[0]
        influence = self.influences.along(system, *errors) @ rotation
        excess = self._excess(influence, rotation.T @ independent @ rotation, [slice(1, None)], [])
        return rotation @ np.linalg.cholesky(_stretched(excess, max(self.least, 0.5)))

    def covariance(self, totals: Array, independent: Array) -> Array:
        """For a joint test of a score, from each part's, and the covariance for independent rows."""
        scale = np.sqrt(np.maximum(independent.diagonal(), 1e-100))
        values, vectors = np.linalg.eigh(independent / np.outer(scale, scale))
        values, vectors = values[values > 1e-9], vectors[:, values > 1e-9]
        white, size = self.parts.centred(totals) / scale @ (vectors / np.sqrt(values)), len(values)
        rotation = _principal(white)
        # A gap that is shrunk is less noisy, so half the widening of a joint test is enough.
        excess = self._excess(white @ rotation, np.eye(size), [slice(None)], [], together=(size + 1) // 2)
        root = scale[:, None] * (vectors * np.sqrt(values)) @ rotation
        return root @ _stretched(excess, float(self.parts.worth < max(4 * size, 10))) @ root.T
