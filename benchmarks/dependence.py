"""The size of the tests and the coverage of the intervals, where rows are not independent.

`python benchmarks/dependence.py [SAMPLES [DESIGN...]]`. No covariate has an effect, so every test is of a
true hypothesis. The true curves are the raw rates of a population of 30,000 parts or 2 million rows.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import common
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import tfhazards_sm as tfh

Rng = np.random.Generator
STOP, TIMES = 10, [2, 6]
DURATION = f"dur(0.5, stop={STOP})"
TERMS = ["of_row", "of_part", "size_of_part", "C(kind_of_part)"]


def with_covariates(rows: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    """A number and four levels that vary within the parts, and the rest, which do not."""
    part, count = rows.part.to_numpy(), rows.part.max() + 1
    return rows.assign(
        of_row=rng.normal(size=len(rows)),
        of_part=rows.get("of_part", rng.permutation(count)[part] % 2),
        size_of_part=rng.normal(size=count)[part],
        kind_of_part=rng.permutation(count)[part] % 3,
        level_of_row=rng.integers(4, size=len(rows)),
        weekday=part % 7,
        year=rng.uniform(0, 8, count)[part],
    )


def lives(rng: Rng, part: np.ndarray, level: float, shape: float) -> pd.DataFrame:
    """Each part has its own `level` of hazard, and its own bumps along the duration, of size `shape`."""
    count, middles = part.max() + 1, np.arange(0.125, STOP, 0.25)
    bumps = np.exp(-0.5 * ((middles - np.arange(0.5, STOP, 1.5)[:, None]) / 0.7) ** 2)
    own = level * rng.normal(size=(count, 1)) + shape * rng.normal(size=(count, len(bumps))) @ bumps
    hazard = (0.08 + 0.15 * np.exp(-middles / 2)) * np.exp(own) / 4
    cumulative, draw = np.cumsum(hazard, axis=1), rng.exponential(size=len(part))
    passed = sum(column[part] < draw for column in cumulative[:, :-1].T)
    death = (passed + 1 + (draw - cumulative[part, passed]) / hazard[part, passed]) / 4
    censored = np.minimum(rng.exponential(25, len(part)), STOP)
    return pd.DataFrame({"part": part, "t": np.minimum(death, censored), "e": death < censored})


def clusters(rng: Rng, count: int, level: float, shape: float = 0.0, uneven: float = 0.0) -> pd.DataFrame:
    sizes = np.ceil(30 * rng.lognormal(-(uneven**2) / 2, uneven, count)).astype(int)
    return lives(rng, np.repeat(np.arange(count), sizes), level, shape)


def days(rng: Rng, count: int, level: float, shape: float = 0.0) -> pd.DataFrame:
    """About 200 calls a day, and half as many at the weekend."""
    part = np.repeat(np.arange(count), np.where(np.arange(count) % 7 < 5, 230, 115))
    seconds = part * 86_400 + rng.integers(8 * 3600, 16 * 3600, len(part))
    return lives(rng, part, level, shape).assign(arrival=pd.to_datetime(seconds, unit="s"))


def recurrent(rng: Rng, count: int) -> pd.DataFrame:
    """Subjects with about four events each, at rates that differ, and a row up to each event."""
    end = np.minimum(rng.uniform(4, 20, count), STOP)
    part = np.repeat(np.arange(count), rng.poisson(0.45 * end * rng.gamma(2, 0.5, count)))
    events = pd.DataFrame({"part": part, "t": rng.uniform(0, end[part]), "e": True})
    rows = pd.concat([events, pd.DataFrame({"part": np.arange(count), "t": end, "e": False})])
    rows = rows.sort_values(["part", "t"], ignore_index=True)
    return rows.assign(start=rows.groupby("part").t.shift(fill_value=0.0))


def sampled(rng: Rng, count: int, by: str) -> pd.DataFrame:
    """About `count` rows, drawn with chances that are random, or far higher for early events or one group."""
    rows = lives(rng, np.zeros(5 * count, int), 0.0, 0.0).assign(of_part=rng.integers(2, size=5 * count))
    chance = {
        "chance": rng.uniform(0.04, 0.36, len(rows)),
        "outcome": np.where(rows.e & (rows.t < 3), 0.4, 0.08),
        "group": np.where(rows.of_part, 0.34, 0.06),
    }[by]
    rows = rows.assign(w=1 / chance)[rng.random(len(rows)) < chance]
    return rows.assign(part=np.arange(len(rows)))


@dataclass(frozen=True)
class Design:
    draw: Callable[[Rng, int], pd.DataFrame]
    parts: int
    formula: str = "Surv(t, e) ~ {} + cluster(part)"
    options: dict[str, str] = field(default_factory=dict)
    population: int = 30_000

    def model(self, rows: pd.DataFrame, *terms: str, axes: str = DURATION) -> tfh.TFHazards:
        return tfh.TFHazards.from_formula(
            self.formula.format(" + ".join([axes, *terms])), rows, **self.options
        )

    def true_hazard(self) -> np.ndarray:
        table = self.model(self.draw(np.random.default_rng(0), self.population)).table
        return (table.events.sum() / table.exposure.sum()).to_numpy()


BY_DAY = 'Surv(t, e) ~ tod(arrival, 1h, start="08:00", stop="16:00") * {}'
WEIGHTED = {"formula": "Surv(t, e) ~ {}", "options": {"weights": "w"}, "population": 400_000}
DESIGNS = {
    "30 clusters, alike": Design(partial(clusters, level=0.0), 30),
    "30 clusters, level": Design(partial(clusters, level=0.6), 30),
    "30 clusters, shape": Design(partial(clusters, level=0.3, shape=0.6), 30),
    "30 clusters, uneven": Design(partial(clusters, level=0.6, uneven=0.7), 30),
    "100 clusters, level": Design(partial(clusters, level=0.6), 100),
    "30 subjects, recurrent": Design(recurrent, 30, "Surv(start, t, e) ~ {}", {"id": "part"}, 400_000),
    "100 rows, weighted": Design(partial(sampled, by="chance"), 100, **WEIGHTED),
    "400 rows, weighted by outcome": Design(partial(sampled, by="outcome"), 400, **WEIGHTED),
    "400 rows, weighted by group": Design(partial(sampled, by="group"), 400, **WEIGHTED),
    "30 days, level": Design(partial(days, level=0.3), 30, BY_DAY, population=10_000),
    "30 days, shape": Design(partial(days, level=0.15, shape=0.4), 30, BY_DAY, population=10_000),
}


def covers(limits: pd.DataFrame, truth: Any) -> float:
    return float(((limits.iloc[:, -2] <= truth) & (truth <= limits.iloc[:, -1])).mean())


def one_sample(design: Design, truth: np.ndarray, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([1, seed])
    rows = with_covariates(design.draw(rng, design.parts), rng)
    plain, full = design.model(rows).fit(), design.model(rows, *TERMS).fit()
    wald, proportional = full.wald_test_terms().table.pvalue, full.test_proportional().pvalue
    pvalues = {f"Wald, {term}": wald[term] for term in TERMS}
    pvalues |= {f"proportional, {term}": proportional[term] for term in ("of_row", "of_part", "GLOBAL")}
    one = design.model(rows, "of_part").fit()
    pvalues |= {"LR, of_part": one.compare_lr_test(plain)[1], "LR, all five": full.compare_lr_test(plain)[1]}
    with suppress(tfh.DataError):  # in a rare sample a level has no events, and the fit is refused
        levels = design.model(rows, "C(level_of_row)", "C(weekday)").fit().wald_test_terms().table.pvalue
        pvalues |= {f"Wald, {term}": p for term, p in levels.items()}
    varying = design.model(rows, "tv(of_row)", "tv(of_part)").fit().test_proportional().pvalue
    pvalues |= {f"proportional, tv, {term}": varying[term] for term in varying.index}
    if design.formula != BY_DAY:
        two_way = design.model(rows, axes=f"cohort(year, 1) * {DURATION}").fit()
        pvalues["LR, a second time scale"] = two_way.compare_lr_test(plain)[1]
    survival = np.exp(-np.cumsum(truth / 2))[2 * np.array(TIMES) - 1]
    who = {"arrival": ["12:30"], "of_part": [1]}
    return {f"rejects: {name}": float(p < 0.05) for name, p in pvalues.items()} | {
        "covers: effects": covers(full.conf_int()[:5], 0.0),
        "covers: survival": covers(plain.get_prediction(who, "survival", TIMES).summary_frame(), survival),
        "covers: survival of a group": covers(
            one.get_prediction(who, "survival", TIMES).summary_frame(), survival
        ),
        "covers: duration curve": covers(plain.conf_band("duration"), truth),
    }


def some_samples(design: Design, truth: np.ndarray, seeds: np.ndarray) -> list[dict[str, float]]:
    with warnings.catch_warnings(action="error"):
        return [one_sample(design, truth, seed) for seed in seeds]


def study(design: Design, samples: int) -> pd.DataFrame:
    truth, batches = design.true_hazard(), np.array_split(np.arange(samples), 8)
    found = Parallel(-1)(delayed(some_samples)(design, truth, seeds) for seeds in batches)
    results = pd.DataFrame([row for batch in found for row in batch])
    return pd.DataFrame({"percent": 100 * results.mean(), "samples": results.count()})


if __name__ == "__main__":
    common.show_machine()
    for name in sys.argv[2:] or DESIGNS:
        common.show(name, study(DESIGNS[name], int(sys.argv[1]) if sys.argv[1:] else 1200), 1)
