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
