import io
import json
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tfhazards_sm as tfh

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = Path(os.environ.get("TFHAZARDS_SHARED", ROOT.parent / "shared"))
MONTHS = ["simulated", "01", "05", "06", "10"]
# One month is tried in every run, and the others with the slow tests.
FIRST = "01" if SHARED.is_dir() else "simulated"
EACH_MONTH = pytest.mark.parametrize(
    "month",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != FIRST)) for name in MONTHS],
    indirect=True,
)
GRID = 'tod(arrival, 1h, start="08:00", stop="16:00") * dur(2s, stop=60s)'
SMALL = f"Surv(wait, event) ~ {GRID}"
PAPER = "Surv(wait, event) ~ tod(arrival, 15min) * dur(1s, start=1s, stop=300s)"
JANUARY = 'Surv(wait, {}) ~ tod(arrival, 15min, start="07:00", stop="24:00") * dur(1s, start=1s, stop=300s)'
PLAIN = "Surv(wait, {}) ~ tod(arrival, 15min) * dur(1s)"


def small_hazard(rank=1):
    a, t = np.linspace(0, 1, 8)[:, None], np.linspace(0, 1, 30)
    hazard = (1 + 0.4 * np.sin(4 * a)) * (0.008 + 0.015 * np.exp(-4 * t))
    return hazard + (0.05 * a**2 * t if rank == 2 else 0)


def small_calls(n, seed, rank=1, **options):
    return tfh.datasets.simulate_from_hazard(
        small_hazard(rank), n, seed, interval="1h", width=2, censoring_mean=50, **options
    )


def looped(t, period=25.9, first=36, rise=3.0, fade=1.0, width=1.5):
    """A factor on a hazard, with a bell at each message."""
    messages = np.arange(first, t.max() + period, period)
    bells = np.exp(-0.5 * ((t[:, None] - messages) / width) ** 2)
    return 1 + bells @ (rise * fade ** np.arange(len(messages)))


def paper_calls(truth, seed, n=100_000):
    return tfh.datasets.simulate_from_hazard(truth, n, seed, start=1, censoring_mean=120)


def month_with_night_calls():
    """Open from 08:00 to 23:00. The few who call at night, the night before the first day too, soon leave."""
    rng = np.random.default_rng(0)
    calls = tfh.datasets.simulate_calls(20_000, seed=rng, days=28)
    opening = calls.arrival.dt.normalize() + pd.Timedelta("8h")
    calls["arrival"] = (opening + (calls.arrival - opening) * 1.25).dt.floor("s")
    hours = np.r_[0.1, 24 * rng.integers(1, 27, 24) + rng.choice([-0.6, 0.4, 1.6, 5.1, 6.4, 7.3], 24)]
    night = calls[: len(hours)].assign(
        arrival=(opening.min() + pd.to_timedelta(hours - 8, "h")).floor("s"),
        wait=rng.integers(2, 40, len(hours)),
        abandoned=True,
        answered=False,
        service_time=0,
    )
    return pd.concat([night, calls]).sort_values("arrival", ignore_index=True)


def center_log(per_hour, days=20, seed=0, service=lambda hour: 300, by_day=0.0, spread=0.8):
    """A log from Monday 2024-03-04. `per_hour` and the mean `service` time are functions of the hour.

    Each day's volume and service time have factors whose logs have the sd `by_day`. Service times are
    lognormal, patience is exponential with a mean of 200 s, and half the calls are answered at once.
    """
    rng, hours = np.random.default_rng(seed), np.arange(24 * 60) / 60
    volume, pace = rng.lognormal(0, by_day, (2, days))
    counts = rng.poisson(np.outer(volume, per_hour(hours) / 60 * np.ones(len(hours))))
    day, minute = np.divmod(np.arange(counts.size).repeat(counts.ravel()), len(hours))
    n = len(day)
    offered, patience = rng.exponential(40, n) * (rng.random(n) < 0.5), rng.exponential(200, n)
    times = service(hours[minute]) * pace[day] * rng.lognormal(-(spread**2) / 2, spread, n)
    seconds = day * 86_400 + minute * 60 + rng.integers(60, size=n)
    calls = pd.DataFrame(
        {
            "arrival": pd.Timestamp("2024-03-04") + pd.to_timedelta(seconds, "s"),
            "wait": np.ceil(np.minimum(offered, patience)),
            "abandoned": patience < offered,
            "service_time": np.ceil(times) * (patience >= offered),
        }
    )
    return calls.sort_values("arrival", kind="stable", ignore_index=True)


def office(per_hour=120):
    """For `center_log`: open from 08:00 to 12:00."""
    return lambda hour: per_hour * ((hour >= 8) & (hour < 12))


def other_warnings(printed):
    """Of the staff command, but for those that real months earn with their surges and holidays."""
    return [
        line for line in printed.splitlines() if not re.search(r"alone raises|near-empty.*1999-05-21", line)
    ]


def model(formula, data, **options):
    return tfh.TFHazards.from_formula(formula, data, **options)


def words(shown):
    """A summary, on one line."""
    return " ".join(str(shown.summary()).split())


def saved(res):
    file = io.BytesIO()
    res.save(file)
    return file


def members_of(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members, compression=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file


def edited(file, **keys):
    """A saved fit with other values for some keys of its JSON."""
    members = members_of(file)
    return packed(members | {"fit.json": json.dumps(json.loads(members["fit.json"]) | keys)})


def table(formula, **columns):
    return model(formula, pd.DataFrame(columns)).table


def width(band):
    return np.log(band.upper / band.lower)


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


def veteran():
    """The Veterans' Administration lung cancer trial (Kalbfleisch and Prentice, 1980), from R's survival."""
    return pd.read_csv(FIXTURES / "veteran.csv")


def weibull_cohort(n, seed):
    """A log hazard ratio of 0.5 for x, and about 30% censored."""
    rng = np.random.default_rng(seed)
    x, censored = rng.normal(size=n), rng.uniform(0, 18, n)
    death = 6 * (rng.exponential(size=n) * np.exp(-0.5 * x)) ** (1 / 1.5)
    return pd.DataFrame({"t": np.minimum(death, censored), "e": death < censored, "x": x})


def falling_effect(t):
    return 1 - 0.2 * t


def falling_cohort(n, seed):
    """The hazard is 0.15 exp(x falling_effect(t)), so hazards cross at 5. Follow-up ends at 10."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    with np.errstate(invalid="ignore"):
        death = -np.log1p(-0.2 * x * rng.exponential(size=n) / (0.15 * np.exp(x))) / (0.2 * x)
    return pd.DataFrame({"t": np.fmin(death, 10), "e": death < 10, "x": x})
