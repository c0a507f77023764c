import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import JANUARY, SMALL

import tfhazards_sm as tfh
from tfhazards_sm.cli import main


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_log(tmp_path, monkeypatch, calls):
    monkeypatch.chdir(tmp_path)
    calls.to_csv("log.csv", index=False)


def test_demo_runs_as_a_module(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "tfhazards_sm", "demo"], capture_output=True, text=True, check=True
    )
    assert ("tF-Hazards Results" in run.stdout, run.stderr) == (True, "")
    assert (tmp_path / "tfhazards-demo.png").read_bytes().startswith(b"\x89PNG")


def test_fit_writes_what_the_library_gives(tmp_path, capsys, res_x):
    assert (
        main(
            [
                "fit",
                "log.csv",
                "--formula",
                res_x.model.formula,
                "--bootstrap",
                "10",
                "--compare",
                "--out",
                "new/out",
            ]
        )
        == 0
    )
    out, printed = tmp_path / "new" / "out", capsys.readouterr().out
    assert str(res_x.summary()) in printed
    assert "days (10 of them)" in printed
    assert (out / "summary.txt").read_text().strip() in printed
    np.testing.assert_allclose(pd.read_csv(out / "hazard.csv", index_col=0), res_x.hazard, rtol=1e-6)
    np.testing.assert_allclose(pd.read_csv(out / "effects.csv").coef, res_x.params[:3], rtol=1e-6)
    assert tfh.load(out / "fit.tfh").llf == pytest.approx(res_x.llf)
    assert len(list(out.iterdir())) == 11

    (out / "mine.txt").write_text("kept")
    assert (
        main(["fit", "log.csv", "--formula", SMALL, "--method", "admm", "--rank", "2", "--out", str(out)])
        == 0
    )
    assert {"mine.txt", "arrival.csv"} <= {file.name for file in out.iterdir()}
    assert not (out / "comparison.csv").exists()


def test_several_files_a_query_and_the_files_own_spelling(calls, capsys):
    renamed = calls.rename(columns={"wait": "Wait Time", "group": "Group"})
    renamed[:2000].to_csv("one.csv", sep=";", decimal=",")
    renamed[2000:].to_parquet("two.parquet")
    assert (
        main(
            [
                "fit",
                "one.csv",
                "two.parquet",
                "--formula",
                SMALL.replace("wait", "`Wait Time`"),
                "--query",
                'Group == "a"',
            ]
        )
        == 0
    )
    assert f"Calls used: {(calls.group == 'a').sum():,}" in " ".join(capsys.readouterr().out.split())


def test_a_fit_that_is_no_number_leaves_no_files(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("tfhazards_sm.inference.analytic.critical_value", lambda *_: np.nan)
    assert main(["fit", "log.csv", "--formula", SMALL, "--out", "out"]) == 2
    assert "arrival.csv came out as no number" in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["log.csv"]


def test_a_name_that_a_spreadsheet_would_run_stays_text(calls, tmp_path):
    from tfhazards_sm.cli.folder import write_fit

    res = tfh.TFHazards.from_formula(SMALL, calls).fit()
    write_fit(tmp_path, res, "", comparison=tfh.compare(res, names=["=cmd()"]))
    assert pd.read_csv("comparison.csv").model[0] == "'=cmd()"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "--formula", SMALL], "absent.csv cannot be opened"),
        (["log.csv", "--formula", SMALL.replace("wait", "wiat")], "Did you mean 'wait'"),
        (["log.csv", "--formula", SMALL, "--query", "grop == 1"], "Did you mean 'group'"),
        (["log.csv", "--formula", SMALL, "--query", "x >"], "cannot be evaluated"),
        (["log.csv", "--formula", SMALL, "--query", "x > 99"], "no rows"),
        (["log.csv", "--formula", SMALL, "--rank", "0"], "rank must be"),
        (["log.csv", "--formula", SMALL, "--rank", "999999999"], "above the size"),
        (["log.csv", "--formula", SMALL, "--seed", "-1"], "--seed must be"),
        (["log.csv", "--formula", SMALL, "--bootstrap", "1"], "at least 2"),
        (["log.csv", "--formula", SMALL, "--header", "9999"], "--header=9999"),
        (["log.csv", "--formula", SMALL.replace("wait", "x")], "of log.csv"),
        (["log.csv", "log.csv", "--formula", SMALL], "named twice"),
    ],
)
def test_a_mistake_gives_one_message_and_leaves_nothing(arguments, message, tmp_path, capsys):
    assert main(["fit", *arguments, "--out", "out"]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("error:")) == ("", 1)
    assert message in printed.err
    assert [file.name for file in tmp_path.iterdir()] == ["log.csv"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["--formula", JANUARY.format("abandoned")],
        [
            "--formula",
            JANUARY.format('outcome == "HANG"').replace("wait", "q_time").replace("arrival", "vru_exit"),
            "--query",
            'outcome != "PHANTOM"',
        ],
    ],
)
def test_the_raw_january_file_fits_in_one_command(january_file, arguments, capsys):
    assert main(["fit", str(january_file), *arguments]) == 0
    printed = capsys.readouterr()
    assert ("16,588" in printed.out, "2,978" in printed.out, printed.err) == (True, True, "")
