"""Intervals for standardized means and incidences: their coverage, their widths, and their cost.

Usage: python benchmarks/answers.py [coverage] [widths] [scores] [speed]
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import common
import joblib
import numpy as np
import pandas as pd
from scipy import special

import tfhazards_sm as tfh

COHORTS, SHAPE, TIME, AT = 1000, 1.3, 5.0, {"treated": [0, 1]}
PATIENT = {"z": 0.5, "site": 0.0, "treated": 1}
FRAILTY = 0.6
# The terms to add, and the options of from_formula.
DESIGNS: dict[str, tuple[str, dict[str, str]]] = {
    "confounded": ("", {}),
    "clustered": (" + cluster(centre)", {}),
    "treated by cluster": (" + cluster(centre)", {}),
    "survey weights": ("", {"weights": "w"}),
    "case-cohort": ("", {"weights": "w"}),
    "frailty": (" + frailty(centre)", {}),
}


def rates(rows: Any, effect: Any = 0.0) -> tuple[Any, Any]:
    """Of relapse and of death: each cumulative hazard is its rate times t^SHAPE."""
    relapse = 0.06 * np.exp(0.8 * rows["z"] + 0.4 * rows["site"] - 0.6 * rows["treated"] + effect)
    return relapse, 0.04 * np.exp(0.4 * rows["z"] + 0.3 * rows["treated"] + effect)


def cohort(design: str, rng: np.random.Generator, size: int = 600, centres: int = 40) -> pd.DataFrame:
    """High `z` brings both treatment and relapse.

    Clusters share their luck in when they end and by which cause, through a normal copula, so that the
    hazards hold for the population.
    """
    size *= 3 if design in ("survey weights", "case-cohort") else 1
    centre, shared = rng.integers(centres, size=size), 0.3 * ("cluster" in design)

    def correlated(share: float) -> np.ndarray:
        return np.sqrt(share) * rng.normal(size=centres)[centre] + np.sqrt(1 - share) * rng.normal(size=size)

    rows = pd.DataFrame({"centre": centre, "z": correlated(shared), "site": correlated(1.0 * bool(shared))})
    chance = special.expit(rows.site if design == "treated by cluster" else rows.z)
    rows["treated"] = 1 * (special.ndtr(correlated(1.0 * (design == "treated by cluster"))) < chance)
    relapse, death = rates(rows, FRAILTY * correlated(1.0) * (design == "frailty"))
    ends = (-special.log_ndtr(correlated(shared)) / (relapse + death)) ** (1 / SHAPE)
    cause = np.where(special.ndtr(correlated(shared / 3)) < relapse / (relapse + death), 1, 2)
    lost = np.minimum(rng.uniform(0, 20, size), 10)
    rows = rows.assign(t=np.minimum(ends, lost), cause=cause * (ends < lost))
    sampled = {
        "survey weights": np.where(rows.z > 0.5, 0.7, 0.2),
        "case-cohort": np.where(rows.cause == 1, 1, 0.2),
    }
    chance = sampled.get(design, 1.0)
    return rows.assign(w=1 / chance)[rng.random(size) < chance]


def true_incidence(rows: Any, times: Any, effect: Any = 0.0) -> Any:
    relapse, death = (np.asarray(rate)[..., None] for rate in rates(rows, effect))
    return relapse / (relapse + death) * -np.expm1(-(relapse + death) * np.asarray(times) ** SHAPE)


@cache
def truths(design: str) -> dict[str, float]:
    """By Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    z, site, effect = (each.ravel() for each in np.meshgrid(nodes, nodes, nodes))
    weight = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / weights.sum() ** 3
    effect, times = effect * FRAILTY * (design == "frailty"), (np.arange(500) + 0.5) * TIME / 500
    arms = [{"z": z, "site": site, "treated": value} for value in (0, 1)]
    survival = [weight @ np.exp(-rates(arm, effect)[0] * TIME**SHAPE) for arm in arms]
    mean = [(weight @ np.exp(-np.outer(rates(arm, effect)[0], times**SHAPE))).mean() * TIME for arm in arms]
    incidence = [weight @ true_incidence(arm, TIME, effect)[:, 0] for arm in arms]
    return {
        "survival": survival[1],
        "its difference": survival[1] - survival[0],
        "its ratio": survival[1] / survival[0],
        "restricted mean": mean[1],
        "their difference": mean[1] - mean[0],
        "incidence": incidence[1],
        "incidence difference": incidence[1] - incidence[0],
        "one patient's": true_incidence(PATIENT, TIME)[0],
    }


def fitted(design: str, rows: pd.DataFrame, terms: str = "z + site + treated") -> tuple[Any, Any]:
    """The fit of relapse, and the incidence."""
    more, options = DESIGNS[design]
    relapse, death = (
        tfh.TFHazards.from_formula(f"Surv(t, cause == {code}) ~ dur() + {terms}{more}", rows, **options).fit()
        for code in (1, 2)
    )
    return relapse, tfh.cumulative_incidence(relapse=relapse, death=death)


def answers(res: Any, incidence: Any) -> np.ndarray:
    """A row of the mean, its error and its limits for each of the `truths`. Bootstraps will do as well."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", tfh.TFHazardsWarning)
        found = [
            res.get_standardized(AT, TIME),
            res.get_standardized(AT, TIME, contrast="difference"),
            res.get_standardized(AT, TIME, contrast="ratio"),
            res.get_standardized(AT, TIME, "rmst"),
            res.get_standardized(AT, TIME, "rmst", contrast="difference"),
            incidence.get_standardized("relapse", AT, TIME),
            incidence.get_standardized("relapse", AT, TIME, contrast="difference"),
            incidence.get_prediction("relapse", PATIENT | {"centre": -1}, TIME),
        ]
    return np.array([each.summary_frame().to_numpy()[-1] for each in found])


def _each(work: Callable[[str, int], Any], design: str, count: int) -> np.ndarray:
    return np.array(joblib.Parallel(-1)(joblib.delayed(work)(design, seed) for seed in range(count)))


def analytic(design: str, seed: int) -> np.ndarray:
    return answers(*fitted(design, cohort(design, np.random.default_rng(seed))))


def resampled(design: str, seed: int) -> np.ndarray:
    fits = fitted(design, cohort(design, np.random.default_rng(seed)))
    return answers(*(each.bootstrap(seed=seed, n_jobs=1, progress=False) for each in fits))


def coverage() -> None:
    covered, spread = {}, {}
    for design in DESIGNS:
        mean, error, lower, upper = _each(analytic, design, COHORTS).transpose(2, 0, 1)
        truth = pd.Series(truths(design))
        covered[design] = 100 * ((lower < truth.to_numpy()) & (truth.to_numpy() < upper)).mean(axis=0)
        spread[design] = np.sqrt((error**2).mean(axis=0) / ((mean - truth.to_numpy()) ** 2).mean(axis=0))
    common.show(f"Coverage of 95% intervals in {COHORTS:,} cohorts", pd.DataFrame(covered, truth.index).T, 1)
    common.show("Standard error over the true error", pd.DataFrame(spread, truth.index).T, 2)


def widths(count: int = 12) -> None:
    ratios = {}
    for design in DESIGNS:
        own, other = (np.diff(_each(way, design, count)[:, :, 2:])[:, :, 0] for way in (analytic, resampled))
        ratios[design] = (own / other).mean(axis=0)
    common.show(
        f"Width over the bootstrap's, in {count} cohorts", pd.DataFrame(ratios, list(truths(design))).T, 2
    )


def rivals() -> dict[str, Callable[..., np.ndarray]]:
    """The true incidence, and distortions of it."""

    def changed(change: Callable[[pd.DataFrame, np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
        return lambda _, test, times: change(test, times)

    return {
        "truth": changed(true_incidence),
        "a fifth less": changed(lambda rows, t: 0.8 * true_incidence(rows, t)),
        "a fifth more": changed(lambda rows, t: 1 - (1 - true_incidence(rows, t)) ** 1.2),
        "sooner": changed(lambda rows, t: true_incidence(rows, 1.3 * t)),
        "later": changed(lambda rows, t: true_incidence(rows, t / 1.3)),
        "weaker effects": changed(lambda rows, t: true_incidence(rows.assign(z=0.6 * rows.z), t)),
        "deaths as censoring": changed(lambda rows, t: -np.expm1(-np.outer(rates(rows)[0], t**SHAPE))),
    }


def scores(count: int = 100) -> None:
    models, wins = rivals(), []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        incidence = fitted("confounded", cohort("confounded", rng))[1]
        test = cohort("confounded", rng, 10_000)
        table = tfh.compare(*models.values(), incidence, names=[*models, "fit"], test=test).table
        gaps = (table.iloc[0] - table.iloc[1:])[["log_score", "brier", "concordance", "auc"]]
        wins.append(gaps * [1, -1, 1, 1] >= 0)
    common.show(f"Test sets of {count} that the truth wins or ties", sum(each * 1 for each in wins), 0)


def speed(size: int = 100_000) -> None:
    rows, times, found = cohort("confounded", np.random.default_rng(0), size), np.linspace(0.2, 10, 50), {}
    rows["year"] = np.random.default_rng(1).uniform(0, 20, size)
    for terms in (
        "z + site + treated",
        "cohort(year, 1) + z + treated",
        "tv(z) + treated",
        "auto(z, site, treated)",
    ):
        res, incidence = fitted("confounded", rows, terms)
        calls = {
            "survival": lambda res=res: res.get_standardized(AT, times),
            "rmst": lambda res=res: res.get_standardized(AT, times, "rmst", contrast="difference"),
            "incidence": lambda incidence=incidence: incidence.get_standardized("relapse", AT, times),
        }
        for name, call in calls.items():
            common.reset_peak()
            found[terms, name] = [res.hazard.shape[1], common.seconds(call), common.megabytes("VmHWM")]
    table = pd.DataFrame(found, ["bins", "seconds", "MB, whole process"]).T
    common.show(f"Standardizing {size:,} rows to two settings at 50 times", table, 1)


if __name__ == "__main__":
    common.show_machine()
    for study in (coverage, widths, scores, speed):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
