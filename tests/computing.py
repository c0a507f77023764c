"""Formulas that only compute, with the variables that they use. A saved fit of any needs no trust."""

import bisect
import datetime as dt
import enum
import functools
import math
import re
import statistics
import sys
from collections import Counter, defaultdict, namedtuple
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import patsy
import scipy
from dateutil.relativedelta import relativedelta
from helpers import FIXTURES
from numpy.polynomial.laguerre import lagval
from scipy import interpolate, special, stats

import tfhazards_sm as tfh

__all__ = ["Decimal", "Fraction", "ZoneInfo", "bisect", "dt", "lagval", "math", "re", "relativedelta"]
__all__ += ["scipy", "special", "statistics", "stats"]

ROWS = pd.DataFrame(index=pd.RangeIndex(300)).assign(
    arrival=lambda rows: pd.Timestamp("2024-12-01 08:00") + pd.to_timedelta(rows.index * 1777 % 300, "h"),
    wait=lambda rows: rows.index * 37 % 290 + 1,
    abandoned=lambda rows: rows.index % 4 > 0,
    service=["Loans", "Retail", "Business", "Brokerage", "Retail"] * 60,
    priority=lambda rows: rows.index // 2 % 3,
    age=lambda rows: 20 + rows.index * 61 % 599 / 10,
)
ROWS["gap"] = ROWS.age.mask(ROWS.index % 7 == 0)
ROWS["note"] = pd.Series(["a", "b", "c"] * 100, dtype=object).mask(lambda v: v.index % 5 == 0)
ROWS["kind"] = ROWS.service.astype("category")


class Tier(enum.Enum):
    LOW, HIGH = 1, 2


class Tariff:
    base = np.array([1.0, 2.0, 4.0])

    def __init__(self, limit):
        self.limit, self.table = limit, {"Loans": 3.0}

    def __call__(self, values):
        return values / self.limit

    def over(self, values):
        return values > self.limit

    @classmethod
    def of(cls, levels):
        return cls.base[levels]


class Range:
    def memorize_chunk(self, values):
        self.low, self.high = values.min(), values.max()

    def memorize_finish(self):
        pass

    def transform(self, values):
        return (values - self.low) / (self.high - self.low)


def halved(values):
    return values / 2


def twice(function, values):
    return function(function(values))


def adder(amount):
    return lambda values: values + amount


@functools.cache
def grade(level):
    return level**2


unit_range, tariff = patsy.stateful_transform(Range), Tariff(50)
settings = SimpleNamespace(limit=40, knots=np.array([40.0, 60.0]), inner=SimpleNamespace(shrink=halved))
limits = namedtuple("Limits", "low high")(30, 70)
counted, by_default = Counter(Loans=2), defaultdict(float, Retail=1.5)
lookup, functions = {"Loans": 1.0}.get, {"half": halved, "root": np.sqrt}
curve = interpolate.interp1d([0, 50, 100], [0, 1, 0])
spline = interpolate.CubicSpline([0, 30, 60, 100], [0, 1, 0, 2])
cubic, law, normal_cdf = np.poly1d([1e-4, 0, 0, 1]), stats.gamma(9, scale=5), stats.norm.cdf
capped, each = functools.partial(np.minimum, 60), np.vectorize(halved)
prices = pd.DataFrame({"price": [1.0, 3.0, 9.0]})

TERMS = [
    "age / 10 + np.log(age) - np.sqrt(age) * math.pi % 3",
    "np.where(age > limits.low, np.clip(age, *limits), 0)",
    "np.select([age < 40, age < 60], [1, 2], default=3) + np.digitize(age, settings.knots)",
    "np.piecewise(age.to_numpy(), [age.to_numpy() < 50], [halved, np.sqrt])",
    "np.interp(age, xp=[0, 50, 200], fp=[0, 1, 0]) + np.polyval([1, 0, 0], priority) + np.r_[1, 2].sum()",
    "np.polynomial.legendre.legval(age / 99, [1, 2]) + np.polynomial.Polynomial([0, 1]).integ()(age / 99)",
    "np.add.reduce([age, priority]) + np.ma.masked_less(age.values, 40).filled(0) + lagval(age / 50, [1, 2])",
    "np.char.str_len(service.to_numpy(str)) + np.vectorize(math.sqrt)(age)",
    "np.frompyfunc(halved, 1, 1)(age).astype(np.float64)",
    "gap.fillna(age.round(-1)).clip(lower=30) + gap.isna() + (gap.notna() & (gap > 50))",
    "age.apply(math.log) + age.apply('round') + age.transform(np.sqrt) + age.pipe(halved) + age.map(int)",
    "age.apply(round, ndigits=1) + age.combine(priority, max) + "
    "pd.concat([age, priority], axis=1).max(axis=1)",
    "service.str.len() + service.str[0].str.lower().eq('l') + service.str.contains('^r', flags=re.I)",
    "service.map(str.upper).map(len) + service.map('<{}>'.format).str.len()",
    "service.map(counted) + service.map(by_default) + service.map(lookup).isna()",
    "kind.isin(['Loans']) + kind.astype(str).str.count('s') + note.isna()",
    "pd.cut(age, [0, 50, np.inf], labels=False) + pd.to_numeric(age.astype(str))",
    "arrival.dt.hour + arrival.dt.isocalendar().week.astype(float) + arrival.dt.day_name().eq('Monday')",
    "(arrival - pd.Timestamp(2024, 12, 1)).dt.total_seconds() / 86400 + (arrival.dt.time > dt.time(13))",
    "(arrival + pd.offsets.Hour(5)).dt.day + (arrival > dt.datetime.strptime('2024-12-03', '%Y-%m-%d'))",
    "arrival.dt.tz_localize('UTC').dt.tz_convert(ZoneInfo('Asia/Tokyo')).dt.hour",
    "(arrival > dt.datetime(2024, 11, 3) + relativedelta(months=1)) + 0 * len(f'{dt.date(2024, 1, 2):%Y}')",
    "stats.norm.cdf(age, 50, 20) + scipy.special.voigt_profile(age, 50, 9) + stats.gamma(9, scale=5).sf(age)",
    "law.cdf(age) + normal_cdf(age / 50) + curve(age) + spline(age) + spline.derivative()(age) + cubic(age)",
    "age * float(Decimal('0.5') + Decimal(1)) * float(Fraction(1, 3)) + statistics.mean([1, 2])",
    "halved(age) + twice(halved, age) + adder(2)(age) + each(age) + capped(age) + priority.map(grade)",
    "tariff(age) + tariff.over(age) + Tariff.of(priority) + Tariff(9)(age) + age.pipe(tariff)",
    "age * Tier.HIGH.value + settings.inner.shrink(age) + functions['half'](age) + functions['root'](age)",
    "priority.map(prices.price) + service.map(tariff.table).fillna(0) + (age > settings.limit)",
    "center(age) + standardize(center(np.log(age))) + unit_range(age) + scale(priority)",
    "bs(age, knots=settings.knots) @ np.arange(5) + te(cr(age, 3), cc(age, 3)) @ np.arange(9)",
    "Q('age') + I(log(age)) + abs(age - 50) + (age if isinstance(limits, tuple) else 0) + max(1, 2)",
]
# Only outside the covariates may there be lambdas and comprehensions.
WAITS = [
    "wait.apply(lambda open: min(open, 99)) + [sum(id * 2 for id in (w, 1)) for w in priority]",
    "wait + note.map(lambda v: 1 if v is np.nan else 2) + age.map(lambda a: bisect.bisect([40, 60], a))",
    "wait + service.map(lambda s: len(re.sub('[aeiou]', lambda m: m.group() * 2, s.strip())))",
    "wait + arrival.map(lambda t: t.hour + len(t.strftime('%a'))) + [gap.fillna(0) * k for k in (0, 0.1)][1]",
]
# Each goes into one formula with the others, so that few files hold them all.
FORMULAS = [
    f"Surv({wait}, abandoned) ~ dur(100s, stop=900s) + "
    + " + ".join(f"offset(0.001 * ({term}))" for term in TERMS[place :: len(WAITS)])
    for place, wait in enumerate(WAITS)
]


def write(folder):
    """Save each fit with what it predicts. With a release installed, run this file with formulas-COMMIT."""
    folder.mkdir()
    for place, formula in enumerate(FORMULAS):
        res = fit(formula)
        res.save(folder / f"{place}.tfh")
        (folder / f"{place}.json").write_text(f"{predict(res).tolist()}\n")


def fit(formula):
    return tfh.TFHazards.from_formula(formula, ROWS).fit()


def predict(res):
    return res.predict(ROWS[1:13], "cumhazard")


if __name__ == "__main__":
    write(FIXTURES / sys.argv[1])
