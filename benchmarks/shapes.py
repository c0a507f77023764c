"""Hazards of one time scale: loss beside mgcv on the same samples, coverage, and the last bin. Needs R."""

from __future__ import annotations

import subprocess
import tempfile
from itertools import product
from pathlib import Path

import common
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from truths import SHAPES, TEXTBOOK

import tfhazards_sm as tfh

SIZES = (1_000, 10_000, 100_000)
FOR_LOSS, FOR_COVERAGE, FOR_LAST_BIN = 16, 100, 400  # samples of each shape and size


def fitted(name: str, size: int, seed: int) -> tfh.TFHazardsResults:
    rng = np.random.default_rng([list(SHAPES).index(name), size, seed])
    calls = tfh.datasets.simulate_from_hazard(SHAPES[name][None], size, rng, start=1, censoring_mean=120)
    return common.fit(f"Surv(wait, event) ~ {common.DURATION}", calls)


def loss(hazard: np.ndarray, size: int, estimates: np.ndarray) -> np.ndarray:
    """The log-likelihood that each estimate is expected to lose on a new sample of the same size."""
    leaving = hazard + 1 / 120
    exposure = size * np.exp(leaving - np.cumsum(leaving)) * -np.expm1(-leaving) / leaving
    return (hazard * np.log(hazard / estimates) - hazard + estimates) @ exposure


def mgcv_hazards(tables: list, kind: str) -> np.ndarray:
    """For each table, those of the specifications of this kind in mgcv_shapes.R."""
    with tempfile.TemporaryDirectory() as scratch:
        events, exposure, out = (Path(scratch) / name for name in ("events", "exposure", "out"))
        np.savetxt(events, [table.events.iloc[0] for table in tables])
        np.savetxt(exposure, [table.exposure.iloc[0] for table in tables])
        script = Path(__file__).with_name("mgcv_shapes.R")
        subprocess.run(["Rscript", script, events, exposure, out, kind], check=True)
        return np.loadtxt(out).reshape(len(tables), -1, tables[0].events.shape[1])


def losses() -> pd.DataFrame:
    cases = list(product(SHAPES, SIZES, range(FOR_LOSS)))
    fits = [(res.model.table, res.hazard.to_numpy()) for res in (fitted(*case) for case in cases)]
    theirs = mgcv_hazards([table for table, _ in fits], "shapes")
    each = [
        loss(SHAPES[name], size, np.vstack([ours, mgcv]))
        for (name, size, _), (_, ours), mgcv in zip(cases, fits, theirs, strict=True)
    ]
    mean = pd.DataFrame(each, pd.MultiIndex.from_tuples(cases)).groupby(level=[0, 1]).mean()
    ratios = (mean[0] / mean[[1, 2, 3]].min(axis=1)).unstack().loc[list(SHAPES)]
    ratios.loc["the seven textbook shapes"] = np.exp(np.log(ratios.loc[list(TEXTBOOK)]).mean())
    return ratios.assign(all=np.exp(np.log(ratios).mean(axis=1)))


def coverage(name: str, size: int) -> float:
    bands = (fitted(name, size, seed).conf_band("duration") for seed in range(FOR_COVERAGE))
    return float(np.mean([(band.lower <= SHAPES[name]) & (SHAPES[name] <= band.upper) for band in bands]))


def last_bin(shape: float, size: int) -> float:
    """How often the last bin of a Weibull sample, with the default stop, is over three times the truth."""
    rng, spikes = np.random.default_rng([round(10 * shape), size]), 0
    for _ in range(FOR_LAST_BIN):
        hazard = common.fit("Surv(t, 1) ~ dur(5)", {"t": 100 * rng.weibull(shape, size)}).hazard.iloc[0]
        stop = hazard.index[-1]
        spikes += hazard.iloc[-1] > 3 * ((stop / 100) ** shape - ((stop - 5) / 100) ** shape) / 5
    return spikes / FOR_LAST_BIN


if __name__ == "__main__":
    common.show_machine()
    for title, study, cases in (
        ("Pointwise coverage of the 95% band", coverage, list(product(SHAPES, SIZES))),
        ("Last bin over three times the truth", last_bin, list(product((0.6, 1, 2), (30, 100, 300)))),
    ):
        found = Parallel(-1)(delayed(study)(*case) for case in cases)
        common.show(title, pd.Series(found, pd.MultiIndex.from_tuples(cases)).unstack(sort=False))
    common.show("Loss over that of mgcv's best specification, by sample size", losses(), 2)
