"""Test the detection of a season's period."""

import numpy as np
import pytest
from scenarios import repeating_pattern
from scipy.ndimage import gaussian_filter1d

from mogptk_mohsm._search.periods import _sums_at_multiples, season_periods
from mogptk_mohsm._search.problem import Family, Problem


def periods_in(y, **options):
    """Return the periods that the search finds in a regular series, which may have gaps."""
    observed = ~np.isnan(y)
    x = np.linspace(-0.5, 0.5, len(y))[observed, None]
    y = (y[observed] - np.nanmean(y)) / np.nanstd(y)
    return season_periods(Problem(np.zeros(len(y), int), x, y, 0 * y, Family(), 0, **options))


@pytest.mark.parametrize(("period", "cycles"), [(7, 20), (60, 3), (100, 2.5), (52.18, 12)])
def test_a_period_of_any_length_is_found_from_few_cycles(period, cycles):
    assert periods_in(repeating_pattern(period, cycles, 0.05)) == pytest.approx([period], rel=2e-3)


def test_a_long_gap_keeps_the_phase():
    y = repeating_pattern(60, 14)
    y[200:551] = np.nan
    assert periods_in(y) == (60,)


@pytest.mark.parametrize("seed", range(20, 25))
def test_noise_walks_storms_and_pure_waves_have_no_season(seed):
    noise, x = np.random.default_rng(seed).normal(size=600), np.arange(600)
    stormy = np.cumsum(noise * np.where(x // 40 % 3, 1, 6))
    smooth = gaussian_filter1d(noise, 12)
    for y in (noise, noise.cumsum(), stormy, smooth, np.sin(x / 3.7) + 0.05 * noise):
        assert periods_in(y) == ()


def test_sums_at_multiples_are_those_of_a_plain_loop():
    values, periods = np.random.default_rng(0).normal(size=101), np.arange(5, 52)
    expected = [values[period::period].sum() for period in periods]
    assert _sums_at_multiples(values, periods) == pytest.approx(expected)
