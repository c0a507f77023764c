"""What the benchmarks share: data, clocks, memory gauges and tables."""

from __future__ import annotations

import os
import platform
import re
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tfhazards_sm as tfh

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("TFHAZARDS_SHARED", ROOT.parent / "shared"))
FIGURES = ROOT / "docs" / "figures"
RANKS = {"smooth": 1, "peaks": 1, "rank2": 2}
DURATION = "dur(1s, start=1s, stop=300s)"
SIMULATED = f"Surv(wait, event) ~ tod(arrival, 15min) * {DURATION}"
OPEN_HOURS = 'tod(arrival, 15min, start="07:00", stop="24:00")'


def truth(name: str) -> np.ndarray:
    return np.loadtxt(SHARED / "reference" / f"truth-{name}.csv", delimiter=",")


def simulated(name: str, seed: int, n: int = 100_000, **options: Any) -> pd.DataFrame:
    return tfh.datasets.simulate_from_hazard(truth(name), n, seed, start=1, censoring_mean=120, **options)


def january() -> pd.DataFrame:
    return tfh.datasets.load_anonymous_bank(SHARED / "data" / "anonymous-bank-1999-01.txt.gz")


def fit(formula: str, calls: Any, rank: int = 1, **options: Any) -> tfh.TFHazardsResults:
    return tfh.TFHazards.from_formula(formula, calls, rank).fit(**options)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def megabytes(field: str) -> float:
    """This process's resident memory on Linux: VmRSS now, or VmHWM at its peak."""
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def reset_peak() -> float:
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    with pd.option_context("display.float_format", f"{{:.{digits}f}}".format):
        print(f"\n## {title}\n{table.to_string()}", flush=True)


def show_machine() -> None:
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels", "lifelines")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}")
