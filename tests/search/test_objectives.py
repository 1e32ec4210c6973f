"""Test the objectives that the kernel search optimises."""

import numpy as np
import pytest
from generated import generate
from helpers import assert_close, waves

import mogptk_mohsm as mm
from mogptk_mohsm._base.sampling import grid_step
from mogptk_mohsm._inference.embedding import Embedding
from mogptk_mohsm._native.covariance import Covariance
from mogptk_mohsm._native.features import Points
from mogptk_mohsm._search.candidate.estimate import map_estimate
from mogptk_mohsm._search.candidate.parameters import KernelParameters
from mogptk_mohsm._search.candidate.space import Space
from mogptk_mohsm._search.objectives.grid import Grid
from mogptk_mohsm._search.objectives.likelihood import Likelihood
from mogptk_mohsm._search.objectives.spectrum import levels, whole_spectrum
from mogptk_mohsm._search.objectives.tiles import Tiles
from mogptk_mohsm._search.objectives.whittle import Imputed, Whittle
from mogptk_mohsm._search.problem import Family, Problem
from mogptk_mohsm._search.proposers import first_guesses
from mogptk_mohsm._search.proposers.counts import tiled
from mogptk_mohsm._training.lbfgs import Stopping, minimise
from mogptk_mohsm._training.standardised import standardise


def on_a_grid(dataset, family=None):
    (data,) = standardise(mm.MOHSM(dataset).gpr)
    problem = Problem(data.channel, data.x, data.y, data.known_variance, family or Family(), 0)
    return problem, Grid.of(problem)


def varied(problem, grid):
    """Return three short components, one of each envelope, with frequencies, phases and delays."""
    candidate = first_guesses(problem, grid)[0].select([1, 1, 1])
    candidate["frequency"][:] = 0.13
    candidate["log_variance"][:] -= 0.3
    candidate.envelope[:] = [0, 1, 2]
    candidate.lagged = problem.may_lag
    if problem.may_lag:
        candidate["phase"][:] = np.random.default_rng(0).normal(size=(3, problem.M))
        candidate["delay"][:, 0] = [0, 2, -1]
    return candidate


@pytest.mark.parametrize("kind", [Likelihood, Whittle, Tiles])
@pytest.mark.parametrize("family", [Family(), Family(rank_one=True), Family(tied=True)])
def test_the_searchs_gradient_matches_differences(family, kind):
    dataset = generate("delayed", 20)
    dataset.filter(0, 25)
    problem, grid = on_a_grid(dataset, family)
    candidate = varied(problem, grid)
    if kind is not Tiles:
        seasons = candidate.select([0, 1, 2, 0, 1, 2])
        seasons["cycle"][3:], seasons["frequency"][3:] = 2 / 8, 0.0
        candidate = seasons
    if kind is not Whittle:
        candidate = tiled(problem, candidate, 2)
    if kind is Likelihood:
        objective = Likelihood.exact(problem)
    else:
        objective = kind(grid, grid.interpolated(), KernelParameters(problem, candidate))
    space = Space(problem, candidate, objective.hidden(candidate))
    start = space.pack(candidate.values)
    start += 0.2 * np.random.default_rng(0).standard_normal(len(start))

    def loss(vector):
        model = KernelParameters(problem, candidate, space.unpack(vector))
        value, gradient = objective(model)
        penalty, slope, _ = space.penalty(vector)
        return value + penalty, space.pack(model.backward(gradient)) + slope

    differences = [
        (loss(start + step)[0] - loss(start - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(start))
    ]
    assert_close(loss(start)[1], differences, 1e-6)


def test_the_spectrum_is_the_kernels_fourier_transform():
    problem, grid = on_a_grid(generate("delayed", 20))
    model, lags = KernelParameters(problem, varied(problem, grid)), np.arange(-60, 61)
    later = Points.of(np.repeat(np.arange(3), 121), np.tile(lags * grid.step, 3)[:, None])
    K = Covariance(model.terms, later, Points.of(np.arange(3), np.zeros((3, 1)))).matrix()
    turns = np.exp(-1j * grid.omega[1:-1, None] * lags)
    expected = np.einsum("ft,itj->fij", turns, K.reshape(3, 121, 3)) + np.diag(model.noise)
    assert_close(whole_spectrum(model, grid)[1:-1], expected, 2e-3)


def test_gaps_and_levels_are_those_of_the_exact_posterior():
    problem, grid = on_a_grid(generate("delayed", 20))
    model = KernelParameters(problem, varied(problem, grid))
    spectrum = whole_spectrum(model, grid)
    transform = Embedding(grid.table, 0).transform(spectrum)
    filled = np.fft.irfft(transform[:, :, 0], len(grid.table), axis=0, norm="ortho")
    channel, row = np.nonzero(np.isnan(grid.table[: len(grid.x)].T))
    seen, gaps = Points.of(problem.channel, problem.x), Points.of(channel, grid.x[row, None])
    # The levels are unknown, with a variance of one.
    among = Covariance(model.terms, seen, seen).matrix() + np.diag(model.point_noise)
    among += problem.channel[:, None] == problem.channel
    across = Covariance(model.terms, gaps, seen).matrix() + (channel[:, None] == problem.channel)
    weights = np.linalg.solve(among, problem.y)
    assert_close(filled[row, channel], across @ weights, 0.02)
    assert_close(levels(grid, spectrum, transform), np.bincount(problem.channel, weights), 0.1)


def test_an_alias_above_the_nyquist_frequency_is_not_kept():
    problem, grid = on_a_grid(waves())
    alias = first_guesses(problem, grid)[0].select([1])
    alias["frequency"][:], alias["log_variance"][:], alias.envelope[:] = 2.2, 2.0, 0
    alias["frequency_dev"][:] = 5.0
    estimate = map_estimate(problem, Likelihood.exact(problem), alias, Stopping(60, 0.3))
    frequency = KernelParameters(problem, estimate.candidate).terms.frequency
    assert np.abs(frequency).max() * problem.step <= np.pi


def test_a_clocks_step_is_found_despite_gaps_and_jitter():
    rng = np.random.default_rng(0)
    months = np.arange("2000-01", "2010-01", dtype="M8[M]").astype("M8[D]").astype(float)
    assert grid_step(months) == pytest.approx(30.44, abs=0.02)
    assert grid_step(np.flatnonzero(rng.random(500) < 0.3) * 2.0) == 2.0
    assert grid_step(np.arange(500) + rng.uniform(-0.2, 0.2, 500)) == pytest.approx(1.0, abs=0.002)
    assert grid_step(rng.uniform(size=500)) is None


def test_the_optimiser_steps_back_from_points_that_fail():
    def bowl(point):
        if point[0] > 1.05:
            raise np.linalg.LinAlgError
        return 50 * np.sum((point - 1) ** 2), 100 * (point - 1)

    minimum = minimise(bowl, np.zeros(3), np.ones(3), np.full(3, 10.0), Stopping(40, 1e-9))
    assert minimum.point == pytest.approx(np.ones(3), abs=1e-4)


def test_a_fill_that_runs_away_is_refused_and_leaves_no_trace():
    problem, grid = on_a_grid(generate("delayed", 20))
    sane = first_guesses(problem, grid)[0]
    wild = sane.copy()
    wild["log_size"][:] += 5.0
    objective = Imputed.under(KernelParameters(problem, sane), grid, Embedding(grid.table, 0))
    before = objective.embedding.solution.copy()
    assert objective.refilled(KernelParameters(problem, wild)) is None
    assert_close(objective.embedding.solution, before)
    assert objective.refilled(KernelParameters(problem, sane)) is not None
