"""Arbitrary input gives a result or one of our errors, and nothing is lost on the way."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import model
from hypothesis import given, settings
from hypothesis import strategies as st

import tfhazards_sm as tfh
from tfhazards_sm.formula.parse import parse

FRAME = pd.DataFrame(
    {
        "w": [1.0, 20, 300],
        "e": [1, 0, 1],
        "a": pd.date_range("2024-01-01 09:00", periods=3, freq="h"),
        "x": [1, 5, 2],
    }
)
ATOMS = [
    "w",
    "e",
    "a",
    "x",
    "1s",
    "15min",
    "0",
    "1",
    "-1",
    "1e400",
    "'9:00'",
    "None",
    "True",
    "[1]",
    "''",
    "`w`",
    "x > 1",
    "C",
    "np",
    "w / 0",
    "a.dt",
]
PIECES = [*ATOMS, "Surv(", "tod(", "dur(", "cohort(", "C(", "start=", "stop=", *"()~*+:,-`'\"\\\n#"]
atoms = st.sampled_from(ATOMS)
keywords = st.sampled_from(["", "", "start=", "stop=", "unit=", "tz=", "cyclic=", "zeros=", "format="])
extra = st.builds(lambda key, value: key and f", {key}{value}", keywords, atoms)
templated = st.builds(
    "Surv({}, {}) ~ {}({}, {}{}) * dur({}{}){}".format,
    st.just("w") | atoms,
    st.just("e") | atoms,
    st.sampled_from(["tod", "cohort"]),
    st.just("a") | atoms,
    st.just("15min") | atoms,
    extra,
    st.just("1s") | atoms,
    extra,
    st.just("") | atoms.map(" + {}".format),
)


@given(st.text() | st.text().map("Surv(w, e) ~ dur(1s) + {}".format))
def test_any_text_is_parsed_or_refused(text):
    try:
        formula = parse(text)
    except tfh.FormulaError:
        return
    assert formula.duration.name == "dur"


@settings(max_examples=1000)
@given(
    templated
    | st.lists(st.sampled_from(PIECES), max_size=12).map(lambda parts: "Surv(w, e) ~ " + " ".join(parts))
)
def test_any_formula_gives_a_table_or_our_error(text):
    try:
        table = model(text, FRAME).table
    except tfh.TFHazardsError:
        return
    assert table.nobs + sum(table.excluded.values()) == len(FRAME)


cells = st.one_of(
    st.floats(),
    st.integers(),
    st.booleans(),
    st.none(),
    st.text(max_size=6),
    st.datetimes(),
    st.times(),
    st.dates(),
    st.timedeltas(),
    st.sampled_from(["9:00", "0:01:30", "01/02/2024 9:00", "yes", pd.NA, pd.NaT, (1, 2)]),
)


@pytest.mark.filterwarnings("ignore:. is blank for")
@settings(max_examples=600)
@given(
    st.sampled_from("weax"),
    st.lists(cells, min_size=3, max_size=3) | cells.map(lambda cell: [cell] * 3),
    st.booleans(),
)
def test_any_column_gives_a_table_or_our_error(name, values, infer):
    column = pd.Series(values, dtype=object)
    try:
        table = model(
            "Surv(w, e) ~ tod(a, 1h) * dur(10s) + x",
            FRAME.assign(**{name: column.infer_objects() if infer else column}),
        ).table
    except tfh.TFHazardsError:
        return
    assert table.nobs + sum(table.excluded.values()) == len(FRAME)
    assert np.isfinite(table.exposure).all(axis=None)


times = st.integers(0, 600).map(lambda tenths: tenths / 10) | st.floats(0.001, 60)
rows = st.lists(
    st.tuples(times, times, st.booleans(), st.floats(0, 23.99), st.integers(0, 3)), min_size=1, max_size=30
)


@given(
    rows,
    st.sampled_from([0.1, 0.7, 1, 13]),
    st.sampled_from([0, 0.3, 2]),
    st.sampled_from([9.1, 30, 100]),
    st.booleans(),
)
def test_events_and_exposure_are_conserved(rows, width, start, stop, late):
    frame = pd.DataFrame(rows, columns=["one", "other", "e", "hour", "n"])
    frame = frame.assign(
        entry=late * np.minimum(frame.one, frame.other).round(6),
        exit=np.maximum(frame.one, frame.other).round(6),
    )
    at_risk = (frame.exit.clip(start, stop) - frame.entry.clip(start, stop)) * frame.n
    formula = (
        f'Surv({"entry, " * late}exit, e) ~ tod(hour, 2h, unit="h") * dur({width}, '
        f"start={start}, stop={stop})"
    )
    if not at_risk.any():
        with pytest.raises(tfh.DataError, match="no rows"):
            model(formula, frame, freq_weights="n")
        return
    table = model(formula, frame, freq_weights="n").table
    assert table.exposure.sum(axis=None).sum() == pytest.approx(at_risk.sum(), abs=1e-7)
    assert table.counts.sum() == frame.n[frame.e & (at_risk > 0) & (frame.exit <= stop)].sum()
    assert table.nobs + sum(table.excluded.values()) == frame.n.clip(lower=1).sum()
    assert not table.events.to_numpy()[table.exposure == 0].any()


@settings(max_examples=120)
@given(
    st.integers(0, 2**32),
    st.integers(1, 7),
    st.integers(1, 40),
    st.sampled_from([0.02, 1, 1e4]),
    st.sampled_from(["reml", "admm"]),
    st.integers(1, 2),
)
def test_any_table_gives_a_finite_positive_surface(seed, m, p, level, method, rank):
    rng = np.random.default_rng(seed)
    exposure = rng.exponential(size=(m, p)) * (rng.random((m, p)) < 0.7)
    exposure[0, 0] = 1.0
    events = rng.poisson(level * exposure * rng.lognormal(size=p))
    events[0, 0] += 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")
        res = tfh.TFHazards.from_table(events, exposure, min(rank, m, p)).fit(method, maxiter=200)
    assert (res.hazard > 0).all(axis=None)
    assert np.isfinite([res.llf, res.edf, *res.params]).all()
    assert "Results" in str(res.summary())
