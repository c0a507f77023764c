"""Announcement loops: loss beside mgcv, coverage, false claims, the real months, and time. Needs R."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import common
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from shapes import loss, mgcv_hazards
from truths import LOOPS, SHAPES

import tfhazards_sm as tfh

SIZES = (3_000, 10_000, 30_000, 100_000)
FOR_LOSS, FOR_MGCV, FOR_CLAIMS = 48, 8, 60  # samples of each shape and size
REFERENCE = common.SHARED / "reference" / "shapes.csv"
CENTER = {"loop": (pd.read_csv(REFERENCE)["loop"].to_numpy(), 25.9)} if REFERENCE.exists() else {}
MONTHS = sorted((common.SHARED / "data").glob("anonymous-bank-*"))


def without_loop(formula: str) -> str:
    return formula.replace("dur(1s,", "dur(1s, period=None,")


def fits(hazard: np.ndarray, size: int, seed: int) -> list[tfh.TFHazardsResults]:
    """By default, and with no loop allowed."""
    rng = np.random.default_rng([size, seed, round(1e6 * hazard.sum())])
    calls = tfh.datasets.simulate_from_hazard(hazard[None], size, rng, start=1, censoring_mean=120)
    formula = f"Surv(wait, event) ~ {common.DURATION}"
    return [common.fit(each, calls) for each in (formula, without_loop(formula))]


def with_a_loop(name: str, size: int) -> dict[str, float]:
    hazard, period = (CENTER | LOOPS)[name]
    rows, tables = [], []
    for seed in range(FOR_LOSS):
        res, without = fits(hazard, size, seed)
        band = res.conf_band("duration")
        rows.append(
            {
                "loss": loss(hazard, size, res.hazard.to_numpy()[0]),
                "loss, period=None": loss(hazard, size, without.hazard.to_numpy()[0]),
                "period found": abs((res.period or 0) / period - 1) < 0.05,
                "covered": ((band.lower <= hazard) & (hazard <= band.upper)).mean(),
            }
        )
        tables.append(res.model.table)
    of_mgcv = loss(hazard, size, mgcv_hazards(tables[:FOR_MGCV], "loops")).mean(axis=0).min()
    return pd.DataFrame(rows).mean().to_dict() | {"loss, mgcv's best": of_mgcv}


def with_none(name: str, size: int) -> dict[str, float]:
    pairs = [fits(SHAPES[name], size, seed) for seed in range(FOR_CLAIMS)]
    losses = [[loss(SHAPES[name], size, res.hazard.to_numpy()[0]) for res in pair] for pair in pairs]
    ours, without = np.mean(losses, axis=0)
    return {"claimed": np.mean([res.period is not None for res, _ in pairs]), "loss ratio": ours / without}


def with_spikes(count: int, size: int) -> dict[str, float]:
    """Each sample has its spikes in other bins, picked at random."""
    claimed = []
    for seed in range(FOR_CLAIMS):
        hazard = np.full(len(SHAPES["flat"]), 0.002)
        hazard[np.random.default_rng([count, seed]).choice(len(hazard), count, replace=False)] = 0.02
        claimed.append(fits(hazard, size, seed)[0].period is not None)
    return {"claimed": np.mean(claimed)}


def last_bins(file: Path) -> pd.Series:
    """Of patience at each stop, over the same bin of a fit to 600 s."""
    calls = tfh.datasets.load_anonymous_bank(file)
    curves = {
        stop: common.fit(common.real_formula().replace("300s", f"{stop}s"), calls).duration_factors[1]
        for stop in (*range(120, 361, 30), 600)
    }
    longer = curves.pop(600)
    return pd.Series({stop: curve[stop] / longer[stop] for stop, curve in curves.items()})


def held_out(file: Path, cause: str) -> dict[str, float]:
    calls, formula = tfh.datasets.load_anonymous_bank(file), common.real_formula(cause)
    halves = [calls[calls.arrival.dt.day // k % 2 == half] for k in (1, 2, 3) for half in (0, 1)]
    found = {}
    for name, each in (("period=None", without_loop(formula)), ("default", formula)):
        own = [common.fit(each, half) for half in halves]
        scores = (
            common.score(res.hazard.to_numpy().ravel(), common.cells(own[place ^ 1].model))
            for place, res in enumerate(own)
        )
        found |= {name: sum(scores) / 3, "periods claimed": sum(res.period is not None for res in own)}
    return found


def times() -> pd.DataFrame:
    """Ours from the frame of calls, and mgcv's from the table. They take turns, as the pace drifts."""
    program, rows = ["Rscript", Path(__file__).with_name("mgcv_timer.R")], []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(program, env=one_thread, **pipes) as r, tempfile.NamedTemporaryFile() as table:
        for name, seed in product(("smooth", "peaks"), range(1000, 1010)):
            calls = common.simulated(name, seed)
            common.cells(common.fit(common.SIMULATED, calls).model).to_csv(table.name, index=False)
            for _ in range(5):
                print(table.name, file=r.stdin, flush=True)
                theirs = float(r.stdout.readline())
                ours = common.seconds(lambda c=calls: common.fit(common.SIMULATED, c), 3)
                rows.append({"truth": name, "ours": ours, "mgcv additive": theirs, "ratio": ours / theirs})
    return pd.DataFrame(rows).groupby("truth").median()


def table(study: object, cases: list[tuple]) -> pd.DataFrame:
    found = Parallel(-1)(delayed(study)(*case) for case in cases)
    names = [tuple(getattr(part, "name", part) for part in case) for case in cases]
    return pd.DataFrame(found, pd.MultiIndex.from_tuples(names))


def false_claims() -> pd.DataFrame:
    names = [name for name in SHAPES if name not in ("peaks", "wave")]
    found = table(with_none, list(product(names, (1_000, 10_000, 100_000))))
    by_shape = found.groupby(level=0, sort=False).mean()
    by_shape.loc["all"] = found["claimed"].mean(), np.exp(np.log(found["loss ratio"]).mean())
    return by_shape


STUDIES = {
    "time": times,
    "loops": lambda: table(with_a_loop, list(product(CENTER | LOOPS, SIZES))).unstack(sort=False),
    "claims": false_claims,
    "spikes": lambda: table(with_spikes, list(product((3, 5, 8), (10_000, 100_000)))),
    "last-bin": lambda: table(last_bins, list(product(MONTHS))),
    "held-out": lambda: table(held_out, list(product(MONTHS, common.CAUSES))),
}

if __name__ == "__main__":
    common.show_machine()
    for title in sys.argv[1:] or list(STUDIES)[: None if MONTHS else 4]:
        common.show(title, STUDIES[title]())
