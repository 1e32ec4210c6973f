"""The stages that keep a band from being narrow where little is known."""

import faults
import numpy as np
import pandas as pd
import pytest

import mogptk_mohsm as mm
from mogptk_mohsm._stages.stray_times import stray_times

ROW = np.arange(faults.ROWS)
TIMES = pd.date_range("2024-03-04", periods=faults.ROWS, freq="h")


def fit(table, covariates=None, **options):
    return mm.MOHSM(mm.read_table(table, covariates=covariates)).fit(progress=False, **options)


def thermometers(count):
    values = faults.thermometers(np.random.default_rng(20))[:, :count]
    return pd.DataFrame(values, TIMES, list("abcd")[:count])


def holds(prediction, truth):
    return (prediction["lower"].to_numpy() <= truth) & (truth <= prediction["upper"].to_numpy())


@pytest.mark.slow
def test_a_neighbour_that_drifts_far_away_is_named_and_the_band_holds_the_truth():
    truth = thermometers(2)
    table = truth.assign(a=truth["a"].where(ROW < 130), b=truth["b"] + 2.0 * (ROW - 135).clip(0))
    model = fit(table)
    with pytest.warns(UserWarning, match="'b' went far outside the range on which its relation to"):
        prediction = model.predict_frame({"a": TIMES[-10:]})
    assert holds(prediction, truth["a"].to_numpy()[-10:]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_familiar_neighbours_give_no_warning_and_a_narrow_band():
    truth = thermometers(3)
    model = fit(truth.assign(a=truth["a"].where(ROW < 130)))
    assert model.predict_frame({"a": TIMES[130:]})["sd"].max() < 0.6


@pytest.mark.slow
def test_a_driver_far_outside_its_range_is_named_and_widens_the_band():
    heat = thermometers(1)["a"].rename("heat")
    load = 100 + 5 * heat + np.random.default_rng(21).normal(0, 1, len(ROW))
    model = fit(pd.DataFrame({"load": load, "heat": heat})[:150], "heat")
    with pytest.warns(UserWarning, match="'heat' drives 'load', and goes far outside"):
        in_kelvin = model.forecast(18, covariates=heat[150:] + 273.15)
    assert (in_kelvin["lower"] < load.max()).all()
    assert model.forecast(18, covariates=heat[150:])["sd"].max() < 3


@pytest.mark.slow
def test_a_sum_that_forces_a_part_far_outside_its_readings_gives_a_wide_band():
    truth = faults.parts_and_total(np.random.default_rng(20))
    table = pd.DataFrame(truth, TIMES, ["a", "b", "total"], copy=True)
    table.iloc[130:, 0], table.iloc[140:, 2] = np.nan, 10 * truth[140:, 2]
    with pytest.warns(UserWarning) as caught:
        prediction = fit(table).predict_frame({"a": TIMES[145:]})
    assert any("'a' is predicted as far out as" in str(warning.message) for warning in caught)
    assert holds(prediction, truth[145:, 0]).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("known_rows", [[50], [50, 51]])
def test_a_channel_with_one_or_two_readings_gets_no_narrow_band(known_rows):
    acidity = (7 + 0.7 * np.sin(ROW / 7)).round(2)
    table = thermometers(1).assign(ph=np.where(np.isin(ROW, known_rows), acidity, np.nan))
    with pytest.warns(UserWarning, match="'ph' has only"):
        model = fit(table)
    assert holds(model.predict_frame({"ph": TIMES}), acidity).all()


@pytest.mark.slow
def test_within_a_dead_spell_the_band_allows_for_a_true_shutdown():
    power = 100 + thermometers(1)["a"].mask((ROW >= 60) & (ROW < 90), -100.0)
    with pytest.warns(UserWarning, match="0 repeats"):
        model = fit(power.mask(ROW == 75).to_frame())
    inside, outside = model.predict_frame(TIMES[[75, 120]]).itertuples()
    assert inside.lower <= 1e-9 and outside.lower > 100


def test_only_a_few_times_beyond_a_vast_gap_are_strays():
    week = np.arange(168.0)
    assert stray_times(np.r_[-5e5, week, 7e5]).tolist() == [-5e5, 7e5]
    for times in (week, np.r_[week, week + 1e5], np.geomspace(1, 1e6, 50), np.r_[-500, week]):
        assert not len(stray_times(times))
