"""A night's file is read as the model's table was, however little it shows by itself."""

import gzip
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nightly import readings

import mogptk_mohsm as mm
from mogptk_mohsm._cli.new_rows import read_new_rows

HISTORY = readings().to_csv()


@pytest.fixture
def read(tmp_path):
    """Return a function that gives the new file's readings by channel, with their times."""

    def read(new, history=HISTORY, **options):
        for name, content in (("history", history), ("new", new)):
            raw = content if isinstance(content, bytes) else content.encode()
            (tmp_path / name).write_bytes(raw)
        with warnings.catch_warnings(action="ignore"):
            known = mm.read_table(tmp_path / "history", **options)
        table = read_new_rows(tmp_path / "new", known, {})
        if table is None:
            return None
        times = table.inputs[0].astype(str).to_numpy()
        return {
            name: pd.Series(channel.values, times[channel.points]).dropna().to_dict()
            for name, channel in table.channels.items()
        }

    return read


@pytest.mark.parametrize(
    "content",
    [
        "",
        "\r\n\r\n",
        "\ufeff",
        "[]",
        "time,a,b",
        '"time";"a";"b"\r\n;;\r\n',
        "Export of 2024-05-07\n\ntime,a,b\n,m3/s,m\n# 0 rows\n",
        "time a b\n",
        "time,a,b\n".encode("utf-16"),
        gzip.compress(b"time,a,b\n", mtime=0),
        "time,a,b\n2024-05-07 00:00,,\n2024-05-07 01:00,NA,\n",
        "time,a,b\n2024-05-07 00:00,-9999,-9999\n",
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:left out", "ignore:read -9999")
def test_a_file_without_readings_is_an_empty_night(read, content):
    assert read(content) is None


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_a_binary_table_may_be_empty_too(read, writer, tmp_path):
    getattr(readings()[:0], writer)(tmp_path / "empty.xlsx")
    assert read((tmp_path / "empty.xlsx").read_bytes()) is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<html>Service unavailable</html>", "no numbers"),
        ("<p>There was a fault at this time</p>", "no numbers"),
        ('{"names": ["a", "time", "b"], "rows": [[1.5, 2, 2.5]]}', "no list of records"),
        ("when,c,d\n", "no numbers"),
        ("time,c\n2024-05-07 00:00,1.5\n", "none of the model's channels"),
        ("time,a,b\n2024-05-07 00:00,ERR,ERR\n", "no column of numbers"),
        ("time,a,b\n45419.5,1.5,2.5\n", "numbers such as 45419.5"),
        ("time,a,b\nyesterday,1.5,2.5\n", "yesterday"),
        ("time,a,b\n2024-05-07 00:00+02:00,1.5,2.5\n", "only the file's times have a time zone"),
        (gzip.compress(HISTORY.encode(), mtime=0)[:50], "damaged"),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:left out", "ignore:read column")
def test_a_wrong_file_is_not_taken_for_an_empty_night(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="needs paths for pipes")
def test_a_bad_file_from_a_pipe_is_not_taken_for_an_empty_night():
    reader, writer = os.pipe()
    os.write(writer, b"time,a,b\nyesterday,1.5,2.5\n")
    os.close(writer)
    with pytest.raises(ValueError, match="yesterday"):
        read_new_rows(Path(f"/dev/fd/{reader}"), mm.read_table(readings()), {})
    os.close(reader)


@pytest.mark.filterwarnings("ignore:the table has no header", "ignore:left out")
def test_the_header_is_found_when_the_channels_are_named_by_numbers(read):
    history = HISTORY.replace("time,a,b", "time,101,102")
    assert read("time,101,102\n", history) is None
    assert read("time,101,102\n2024-05-07,9,\n", history) == {"101": {"2024-05-07": 9}}


def test_columns_that_the_model_lacks_are_left_out_unread(read):
    new = "time,c,b\n2024-05-07 01:00,1.5,20\n2024-05-07 02:00,broken,21\n"
    with pytest.warns(UserWarning, match=r"left out \['c'\]"):
        assert read(new) == {"b": {"2024-05-07 01:00:00": 20, "2024-05-07 02:00:00": 21}}


@pytest.mark.parametrize(
    ("date_format", "date"), [("%d/%m/%Y", "07/06/2024"), ("%y-%m-%d", "24-06-07")]
)
def test_an_ambiguous_date_is_read_like_those_before(read, date_format, date):
    history = readings()[:36].set_axis(pd.date_range("2024-05-01", periods=36, name="time"))
    new = read(f"time,a\n{date},1.5\n", history.to_csv(date_format=date_format))
    assert new == {"a": {"2024-06-07": 1.5}}


@pytest.mark.parametrize(
    ("separator", "cell", "value"), [(";", "1,234", 1.234), ("\t", "1.234", 1234)]
)
def test_an_ambiguous_number_is_read_like_those_before(read, separator, cell, value):
    history = readings().to_csv(sep=separator, decimal=",")
    new = read(f"time{separator}a\n2024-05-07{separator}{cell}\n", history)
    assert new == {"a": {"2024-05-07": value}}


def test_a_gap_code_that_only_the_history_reveals_is_a_gap(read):
    history = readings()
    history[10:20] = -200
    new = read("time,a,b\n2024-05-07,-200,20.5\n", history.to_csv())
    assert new == {"b": {"2024-05-07": 20.5}}


def test_the_stated_encoding_and_sheet_are_remembered(read, tmp_path):
    history = HISTORY.replace("time,a", "time,výška ř").encode("cp1250")
    new = "time,výška ř\n2024-05-07,1.5\n".encode("cp1250")
    assert read(new, history, encoding="cp1250") == {"výška ř": {"2024-05-07": 1.5}}
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        (readings() + 100).to_excel(book, sheet_name="raw")
        readings().to_excel(book, sheet_name="checked")
    book = (tmp_path / "book.xlsx").read_bytes()
    assert list(read(book, book, sheet="checked")["a"].values()) == readings()["a"].tolist()


@pytest.mark.parametrize("cell", ["", "0"])
@pytest.mark.filterwarnings("ignore:left out")
def test_a_long_table_keeps_its_channels_when_a_column_is_dead(read, cell):
    history = pd.concat({"north": readings(), "south": readings() + 1}, names=["site"]).to_csv()
    rows = [f"north,2024-05-07 {hour:02}:00,{10 + np.sin(hour):.2f},{cell}" for hour in range(24)]
    new = read("\n".join(["site,time,a,b", *rows]), history)
    assert list(new) == ["north a", "north b"][: 1 + len(cell)]


@pytest.mark.parametrize("options", [{}, {"sampling_rate": 10}])
@pytest.mark.filterwarnings("ignore")
def test_rows_without_times_are_refused_since_they_would_replace_the_first(read, options):
    table = readings().to_csv(index=False)
    with pytest.raises(ValueError, match="only count its own rows"):
        read(table, table, **options)


@pytest.mark.filterwarnings("ignore")
def test_a_channel_is_not_taken_for_the_missing_time(read):
    history = readings().reset_index(drop=True).to_csv(index_label="t")
    with pytest.raises(ValueError, match="lacks the model's time column, 't'"):
        read("a,b\n1.5,20.1\n2.5,20.7\n3.5,19.2\n", history)


def test_times_of_day_alone_are_refused(read):
    with pytest.raises(ValueError, match="which day"):
        read("time,a\n00:00,1.5\n", readings().to_csv(date_format="%H:%M"))


def test_times_without_the_zone_of_the_history_are_refused(read):
    history = readings().tz_localize("Europe/Paris").to_csv()
    with pytest.raises(ValueError, match="only the model's times have a time zone"):
        read("time,a\n2024-05-07 00:00,1.5\n", history)


def test_a_known_channel_is_not_dropped_for_its_text(read):
    with pytest.raises(ValueError, match="row 2, column 'a'.*Remove its unit"):
        read("time,a,b\n2024-05-07 00:00,1.5 m,2.5\n2024-05-07 01:00,1.6 m,2.6\n")


@pytest.mark.filterwarnings("ignore:read column")
def test_serial_dates_are_refused_with_the_flag_that_reads_them(tmp_path):
    known = mm.read_table(readings())
    (tmp_path / "new").write_text("time,a,b\n45419.25,1.5,2.5\n")
    with pytest.raises(ValueError, match="--unix-time: excel"):
        read_new_rows(tmp_path / "new", known, {})
    table = read_new_rows(tmp_path / "new", known, {"unix_time": "excel"})
    assert list(table.inputs[0]) == [pd.Timestamp("2024-05-07 06:00")]


@pytest.mark.parametrize("time", ["45419.25", "2024-05-07 06:00"])
def test_a_model_of_serial_dates_takes_those_and_dates(read, time):
    history = "time,a\n45418,1.5\n45418.5,2.5\n45419,0.5\n"
    rows = read(f"time,a\n{time},3.5\n", history, unix_time="excel")
    assert rows == {"a": {"2024-05-07 06:00:00": 3.5}}
