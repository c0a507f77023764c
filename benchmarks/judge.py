"""Whether the true model wins `compare`, and how often one of two equal models is called worse.

Usage: python benchmarks/judge.py [truth] [size]
"""

from __future__ import annotations

import itertools
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

import tfhazards_sm as tfh

Hazard = Callable[[np.ndarray, np.ndarray], np.ndarray]  # cumulative, from x and t
SHAPES: dict[str, Hazard] = {
    "falling": lambda x, t: np.exp(0.6 * x) * (t / 8) ** 0.6,
    "flat": lambda x, t: np.exp(0.6 * x) * t / 6,
    "rising": lambda x, t: np.exp(0.6 * x) * (t / 6) ** 2.5,
    "bump": lambda x, t: np.log1p(np.exp(x) * (t / 4) ** 3),
    "crossing": lambda x, t: (t / 5) ** np.exp(0.4 * np.tanh(x)),
}
CENSORING = ("none", "uniform", "heavy", "by x", "since entry")
ROUNDING = ("none", "at whole units", "within units")
TIMES = {"usual": None, "one": [5], "two": [2, 4], "odd": [1.5, 5.5], "many": np.arange(1, 25) / 4}


@dataclass(frozen=True)
class Design:
    shape: str
    censoring: str
    late: bool
    rounding: str
    times: str

    def sample(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        x, entry = rng.normal(size=size), rng.uniform(-1, 4, size).clip(0) * self.late
        entry = entry if self.rounding == "none" else np.floor(entry)
        hazard, low, death = SHAPES[self.shape], entry, np.full(size, 100.0)
        goal = hazard(x, entry) + rng.exponential(size=size)
        for _ in range(45):  # by halving
            middle = (low + death) / 2
            passed = hazard(x, middle) >= goal
            low, death = np.where(passed, low, middle), np.where(passed, middle, death)
        end = {
            "none": np.full(size, 50.0),
            "uniform": entry + (9 - entry) * rng.random(size),
            "heavy": entry + rng.exponential(3, size),
            "by x": entry + rng.exponential(6 * np.exp(-0.8 * x)),
            "since entry": entry + 3,
        }[self.censoring].clip(max=50)
        if self.rounding == "at whole units":
            death, end = np.ceil(death), np.ceil(end)
        exits = np.minimum(death, end)
        return pd.DataFrame(
            {"a": entry, "t": exits if self.rounding == "none" else np.ceil(exits), "e": death <= end, "x": x}
        )

    @property
    def scores(self) -> list[str]:
        """The Brier score does not allow for censoring that depends on the covariates."""
        return ["log_score"] + ["brier"] * (self.censoring != "by x")


def designs() -> list[Design]:
    every = itertools.starmap(Design, itertools.product(SHAPES, CENSORING, (False, True), ROUNDING, TIMES))
    return [
        design
        for design in every
        if (design.censoring != "since entry" or (design.late and design.rounding != "within units"))
    ]


def rivals(hazard: Hazard, scored_at: np.ndarray) -> dict[str, Hazard]:
    edges, own = np.r_[0, scored_at, 1e3], np.r_[0:10:2.5, 1e3]
    return {
        **{f"times {k}": lambda x, t, k=k: k * hazard(x, t) for k in (0.8, 0.9, 0.95, 1.05, 1.1, 1.25)},
        "late": lambda x, t: hazard(x, np.maximum(t - 0.3, t / 2)),
        "early": lambda x, t: hazard(x, np.minimum(t + 0.3, 2 * t)),
        "steps late": lambda x, t: hazard(x, edges[np.searchsorted(edges, t + 1e-12) - 1]),
        "steps early": lambda x, t: hazard(x, edges[np.searchsorted(edges, t - 1e-12)].clip(max=60)),
        "other steps": lambda x, t: hazard(x, own[np.searchsorted(own, t, "right") - 1]),
        "weaker x": lambda x, t: hazard(0.8 * x, t),
        "stronger x": lambda x, t: hazard(1.2 * x, t),
    }


def as_model(hazard: Hazard) -> Callable:
    return lambda train, test, times: np.exp(-hazard(test.x.to_numpy()[:, None], times))


def worst_defeat(design: Design, seed: int, size: int = 10_000) -> dict[str, float]:
    """By how many standard errors any rival beats the truth, on each score."""
    rng, hazard = np.random.default_rng(seed), SHAPES[design.shape]
    rounded = ', rounded="up"' * (design.rounding == "within units")
    with warnings.catch_warnings(action="ignore"):  # this fit only names the columns
        formula = f"Surv(a, t, e) ~ dur(1, start=0, stop=50{rounded})"
        namer = tfh.TFHazards.from_formula(formula, design.sample(300, rng)).fit()
    test = design.sample(size, rng)

    def scored(models: dict[str, Hazard]) -> tfh.comparison.heldout.HeldOutScores:
        functions, names = map(as_model, models.values()), ["namer", *models]
        return tfh.compare(
            namer, *functions, names=names, test=test, times=TIMES[design.times], progress=False
        )

    everyone = {"truth": hazard} | rivals(hazard, scored({}).brier.index.to_numpy())
    table, found = scored(everyone).table, {}
    for score in design.scores:
        found[score] = 0.0
        for rival in table.index[table[f"{score}_diff"] < table[f"{score}_diff"]["truth"] - 1e-12]:
            pair = scored({name: everyone[name] for name in ("truth", rival) if name in everyone}).table
            if (shortfall := pair[f"{score}_diff"]["truth"]) > 1e-12:
                found[score] = max(found[score], shortfall / pair[f"{score}_se"]["truth"])
    return found


EQUALS = ("fitted", "noise", "small", "cox", "external", "clusters", "split", "counted", "weights")


def one_is_called_worse(kind: str, seed: int) -> bool:
    """Of two models, one with x and one with z, where the two matter alike."""
    rng = np.random.default_rng(seed)

    def sample(size: int) -> pd.DataFrame:
        group = np.arange(size) // (10 if kind == "clusters" else 1)
        x, z, shared = rng.normal(size=(3, size))[:, group]
        x, z = (np.sign(x), np.sign(z)) if kind == "counted" else (x, z)
        linear = 0.5 * (x + z) * (kind != "noise") + 0.7 * shared * (kind == "clusters")
        death, end = 6 * (rng.exponential(size=size) / np.exp(linear)) ** (1 / 1.5), rng.uniform(0, 18, size)
        return pd.DataFrame(
            {"a": 0.0, "t": np.minimum(death, end), "e": death <= end, "x": x, "z": z, "g": group}
        )

    rows, options, extra = sample(60 if kind == "small" else 300), {}, " + cluster(g)" * (kind == "clusters")
    if kind == "split":
        rows = pd.concat([rows.assign(t=rows.t / 2, e=False), rows.assign(a=rows.t / 2)], ignore_index=True)
        options = {"id": "g"}
    elif kind == "counted":
        rows = rows.assign(t=np.ceil(rows.t / 2)).drop(columns="g").value_counts().rename("n").reset_index()
        options = {"freq_weights": "n"}
    elif kind == "weights":
        rows = rows.assign(w=np.where(rows.e, 1, 3))[rows.e | (rng.random(len(rows)) < 1 / 3)]
        options = {"weights": "w"}
    with warnings.catch_warnings(action="ignore"):
        if kind == "cox":
            models = [CoxPHFitter().fit(rows, "t", "e", formula=name) for name in "xz"]
        else:
            formulas = (f"Surv(a, t, e) ~ dur(1) + {name}{extra}" for name in "xz")
            models = [tfh.TFHazards.from_formula(formula, rows, **options).fit() for formula in formulas]
        where = {"data": rows}
        if kind == "external":  # a fit and its mirror image are equally good on new rows
            mirror = tfh.TFHazards.from_formula("Surv(a, t, e) ~ dur(1) + z", rows.assign(z=rows.x)).fit()
            models, where = [models[0], mirror], {"test": sample(300)}
        level = tfh.compare(*models, names=["x", "z"], progress=False, **where).level_with_best
    return ("x" in level) != ("z" in level)


def truth() -> None:
    cases = designs()
    found = joblib.Parallel(-1)(joblib.delayed(worst_defeat)(case, seed) for seed, case in enumerate(cases))
    table = pd.concat([pd.DataFrame(cases), pd.DataFrame(found)], axis=1)
    print(f"{len(table)} designs. The truth's worst defeats, in standard errors:")
    for score in ("log_score", "brier"):
        print(table.nlargest(5, score).round(2).to_string())


def size(count: int = 600) -> None:
    for kind in EQUALS:
        worse = joblib.Parallel(-1)(joblib.delayed(one_is_called_worse)(kind, seed) for seed in range(count))
        print(f"{kind}: one of two equal models is called clearly worse in {np.mean(worse):.1%} of {count}")


if __name__ == "__main__":
    for part in (truth, size):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
