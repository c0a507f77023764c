"""Terms that tune themselves: how they predict, the size of their tests, and their speed beside R's.

Usage: python benchmarks/penalized.py [cohorts] [peers] [linear] [sizes] [coxph] [months] [speed]

`cohorts` and `peers` need SurvSet, and `peers` and `speed` need R with survival and mgcv. The cohorts, their
folds and mgcv's model are those of the reference files. Set OPENBLAS_NUM_THREADS=1.
"""

from __future__ import annotations

import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
from common import fit

import tfhazards_sm as tfh

REFERENCE = common.SHARED / "reference"
SLOPES = np.array([0.5, -0.4, 0.3, 0.2, 0.0])
FIVE, TEN = ([f"x{index}" for index in range(count)] for count in (5, 10))


@cache
def reference() -> dict[str, Any]:
    return runpy.run_path(str(REFERENCE / "cohorts.py"))


@cache
def public_cohorts() -> dict[str, pd.DataFrame]:
    return {name: reference()["load"](name) for name in reference()["NAMES"]}


def covariates(data: pd.DataFrame) -> list[str]:
    numbers, factors = reference()["columns"](data)
    return numbers + factors


def ours(train: pd.DataFrame, test: pd.DataFrame, times: np.ndarray, auto: bool, bins: int = 0) -> np.ndarray:
    names = covariates(train)
    terms = f"auto({', '.join(names)})" if auto else " + ".join(names)
    width = repr(float(train.time.max()) / bins) if bins else ""
    stop = f", stop={float(train.time.max())!r}" * bool(bins)
    res = fit(f"Surv(time, event) ~ dur({width}{stop}) + {terms}", train)
    return res.predict(test, "survival", times).to_numpy()


def by_scikit(train: pd.DataFrame, test: pd.DataFrame, times: np.ndarray, kind: str) -> np.ndarray:
    from sksurv import ensemble, linear_model, util

    x = pd.get_dummies(pd.concat([train, test])[covariates(train)], drop_first=True).astype(float)
    x = ((x - x.loc[train.index].mean()) / x.loc[train.index].std()).fillna(0.0)
    model = {
        "Cox": linear_model.CoxPHSurvivalAnalysis(alpha=0.01),
        "forest": ensemble.RandomSurvivalForest(100, min_samples_leaf=15, random_state=0),
        "boosting": ensemble.GradientBoostingSurvivalAnalysis(
            learning_rate=0.05, max_depth=2, subsample=0.5, random_state=0
        ),
    }[kind].fit(x.loc[train.index], util.Surv.from_arrays(train.event, train.time))
    curves = model.predict_survival_function(x.loc[test.index], return_array=True)
    return np.column_stack([np.ones(len(test)), curves])[
        :, np.searchsorted(model.unique_times_, times, "right")
    ]


def in_python(predict: Callable[..., np.ndarray], data: pd.DataFrame) -> tuple[np.ndarray, float]:
    started = time.process_time()
    return reference()["held_out"](predict, data), time.process_time() - started


def by_mgcv(data: pd.DataFrame) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        rows, times, output = (Path(folder) / name for name in ("rows.csv", "times.txt", "survival.txt"))
        data.to_csv(rows, index=False)
        np.savetxt(times, reference()["times_of"](data))
        spent = in_r(REFERENCE / "pamm.R", rows, times, output)
        return np.loadtxt(output), spent


def in_r(*arguments: object) -> float:
    return float(subprocess.run(["Rscript", *map(str, arguments)], capture_output=True, check=True).stdout)


def on_the_cohorts(models: dict[str, Callable[[pd.DataFrame], tuple[np.ndarray, float]]]) -> None:
    rows = {}
    for name, data in public_cohorts().items():
        for label, held_out in models.items():
            survival, spent = held_out(data)
            rows[label, name] = (*reference()["skill"](survival, data), spent)
    table = pd.DataFrame(rows, ["gain", "brier_saved", "seconds"]).T
    common.show("Gain, by cohort", table["gain"].unstack(0), 1)
    totals = table.groupby(level=0, sort=False).agg({"gain": "mean", "brier_saved": "mean", "seconds": "sum"})
    common.show("The fourteen cohorts", totals, 2)


def cohorts() -> None:
    options = {"dur() + auto": {"auto": True}, "dur() + lines": {"auto": False}}
    options |= {f"{bins} bins + lines": {"auto": False, "bins": bins} for bins in (50, 200, 1000)}
    on_the_cohorts({label: partial(in_python, partial(ours, **own)) for label, own in options.items()})


def peers() -> None:
    kinds = ("Cox", "forest", "boosting")
    on_the_cohorts(
        {kind: partial(in_python, partial(by_scikit, kind=kind)) for kind in kinds} | {"mgcv": by_mgcv}
    )


def linear_cohort(n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """A Weibull hazard with straight, constant effects; and each row's true log-likelihood."""
    x = rng.normal(size=(n, 5))
    risk = np.exp(x @ SLOPES)
    death, end = 6 * (rng.exponential(size=n) / risk) ** (1 / 1.5), np.minimum(rng.uniform(0, 30, n), 10)
    wait, event = np.minimum(death, end), death < end
    loglike = event * np.log(risk * 0.25 * np.sqrt(wait / 6)) - risk * (wait / 6) ** 1.5
    return pd.DataFrame(x, columns=FIVE).assign(time=wait, event=event), loglike


def against_the_truth(res: tfh.TFHazardsResults, data: pd.DataFrame) -> dict[str, float]:
    terms, covered = res.smooth_terms, []
    for term, name, slope in zip(terms.index, FIVE, SLOPES, strict=True):
        band = res.conf_band(term)
        truth = slope * (band.index - data[name].mean())
        covered.append(((band.lower <= truth) & (truth <= band.upper)).mean())
    rejected = (terms < 0.05).where(terms.notna()).astype(float)
    found = {"no effect": rejected["pvalue"].iloc[-1], "straight": rejected["pvalue_bend"].mean()}
    return found | {"constant": rejected["pvalue_change"].mean(), "covered": float(np.mean(covered))}


def linear(repeats: int = 300) -> None:
    formulas = {
        "lines": " + ".join(FIVE),
        "s": " + ".join(f"s({x})" for x in FIVE),
        "auto": f"auto({', '.join(FIVE)})",
    }
    rows = []
    for n in (300, 1000, 5000):
        for seed in range(repeats):
            rng = np.random.default_rng([n, seed])
            (data, _), (test, truth) = linear_cohort(n, rng), linear_cohort(20_000, rng)
            for label, terms in formulas.items():
                res = fit(f"Surv(time, event) ~ dur(stop=10) + {terms}", data)
                row = {
                    "rows": n,
                    "terms": label,
                    "loss": 1000 * (truth.mean() - res.holdout_loglike(test) / len(test)),
                }
                rows.append(row | ({} if label == "lines" else against_the_truth(res, data)))
    table = pd.DataFrame(rows).groupby(["rows", "terms"], sort=False).mean()
    table.insert(1, "ratio", table["loss"] / table["loss"].xs("lines", level="terms"))
    common.show("Under a linear truth: loss per 1,000 rows, rejections at 5%, and coverage", table)


def dependent_cohort(design: str, rng: np.random.Generator) -> pd.DataFrame:
    """1,000 rows in 50 groups. x has a straight, constant effect; z, g and the centre have none."""
    n, group = 1000, np.arange(1000) // 20
    x, z, shared = rng.normal(size=n), rng.normal(size=n), np.zeros(n)
    if design == "skewed":
        x, z = rng.lognormal(0, 0.7, n), rng.lognormal(0, 1, n)
    if design in ("clusters", "frailty"):
        z, shared = (z + 2 * rng.normal(size=50)[group]) / 2, rng.normal(0, 0.5, 50)[group]
    death = 6 * (rng.exponential(size=n) / np.exp(0.3 * x + shared)) ** (1 / 1.5)
    end = rng.uniform(0, 3 if design == "few events" else 18, n)
    rows = {
        "time": np.minimum(death, end),
        "event": death < end,
        "x": x,
        "z": z,
        "w": rng.lognormal(0, 0.6, n),
    }
    return pd.DataFrame(rows).assign(
        group=group, g=rng.choice(list("abc"), n), centre=rng.integers(40, size=n)
    )


def null_pvalues(design: str, data: pd.DataFrame) -> dict[str, float]:
    extra = {"clusters": " + cluster(group)", "frailty": " + frailty(group)"}.get(design, "")

    def terms_of(terms: str) -> pd.DataFrame:
        formula, weights = f"Surv(time, event) ~ dur() + {terms}{extra}", "w" if design == "weights" else None
        return tfh.TFHazards.from_formula(formula, data, weights=weights).fit().smooth_terms

    single, auto = terms_of('s(x) + s(z) + tv(x, df="auto") + strata(g)'), terms_of("auto(x, z, g)")
    return {
        "s: effect": single.pvalue["s(z)"],
        "s: bend": single.pvalue_bend["s(x)"],
        "tv": single.pvalue_change["tv(x)"],
        "strata": single.pvalue_change["strata(g)"],
        "auto: effect": auto.pvalue["auto(z)"],
        "auto: bend": auto.pvalue_bend["auto(x)"],
        "auto: change": auto.pvalue_change["auto(x)"],
        "frailty": terms_of("x + frailty(centre)").pvalue["frailty(centre)"],
    }


def sizes(repeats: int = 400) -> None:
    rows = {}
    for number, design in enumerate(("plain", "skewed", "few events", "weights", "clusters", "frailty")):
        cohorts = (dependent_cohort(design, np.random.default_rng([number, seed])) for seed in range(repeats))
        rows[design] = (pd.DataFrame(null_pvalues(design, data) for data in cohorts) < 0.05).mean()
    common.show("Rejections of a true null at 5%", pd.DataFrame(rows).T)


def coxph() -> None:
    """R's figures are from survival 3.5-3."""
    veteran, cgd = (
        pd.read_csv(common.ROOT / "tests" / "fixtures" / f"{name}.csv") for name in ("veteran", "cgd")
    )
    strata = fit("Surv(time, status) ~ dur() + trt + karno + strata(celltype)", veteran)
    frailty = tfh.TFHazards.from_formula(
        "Surv(tstart, tstop, status) ~ dur() + treat + frailty(id)", cgd, id="id"
    ).fit()
    rows = {
        "veteran, trt": (strata.params["trt"], strata.bse["trt"], 0.233, 0.201),
        "veteran, karno": (strata.params["karno"], strata.bse["karno"], -0.0358, 0.0055),
        "cgd, treat (R's gamma)": (frailty.params.iloc[0], frailty.bse.iloc[0], -1.055, 0.308),
        "cgd, treat (R's gaussian)": (frailty.params.iloc[0], frailty.bse.iloc[0], -1.014, 0.299),
    }
    table = pd.DataFrame(rows, ["ours", "se", "coxph", "coxph_se"]).T
    common.show("Beside coxph", table.assign(gap_in_se=(table.ours - table.coxph) / table.coxph_se), 4)


def held_out_by_service(calls: pd.DataFrame, cause: str) -> dict[str, float]:
    """Fitted to alternate days, and scored on the others, both ways round."""
    formula, totals = (
        common.real_formula(cause),
        dict.fromkeys(("C(service)", "strata(service)", "fit_groups"), 0.0),
    )
    for half in (0, 1):
        train, test = (calls[calls.arrival.dt.day % 2 == own] for own in (half, 1 - half))
        for term in ("C(service)", "strata(service)"):
            totals[term] += fit(f"{formula} + {term}", train).holdout_loglike(test)
        for service, res in tfh.fit_groups(formula, train, "service").items():
            totals["fit_groups"] += res.holdout_loglike(test[test.service == service])
    return {name: total - totals["C(service)"] for name, total in totals.items()}


def months() -> None:
    rows = {}
    for file in sorted((common.SHARED / "data").glob("anonymous-bank-*.txt.gz")):
        calls = tfh.datasets.load_anonymous_bank(file)
        calls = calls[calls.service.isin(["PS", "NW", "NE"])].astype({"service": str})
        for cause in common.CAUSES:
            rows[file.name[15:22], cause] = held_out_by_service(calls, cause)
    common.show("Held-out log-likelihood, above that of C(service)", pd.DataFrame(rows).T, 1)


def large_cohort(n: int, frailty: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(n, 10)), rng.integers(2000, size=n)
    linear = x @ np.linspace(-0.3, 0.3, 10) + 0.2 * np.cos(x[:, 0]) + frailty * rng.normal(size=2000)[group]
    death, end = 6 * (rng.exponential(size=n) / np.exp(linear)) ** (1 / 1.5), rng.uniform(0, 18, n)
    return pd.DataFrame(x, columns=TEN).assign(time=np.minimum(death, end), event=(death < end) * 1, g=group)


def speed() -> None:
    lines, rows = " + ".join(TEN), {}
    cases = {
        "bam": (100_000, f"auto({', '.join(TEN)})"),
        "frailty": (100_000, f"{lines} + frailty(g)"),
        "coxph": (1_000_000, lines),
    }
    for peer, (n, terms) in cases.items():
        data = large_cohort(n, frailty=0.5 * (peer == "frailty"))
        common.reset_peak()
        own = common.seconds(partial(fit, f"Surv(time, event) ~ dur() + {terms}", data), 3)
        memory = common.megabytes("VmHWM")
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data.to_csv(file.name, index=False)
            theirs = in_r(Path(__file__).with_suffix(".R"), file.name, peer)
        rows[peer] = {
            "rows": n,
            "ours": own,
            "peer": theirs,
            "ratio": own / theirs,
            "whole process, MB": memory,
        }
    common.show("Seconds", pd.DataFrame(rows).T, 2)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The log-likelihood leaves out|The durations are all whole")
    common.show_machine()
    studies = {study.__name__: study for study in (cohorts, peers, linear, sizes, coxph, months, speed)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
