"""Test that a stuck sensor's readings are rejected, and that true plateaus are kept."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_table, observations
from scenarios import HOURS, N_HOURS, TIMESTAMPS, ar1_series

from mogptk_mohsm._stages.flatlines import Flatlines, stuck_readings


@pytest.mark.slow
def test_a_stuck_sensor_is_listed_and_does_not_spoil_its_neighbour(caplog):
    air = 15 + 3 * ar1_series() + 3 * np.sin(2 * np.pi * HOURS / 24)
    yard, roof = air + 0.2 * np.random.default_rng(21).normal(size=(2, N_HOURS))
    roof[100:140] = roof[100]
    frame = pd.DataFrame({"yard": yard, "roof": roof}, TIMESTAMPS)
    frame.iloc[104:136, 0] = np.nan
    model = fit_table(frame)
    assert (
        model.outliers()["time"].tolist() == TIMESTAMPS[101:140].tolist() and "stuck" in caplog.text
    )
    assert "39 stuck readings in roof" in model.summary()
    assert model.predict_frame({"yard": TIMESTAMPS[104:136]})["sd"].median() > 1.5
    assert len(model.condition(frame[:100]).outliers()) == 0


@pytest.mark.parametrize("plateau", ["night", "set point", "recurring", "rounding"])
def test_true_plateaus_are_kept(plateau):
    y = 20 + 3 * ar1_series()
    if plateau == "night":
        y = np.maximum(np.sin(2 * np.pi * HOURS / 48), 0) * y
    elif plateau == "set point":
        y[100:150] = 21.0
    elif plateau == "recurring":
        y[30:60] = y[150:180] = y[30]
    else:
        y = np.round(np.cumsum(y - 20) / 25)
    assert not len(Flatlines._found_in(observations(y), [0]).rejected)


def test_no_frozen_reading_passes_for_a_round_set_point():
    walk = 15 + np.random.default_rng(20).normal(size=400).cumsum() / 4
    x = np.arange(400.0)
    for first in range(100, 300, 5):
        y = np.where((x > first) & (x < first + 40), walk[first], walk)
        if y.min() < walk[first] < y.max():
            assert len(stuck_readings(observations(y), 0)) == 39
