"""Test that imputation changes no cell and no type but the gaps, whatever a table holds."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import mogptk_mohsm as mm

pytestmark = pytest.mark.filterwarnings("ignore:left out")

QUICK = {"effort": "quick", "progress": False, "n_jobs": 1}
ROWS = 30
TIMES = pd.date_range("2024-01-01", periods=ROWS, name="time")
WAVE = 150 + 9 * np.sin(np.arange(ROWS) / 3)
GAPS = np.isin(np.arange(ROWS), [7, 8])
GAPPY = np.where(GAPS, np.nan, WAVE)
DECIMALS = [None if gap else Decimal(f"{y:.2f}") for gap, y in zip(GAPS, WAVE, strict=True)]
LIBRARIES = pytest.mark.parametrize(
    "library", [pl.DataFrame, pl.DataFrame.to_arrow], ids=["polars", "arrow"]
)


@pytest.fixture(autouse=True)
def without_search(monkeypatch):
    """Fill from a kernel that is only initialised, since the fit is not under test here."""
    monkeypatch.setattr(mm.MOHSM, "fit", lambda model, **options: model)


def varied_frame():
    rows = range(ROWS)
    return pl.DataFrame(
        {
            "time": TIMES.as_unit("ns").to_numpy() + np.timedelta64(1, "us"),
            "a": pl.Series(DECIMALS, dtype=pl.Decimal(38, 18)),
            "state": pl.Series(["on"] * ROWS, dtype=pl.Enum(["off", "on"])),
            "tags": [[k, 2] for k in rows],
            "place": [{"east": k, "name": "roof"} for k in rows],
            "pair": pl.Series([[k, 1] for k in rows], dtype=pl.Array(pl.Int8, 2)),
            "raw": [bytes([200, k]) for k in rows],
            "took": pl.Series([10**9 + k for k in rows]).cast(pl.Duration("ns")),
            "trace_id": [None if k == 3 else 2**60 + k * k for k in rows],
            "rate": pl.Series([Decimal("0.1")] * ROWS, dtype=pl.Decimal(38, 30)),
            "opens": [datetime.time(9)] * ROWS,
            "nothing": [None] * ROWS,
        }
    )


@LIBRARIES
def test_only_the_gaps_of_a_foreign_frame_change(library):
    given = library(varied_frame())
    filled, sd, mask = mm.impute(given, channels="a", uncertainty=True, return_mask=True, **QUICK)
    assert filled.schema == given.schema
    filled, sd, expected = pl.DataFrame(filled), pl.DataFrame(sd), pl.DataFrame(given)
    assert filled.filter(~GAPS).equals(expected.filter(~GAPS))
    assert filled.drop("a").equals(expected.drop("a")) and sd.drop("a").equals(expected.drop("a"))
    assert filled["a"].cast(float).to_numpy() == pytest.approx(WAVE, abs=5)
    assert list(sd["a"] > 0) == list(GAPS) == list(pl.DataFrame(mask).sum_horizontal() == 1)


@LIBRARIES
def test_added_rows_leave_the_others_as_they_were(library):
    given = library(varied_frame().filter(~GAPS))
    filled = mm.impute(given, channels="a", freq="auto", **QUICK)
    assert filled.schema == given.schema
    filled = pl.DataFrame(filled)
    assert filled.filter(~GAPS).equals(pl.DataFrame(given))
    repeated = ["time", "rate", "opens", "state"]
    assert filled[repeated].rows() == varied_frame()[repeated].rows()
    assert filled["a"].null_count() == 0 and filled["tags"].null_count() == 2


@LIBRARIES
def test_an_imputer_passes_nested_columns_on(library):
    given = library(varied_frame().select("time", "a", "tags", "place", "state"))
    filled = pl.DataFrame(mm.Imputer().fit_transform(given))
    assert filled.filter(~GAPS).equals(pl.DataFrame(given).filter(~GAPS))
    assert filled["a"].null_count() == 0


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(DECIMALS),
        pd.Series(DECIMALS, dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.Series(GAPPY.round(), dtype="category"),
        pd.Series(GAPPY, dtype="Sparse[float]"),
    ],
    ids=["decimal", "arrow decimal", "category", "sparse"],
)
def test_pandas_keeps_the_type_of_a_channel(column):
    given = pd.DataFrame({"time": TIMES, "a": column})
    filled = mm.impute(given, **QUICK)
    pd.testing.assert_frame_equal(filled[~GAPS], given[~GAPS], check_exact=True)
    assert type(filled["a"][7]) is type(column[0])
    assert filled["a"].astype(float).to_numpy() == pytest.approx(WAVE, abs=5)


def test_numbers_as_text_and_open_gaps_keep_their_spelling():
    text = [None if cell is None else f"{cell}0" for cell in DECIMALS]
    long_gap = np.where(np.arange(ROWS) > 20, np.nan, GAPPY)
    given = pl.DataFrame({"time": TIMES.to_numpy(), "a": text, "b": long_gap})
    filled = mm.impute(given, max_gap=2, **QUICK)
    assert filled.filter(~GAPS).equals(given.filter(~GAPS))
    assert filled["a"].null_count() == 0 and filled["b"].is_nan().sum() == 9


@pytest.mark.parametrize(
    "series",
    [pl.Series(GAPPY), pl.Series("row number", GAPPY), pa.chunked_array([GAPPY]), pa.array(GAPPY)],
    ids=["unnamed", "named like the time", "chunked", "array"],
)
def test_any_series_is_filled_and_keeps_its_name(series):
    filled = mm.impute(series, **QUICK)
    assert type(filled) is type(series)
    assert getattr(filled, "name", None) == getattr(series, "name", None)
    assert np.array_equal(filled.to_numpy(), mm.impute(GAPPY, **QUICK))


def test_a_record_batch_comes_back_as_one():
    batch = pa.record_batch({"time": TIMES, "a": GAPPY})
    filled = mm.impute(batch, **QUICK)
    assert isinstance(filled, pa.RecordBatch) and filled.schema == batch.schema
    assert filled["a"].to_numpy() == pytest.approx(WAVE, abs=5)


def test_a_fill_beyond_the_packing_survives_a_netcdf_file(tmp_path):
    # This packing holds values up to 3.3 alone, and the fills are higher.
    data = xr.DataArray(GAPPY - 150, {"time": TIMES}, name="a")
    data.encoding = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32768}
    filled = mm.impute(data, **QUICK)
    filled.to_netcdf(tmp_path / "a.nc", engine="scipy")
    saved = xr.load_dataarray(tmp_path / "a.nc", engine="scipy")
    assert saved.to_numpy() == pytest.approx(filled.to_numpy(), abs=1e-3)


def test_an_empty_series_of_xarray_is_named():
    data = xr.Dataset({"a": ("time", WAVE), "b": ("time", WAVE * np.nan)}, {"time": TIMES})
    with pytest.warns(UserWarning, match=r"\['b'\] have no values, and are not filled"):
        mm.impute(data, **QUICK)


def test_an_imputer_follows_the_time_of_xarray():
    data = xr.DataArray([GAPPY, -WAVE], {"site": ["x", "y"], "time": TIMES}, ("site", "time"))
    expected = mm.Imputer().fit_transform(data.T.to_pandas())
    filled = mm.Imputer().fit_transform(data)
    xr.testing.assert_allclose(filled, data.copy(data=expected.T))
