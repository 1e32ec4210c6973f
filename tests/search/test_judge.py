"""The cuts that the judge scores, and what it makes of the errors in them."""

import mogptk
import numpy as np
import pytest
from helpers import assert_close

import mogptk_mohsm as mm
from mogptk_mohsm._native.covariance import Covariance
from mogptk_mohsm._search.budget import Budget
from mogptk_mohsm._search.candidate.parameters import KernelParameters
from mogptk_mohsm._search.problem import Family, Problem
from mogptk_mohsm._search.proposers import first_guesses
from mogptk_mohsm._search.selection import ensemble_weights, validation_blocks
from mogptk_mohsm._training.standardised import standardise
from mogptk_mohsm._validation.held_out import cross_validate

ROWS = 600


def cut_from(missing):
    """The problem, a candidate and the cuts, for three random walks with these cells missing."""
    x, ys = np.arange(float(ROWS)), np.random.default_rng(0).normal(size=(3, ROWS)).cumsum(1)
    channels = [mogptk.Data(x[~gap], y[~gap]) for y, gap in zip(ys, missing.T, strict=True)]
    (data,) = standardise(mm.MOHSM(mogptk.DataSet(channels)).gpr)
    problem = Problem(data.channel, data.x, data.y, data.known_variance, Family(), 0)
    candidate = first_guesses(problem, None)[0]
    budget = Budget(problem, 1.0, None)
    budget.validation_block_count = lambda seconds: 16
    return problem, candidate, validation_blocks(budget, candidate)


def cells(problem, held_out):
    """The channel and the row of the cut points, and of the known ones."""
    block = held_out.block
    row = np.round((problem.x[block.rows, 0] + 0.5) * (ROWS - 1)).astype(int)
    both = np.array([problem.channel[block.rows], row])
    return both[:, block.given :], both[:, : block.given]


def gap(rows, channels):
    missing = np.zeros((ROWS, 3), bool)
    missing[rows, channels] = True
    return missing


def test_an_outage_is_cut_from_its_own_channel_at_its_own_length():
    problem, _, blocks = cut_from(gap(slice(20, 70), 1))
    assert len(blocks) == 16
    widths = []
    # One for each place that the gap slides to. Forecasts make up the number.
    for cut, known in (cells(problem, block) for block in blocks[:8]):
        assert set(cut[0]) == {1} and set(known[0]) == {0, 1, 2}
        own = known[1, known[0] == 1]
        after, before = own[own > cut[1].max()], own[own < cut[1].min()]
        widths.append(after.min(initial=ROWS) - before.max(initial=-1) - 1)
    assert np.median(widths) == 50


def test_a_blackout_is_cut_from_all_channels():
    problem, _, blocks = cut_from(gap(slice(20, 35), slice(None)))
    for cut, known in (cells(problem, block) for block in blocks[:8]):
        assert not set(cut[1]) & set(known[1])


def test_a_table_without_gaps_is_judged_on_forecasts():
    problem, _, blocks = cut_from(np.zeros((ROWS, 3), bool))
    assert len(blocks) == 16
    for cut, known in (cells(problem, block) for block in blocks):
        assert known[1].max() < cut[1].min()


def test_a_slower_channel_has_no_gaps_between_its_readings():
    problem, _, blocks = cut_from(
        gap(np.arange(ROWS) % 4 > 0, 2) & (np.arange(ROWS) < 596)[:, None]
    )
    for cut, known in (cells(problem, block) for block in blocks):
        assert known[1].max() < cut[1].min()


def test_the_errors_are_those_of_the_posterior_mean():
    problem, candidate, (held_out, *_) = cut_from(gap(slice(20, 70), 1))
    block = held_out.block
    model, known = KernelParameters(problem, candidate), block.given
    K = Covariance(model.terms, block.points, block.points).matrix()
    K += np.diag(model.point_noise[block.rows])
    y = model.residual[block.rows]
    expected = y[known:] - K[known:, :known] @ np.linalg.solve(K[:known, :known], y[:known])
    assert_close(cross_validate(model, [held_out]).errors[0], expected, 1e-5)


def weighed(by_point, picks=4):
    return ensemble_weights([np.split(errors, 20) for errors in by_point], picks)


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(3, 400))


def test_a_clearly_better_rival_wins_and_the_worse_is_not_averaged_in(noise):
    weights, winner = weighed([noise[0], 0.5 * noise[1]])
    assert (winner, weights.tolist()) == (1, [0, 1])


def test_a_lead_that_could_be_chance_does_not_overturn_the_search(noise):
    rival = noise[1] * 0.99 * np.abs(noise[0]).mean() / np.abs(noise[1]).mean()
    assert weighed([noise[0], rival], picks=1)[1] == 0


def test_weight_goes_to_a_rival_that_errs_differently(noise):
    weights, winner = weighed([noise[0], 1.001 * noise[0], noise[1]])
    assert (winner, weights.tolist()) == (0, [0.5, 0, 0.5])
