"""How often intervals cover a known truth, and how often the right rank is named."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import common
import numpy as np
import pandas as pd
from common import SIMULATED, fit, simulated
from joblib import Parallel, delayed

FIRST_SEED = 2000
DAY_EFFECT = 0.2
BY_BIN = "by bin"
PEAK_TOPS = np.flatnonzero(np.diff(np.sign(np.diff(common.truth("peaks").mean(axis=0)))) == -2) + 1


def covers(source: Any, name: str) -> dict[tuple[str, str], float]:
    """For one fit or bootstrap: the share of bins covered, and whether the whole curve is."""
    hazard, found = common.truth(name), {}
    by_wait = hazard.mean(axis=0)
    for what, truth in (
        ("arrival", hazard.mean(axis=1) / hazard.mean()),
        ("duration", by_wait),
        ("hazard", hazard.ravel()),
    ):
        for kind, simultaneous in (("pointwise", False), ("simultaneous", True)):
            band = source.conf_band(what, simultaneous=simultaneous)
            inside = ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy()
            found[kind, what] = float(inside.all() if simultaneous else inside.mean())
            if what == "duration" and not simultaneous:
                found |= {
                    (BY_BIN, f"{wait:g} s"): covered for wait, covered in zip(band.index, inside, strict=True)
                }
    return found


def analytic(name: str, seed: int) -> dict[Any, float]:
    return covers(fit(SIMULATED, simulated(name, seed)), name)


def bootstrapped(
    name: str, groups: str | None, day_effect: float, method: str, seed: int
) -> dict[Any, float]:
    res = fit(SIMULATED, simulated(name, seed, day_effect=day_effect), method=method)
    return covers(res.bootstrap(100, groups, seed, n_jobs=1, progress=False), name)


def ranks(name: str, seed: int) -> dict[str, float]:
    res = fit(SIMULATED, simulated(name, seed))
    return {
        "scree": res.scree().suggested_rank == common.RANKS[name],
        "select_rank": res.model.select_rank().suggested_rank == common.RANKS[name],
    }


def effects(seed: int) -> dict[str, float]:
    rng, n, truth = np.random.default_rng(seed), 20_000, pd.Series({"binary": -0.5, "continuous": 0.3})
    x = pd.DataFrame({"binary": rng.integers(2, size=n), "continuous": rng.normal(size=n)})
    model = fit(
        SIMULATED + " + binary + continuous",
        simulated("peaks", rng, n, relative_risk=np.exp(x @ truth)).join(x),
    )
    limits = model.conf_int().loc[truth.index]
    return ((limits[0] <= truth) & (truth <= limits[1])).to_dict()


def averaged(study: Callable[..., dict[Any, float]], data_sets: int, *arguments: Any) -> pd.Series:
    seeds = range(FIRST_SEED, FIRST_SEED + data_sets)
    return pd.DataFrame(Parallel(-1)(delayed(study)(*arguments, seed) for seed in seeds)).mean()


def coverage(study: Callable[..., dict[Any, float]], data_sets: int, *arguments: Any) -> pd.Series:
    """Averages, with the duration bins reduced to the worst one and the tops of the peaks."""
    found = averaged(study, data_sets, *arguments)
    by_bin = pd.Series({key[1]: value for key, value in found.items() if key[0] == BY_BIN})
    return pd.Series(
        {", ".join(key): value for key, value in found.items() if key[0] != BY_BIN}
        | {"tops of the peaks": by_bin.iloc[PEAK_TOPS].mean() if arguments[0] == "peaks" else np.nan}
        | {"worst duration bin": by_bin.min(), "which is at": by_bin.idxmin()}
    )


def show(title: str, rows: dict[str, pd.Series]) -> None:
    common.show(title, pd.DataFrame(rows))


if __name__ == "__main__":
    warnings.simplefilter("error")
    common.show_machine()
    show(
        "Analytic 95% bands, 100 data sets",
        {name: coverage(analytic, 100, name) for name in ("smooth", "peaks")},
    )
    settings = {
        "peaks, by call": ("peaks", None, 0.0, "reml"),
        "peaks, ADMM, by call": ("peaks", None, 0.0, "admm"),
        "day effects, by day": ("smooth", "day", DAY_EFFECT, "reml"),
    }
    show(
        "Bootstrap 95% bands, 20 data sets",
        {label: coverage(bootstrapped, 20, *setting) for label, setting in settings.items()},
    )
    show("True rank named, 10 data sets", {name: averaged(ranks, 10, name) for name in common.RANKS})
    show("95% intervals for effects, 400 data sets", {"covered": averaged(effects, 400)})
