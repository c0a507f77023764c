import numpy as np
import pandas as pd

import tfhazards_sm as tfh

GRID = 'tod(arrival, 1h, start="08:00", stop="16:00") * dur(2s, stop=60s)'
SMALL = f"Surv(wait, event) ~ {GRID}"
PAPER = "Surv(wait, event) ~ tod(arrival, 15min) * dur(1s, start=1s, stop=300s)"
JANUARY = 'Surv(wait, {}) ~ tod(arrival, 15min, start="07:00", stop="24:00") * dur(1s, start=1s, stop=300s)'


def small_hazard(rank=1):
    a, t = np.linspace(0, 1, 8)[:, None], np.linspace(0, 1, 30)
    hazard = (1 + 0.4 * np.sin(4 * a)) * (0.008 + 0.015 * np.exp(-4 * t))
    return hazard + (0.05 * a**2 * t if rank == 2 else 0)


def small_calls(n, seed, rank=1, **options):
    return tfh.datasets.simulate_from_hazard(
        small_hazard(rank), n, seed, interval="1h", width=2, censoring_mean=50, **options
    )


def paper_calls(truth, seed, n=100_000):
    return tfh.datasets.simulate_from_hazard(truth, n, seed, start=1, censoring_mean=120)


def model(formula, data, **options):
    return tfh.TFHazards.from_formula(formula, data, **options)


def table(formula, **columns):
    return model(formula, pd.DataFrame(columns)).table


def error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def assert_same_table(one, other):
    pd.testing.assert_frame_equal(one.events, other.events, check_exact=True)
    pd.testing.assert_frame_equal(one.exposure, other.exposure, rtol=1e-11)


def split_rows(calls, width, bins):
    """One row for each call and bin in which it was at risk: the textbook way to a Poisson model."""
    rows = calls.loc[calls.index.repeat(bins)].assign(k=np.tile(np.arange(bins), len(calls)))
    rows["time"] = np.clip(rows["wait"] - rows["k"] * width, 0, width)
    rows["d"] = (rows["event"] & (rows["wait"] <= (rows["k"] + 1) * width)).astype(float)
    return rows[rows["time"] > 0].assign(j=lambda r: r["arrival"].dt.hour)
