"""Test that `impute` fills the gaps of a table and leaves the rest as it is."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import signal

import mogptk_mohsm as mm


def test_impute_fills_gaps_and_touches_nothing_else():
    times = pd.date_range("2020-01-01", periods=40, tz="Europe/Paris")
    truth = signal(times.tz_localize(None))
    noise = 0.02 * np.random.default_rng(0).standard_normal((2, 40))
    frame = pd.DataFrame(
        {"big": 1e9 + 50 * (truth + noise[0]), 2: (truth + noise[1]).astype("f4")}, times
    )
    frame["note"], frame["count"] = "text", np.arange(40) % 3
    frame.iloc[10:16, 0] = frame.iloc[[3, 12], 1] = np.nan
    frame = frame.sample(frac=1, random_state=0)
    original = frame.copy()
    with pytest.warns(UserWarning, match="note"):
        filled, sd = mm.impute(frame, uncertainty=True, progress=False)
    pd.testing.assert_frame_equal(frame, original)
    pd.testing.assert_frame_equal(filled.mask(frame.isna()), frame)
    assert (filled["big"].sort_index().to_numpy() - 1e9) / 50 == pytest.approx(truth, abs=0.15)
    assert ((sd[["big", 2]] > 0) == frame[["big", 2]].isna()).all(axis=None)


def test_impute_fills_a_long_table():
    x = np.arange(30.0)
    frame = pd.DataFrame(
        {
            "time": np.tile(x, 2),
            "channel": np.repeat(["a", "b"], 30),
            "value": np.tile(np.sin(x / 3), 2),
        }
    )
    gappy = frame.assign(value=frame["value"].mask(frame.index.isin([5, 40])))
    pd.testing.assert_frame_equal(mm.impute(gappy, progress=False), frame, atol=0.05)


def wave(n=48):
    return np.sin(np.arange(n) / 3) + 0.02 * np.random.default_rng(0).standard_normal(n)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2023-03-25", periods=48, freq="h", tz="Europe/Berlin"),
        pd.date_range("2023-03-01", periods=48, freq="D", tz="Europe/Berlin"),
        pd.date_range("2016-01-31", periods=48, freq="ME"),
        pd.bdate_range("2023-03-01", periods=48),
        pd.period_range("2010Q1", periods=48, freq="Q"),
        pd.timedelta_range(0, periods=48, freq="250ms"),
        pd.Index(np.arange(48) * 0.5),
    ],
    ids=["hours", "days", "month ends", "working days", "periods", "durations", "floats"],
)
def test_absent_rows_are_counted_and_on_request_filled(times):
    whole = pd.DataFrame({"a": wave()}, times)
    gappy = whole.drop(times[20:24])
    with pytest.warns(UserWarning, match="4 rows are absent"):
        pd.testing.assert_frame_equal(mm.impute(gappy), gappy)
    filled = mm.impute(gappy, freq="auto", n_jobs=1)
    pd.testing.assert_frame_equal(filled, whole, atol=0.1, check_freq=False)


@pytest.mark.slow
def test_series_and_arrays_come_back_as_they_came():
    gappy = np.where(np.arange(48) % 10 == 3, np.nan, wave())
    series = pd.Series(gappy, name="a")
    pd.testing.assert_series_equal(mm.impute(series), pd.Series(wave(), name="a"), atol=0.1)
    filled, sd = mm.impute(np.column_stack([gappy, 2 * wave()]), uncertainty=True)
    assert filled[:, 0] == pytest.approx(wave(), abs=0.1)
    assert np.array_equal(sd[:, 0] > 0, np.isnan(gappy)) and np.isnan(gappy).any()
    assert mm.impute(gappy.astype("f4")).dtype == "f4"


@pytest.mark.slow
def test_identifiers_flags_and_types_are_kept():
    frame = pd.DataFrame(
        {
            "id": "007",
            "step": np.arange(48) % 5,
            "count": pd.array((100 * wave()).round(), "Int64"),
            "ok": pd.array(np.arange(48) % 7 > 0, "boolean"),
            "qc_flag": (np.arange(48) % 9 == 0).astype(float),
        },
        np.arange(48) * 0.5,
    )
    frame.iloc[9, 2:] = [pd.NA, pd.NA, np.nan]
    with pytest.warns(UserWarning, match="left out"):
        filled = mm.impute(frame)
    assert filled["count"].iloc[9] == pytest.approx(100 * wave()[9], abs=10)
    filled.iloc[9, 2] = pd.NA
    pd.testing.assert_frame_equal(filled, frame)


@pytest.fixture
def wide(monkeypatch):
    """Return 45 channels in three families, shuffled, where one fit takes thirty."""
    monkeypatch.setattr("mogptk_mohsm._imputation.groups.MAX_CHANNELS", 30)
    rng = np.random.default_rng(20)
    family = rng.permutation(45) % 3
    whole = rng.normal(size=(80, 3))[:, family] + 0.1 * rng.normal(size=(80, 45))
    whole = pd.DataFrame(whole, pd.date_range("2024", periods=80)).add_prefix("s")
    return whole, whole.mask(rng.random(whole.shape) < 0.1)


@pytest.mark.slow
def test_a_wide_table_is_filled_in_related_groups_and_says_so(wide, caplog):
    whole, gappy = wide
    options = {"effort": "quick", "n_jobs": 1, "bounds": {44: (-0.5, None)}}
    filled, sd = mm.impute(gappy, uncertainty=True, progress=False, **options)
    assert [" in 3 groups" in record.message for record in caplog.records] == [True]
    assert (filled - whole)[gappy.isna()].iloc[:, :-1].abs().stack().mean() < 0.13
    assert (sd > 0).equals(gappy.isna()) and filled[gappy.notna()].equals(gappy)
    assert filled["s44"][gappy["s44"].isna()].min() == -0.5
    imputer = pickle.loads(pickle.dumps(mm.Imputer(**options).fit(gappy)))
    assert len(imputer.model_) == 3
    assert imputer.transform(gappy).to_numpy() == pytest.approx(filled.to_numpy(), abs=1e-6)
