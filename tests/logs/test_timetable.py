"""Forecasts and rosters, as planners save them."""

import datetime as dt

import pandas as pd
import pytest

import tfhazards_sm as tfh
from tfhazards_sm.logs.timetable import read_timetable

# 15 and 16 April 2024, a Monday and a Tuesday, at 12:30 and 13:00.
BY_DATE = {"04-15 12:30": 1, "04-15 13:00": 2, "04-16 12:30": 3, "04-16 13:00": 4}


def read(tmp_path, text, what="calls", **options):
    (file := tmp_path / "file.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
    return read_timetable(file, what, **options)


def found(table):
    form = {"date": "%m-%d %H:%M", "weekday": "%a %H:%M", None: "%H:%M"}[table.by]
    rows = table.rows.dropna()
    return dict(zip(pd.to_datetime(rows.start, unit="s").dt.strftime(form), rows.value, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "date,time,calls|2024-04-15,12:30,1|2024-04-15,13:00,2|2024-04-16,12:30,3|2024-04-16,13:00,4",
        "Volume,AHT,Time,Date|4,300,1:00 PM,4/16/2024|1,310,12:30 PM,4/15/2024|3,290,12:30 "
        "PM,4/16/2024|2,5,1:00 PM,4/15/2024",
        "Week "
        "16||Day;Date;Interval;Offered|Mon;15.04.2024;12:30-13:00;1,0|;;13:00-13:30;2,0|"
        "Tue;16.04.2024;12:30-13:00;3|;;13:00-13:30;4|Total;;;10",
        "start,n|2024-04-15 12:30:00,1|2024-04-15 13:00:00,2|2024-04-16 12:30:00,3|2024-04-16 13:00:00,4",
        "start,end,calls|2024-04-15 12:30,2024-04-15 12:59,1|2024-04-15 13:00,2024-04-15 13:29,2|"
        "2024-04-16 12:30,2024-04-16 12:59,3|2024-04-16 13:00,2024-04-16 13:29,4",
        "Interval end,calls|2024-04-15 13:00,1|2024-04-15 13:30,2|2024-04-16 13:00,3|2024-04-16 13:30,4",
        "date,end,start,calls|20240415,12:59,12:30,1|20240415,13:29,13:00,2|20240416,12:59,12:30,3|"
        "20240416,13:29,13:00,4",
        "date,interval,calls|45397,1230,1|45397,1300,2|45398,1230,3|45398,1300,4",
        "2024-04-15,12:30,1|2024-04-15,13:00,2|2024-04-16,12:30,3|2024-04-16,13:00,4",
        ",date,time,n|0,2024-04-15,12:30,1|1,2024-04-15,13:00,2|2,2024-04-16,12:30,3|3,2024-04-16,13:00,4",
        "date,13:00,12:30,Total|2024-04-16,4,3,7|2024-04-15,2,1,3|Total,6,4,10",
        "12:30,13:00,date|1,2,2024-04-15|3,4,2024-04-16",
        "Opens,12:30|queue,day,12:30,13:00|All,2024-04-15,1,2|All,2024-04-16,3,4",
        "Open,12:30,13:30|Date,EndTime,StartTime,Expected,Calls last year|2024-04-15,13:00,12:30,1,9|"
        "2024-04-15,13:30,13:00,2,9|2024-04-16,13:00,12:30,3,9|2024-04-16,13:30,13:00,4,9",
        "queue,start,Calls per half hour|All,2024-04-15 12:30,1|All,2024-04-15 13:00,2|"
        "All,2024-04-16 12:30,3|All,2024-04-16 13:00,4",
        "updated,ASA,date,time,calls,note|2024-04-01 09:10,0:11,2024-04-15,1899-12-30 12:29:59.999,1,|"
        "2024-04-01 09:20,0:15,2024-04-15,13:00,2,|2024-04-01 09:10,0:11,2024-04-16,12:30,3,|"
        "2024-04-01 09:20,0:15,2024-04-16,13:00,4,",
        "time,Tue 16 Apr 2024,Mon 15 Apr 2024,Total|12:30,3,1,4|13:00,4,2,6|,7,3,10",
    ],
)
def test_layouts_of_one_forecast(tmp_path, text):
    table = read(tmp_path, text)
    assert (found(table), set(table.rows.length)) == (BY_DATE, {1800})


def test_a_workbook_with_cells_of_dates_and_times(tmp_path):
    days, times = [dt.datetime(2024, 4, 15), dt.datetime(2024, 4, 16)], [dt.time(12, 30), dt.time(13)]
    grid = pd.DataFrame([[1, 2], [3, 4]], pd.Index(days, name="date"), pd.Index(times, name="time"))
    for frame in (grid, grid.T, grid.stack().to_frame("calls")):
        frame.to_excel(tmp_path / "forecast.xlsx", startrow=2)
        assert found(read_timetable(tmp_path / "forecast.xlsx", "calls")) == BY_DATE


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("hour,staff|9,5|8,4", {"08:00": 4, "09:00": 5}),
        ("time,Sat,Mon|8am,,4|9am,2,5", {"Mon 08:00": 4, "Mon 09:00": 5, "Sat 09:00": 2}),
        (
            "arrival,calls,agents,scheduled,agents_erlang_c|08:00:00,9.5,4,6,7|09:00:00,3,5,7,8",
            {"08:00": 4, "09:00": 5},
        ),
        ("day,8,9,10|Mon,1,2,3", {"Mon 08:00": 1, "Mon 09:00": 2, "Mon 10:00": 3}),
        (
            "day,10:00,11:00,9:00|Mon,2,3,1",
            {"Mon 09:00": 1, "Mon 10:00": 2, "Mon 11:00": 3},
        ),  # sorted as text
        ("time,Available,Overhead|8:00,4,1|9:00,5,1", {"08:00": 4, "09:00": 5}),
        # A night shift as its day lists it, as a calendar does, and as a plan does in any order.
        ("day,22:00,23:00,00:00|Sun,1,2,3", {"Sun 22:00": 1, "Sun 23:00": 2, "Mon 00:00": 3}),
        ("day,00:00,22:00,23:00|Sun,3,1,2", {"Sun 22:00": 1, "Sun 23:00": 2, "Sun 00:00": 3}),
        (
            "weekday,arrival,arrival_rate,agents|Sunday,00:00,0.1,3|Sunday,22:00,0.1,1|Sunday,23:00,0.1,2",
            {"Sun 22:00": 1, "Sun 23:00": 2, "Mon 00:00": 3},
        ),
    ],
)
def test_rosters(tmp_path, text, expected):
    assert found(read(tmp_path, text, "agents")) == expected


def test_the_order_of_day_and_month_is_asked_for_and_a_zone_is_converted(tmp_path):
    text = "date,8:00,9:00|01/04/2024,1,2"
    with pytest.raises(tfh.FileFormatError, match="dayfirst="):
        read(tmp_path, text)
    assert found(read(tmp_path, text, dayfirst=True)) == {"04-01 08:00": 1, "04-01 09:00": 2}
    zoned = read(tmp_path, "time,calls|2024-04-01T12:00:00Z,1|2024-04-01T13:00:00Z,2", tz="America/New_York")
    assert found(zoned) == {"04-01 08:00": 1, "04-01 09:00": 2}


@pytest.mark.parametrize(
    ("text", "what", "message"),
    [
        ("time,queue,calls|8:00,a,1|9:00,a,2|8:00,b,3", "calls", "lines 2 and 4: 08:00 is given twice"),
        ("date,calls|2024-04-15,900|2024-04-16,800", "calls", "no times of day"),
        ("time,agents|8:00,1|9:00,2", "calls", "no column of calls"),
        ("time,calls per hour|8:00,1|8:30,2", "calls", "no column of calls"),
        ("time,low,high|8:00,1,2|9:00,2,3", "calls", "several columns .* 'low', 'high'"),
        ("time,calls,Forecast|8:00,1,2|9:00,2,3", "calls", "several columns"),
        ("time,On phones,Scheduled|8:00,1,2|9:00,2,3", "agents", "several columns"),
        ("time,Full-time agents,Part-time agents,Team|8:00,1,2,7|9:00,2,3,7", "agents", "several columns"),
        ("time,1-Apr,2-Apr|8:00,1,2|9:00,2,3", "calls", "a date with its year"),
        ("time,Agents required,On duty now|8:00,1,2|9:00,2,3", "agents", "several columns"),
        ("time,Calls per hour,Last year|8:00,1,2|9:00,2,3", "calls", "no column of calls"),
        ("Start,Off,agents|8:00,16:00,1|10:00,18:00,2", "agents", "times of day in both 'Start' and 'Off'"),
        ("time,calls|8:00,1|9:00,-2", "calls", "line 3: expected a number of calls, of 0 or more, not -2"),
        ("time,calls|8:00,1|9:00,#REF!|10:00,2", "calls", "line 3: expected a number of calls, not '#REF!'"),
        ("time,agents|8:00,1.5|9:00,2", "agents", "line 2: expected a whole number"),
        ("time,agents|8:00,1|9:00,2|9:6O,2|11:00,1", "agents", "line 4: expected a time"),
        ("time,agents|8:00,1|12:00,2|17:00,2", "agents", "not equally long"),
        ("time,Mon,Tue,Wendsday|8:00,1,2,3|9:00,1,2,3", "agents", "'Wendsday' is no weekday"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, what, message):
    with pytest.raises(tfh.FileFormatError, match=message):
        read(tmp_path, text, what)
