"""Refits of one fit, or of several causes' fits, to the same resamples of their rows."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import joblib
import numpy as np

from tfhazards_sm._typing import PerRow, Seed
from tfhazards_sm.errors import DataError, NotAvailableError, TFHazardsError, check_count, warn
from tfhazards_sm.fit.independence import clustered, for_the_bootstrap, have_the_same_rows, most_clustered
from tfhazards_sm.fit.records import Fit, GriddedData
from tfhazards_sm.grid.parts import Parts
from tfhazards_sm.grid.spells import Spells
from tfhazards_sm.inference.answers import Answers
from tfhazards_sm.inference.spread import Replicated
from tfhazards_sm.progress import progress_bar
from tfhazards_sm.quantities.base import Estimate
from tfhazards_sm.solvers.resample import Replicate, Resampler
from tfhazards_sm.solvers.sample import Settings

WORTH_PROCESSES = 0.8  # seconds of work, below which starting workers costs more than it saves
MOST_REPLICATES = 100_000
MOST_VALUES = 200_000_000  # replicates times parameters
_UNLIKE = "The causes' fits have different clusters, so they cannot share resamples: give each the same."


def _estimates(good: list[tuple[Replicate, ...]]) -> Iterator[list[Estimate]]:
    for each in good:
        yield [
            Estimate(np.maximum(u @ v.T, floor), effects, copies if len(copies) else None)
            for effects, u, v, floor, copies in each
        ]


@dataclass(frozen=True)
class Resamples:
    """Of each resample that was `good` for all the `fits`, a replicate of each; and the others' `failures`.

    The fits have the clusters that were drawn. `kind` is that of the parts, and `unit` a word for one.
    """

    fits: list[Fit]
    good: list[tuple[Replicate, ...]]
    failures: dict[str, int]
    kind: str
    unit: str
    n_groups: int | None

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    @property
    def failure_note(self) -> str:
        reasons = "; ".join(f"{reason}: {count}" for reason, count in self.failures.items())
        asked = self.n_failed + len(self.good)
        return f"{self.n_failed} of {asked} replicates failed and are left out ({reasons})."

    @property
    def answers(self) -> Answers:
        return Answers(
            self.fits, Replicated(partial(_estimates, self.good), self.n_groups, self.kind, self.unit)
        )


def _batches(
    resampler: Resampler, seeds: list[np.random.SeedSequence], n_jobs: int | None
) -> Iterator[list[Replicate | str]]:
    started = time.perf_counter()
    yield resampler.run(seeds[:2])
    each, rest = (time.perf_counter() - started) / 2, seeds[2:]
    if n_jobs is None:
        n_jobs = -1 if each * len(rest) > WORTH_PROCESSES else 1
    # About half a second a batch, and at least one batch for each worker.
    size = max(min(int(0.5 / each), -(-len(rest) // (2 * joblib.effective_n_jobs(n_jobs)))), 1)
    tasks = (joblib.delayed(resampler.run)(rest[first : first + size]) for first in range(0, len(rest), size))
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # the backend that the user has chosen gives all its results at once
        parallel = joblib.Parallel(n_jobs, batch_size=1)
    yield from parallel(tasks)


def _with_fixed_shrinkage(fit: Fit, spells: Spells, parts: Parts) -> Settings:
    """Rows that are drawn twice look like structure, so variances chosen again would be far too large.

    The terms get those of the covariance. Only a frailty whose levels are all drawn whole chooses again.
    """
    prior, shrinkage = fit.data.reader.design.prior, fit.solution.shrinkage
    if prior is None or shrinkage is None:
        return fit.settings
    fixed = list(zip(prior.names, shrinkage.averaged.tolist(), shrinkage.dispersion.tolist(), strict=True))
    if (
        spells.level is not None
        and (parts.sole_owners(spells.level, prior.levels)[spells.level - 1] >= 0).all()
    ):
        fixed.pop()
    return replace(fit.settings, shrinkage=(*fit.settings.shrinkage, *fixed))


def _in_common(models: list[GriddedData]) -> tuple[list[Parts], bool]:
    """The parts to draw for each model, and whether a seed draws the same ones for all.

    Rows that cannot be paired are drawn apart: the errors of independent rows' causes are unrelated.
    """
    own = list(map(for_the_bootstrap, models))
    if len(own) == 1:
        return own, True
    if have_the_same_rows(models):
        stated = [
            parts for parts, data in zip(own, models, strict=True) if data.census and data.census.clusters
        ]
        if not all(np.array_equal(parts.label, stated[0].label) for parts in stated):
            raise NotAvailableError(_UNLIKE)
        largest = min(stated or own, key=lambda parts: (parts.kind != "cluster", len(parts.copies)))
        # Subjects keep their places, where rows would be sorted by their events.
        return [replace(largest, kind="subject") if largest.kind == "row" else largest] * len(own), True
    if all(parts.kind != "cluster" for parts in own):
        return own, False
    if len({(parts.kind, parts.count) for parts in own}) > 1:
        raise NotAvailableError(_UNLIKE)
    return own, True


def _seeds(rng: np.random.Generator, count: int) -> list[np.random.SeedSequence]:
    return np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(count)


def _refitted(
    fits: list[Fit],
    parts: list[Parts],
    seeds: list[list[np.random.SeedSequence]],
    n_jobs: int | None,
    progress: bool,
) -> list[list[Replicate | str]]:
    found: list[list[Replicate | str]] = [[] for _ in fits]
    with progress_bar("Bootstrap", sum(map(len, seeds)), progress) as bar:
        for fit, own_parts, own_seeds, replicates in zip(fits, parts, seeds, found, strict=True):
            spells = fit.data.spells_for("The bootstrap")
            settings = _with_fixed_shrinkage(fit, spells, own_parts)
            resampler = Resampler.of(spells, own_parts, settings, fit.solution.state, fit.factors)
            for batch in _batches(resampler, own_seeds, n_jobs):
                replicates += batch
                bar.update(len(batch))
    return found


def _unit(data: GriddedData, parts: Parts, groups: PerRow | None) -> str:
    spells = data.spells_for("The bootstrap")
    if groups is not None:
        return "day" if isinstance(groups, str) else "group"
    if parts.kind == "cluster":
        return "frailty level" if spells.cluster is None else "cluster"
    return data.name_of("row" if spells.subject is None else "subject")


def resample(
    fits: list[Fit], n_boot: int, groups: PerRow | None, seed: Seed, n_jobs: int | None, progress: bool
) -> Resamples:
    check_count(
        "n_boot", n_boot, 2, min(MOST_REPLICATES, MOST_VALUES // sum(len(fit.params) for fit in fits))
    )
    if n_jobs == 0:
        raise TFHazardsError("n_jobs cannot be 0: use 1 for no parallel work, or -1 for all cores.")
    if groups is not None:
        fits = [replace(fit, data=clustered(fit.data, groups, "The bootstrap")) for fit in fits]
    (parts, paired), rng = _in_common([fit.data for fit in fits]), np.random.default_rng(seed)
    seeds = [_seeds(rng, n_boot)] * len(fits) if paired else [_seeds(rng, n_boot) for _ in fits]
    good, failures = [], Counter[str]()
    for each in zip(*_refitted(fits, parts, seeds, n_jobs, progress), strict=True):
        reasons = [item for item in each if isinstance(item, str)]
        failures.update(reasons[:1])
        good += [each] * (not reasons)

    data = most_clustered([fit.data for fit in fits])
    as_clusters = parts[0].kind == "cluster" or data.spells_for("The bootstrap").has_repeated_events
    kind = "day" if isinstance(groups, str) else parts[0].kind
    found = Resamples(
        fits,
        good,
        dict(failures),
        kind,
        _unit(data, parts[0], groups),
        parts[0].count if as_clusters else None,
    )
    if len(good) < 2:
        raise DataError(f"The bootstrap gave no usable result: {found.failure_note}")
    if failures:
        warn(found.failure_note)
    return found
