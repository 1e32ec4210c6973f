"""Test that columns of lists and records are left out, or refused by name if they are asked for."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mogptk_mohsm as mm

TIMES = pd.date_range("2024-01-01", periods=12, name="time")
WAVE = np.sin(np.arange(12) / 3)
FRAME = pd.DataFrame({"time": TIMES, "a": WAVE, "tags": [[1, 2]] * 12})


@pytest.mark.parametrize("cell", [[1, 2], [], {"a": 1}, {1}, np.ones(3), ([1], 2), bytearray(2)])
def test_a_nested_column_is_left_out(cell):
    with pytest.warns(UserWarning, match=r"left out the columns \['tags'\]"):
        dataset = mm.read_table(FRAME.assign(tags=[None, *[cell] * 11]))
    assert dataset.get_names() == ["a"] and np.array_equal(dataset[0].Y, WAVE)


@pytest.mark.filterwarnings("ignore:left out")
def test_every_container_of_lists_is_read(tmp_path):
    FRAME.to_parquet(tmp_path / "table.parquet")
    arrow = pa.Table.from_pandas(FRAME)
    in_pandas = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    for source in (tmp_path / "table.parquet", arrow, pl.DataFrame(arrow), in_pandas):
        assert mm.read_table(source).get_names() == ["a"]


@pytest.mark.parametrize("option", ["x", "channels", "covariates", "key"])
def test_a_nested_column_cannot_be_chosen(option):
    with pytest.raises(ValueError, match=f"{option}: the cells of 'tags' hold lists or records"):
        mm.read_table(FRAME, **{option: "tags"})


def test_a_stray_list_among_numbers_is_located():
    with pytest.raises(ValueError, match="row 11, column 'a': '<list>' is not a number"):
        mm.read_table(FRAME.assign(a=[*WAVE[:11], [1.0]]), channels="a")


@pytest.mark.filterwarnings("ignore:left out")
def test_new_rows_may_have_nested_columns():
    model = mm.MOHSM(mm.read_table(FRAME[:8]))
    assert np.array_equal(model.condition(pl.DataFrame(FRAME)).dataset[0].Y, WAVE)
    model.update(pl.DataFrame(FRAME[8:]))
    assert np.array_equal(model.dataset[0].Y, WAVE)
