"""Cross-validated deviance, on folds that every model shares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tfhazards_sm._typing import Array, Seed
from tfhazards_sm.errors import DataError, check_count, warn
from tfhazards_sm.fit.independence import for_folds
from tfhazards_sm.fit.records import GriddedData
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.risk import Risk
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.solvers.sample import Sample, Settings, Solution
from tfhazards_sm.solvers.solve import solve

# From a training sample to the hazard per bin, and the effects of as many covariates as it uses.
Estimator = Callable[[Sample], tuple[Array, Array]]
PARTS_PER_FOLD = 6
MOST_FOLDS = 10_000
KEPT_SMOOTHING = (
    "keeps the smoothing that it was given. If that was chosen on these rows, its score is too good."
)


@dataclass(frozen=True)
class Scores:
    """Held-out deviance of each day, or of each random heap of other independent parts."""

    parts: Array

    @property
    def total(self) -> float:
        return float(self.parts.sum())

    def against(self, best: Scores) -> tuple[float, float, float]:
        """The total, its excess over the best, and the standard error of that excess."""
        if not np.isfinite(self.total):
            return self.total, self.total, np.nan
        excess = self.parts - best.parts
        return self.total, float(excess.sum()), float(np.std(excess, ddof=1) * np.sqrt(len(excess)))


def _dealt(spells: Spells, parts: Parts, count: int, rng: np.random.Generator) -> tuple[Spells, Array]:
    """Deal the parts into heaps: the spells, and the heap of each. One that has several copies is split."""
    order = np.arange(len(parts.copies))
    if parts.kind == "row":  # sorting makes the deal the same for any order of the rows, and any covariates
        keys = [key for key in (spells.entry_fraction, spells.entry_cell) if key is not None]
        order = np.lexsort([spells.weights, *keys, spells.fraction, spells.event, spells.cell])
    place, left = np.argsort(order)[parts.label], parts.copies[order]
    if (left == 1).all() or (left % 1).any():
        return spells, (rng.permutation(len(left)) % count)[place]
    left, heaps = left.astype(np.int64), []
    for heap in range(count):
        dealt = rng.binomial(left, 1 / (count - heap))
        left -= dealt
        heaps.append(spells.recounted(dealt[place].astype(float)).take(dealt[place] > 0))
    return Spells.concatenate(heaps), np.repeat(np.arange(count), list(map(len, heaps)))


def fold_of(day: Array, folds: int) -> Array:
    # Seven folds would each be one day of the week, so shift the deal every round.
    return (day + (day // folds if folds % 7 == 0 else 0)) % folds


class Folds:
    """Folds of whole independent parts: days are dealt in turn, and the others at random.

    A model with only a table has its events dealt at random, and its exposure shared evenly.
    """

    def __init__(self, data: GriddedData, folds: int, seed: Seed) -> None:
        check_count("folds", folds, 2, MOST_FOLDS)
        self.table, self.count, self.seed = data.table, folds, seed
        self.spells, self.parts, self.unit = None, folds * PARTS_PER_FOLD, "event"
        if data.table.endings is None:
            if (data.table.counts % 1).any():
                raise DataError("Cross-validation of a table needs whole numbers of events.")
            return
        spells, parts = data.spells_for("Cross-validation"), for_folds(data)
        self.unit, self.count = data.name_of(parts.kind), min(folds, parts.count)
        if parts.kind == "day":
            self.spells, self.part, self.parts = spells, parts.label, parts.count
        else:
            self.parts = min(self.parts, parts.count)
            self.spells, self.part = _dealt(spells, parts, self.parts, np.random.default_rng(seed))

    def describe(self) -> str:
        return f"{self.count} folds by {self.unit}"

    def _splits(self) -> Iterator[tuple[Sample, Callable[[Array, Array], Array]]]:
        """Each training sample, with a function that gives each held-out part's log-likelihood."""
        if self.spells is None:
            yield from self._table_splits()
            return
        fold = fold_of(self.part, self.count)
        for held in range(self.count):
            test, part = self.spells.take(fold == held), self.part[fold == held]

            def score(hazard: Array, effects: Array, test: Spells = test, part: Array = part) -> Array:
                used = (
                    test
                    if len(effects)
                    else replace(test, x=test.x[:, :0], source=None, curves=None, level=None)
                )
                loglike = test.mean_by_spell(Risk(used.pieces, effects).loglike(hazard))
                return np.bincount(part, test.weights * loglike, self.parts)

            yield Sample.of(self.spells.take(fold != held)), score

    def _table_splits(self) -> Iterator[tuple[Sample, Callable[[Array, Array], Array]]]:
        events, time, rng = self.table.counts, self.table.time, np.random.default_rng(self.seed)
        left = events.astype(np.int64)
        for held in range(self.count):
            dealt = {}
            for part in range(held * PARTS_PER_FOLD, (held + 1) * PARTS_PER_FOLD):
                dealt[part] = rng.binomial(left, 1 / (self.parts - part))
                left -= dealt[part]

            def score(hazard: Array, effects: Array, dealt: dict[int, Array] = dealt) -> Array:
                values = np.zeros(self.parts)
                for part, counts in dealt.items():
                    values[part] = special.xlogy(counts, hazard).sum() - np.vdot(time, hazard) / self.parts
                return values

            yield Sample(events - sum(dealt.values()), time * (1 - 1 / self.count)), score

    def score(
        self, estimators: list[Estimator], after_each_fold: Callable[[], object] | None = None
    ) -> list[Scores]:
        """Refit each estimator in each fold. Deviance is from the raw rates of the whole table."""
        loglike = np.zeros((len(estimators), self.parts))
        for train, score in self._splits():
            if not train.events.any():
                raise DataError("There are too few events to cross-validate: one fold holds them all.")
            for index, estimator in enumerate(estimators):
                loglike[index] += score(*estimator(train))
            if after_each_fold:
                after_each_fold()
        events, time = self.table.counts, self.table.time
        saturated = (special.xlogy(events, events / np.where(time > 0, time, 1.0)) - events).sum()
        return [Scores(2 * (saturated / self.parts - row)) for row in loglike]


class Refit:
    """An estimator that repeats a fit from scratch, and counts the folds that fail to converge."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.unconverged = settings, 0

    def solve(self, sample: Sample) -> Solution:
        solution = solve(sample, self.settings)
        self.unconverged += not solution.converged
        return solution

    def __call__(self, sample: Sample) -> tuple[Array, Array]:
        solution = self.solve(sample)
        return solution.hazard, solution.effects

    def report(self, name: str) -> None:
        if self.unconverged:
            warn(f"{name} did not converge in {self.unconverged} of the folds.", ConvergenceWarning)
