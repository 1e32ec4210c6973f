"""Test the reader on made-up files with the quirks of real exports, such as flags and totals."""

import datetime
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT

import mogptk_mohsm as mm
from mogptk_mohsm._tables.results.writing import as_csv

FILES = ROOT / "tests" / "tables" / "lookalikes"
# Each file has its first time, each channel's number of points, and a phrase from its warnings.
EXPECTED = {
    "category_code_columns.csv": ("2021-06-03", [96, 96], "Cloud Type"),
    "censored_by_band.csv": (2459311.01402, [15, 14, 12], "censored"),
    "censored_cells.csv": ("2017-05-01", [38, 38, 40, 30], "10 cells"),
    "colon_stamp_and_legend.csv": ("2019-05-02 00:10", [48] * 5, "notes below the data"),
    "gap_code_minus_200.csv": ("2011-05-16 07:00", [45, 45, 44, 45, 45, 45], "-200 as gaps"),
    "gap_code_minus_one.csv": ("1902-01-01", [120, 80, 80], "-1 as gaps"),
    "gap_codes_header_in_comments.txt": ("1981-03-01", [45, 48, 48, 33], "average"),
    "gap_codes_per_column.txt": ("2021-10-14", [45, 45, 45, 24, 24, 24, 46, 46, 48], "VIS"),
    "interval_from_until.csv": ("2023-02-03 06:00", [29, 29], "day to come first"),
    "interval_times.csv": ("2022-03-14", [48, 47, 46], "Marine"),
    "long_by_band_zero_point.dat": (57990.0, [10, 10, 10, 10], "error bars"),
    "nines_differ_by_column.tsv": ("2020-11-17 03:00", [47, 40, 46, 48], "99.9, 999"),
    "numbered_monitors.csv": ("2016-02-01", [24, 4, 8, 24], "identifier"),
    "packet_counter_wraps.csv": ("2024-07-19 14:03:10", [96] * 3, "as a counter"),
    "padded_metadata_rows.csv": ("2021-06-03", [96, 96], ""),
    "quality_fraction_columns.xlsx": ("2012-04-01", [40, 40, 36, 40], "LE_F_MDS_QC"),
    "quality_level_columns.txt": ("2019-09-10", [38, 38, 40, 40, 40, 40], "QN_4"),
    "quality_period_column.csv": ("2015-02-01", [42], "Period"),
    "rate_and_labels_in_comments.txt": (0.0, [80] * 3, "sampling_rate=50"),
    "rows_without_time.csv": ("2021-08-03 06:02:41", [43], "without a time"),
    "sparse_channel_at_stride.csv": ("2022-09-13", [288, 288, 48, 48], ""),
    "station_lines_above_no_header.dat": ("2018-03-04 15:00", [90] * 3, "as the minute"),
    "trailing_remarks.txt": ("2018-01-01", [30, 30, 30], "remark"),
    "trailing_remarks_and_marks.txt": ("2013-01-01", [36, 36, 33, 36, 31], "remark"),
    "two_line_comment_header_small_codes.txt": ("1990-01-01", [72, 72, 54, 54, 54], "-0.99 as"),
    "wrapping_counter.txt": ("2023-04-18 10:15:02.120", [800, 800, 800], "counter"),
    "year_day_decimal_hour.txt": ("2006-06-09 00:30", [56, 58, 60, 60], "-9999"),
}


def read(source, **options):
    """Return the data set, and the messages of all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dataset = mm.read_table(source, **options)
    return dataset, " ".join(str(warning.message) for warning in caught)


def table(rows=40):
    """Return a daily frame with the two channels "a" and "b"."""
    x = np.arange(rows)
    times = pd.date_range("2024-01-01", periods=rows, name="time")
    return pd.DataFrame({"a": np.sin(x).round(2), "b": np.cos(x).round(2)}, times)


def counts(dataset):
    """Return the number of points in each channel, by its name."""
    return {channel.name: len(channel.Y) for channel in dataset}


@pytest.mark.parametrize("name", sorted(path.name for path in FILES.iterdir()))
def test_an_export_is_read_as_it_was_saved(name):
    dataset, messages = read(FILES / name)
    first, points, phrase = EXPECTED[name]
    start = dataset[0].X_pred.min()
    if isinstance(first, str):
        start = np.array(start, np.int64).astype(dataset[0].X_dtypes[0])
    assert start == (np.datetime64(first) if isinstance(first, str) else first)
    assert list(counts(dataset).values()) == points and phrase in messages


@pytest.mark.parametrize("closing", ["Total,1,2", ",1,2", "Sum,1,2\nAverage,1,2", "TOTAL 2024,,2"])
def test_a_closing_row_of_totals_is_left_out(closing, tmp_path):
    (tmp_path / "t.csv").write_text(table().to_csv() + closing)
    dataset, messages = read(tmp_path / "t.csv")
    assert counts(dataset) == {"a": 40, "b": 40} and "left out row 42" in messages


def test_a_series_called_total_is_kept():
    long = table().rename(columns={"b": "Total"}).stack().rename_axis(["time", "name"])
    assert counts(read(long.reset_index(name="value"))[0]) == {"a": 40, "Total": 40}


def test_readings_that_look_like_codes_stay():
    frame = table().assign(
        a=np.arange(40) % 7 - 1, b=np.arange(40) % 9 - 1, c=99 - np.arange(40) % 9
    )
    assert counts(read(frame)[0]) == dict.fromkeys("abc", 40)


def test_spreads_that_are_measured_are_no_error_bars():
    frame = table().abs().assign(a_SIGMA=table()["b"].abs(), W_SIGMA=table()["a"].abs())
    assert list(counts(read(frame)[0])) == ["a", "b", "a_SIGMA", "W_SIGMA"]


def test_a_constant_error_bar_in_a_long_table_is_kept():
    long = table().stack().rename_axis(["time", "band"]).reset_index(name="flux")
    dataset = read(long.assign(flux_err=0.05))[0]
    assert all((channel.Y_err == 0.05).all() for channel in dataset)


def test_an_archive_may_describe_its_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("Metadata_station.txt", "id;name\n1;Hill\n")
        archive.writestr("product.txt", table().to_csv())
    dataset, messages = read(tmp_path / "t.zip")
    assert counts(dataset) == {"a": 40, "b": 40} and "product.txt" in messages


def test_a_file_of_record_types_is_refused_by_name(tmp_path):
    days = [f"300,202401{day:02},{'0.5,' * 48}A" for day in range(1, 9)]
    (tmp_path / "t.csv").write_text(
        "\n".join(["100,X,202402010000", "200,1,E1,kWh,30", *days, "900"])
    )
    with pytest.raises(ValueError, match="record type"):
        mm.read_table(tmp_path / "t.csv")


def test_a_quoted_line_that_starts_like_a_comment_is_none(tmp_path):
    text = table().assign(note=["ok"] * 39 + ["see\n# 12"]).to_csv()
    (tmp_path / "t.csv").write_text(text.replace("2024-01-09", "# it's \"odd\n2024-01-09"))
    assert counts(read(tmp_path / "t.csv")[0]) == {"a": 40, "b": 40}


@pytest.mark.parametrize(
    "frame",
    [
        table().reset_index().set_index("time", drop=False),
        table().set_axis(pd.RangeIndex(1960, 2000, name="year")),
    ],
)
def test_parquet_keeps_its_index(frame, tmp_path):
    frame.to_parquet(tmp_path / "t.parquet")
    from_file = read(tmp_path / "t.parquet")[0]
    from_frame = read(frame)[0]
    assert counts(from_file) == {"a": 40, "b": 40}
    assert np.array_equal(from_file[0].X, from_frame[0].X)


def test_elapsed_times_in_a_workbook_are_seconds(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["elapsed", "a"])
    for hours in range(0, 60, 5):
        book.active.append([datetime.timedelta(hours=hours, seconds=1.5), np.sin(hours)])
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx")[0][0].X[:, 0].tolist() == [
        3600 * h + 1.5 for h in range(0, 60, 5)
    ]


def test_only_what_a_spreadsheet_could_run_is_marked_as_text():
    harmless = ["-ok", "+ more", "--", "-5"]
    risky = ["=A1", "@x", "-SUM(A1)", "+cmd|' /C x'!A0"]
    written = as_csv(pd.DataFrame({"a": harmless + risky})).splitlines()[1:]
    assert written == harmless + [f"'{cell}" for cell in risky]


def test_a_bar_in_a_label_is_no_separator(tmp_path):
    table().assign(area="BZN|XX").to_csv(tmp_path / "t.csv")
    assert counts(read(tmp_path / "t.csv")[0]) == {"a": 40, "b": 40}
