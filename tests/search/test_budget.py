"""These tests cover the cost model, and the checks that decide whether a costly step runs."""

import numpy as np
import pytest

from mogptk_mohsm._base.terms import MATERN32
from mogptk_mohsm._search.budget import Budget
from mogptk_mohsm._search.candidate.candidate import Candidate
from mogptk_mohsm._search.candidate.estimate import Estimate
from mogptk_mohsm._search.candidate.parameters import KernelParameters
from mogptk_mohsm._search.objectives.likelihood import Likelihood
from mogptk_mohsm._search.objectives.whittle import Interpolated
from mogptk_mohsm._search.problem import Family, Problem
from mogptk_mohsm._search.proposal import Fit
from mogptk_mohsm._search.proposers.lagged_copies import profile_copies
from mogptk_mohsm._search.proposers.periodogram import has_fast_wave


def problem_of(x, curves, error=0.0):
    channel = np.repeat(np.arange(len(curves)), len(x))
    y = np.concatenate([(curve - curve.mean()) / curve.std() for curve in curves])
    inputs = np.tile((x - x.min()) / np.ptp(x) - 0.5, len(curves))[:, None]
    return Problem(channel, inputs, y, np.full(len(y), error**2), Family(), seed=0)


def two_copies(points=60, error=0.0):
    x = np.linspace(0, 1, points)
    noise = 0.05 * np.random.default_rng(0).standard_normal((2, points))
    return problem_of(x, np.sin(9 * x) + np.sin(23 * x) + noise, error)


def one_component(problem, bends, **values):
    new = Candidate.empty(problem)
    new.add_component(new.add_window(), MATERN32, 1 / bends, log_size=0.0, **values)
    return new


def test_the_uncoupled_model_scores_its_channels_apart():
    problem = two_copies()
    fit = one_component(problem, 10.0)
    fit["association"][:] = 2.0
    model, likelihood = KernelParameters(problem, fit), Likelihood.exact(problem)
    coupled, apart = likelihood.value(model), likelihood.value(model.uncoupled())
    channels = [problem_of(np.linspace(0, 1, 60), [y]) for y in problem.y.reshape(2, -1)]
    alone = [
        Likelihood.exact(single).value(KernelParameters(single, one_component(single, 10.0)))
        for single in channels
    ]
    assert apart == pytest.approx(sum(alone))
    assert likelihood.value(model) == coupled < apart


@pytest.mark.parametrize("error", [0.0, 0.05], ids=["no error bars", "error bars"])
@pytest.mark.parametrize(
    ("bends", "association", "profiled"),
    [(30.0, 0.0, True), (100.0, 0.0, False), (30.0, 3.0, False)],
    ids=["few bends", "many bends", "coupled already"],
)
def test_only_slow_curves_that_are_not_yet_coupled_are_profiled(
    bends, association, profiled, error
):
    problem = two_copies(150, error)
    candidate = one_component(problem, bends)
    candidate["association"][:] = association
    fit = Fit(problem, Likelihood.exact(problem), Estimate(candidate))
    assert bool(profile_copies(fit).starts) == profiled


@pytest.mark.slow
@pytest.mark.parametrize(("period", "fast"), [(8.0, False), (3.3, True), (0.87, True)])
def test_a_jittery_clock_tells_a_fast_wave_from_the_alias_of_a_slow_one(period, fast):
    rng = np.random.default_rng(0)
    x = np.arange(400) + rng.normal(0, 0.11, 400)
    problem = problem_of(x, [np.sin(2 * np.pi * x / period) + rng.normal(0, 0.1, 400)])
    assert problem.clock_step is not None
    assert problem.sees_fast_waves
    assert has_fast_wave(problem) == fast


def true_likelihood(x, effort=1.0, **values):
    problem = problem_of(x, np.random.default_rng(0).normal(size=(2, len(x))))
    budget = Budget(problem, effort)
    return budget.open(Likelihood, one_component(problem, 1.0, **values), None), budget.left


@pytest.mark.slow
def test_the_true_likelihood_is_exact_then_in_blocks_then_on_a_sample():
    rng = np.random.default_rng(0)
    small, middle, large = (true_likelihood(rng.random(n))[0] for n in (100, 2000, 40_000))
    assert len(small.blocks) == 1 < len(middle.blocks)
    assert len(middle.scored) == 4000 < len(large.scored) < 80_000


def test_a_grid_that_is_true_to_long_data_is_not_refined_unless_the_effort_allows():
    assert true_likelihood(np.arange(1500.0))[0] is None
    assert len(true_likelihood(np.arange(1500.0), effort=4.0)[0].scored) == 3000


def test_a_wave_that_the_grid_blurs_gets_the_true_likelihood():
    x = np.arange(500.0)
    assert true_likelihood(x, frequency=0.2)[1] > 10 * true_likelihood(x)[1]


def test_one_more_row_changes_the_allowance_only_a_little():
    calls = np.array([true_likelihood(np.arange(float(n)))[1] for n in range(250, 550, 12)])
    assert np.abs(np.diff(np.log(calls))).max() < 0.2


def test_a_wide_table_gets_fewer_calls_on_the_grid():
    def calls(channel_count):
        curves = np.random.default_rng(0).standard_normal((channel_count, 200))
        problem = problem_of(np.arange(200.0), curves)
        budget = Budget(problem, effort=1.0)
        budget.open(Interpolated, one_component(problem, 10.0), None)
        return budget.left

    assert calls(2) == calls(12) > 3 * calls(64)
