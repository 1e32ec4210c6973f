"""Test that points and covariates of polars, Arrow and xarray count as those of pandas do."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import mogptk_mohsm as mm

POINTS = pd.DataFrame({"north": [1.0, 2.0, 1.0], "east": [4.0, 4.0, 3.0]})
TIMES = pd.date_range("2024-01-01", periods=44, freq="h", name="time")


@pytest.fixture(scope="module")
def field():
    east, north = np.random.default_rng(0).uniform(0, 5, (2, 30))
    table = pd.DataFrame({"east": east, "north": north, "z": 2 * east, "w": north})
    return mm.MOHSM(mm.read_table(table, x=["east", "north"]))


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame,
        pa.table,
        pa.RecordBatch.from_pandas,
        pd.DataFrame.to_xarray,
        xr.DataArray,
        lambda frame: xr.DataArray(frame.T),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.map(Decimal),
    ],
    ids=["polars", "arrow", "batch", "data set", "matrix", "transposed", "records", "decimals"],
)
def test_columns_are_matched_by_name(field, convert):
    expected, points = field.predict_frame(POINTS[["east", "north"]].to_numpy()), convert(POINTS)
    for X in (points, [points, points], {"z": points, "w": points}):
        pd.testing.assert_frame_equal(field.predict_frame(X), expected)


def test_lazy_and_nested_points_are_refused(field):
    with pytest.raises(TypeError, match="collect"):
        field.predict(pl.DataFrame(POINTS).lazy())
    with pytest.raises(ValueError, match="lists or records"):
        field.predict(pl.DataFrame({"east": [[1.0]], "north": [1.0]}))


def test_a_foreign_series_keeps_its_zone():
    model = mm.MOHSM(mm.read_table(pd.DataFrame({"a": np.sin(np.arange(44) / 3)}, TIMES)))
    times = pd.Series(TIMES[:3].tz_localize("Asia/Tokyo"))
    for X in (pl.Series(times), pa.array(times)):
        pd.testing.assert_frame_equal(model.predict_frame(X), model.predict_frame(times))


@pytest.mark.slow
def test_covariates_are_read_from_any_frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": TIMES, "price": rng.normal(size=44)})
    table["sales"] = 3 * table["price"] + 0.1 * rng.normal(size=44)
    past, future = table[:40], table[40:].drop(columns="sales")
    model = mm.MOHSM(mm.read_table(past, channels="sales"))
    model.fit(covariates=pl.DataFrame(past[["time", "price"]]), effort="quick", progress=False)
    decimals = future.assign(price=future["price"].map(Decimal))
    labelled = future.set_index("time").to_xarray()
    for frame in (pl.DataFrame(future), pa.table(future), labelled, decimals):
        for result in (model.forecast(4, covariates=frame), model.predict_frame(frame)):
            assert result["mean"].to_numpy() == pytest.approx(3 * future["price"], abs=0.3)
