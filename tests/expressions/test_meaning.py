"""An expression means the same in the fit, in predict, after load and under Dask, or is refused."""

import datetime as dt
import math
import os
import re
import zipfile
from decimal import Decimal
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import saved
from scipy import special, stats

import tfhazards_sm as tfh

BASE = "Surv(wait, abandoned) ~ dur(100s, stop=300s) + "
ROWS = tfh.datasets.simulate_calls(900, seed=0, days=6).query("wait > 0").reset_index(drop=True)
ROWS["age"] = np.random.default_rng(0).uniform(20, 80, len(ROWS)) + ROWS.index / 20
ROWS["gap"] = ROWS.age.mask(ROWS.index % 7 == 0)
RISK = {"which": "cumhazard", "times": [100]}
__all__ = ["math", "os", "special", "stats"]  # the formulas below find them here


def fit(term, data=ROWS, **variables):
    return eval(
        "tfh.TFHazards.from_formula(formula, data).fit()",
        globals() | variables,
        {"formula": BASE + term, "data": data},
    )


def halved(values):
    return values / 2


def rescaled(values):
    return values / values.std() * 15


def above_most(values):
    return 1.0 * (values > np.sort(values)[int(0.97 * (len(values) - 1))])


OWN = [
    "({}) / 2",
    "np.sqrt(abs({}))",
    "({}).clip(10, 60)",
    "({}).round(-1)",
    "halved({})",
    "({}).fillna(40)",
    "({} + priority)",
    "({}).where(service != 'Loans', 45)",
    "abs({}).map(math.sqrt)",
    "({}).pipe(halved)",
    "({} + arrival.dt.hour)",
    "({} * service.str.len() / 6)",
    "(40 * special.expit({} / 40 - 1))",
]
OTHERS = [
    "({0} - ({0}).mean() + 50)",
    "({}).rank(pct=True) * 90",
    "({}).shift(1)",
    "({}).cumsum() % 90",
    "({0} + 30 * ({0} > ({0}).quantile(0.97)))",
    "({0} + 30 * above_most({0}))",
    "({} + 30 * priority.duplicated())",
    "({}).pipe(rescaled)",
    "({} + 9 * pd.cut(age, 4, labels=False))",
    "({} + len(age) / 20)",
    "({} + 9 * service.astype('category').cat.codes)",
    "({} + np.arange(age.size) % 2 * 20)",
    "({}).bfill()",
]


@pytest.mark.parametrize("seed", range(40))
def test_a_generated_expression_is_the_same_everywhere_or_refused(seed):
    rng = np.random.default_rng(seed)
    code, steps = rng.choice(["age", "gap"]), list(rng.choice(OWN, rng.integers(3)))
    steps.insert(
        rng.integers(len(steps) + 1),
        OTHERS[seed // 2 % len(OTHERS)] if seed % 2 else OWN[seed // 2 % len(OWN)],
    )
    for step in steps:
        code = step.format(code)
    term = f"I({code} > {float(np.nanmedian(eval(code, globals() | dict(ROWS.items())))) - 1e-6!r})"
    res = fit(term)
    own, outcomes = res.predict(**RISK), []
    rows = ROWS.loc[own.index].sort_values("age").iloc[[0, 1, len(own) // 2, -2, -1]]
    for attempt in (
        lambda: pd.concat([res.predict(rows.iloc[[place]], **RISK) for place in range(len(rows))]),
        lambda: tfh.load(saved(res)).predict(rows, **RISK),
        lambda: fit(term, dd.from_pandas(ROWS, 4)).predict(rows, **RISK),
    ):
        try:
            pd.testing.assert_frame_equal(attempt(), own.loc[rows.index], rtol=1e-7)
            outcomes.append("same")
        except tfh.NotAvailableError:
            outcomes.append("refused")
    assert seed % 2 or outcomes == ["same"] * 3


@pytest.mark.parametrize(
    "subset",
    [
        "age.isin(age.nlargest(99))",
        "age > age.agg('median')",
        "wait < wait.var() / 9",
        "age in gap",
        "index < 99",
        "@above_most(age) == 0",
    ],
)
def test_dask_refuses_a_subset_that_looks_at_other_rows(subset):
    with pytest.raises(tfh.NotAvailableError, match="depends on other rows"):
        tfh.TFHazards.from_formula(BASE + "1", dd.from_pandas(ROWS, 3), subset=subset)


def test_dask_takes_a_subset_of_backticks_and_variables():
    frame, kinds = ROWS.rename(columns={"age": "age now"}), ["Loans", "Retail"]
    subset = "`age now` > 40 and service in @kinds and service != 'a@b'"
    found = tfh.TFHazards.from_formula(BASE + "1", dd.from_pandas(frame, 3), subset=subset)
    assert found.nobs == ((ROWS.age > 40) & ROWS.service.isin(kinds)).sum()


DAYS = pd.to_datetime(["2024-12-02", "2024-12-05"])


@pytest.mark.parametrize(
    ("term", "value"),
    [
        *(
            ("arrival.dt.normalize().isin(k)", k)
            for k in (DAYS, DAYS.to_numpy("M8[ns]"), pd.Series(DAYS), list(DAYS))
        ),
        ("arrival.dt.date.isin(k)", frozenset(DAYS.date)),
        ("arrival.dt.date.isin(k)", DAYS.date),
        *(("I(arrival > k)", k) for k in (np.datetime64("2024-12-04"), dt.datetime(2024, 12, 4))),
        ("I(arrival.dt.time > k)", dt.time(13)),
        ("I(arrival + k > pd.Timestamp('2024-12-04'))", dt.timedelta(days=1)),
        (
            "I(arrival.dt.tz_localize('UTC').dt.tz_convert(k.tz).dt.hour > 9)",
            pd.Timestamp("2024-07-01", tz="America/New_York"),
        ),
        ("I(arrival.dt.to_period('D') > k)", pd.Period("2024-12-03")),
        *(
            ("service.isin(k)", k)
            for k in (pd.Index(["Loans"]), np.array(["Loans"]), pd.Categorical(["Loans"]))
        ),
        ("service.str.contains(k)", re.compile("^r", re.I)),
        ("service.map(k)", pd.Series([1.0, 2, 4, 0], ["Loans", "Retail", "Business", "Brokerage"])),
        ("priority.isin(k)", range(2)),
        ("I(age > float(k))", Decimal("50.5")),
        ("C(pd.cut(age, k))", pd.IntervalIndex.from_breaks([0, 50, 200])),
    ],
)
def test_a_constant_is_saved_with_its_type(term, value):
    res = fit(term, k=value)
    loaded = tfh.load(saved(res))
    assert type(loaded.record.data.reader.variables["k"]) is type(value)
    pd.testing.assert_frame_equal(loaded.predict(ROWS, **RISK), res.predict(**RISK))


def test_variables_are_copied_at_the_fit():
    vip, settings = ["Loans"], SimpleNamespace(limit=50)
    res = tfh.TFHazards.from_formula(BASE + "service.isin(vip) + I(age > settings.limit)", ROWS).fit()
    vip[0], settings.limit = "Retail", 30
    pd.testing.assert_frame_equal(res.predict(ROWS, **RISK), res.predict(**RISK))


@pytest.mark.parametrize(
    ("term", "form"),
    [
        *(("np.log(k)", form) for form in (list, tuple, pd.Index, pd.array, lambda v: pd.Series([*v, 7]))),
        ("np.log(k[:-1])", lambda v: [*v, 7]),
        ("np.log(k['pay'])", lambda v: {"pay": v}),
        ("np.log(k.pay)", lambda v: pd.DataFrame({"pay": v})),
        ("k", lambda v: np.array(v)[:, None] / 1e5),
    ],
)
def test_a_value_a_row_is_never_saved_nor_lent_to_new_rows(term, form):
    pay = np.random.default_rng(0).integers(10_000, 99_999, len(ROWS)).tolist()
    k = form(pay)
    res = fit(term, k=k)
    assert '"variables": {}' in zipfile.Path(saved(res), "fit.json").read_text()
    with pytest.raises(tfh.TFHazardsError, match=r"no column 'k'|depends on the other rows"):
        res.predict(ROWS[::-1].reset_index(drop=True))


def test_a_formula_may_name_its_own_frame():
    res = fit("np.log(ROWS.age)")
    pd.testing.assert_frame_equal(res.predict(ROWS, **RISK), fit("np.log(age)").predict(**RISK))


@pytest.mark.parametrize(
    ("column", "arrow", "term"),
    [
        (ROWS.age.round(), pa.decimal128(9, 2), "k"),
        (ROWS.service, pa.dictionary(pa.int32(), pa.string()), "k"),
        (ROWS.gap, pa.float64(), "k"),
        (ROWS.priority, pa.int64(), "I(k ** 2 / 3)"),
        (ROWS.arrival.dt.date, pa.date32(), "I(k > dt.date(2024, 12, 3))"),
    ],
)
def test_arrow_types_behave_as_numpys(column, arrow, term):
    values = pa.array(column.to_numpy(), from_pandas=False).cast(arrow)
    frame = ROWS.assign(k=pd.arrays.ArrowExtensionArray(values))
    pd.testing.assert_series_equal(fit(term, frame).params, fit(term, ROWS.assign(k=column)).params)


def test_a_fitted_level_always_predicts_even_if_it_looks_like_a_number():
    frame = ROWS.assign(queue=ROWS.service.replace("Loans", "911")).sort_values("queue", ignore_index=True)
    res = fit("queue", frame)
    pd.testing.assert_frame_equal(res.predict(frame[:1], **RISK), res.predict(**RISK)[:1])
    pd.testing.assert_series_equal(fit("queue", dd.from_pandas(frame, 12)).params, res.params, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The log-likelihood leaves out")
def test_a_cohort_of_dates_keeps_its_time_zone():
    local = ROWS.assign(arrival=ROWS.arrival.dt.tz_localize("America/Los_Angeles"))
    res = tfh.load(saved(fit("cohort(arrival, 1d)", local)))
    assert res.holdout_loglike(local.assign(arrival=local.arrival.dt.tz_convert("UTC"))) == pytest.approx(
        res.llf
    )


@pytest.mark.parametrize(
    "term",
    [
        "stats.norm.cdf(age, 50, 20) + special.logit(age / 200) + I(age * math.pi % 3)",
        "age.apply(math.log) + age.apply('round')",
        "np.interp(age, [0, 50, 200], [0, 1, 0]) + np.polyval([1, 0, 0], priority)",
        "I(age.astype(int) % 2) + C(service.str[0].str.lower(), Sum)",
        "C(arrival.dt.day_name()) + I(arrival.dt.isocalendar().week.astype(float) > 48):age",
        "C(pd.cut(age, [0, 50, np.inf], right=False)) + bs(halved(age), 4) + Q('priority')",
        "I(pd.to_datetime(arrival.dt.strftime('%H:%M'), format='%H:%M') > dt.datetime(1900, 1, 1, 13))",
        "stats.gamma(9, scale=5).sf(age) + np.column_stack([age, priority]).max(1)",
    ],
)
def test_a_saved_formula_that_only_computes_needs_no_trust(term):
    res = fit(term)
    pd.testing.assert_frame_equal(tfh.load(saved(res)).predict(ROWS, **RISK), res.predict(**RISK))


def test_lambdas_need_no_trust_and_staffing_runs_no_code(tmp_path):
    formula = "Surv(wait.apply(lambda w: min(w, 99)), [bool(a) for a in abandoned]) ~ dur(9s)"
    res = tfh.TFHazards.from_formula(formula, ROWS).fit()
    assert tfh.load(saved(res)).holdout_loglike(ROWS) == pytest.approx(res.llf)
    loaded = tfh.load(saved(fit("I(age + 0 * os.getpid())")))
    with pytest.raises(tfh.NotAvailableError, match=r"in which os may .*trusted=True"):
        tfh.queueing.staffing(loaded, 180, 0.01, max_abandon=0.05, covariates={"age": 30})
