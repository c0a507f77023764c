"""Calls that a log holds twice."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import center_log, office

import tfhazards_sm as tfh
from tfhazards_sm.logs.repeats import Twins


def test_the_last_record_of_a_contact_is_kept(tmp_path):
    sent = [("a", 1, 5), ("b", 3, 7), ("b", 2, 6), ("c", 1, 8), ("b", 3, 7)]
    records = [
        {
            "ContactId": name,
            "LastUpdateTimestamp": f"2024-03-01T11:00:0{second}Z",
            "Queue": {"Duration": wait},
        }
        for name, second, wait in sent
    ]
    (file := tmp_path / "contacts.json").write_text("\n".join(map(json.dumps, records)))
    calls = tfh.read_calls(file)
    assert dict(zip(calls.contactid, calls.queue_duration, strict=True)) == {"a": 5, "b": 7, "c": 8}
    assert (len(calls), calls.attrs["excluded"]) == (3, {"an older record of the same contact": 2})


@pytest.mark.parametrize("step", ["s", "min", "h"])
@pytest.mark.parametrize(
    "columns", [["arrival", "abandoned"], ["arrival", "wait", "abandoned", "service_time"]]
)
def test_calls_that_are_alike_by_chance_are_no_repeats(step, columns):
    for seed in range(10):
        calls = center_log(office(300), 3, seed)[columns]
        calls = calls.assign(
            quarter=calls.arrival.dt.floor("15min"), clock=calls.arrival.dt.floor(step).dt.time
        )
        twins, odd = (
            Twins.of(calls.assign(arrival=calls.arrival.dt.floor(step))),
            np.arange(len(calls)) % 2 == 1,
        )
        assert (twins.within().any(), twins.among(odd, ~odd).any()) == (False, False)


@pytest.mark.parametrize("step", ["s", "min"])
def test_an_overlap_is_found_with_few_columns_and_a_stamp_of_its_export(step):
    calls = center_log(office(300), 4)[["arrival", "wait", "abandoned"]]
    calls["arrival"] = calls.arrival.dt.floor(step)
    first, second = calls[calls.arrival < "2024-03-07"], calls[calls.arrival > "2024-03-06"]
    both = pd.concat([first.assign(exported="2024-03-07 09:15"), second.assign(exported="2024-03-08 09:20")])
    later = np.arange(len(both)) >= len(first)
    np.testing.assert_array_equal(Twins.of(both).among(later, ~later), later & (both.arrival < "2024-03-07"))


def test_rows_with_no_times_cannot_be_told():
    assert Twins.of(pd.DataFrame({"born": pd.to_datetime(["2000-01-01"] * 9), "dead": True})) is None
