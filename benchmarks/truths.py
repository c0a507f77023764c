"""The known hazards that the simulations draw from: per second, on (1, 300] s by 1 s."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

T = np.arange(299) + 0.5  # the middle of each bin, from the start
WAIT = T + 1
HOUR = 8.125 + np.arange(48) / 4


def bump(x: np.ndarray, center: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - center) / width) ** 2)


def announcements(t: np.ndarray) -> np.ndarray:
    return sum(bump(t, center, 2.5) for center in (65, 130, 195, 260))


def hazard_of(distribution: stats.rv_continuous) -> np.ndarray:
    return distribution.pdf(T) / distribution.sf(T)


DECAY = 0.0012 + 0.004 * np.exp(-T / 22)
TEXTBOOK = {
    "flat": np.full(299, 0.004),
    "gompertz": 0.001 * np.exp(T / 110),
    "weibull_falling": hazard_of(stats.weibull_min(0.6, scale=300)),
    "weibull_rising": hazard_of(stats.weibull_min(2, scale=220)),
    "lognormal": hazard_of(stats.lognorm(0.9, scale=150)) + 1e-5,
    "decay": DECAY,
    "bathtub": 0.008 * np.exp(-T / 15) + 0.001 + 0.006 * (T / 300) ** 3,
}
SHAPES = TEXTBOOK | {
    "peaks": DECAY + 0.004 * announcements(T),
    "timeout": 0.002 + 0.25 * (T == 119.5),
    "step": np.where(T < 90, 0.002, 0.006),
    "loglogistic": hazard_of(stats.fisk(2.5, scale=80)),
    "gamma": hazard_of(stats.gamma(3, scale=50)),
    "wave": 0.004 * np.exp(0.5 * np.sin(T / 15)),
    "weibull_bump": hazard_of(stats.weibull_min(0.7, scale=300)) + 0.006 * bump(T, 60, 5),
    "late_rise": 0.002 + 0.02 * special.expit((T - 240) / 8),
}

_FINE = (np.arange(2990) + 0.5) / 10  # ten points in each bin


def repeated(period: float, first: float, shape: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
    """A `shape` of the time since a message and of its number, summed over the messages, by bin."""
    starts = np.arange(first, 330, period)
    return (
        sum(shape(_FINE - start, number) for number, start in enumerate(starts)).reshape(-1, 10).mean(axis=1)
    )


def tail(x: np.ndarray, length: float) -> np.ndarray:
    return (x > 0) * np.exp(-np.abs(x) / length)


_EARLY_OR_LATE = np.resize([0, 2, -1, 3, 0, -3, 1], 10)
# Each with its period.
LOOPS = {
    "peaks": (SHAPES["peaks"], 65),
    "late": (0.002 + 0.006 * repeated(31.7, 100, lambda x, _: bump(x, 0, 2)), 31.7),
    "fading": (DECAY + 0.01 * repeated(40, 30, lambda x, n: 0.6**n * tail(x, 4)), 40),
    "stopping": (0.002 + 0.006 * repeated(30, 20, lambda x, n: (n < 4) * bump(x, 0, 2)), 30),
    "blurring": (0.002 + 0.012 * repeated(35, 30, lambda x, n: bump(x, 0, 1 + n / 2) / (1 + n / 2)), 35),
    "uneven": (0.002 + 0.006 * repeated(35, 30, lambda x, n: bump(x, _EARLY_OR_LATE[n], 2)), 35),
    "short": (TEXTBOOK["weibull_falling"] * (1 + 1.5 * repeated(11.3, 8, lambda x, _: bump(x, 0, 1))), 11.3),
    "heaps": (0.002 + 0.02 * ((T + 0.5) % 30 == 0), 30),
    "double": (0.002 + 0.005 * repeated(60, 25, lambda x, _: bump(x, 0, 1.5) + bump(x, 24, 2)), 60),
    "dips": (0.005 - 0.004 * repeated(45, 20, lambda x, _: 1.0 * (x > 0) * (x < 10)), 45),
}

_BY_HOUR = 1 + 0.08 * np.sin(HOUR) + 0.25 * bump(HOUR, 17, 0.8) - 0.35 * special.expit(3 * (HOUR - 18.3))
_BY_WAIT = 0.0012 + 0.004 * np.exp(-WAIT / 22)
SURFACES = {
    "smooth": np.outer(_BY_HOUR / _BY_HOUR.mean(), _BY_WAIT),
    "peaks": np.outer(_BY_HOUR / _BY_HOUR.mean(), _BY_WAIT + 0.004 * announcements(WAIT)),
    "rank2": np.outer(1 / 3 + special.expit(1.2 * (13 - HOUR)), 0.00048 + 0.006 * np.exp(-WAIT / 30))
    + np.outer(0.2 + bump(HOUR, 17, 1.6), 0.0012 + 1e-5 * WAIT + 0.006 * announcements(WAIT)),
}
