"""Time and memory as the rows, the bins and the work grow."""

from __future__ import annotations

import multiprocessing
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
import pandas as pd
from common import SIMULATED, fit, seconds
from threadpoolctl import threadpool_limits

import tfhazards_sm as tfh


def bare_numpy(calls: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The same table with the grid known, and with no checks, days or counts of rows left out."""
    row = calls["arrival"].to_numpy("M8[us]").view(np.int64) % 86_400_000_000 // 900_000_000 - 32
    wait = calls["wait"].to_numpy() - 1
    keep = (row >= 0) & (row < 48) & (wait > 0)
    row, wait, event = row[keep], wait[keep], calls["event"].to_numpy()[keep]
    capped = np.minimum(wait, 299)
    column = np.ceil(capped).astype(np.intp) - 1
    cell = row * 299 + column
    ended, events, part = (
        np.bincount(cell, w, 48 * 299).reshape(48, 299)
        for w in (None, event & (wait <= 299), capped - column)
    )
    return events, part + np.cumsum(ended[:, ::-1], axis=1)[:, ::-1] - ended


def traced_megabytes(work: object) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def ten_million_rows() -> dict[str, float]:
    calls = common.simulated("peaks", 0, 10_000_000)

    def build() -> tfh.TFHazards:
        return tfh.TFHazards.from_formula(SIMULATED, calls)

    np.testing.assert_allclose(bare_numpy(calls), [build().table.events, build().table.exposure])
    ours, bare = seconds(build, 5), seconds(lambda: bare_numpy(calls), 5)
    extra, columns = traced_megabytes(build), calls.memory_usage(index=False).sum() / 1e6
    return {
        "table, s": ours,
        "bare numpy, s": bare,
        "ratio": ours / bare,
        "extra MB": extra,
        "over the columns": extra / columns,
    }


def finer_bins() -> dict[str, float]:
    frames = [common.simulated(name, seed) for name in ("smooth", "peaks") for seed in range(5)]
    finer = SIMULATED.replace("dur(1s", "dur(100ms")
    coarse, fine = (
        np.median([seconds(lambda f=formula, c=calls: fit(f, c), 3) for calls in frames])
        for formula in (SIMULATED, finer)
    )
    return {"48 x 299, s": coarse, "48 x 2,990, s": fine, "ratio": fine / coarse}


def many_threads() -> dict[str, float]:
    calls, found = common.simulated("rank2", 0), {}
    fit(SIMULATED, calls)
    for threads in (1, 16):
        with threadpool_limits(threads):
            time.sleep(2)  # new threads spin for a while before they sleep
            found[f"rank 1, {threads} threads, s"] = seconds(lambda: fit(SIMULATED, calls), 15)
            found[f"rank 2, {threads} threads, s"] = seconds(lambda: fit(SIMULATED, calls, 2), 5)
            found[f"bands, {threads} threads, s"] = seconds(
                lambda: fit(SIMULATED, calls).conf_band("arrival", simultaneous=True), 5
            )
    return found


def large_grid() -> dict[str, float]:
    """288 x 3,600. A flat hazard blends three fits, and so has the largest covariance."""
    found, t = {}, np.arange(3600)
    for name, by_wait in (("flat", 0.001 + 0 * t), ("peaks", 0.001 + 0.003 * (t % 600 < 10))):
        hazard = np.outer(1.5 + np.sin(np.arange(288) * np.pi / 144), by_wait)
        calls = tfh.datasets.simulate_from_hazard(hazard, 500_000, 0, opening="00:00", interval="5min")
        res = fit("Surv(wait, event) ~ tod(arrival, 5min) * dur(1s, stop=3600s)", calls)
        found[f"{name}: fit, s"] = seconds(res.model.fit)
        found[f"{name}: simultaneous band, s"] = seconds(
            lambda r=res: r.conf_band("hazard", simultaneous=True)
        )
    return found


def bootstrap() -> dict[str, float]:
    frames = [common.simulated(name, seed) for name in ("smooth", "peaks") for seed in range(3)]
    fits = [fit(SIMULATED, calls) for calls in frames]
    one = np.median([seconds(lambda c=calls: fit(SIMULATED, c), 9) for calls in frames])
    found = {
        "one fit, s": one,
        "first run, which starts the workers, s": seconds(lambda: fits[0].bootstrap(seed=0)),
    }
    for label, groups in (("by call", None), ("by day", "day")):
        found[f"{label}, s"] = np.median(
            [seconds(lambda r=res, g=groups: r.bootstrap(groups=g, seed=0)) for res in fits]
        )
    found |= {f"{label[:-3]}, in fits": value / one for label, value in list(found.items())[1:]}
    for replicates in (20, 200):
        found[f"{replicates} replicates, extra MB"] = traced_megabytes(
            lambda n=replicates: fits[0].bootstrap(n, seed=0, n_jobs=1, progress=False)
        )
    return found


def covariates() -> dict[str, float]:
    rng, n = np.random.default_rng(0), 1_000_000
    x = pd.DataFrame(
        {"age": rng.normal(size=n), "spend": rng.random(n)}
        | {name: rng.integers(2, size=n) for name in ("vip", "mobile", "repeat")}
    )
    calls = common.simulated("peaks", 0, n, relative_risk=np.exp(x @ [0.2, -0.3, -0.5, 0.1, 0.3])).join(x)
    calls["wait"] = np.ceil(calls["wait"])  # whole seconds, on which lifelines takes its fast path for ties
    formula = f"{SIMULATED} + {' + '.join(x)}"
    common.reset_peak()
    found = {
        "tF-Hazards, s": seconds(lambda: fit(formula, calls), 3),
        "whole process at its peak, MB": common.megabytes("VmHWM"),
    }

    from lifelines import CoxPHFitter

    cox = CoxPHFitter()
    found["CoxPHFitter, s"] = seconds(lambda: cox.fit(calls.drop(columns="arrival"), "wait", "event"))
    return found | {
        "largest gap between the effects": (fit(formula, calls).params[list(x)] - cox.params_).abs().max()
    }


def queue_log() -> dict[str, float]:
    """A million lines: each call enters, is answered and completes."""
    with tempfile.NamedTemporaryFile("w") as file:
        for call in range(333_334):
            at, stay = 1_700_000_000 + 9 * call, f"{call}.1|sales|SIP/101"
            file.write(f"{at}|{stay}|ENTERQUEUE||555|1\n{at + 2}|{stay}|CONNECT|2|{call}.2|1\n")
            file.write(f"{at + 7}|{stay}|COMPLETEAGENT|2|5|1\n")
        file.flush()
        return {"read_calls, s": seconds(lambda: tfh.read_calls(file.name))}


def on_january() -> dict[str, float]:
    calls, formula = common.month(), common.real_formula()
    res = fit(formula, calls)
    one = seconds(lambda: fit(formula, calls), 15)
    plan = seconds(lambda: tfh.queueing.staffing(res, 185, max_abandon=0.05, service_level=(0.8, 20)), 9)
    return {
        "one fit, s": one,
        "staffing 68 intervals, s": plan,
        "in fits": plan / one,
        "by weekday, s": seconds(lambda: tfh.queueing.staffing(res, 185, max_abandon=0.05, by="weekday")),
        "replay, s": seconds(lambda: tfh.queueing.replay(res, calls, 7), 3),
        "compare, first call, s": seconds(lambda: tfh.compare(res)),
    }


def report(study: object) -> None:
    common.show(study.__name__.replace("_", " "), pd.Series(study()).to_frame("measured"))
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor().shutdown()


if __name__ == "__main__":
    common.show_machine()
    studies = [ten_million_rows, finer_bins, large_grid, many_threads, bootstrap, covariates, queue_log]
    for each in studies + [on_january] * ("January" in common.MONTHS):
        # A new process each, so that none inherits another's memory or warm workers.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(report, each).result()
