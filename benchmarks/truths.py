"""The known hazards that the simulations draw from: per second, on (1, 300] s by 1 s."""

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

_BY_HOUR = 1 + 0.08 * np.sin(HOUR) + 0.25 * bump(HOUR, 17, 0.8) - 0.35 * special.expit(3 * (HOUR - 18.3))
_BY_WAIT = 0.0012 + 0.004 * np.exp(-WAIT / 22)
SURFACES = {
    "smooth": np.outer(_BY_HOUR / _BY_HOUR.mean(), _BY_WAIT),
    "peaks": np.outer(_BY_HOUR / _BY_HOUR.mean(), _BY_WAIT + 0.004 * announcements(WAIT)),
    "rank2": np.outer(1 / 3 + special.expit(1.2 * (13 - HOUR)), 0.00048 + 0.006 * np.exp(-WAIT / 30))
    + np.outer(0.2 + bump(HOUR, 17, 1.6), 0.0012 + 1e-5 * WAIT + 0.006 * announcements(WAIT)),
}
