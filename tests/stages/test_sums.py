"""Test that channels which add up to a total are found, and that predictions add up too."""

import numpy as np
import pytest
from helpers import SOLVED, assert_close, observations
from scenarios import N_HOURS, TIMESTAMPS, ar1_series

from mogptk_mohsm._stages.sums.finding import find_constraints


@pytest.mark.slow
def test_parts_add_up_in_fills_and_draws(sum_model):
    model = sum_model
    table = model.predict_frame().pivot(index="time", columns="channel")
    for column in ("mean", "median"):
        assert table[column].sum(axis=1).to_numpy() == pytest.approx(100)
    assert np.sum(model.sample(TIMESTAMPS, 5), axis=0) == pytest.approx(100)
    assert_close(model.predict({"b": TIMESTAMPS})[1][1], table["mean"]["b"], SOLVED)
    assert (table["sd"] > 0).all(axis=None) and "a + b + c = 100" in model.summary()


def test_totals_are_found_in_rounded_data_and_an_approximate_sum_is_not():
    parts = (50 + 10 * ar1_series(size=(N_HOURS, 4))).T
    total = parts[:3].sum(0)
    approximate = parts[2:].sum(0) + 0.5 * ar1_series(21)
    rounded = np.round([*parts, total, approximate], 1)
    sums = find_constraints(observations(*rounded), list(range(6)), 6)
    assert sums.signs.tolist() == [[1, 1, 1, 0, -1, 0]] and sums.constants.tolist() == [0]


def test_a_channel_with_few_readings_hides_no_sum_among_the_others():
    first, second, rare = (50 + 10 * ar1_series(size=(N_HOURS, 3))).T
    data = observations(rare, first, second, first + second)
    data = data.take((data.channel > 0) | (data.time < 3))
    assert find_constraints(data, list(range(4)), 4).signs.tolist() == [[0, 1, 1, -1]]
