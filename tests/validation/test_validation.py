"""The splitters and the paired test."""

import numpy as np
import pytest

from mogptk_mohsm._validation import splitters
from mogptk_mohsm._validation.design import Design
from mogptk_mohsm._validation.paired_test import blocks_of_disagreement, improves

ROWS = 400


def design_without(rows, channel):
    """Return the design of two channels, of which one lacks these rows."""
    is_known = np.ones((2, ROWS), bool)
    is_known[channel, rows] = False
    channels, times = np.nonzero(is_known)
    return Design(channels, times[:, None].astype(float), 2)


def test_shifted_gaps_hide_runs_like_the_real_one_in_its_channel():
    design = design_without(slice(100, 130), channel=1)
    folds = splitters.shifted_gaps(design)
    assert len(folds) == splitters.FOLD_COUNT
    assert all(set(design.channel[fold.hidden]) == {1} for fold in folds)
    assert np.median([np.ptp(design.time[fold.hidden]) + 1 for fold in folds]) == 30


def test_a_rolling_origin_hides_the_whole_future_and_scores_the_horizon():
    design = design_without(slice(ROWS - 20, None), channel=1)
    for fold in splitters.rolling_origin(design, horizon=10.0):
        last_known = [design.time[~fold.hidden & (design.channel == j)].max() for j in (0, 1)]
        assert last_known[0] - last_known[1] == 20
        assert design.time[fold.scored].max() == last_known[0] + 10
        in_tail = (design.channel == 1) & (design.time > last_known[1])
        assert np.array_equal(fold.kind == splitters.TAIL, in_tail & (design.time <= last_known[0]))


def test_the_paired_test_accepts_a_steady_gain_and_seldom_chance():
    rng = np.random.default_rng(0)
    old = rng.normal(size=(1000, 20))
    by_chance = old + 0.1 * rng.normal(size=old.shape)
    assert np.mean(list(map(improves, by_chance, old))) == pytest.approx(0.03, abs=0.02)
    assert all(map(improves, by_chance - 0.2, old))
    assert not improves(old[0] - 0.2, old[0], min_gain=0.3)


def test_a_difference_on_a_few_days_gets_a_block_for_each():
    holidays, new_errors = [30, 150, 160, 300], np.zeros(ROWS)
    old_errors = np.isin(np.arange(ROWS), holidays).astype(float)
    assert blocks_of_disagreement(new_errors, old_errors, 5)[holidays].tolist() == [0, 1, 2, 3]
