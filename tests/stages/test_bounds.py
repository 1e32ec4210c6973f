"""Test that predictions keep to a floor and a ceiling, whether stated or inferred."""

import mogptk
import numpy as np
import pytest
from helpers import fit_dataset, fit_table, with_both_solvers
from scenarios import INPUTS, ar1_series, hourly_with_gaps
from scipy.ndimage import gaussian_filter1d

import mogptk_mohsm as mm
from mogptk_mohsm._stages.bounds import saturation_level


def sunlight():
    """Return two channels of hourly irradiance, which is zero every night."""
    rng = np.random.default_rng(0)
    sun = np.maximum(0, np.sin(2 * np.pi * (INPUTS - 6) / 24)) * (600 + 120 * np.sin(INPUTS / 17))
    dataset = mogptk.DataSet(INPUTS, list(sun * rng.normal(1, 0.03, (2, 200))), names=["a", "b"])
    dataset[0].remove_range(40, 60)
    return dataset


@pytest.mark.slow
@with_both_solvers
def test_what_is_never_negative_is_not_predicted_so(inference):
    model = fit_dataset(sunlight(), inference)
    assert np.min(model.predict(np.arange(0, 260, 0.5))[1:]) == 0
    assert np.min(model.sample(n=20)) == 0
    assert np.min(fit_dataset(sunlight(), inference, bounds=False).predict()[2]) < 0


def thermometers(down):
    """Return a year of two thermometers, and the truth. The first is off below `down` degrees."""
    rng, day = np.random.default_rng(0), np.arange(365.0)
    year = 6 + 11 * np.cos(2 * np.pi * day / 365)
    air = year + gaussian_filter1d(rng.normal(0, 1.5, 365), 3)
    dataset = mogptk.DataSet(day, [air + rng.normal(0, 0.1, 365) for _ in range(2)])
    dataset[0].mask = year >= down
    return dataset, air


@pytest.mark.long
@with_both_solvers
def test_a_channel_goes_negative_where_the_others_show_that_it_does(inference):
    dataset, air = thermometers(down=2)
    assert dataset[0].get_train_data()[1].min() > 0 > air.min() + 4
    assert np.abs(fit_dataset(dataset, inference).predict()[1][0] - air).max() < 0.5
    assert fit_dataset(dataset, inference, bounds={0: (0, None)}).predict()[1][0].min() == 0


@pytest.mark.slow
def test_new_data_of_another_channel_can_end_a_guessed_bound():
    summer, air = thermometers(down=2)
    summer[1].mask = summer[0].mask.copy()
    model = fit_dataset(summer)
    assert model.predict()[2][0].min() >= 0
    assert np.abs(model.condition(thermometers(down=2)[0]).predict()[1][0] - air).max() < 1.0


def test_stated_bounds_hold_and_a_contradicted_guess_is_dropped(caplog):
    model = fit_dataset(sunlight(), bounds={"a": (None, 500)})
    assert "'a' has" in caplog.text and "outside its bounds" in caplog.text
    _, _, lower, upper = model.predict()
    assert upper[0].max() == 500 < upper[1].max() and lower[0].min() < 0 == lower[1].min()
    below = sunlight()
    below[1].Y -= 5.0
    _, _, lower, upper = model.condition(below).predict()
    assert upper[0].max() == 500 and lower[1].min() < 0


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"c": (0, 1)}, "no channel 'c'"),
        ({"a": (1, 0)}, "bounds of channel 'a'"),
        ({"a": 0}, "bounds of channel 'a'"),
        ((0, 1), "True, False or a dict"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        fit_dataset(sunlight(), bounds=bounds)


@pytest.mark.slow
def test_a_ceiling_is_a_bound_unless_that_is_turned_off():
    warmth = ar1_series()
    frame = hourly_with_gaps(damp=np.minimum(92 - 12 * warmth, 100)).assign(warmth=warmth)
    model = fit_table(frame)
    assert model.predict_frame()["upper"].max() == 100 and "at most 100" in model.summary()
    assert fit_table(frame, kinds={"damp": "plain"}).predict_frame()["upper"].max() > 100
    assert saturation_level(np.round(5 * warmth)) is None


def test_a_band_on_a_bound_keeps_a_width():
    x = np.arange(80.0)
    data = mogptk.Data(x, np.sin(x / 4) + 0.01 * np.random.default_rng(20).normal(size=80))
    table = mm.MOHSM(data).fit(progress=False, bounds={0: (0, None)}).predict_frame(x + 0.5)
    assert (table["mean"] == 0).any() and (table["sd"] > 0).all()
    assert (table["upper"] > table["lower"]).all() and (table["lower"] >= 0).all()
