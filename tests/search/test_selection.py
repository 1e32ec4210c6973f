"""Test model selection: which points are held out, and how their errors weight the candidates."""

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


def validation_setup(missing):
    """Return the problem, a candidate and the held-out blocks for three random walks with gaps."""
    x, ys = np.arange(float(ROWS)), np.random.default_rng(0).normal(size=(3, ROWS)).cumsum(1)
    channels = [
        mogptk.Data(x[~absent], y[~absent]) for y, absent in zip(ys, missing.T, strict=True)
    ]
    (data,) = standardise(mm.MOHSM(mogptk.DataSet(channels)).gpr)
    problem = Problem(data.channel, data.x, data.y, data.known_variance, Family(), 0)
    candidate = first_guesses(problem, None)[0]
    budget = Budget(problem, 1.0, None)
    budget.validation_block_count = lambda seconds: 16
    return problem, candidate, validation_blocks(budget, candidate)


def held_out_and_known(problem, held_out):
    """Return the channels and rows of a block's held-out points, and those of its known points."""
    block = held_out.block
    row = np.round((problem.x[block.rows, 0] + 0.5) * (ROWS - 1)).astype(int)
    channel_and_row = np.array([problem.channel[block.rows], row])
    return channel_and_row[:, block.given :], channel_and_row[:, : block.given]


def missing_cells(rows, channels):
    """Return a mask of the table in which these cells are missing."""
    missing = np.zeros((ROWS, 3), bool)
    missing[rows, channels] = True
    return missing


def test_an_outage_is_held_out_from_the_same_channel_at_the_same_length():
    problem, _, blocks = validation_setup(missing_cells(slice(20, 70), 1))
    assert len(blocks) == 16
    widths = []
    # There is one block for each place that the gap is moved to. The rest are forecasts.
    for held_out, known in (held_out_and_known(problem, block) for block in blocks[:8]):
        assert set(held_out[0]) == {1} and set(known[0]) == {0, 1, 2}
        known_rows = known[1, known[0] == 1]
        after, before = (
            known_rows[known_rows > held_out[1].max()],
            known_rows[known_rows < held_out[1].min()],
        )
        widths.append(after.min(initial=ROWS) - before.max(initial=-1) - 1)
    assert np.median(widths) == 50


def test_a_blackout_is_held_out_from_all_channels():
    problem, _, blocks = validation_setup(missing_cells(slice(20, 35), slice(None)))
    for held_out, known in (held_out_and_known(problem, block) for block in blocks[:8]):
        assert not set(held_out[1]) & set(known[1])


def test_a_table_without_gaps_is_validated_on_forecasts():
    problem, _, blocks = validation_setup(np.zeros((ROWS, 3), bool))
    assert len(blocks) == 16
    for held_out, known in (held_out_and_known(problem, block) for block in blocks):
        assert known[1].max() < held_out[1].min()


def test_a_slower_channel_has_no_gaps_between_its_readings():
    rows = np.arange(ROWS)
    missing = missing_cells(rows % 4 > 0, 2) & (rows < 596)[:, None]
    problem, _, blocks = validation_setup(missing)
    for held_out, known in (held_out_and_known(problem, block) for block in blocks):
        assert known[1].max() < held_out[1].min()


def test_the_errors_are_those_of_the_posterior_mean():
    problem, candidate, (held_out, *_) = validation_setup(missing_cells(slice(20, 70), 1))
    block = held_out.block
    model, known = KernelParameters(problem, candidate), block.given
    K = Covariance(model.terms, block.points, block.points).matrix()
    K += np.diag(model.point_noise[block.rows])
    y = model.residual[block.rows]
    expected = y[known:] - K[known:, :known] @ np.linalg.solve(K[:known, :known], y[:known])
    assert_close(cross_validate(model, [held_out]).errors[0], expected, 1e-5)


def weights_and_winner(errors_by_candidate, picks=4):
    """Split each candidate's errors into 20 blocks, and return the weights and the winner."""
    return ensemble_weights([np.split(errors, 20) for errors in errors_by_candidate], picks)


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(3, 400))


def test_a_clearly_better_rival_wins_and_the_worse_is_not_averaged_in(noise):
    weights, winner = weights_and_winner([noise[0], 0.5 * noise[1]])
    assert (winner, weights.tolist()) == (1, [0, 1])


def test_a_lead_that_could_be_chance_does_not_overturn_the_search(noise):
    rival = noise[1] * 0.99 * np.abs(noise[0]).mean() / np.abs(noise[1]).mean()
    assert weights_and_winner([noise[0], rival], picks=1)[1] == 0


def test_weight_goes_to_a_rival_that_errs_differently(noise):
    weights, winner = weights_and_winner([noise[0], 1.001 * noise[0], noise[1]])
    assert (winner, weights.tolist()) == (0, [0.5, 0, 0.5])
