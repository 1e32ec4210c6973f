import numpy as np
import pytest
from generated import generate
from helpers import assert_close, waves

import mogptk_mohsm as mm
from mogptk_mohsm._native.covariance import Covariance
from mogptk_mohsm._native.features import Points
from mogptk_mohsm._search import moves
from mogptk_mohsm._search.candidate import Space
from mogptk_mohsm._search.completion import Completion
from mogptk_mohsm._search.grid import Grid, own_step
from mogptk_mohsm._search.lbfgs import Effort, minimise
from mogptk_mohsm._search.likelihood import Likelihood
from mogptk_mohsm._search.optimise import optimise
from mogptk_mohsm._search.problem import Family, Problem
from mogptk_mohsm._search.realise import Realised
from mogptk_mohsm._search.spectrum import levels, whole_spectrum
from mogptk_mohsm._search.starts import ladder
from mogptk_mohsm._search.whittle import TiledWhittle, Whittle
from mogptk_mohsm._training.standardised import standardise


def on_a_grid(dataset, family=None):
    (data,) = standardise(mm.MOHSM(dataset).gpr)
    problem = Problem(data.channel, data.x, data.y, data.known_variance, family or Family(), 0)
    grid = Grid.of(data.channel, data.x[:, 0], data.y, data.known_variance, problem.spacing[0])
    return problem, grid


def varied(problem, grid):
    """Three short components, one of each envelope, with frequencies, phases and delays."""
    start = ladder(problem, grid, grid.rough_transform()).select([1, 1, 1])
    (candidate,) = moves.free_frequencies(problem, start, np.arange(3))
    candidate.envelope[:], candidate.lagged = [0, 1, 2], problem.may_lag
    if problem.may_lag:
        candidate["phase"][:] = np.random.default_rng(0).normal(size=(3, problem.M))
        candidate["delay"][:, 0] = [0, 2, -1]
    return candidate


@pytest.mark.parametrize("kind", [Likelihood, Whittle, TiledWhittle])
@pytest.mark.parametrize("family", [Family(), Family(rank_one=True), Family(tied=True)])
def test_the_searchs_gradient_matches_differences(family, kind):
    dataset = generate("delayed", 0)
    dataset.filter(0, 25)
    problem, grid = on_a_grid(dataset, family)
    candidate = varied(problem, grid)
    if kind is not Whittle:
        candidate = moves.tile(problem, candidate, 2)
    if kind is Likelihood:
        objective = Likelihood.of(problem, 100)
    else:
        objective = kind(grid, grid.rough_transform(), Realised(problem, candidate))
    space = Space(problem, candidate, objective.hidden(candidate))
    start = space.pack(candidate.values)
    start += 0.2 * np.random.default_rng(0).standard_normal(len(start))

    def loss(vector):
        model = Realised(problem, candidate, space.unpack(vector))
        (value, gradient), (penalty, slope, _) = objective(model), space.penalty(vector)
        return value + penalty, space.pack(model.backward(gradient)) + slope

    differences = [
        (loss(start + step)[0] - loss(start - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(start))
    ]
    assert_close(loss(start)[1], differences, 1e-6)


def test_the_spectrum_is_the_kernels_fourier_transform():
    problem, grid = on_a_grid(generate("delayed", 0))
    model, lags = Realised(problem, varied(problem, grid)), np.arange(-60, 61)
    later = Points.of(np.repeat(np.arange(3), 121), np.tile(lags * grid.step, 3)[:, None])
    K = Covariance(model.terms, later, Points.of(np.arange(3), np.zeros((3, 1)))).matrix()
    turns = np.exp(-1j * grid.omega[1:-1, None] * lags)
    expected = np.einsum("ft,itj->fij", turns, K.reshape(3, 121, 3)) + np.diag(model.noise)
    assert_close(whole_spectrum(model, grid)[1:-1], expected, 2e-3)


def test_gaps_and_levels_are_those_of_the_exact_posterior():
    problem, grid = on_a_grid(generate("delayed", 0))
    model = Realised(problem, varied(problem, grid))
    spectrum = whole_spectrum(model, grid)
    transform = Completion(grid.table, 0).transform(spectrum)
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
    start = ladder(problem, grid, grid.rough_transform()).select([1])
    (alias,) = moves.free_frequencies(problem, start, np.arange(1))
    alias["frequency"][:], alias["log_variance"][:] = 2.2, 2.0
    found = optimise(problem, Likelihood.of(problem, 100), alias, Effort(60, 0.3))
    assert abs(found["frequency"].item()) < 1.05


def test_a_clocks_step_is_found_despite_gaps_and_jitter():
    rng = np.random.default_rng(0)
    months = np.arange("2000-01", "2010-01", dtype="M8[M]").astype("M8[D]").astype(float)
    assert own_step(months) == pytest.approx(30.44, abs=0.02)
    assert own_step(np.flatnonzero(rng.random(500) < 0.3) * 2.0) == 2.0
    assert own_step(np.arange(500) + rng.uniform(-0.2, 0.2, 500)) == pytest.approx(1.0, abs=0.002)
    assert own_step(rng.uniform(size=500)) is None


def test_the_optimiser_steps_back_from_points_that_fail():
    def bowl(point):
        if point[0] > 1.05:
            raise np.linalg.LinAlgError
        return 50 * np.sum((point - 1) ** 2), 100 * (point - 1)

    found = minimise(bowl, np.zeros(3), np.ones(3), np.full(3, 10.0), Effort(40, 1e-9))
    assert found.point == pytest.approx(np.ones(3), abs=1e-4)
