"""Test each quirk of the look-alikes in other spellings, and beside the data that resemble it."""

import inspect
import json
import re
from dataclasses import fields

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT

import mogptk_mohsm as mm
from mogptk_mohsm._tables import reading
from mogptk_mohsm._tables.files.notes import stated_rate
from mogptk_mohsm._tables.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIMES = pd.date_range("2019-05-13 22:10", periods=24, freq="10min", name="time")
A = (5 + np.sin(np.arange(24))).round(2)
B = (9 + np.cos(np.arange(24))).round(2)
FRAME = pd.DataFrame({"a": A, "b": B}, TIMES)
CSV = FRAME.to_csv()


@pytest.fixture
def read(tmp_path):
    """Return a function that gives the times and the channels' values in a file with this text."""

    def read(text, **options):
        (tmp_path / "table").write_bytes(text.encode())
        table = reading.parse_table(tmp_path / "table", Options(**options))
        channels = {name: channel.values.tolist() for name, channel in table.channels.items()}
        return list(table.inputs[0]), channels

    return read


RIGHT = (list(TIMES), FRAME.to_dict("list"))


def test_read_table_passes_on_every_option(monkeypatch):
    names = {field.name for field in fields(Options)}
    assert set(inspect.signature(mm.read_table).parameters) == names | {"source"}
    passed = {}
    monkeypatch.setattr(reading, "Options", lambda **given: passed.update(given) or Options())
    mm.read_table(FRAME, **{name: name for name in names})
    assert passed == {name: name for name in names}
    # A debugger changes this dictionary while it is being read.
    assert "locals" not in inspect.unwrap(mm.read_table).__code__.co_names


@pytest.mark.parametrize(
    "spelling",
    ["%Y%m%d:%H%M", "%Y%m%d_%H%M%S", "%Y%m%d-%H%M", "%Y%m%d:%H:%M", "%Y-%m-%d_%H:%M:%S"]
    + ["%Y-%m-%d-%H-%M", "%Y:%m:%d %H:%M:%S", "%d%b%Y:%H:%M:%S", "%d/%b/%Y:%H:%M:%S +0000"]
    + ["%Y%m%d %H%M", "%Y/%m/%d-%H:%M", "%d.%m.%Y-%H:%M", "%d/%m/%Y:%H:%M", "%Y%m%d_%H%MZ"],
)
def test_a_clock_may_be_joined_to_its_date(read, spelling):
    assert read(FRAME.to_csv(date_format=spelling)) == RIGHT


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "notes",
    ["End of the export", "\na: height at 2 m\nb: flow\n\n(c) Agency, 2024\n", "\nx, y, z\n\n"],
)
def test_notes_below_the_data_are_left_out(read, notes, separator):
    text = FRAME.to_csv(sep=separator, date_format="%Y-%m-%dT%H:%M")
    with pytest.warns(UserWarning, match="notes below the data, from row 2[67]"):
        assert read(text + notes) == RIGHT


def test_notes_below_a_worksheet_are_left_out(tmp_path):
    FRAME.to_excel(tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book.active["A27"] = "Source: an agency"
    book.save(tmp_path / "t.xlsx")
    assert mm.read_table(tmp_path / "t.xlsx")[0].Y.tolist() == A.tolist()


@pytest.mark.parametrize("last_row", ["later,1.5,2.5", "\nlater,1.5,2.5", "later,1.5,"])
def test_a_last_row_with_a_bad_time_is_still_reported(read, last_row):
    with pytest.raises(ValueError, match="'later' is not a date"):
        read(CSV + last_row)


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("station", ["Desert Rock\n41.2 101.5 1210 m", "41.2 101.5"])
@pytest.mark.parametrize(
    "layout", ["%Y %j %m %d %H %M", "%Y %m %d %H %M", "%Y %j %H%M", "72 %Y %m %d %H%M"]
)
def test_unnamed_parts_of_a_date_below_station_lines(read, layout, station, separator):
    rows = [f"{time:{layout}} {a} 0 {b} 0" for time, a, b in FRAME.itertuples()]
    text = "\n".join([station, *rows]).replace(" ", separator)
    times, channels = read(text)
    assert (times, list(channels.values())) == (list(TIMES), [A.tolist(), B.tolist()])


def test_a_station_line_above_a_header(read):
    assert read("41.2 101.5 1210 m\nt a b\n1 2.5 3.5\n2 4.5 1.5\n3 0.5 7.5\n4 1.5 2.5\n") == (
        [1, 2, 3, 4],
        {"a": [2.5, 4.5, 0.5, 1.5], "b": [3.5, 1.5, 7.5, 2.5]},
    )


def test_one_row_of_unnamed_parts_is_read_when_they_are_chosen(read):
    x = [f"column {number}" for number in (1, 3, 4, 5, 6)]
    assert read("2018 63 3 4 15 7 402.3\n", x=x)[0] == [pd.Timestamp("2018-03-04 15:07")]


@pytest.mark.parametrize("separator", ["\t", " ", ","])
@pytest.mark.parametrize(
    "labels", ["# Labels:= a\tb", "# Columns: a, b\n# Units: m, s\n#\n#", "Channels=a b"]
)
def test_labelled_names_and_a_stated_rate(read, labels, separator):
    text = f"# fs = 2 kHz\n{labels}\n" + FRAME.to_csv(sep=separator, index=False, header=False)
    with pytest.warns(UserWarning, match="sampling_rate=2000"):
        assert read(text)[1] == RIGHT[1]
    assert read(text, sampling_rate=2000)[0][1] == 0.0005


def test_an_axis_called_x_is_no_time_if_a_rate_is_stated(read):
    text = "# Sample rate: 50\n" + FRAME.rename(columns={"a": "x"}).to_csv(index=False)
    with pytest.raises(ValueError, match="sampling_rate=50"):
        read(text)
    assert list(read(text, sampling_rate=50)[1]) == ["x", "b"]


@pytest.mark.parametrize("text", ["Flow rate: 50", "Sample rate: 10 min", "Sampling rate: 0"])
def test_other_rates_are_no_sampling_rates(text):
    assert stated_rate(text) is None


@pytest.mark.parametrize(("name", "cycle"), [("n", 8), ("k", 10), ("frame id", 4), ("seq", 3)])
def test_a_counter_that_wraps_is_no_key(read, name, cycle):
    frame = FRAME.set_axis(TIMES[:6].repeat(4)).assign(**{name: np.arange(1, 25) % cycle})
    assert read(frame.to_csv())[1] == RIGHT[1]


@pytest.mark.parametrize("name", ["k", "sensor"])
def test_numbered_series_are_still_told_apart(read, name):
    frame = FRAME[["a"]].set_axis(TIMES[:6].repeat(4)).assign(**{name: np.arange(24) % 4})
    assert read(frame.to_csv())[1] == {str(k): A[k::4].tolist() for k in range(4)}


@pytest.mark.parametrize("code", [99.9, 99.99, -99, -9.99, -999.9])
def test_each_column_may_have_its_own_nines(read, code):
    frame = FRAME.copy()
    frame.iloc[3, 0], frame.iloc[7, 1] = code, 9999
    assert np.flatnonzero(np.isnan(read(frame.to_csv())[1]["a"])).tolist() == [3]


def test_nines_among_the_readings_stay(read):
    frame = FRAME.assign(a=np.minimum(94.5 + A, 99.9), b=np.where(A > 5.9, -9999, B))
    assert read(frame.to_csv())[1]["a"] == frame["a"].tolist()


def records(name):
    return [{"at": str(time), "value": value} for time, value in FRAME[name].items()]


def test_the_call_in_the_refusal_of_nested_series_works(read):
    series = [{"id": name, "lat": 40.5, "data": {"rows": records(name)}} for name in "ab"]
    document = {"series": series}
    with pytest.raises(ValueError, match="nested in lists") as error:
        read(json.dumps(document))
    call = re.search(r"pandas\..*\)", str(error.value))[0]
    dataset = mm.read_table(eval(call, {"pandas": pd, "document": document}))
    assert {channel.name: channel.Y.tolist() for channel in dataset} == RIGHT[1]


@pytest.mark.parametrize(
    "document",
    [
        [{"lat": k, "lon": 2.5, "points": [[1, 2.5], [2, 3.5]]} for k in (1.5, 2.5)],
        [{"start": f"2020-01-0{k}", "lat": 2.5, "values": A.tolist()} for k in (1, 2)],
        [{"lat": k, "lon": 2.5, "values": {"2020-01-01": 1, "2020-01-02": 2}} for k in (1, 2)],
        {"a": records("a"), "b": records("b")},
    ],
)
def test_other_nested_series_are_refused(read, document):
    with pytest.raises(ValueError, match="nested in lists|several tables"):
        read(json.dumps(document))


def test_json_with_one_series_or_with_short_lists_is_read(read):
    right = (list(TIMES), {"value": A.tolist()})
    assert read(json.dumps([{"lat": 1.5, "lon": 2.5, "rows": records("a")}])) == right
    assert read(json.dumps([row | {"position": [1.5, 2.5]} for row in records("a")])) == right
    assert read(f"```json\n// An export\n{json.dumps(records('a'))}\n```\n") == right


@pytest.mark.parametrize(("start", "space"), [("\ufeff", " "), ("# A note\n\n", " "), ("", "\xa0")])
def test_an_edited_list_of_seismic_samples_is_one_channel(read, start, space):
    title = "TIMESERIES Z_A__BHZ_D, 5 samples, 20 sps, 2021-06-03T04:10:00, SLIST, INTEGER, Counts"
    text = start + f"{title}\n3 1 4\n1 5\n".replace(" ", space)
    times, channels = read(text, x="date")
    assert times[1] == pd.Timestamp("2021-06-03 04:10:00.05")
    assert channels == {"Z.A..BHZ": [3, 1, 4, 1, 5]}


def test_other_spellings_of_a_number_are_read_or_named(read):
    assert read("t,a\n1,2.5-\n2,1.5-\n3,4.5\n")[1] == {"a": [-2.5, -1.5, 4.5]}
    with pytest.raises(ValueError, match="row 2.*without the brackets"):
        read("t,a,b\n1,(2.5),1\n2,(1.5),5\n3,4.5,2\n")
    with pytest.warns(UserWarning, match="'a' has a unit"):
        read("t,a,b\n1,2.5 °C,1\n2,1.5 °C,5\n3,4.5 °C,2\n")
    with pytest.raises(ValueError, match="row 26 has a zero byte"):
        read(CSV + "\0x")


def test_settings_above_a_header_without_rows_are_no_data(read):
    with pytest.raises(ValueError):
        read("Latitude (deg):\t51.0\nElevation (m):\t20\n\nSlope: 35 deg.\ntime,a,b\n")


@pytest.mark.parametrize("title", ["# 13 samples, 20 sps", "A record\nNPTS= 13, DT= .05 SEC"])
def test_samples_that_wrap_over_lines_are_no_channels(read, title):
    with pytest.raises(ValueError, match="one series, written 3 to a line"):
        read(f"{title}\n3 1 4\n1 5 9\n2 6 5\n3 5 8\n9\n")
    assert list(read("# 9 values\na b c\n3 1 4\n1 5 9\n2 6 5\n")[1]) == ["a", "b", "c"]


@pytest.mark.parametrize("mark", ["", "# "])
def test_blocks_under_their_own_titles_are_refused(read, mark):
    blocks = [f"{mark}Sensor {name}\n{FRAME[name].to_csv(header=False)}" for name in "ab"]
    with pytest.raises(ValueError, match="several blocks, and row 26"):
        read("".join(blocks))


def test_a_legend_may_be_longer_than_its_table(read):
    times, channels = read(FRAME[:2].to_csv() + "\n" + "The first is a height above ground\n" * 6)
    assert (times, channels) == (list(TIMES[:2]), FRAME[:2].to_dict("list"))


def test_half_of_a_stacked_header_names_no_columns(read):
    path = ROOT / "tests" / "tables" / "lookalikes" / "two_line_comment_header_small_codes.txt"
    _, channels = read(path.read_text().replace("mon mean", "of mon mean"))
    assert channels["column 4"][0] == 354.03
