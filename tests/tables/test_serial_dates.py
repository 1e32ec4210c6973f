"""A spreadsheet's serial dates get a warning, and the option that it names reads them."""

import numpy as np
import pandas as pd
import pytest

from mogptk_mohsm._tables.options import Options
from mogptk_mohsm._tables.parsing.spelling import read_times
from mogptk_mohsm._tables.reading import parse_table
from mogptk_mohsm._tables.results.absent import add_absent_rows

HOURS = pd.date_range("2023-03-15", periods=48, freq="h")
SERIALS = pd.DataFrame({"time": 45000 + np.arange(48) / 24, "a": np.sin(np.arange(48)).round(2)})


@pytest.mark.parametrize("name", ["Date", "Timestamp", "Zeit", "t"])
@pytest.mark.parametrize("decimals", [2, 5, 12])
def test_the_option_in_the_warning_gives_the_dates(name, decimals, tmp_path):
    frame = SERIALS.round(decimals).rename(columns={"time": name})
    frame.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    with pytest.warns(UserWarning) as caught:
        parse_table(tmp_path / "t.csv", Options())
    assert "unix_time='excel'" in str(caught[-1].message)
    assert list(parse_table(tmp_path / "t.csv", Options(unix_time="excel")).inputs[0]) == [*HOURS]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["time (s)", "Time [MJD]"])
def test_other_counts_get_no_warning(name):
    table = parse_table(SERIALS.rename(columns={"time": name}), Options())
    assert table.inputs[0].iloc[0] == 45000


def test_a_column_of_clock_times_is_added():
    frame = SERIALS.assign(date=SERIALS["time"] // 1, time=HOURS.strftime("%H:%M"))
    with pytest.warns(UserWarning) as caught:
        parse_table(frame, Options())
    assert any("x=['date', 'time'] and unix_time='excel'" in str(one.message) for one in caught)
    table = parse_table(frame, Options(x=["date", "time"], unix_time="excel"))
    assert list(table.inputs[0]) == list(HOURS)


def test_the_system_of_1904_and_dates_that_excel_gets_wrong():
    table = parse_table(SERIALS, Options(unix_time="excel1904"))
    assert table.inputs[0].iloc[0] == pd.Timestamp("2027-03-16")
    with pytest.raises(ValueError, match="row 0.*serial date"):
        parse_table(SERIALS.assign(time=np.arange(48)), Options(unix_time="excel"))


def test_added_rows_and_further_times_are_serial_dates_too():
    table = add_absent_rows(parse_table(SERIALS.drop(12), Options(unix_time="excel")), "auto")
    assert table.sheet.cells["time"].iloc[12] == 45000.5
    assert read_times(["45000.5"], table.reading)[0] == HOURS[12]
