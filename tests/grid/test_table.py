"""Events and exposure, against hand arithmetic."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import JANUARY, SMALL, assert_same_table, model, split_rows, table

import tfhazards_sm as tfh

POOLED = "Surv(w, e) ~ dur(10s, stop=100s)"
HOURLY = "Surv(w, e) ~ tod(a, 1h{}) * dur(10s)"
STAMPS = pd.to_datetime(["2024-03-01 09:00:00", "2024-03-01 10:59:59", "2024-03-02 13:30:00"])


def row(frame):
    return frame.to_numpy().ravel().tolist()


def test_raw_rate_is_events_over_exposure():
    assert row(table("Surv(w, e) ~ dur(10s)", w=[2, 4, 6], e=True).rates) == [0.25]


def test_censoring_at_the_stop():
    found = table("Surv(w, e) ~ dur(10s, stop=10s)", w=[7, 10, 11], e=[True, False, True])
    assert (row(found.exposure), row(found.events), found.censored_at_stop) == ([27], [1], 1)


def test_edges_belong_to_the_wait_bin_that_ends_and_the_arrival_bin_that_starts():
    found = table(HOURLY.format(""), w=[10, 20], e=True, a=["09:00", "10:00"])
    assert found.events.loc[dt.time(9), 10] == found.events.loc[dt.time(10), 20] == 1


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float32"])
def test_floating_point_does_not_move_a_wait_across_an_edge(dtype):
    waits = pd.Series(np.arange(1, 31) / 10).astype(dtype)
    found = table("Surv(w, e) ~ dur(100ms)", w=waits, e=True)
    assert row(found.events) == [1] * 30
    assert list(found.events.columns[:3]) == [0.1, 0.2, 0.3]


def test_late_entry():
    found = table("Surv(a, b, e) ~ dur(10s)", a=[3], b=[12], e=True)
    np.testing.assert_allclose(row(found.exposure), [7, 2])


def test_rows_with_no_time_at_risk_are_counted():
    found = table("Surv(a, b, e) ~ dur(10s, stop=30s)", a=[5, 30, 20], b=[5, 40, 25], e=True)
    assert found.excluded == {"entry at or past the stop": 1, "exit equal to entry": 1}
    assert list(found.rates.columns) == [30]
    from_zero = table("Surv(a, b, e) ~ dur(10s, start=0, stop=30s)", a=[5, 30, 20], b=[5, 40, 25], e=True)
    assert np.isnan(row(from_zero.rates)[:2]).all()


def test_a_short_last_bin():
    found = table("Surv(w, e) ~ dur(10s, start=1s, stop=25s)", w=[1, 24, 90], e=True)
    assert list(found.exposure.columns) == [11, 21, 25]
    np.testing.assert_allclose(row(found.exposure), [20, 20, 7])
    assert found.excluded == {"wait of 1 s or less": 1}


def test_zero_waits_are_left_out_or_get_a_bin():
    assert table("Surv(w, e) ~ dur(1s)", w=[0, 0, 1, 2], e=True).excluded == {"wait of 0": 2}
    kept = table('Surv(w, e) ~ dur(1s, zeros="keep")', w=[0, 0, 1, 2], e=True)
    assert (list(kept.events.columns), row(kept.events), row(kept.exposure)) == (
        [0, 1, 2],
        [2, 1, 1],
        [4, 2, 1],
    )


@pytest.mark.parametrize("bad", [-1, np.inf])
def test_impossible_waits_name_the_column_and_row(bad):
    with pytest.raises(tfh.DataError, match=f"w is {float(bad)} in row y"):
        model(POOLED, pd.DataFrame({"w": [1.0, bad, bad], "e": True}, index=list("xyz")))


def test_exit_before_entry():
    with pytest.raises(tfh.DataError, match=r"b is 2 in row 1.*before the entry, a"):
        table("Surv(a, b, e) ~ dur(1s)", a=[0, 3], b=[1, 2], e=True)


@pytest.mark.parametrize("n", [30, 1000])
def test_one_wild_wait_does_not_set_the_grid(n):
    found = table("Surv(w, e) ~ dur(1s)", w=[*np.linspace(1, 299, n), 25_000], e=True)
    assert 290 <= found.events.shape[1] <= 299


def test_default_stop_covers_99_percent_of_positive_waits():
    assert table("Surv(w, e) ~ dur(1s)", w=[0] * 500 + list(range(1, 201)), e=True).events.columns[-1] == 198


@pytest.mark.parametrize(
    "waits",
    [
        pd.to_timedelta([90, 5], unit="s"),
        pd.to_timedelta([90, 5], unit="s").as_unit("ms"),
        ["0:01:30", " 00:00:05"],
        ["90", "5"],
        ["90s", "0 days 00:00:05"],
        [dt.time(0, 1, 30), dt.time(0, 0, 5)],
        [Decimal(90), Decimal(5)],
        pd.array([90, 5], dtype="Int64"),
        pd.Categorical([90, 5]),
        np.array([90, 5], dtype=object),
        np.array([90, 5], dtype=np.uint8),
    ],
)
def test_forms_of_a_wait(waits):
    assert_same_table(table(POOLED, w=waits, e=True), table(POOLED, w=[90, 5], e=True))


def test_milliseconds_fall_in_the_same_bins():
    found = table('Surv(w, e) ~ dur(10s, stop=100s, unit="ms")', w=[90_000, 5000], e=True)
    plain = table(POOLED, w=[90, 5], e=True)
    assert row(found.events) == row(plain.events)
    assert row(found.exposure) == row(plain.exposure * 1000)


def test_two_part_waits_must_be_explained():
    with pytest.raises(tfh.DataError, match=r'mm:ss or hh:mm.*format="mm:ss"'):
        table(POOLED, w=["01:30"], e=True)
    assert sum(row(table('Surv(w, e) ~ dur(1min, format="mm:ss")', w=["01:30"], e=True).exposure)) == 90
    assert sum(row(table('Surv(w, e) ~ dur(1min, format="hh:mm")', w=["01:30"], e=True).exposure)) == 5400


@pytest.mark.parametrize(
    "status",
    [
        [1, 0],
        [1.0, 0.0],
        pd.array([True, False]),
        pd.array([1, 0]),
        ["Yes", "no"],
        ["TRUE", "false"],
        [2, 1],
        pd.Categorical(["y", "n"]),
    ],
)
def test_forms_of_a_status(status):
    assert_same_table(table(POOLED, w=[5, 15], e=status), table(POOLED, w=[5, 15], e=[True, False]))


@pytest.mark.parametrize(
    ("code", "values", "listed"),
    [
        ("e", [0, 1, 2], "0, 1, 2"),
        ("e", [2, 2, 2], "2;"),
        ("e", ["HANG", "AGENT", "HANG"], "'AGENT', 'HANG'"),
        ("~e", [0, 1, 1], "-1, -2"),
    ],
)
def test_an_unclear_status_lists_its_values(code, values, listed):
    with pytest.raises(tfh.DataError, match=f'values {listed}.*outcome == "'):
        table(f"Surv(w, {code}) ~ dur(1s)", w=[1, 2, 3], e=values)


@pytest.mark.parametrize(
    "arrivals",
    [
        *(STAMPS.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
        STAMPS.astype(str),
        STAMPS.strftime("%d/%m/%Y %I:%M:%S %p"),
        STAMPS.strftime("%b %d, %Y %H:%M:%S"),
        STAMPS.strftime("%Y-%m-%dT%H:%M:%S+02:00"),
        ["9:00", "10:59:59", "1:30 pm"],
        STAMPS.time,
        STAMPS.to_pydatetime(),
        STAMPS - STAMPS.normalize(),
        STAMPS.tz_localize("Asia/Jerusalem"),
        pd.Series(STAMPS.tz_localize("Asia/Jerusalem")).astype("timestamp[us, tz=Asia/Jerusalem][pyarrow]"),
    ],
)
def test_forms_of_an_arrival(arrivals):
    found = table(HOURLY.format(""), w=5, e=True, a=arrivals)
    assert found.events.index[0] == dt.time(9)
    assert row(found.events) == [1, 1, 0, 0, 1]


def test_the_day_the_clocks_go_forward():
    local = pd.DatetimeIndex(["2024-03-10 09:00"], tz="America/New_York")
    assert list(table(HOURLY.format(""), w=5, e=True, a=local).events.index) == [dt.time(9)]


@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.strftime("%Y-%m-%dT%H:%M:%SZ")])
def test_utc_is_converted_to_the_zone_given(form):
    utc = pd.DatetimeIndex(["2024-01-10 14:30", "2024-07-10 13:30"], tz="UTC")
    found = table(HOURLY.format(', tz="America/New_York"'), w=5, e=True, a=form(utc))
    assert found.events.to_dict()[10] == {dt.time(9): 2}


@pytest.mark.parametrize(
    ("options", "arrivals", "message"),
    [
        ("", [9.5], 'numeric.*"s", "min", "h"'),
        (', unit="s"', [1.7e9], "Unix times"),
        (', tz="UTC"', STAMPS, "carries no time zone"),
        ("", ["2024-01-01"], "no time of day"),
        ("", ["09:00", "25:00"], "'25:00' in row 1"),
        ("", ["13/01/2024 09:00", "01/13/2024 09:00"], "same order throughout"),
    ],
)
def test_arrivals_that_cannot_be_placed(options, arrivals, message):
    with pytest.raises(tfh.DataError, match=message):
        table(HOURLY.format(options), w=5, e=True, a=arrivals)


@pytest.mark.parametrize(
    ("hours", "options", "described"),
    [
        (range(8, 18), "", "08:00-18:00 by 1 h"),
        ([22, 23, 0, 1, 5], "", "22:00-06:00 by 1 h"),
        (range(24), "", "00:00-24:00 by 1 h, cyclic"),
        (range(24), ", cyclic=False", "00:00-24:00 by 1 h"),
        (range(24), ', start="07:00"', "07:00-24:00 by 1 h"),
        (range(8, 18), ', stop="12:00"', "08:00-12:00 by 1 h"),
        (range(8, 18), ", cyclic=True", "00:00-24:00 by 1 h, cyclic"),
        (range(24), ', start="21:30", stop="03:00"', "21:30-03:00 by 1 h"),
    ],
)
def test_range_of_the_clock(hours, options, described):
    found = table(HOURLY.format(', unit="h"' + options), w=5, e=True, a=np.array(hours) + 0.25)
    assert found.grid.arrival.describe() == described


def test_a_night_shift_is_one_day():
    nights = pd.date_range("2024-01-01 22:30", periods=3, freq="D")
    found = table(HOURLY.format(""), w=5, e=True, a=nights.append(nights + pd.Timedelta("5h")))
    assert found.days.tolist() == [3] * 6


def test_cohorts_of_numbers_and_dates():
    ages = table("Surv(w, e) ~ cohort(a, 0.1) * dur(10)", w=5, e=True, a=[0.3, 0.39, 0.6])
    assert ages.events[10].to_dict() == {0.3: 2, 0.4: 0, 0.5: 0, 0.6: 1}
    weeks = table(
        'Surv(w, e) ~ cohort(a, 7d, start="2024-01-01") * dur(10)',
        w=5,
        e=True,
        a=["2023-12-31", "2024-01-07", "2024-01-08"],
    )
    assert weeks.events[10].to_dict() == {pd.Timestamp("2024-01-01"): 1, pd.Timestamp("2024-01-08"): 1}
    assert weeks.excluded == {"arrival out of range": 1}


def test_missing_values_are_dropped_and_counted():
    frame = pd.DataFrame(
        {
            "w": [5, np.nan, 5, 5, 5],
            "o": pd.array(["HANG", "HANG", pd.NA, "HANG", " "], dtype="string"),
            "a": pd.to_datetime(["2024-01-01 09:00"] * 3 + [None, "2024-01-01 09:00"]),
            "unused": np.nan,
        }
    )
    before = frame.copy()
    formula = 'Surv(w, o == "HANG") ~ tod(a, 1h) * dur(10s)'
    found = model(formula, frame).table
    assert (found.nobs, found.excluded) == (1, {"missing values": 4})
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(tfh.DataError, match="w is nan in row 1"):
        model(formula, frame, missing="raise")


@pytest.mark.parametrize(
    ("waits", "message"),
    [
        ([], "have no rows"),
        ([0, 0], r"no rows on the grid.*wait of 0: 2"),
        ([np.nan], "w is missing in every row"),
    ],
)
def test_no_rows(waits, message):
    with pytest.raises(tfh.DataError, match=message):
        table(POOLED, w=waits, e=True)


@pytest.mark.parametrize(
    "terms",
    [
        "tod(a, 1ms) * dur(1s)",
        "dur(1us, stop=1h)",
        "dur(1us)",
        "tod(a, 30s) * dur(1s, stop=5h, start=0)",
        "cohort(a, 1ms) * dur(1s)",
    ],
)
def test_grids_past_the_limit_are_refused(terms):
    with pytest.raises(tfh.DataError, match=r"too large.*limit"):
        table(f"Surv(w, e) ~ {terms}", w=5, e=True, a=pd.date_range("2024-01-01", periods=24, freq="h"))


def test_subsets_agree_and_are_counted(calls):
    expected = model(SMALL, calls[calls.group == "a"]).table
    for subset in (
        calls.group == "a",
        (calls.group == "a").to_numpy(),
        calls.index[calls.group == "a"],
        'group == "a"',
        (calls.group == "a")[::-1],
    ):
        found = model(SMALL, calls, subset=subset).table
        assert_same_table(found, expected)
        assert found.excluded == {"not in the subset": len(calls) - expected.nobs}


@pytest.mark.parametrize(
    ("weights", "message"), [([1, -1], "not negative"), ([1], "each of the 2 rows"), ("n", "no column")]
)
def test_bad_weights(weights, message):
    with pytest.raises(tfh.DataError, match=message):
        model(POOLED, {"w": [1, 2], "e": True}, freq_weights=weights)


def test_table_equals_split_rows_across_many_chunks(calls, monkeypatch):
    monkeypatch.setattr("tfhazards_sm.grid.survey.CHUNK", 700)
    found, cells = model(SMALL, calls).table, split_rows(calls, 2, 30).groupby(["j", "k"])
    np.testing.assert_allclose(found.exposure, cells["time"].sum().unstack())
    np.testing.assert_array_equal(found.events, cells["d"].sum().unstack())


def test_january_counts(january):
    """The counts are those of R's survival::pyears and of numpy, from the reference README."""
    patience, offered = (model(JANUARY.format(status), january).table for status in ("abandoned", "answered"))
    assert (len(january), (january.wait == 0).sum()) == (31_359, 14_694)
    assert (patience.events.shape, patience.nobs, patience.censored_at_stop) == ((68, 299), 16_588, 186)
    assert (sum(row(patience.events)), sum(row(patience.exposure))) == (2978, 1_090_527)
    assert (sum(row(offered.events)), offered.rates.isna().sum().sum()) == (13_424, 1516)
    assert row(patience.events.loc[dt.time(10)])[:3] == [1, 1, 0]
    assert row(patience.exposure.loc[dt.time(10)])[:3] == [425, 424, 421]
