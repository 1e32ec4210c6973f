"""Test that the effects stage finds level shifts, in one channel or shared between several."""

import numpy as np
import pandas as pd
import pytest
from helpers import SOLVED, assert_close, fit_table, hide_rows, mean_error
from scenarios import DAYS, pair_with_step
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._stages.effects.shared_steps import find_steps


def steps_in(table):
    """Return the steps of each column, as rows with the time at index 1 and the size at 2."""
    series = [(np.flatnonzero(~np.isnan(y)).astype(float), y[~np.isnan(y)]) for y in table.T]
    return [channel.steps for channel in find_steps(series, 0.0)]


@pytest.mark.slow
def test_a_forecast_keeps_the_new_level_and_a_channel_in_a_gap_steps_with_its_neighbour(step_model):
    assert mean_error(step_model.forecast(60), pair_with_step()[340:].to_numpy().T.ravel()) < 1.0
    assert (
        mean_error(step_model.predict_frame({"b": DAYS[280:325]}), pair_with_step()["b"][280:325])
        < 0.6
    )
    steps = step_model.components().query("kind == 'step'")
    assert (steps["center"] == DAYS[300]).all()
    assert steps["gain"].to_numpy() == pytest.approx([50, -25], abs=2.5)
    assert (
        fit_table(pair_with_step()[:340], effects=False).components().query("kind == 'step'").empty
    )


@pytest.mark.parametrize("seed", range(20, 25))
def test_steps_come_off_related_channels_in_proportion(seed):
    rng, gains = np.random.default_rng(seed), np.array([1.0, -2.0, 0.5, 3.0])
    sizes = {150: 40.0, 400: -25.0, 440: 30.0}
    shared = lfilter([1], [1, -0.8], rng.normal(size=600))
    shared += sum(size * (np.arange(600) >= at) for at, size in sizes.items())
    table = np.outer(shared, gains) + rng.normal(0, 0.02, (600, 4))
    table[380:470, 1] = table[130:170, 2] = table[143:149, 3] = np.nan
    found = np.array(steps_in(table))
    assert (found[:, :, 1] == list(sizes)).all()
    assert found[0, :, 2] == pytest.approx(list(sizes.values()), abs=4)
    assert found[:, :, 2] == pytest.approx(np.outer(gains, found[0, :, 2]), abs=0.2)


def test_a_jump_is_a_step_unless_it_is_ordinary_in_the_channels_that_share_it():
    rng, level = np.random.default_rng(20), 10.0 * (np.arange(600) // 75 % 2)
    wander = lfilter([1], [1, -0.97], rng.normal(0, 0.9, (600, 3)), axis=0)
    table = level[:, None] + np.column_stack([rng.normal(0, 0.2, 600), wander])
    assert len(steps_in(table[:, :1])[0]) == 7
    assert not any(map(len, steps_in(table)))
    # A sensor that is moved steps alone, though it goes on following the others.
    table = np.sin(np.arange(600) / 40)[:, None] + rng.normal(0, 0.01, (600, 4))
    table[100:, 0] += 20.0
    assert [len(steps) for steps in steps_in(table)] == [1, 0, 0, 0]


@pytest.mark.slow
def test_steps_are_found_in_new_data(step_model):
    same = step_model.condition(step_model.dataset)
    assert_close(same.forecast(5)["mean"], step_model.forecast(5)["mean"], SOLVED)
    new_step = 30.0 * (np.arange(60) >= 25)[:, None]
    later = step_model.condition(pair_with_step()[340:] + new_step, append=True)
    assert later.forecast(50)["mean"].iloc[49] == pytest.approx(180, abs=1.5)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_series_that_holds_a_few_values_is_filled_without_ripples(noise):
    rng = np.random.default_rng(20)
    held = np.repeat([18.0, 21.5, 16.0, 21.5, 18.0, 16.0, 21.5, 18.0], 50)
    frame = pd.DataFrame({"set point": held + noise * rng.normal(size=400)}, DAYS)
    gaps = np.r_[52:70, 130:148, 260:290]
    filled = mm.impute(hide_rows(frame, "set point", gaps), progress=False)
    assert np.abs(filled["set point"].to_numpy() - held)[gaps].max() < 0.03


@pytest.mark.parametrize("seed", range(20, 30))
def test_walks_waves_and_pulses_have_no_steps(seed):
    rng, x = np.random.default_rng(seed), np.arange(600.0)
    noise = rng.standard_t(4, 600)
    for y in (noise.cumsum(), 9 * np.sin(x / 9) + noise, noise + 20 * (x % 97 < 6)):
        assert not len(steps_in(y[:, None])[0])
