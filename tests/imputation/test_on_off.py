"""Test that on/off columns are filled with a state, and that quality flags are not."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mogptk_mohsm as mm

QUICK = {"effort": "quick", "progress": False, "n_jobs": 1}
TIMES = pd.date_range("2024-01-01", periods=48, freq="h", name="time")
LEVEL = np.sin(np.arange(48) / 4) + 0.02 * np.random.default_rng(0).normal(size=48)
IS_ON = LEVEL > 0
GAPS = np.isin(np.arange(48), [6, 19, 31, 44])


def pump(dtype):
    return pd.Series(IS_ON, TIMES).astype(dtype).mask(GAPS)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dtype", [float, "Int8", "boolean", object])
def test_an_on_off_column_gets_its_state_in_its_own_type(dtype):
    given = pd.DataFrame({"level": LEVEL, "pump": pump(dtype)})
    filled, mask = mm.impute(given, return_mask=True, **QUICK)
    pd.testing.assert_frame_equal(filled, given.assign(pump=pd.Series(IS_ON, TIMES).astype(dtype)))
    assert list(mask["pump"]) == list(GAPS)


@pytest.mark.slow
def test_each_site_s_state_is_filled_in_polars():
    states = pump(object).where(~GAPS, None).tolist()
    columns = {"time": TIMES.to_numpy(), "level": LEVEL, "pump": states}
    north = pl.DataFrame(columns | {"site": "north"})
    south = north.with_columns(-pl.col("level"), ~pl.col("pump"), site=pl.lit("south"))
    filled = mm.impute(pl.concat([north, south]), **QUICK)
    assert filled["pump"].to_list() == [*IS_ON, *~IS_ON]


def test_a_quality_flag_stays_open_with_a_warning():
    given = pd.DataFrame({"level": LEVEL, "level_qc": pump(float)})
    with pytest.warns(UserWarning, match="left out 'level_qc' as a flag; pass channels="):
        pd.testing.assert_frame_equal(mm.impute(given, **QUICK), given)


@pytest.mark.slow
def test_an_imputer_fills_truth_values_or_says_that_it_cannot():
    given = pd.DataFrame({"level": LEVEL, "pump": pump("boolean")})
    filled = mm.Imputer(effort="quick").fit_transform(given)
    assert filled["pump"].dtype == "boolean" and list(filled["pump"]) == list(IS_ON)
    with pytest.warns(UserWarning, match=r"the gaps in \['pump'\] stay open"):
        mm.Imputer(effort="quick").fit(filled).transform(given)
