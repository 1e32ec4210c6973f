"""Seasons, from the formula to a forecast."""

import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, SOLVED, assert_close, random_rows, randomise
from scipy.ndimage import gaussian_filter1d

import mogptk_mohsm as mm
from mogptk_mohsm._inference import grid
from mogptk_mohsm._inference.neighbours import Timeline
from mogptk_mohsm._kernels import evaluate, reference
from mogptk_mohsm._kernels.parameter import set_buffer, set_volatility
from mogptk_mohsm._kernels.spectra import as_harmonics
from mogptk_mohsm._search.periods import season_periods
from mogptk_mohsm._search.problem import Family, Problem

WEEK = 168


def kernel_with_seasons(seed):
    kernel = mm.MOHSMKernel(3, Q=[2, 2], envelope=["gaussian", "matern12", "matern32", "gaussian"])
    randomise(kernel, rng := np.random.default_rng(seed))
    for component in kernel.kernels[:3]:
        set_buffer(component, "season", rng.uniform(0.5, 4.0, 2))
    return kernel, rng


@pytest.mark.parametrize("seed", range(4))
def test_the_tuned_loops_give_the_references_values_and_gradients(seed):
    kernel, rng = kernel_with_seasons(seed)
    X, other = (torch.as_tensor(random_rows(rng, n, 3, 1)) for n in (37, 21))
    weights, results = torch.as_tensor(rng.normal(size=(37, 21))), []
    for covariance in (evaluate.covariance, reference.covariance):
        K = covariance(kernel.terms(), X.requires_grad_(), other)
        gradients = torch.autograd.grad((weights * K).sum(), [X, *kernel.parameters()])
        results.append([K.detach(), torch.cat([own.ravel() for own in gradients])])
    for ours, theirs in zip(*results, strict=True):
        assert_close(ours.numpy(), theirs.numpy(), 1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_a_season_is_a_valid_covariance(seed):
    kernel, rng = kernel_with_seasons(seed)
    values = np.linalg.eigvalsh(kernel(random_rows(rng, 150, 3, 1)).detach().numpy())
    assert values[0] > -1e-12 * values[-1]


def test_under_a_gaussian_envelope_a_season_is_a_sum_of_the_papers_components():
    kernel = mm.MOHSMKernel(1)
    set_buffer(kernel[0], "season", np.array([5.0, 3.0]))
    terms, X = kernel.terms(), torch.as_tensor(random_rows(np.random.default_rng(0), 30, 1, 1))
    lines = as_harmonics(terms.numpy(), 200.0).map(torch.as_tensor)
    assert len(lines.envelope) == 41
    expected = reference.covariance(terms, X, X).detach().numpy()
    assert_close(reference.covariance(lines, X, X).numpy(), expected, 1e-9)


def periods_in(y, **options):
    x = np.linspace(-0.5, 0.5, len(y))[~np.isnan(y), None]
    y = (y[~np.isnan(y)] - np.nanmean(y)) / np.nanstd(y)
    return season_periods(Problem(np.zeros(len(y), int), x, y, 0 * y, Family(), 0, **options))


def repeating(period, cycles, noise=0.3):
    rng, x = np.random.default_rng(20), np.arange(int(period * cycles))
    pattern = np.interp(x, np.linspace(0, period, 41)[:-1], rng.normal(size=40), period=period)
    return pattern + noise * rng.normal(size=len(x))


@pytest.mark.parametrize(("period", "cycles"), [(7, 20), (60, 3), (100, 2.5), (52.18, 12)])
def test_a_period_of_any_length_is_found_from_few_cycles(period, cycles):
    assert periods_in(repeating(period, cycles, 0.05)) == pytest.approx([period], rel=2e-3)


def test_a_long_hole_keeps_the_phase():
    y = repeating(60, 14)
    y[200:551] = np.nan
    assert periods_in(y) == (60,)


@pytest.mark.parametrize("seed", range(20, 25))
def test_noise_walks_storms_and_pure_waves_have_no_season(seed):
    noise, x = np.random.default_rng(seed).normal(size=600), np.arange(600)
    stormy = np.cumsum(noise * np.where(x // 40 % 3, 1, 6))
    smooth = gaussian_filter1d(noise, 12)
    for y in (noise, noise.cumsum(), stormy, smooth, np.sin(x / 3.7) + 0.05 * noise):
        assert periods_in(y) == ()


def test_neighbours_of_the_same_phase_skip_the_cycles_that_are_missing():
    time = np.delete(np.arange(100.0), range(75, 90))
    timeline, none = Timeline(np.zeros(len(time), int), time, np.array([10.0])), np.zeros(0, int)

    def found(target, **options):
        return time[timeline.with_cycles(none, np.zeros(1), np.array([target]), 2, **options)]

    assert found(83.0).tolist() == [73, 93]
    assert found(97.0, before=97.0).tolist() == [57, 67]
    assert found(1004.0).tolist() == [74, 94]


def shop(weeks, channels=("north", "south")):
    """Hourly visits: two rush hours on working days, and one hump at weekends."""
    rng, times = (
        np.random.default_rng(20),
        pd.date_range("2025-03-03", periods=weeks * WEEK, freq="h"),
    )
    hour, works = times.hour.to_numpy(), times.day_of_week < 5
    humps = [np.exp(-(((hour - at) / width) ** 2)) for at, width in ((8, 1.4), (17, 2), (13, 4))]
    pattern = np.where(works, 50 * humps[0] + 60 * humps[1], 25 * humps[2])
    level = 100 + np.linspace(0, 12, len(times))
    columns = {
        name: level + (1 + n) * pattern + rng.normal(0, 2, len(times))
        for n, name in enumerate(channels)
    }
    return pd.DataFrame(columns, times), level, pattern


@pytest.fixture(scope="module")
def fitted():
    past = shop(6)[0].iloc[:-WEEK].copy()
    past.iloc[300:420, 0] = np.nan
    return mm.MOHSM(mm.read_table(past), inference=mm.Vecchia()).fit(progress=False)


def test_a_day_in_a_week_costs_two_components(fitted):
    table = fitted.components().query("kind == 'season' and channel == 'north'")
    assert sorted(table["period"]) == [pd.Timedelta("1D"), pd.Timedelta("7D")]


def test_a_week_is_forecast_and_an_outage_filled_to_about_the_noise(fitted):
    truth = shop(6)[0]
    ahead, future = fitted.forecast("7D"), truth.iloc[-WEEK:].to_numpy().T.ravel()
    assert np.abs(ahead["mean"] - future).mean() < 2.2  # the noise alone gives 1.6
    assert ((ahead["lower"] < future) & (future < ahead["upper"])).mean() > 0.92
    assert ahead["sd"].mean() < 3.5
    filled = fitted.predict_frame({"north": truth.index[300:420]})["mean"].to_numpy()
    assert np.abs(filled - truth["north"].iloc[300:420]).mean() < 2.0


def test_the_parts_add_up_and_are_the_true_ones(fitted):
    table, (truth, level, pattern) = fitted.decompose(), shop(6)
    parts = ["trend", "season 1D", "season 7D", "remainder"]
    assert list(table) == ["time", "channel", "value", *parts]
    assert_close(table[parts].sum(axis=1), table["value"])
    south = table.query("channel == 'south'")
    assert_close(south["value"], truth["south"].iloc[:-WEEK])
    seasons = (south["season 1D"] + south["season 7D"]).to_numpy()
    assert np.abs(seasons - 2 * (pattern - pattern.mean())[:-WEEK]).mean() < 1.5
    assert np.abs(south["trend"].to_numpy() - (level + 2 * pattern.mean())[:-WEEK]).mean() < 1.5
    assert fitted.plot_decomposition()[1].shape == (5, 2)


def test_the_spectrogram_shows_the_harmonics(fitted):
    power = fitted.plot_spectrogram(maxfreq=0.25)[1][0, 0].collections[0].get_array().mean(1)
    second_harmonic, between = (round(f / 0.25 * 239) for f in (2 / 24, 2 / 24 + 0.5 / WEEK))
    assert power[second_harmonic] > 5 * power[between]


def test_seasons_survive_saving_conditioning_and_a_state_dict(fitted, tmp_path):
    mm.save(fitted, tmp_path / "model.mohsm")
    blank = pickle.loads(pickle.dumps(fitted))
    for component in blank.gpr.kernel.kernels:
        set_buffer(component, "season", None)
    blank.gpr.load_state_dict(fitted.gpr.state_dict())
    for copy in (mm.load(tmp_path / "model.mohsm"), fitted.condition(fitted.dataset), blank):
        assert_close(copy.forecast(30)["mean"], fitted.forecast(30)["mean"], SOLVED)


def test_a_peak_that_comes_back_every_night_is_no_outlier():
    y = np.random.default_rng(20).normal(size=24 * 20) + 30.0 * (np.arange(24 * 20) % 24 == 3)
    y[203] += 40.0
    model = mm.MOHSM(mogptk.Data(np.arange(len(y), dtype=float), y)).fit(progress=False)
    assert model.outliers()["time"].tolist() == [203]
    assert model.forecast(24)["mean"][[2, 3, 4]].tolist() == pytest.approx([0, 30, 0], abs=1.5)


def by_both_solvers():
    """One kernel with a season, a window, volatility and delays, under Vecchia and exactly."""
    rng, x, models = np.random.default_rng(0), np.arange(400.0), []
    kept = rng.random((2, 400)) > 0.2
    kept[0, 100:190] = False
    curves = [repeating(25, 16), 1e3 * repeating(25, 16, 1.0)]
    dataset = mogptk.DataSet([mogptk.Data(x[k], y[k]) for k, y in zip(kept, curves, strict=True)])
    for inference in (mm.Vecchia(32, 32), mogptk.Exact()):
        model = mm.MOHSM(dataset, P=2, Q=1, inference=inference)
        season, other = model.gpr.kernel.kernels
        set_buffer(season, "season", np.array([2 * np.pi / 25, 4.0]))
        season.variance.assign(1e-6)
        other.delay.assign([0.0, 1.3])
        for component in (season, other):
            set_volatility(component, np.array([[0.0, 0.4], [0.3, 0.0]]), np.array([0.0, 400.0]))
        models.append(model)
    return models


def test_on_a_grid_the_mean_is_the_dense_one_and_the_band_no_narrower():
    ours, dense = by_both_solvers()
    for x, tolerance in ((np.arange(-30.0, 500.0), 1e-3), (np.linspace(3, 450, 97), 1e-2)):
        a, b = (model.predict_frame(x) for model in (ours, dense))
        assert (np.abs(a["mean"] - b["mean"]) / b["sd"]).max() < tolerance
        assert (a["sd"] / b["sd"]).between(1 - 1e-6, 1.35).all()
    torch.manual_seed(0)
    draws = ours.sample([150.0, 430.0], 2000, latent=True)[0]
    table = dense.predict_frame({0: [150.0, 430.0]}, latent=True)
    assert (np.abs(draws.mean(1) - table["mean"]) < 0.1 * draws.std(1)).all()


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(grid, "_MOST_STEPS", 1)
    ours, dense = by_both_solvers()
    with pytest.warns(UserWarning, match="did not converge"):
        a = ours.predict_frame()
    b = dense.predict_frame()
    assert (np.abs(a["mean"] - b["mean"]) / b["sd"]).mean() < 0.5


@pytest.mark.parametrize("name", ["3-seasonal.mohsm", "3-seasonal.npy"])
def test_files_of_format_3_still_open(name):
    path = str(ROOT / "tests" / "formats" / name)
    model = mogptk.LoadModel(path.removesuffix(".npy")) if name.endswith(".npy") else mm.load(path)
    expected = pd.read_csv(ROOT / "tests" / "formats" / "3-expected.csv")
    assert "season" in set(model.components()["kind"])
    assert_close(model.forecast(5)[["mean", "sd"]].to_numpy(), expected.to_numpy(), SOLVED)
