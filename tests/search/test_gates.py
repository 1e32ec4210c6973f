"""The checks that decide whether a costly step of the search runs."""

import numpy as np
import pytest
from tqdm import tqdm

from mogptk_mohsm._search import uneven
from mogptk_mohsm._search.candidate import Candidate
from mogptk_mohsm._search.grid import Grid
from mogptk_mohsm._search.lbfgs import Effort
from mogptk_mohsm._search.likelihood import Likelihood
from mogptk_mohsm._search.pairs import Pair
from mogptk_mohsm._search.problem import Family, Problem
from mogptk_mohsm._search.realise import Realised
from mogptk_mohsm._search.search import _has_fast_wave, _is_doubtful
from mogptk_mohsm._search.trials import Trials
from mogptk_mohsm._terms import MATERN32


def problem_of(x, curves, error=0.0):
    channel = np.repeat(np.arange(len(curves)), len(x))
    y = np.concatenate([(own - own.mean()) / own.std() for own in curves])
    place = np.tile((x - x.min()) / np.ptp(x) - 0.5, len(curves))[:, None]
    return Problem(channel, place, y, np.full(len(y), error**2), Family(), seed=0)


def two_copies(points=60, error=0.0):
    x = np.linspace(0, 1, points)
    noise = 0.05 * np.random.default_rng(0).standard_normal((2, points))
    return problem_of(x, np.sin(9 * x) + np.sin(23 * x) + noise, error)


def one_component(problem, bends, **values):
    new = Candidate.empty(problem)
    new.add_component(
        new.add_window(), MATERN32, 5.0, log_size=0.0, log_variance=2 * np.log(bends), **values
    )
    return new


def test_the_uncoupled_model_scores_its_channels_apart():
    problem = two_copies()
    fit = one_component(problem, 10.0)
    fit["association"][:] = 2.0
    model, likelihood = Realised(problem, fit), Likelihood.of(problem, 1000)
    coupled, apart = likelihood.value(model), likelihood.value(model.uncoupled())
    channels = [problem_of(np.linspace(0, 1, 60), [y]) for y in problem.y.reshape(2, -1)]
    alone = [
        Likelihood.of(own, 1000).value(Realised(own, one_component(own, 10.0))) for own in channels
    ]
    assert apart == pytest.approx(sum(alone))
    assert likelihood.value(model) == coupled < apart


@pytest.mark.parametrize(
    ("points", "bends", "wave", "error", "slow"),
    [
        (60, 10.0, False, 0.0, True),
        (60, 100.0, False, 0.0, False),
        (10, 10.0, False, 0.0, False),
        (60, 10.0, True, 0.0, False),
        (60, 10.0, True, 0.05, True),
    ],
    ids=["few bends", "many bends", "few points", "a wave", "a light curve that looks like a wave"],
)
def test_only_well_sampled_curves_with_few_bends_are_slow(points, bends, wave, error, slow):
    problem = two_copies(points, error)
    fit = one_component(problem, bends, **({"frequency": 0.1} if wave else {}))
    model = Realised(problem, fit)
    assert Pair(problem, model.terms, model.noise, 0, 1).is_slow() == slow


@pytest.mark.parametrize(("association", "traced"), [(0.0, True), (3.0, False)])
def test_no_posterior_is_traced_for_a_pair_whose_coupling_pays(association, traced, monkeypatch):
    asked = []
    monkeypatch.setattr(Pair, "is_slow", lambda pair: asked.append(pair))
    problem = two_copies(150)
    trials = Trials(problem, tqdm(disable=True), 1, None)
    trials.best = one_component(problem, 30.0)
    trials.best["association"][:] = association
    uneven._follow_slow_echoes(trials, Likelihood.of(problem, 1000), Effort(1, 1.0))
    assert bool(asked) == traced


@pytest.mark.parametrize(("period", "fast"), [(8.0, False), (3.3, True), (0.87, True)])
def test_a_jittery_clock_tells_a_fast_wave_from_the_alias_of_a_slow_one(period, fast):
    rng = np.random.default_rng(0)
    x = np.arange(400) + rng.normal(0, 0.11, 400)
    problem = problem_of(x, [np.sin(2 * np.pi * x / period) + rng.normal(0, 0.1, 400)])
    assert problem.clock_step is not None
    assert problem.sees_fast_waves
    assert _has_fast_wave(problem) == fast


@pytest.mark.parametrize(("period", "settled"), [(12.4, True), (149.0, False)])
def test_a_pure_wave_is_settled_only_if_a_block_holds_its_period(period, settled):
    x = np.arange(2000.0)
    problem = problem_of(x, [np.sin(2 * np.pi * x / period)])
    grid = Grid.of(
        problem.channel, problem.x[:, 0], problem.y, problem.known_variance, problem.spacing[0]
    )
    wave = one_component(problem, 1.0, frequency=2 / period)
    assert _is_doubtful(Realised(problem, wave), grid) == settled
