import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, error, model

import tfhazards_sm as tfh
from tfhazards_sm.logs.bank import COLUMNS


def invented_row(entry="9:00:00", leave="9:00:05", wait="30", outcome="HANG"):
    return [
        "AA0000",
        "1",
        "0",
        "2",
        "PS",
        "990228",
        entry,
        leave,
        "5",
        leave,
        "0:00:00",
        wait,
        outcome,
        "0:00:00",
        "0:00:00",
        "0",
        "NO_SERVER",
    ]


@pytest.mark.parametrize(("cause", "period"), [("abandoned", 65), ("answered", 130)])
def test_simulated_center_follows_its_true_hazards(cause, period):
    calls, truth = tfh.datasets.simulate_calls(seed=0, day_effect=0), tfh.datasets.true_hazard(cause)
    res = model(f"Surv(wait, {cause}) ~ tod(arrival, 15min) * dur(1s, start=1s, stop=300s)", calls).fit()
    assert res.hazard.index.equals(truth.index)
    assert res.hazard.columns.equals(truth.columns)
    assert error(res.hazard, truth.to_numpy()) < 0.08
    assert res.duration_factors[1].loc[period - 20 : period + 20].idxmax() == pytest.approx(period, abs=1)
    assert calls.answered[calls.wait <= 1].mean() > 0.97


def test_simulation_from_a_matrix_has_those_rates():
    hazard = np.array([[0.1, 0.0, 0.3], [0.2, 0.4, 0.05]])
    calls = tfh.datasets.simulate_from_hazard(
        hazard, [60_000, 50_000], 0, start=1, width=2, censoring_mean=20
    )
    table = model("Surv(wait, event) ~ tod(arrival, 15min) * dur(2s, start=1s)", calls).table
    np.testing.assert_allclose(table.rates, hazard, rtol=0.08)
    assert table.arrivals.tolist() == [60_000, 50_000]


def test_simulation_is_seeded():
    assert tfh.datasets.simulate_calls(500, seed=1).equals(tfh.datasets.simulate_calls(500, seed=1))
    assert not tfh.datasets.simulate_calls(500, seed=1).equals(tfh.datasets.simulate_calls(500, seed=2))


def test_the_sample_log_reads():
    calls = tfh.read_calls(ROOT / "datasets" / "simulated_calls.csv")
    assert calls.shape == (2000, 7)
    assert (calls.abandoned != calls.answered).all()


def test_flaws_of_the_bank_files(tmp_path):
    lines = [
        "\t".join(COLUMNS),
        "\t".join(invented_row()),
        "\t".join(invented_row()).replace("\tPS\t", "   PS\t\t"),
        "\t".join(invented_row("23:59:58", "0:00:03", "14000", "AGENT")),
        "\t".join(invented_row("15:00:50", "15:00:10")),
        "\t".join(invented_row(outcome="PHANTOM")),
        "\t".join(invented_row()[:9]),
    ]
    content = "\r\n".join(lines).encode()
    (tmp_path / "plain.txt").write_bytes(content)
    (tmp_path / "packed.gz").write_bytes(gzip.compress(content))
    with pytest.warns(tfh.TFHazardsWarning, match="line 7"):
        calls = tfh.datasets.load_anonymous_bank(sorted(tmp_path.iterdir()))
    expected = ["1999-02-28 09:00:05"] * 2 + ["1999-03-01 00:00:03", "1999-02-28 15:00:10"]
    assert calls.arrival.tolist() == list(pd.to_datetime(expected * 2))
    assert (calls.wait[2], calls.answered[2], calls.service[1]) == (14_000, True, "PS")
    assert calls.attrs["excluded"] == {"PHANTOM": 2, "unreadable": 2}
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(tfh.FileFormatError, match="not an Anonymous Bank file"):
        tfh.datasets.load_anonymous_bank(tmp_path / "other.csv")
