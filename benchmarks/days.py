"""The allowance for days: real days held out beside mgcv (needs R), the bootstrap by day, and simulations."""

from __future__ import annotations

import subprocess
import tempfile
from itertools import product
from pathlib import Path

import common
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import tfhazards_sm as tfh

DATA_SETS = 100


def width(band: pd.DataFrame) -> float:
    return float(np.log(band["upper"] / band["lower"]).mean())


def real(month: str, cause: str) -> dict[str, float]:
    calls, formula = common.month(month), common.real_formula(cause)
    halves = [calls[calls.arrival.dt.day // k % 2 == half] for k in (1, 2, 3) for half in (0, 1)]
    models = [tfh.TFHazards.from_formula(formula, half) for half in halves]
    hazards = {
        name: [model.fit(cov_type=cov_type).hazard.to_numpy().ravel() for model in models]
        for name, cov_type in (("default", None), ("nonrobust", "nonrobust"))
    }
    with tempfile.TemporaryDirectory() as scratch:
        for place, model in enumerate(models):
            common.cells(model).to_csv(f"{scratch}/{place}.table", index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("mgcv.R"), scratch, "mgcv additive"], check=True)
        hazards["mgcv additive"] = [np.loadtxt(f"{scratch}/{place}.mgcv additive")[1:] for place in range(6)]
    found = {
        f"score, {name}": sum(
            common.score(h, common.cells(models[place ^ 1])) for place, h in enumerate(each)
        )
        / 3
        for name, each in hazards.items()
    }
    res = common.fit(formula, calls)
    boot = res.bootstrap(400, "day", seed=0, n_jobs=1, progress=False)
    return found | {
        f"{what} band / bootstrap's": width(res.conf_band(what)) / width(boot.conf_band(what))
        for what in ("arrival", "duration")
    }


def simulated(days: int, day_effect: float, seed: int) -> dict[str, float]:
    """3,000 calls a day. One covariate varies between calls and one between days; neither has an effect."""
    rng, truth, found = np.random.default_rng([days, seed]), common.truth("smooth"), {}
    calls = common.simulated("smooth", rng, 3000 * days, days=days, day_effect=day_effect)
    day = (calls.arrival - calls.arrival.min().normalize()).dt.days
    calls = calls.assign(by_call=rng.normal(size=len(calls)), by_day=day % 2)
    plain, adjusted = (
        tfh.TFHazards.from_formula(common.SIMULATED + x, calls) for x in ("", " + by_call + by_day")
    )
    for name, cov_type in (("", None), (", nonrobust", "nonrobust")):
        res, limits = plain.fit(cov_type=cov_type), adjusted.fit(cov_type=cov_type).conf_int()
        for what, values in (("arrival", truth.mean(axis=1) / truth.mean()), ("hazard", truth.ravel())):
            band = res.conf_band(what)
            found[f"{what} covered{name}"] = ((band["lower"] <= values) & (values <= band["upper"])).mean()
            found[f"{what} width{name}"] = width(band)
        for effect in ("by_call", "by_day"):
            found[f"{effect} covered{name}"] = limits.loc[effect].prod() < 0
        found[f"error{name}"] = np.linalg.norm(res.hazard - truth) / np.linalg.norm(truth)
    return found


if __name__ == "__main__":
    common.show_machine()
    settings = {}
    for setting in product((30, 7), (0.0, 0.2)):
        runs = Parallel(-1)(delayed(simulated)(*setting, seed) for seed in range(DATA_SETS))
        settings[setting] = pd.DataFrame(runs).mean().sort_index()
    common.show("Simulated, by days and the size of their effect", pd.DataFrame(settings))
    if cases := list(product(common.MONTHS, common.CAUSES)):
        found = Parallel(-1)(delayed(real)(*case) for case in cases)
        common.show("Real days", pd.DataFrame(found, pd.MultiIndex.from_tuples(cases)).T, 2)
