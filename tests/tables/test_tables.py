"""Test that one table reads the same in every format, and that doubtful cells are reported."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import needs_recordings

import mogptk_mohsm as mm

TIMES = pd.to_datetime(
    ["2021-03-01 06:00", "2021-03-02 18:30", "2021-03-13 00:00", "2021-04-05 12:00"]
)
FRAME = pd.DataFrame(
    {"when": TIMES, "Größe": [1.5, np.nan, -2.25, 4.0], "b": [1234.5, 2000.0, np.nan, 7.125]}
)
CLEAN = FRAME.to_csv(index=False)


def content(dataset):
    """Return the times and the values of each channel, by its name."""
    return {
        channel.name: (channel.X[:, 0].astype(channel.X_dtypes[0]).tolist(), channel.Y.tolist())
        for channel in dataset
    }


EXPECTED = {
    name: (list(FRAME.dropna(subset=name)["when"]), list(FRAME[name].dropna()))
    for name in ("Größe", "b")
}


def csv(frame=FRAME, **options):
    return frame.to_csv(index=False, **options)


def read(tmp_path, text, **options):
    """Return the data set that is read from a file with this text or these bytes."""
    path = tmp_path / "table"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return mm.read_table(path, **options)


SPELLINGS = {
    "clean": CLEAN,
    "tab": csv(sep="\t"),
    "decimal comma": csv(sep=";", decimal=","),
    "quoted decimal comma": csv(decimal=","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2000.0", '"2,000"'),
    "european thousands": csv(sep=";", decimal=",")
    .replace("1234", "1.234")
    .replace("2000,0", "2\xa0000"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": csv(sep="\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "titles": "Report for 2021, station 4\n# by hand, twice, now\nExported,2021-05-01,\n\n"
    + CLEAN
    + "# end\n",
    "commented header": "# " + CLEAN,
    "empty rows and columns": "".join(f",{line},,\n,,,,,\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "N/A": csv(na_rep="N/A"),
    "dot": csv(na_rep="."),
    "dash": csv(na_rep="-"),
    "day first": csv(date_format="%d/%m/%Y %H:%M"),
    "dotted": csv(date_format="%d.%m.%y %H.%M.%S"),
    "month first": csv(date_format="%m/%d/%Y %I:%M %p"),
    "month names": csv(date_format="%b %d, %Y %H:%M"),
    "short names": csv(date_format="%d-%b-%Y %H:%M"),
    "two columns": csv(FRAME.assign(when=TIMES.strftime("%d/%m/%Y"), at=TIMES.strftime("%H:%M"))),
    "zones": csv(FRAME.assign(when=TIMES.tz_localize("UTC").tz_convert("Europe/Paris"))),
    "gmt": csv(FRAME.assign(when=(TIMES + pd.Timedelta("2h")).strftime("%Y-%m-%d %H:%M GMT+0200"))),
    "unsorted": csv(FRAME[::-1]),
    "time last": csv(FRAME[["Größe", "b", "when"]]),
    "index column": FRAME.to_csv(),
    "long": csv(FRAME.melt("when")),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_like_the_clean_file(spelling, tmp_path):
    assert content(read(tmp_path, SPELLINGS[spelling])) == EXPECTED


def test_code_pages(tmp_path):
    with pytest.warns(UserWarning, match="cp1252"):
        assert content(read(tmp_path, CLEAN.encode("cp1252"))) == EXPECTED
    russian = CLEAN.replace("Größe", "Температура воздуха").encode("cp1251")
    assert read(tmp_path, russian, encoding="cp1251").get_names()[0] == "Температура воздуха"


def test_workbooks_and_frames(tmp_path):
    FRAME.to_excel(tmp_path / "book.xlsx", index=False, startrow=2, startcol=1)
    zoned = FRAME.assign(when=TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    long = FRAME.melt("when")
    sources = [
        FRAME,
        FRAME.set_index("when"),
        FRAME.astype(str),
        FRAME.convert_dtypes(),
        zoned,
        long,
    ]
    for source in [tmp_path / "book.xlsx", long.set_index(["when", "variable"]), *sources]:
        assert content(mm.read_table(source)) == EXPECTED


def test_repeated_times_are_all_kept_and_gaps_are_predicted(tmp_path):
    dataset = read(tmp_path, "t,a,b\n2,5,\n1,3,1\n2,4,\n")
    assert content(dataset) == {"a": ([1, 2, 2], [3, 4, 5]), "b": ([1], [1])}
    assert dataset["b"].get_prediction_data().ravel().tolist() == [1, 2]


def test_options_settle_what_cannot_be_known(tmp_path):
    text = "day;a;b\n01/02/2020;1.234;-99\n02/02/2020;2.500;3\n"
    dataset = read(tmp_path, text, dayfirst=True, decimal=",", na_values=[-99], channels=["b", "a"])
    days = list(pd.date_range("2020-02-01", periods=2).date)
    assert list(content(dataset).items()) == [("b", (days[1:], [3])), ("a", (days, [1234, 2500]))]
    assert read(tmp_path, "u,v,w\n3,1,5\n1,2,6\n2,0,7\n", x=["u", "v"]).get_input_dims() == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("d,a\n01/02/2020,1\n02/02/2020,2\n", "row 2, column 'd'.*dayfirst="),
        ("d,a\n13/02/2020,1\n02/14/2020,2\n", "row 3, column 'd'"),
        ("t;a\n1;1,234\n2;2,500\n", "row 2, column 'a'.*decimal="),
        ("title\n\nt,a\n1,2\n2,oops\n3,4\n", "row 5, column 'a': 'oops' is not a number"),
        ("d,a\n2020-01-01,1\nsoon,2\n2020-01-03,3\n", "row 3, column 'd': 'soon' is not a date"),
        ("d,a\nsoon,2\n2020-01-01,1\n2020-01-03,3\n", "row 2, column 'd': 'soon' is not a date"),
        ("d,a\n2020-01-01,1\n2020-02-30,2\n", "row 3, column 'd'"),
        ("d,a\n2020-01-01 10:00Z,1\n2020-01-02 10:00,2\n", "row 3.*no time zone"),
        ("t,a\n1,2\n,3\n3,4\n", "row 3, column 't'.*no time"),
        ("t,a\n1,inf\n2,3\n", "row 2, column 'a'.*infinite"),
        ("t,a\n1,2\n2,1,000\n3,4\n", "row 3 has more cells"),
        ("", "empty"),
        ("t,a\n", "no numbers"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (b"PK\x03\x04 nonsense", "xlsx"),
    ],
)
def test_doubt_is_reported_with_its_place(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_likely_slips_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'north' and 'NORTH'"):
        read(tmp_path, "t,channel,y\n1,north,1\n2,north,2\n3,NORTH,3\n4,north,4\n")
    with pytest.warns(UserWarning, match="spreadsheet's dates"):
        read(tmp_path, "date,a\n44256,1\n44257,2\n")


def test_columns_left_out_are_named(tmp_path):
    with pytest.warns(UserWarning, match=r"\['note', 'empty'\]"):
        assert read(tmp_path, "t,a,note,empty\n1,2,hi,\n2,3,ho,\n").get_names() == ["a"]


@needs_recordings
@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    ("name", "channel", "channels", "first"),
    [
        ("AirQualityUCI.csv", "CO(GT)", 13, "2004-03-10T18"),
        ("eeg.csv", "EEG Fz-Ref", 21, 0.1),
        ("gonu/TWEXB.csv", "Price", 1, "1995-01-04"),
        ("gonu/brent-daily.csv", "Price", 1, "1987-05-20"),
        ("gonu/lmba-gold-usd-am-daily.csv", "Price", 1, "1968-04-01"),
        ("gonu/nasdaq.csv", "Adj Close", 6, "1971-02-05"),
        ("bramblemet/cambermet.csv.gz", "DEPTH", 6, "2020-01-01T00:00"),
    ],
)
@pytest.mark.slow
def test_the_recordings_read_as_they_are(name, channel, channels, first):
    dataset = mm.read_table(mm.datasets.fetch(name), na_values=[-200] if "Air" in name else None)
    assert len(dataset) == channels
    assert str(dataset[channel].X[0].astype(dataset[channel].X_dtypes[0])[0]) == str(first)
    assert dataset[channel].Y.min() > -200


def test_a_key_that_may_be_a_wrapping_counter_is_said():
    row = np.arange(160)
    frame = pd.DataFrame({"time": row / 10, "id": row % 16, "volts": np.sin(row / 20)})
    with pytest.warns(UserWarning, match="16 series that are read in turn.*key=False"):
        mm.read_table(frame)
    with pytest.warns(UserWarning):
        assert len(mm.read_table(frame, key=False)["volts"].Y) == 160
