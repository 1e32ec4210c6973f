"""Test the reader on made-up files that resemble the exports of loggers and data services."""

import gzip
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from vega_datasets import local_data

import mogptk_mohsm as mm
from mogptk_mohsm._tables.dataset.clock import Clock
from mogptk_mohsm._tables.files import unpacking

FILES = Path(__file__).parent / "files"
HOURS = "2023-03-14T00", "2023-03-14T05"
DAYS = "2023-03-10", "2023-03-15"
# Each file has its first and last time, and each channel's number of values. Channels that are
# only named, in one string, have six values each.
EXPECTED = {
    "sentinel.csv": (*HOURS, {"air": 4, "soil": 5}),
    "date_plus_hour.csv": ("2023-03-14T21", "2023-03-15T02", "load price"),
    "year_doy.csv": ("2022-12-29", "2023-01-03", "air damp"),
    "year_quarter.csv": ("2021-01", "2022-04", "gdp jobs"),
    "year_by_month.csv": ("2018-01", "2021-12", {"value": 48}),
    "first_date_column_constant.csv": ("2023-03-14T01", "2023-03-14T04", {"temp": 4, "hum": 4}),
    "frame_hour_column.csv": (0, 29, {"a": 28, "b": 29}),
    "clock_min_sec.csv": (0.5, 50.5, "pulse spo2"),
    "compact_minutes.csv": ("2022-12-31T22:30", "2023-01-01T01", "air heat"),
    "compact_months.csv": ("2022-10", "2023-03", "sales costs"),
    "compact_days_named_yyyymmdd.txt": ("2022-12-29", "2023-01-03", "air rain"),
    "clock_midnight.csv": (86220, 86520, "pulse spo2"),
    "yy_mm_dd.csv": ("2023-03-14", "2023-03-19", "a b"),
    "two_digit_year_old.csv": ("1966-06-15", "1971-06-15", "a b"),
    "unix_ms.csv": (1678752000000, 1678752300000, "cpu mem"),
    "unix_s.csv": (1678752000, 1678752300, "cpu mem"),
    "units_row_plain.csv": (*HOURS, "depth flow"),
    "units_row_rdb_daily.txt": (*DAYS, "11_00060"),
    "units_row_logger.dat": (*HOURS, {"AirT_Avg": 6, "Wind_Max": 5}),
    "units_row_buoy.txt": (
        "2023-03-14T00:50",
        "2023-03-14T05:50",
        {"wind": 6, "gust": 5, "air": 6},
    ),
    "ticker_header_one.csv": (*DAYS, "Close High Volume"),
    "aligned_blank_cell.txt": (*DAYS, {"air": 5, "soil": 6, "rain": 6}),
    "long_bands.csv": (59000.1, 59009.69, {"g": 4, "r": 4}),
    "long_two_keys.csv": (
        "2023-03-10",
        "2023-03-13",
        {f"{site} {what}": 4 for site in ("east", "west") for what in ("temp", "pressure")},
    ),
    "counter_columns.csv": (*HOURS, "level"),
    "wide_years.csv": (2015, 2019, {"Aland": 4, "Borland": 5, "Corland": 5}),
    "wide_quarters.tsv": ("2020-01", "2020-10", {"AA": 3, "BB": 4}),
    "period_M01.csv": ("2020-01", "2020-06", "a b"),
    "period_space_Q.csv": ("2020-01", "2021-04", "a b"),
    "period_Q.csv": ("2020-01", "2021-04", "a b"),
    "period_week.csv": ("2019-12-30", "2020-02-03", "a b"),
    "mon_yy.csv": ("2021-01", "2021-06", "a b"),
    "year_monthname.csv": ("2022-01", "2022-06", "rain sun"),
    "clock_elapsed.csv": (22.5 * 3600, 27.5 * 3600, "pulse spo2"),
    "named_no_time.csv": (0, 5, "Fp1 Fp2 Cz"),
    "money_percent.csv": ("2023-03-14", "2023-03-19", "Close Volume Change"),
    "bzip_level1.csv.bz2": (*HOURS, "a b"),
    "zipped.csv.zip": (*HOURS, "a b"),
    "table.parquet": (*HOURS, "a b"),
    "records.json": (*DAYS, "a b"),
}


def read(source, **options):
    """Return the data set, and the messages of all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dataset = mm.read_table(source, **options)
    assert all(warning.category is UserWarning for warning in caught)
    return dataset, "\n".join(str(warning.message) for warning in caught)


def times(dataset):
    """Return the times of all rows of the table that the data set was read from."""
    clock = Clock(dataset)
    return clock.dates(clock.to_common(0, dataset[0].X_pred)[:, 0])


def write_table(tmp_path, text):
    """Return the path of a new file that holds the text."""
    path = tmp_path / "table.csv"
    path.write_text(text)
    return path


@pytest.mark.parametrize("name", EXPECTED)
def test_exports_read_right(name):
    first, last, counts = EXPECTED[name]
    dataset = read(FILES / name)[0]
    if isinstance(counts, str):
        counts = dict.fromkeys(counts.split(), 6)
    assert {channel.name: len(channel.Y) for channel in dataset} == counts
    ends = [np.datetime64(end) if isinstance(end, str) else end for end in (first, last)]
    assert list(times(dataset)[[0, -1]]) == ends


@pytest.mark.parametrize(
    ("name", "channel", "values"),
    [
        ("clock_midnight.csv", "pulse", [60, 61, 62, 63, 64, 65]),
        ("units_row_rdb_daily.txt", "11_00060", [40, 41, 42, 43, 40, 41]),
        ("long_entity.csv", "sensor.hall_power", [950, 951, 952, 953]),
        ("wide_quarters.tsv", "AA", [1.5, 1.7, 2.1]),
    ],
)
def test_values_stay_with_their_times(name, channel, values):
    assert read(FILES / name)[0][channel].Y.tolist() == values


def test_gap_codes_are_announced_and_other_far_values_are_doubted(tmp_path):
    assert "-9999" in read(FILES / "sentinel.csv")[1]
    assert read(FILES / "sentinel.csv", na_values=False)[0]["air"].Y.min() == -9999
    values = [3.1, 2.7, -200, -200, 3.4, 2.2, 2.9, 3.0]
    path = write_table(tmp_path, "time,a\n" + "".join(f"{t},{y}\n" for t, y in enumerate(values)))
    dataset, messages = read(path)
    assert len(dataset[0].Y) == 8 and "-200" in messages and "na_values=" in messages
    assert len(read(path, na_values=-200)[0][0].Y) == 6


def test_an_air_pressure_of_999_9_is_data(tmp_path):
    path = write_table(tmp_path, "time,p\n0,997.2\n1,998.4\n2,999.9\n3,998.8\n4,996.1\n")
    assert read(path)[0][0].Y.max() == 999.9


def test_options_settle_the_time():
    dataset = read(FILES / "unix_ms.csv", unix_time="ms")[0]
    assert times(dataset)[-1] == np.datetime64("2023-03-14T00:05")
    dataset = read(FILES / "yy_mm_dd.csv", date_format="%d-%m-%y")[0]
    assert times(dataset)[0] == np.datetime64("2014-03-23")


def test_repeated_names_and_a_missing_time_are_worked_out(tmp_path):
    dataset = read(write_table(tmp_path, "t,a,a\n1,2.5,3.5\n2,2.1,3.1\n"))[0]
    assert dataset.get_names() == ["a (column 2)", "a (column 3)"]
    dataset, messages = read(write_table(tmp_path, "u,v\n3,1\n1,2\n2,0\n"))
    assert dataset[0].Y.tolist() == [3, 1, 2] and "row number" in messages and "x=" in messages


def test_a_numeric_key_and_error_bars(tmp_path):
    rows = [(t, k, 10.0 * k + t / 8, 0.25) for t in range(5) for k in (7, 9)]
    frame = pd.DataFrame(rows, columns=["time", "probe", "flux", "sigma"])
    dataset = read(frame, key="probe", error_bars={"flux": "sigma"})[0]
    assert [channel.Y[0] for channel in dataset] == [70, 90]
    assert dataset[1].Y_err.tolist() == [0.25] * 5
    assert read(FILES / "long_bands.csv")[0]["g"].Y_err.max() <= 0.05


@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "#DIV/0!"), ("=B2*2", "formula")])
def test_a_workbooks_errors_and_uncomputed_formulas_are_reported(tmp_path, cell, message):
    book = openpyxl.Workbook()
    for row in (["time", "a"], [0, 1.5], [1, cell], [2, 2.5], [3, 2.0]):
        book.active.append(row)
    path = tmp_path / "book.xlsx"
    book.save(path)
    with pytest.raises(ValueError, match=message):
        mm.read_table(path)


def test_too_large_a_table_is_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="more than 20,000 columns"):
        mm.read_table(write_table(tmp_path, "1.5," * 20_001 + "1\n" + "2.5," * 20_001 + "1\n"))
    monkeypatch.setattr(unpacking, "MAX_BYTES", 1000)
    text = b"time,a\n" + b"1,2\n" * 1000
    (tmp_path / "a.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
    for name in ("a.gz", "a.zip"):
        with pytest.raises(ValueError, match="more than 1,000 bytes when unpacked"):
            mm.read_table(tmp_path / name)


def test_a_long_file_reads_like_its_frame_and_reports_a_late_fault(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(30_000, 2)).round(4), columns=["a", "b"])
    frame.insert(0, "time", pd.date_range("2020-01-01", periods=len(frame), freq="min"))
    frame.loc[25_000:25_010, "a"] = np.nan
    text = frame.to_csv(index=False, sep=";", decimal=",")
    from_file = read(write_table(tmp_path, text))[0]
    from_frame = read(frame)[0]
    for file_channel, frame_channel in zip(from_file, from_frame, strict=True):
        assert np.array_equal(file_channel.X, frame_channel.X)
        assert np.array_equal(file_channel.Y, frame_channel.Y)
    with pytest.raises(ValueError, match="row 30002, column 'b': 'oops'"):
        mm.read_table(write_table(tmp_path, text + "2021-01-01 00:00:00;1;oops\n"))


@pytest.mark.slow
@settings(max_examples=300)
@given(
    name=st.sampled_from(sorted(path.name for path in FILES.iterdir())),
    place=st.floats(0, 1),
    cut=st.sampled_from([0, 1, 3, 20, 10**6]),
    junk=st.binary(max_size=3)
    | st.sampled_from([b"\n", b",", b'"', b" ", b"-", b"9", b"\t", b":"]),
)
def test_a_damaged_table_reads_or_gets_a_clear_error(tmp_path_factory, name, place, cut, junk):
    raw = (FILES / name).read_bytes()
    start = int(place * len(raw))
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(raw[:start] + junk + raw[start + cut :])
    try:
        dataset = read(path)[0]
    except ValueError as error:
        assert len(str(error)) > 15
    else:
        assert all(np.isfinite(c.Y).all() and np.isfinite(c.X).all() for c in dataset)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("seattle_weather", ["date", "precipitation", "temp_max", "temp_min", "wind", "weather"]),
        ("seattle_weather", ["date", "precipitation", "weather"]),
        ("ohlc", ["date", "open", "high", "low", "close", "signal"]),
    ],
)
def test_a_label_on_each_row_is_no_key(name, columns):
    assert read(getattr(local_data, name)()[columns])[0].get_names() == columns[1:-1]


def test_a_key_in_two_spellings_is_reported(tmp_path):
    text = (FILES / "long_two_keys.csv").read_text().replace("east", "EAST", 1)
    assert "spelled differently" in read(write_table(tmp_path, text))[1]


def test_an_hour_beside_a_date_that_is_a_plain_number_is_doubted(tmp_path):
    text = "date,hour,load\n44999,22,1.5\n44999,23,1.7\n45000,0,1.2\n45000,1,1.4\n"
    assert "'date' holds no dates" in read(write_table(tmp_path, text))[1]
