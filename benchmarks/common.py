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
import truths

import tfhazards_sm as tfh

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("TFHAZARDS_SHARED", ROOT.parent / "shared"))
_FILES = {"January": "01", "October": "10"}
# The real months that are at hand. Without them, only the simulations run.
MONTHS = {
    name: file
    for name, number in _FILES.items()
    if (file := SHARED / "data" / f"anonymous-bank-1999-{number}.txt.gz").exists()
}
CAUSES = {"patience": "abandoned", "offered wait": "answered"}
FIGURES = ROOT / "docs" / "figures"
RANKS = {"smooth": 1, "peaks": 1, "rank2": 2}
DURATION = "dur(1s, start=1s, stop=300s)"
SIMULATED = f"Surv(wait, event) ~ tod(arrival, 15min) * {DURATION}"
OPEN_HOURS = 'tod(arrival, 15min, start="07:00", stop="24:00")'


def real_formula(cause: str = "patience") -> str:
    return f"Surv(wait, {CAUSES[cause]}) ~ {OPEN_HOURS} * {DURATION}"


def truth(name: str) -> np.ndarray:
    return truths.SURFACES[name]


def simulated(name: str, seed: int, n: int = 100_000, **options: Any) -> pd.DataFrame:
    return tfh.datasets.simulate_from_hazard(truth(name), n, seed, start=1, censoring_mean=120, **options)


def month(name: str = "January") -> pd.DataFrame:
    return tfh.datasets.load_anonymous_bank(MONTHS[name])


def fit(formula: str, calls: Any, rank: int = 1, **options: Any) -> tfh.TFHazardsResults:
    return tfh.TFHazards.from_formula(formula, calls, rank).fit(**options)


def cells(model: tfh.TFHazards) -> pd.DataFrame:
    """The table with one row a cell, as the peers take it."""
    events, exposure = model.table.events.to_numpy(), model.table.exposure.to_numpy()
    a, t = np.indices(events.shape).reshape(2, -1) + 1
    return pd.DataFrame({"a": a, "t": t, "d": events.ravel(), "exposure": exposure.ravel()})


def score(hazard: np.ndarray, held: pd.DataFrame) -> float:
    """The log-likelihood of other cells, above that of their own constant hazard."""
    events = held.d.sum()
    constant = events * (np.log(events / held.exposure.sum()) - 1)
    return float(held.d @ np.log(hazard) - held.exposure @ hazard - constant)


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
