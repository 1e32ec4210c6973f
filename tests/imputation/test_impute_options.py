"""Test the options of `impute`, and its handling of calendars and other libraries' tables."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import tz

import mogptk_mohsm as mm

QUICK = {"effort": "quick", "progress": False, "n_jobs": 1}
TIMES = pd.date_range("2024-03-29", periods=60, freq="h", tz="Europe/Berlin", name="time")
WAVE = np.sin(np.arange(60) / 4) + 0.02 * np.random.default_rng(20).normal(size=60)
GAPS = np.isin(np.arange(60), [10, 11, *range(30, 36)])
GAPPY = np.where(GAPS, np.nan, WAVE)


@pytest.mark.parametrize("max_gap", [2, 5, "2h", datetime.timedelta(hours=5)])
def test_longer_gaps_stay_open_and_the_mask_says_what_was_filled(max_gap):
    frame = pd.DataFrame({"a": GAPPY}, TIMES)
    filled, sd, mask = mm.impute(
        frame, max_gap=max_gap, uncertainty=True, return_mask=True, **QUICK
    )
    assert np.flatnonzero(mask["a"]).tolist() == [10, 11] and mask.index.equals(TIMES)
    assert np.flatnonzero(filled["a"].isna()).tolist() == list(range(30, 36))
    assert sd.isna().equals(filled.isna())


def test_draws_are_joint_repeatable_and_as_wide_as_the_band():
    noisy = np.where(GAPS, np.nan, np.random.default_rng(20).normal(size=60).cumsum())
    tables, sd = mm.impute(noisy, draws=400, uncertainty=True, **QUICK)
    drawn = np.array(tables)
    assert drawn.std(0) == pytest.approx(sd, rel=0.15, abs=1e-12)
    assert np.corrcoef(drawn[:, 32], drawn[:, 33])[0, 1] > 0.3
    assert np.array_equal(mm.impute(noisy, draws=400, **QUICK), drawn)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mm.impute(GAPPY, limit=3), TypeError, r"impute\(\) .* 'limit'; .* 'max_gap'"),
        (lambda: mm.impute(GAPPY, uncertanty=True), TypeError, "mean 'uncertainty'"),
        (lambda: mm.read_table("x", chanels="a"), TypeError, r"read_table\(\) .* 'channels'"),
        (lambda: mm.Imputer(seed=1), TypeError, r"Imputer\(\) .* 'random_state'"),
        (lambda: mm.MOHSM(mm.datasets.synthetic(n=9)).fit(efort=1), TypeError, "fit.*'effort'"),
        (lambda: mm.impute(GAPPY, max_gap="long"), ValueError, "max_gap must be"),
        (lambda: mm.impute(GAPPY, max_gap=-1), ValueError, "max_gap must be"),
        (lambda: mm.impute(GAPPY, statistic="mode"), ValueError, "'mean' or 'median'"),
        (lambda: mm.impute(GAPPY, draws=0), ValueError, "draws must be"),
        (lambda: mm.impute(pl.LazyFrame({"a": GAPPY})), TypeError, "collect"),
        (lambda: mm.impute([1.0, None]), TypeError, "list"),
    ],
)
def test_a_wrong_option_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def shop_hours():
    hours = pd.date_range("2024-03-18", periods=3 * 168, freq="h", tz="Europe/Berlin")
    return hours[(hours.day_of_week < 5) & (hours.hour >= 9) & (hours.hour < 13)]


@pytest.mark.parametrize(
    ("times", "freq"),
    [
        (shop_hours(), "auto"),
        (pd.date_range("2024-03-18", periods=60, freq="12h").tz_localize("Europe/Berlin"), "12h"),
        (pd.date_range("2024-03-18", periods=60, freq="12h", tz="Europe/Berlin"), "auto"),
        (pd.date_range("2024-03-01", periods=60, tz=tz.gettz("Europe/Berlin")), "auto"),
        (pd.period_range("2015-01", periods=60, freq="M"), pd.offsets.MonthEnd()),
        (pd.date_range("2015-01", periods=60, freq="MS") + pd.Timedelta("14D"), "MS"),
        (pd.date_range("2024-01-03", periods=60, freq="7D"), "W"),
        (
            pd.date_range("2024-01-01", periods=70)
            .to_series()
            .loc[lambda t: t.dt.day_of_week < 6]
            .index,
            "auto",
        ),
    ],
    ids=["shop", "local", "utc", "dateutil", "periods", "mid-month", "Wednesdays", "no Sundays"],
)
def test_added_rows_and_forecasts_keep_to_the_data_s_calendar(times, freq):
    whole = pd.DataFrame({"a": WAVE}, times)
    filled = mm.impute(whole.drop(times[41:43]), freq=freq, **QUICK)
    assert list(filled.index) == list(times) and filled["a"].notna().all()
    ahead = mm.MOHSM(mm.read_table(whole[:52].drop(times[20]))).forecast(8)["time"]
    later = times[52:].to_timestamp() if isinstance(times, pd.PeriodIndex) else times[52:]
    assert list(ahead) == list(later.tz_convert(None) if later.tz else later)


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("us", "Europe/Berlin")])
def test_rows_are_added_to_arrow_s_times(kind):
    days = pd.date_range("2024-03-10", periods=60, tz="Europe/Berlin")
    times = pd.array(days.date if kind == pa.date32() else days, pd.ArrowDtype(kind))
    whole = pd.DataFrame({"time": times, "a": WAVE})
    assert mm.impute(whole.drop([21, 22]), freq="auto", **QUICK)["time"].equals(whole["time"])


def polars_frame():
    times = pl.Series(TIMES.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    return pl.DataFrame(
        {
            "time": times.dt.convert_time_zone("Europe/Berlin"),
            "a": pl.Series(GAPPY, nan_to_null=True).cast(pl.Float32),
            "count": pl.Series(140 + 130 * GAPPY, nan_to_null=True).clip(0, 255).cast(pl.UInt8),
            "note": pl.Series(["ok"] * 60, dtype=pl.Categorical),
        }
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize(
    "library", [lambda frame: frame, pl.DataFrame.to_arrow], ids=["polars", "arrow"]
)
def test_foreign_frames_come_back_as_they_came(library):
    given = library(polars_frame())
    filled, sd, mask = mm.impute(given, uncertainty=True, return_mask=True, **QUICK)
    longer = mm.impute(library(polars_frame().drop_nulls()), freq="auto", **QUICK)
    for result in (filled, longer, mm.Imputer(effort="quick").fit_transform(given)):
        assert type(result) is type(given) and result.schema == given.schema
        as_polars = pl.DataFrame(result)
        assert as_polars["a"].to_numpy() == pytest.approx(WAVE, abs=0.2)
        assert as_polars.drop("a", "count").equals(polars_frame().drop("a", "count"))
        assert as_polars["count"].null_count() == 0 and as_polars["count"][31] > 240
    assert pl.DataFrame(mask)["a"].to_list() == list(GAPS) == list(pl.DataFrame(sd)["count"] > 0)
    assert mm.read_table(given).get_names() == ["a", "count"]


def test_a_fill_stops_where_its_integer_type_does():
    level = pd.Series(150 + 125 * WAVE, TIMES).round()
    filled = mm.impute(level.mask(level > 255).astype("UInt8"), **QUICK)
    assert filled.dtype == "UInt8" and filled[level > 265].eq(255).all()


@pytest.mark.slow
def test_xarray_keeps_its_coordinates_and_attributes():
    coords = {"site": ["x", "y"], "time": TIMES.tz_convert(None), "height": ("site", [2, 10])}
    whole = xr.DataArray([WAVE, 2 * WAVE], coords, ("site", "time"), "flow", {"units": "m/s"})
    gappy = whole.copy(data=[GAPPY, 2 * WAVE])
    filled = mm.impute(gappy, **QUICK)
    xr.testing.assert_identical(filled.where(gappy.notnull()), gappy)
    xr.testing.assert_allclose(filled, whole, atol=0.1)
    both = xr.Dataset(
        {"flow": gappy, "one": ("time", -GAPPY), "id": ("site", [7, 8])}, attrs={"a": 1}
    )
    filled = mm.impute(both.drop_isel(time=50), freq="auto", **QUICK)
    xr.testing.assert_allclose(filled, both.assign(flow=whole, one=("time", -WAVE)), atol=0.15)
    assert filled.attrs == {"a": 1} and filled["flow"].attrs == whole.attrs


@pytest.mark.slow
def test_masked_arrays_and_polars_series_are_filled():
    masked = np.ma.array(np.nan_to_num(GAPPY), mask=GAPS)
    filled = mm.impute(masked, max_gap=2, **QUICK)
    assert filled.mask.sum() == 6 and filled[10:12].data == pytest.approx(WAVE[10:12], abs=0.1)
    assert mm.Imputer().fit_transform(masked[:, None])[:, 0] == pytest.approx(WAVE, abs=0.2)
    series = mm.impute(pl.Series("a", GAPPY), **QUICK)
    assert series.name == "a" and series.to_numpy() == pytest.approx(WAVE, abs=0.2)
