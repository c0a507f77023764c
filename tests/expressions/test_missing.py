"""Missing values as in R, and the warnings for a table that cannot be what was meant."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import model

import tfhazards_sm as tfh

NAN = np.nan
# Each pair of a present and a missing a, b and g.
GAPS = pd.DataFrame(
    {
        "w": 5.0,
        "a": [1, NAN, 3, NAN, 0, NAN, 2, NAN],
        "b": [4, 5, NAN, NAN, 7, 8, NAN, NAN],
        "g": ["x", "y", "x", "y", " ", None, "", None],
    }
)
BACKENDS = {
    "numpy": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object).where(frame.notna(), None),
    "categories": lambda frame: frame.astype({"g": "category"}),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("a.isna()", [0, 1, 0, 1, 0, 1, 0, 1]),
        ("pd.notnull(g)", [1, 1, 1, 1, 0, 0, 0, 0]),
        ("~np.isnan(a + b)", [1, 0, 0, 0, 1, 0, 0, 0]),
        ("(g == 'x')", [1, 0, 1, 0, NAN, NAN, NAN, NAN]),
        ("g.isin(['x'])", [1, 0, 1, 0, NAN, NAN, NAN, NAN]),
        ("a.isin([1, np.nan])", [1, 1, 0, 1, 0, 1, 0, 1]),
        ("g.str.contains('x', na=False)", [1, 0, 1, 0, 0, 0, 0, 0]),
        ("a.fillna(b)", [1, 5, 3, NAN, 0, 8, 2, NAN]),
        ("a.combine_first(b).fillna(9) > 2", [0, 1, 1, 1, 0, 1, 0, 1]),
        ("a.fillna(0) + b", [5, 5, NAN, NAN, 7, 8, NAN, NAN]),
        ("a.add(b, fill_value=0)", [5, 5, 3, NAN, 7, 8, 2, NAN]),
        ("(a > 1).fillna(True)", [0, NAN, 1, NAN, 0, NAN, 1, NAN]),
        ("np.where(a.isna(), b, a)", [1, 5, 3, NAN, 0, 8, 2, NAN]),
        ("np.where(g == 'x', a, b)", [1, 5, 3, NAN, NAN, NAN, NAN, NAN]),
        ("b.where(a.isna(), a)", [1, 5, 3, NAN, 0, 8, 2, NAN]),
        ("a.mask(a.isna(), 6)", [1, 6, 3, 6, 0, 6, 2, 6]),
        ("np.select([a.notna(), b > 6], [a, b], 1)", [1, 1, 3, NAN, 0, 8, 2, NAN]),
        ("a.notna() & (a > 1)", [0, 0, 1, 0, 0, 0, 1, 0]),
        ("(a > 0) | (b > 6)", [1, NAN, 1, NAN, 1, 1, 1, NAN]),
        ("np.fmax(a, b)", [4, 5, 3, NAN, 7, 8, 2, NAN]),
    ],
)
def test_an_expression_is_missing_unless_it_deals_with_the_blank(code, expected, backend):
    built, expected = (
        model(f"Surv(w, 1) ~ dur(10) + I(1.0 * ({code}))", BACKENDS[backend](GAPS)),
        np.array(expected),
    )
    assert built.exog.ravel().tolist() == expected[~np.isnan(expected)].tolist()
    assert sum(built.table.excluded.values()) == np.isnan(expected).sum()


def test_a_lambda_deals_with_a_blank_only_if_it_asks():
    assert model("Surv(b.map(lambda v: 7 if pd.isna(v) else v), 1) ~ dur(10)", GAPS).nobs == 8
    assert model("Surv(b.map(lambda v: 7 if v > 5 else 3), 1) ~ dur(10)", GAPS).nobs == 4


@pytest.mark.parametrize(
    "wait",
    [
        "[np.where(a > k, a, 1) for k in [0]][0]",
        "[a.fillna(k).where(a.notna()) for k in [1]][0]",
        "np.where((k := a > 0), a.where(k, 1), 1)",
    ],
)
def test_no_part_is_run_outside_the_loop_that_binds_its_names(wait):
    k = "the caller's own, which is not the loop's"  # noqa: F841
    built = model(f"Surv({wait} + 1, 1) ~ dur(10)", GAPS)
    assert (built.nobs, built.table.excluded) == (4, {"missing values": 4})


@pytest.fixture(scope="module")
def log():
    calls = tfh.datasets.simulate_calls(1500, seed=0, days=3).query("wait > 0").reset_index(drop=True)
    end = calls.arrival + pd.to_timedelta(calls.wait, unit="s")
    outcome = np.where(calls.abandoned, "HANG", "AGENT")
    return calls.assign(end=end, answer=end.where(calls.answered), outcome=outcome)


BOTH = pytest.mark.parametrize(
    "spread", [lambda f: f, lambda f: dd.from_pandas(f, 4)], ids=["pandas", "dask"]
)


@BOTH
def test_a_blank_can_be_the_status(log, spread):
    found = model("Surv(answer.fillna(end) - arrival, answer.isna()) ~ dur(10s)", spread(log)).table
    pd.testing.assert_frame_equal(found.events, model("Surv(wait, abandoned) ~ dur(10s)", log).table.events)
    assert found.excluded == {}


@BOTH
@pytest.mark.parametrize(
    ("response", "message"),
    [
        (
            "wait.where(abandoned) + 0 * gone, abandoned",
            r"gone is blank for (\S+) of the \1 censored rows, but for 0",
        ),
        ("answer - arrival, abandoned + 1", r"answer is blank for (\S+) of the \1 events"),
        ("wait, gone", "gone is blank in .* all the rest are events"),
        ("wait, outcome != 'agent'", "'agent', which never occurs. The nearest value that does is 'AGENT'"),
        ("wait, outcome.isin(['HANGUP', 'TIMEOUT'])", "'HANGUP', which never occurs.* is 'HANG'"),
        ("wait, outcome.isin(['HANG', 'Agent '])", "'Agent ', which never occurs.* is 'AGENT'"),
        ("wait, priority == '1'", "'1', which never occurs.* is 1,"),
        ("wait, outcome == ''", r"a blank is missing: write outcome.isna\(\)"),
        ("wait / 86400, abandoned", "first duration bin.*unit="),
    ],
)
def test_a_table_that_cannot_be_what_was_meant_gives_one_warning(log, spread, response, message):
    with pytest.warns(tfh.TFHazardsWarning, match=message) as caught:
        model(
            f"Surv({response}) ~ tod(arrival, 4h) * dur(10s)",
            spread(log.assign(gone=np.where(log.abandoned, 1, NAN))),
        )
    assert len(caught) == 1


@BOTH
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(wait, outcome.isin(['HANG', 'VOICEMAIL'])) ~ dur(10s)", {}),
        ("Surv(wait, outcome != 'HANG') ~ dur(10s)", {"subset": "answered"}),
        ("Surv(wait, answer.isna()) ~ dur(10s) + C(some)", {}),
        ("Surv(wait, abandoned) ~ dur(1h, stop=1h)", {}),
    ],
)
def test_ordinary_data_stay_quiet(log, spread, formula, options):
    frame = log.sort_values("outcome", ignore_index=True).assign(
        some=lambda f: f.priority.mask(f.index % 5 == 0)
    )
    assert model(formula, spread(frame), **options).nobs > 500
