"""One small log in many forms: each gives the clean file's frame, or a message that names the cause."""

import gzip

import pandas as pd
import pytest
from helpers import assert_same_table, model

import tfhazards_sm as tfh

LOG = pd.DataFrame(
    {
        "arrival": pd.to_datetime(
            ["2024-01-02 00:05:00", "2024-01-02 12:30:15", "2024-01-13 17:45:30", "2024-02-01 09:00:00"]
        ),
        "wait": [12.5, 1234.0, 7.125, 0.25],
        "abandoned": [True, False, False, True],
        "service": ["Prêts", "Retail, east", "Prêts", "=A1"],
    }
)
CLEAN = LOG.to_csv(index=False, lineterminator="\n")
FORMULA = "Surv(wait, abandoned) ~ tod(arrival, 1h) * dur(10s)"


def csv(frame=LOG, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def split(date, time, date_form="%Y-%m-%d", time_form="%H:%M:%S"):
    return csv(
        LOG.drop(columns="arrival").assign(
            **{date: LOG.arrival.dt.strftime(date_form), time: LOG.arrival.dt.strftime(time_form)}
        )
    )


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tfh.read_calls(path, **options)

    return read


def assert_is_the_log(frame):
    assert frame[list(LOG)].to_dict("list") == LOG.to_dict("list")


FORMS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{f"separator {sep!r}": csv(sep=sep) for sep in ";\t|"},
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(sep=";", decimal=",").replace("1234,0", "1.234,0"),
    "stated separator": "sep=;\r\n" + csv(sep=";"),
    "titles": "Call log, east, January\nExported,2024-02-02\n\n" + CLEAN,
    "padded title": "Call log;;;\n;;;\n" + csv(sep=";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "headers": CLEAN.replace("arrival,wait,abandoned", " Arrival , WAIT,Abandoned "),
    "index column": LOG.to_csv(),
    "trailing separators": CLEAN.replace("\n", ",\n").replace("service,", "service"),
    "repeated header": CLEAN + CLEAN.splitlines()[0],
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "spaces for a tab": csv(sep="\t").replace("12.5\t", "12.5  ").replace("02 00:05", "02T00:05"),
    "decomposed accents": CLEAN.replace("ê", "e\u0302", 1),
    "am and pm": csv(date_format="%m/%d/%Y %I:%M:%S %p"),
    "day first": csv(date_format="%d/%m/%Y %H:%M:%S"),
    "dotted": csv(date_format="%d.%m.%y %H:%M:%S"),
    "month names": csv(date_format="%d-%b-%Y %H:%M:%S"),
    "date and time": split("Date", "Time", "%d/%m/%Y", "%I:%M:%S %p"),
    "arrival date and time": split("Arrival Date", "Arrival Time"),
    "date and arrival": split("date", "arrival"),
    "parquet": LOG.to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_log(read, form):
    assert_is_the_log(read(FORMS[form]))


def test_workbooks(tmp_path):
    path = tmp_path / "log.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About", index=False)
        LOG.assign(service=LOG.service.str.lstrip("="), held=LOG.arrival.dt.time).to_excel(
            book, sheet_name="Calls", startrow=2, startcol=1, index=False
        )
    assert_is_the_log(tfh.read_calls(path).assign(service=LOG.service))
    with pd.ExcelWriter(path) as book:
        for sheet in ("Jan", "Feb"):
            LOG.to_excel(book, sheet_name=sheet)
    with pytest.raises(tfh.FileFormatError, match=r"'Jan', 'Feb'.*sheet="):
        tfh.read_calls(path)
    assert len(tfh.read_calls(path, sheet="Feb")) == 4


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1252", "Prêts"), ("cp1251", "Кредиты и вклады"), ("cp1255", "הלוואות ומשכנתאות")],
)
def test_code_pages_are_guessed_aloud(read, encoding, word):
    content = CLEAN.replace("Prêts", word).encode(encoding)
    with pytest.warns(tfh.TFHazardsWarning, match="not UTF-8.*encoding="):
        guessed = read(content)
    assert guessed.wait.tolist() == LOG.wait.tolist()
    assert read(content, encoding=encoding).service[0] == word
    assert encoding != "cp1252" or guessed.service[0] == word


def test_ambiguous_dates_matter_only_where_the_answer_depends_on_them(read):
    log = LOG.drop(index=2)
    content = csv(log, date_format="%d/%m/%Y %H:%M:%S")
    with pytest.warns(tfh.TFHazardsWarning, match="day and month cannot be told apart.*dayfirst="):
        frame = read(content)
    assert_same_table(model(FORMULA, frame).table, model(FORMULA, log).table)
    with pytest.raises(tfh.DataError, match="dayfirst="):
        model(FORMULA.replace("tod(arrival, 1h)", "cohort(arrival, 7d)"), frame)
    assert read(content, dayfirst=True).arrival.tolist() == log.arrival.tolist()
    with pytest.raises(tfh.FileFormatError, match=r"line 4.*dayfirst=False"):
        read(FORMS["day first"], dayfirst=False)


def test_an_ambiguous_number_asks_for_the_decimal_mark(read):
    content = "arrival;wait\n9:00;12\n9:05;1.234\n"
    with pytest.raises(tfh.FileFormatError, match=r"line 3.*1\.234 or 1234.*decimal="):
        read(content)
    assert [read(content, decimal=mark).wait[1] for mark in ".,"] == [1.234, 1234]


def test_ragged_rows_are_reported_by_line(read):
    content = "Title\n\n" + CLEAN.replace("7.125,", "")
    with pytest.raises(tfh.FileFormatError, match="line 6 has 3 cells where the header has 4"):
        read(content)
    with pytest.warns(tfh.TFHazardsWarning, match="line 6"):
        frame = read(content, on_bad_lines="warn")
    assert (len(frame), frame.attrs["excluded"]) == (3, {"ragged": 1})


def test_missing_cells_and_near_twins(read):
    frame = read(CLEAN.replace("7.125", "n/a").replace("True,=", ",="))
    assert model(FORMULA, frame).table.excluded == {"missing values": 2}
    with pytest.warns(tfh.TFHazardsWarning, match="nearly the same"):
        read(CLEAN.replace("Prêts", "prêts.", 1))


def test_any_two_columns_can_be_joined(read):
    assert_is_the_log(read(split("Tag", "Uhrzeit"), arrival=("Tag", "Uhrzeit")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (csv(header=False), "header="),
        (CLEAN.replace(",Prêts", ',"Prêts', 1), "line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:40], "cut short"),
        (b"PK\x03\x04 nonsense", "not a readable xlsx"),
        (b"PAR1 nonsense", "Parquet"),
        (b"\x89PNG\x00\x01\x02\xff and more bytes", "not text"),
        ((CLEAN * 3).encode() + b"\xff", "stray byte on line 16"),
    ],
)
def test_unreadable_files_name_the_cause(read, content, message):
    with pytest.raises(tfh.FileFormatError, match=message):
        read(content)
