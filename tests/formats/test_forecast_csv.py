"""Forecasts as people save them: each is read right, or refused with its cause and its fix."""

import argparse
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gridmend.cli.forecasts import add_forecast_arguments, forecast_options
from gridmend.formats.forecast import read_forecast, read_profile
from gridmend_contracts import InputError, Network

SITE = Network(
    buses=[{"id": "a", "base_kv": 11}],
    loads=[{"id": "Ward", "bus": "a", "p_kw": [900]}, {"id": "7", "bus": "a", "p_kw": [30]}],
    sources=[{"id": "pv", "bus": "a", "kind": "generator", "technology": "pv", "rating_kw": 50}],
)
START = datetime(2026, 7, 13, 13, tzinfo=UTC)


@pytest.fixture
def read(tmp_path):
    def read(text, *flags, encoding="utf-8", reader=read_forecast):
        parser = argparse.ArgumentParser()
        add_forecast_arguments(parser)
        (path := tmp_path / "plan.csv").write_bytes(text.replace("|", "\n").encode(encoding))
        return reader(path, SITE, forecast_options(parser.parse_args(flags)))

    return read


def table(*times):
    return "time;load:Ward|" + "|".join(f"{time};{10 * n + 10}" for n, time in enumerate(times))


@pytest.mark.parametrize(
    "text",
    [
        'time,load:Ward|2026-07-13T13:00Z,"1,200.5"|2026-07-13T14:00Z,900',
        "sep=;|Été, 26||Zeit;LOAD:ward (kW);|13.07.2026 13:00;1.200,5;|;;|13.07.2026 14:00;900;",
        "load:ward [MW]\tDate\tTime|1,2005\t7/13/26\t1:00 PM|0,9\t\t2:00 PM|2,1\tTotal\t",
        "Timestamp;Ward;Remarks|;W;|13 Jul 2026 1 pm;1\u202f200\u202f500;x|13 Jul 2026 2 pm;9e5;",
        ",load:Ward_kw|2026-07-13 14:00:00+00:00,900|2026-07-13 13:00:00+00:00,1200.5",
        "Hour ending,Load.Ward kWh|2026/07/13 14:00,1200.5|2026/07/13 15:00,900",
        "time (UTC+02:00),load:Ward|2026-07-13 15:00,1'200.5 kW|2026-07-13 15:59:59,900 kW",
        "time,load:Ward\uff08K W\uff09|2026-07-13 13:00,1200.5|2026-07-13 14:00,900",
        "Year,Month,Day,Hour,Minute,load:Ward|2026,7,13,13,0,1200.5|2026,7,13,14,0,900",
        "date,hour,load:Ward|2026-07-13,13,1200.5|# checked|2026-07-13,14,900|Source: 2026 survey",
        "start,end,load:Ward|2026-07-13 13:00,2026-07-13 14:00,1200.5|2026-07-13 14:00,x,900",
        "date,time,load:Ward|2026-07-13,13:00-14:00,1200.5|2026-07-13,14:00-15:00,900",
        "date;time;load:Ward|2026-07-13 00:00:00;13.00;1200.5|2026-07-13 00:00:00;14.00;900",
    ],
)
def test_layouts_and_numbers(read, text):
    forecast = read(text, encoding="utf-16")
    assert (forecast.start, forecast.period_min) == (START, 60)
    assert forecast.p_kw == {"load:Ward": (1200.5, 900)}


@pytest.mark.parametrize(
    "spelling",
    [
        *("Monday, July 13th, 2026 at 1:00 p.m.", "13. Juli 2026 15:00 MESZ", "13-Jul-26 13:00"),
        *(
            "lun. 13 juil. 2026 13h00",
            "Mon Jul 13 13:00:00 2026",
            "13.7.26 13.00",
            "20260713T1300Z",
        ),
        *("46216,54167", "1783947600", "1783947600000", "202607131300", "2026-07-13 09:00 -0400"),
        *(
            "2026年7月13日 13:00",
            "13:00 13/07/2026",
            "2026-07-13T15:00:00.000+02:00[Europe/Berlin]",
        ),
    ],
)
def test_spellings_of_a_time(read, spelling):
    assert read(table(spelling)).start == START


def test_the_next_day_settles_the_order_of_a_date(read):
    assert read(table("01/02/2026 23:00", "02/02/2026 00:00")).start.month == 2
    assert read(table("01/02/2026 23:00", "01/03/2026 00:00")).start.month == 1
    assert read(table("01/02/2026 23:00"), "--date-order", "dmy").start.month == 2
    assert read("time (mm/dd/yyyy hh:mm),7|01/02/2026 23:00,5").start.month == 1


@pytest.mark.parametrize(
    ("text", "flags", "kw"),
    [
        ("time;Ward;7|0:00;1.234;2,5", (), 1234),
        ("time;Ward;7|0:00;1.234;0.500", (), 1.234),
        ("time,Ward|0:00,1.234", (), 1.234),
        ("time;Ward|0:00;1,234", ("--decimal", "point"), 1234),
    ],
)
def test_another_number_or_a_flag_settles_the_decimal_mark(read, text, flags, kw):
    assert read(text, *flags).p_kw["load:Ward"] == (kw,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            table("01/02/2026 10:00"),
            "line 2: .* 1 February 2026 or 2 January 2026; give --date-order",
        ),
        (table("13/02/2026 10:00", "02/14/2026 10:00"), "line 3: .* order of the rows above"),
        ("time;Ward|0:00;1.234", "line 2: '1.234' could be 1.234 or 1234; give --decimal"),
        ("time;Ward|0:00;1.5|1:00;2,5", "line 3, column 'Ward': '2,5' .* '1.5' on line 2"),
        ("time,Ward|0:00,12,5", "line 2: it has 3 cells"),
        ("time,Ward|0:00,about 5", "line 2, column 'Ward': 'about 5' is not a number"),
        ("time,Ward|0:00,5 MW", r"end the heading with \(MW\)"),
        ("time,Ward|0:00,1e999", "over the limit"),
        ("time,load:wart|0:00,5", "line 1: there is no load 'wart' .did you mean 'Ward'"),
        ("time,Ward,load:ward|0:00,5,6", "columns 2 and 3 are both for load:Ward"),
        ("time,load:Ward (%)|0:00,5", "is in '%'"),
        ("time,pv|0:00,-5", "source:pv is negative"),
        ("load:Ward,load:7|5,6|6,7", "line 1: no column is headed `time`"),
        (table("2026-10-25 02:00", "2026-10-25 02:00"), "line 3: .* line 2; .* give --time-zone"),
        (table("2026-07-01 02:00 CST"), "time zone CST, which could mean several times"),
        (table("2026-07-01 02:00Z", "2026-07-01 03:00"), "line 3: .* has no offset"),
        (table("0:00", "1:00", "2:00", "3:00", "4:20", "5:20"), "line 6: .* use equal periods"),
        (table("2026-07-01 0:00", "2026-07-01 1:00", "2027-07-01 2:00"), "line 4: .* 365 days"),
        (table("2026-07-01", "2026-07-02"), "add times of day"),
        (table("0:00", "1:00", "9:00"), "no values from .* 02:00 to .* 09:00"),
        (table("0:00", "soon", "2:00"), "line 3: 'soon' is not a time"),
        (table("0:00", "1:00", "2:00").replace("2:00", "2:70"), "line 4: '2:70' is not a time"),
        ('time,Ward|0:00,"5|1:00,6', "line 2"),
        ("time,Ward", "no rows"),
        ("hello", "no row has the headings"),
        ("", "empty"),
    ],
)
def test_a_bad_or_ambiguous_file_names_the_cause(read, text, message):
    with pytest.raises(InputError, match=rf"plan\.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize("period_min", [15, 60])
@pytest.mark.parametrize("night", [(3, 28), (10, 24)])
@pytest.mark.parametrize("backwards", [False, True])
def test_the_clocks_change(read, night, period_min, backwards):
    berlin, first = ZoneInfo("Europe/Berlin"), datetime(2026, *night, 22, tzinfo=UTC)
    times = [(first + timedelta(minutes=period_min * n)).astimezone(berlin) for n in range(24)]
    rows = [f"{time:%d.%m.%Y %H:%M};{n}" for n, time in enumerate(times)]
    text = "|".join(["time;7", *rows[:: -1 if backwards else 1]])
    profile = read(text, "--time-zone", "europe/berlin", reader=read_profile)
    assert profile.p_kw["load:7"].tolist() == list(range(24))
    assert [profile.time_of(n).isoformat() for n in range(24)] == [t.isoformat() for t in times]
    assert not any("filled" in note for note in profile.notes)


def test_the_hour_that_spring_skips(read):
    with pytest.raises(InputError, match=r"does not exist .* --time-zone UTC\+01:00"):
        read(table("2026-03-29 01:00", "2026-03-29 02:00"), "--time-zone", "Europe/Berlin")
    notes = read(table("2026-03-29 00:00", "2026-03-29 01:00", "2026-03-29 03:00")).notes
    assert any("if the clocks changed then" in note for note in notes)


def test_hours_from_1_to_24_are_ends(read):
    for times in (range(1, 25), range(1, 49), [f"2026-07-01 {h:02}:00" for h in range(1, 25)]):
        forecast = read(table(*times))
        assert (forecast.start.hour, forecast.p_kw["load:Ward"][0]) == (0, 10)
    assert read(table(*range(48))).start.hour == 0
    assert read(table("23:00", "0:00"), "--start", "2026-07-13T23:00").p_kw["load:Ward"] == (10, 20)


def test_gaps_are_filled_and_said(read):
    sun = [max(0, 6 - abs(hour % 24 - 12)) for hour in range(48)]
    rows = [f"{hour},{hour},{'' if 28 < hour < 45 else sun[hour]}" for hour in range(48)]
    rows[3] = "3,#N/A,-0.1"
    del rows[9:11]
    forecast = read("|".join(["hour,7,pv", *rows]))
    assert forecast.p_kw["load:7"] == tuple(range(48))
    assert forecast.p_kw["source:pv"] == tuple(sun)
    for words in ("no row: 2001-01-01 09:00", "load:7 on line 5", "13 more", "them: load:Ward"):
        assert words in " ".join(forecast.notes)


def test_periods_are_held_within_five_minutes_and_an_hour(read):
    minutes = read(table(*(f"0:{minute:02}" for minute in range(10))))
    assert (minutes.period_min, minutes.p_kw["load:Ward"]) == (5, (30, 80))
    assert read(table("0:00", "2:00")).p_kw["load:Ward"] == (10, 10, 20, 20)
    assert read(table("0:00", "0:30"), "--period", "60").p_kw["load:Ward"] == (15,)
    assert read("time,7 (kWh)|0:00,5|0:15,6").p_kw["load:7"] == (20, 24)


def test_a_year_is_a_profile_and_a_week_of_it_is_a_forecast(read):
    text = "hour,7|" + "|".join(f"{hour},{hour % 50}" for hour in range(8760))
    assert read(text, reader=read_profile).p_kw["load:7"] == pytest.approx(np.arange(8760) % 50)
    week = read(text)
    assert week.periods == 168 and "only 168 of its 8760 hours" in week.notes[-1]
    assert read(text, "--start", "2026-01-02T02:00", "--hours", "2").p_kw["load:7"] == (26, 27)
    with pytest.raises(InputError, match="the file runs from 2026-07-13 13:00"):
        read(table(START), "--start", "2026-07-14")


def test_damaged_files_raise_only_input_errors(read):
    draw, whole = np.random.default_rng(0), table(*(f"13/07/2026 {h}:00" for h in range(4)))
    outcomes = set()
    for _ in range(200):
        letters = list(whole)
        for at in draw.integers(len(letters), size=3):
            letters[at] = draw.choice([*'0129:;,./-+"|eTZ²', "", "99999", "٣"])
        try:
            outcomes.add(read("".join(letters)).periods > 0)
        except InputError:
            outcomes.add(False)
    assert outcomes == {True, False}
