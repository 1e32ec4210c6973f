"""Test the grid, the fill and the estimate behind a window bank."""

import numpy as np
import pytest
from helpers import assert_close
from scipy.signal import lfilter

from mogptk_mohsm._native.filters import fill_gaps
from mogptk_mohsm._windows import table as tables
from mogptk_mohsm._windows.segment import Segment, Smoothing
from mogptk_mohsm._windows.solver import estimator_of
from mogptk_mohsm._windows.table import Table


def test_the_fill_is_the_conditional_mean_under_the_filters():
    rng, (rows, channels, order) = np.random.default_rng(0), (30, 2, 3)
    filters = 0.3 * rng.normal(size=(2, order + 1, channels, channels))
    filters[:, 0] += np.eye(channels)
    filter_of_row, gain = np.arange(rows) // 15, rng.uniform(1, 2, rows)
    table = rng.normal(size=(rows, channels))
    table[order:][rng.random((rows - order, channels)) < 0.3] = np.nan
    operator = np.zeros((rows, channels, rows, channels))
    for row in range(order, rows):
        for lag in range(order + 1):
            operator[row, :, row - lag] = gain[row] * filters[filter_of_row[row], lag]
    operator, missing = operator.reshape(rows * channels, -1), np.isnan(table).ravel()
    known_output = operator[:, ~missing] @ table.ravel()[~missing]
    expected = np.linalg.lstsq(operator[:, missing], -known_output)[0]
    mean, deviation = fill_gaps(table, filters, filter_of_row, gain)
    assert_close(mean.ravel()[missing], expected, 5e-3)
    assert (deviation != 0).ravel().tolist() == missing.tolist()


@pytest.mark.parametrize("missing_share", [0.0, 0.3])
def test_each_window_finds_its_own_coefficient_through_scattered_gaps(missing_share):
    rng = np.random.default_rng(0)
    halves = [
        lfilter([0.6], [1, -coefficient], rng.normal(size=2048)) for coefficient in (0.8, -0.8)
    ]
    table = np.concatenate(halves)[:, None]
    table[rng.random(len(table)) < missing_share] = np.nan
    white = np.eye(3).reshape(3, 1, 3, 1)
    filters, _ = Segment(table, white, 16).windows(Smoothing(256, 6.0), 17)
    coefficients = -filters[:, 1, 0, 0] / filters[:, 0, 0, 0]
    assert coefficients[:7].mean() == pytest.approx(0.8, abs=0.2)
    assert coefficients[10:].mean() == pytest.approx(-0.8, abs=0.2)


def test_a_table_takes_rounded_times_and_refuses_uneven_or_repeated_ones():
    rng, rows = np.random.default_rng(0), np.delete(np.arange(500), np.s_[100:160])
    channel, y = np.zeros(len(rows), int), rng.normal(size=len(rows))
    table = Table.of(channel, np.round(7 + rows / 251.315, 4), y, 1)
    assert table.row.tolist() == rows.tolist() and table.step == pytest.approx(1 / 251.315, 1e-4)
    assert Table.of(channel, rows + rng.uniform(-0.2, 0.2, len(rows)), y, 1) is None
    assert Table.of(channel, np.append(rows[:-1], 3.0), y, 1) is None


@pytest.mark.slow
def test_overlapping_segments_cover_every_window_and_agree_with_one_segment(
    glide_model, monkeypatch
):
    estimator = estimator_of(glide_model.gpr)
    settings = estimator.best_settings(4)._replace(hop=32)
    whole = estimator.bank(settings).numeric
    monkeypatch.setattr(tables, "_SEGMENT_ROWS", 400)
    assert len(estimator.table.segments(32, whole.count)) == 3
    pieced = estimator.bank(settings).numeric
    peaks = [
        [bank.frequencies[bank.spectrum(p)[:, 0, 0].real.argmax()] for p in range(bank.count)]
        for bank in (whole, pieced)
    ]
    assert peaks[1] == pytest.approx(peaks[0], abs=0.08)
