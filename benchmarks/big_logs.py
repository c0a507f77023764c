"""Fit up to 100 million calls from Parquet, through Dask. Writes about 1 GB of scratch files."""

from __future__ import annotations

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import dask.dataframe as dd
import numpy as np
import pandas as pd

FILES, ROWS, DAYS_PER_FILE = 100, 1_000_000, 4


def fit_files(files: list[Path]) -> dict[str, float]:
    found = {}

    def work() -> None:
        res = common.fit(common.SIMULATED, dd.read_parquet(files))
        found.update(calls=res.nobs, edf=res.edf, converged=res.converged)

    common.reset_peak()
    elapsed = common.seconds(work)
    return found | {
        "s": elapsed,
        "s per 10 million": elapsed * 1e7 / found["calls"],
        "whole process at its peak, MB": common.megabytes("VmHWM"),
    }


def study(in_order: bool, counts: tuple[int, ...]) -> None:
    """Files that each hold a few days, as logs do; or that each hold every day, which collapses least."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch) / f"{number:03d}.parquet" for number in range(FILES)]
        for number, path in enumerate(paths):
            calls = common.simulated("peaks", number, ROWS, days=DAYS_PER_FILE * (1 if in_order else FILES))
            shift = pd.Timedelta(days=number * DAYS_PER_FILE * in_order)
            calls.assign(arrival=calls.arrival + shift, wait=np.ceil(calls.wait)).to_parquet(path)
        rows = []
        for count in counts:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows.append(pool.submit(fit_files, paths[:count]).result())
    common.show(
        f"Dask's threaded scheduler, days {'in order' if in_order else 'shuffled'}", pd.DataFrame(rows), 2
    )


if __name__ == "__main__":
    common.show_machine()
    study(True, (10, 25, 50, 100))
    study(False, (100,))
