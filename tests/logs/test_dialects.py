"""The spellings and the files of real phone systems: each is read rightly or refused."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_table, model

import tfhazards_sm as tfh
from tfhazards_sm.cli import main

CALLS = tfh.datasets.simulate_calls(60, seed=0, days=20)[["arrival", "wait", "abandoned"]]
FORMULA = "Surv(wait, abandoned) ~ tod(arrival, 1h) * dur(10s)"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tfh.read_calls(tmp_path / "log", **options)

    return read


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        "12:00:45 AM": 45,
        "1:02:20 am": 3740,
        "1,5 min": 90,
        "12,5 s": 12.5,
        "1m 5s": 65,
        "1h2m3s": 3723,
        "2 min, 5 sec": 125,
        ":45": 45,
        "0:01:30,5": 90.5,
        "PT1M5S": 65,
        "1 days 00:00:05": 86_405,
        "0.5h": 1800,
        "12:00:45 PM": None,
        "1,500 s": None,
        "1 5 min": None,
        "5s 1m": None,
        "1.2.3 s": None,
        "2M": None,
        "5 months": None,
        "1-2 min": None,
        "<5s": None,
        "P1M": None,
    }.items(),
)
def test_spellings_of_a_wait(text, seconds):
    formula = 'Surv(w, 1) ~ dur(2d, format="mm:ss")'
    if seconds is None:
        with pytest.raises(tfh.DataError, match="in row 0"):
            model(formula, {"w": [text]})
    else:
        assert model(formula, {"w": [text]}).table.exposure.iloc[0, 0] == pytest.approx(seconds)


DATES = [
    "%Y-%m-%d %H:%M:%S",
    "%a, %d %b %Y %H:%M:%S",
    "%a %m/%d/%Y %I:%M:%S %p",
    "%A, %B %d, %Y %I:%M:%S %p",
    "%Y-%m-%d %H:%M:%S-05",
    "%Y-%m-%d %H:%M:%S EST",
    "%d/%m/%Y %H:%M:%S GMT+2",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %H:%M:%S CET %Y",
    "%y%m%d %H:%M:%S",
    "%Y%m%d %H:%M:%S",
    "%y-%m-%d %H:%M:%S",
    "%d.%m.%y %H:%M:%S",
    "%Y/%m/%d %H:%M:%S Europe/Paris",
    "%d-%b-%y %I:%M:%S %p",
    "serial",
]
WAITS = [
    str,
    "{:.2f}".format,
    "{} s".format,
    lambda w: f"{w // 60}m {w % 60}s",
    lambda w: f"0:{w // 60:02d}:{w % 60:02d}",
    lambda w: f"12:{w // 60:02d}:{w % 60:02d} AM",
    lambda w: f"{w / 1000:.3f}e3",
    lambda w: f"{w}.0 sec",
    "PT{}S".format,
]


def spelt(stamps, form):
    if form == "serial":
        return ((stamps - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).map("{:.6f}".format)
    return stamps.dt.strftime(form)


@pytest.mark.parametrize("form", DATES)
def test_dates_are_read_and_can_be_subtracted(read, form):
    left = CALLS.arrival + pd.to_timedelta(CALLS.wait, unit="s")
    frame = read(CALLS.assign(arrival=spelt(CALLS.arrival, form), left=spelt(left, form)))
    for axis in ("tod(arrival, 1h)", "cohort(arrival, 1d)"):
        found = model(f"Surv(left - arrival, abandoned) ~ {axis} * dur(10s)", frame)
        assert_same_table(found.table, model(f"Surv(wait, abandoned) ~ {axis} * dur(10s)", CALLS).table)


@pytest.mark.parametrize(
    ("start", "end", "seconds"),
    [
        ("11:59:50 PM", "12:00:20 AM", 30),
        ("2024-11-03 01:59:50-04:00", "2024-11-03 01:00:20-05:00", 30),
        ("2024-11-03 01:59:50 CDT", "2024-11-03 02:00:20 EST", 30),
        ("2024-03-01 09:00:00 IST", "2024-03-01 09:00:20 IST", 20),
        ("01/02/2024 09:00:00", "01/02/2024 09:00:20", 20),
        ("01/02/2024 23:59:50", "02/02/2024 00:00:20", "day and month"),
        ("2024-03-01 09:00:00 IST", "2024-03-01 09:00:20 UTC", "time zone"),
        ("09:00:20", "09:00:00", "not negative"),
    ],
)
def test_differences_across_midnight_and_zones(start, end, seconds):
    formula, frame = "Surv(b - a, 1) ~ dur(1h)", {"a": [start], "b": [end]}
    if isinstance(seconds, str):
        with pytest.raises(tfh.DataError, match=seconds):
            model(formula, frame)
    else:
        assert model(formula, frame).table.exposure.iloc[0, 0] == seconds


@pytest.mark.parametrize("form", ["%y%m%d", "%Y%m%d", "%d%m%Y", "serial"])
def test_dates_of_digits_join_their_times(read, form):
    days = spelt(CALLS.arrival.dt.normalize(), form)
    frame = read(pd.DataFrame({"date": days, "time": CALLS.arrival.dt.time}))
    assert frame.arrival.tolist() == CALLS.arrival.tolist()


def test_a_log_in_any_dialect_gives_the_clean_table_or_an_error(read):
    rng, clean, outcomes = np.random.default_rng(0), model(FORMULA, CALLS).table, []
    for _ in range(150):
        mark, sep, wait = rng.choice([".", ","]), rng.choice(list(",;\t|")), WAITS[rng.integers(len(WAITS))]
        dates, words = str(rng.choice(DATES)), rng.choice(["True False", "1 0", "Yes No", "Y N"]).split()
        frame = pd.DataFrame(
            {
                "Arrival": spelt(CALLS.arrival, dates).str.replace(".", mark if dates == "serial" else "."),
                " Wait": CALLS.wait.map(wait).str.replace(".", mark),
                "ABANDONED": np.where(CALLS.abandoned, *words),
                "Équipe": "Prêts",
            }
        )
        lines, options = frame.to_csv(index=False, sep=sep).splitlines(), {}
        match rng.choice(["plain", "title", "units", "types", "none", "unsaid"]):
            case "title":
                lines[:0] = ["Calls of December", ""]
            case "units":
                lines.insert(1, sep.join(["(local)", "sec", "[flag]", ""]))
            case "types":
                lines.insert(1, sep.join(["DATETIME", "INTEGER", "BOOLEAN", "VARCHAR(9)"]))
            case "none":
                lines, options = lines[1:], {"names": ["arrival", "wait", "abandoned", "team"]}
            case "unsaid":
                lines = lines[1:]
        content = (
            rng.choice(["\n", "\r\n"])
            .join(lines)
            .encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        )
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*is not UTF-8")
                found = model(FORMULA, read(content, **options)).table
        except tfh.TFHazardsError:
            outcomes.append(False)
            continue
        assert_same_table(found, clean)
        assert (found.excluded, found.days.tolist()) == (clean.excluded, clean.days.tolist())
        outcomes.append(True)
    assert np.mean(outcomes) > 0.75


@pytest.mark.parametrize(
    ("content", "columns", "rows"),
    [
        ("Wait,Result\n1m 5s,Abandoned\n0m 3s,Answered\n", ["wait", "result"], 2),
        ("Agent,Queue\nAnn,Sales\nBob,Help\nCy,Loans\n", ["agent", "queue"], 3),
        ("wait,gone\nunknown,maybe\n5,1\n7,0\n", ["wait", "gone"], 3),
        ("origin,connect\nINTEGER,INTEGER\n100,105\n200,0\n", ["origin", "connect"], 2),
        ("date,time\nyyyy-mm-dd,hh:mm\n2024-01-02,9:00\n2024-01-03,9:05\n", ["date", "time", "arrival"], 2),
        ("Report,January\nwait,gone\n5,1\n7,0\n", ["wait", "gone"], 2),
        ("Call,Call,Agent\nlength,gone,name\n5,1,Ann\n7,0,Bob\n", ["length", "gone", "name"], 2),
    ],
)
def test_the_header_is_never_a_row_of_data_types_or_units(read, content, columns, rows):
    frame = read(content)
    assert (list(frame), len(frame)) == (columns, rows)


@pytest.mark.parametrize("last", ["25,3,", "Total,3,", "25,3,All"])
def test_a_totals_row_is_named_by_its_line(read, last):
    with pytest.warns(tfh.TFHazardsWarning, match="line 6 is a row of totals"):
        frame = read(f"wait,gone,queue\n5,1,a\n9,0,Total\n7,1,a\n4,1,b\n{last}\n")
    assert (frame.wait.tolist(), frame.attrs["excluded"]) == ([5, 9, 7, 4], {"totals": 1})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("uniqueid", ["1700000000.1", "1700000001.20"]),
        ("ref", ["1700000000.1", "1700000000.10"]),
        ("id", ["1e5", "10e4"]),
        ("n", ["007", "7"]),
    ],
)
def test_ids_stay_distinct(read, name, values):
    frame = read(f"{name},wait\n{values[0]},1.5\n{values[1]},1.50\n")
    assert (frame[name].tolist(), frame.wait.tolist()) == (values, [1.5, 1.5])


def test_a_file_with_no_header(read, tmp_path, capsys):
    content = CALLS.to_csv(index=False, header=False)
    with pytest.raises(tfh.FileFormatError, match=r"header=False.*names="):
        read(content)
    assert read(content, header=False).set_axis(list(CALLS), axis=1).to_dict() == CALLS.to_dict()
    with pytest.raises(tfh.FileFormatError, match=r"2 names, but .* 3 columns"):
        read(content, names=["a", "b"])
    for flags in (["--names", "arrival,wait,abandoned"], ["--header", "False", "--names", *CALLS]):
        assert main(["fit", str(tmp_path / "log"), "--formula", FORMULA, *flags]) == 0
        assert str(model(FORMULA, CALLS).fit().summary()) in capsys.readouterr().out


RECORDS = [
    {
        "ContactId": 2**60 + 1,
        "Queue": {"Duration": 5, "EnqueueTimestamp": "2024-03-13T09:00:00Z"},
        "Agent": None,
    },
    {
        "ContactId": 2**60 + 2,
        "Queue": {"Duration": 7.5, "EnqueueTimestamp": "2024-03-13T09:10:00Z"},
        "Agent": {"Name": "Ann"},
        "Tags": ["a"],
    },
]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(map(json.dumps, RECORDS)),
        "".join(map(json.dumps, RECORDS)),
        json.dumps(RECORDS, indent=1),
        json.dumps({"Contacts": RECORDS}),
    ],
    ids=["lines", "run together", "array", "wrapped"],
)
def test_json(read, content):
    frame = read(content)
    assert (frame.contactid.nunique(), "agent" in frame) == (2, False)
    arrival = 'tod(queue_enqueuetimestamp, 1h, tz="Asia/Tokyo")'
    formula = f"Surv(queue_duration, agent_name.isna()) ~ {arrival} * dur(10s)"
    table = model(formula, frame).table
    assert (str(table.events.index[0]), table.counts.sum(), table.exposure.iloc[0, 0]) == (
        "18:00:00",
        1,
        12.5,
    )


def test_json_that_is_cut_short(read):
    content = "\n".join(map(json.dumps, RECORDS))[:-9]
    with pytest.raises(tfh.FileFormatError, match="line 2 is not valid JSON"):
        read(content)
    with pytest.warns(tfh.TFHazardsWarning, match="line 2"):
        assert len(read(content, on_bad_lines="warn")) == 1


EVENTS = """0|NONE|NONE|NONE|QUEUESTART|
1|1.1|sales|NONE|ENTERQUEUE||555|1
2|1.10|sales|NONE|ENTERQUEUE||556|2
6|1.1|sales|Ann|RINGNOANSWER|5000
9|1.1|sales|Bob|CONNECT|8|1.2|2
32|1.10|sales|NONE|EXITWITHTIMEOUT|1|2|30
32|1.10|help|NONE|ENTERQUEUE||556|1
40|1.3|help|NONE|ENTERQUEUE||557|2
44|1.10|help|NONE|ABANDON|1|1|12
47|1.3|help|NONE|EXITWITHKEY|9|1
50|1.4|help|NONE|ENTERQUEUE||558|1
50|1.4|help|Cy|CONNECT|0|1.5|0
69|1.1|sales|Bob|COMPLETECALLER|8|60|1
95|1.4|help|Cy|BLINDTRANSFER|200|inside|0|45|1"""
STAYS = {
    "wait": [8, 30, 12, 7, 0],
    "abandoned": [False, False, True, False, False],
    "answered": [True, False, False, False, True],
    "outcome": ["CONNECT", "EXITWITHTIMEOUT", "ABANDON", "EXITWITHKEY", "CONNECT"],
    "queue": ["sales", "sales", "help", "help", "help"],
    "call_id": ["1.1", "1.10", "1.10", "1.3", "1.4"],
    "service_time": [60, -1, -1, -1, 45],
}


def queue_log(events):
    return "\n".join(
        f"{1_700_000_000 + int(line.partition('|')[0])}|{line.partition('|')[2]}" for line in events
    )


@pytest.mark.parametrize("form", ["file", "table", "newest first", "table with no header"])
def test_queue_log_gives_a_row_for_each_stay(read, form):
    content = queue_log(EVENTS.splitlines())
    if form != "file":
        names = ["time", "callid", "queuename", "agent", "event", *(f"data{n}" for n in range(1, 6))]
        table = pd.DataFrame([line.split("|") for line in content.splitlines()], columns=names)
        table["time"] = pd.to_datetime(table.time.astype(int), unit="s")
        content = table[:: -1 if form == "newest first" else 1].to_csv(index=False, header="no" not in form)
    frame = read(content)
    assert frame.drop(columns="arrival").fillna(-1).to_dict("list") == STAYS
    assert (frame.arrival.dt.tz_localize(None) - pd.Timestamp(1.7e18)).dt.seconds.tolist() == [
        1,
        2,
        32,
        40,
        50,
    ]


def test_stays_cut_by_the_ends_of_a_queue_log_are_counted(read):
    events = [*EVENTS.splitlines()[2:-6], "5000|2.1|help|NONE|ENTERQUEUE||5|1", "5020|NONE|help|Cy|PAUSE|"]
    with pytest.warns(
        tfh.TFHazardsWarning, match="began before the log.*: 1; whose ending.*: 2; still waiting.*: 1"
    ):
        frame = read(queue_log(events))
    assert frame[["outcome", "wait"]].to_numpy().tolist() == [["EXITWITHTIMEOUT", 30], ["STILLWAITING", 20]]
    assert frame.attrs["excluded"] == {"began before the log": 1, "no ending": 2}
    with pytest.raises(tfh.FileFormatError, match="line 15 is not time"):
        read(queue_log(EVENTS.splitlines()) + "\n17000001")
