"""Cohorts: public data sets against Cox and Weibull, the size of the tests, `tv`, and speed.

Usage: python benchmarks/cohorts.py [datasets] [sizes] [varying] [speed]
"""

from __future__ import annotations

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import fit
from lifelines import CoxPHFitter, LogNormalAFTFitter, WeibullAFTFitter
from lifelines import datasets as shipped

import tfhazards_sm as tfh

# Each data set with its duration, its event and its covariates.
DATASETS = {
    "rossi": ("week", "arrest", "fin age race wexp mar paro prio"),
    "lung": ("time", "status", "age sex ph.ecog ph.karno"),
    "gbsg2": ("time", "cens", "horTh age menostat tsize tgrade pnodes progrec estrec"),
    "kidney_transplant": ("time", "death", "age black_male white_male black_female"),
    "larynx": ("time", "death", "age Stage_II Stage_III Stage_IV"),
    "leukemia": ("t", "status", "sex logWBC Rx"),
    "waltons": ("T", "E", "group"),
    "dd": ("duration", "observed", "democracy un_continent_name start_year"),
}


def cohort(n: int, seed: int, falling: bool = False) -> pd.DataFrame:
    """A Weibull hazard with an effect of 0.5 for x; or a flat one, with an effect of 1 - 0.2 t."""
    rng = np.random.default_rng(seed)
    x, draw, end = rng.normal(size=n), rng.exponential(size=n), np.minimum(rng.uniform(0, 30, n), 10)
    death = 6 * (draw * np.exp(-0.5 * x)) ** (1 / 1.5)
    if falling:
        with np.errstate(invalid="ignore"):
            death = -np.log1p(-0.2 * x * draw / (0.15 * np.exp(x))) / (0.2 * x)
    return pd.DataFrame({"t": np.fmin(death, end), "e": death < end, "x": x, "z": rng.uniform(0, 10, n)})


def datasets() -> None:
    rows = {}
    for name, (duration, event, covariates) in DATASETS.items():
        data = getattr(shipped, f"load_{name}")()[[duration, event, *covariates.split()]].dropna()
        data = pd.get_dummies(data, drop_first=True, dtype=float)
        data.columns = ["t", "e", *(f"x{k}" for k in range(data.shape[1] - 2))]
        # A fiftieth of the follow-up, or one unit where whole-number times are coarser than that.
        width = max(data.t.max() / 50, float((data.t % 1 == 0).all()))
        with warnings.catch_warnings(action="ignore"):
            ours = fit(f"Surv(t, e) ~ dur({width}) + {' + '.join(data.columns[2:])}", data)
            others = [fitter().fit(data, "t", "e") for fitter in (CoxPHFitter, WeibullAFTFitter)]
            table = tfh.compare(ours, *others, data=data).table
        rows[name, len(data)] = table.drop(columns="fit_time")
    print(pd.concat(rows).round(4).to_string())


def sizes(count: int = 2000) -> None:
    found, axis = [], "dur(0.5, stop=10)"
    for seed in range(count):
        data = cohort(400, seed)
        small = fit(f"Surv(t, e) ~ {axis} + x", data)
        larger = {
            "a covariate": f"{axis} + x + z",
            "tv": f"{axis} + tv(x)",
            "an axis": f"cohort(z, 1) * {axis} + x",
        }
        found.append(
            {"test_proportional": small.test_proportional().pvalue["x"]}
            | {
                name: fit(f"Surv(t, e) ~ {terms}", data).compare_lr_test(small)[1]
                for name, terms in larger.items()
            }
        )
    print(f"Rejected at the 5% level, of {count}:", (pd.DataFrame(found) < 0.05).mean().round(3).to_dict())


def varying(count: int = 600) -> None:
    truth, covered = 1 - 0.2 * (np.arange(40) + 0.5) / 4, []
    for seed in range(count):
        band = fit("Surv(t, e) ~ dur(0.25, stop=10) + tv(x)", cohort(1000, seed, True)).conf_band("tv(x)")
        covered.append((band.lower < truth) & (truth < band.upper))
    print(f"tv covers {np.mean(covered):.3f}; in the worst bin {np.mean(covered, axis=0).min():.3f}")


def speed() -> None:
    def peak() -> str:
        return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"

    data, started = cohort(100_000, 0, True), time.perf_counter()
    fit("Surv(t, e) ~ dur(0.1, stop=10) + tv(x) + z", data)
    print(f"tv, 100,000 rows on 100 bins: {time.perf_counter() - started:.1f} s, {peak()}")
    others = [fitter().fit(data, "t", "e") for fitter in (CoxPHFitter, WeibullAFTFitter, LogNormalAFTFitter)]
    ours, started = fit("Surv(t, e) ~ dur(0.1) + x + z", data), time.perf_counter()
    fitting = 5 * tfh.compare(ours, *others, data=data, progress=False).table.fit_time.sum()
    print(
        f"Four models: {fitting:.1f} s of fitting, "
        f"{time.perf_counter() - started - fitting:.1f} s beyond, {peak()}"
    )


if __name__ == "__main__":
    for part in (speed, datasets, sizes, varying):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
