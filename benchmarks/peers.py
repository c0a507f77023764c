"""Accuracy, time and memory beside mgcv and a hand-written statsmodels GLM. Needs R with mgcv.

Each estimator runs alone in its own process, on the same data sets, with one BLAS thread.
Give R OpenBLAS (libopenblas0-pthread), as numpy has: the reference BLAS would flatter us.
Ours is timed from the frame of calls to the results; the peers are given the finished table.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import tfhazards_sm as tfh

SEEDS = range(1000, 1005)
MGCV = ["mgcv additive", "mgcv adaptive", "mgcv tensor", "mgcv additive + interaction"]
OURS = {"default": {}, "ADMM": {"method": "admm"}, "ADMM adaptive rho": {"method": "admm", "rho": "adaptive"}}
PYTHON = ["statsmodels GLM", *OURS]
CAUSES = common.CAUSES if "January" in common.MONTHS else {}


def cases() -> dict[str, tuple[str, pd.DataFrame, int]]:
    found = {
        f"{name}-{seed}": (common.SIMULATED, common.simulated(name, seed), rank)
        for name, rank in common.RANKS.items()
        for seed in SEEDS
    }
    for name in CAUSES:
        calls = common.month()
        for half in (0, 1):
            found[f"{name}-{half}"] = (common.real_formula(name), calls[calls.arrival.dt.day % 2 == half], 1)
    return found


def run_python(folder: Path, name: str) -> None:
    def estimate(cells: pd.DataFrame, formula: str, calls: pd.DataFrame, rank: int) -> np.ndarray:
        if name != "statsmodels GLM":
            return common.fit(formula, calls, rank, **OURS[name]).hazard.to_numpy().ravel()
        seen = cells[cells.exposure > 0]
        terms = "d ~ cr(a, df=10, constraints='center') + cr(t, df=40, constraints='center')"
        return (
            smf.glm(terms, seen, family=sm.families.Poisson(), exposure=seen.exposure)
            .fit()
            .predict(cells)
            .to_numpy()
        )

    for place, file in enumerate(sorted(folder.glob("*.table"))):
        case = (pd.read_csv(file), *pd.read_pickle(file.with_suffix(".calls")))
        if not place:
            before = common.reset_peak()
            estimate(*case)  # also warms up
            (folder / f"{name}.memory").write_text(str(common.megabytes("VmHWM") - before))
        started = time.perf_counter()
        hazard = estimate(*case)
        np.savetxt(file.with_suffix(f".{name}"), np.r_[time.perf_counter() - started, hazard])


def measure(folder: Path, name: str) -> dict[str, float]:
    row, times = {}, {}
    for kind in common.RANKS:
        runs, truth = (
            np.array([np.loadtxt(folder / f"0{kind}-{seed}.{name}") for seed in SEEDS]),
            common.truth(kind).ravel(),
        )
        row[kind] = np.nanmean(np.linalg.norm(runs[:, 1:] - truth, axis=1)) / np.linalg.norm(truth)
        times[kind] = runs[:, 0]
    for kind in CAUSES:
        row[kind], times[kind] = 0.0, []
        for half in (0, 1):
            run, held = (
                np.loadtxt(folder / f"1{kind}-{half}.{name}"),
                pd.read_csv(folder / f"1{kind}-{1 - half}.table"),
            )
            row[kind] += common.score(run[1:], held)
            times[kind].append(run[0])
    return row | {
        **{f"s, {kind}": np.nanmedian(times[kind]) for kind in common.RANKS},
        "s, half of January": np.nanmedian([times[kind] for kind in CAUSES]) if CAUSES else np.nan,
        "failed": sum(np.isnan(values).sum() for values in times.values()),
        "MB": float((folder / f"{name}.memory").read_text()),
    }


def main() -> None:
    common.show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for key, case in cases().items():
            # The digit sorts a simulated rank-one case first: memory is measured on the first.
            stem = f"{int(key.partition('-')[0] in CAUSES)}{key}"
            common.cells(tfh.TFHazards.from_formula(*case[:2])).to_csv(folder / f"{stem}.table", index=False)
            pd.to_pickle(case, folder / f"{stem}.calls")
        for name in sorted(MGCV + PYTHON, key=lambda name: name == "mgcv adaptive"):  # the slow one last
            program = (
                ["Rscript", str(Path(__file__).with_name("mgcv.R"))]
                if name in MGCV
                else [sys.executable, __file__]
            )
            subprocess.run(
                [*program, scratch, name], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            )
        results = pd.DataFrame({name: measure(folder, name) for name in MGCV + PYTHON}).T
    common.show("Relative error, held-out score, median seconds and extra peak memory", results, 4)

    one, loop, two = (results[f"s, {kind}"] for kind in ("smooth", "peaks", "rank2"))
    errors = results.loc["default", list(common.RANKS)] / results.loc[MGCV, list(common.RANKS)].min()
    ratios = {
        "default / mgcv additive, time": one["default"] / one["mgcv additive"],
        "the same, with a loop": loop["default"] / loop["mgcv additive"],
        "mgcv adaptive / default, time with a loop": loop["mgcv adaptive"] / loop["default"],
        "default rank 2 / mgcv additive + interaction, time": two["default"] / two[MGCV[3]],
        "ADMM / mgcv additive, time": one["ADMM"] / one["mgcv additive"],
        **{f"default / best mgcv, error on {kind}": ratio for kind, ratio in errors.items()},
        "geometric mean of those": np.exp(np.log(errors).mean()),
    }
    common.show("Ratios", pd.Series(ratios).to_frame("measured"))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run_python(Path(sys.argv[1]), sys.argv[2])
    else:
        main()
