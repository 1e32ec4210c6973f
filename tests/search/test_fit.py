"""Test whole fits on data whose structure is known."""

import logging
import random

import mogptk
import numpy as np
import pytest
import torch
from generated import generate
from helpers import assert_close, means, needs_recordings, surface, waves
from mogptk import gpr
from scaling import tide
from scipy.ndimage import gaussian_filter1d

import mogptk_mohsm as mm
from mogptk_mohsm._models import model as base
from mogptk_mohsm._search import trials


def score(kind, dataset, **options):
    return mm.evaluate(kind(dataset, **options).fit(progress=False)).iloc[0]


def test_a_seed_fixes_the_result_and_global_state_is_left_alone(fitted, capsys):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    again = mm.MOHSM(waves()).fit(seed=0, n_jobs=1, progress=False)
    mm.MOHSM(waves()).init_parameters("SM", iters=2)
    assert states() == before
    assert np.array_equal(means(again), means(fitted))
    assert capsys.readouterr().err == ""


def test_hidden_points_do_not_steer_the_fit(fitted):
    dataset = waves()
    for channel in dataset:
        channel.Y[~channel.mask] = 1e6
    assert np.array_equal(means(mm.MOHSM(dataset).fit(progress=False)), means(fitted))


@pytest.mark.long
def test_a_channel_that_stops_half_way_goes_on_with_the_others():
    rng, x = np.random.default_rng(1), np.arange(1200.0)
    shared = gaussian_filter1d(rng.standard_normal(1200), 40)
    shared /= shared.std()
    dataset = mogptk.DataSet(x, [shared + rng.normal(0, 0.01, 1200) for _ in range(6)])
    dataset[0].mask = x < 600
    filled = mm.MOHSM(dataset).fit(progress=False).predict(x)[1][0]
    assert np.abs(filled - shared)[600:].mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("rows", [300, 1200])
def test_an_outage_that_hides_high_values_is_filled_without_an_offset(rows):
    rng, x = np.random.default_rng(0), np.arange(float(rows))
    shared = gaussian_filter1d(rng.standard_normal(rows), rows / 60)
    shared /= shared.std()
    dataset = mogptk.DataSet(x, [shared + j + rng.normal(0, 0.05, rows) for j in range(3)])
    gap = np.abs(x - gaussian_filter1d(shared, rows / 20).argmax()) < rows / 10
    dataset[0].mask = ~gap
    assert shared.mean() - shared[~gap].mean() > 0.1
    filled = mm.MOHSM(dataset).fit(progress=False).predict(x)[1][0]
    assert np.abs(filled - shared)[gap].mean() < 0.02


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"Q": [1, 2]}, {"P": 2, "Q": [1, 2]}),
        ({"P": 2}, {"P": 2}),
        ({"Q": 2}, {"Q": 2}),
        ({"P": 2, "Q": 1, "windows": False}, {"P": 2, "Q": 1}),
    ],
)
def test_given_counts_are_kept(kind, options, expected):
    model = kind(waves(), **options).fit(progress=False)
    assert {name: getattr(model, name) for name in expected} == expected
    assert model.error() < 0.15


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM_LMC])
def test_the_papers_structure_fits_opposed_channels(kind):
    dataset = generate("switching", 20)
    model = kind(dataset, learn_correlation=False).fit(average=False, progress=False)
    assert (model.components()["correlation"].abs() > 1 - 1e-9).all()
    assert model.error() < 0.2


@pytest.mark.slow
def test_delays_have_the_right_sign_and_size():
    model = mm.MOHSM(generate("delayed", 20)).fit(progress=False)
    assert list(model.delays()) == ["a", "b", "c"]
    assert model.delays().iloc[0].tolist() == pytest.approx([0, 7, -3], abs=0.2)


@pytest.mark.slow
def test_the_lag_of_a_steady_wave_is_reported_as_a_delay(fitted):
    assert fitted.delays()["b"].tolist() == pytest.approx([0.5], abs=0.06)


@pytest.mark.slow
def test_recovers_the_synthetic_covariance_and_delay():
    dataset = mm.datasets.synthetic(22, n=120)
    model = mm.MOHSM(dataset, P=2, Q=1).fit(progress=False)
    assert (
        mm.correlation_matrix_distance(model.K(dataset[0].X), mm.datasets.synthetic_covariance(120))
        < 0.2
    )
    assert model.delays()["delayed"].tolist() == pytest.approx([2, 2], abs=0.1)


@pytest.mark.long
def test_a_rival_that_converges_late_still_wins():
    dataset = mm.datasets.synthetic(12)
    model = mm.MOHSM(dataset, P=2, Q=1).fit(seed=12, progress=False)
    truth = mm.datasets.synthetic_covariance(500)
    assert mm.correlation_matrix_distance(model.K(dataset[0].X), truth) < 0.1


@pytest.mark.slow
def test_unrelated_channels_do_as_well_as_separate_fits():
    dataset = generate("unrelated", 20)
    assert score(mm.MOHSM, dataset)["MAE"] < 1.02 * score(mm.HSM, dataset)["MAE"]


@pytest.mark.slow
def test_windows_cost_nothing_on_stationary_data():
    dataset = generate("periodic", 20)
    assert score(mm.MOHSM, dataset)["MAE"] < 1.03 * score(mm.MOHSM, dataset, windows=False)["MAE"]


@pytest.mark.slow
def test_windows_help_when_the_regime_switches():
    dataset = generate("switching", 20)
    windowed, stationary = score(mm.MOHSM, dataset), score(mm.MOHSM, dataset, windows=False)
    assert windowed["MAE"] < 0.9 * stationary["MAE"]
    assert windowed["NLPD"] < stationary["NLPD"] - 0.1
    assert windowed["MAE"] < 0.8 * score(mm.PlainGP, dataset)["MAE"]


@pytest.mark.slow
def test_pure_noise_is_not_overfitted():
    scores = score(mm.MOHSM, generate("noise", 20))
    assert scores["RMSE"] < 1.1
    assert scores["coverage"] > 0.9


@pytest.mark.parametrize("P", [None, 2])
def test_a_forecast_keeps_its_pattern_and_its_band(P):
    model, ahead = mm.MOHSM(waves(80), P).fit(progress=False), np.linspace(40, 50, 30)
    assert model.predict(ahead)[1][0] == pytest.approx(np.sin(2 * np.pi * ahead / 5), abs=0.3)
    sd = model.predict_frame({"a": [20.0, 50.0, 500.0, 1e6]})["sd"]
    assert sd.is_monotonic_increasing and sd[3] > 0.4


def test_two_input_dimensions():
    model = mm.MOHSM(surface()).fit(progress=False)
    assert model.error() < 0.08
    assert model.delays().index.names == ["component", "dimension"]
    assert list(model.predict_frame())[:3] == ["x0", "x1", "channel"]


def test_a_mean_function_is_fitted_in_the_datas_units():
    dataset, mean = waves(shift=1e4, stretch=10.0), gpr.LinearMean(1)
    dataset[0].Y += 0.5 * dataset[0].X[:, 0]
    model = mm.MOHSM(dataset, mean=gpr.MultiOutputMean(mean, gpr.ConstantMean())).fit(
        progress=False
    )
    assert mean.slope().item() == pytest.approx(0.5, abs=0.01)
    assert model.error() < 0.15


def test_changing_a_parameter_ends_the_averaging():
    # No kernel is clearly the true one for these data, so several are averaged.
    dataset = generate("chirping", 20)
    fitted, single = (mm.MOHSM(dataset).fit(average=on, progress=False) for on in (True, False))
    assert not np.allclose(means(fitted), means(single), atol=1e-4)
    for model in (fitted, single):
        model.gpr.likelihood.scale.assign(0.3)
    assert_close(fitted.predict()[1:], single.predict()[1:])


@pytest.mark.parametrize(("kind", "completed"), [(mm.MOHSM, 0), (mm.MOHSM, 7), (mm.HSM, 7)])
def test_ctrl_c_keeps_the_best_so_far(kind, completed, monkeypatch, caplog):
    allowed, train = iter(range(completed)), trials.map_estimate

    def interrupted(*args, **options):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return train(*args, **options)

    monkeypatch.setattr(trials, "map_estimate", interrupted)
    model = kind(waves())
    before = model.log_marginal_likelihood()
    assert model.fit(n_jobs=1, progress=False) is model
    assert "interrupted" in caplog.text
    gain = model.log_marginal_likelihood() - before
    assert gain > 20 if completed else gain == 0


def test_long_data_switch_to_vecchia_and_say_so(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(base, "EXACT_LIMIT", 300)
    with caplog.at_level(logging.WARNING):
        model = mm.MOHSM(waves(300), 1, 1).fit(progress=False)
    assert "480 training points" in caplog.text and "Vecchia" in caplog.text
    assert model.error() < 0.1
    mm.save(model, tmp_path / "long")
    assert type(mm.load(tmp_path / "long").gpr).__name__ == "BlockVecchia"


def test_plain_gp_is_mogptks_matern_times_a_covariance():
    model = mm.PlainGP(waves(), nu=1.5).fit(progress=False)
    component, x = model.gpr.kernel[0], np.linspace(0, 9, 7)
    matern = gpr.MaternKernel(nu=1.5)
    matern.lengthscale.transform, matern.lengthscale.data = (
        None,
        component.variance().detach() ** -0.5,
    )
    between = torch.outer(component.weight(), component.weight()) * component.correlation()
    assert_close(model.K(x), torch.kron(between, matern(x[:, None]) / matern.magnitude()), 1e-9)
    assert model.error() < mm.evaluate(mm.LinearInterpolation(waves()))["MAE"].item()


def test_linear_interpolation():
    line = mm.LinearInterpolation(mogptk.Data([2.0, 0.0, 2.0], [5.0, 1.0, 1.0]))
    assert line.predict([1.0, 9.0])[1].tolist() == [2.0, 3.0]


def test_too_many_channels_are_refused_at_once():
    wide = mogptk.DataSet(np.arange(3.0), list(np.random.default_rng(0).normal(size=(257, 3))))
    with pytest.raises(ValueError, match="up to 256 channels, and the data have 257"):
        mm.MOHSM(wide).fit()


def daily_cycle(x, lag):
    return np.sin(2 * np.pi * (x - lag) / 24) + 0.5 * np.sin(2 * np.pi * (x - lag) / 8 + 1)


ROWS = np.arange(900.0)
CLOCKS = {
    "missing rows": lambda rng: [np.delete(ROWS, np.r_[300:380, 0:900:7])] * 2,
    "jitter": lambda rng: [ROWS + rng.uniform(-0.2, 0.2, 900)] * 2,
    "two rates": lambda rng: [np.arange(1500.0), np.arange(0.0, 1500, 7)],
    "offset clocks": lambda rng: [ROWS, ROWS + 0.4],
    "a long hole": lambda rng: [ROWS + 24_000 * (ROWS >= 700)] * 2,
    "uneven": lambda rng: list(np.sort(rng.uniform(0, 900, (2, 400)))),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.long
def test_imperfect_grids_are_filled_to_the_noise(clock):
    rng = np.random.default_rng(0)
    dataset = mogptk.DataSet()
    for lag, x in enumerate(CLOCKS[clock](rng)):
        dataset.append(mogptk.Data(x, daily_cycle(x, lag) + 0.05 * rng.normal(size=len(x))))
        dataset[lag].remove_range(450 + 100 * lag, 510 + 100 * lag)
        dataset[lag].remove_indices(rng.permutation(len(x))[: len(x) // 10])
    scores = score(mm.MOHSM, dataset)
    assert scores["RMSE"] < 0.065
    assert 0.88 < scores["coverage"] < 0.995


@pytest.mark.long
def test_a_long_recording_gets_windows_where_its_channels_change_sides():
    rng, x = np.random.default_rng(0), np.arange(1200.0)
    shared = gaussian_filter1d(rng.normal(size=1200), 2.0) * 2.7
    ys = np.array([shared, shared * np.tanh((600 - x) / 30)]) + 0.1 * rng.normal(size=(2, 1200))
    dataset = mogptk.DataSet(x, list(ys))
    for first in (100, 250, 900, 1050):
        dataset[1].remove_range(first, first + 30)
    assert score(mm.MOHSM, dataset)["MAE"] < 0.5 * score(mm.MOHSM, dataset, windows=False)["MAE"]


def test_a_season_of_many_weak_harmonics_is_found_whole():
    rng, x = np.random.default_rng(0), np.arange(200.0)
    patterns = rng.normal(size=(3, 20))[:, x.astype(int) % 20]
    dataset = mogptk.DataSet(x, list(patterns + 0.9 * rng.normal(size=(3, 200))))
    ahead = mm.MOHSM(dataset).fit(progress=False).predict(200 + x[:20])[1]
    assert np.std(ahead - patterns[:, :20]) < 0.55


def test_a_forecast_carries_on_a_trend_unless_told_not_to():
    rng, x = np.random.default_rng(0), np.arange(120.0)
    data = mogptk.Data(x, 0.1 * x - 5 + np.sin(2 * np.pi * x / 12) + 0.3 * rng.normal(size=120))
    ahead = np.array([132.0, 156.0, 180.0])
    frame = mm.MOHSM(data).fit(progress=False).predict_frame(ahead)
    assert frame["mean"].to_numpy() == pytest.approx(0.1 * ahead - 5, abs=0.7)
    assert frame["sd"].is_monotonic_increasing
    assert mm.MOHSM(data).fit(progress=False, trend=False).predict(ahead)[1][-1] < 10


@pytest.mark.parametrize("seed", range(4))
def test_no_trend_is_invented(seed):
    y = gaussian_filter1d(np.random.default_rng(seed).normal(size=150), 3.0)
    mean = mm.MOHSM(mogptk.Data(np.arange(150.0), y)).fit(progress=False).predict([250.0])[1]
    assert abs(mean.item() - y.mean()) < y.std()


@pytest.mark.slow
@needs_recordings
@pytest.mark.parametrize("seed", [10, 11, 14, 16, 30])
def test_two_crashes_that_line_up_are_no_lag(seed):
    model = mm.MOHSM(mm.datasets.gonu(seed)).fit(seed, progress=False)
    for terms in (fit.terms for fit in model.gpr.average.fits):
        assert np.ptp(terms.delay) < 30


@needs_recordings
@pytest.mark.parametrize("points", [50_000, 100_000])
@pytest.mark.long
def test_bands_hold_through_half_a_day_of_finely_sampled_tides(points):
    scores = score(mm.MOHSM, tide(points))
    assert scores["coverage"] > 0.93
    assert scores["MAE"] < 0.015


@pytest.mark.long
def test_a_coupling_that_flips_beneath_a_pure_wave_still_gets_windows():
    rng, x, dataset = np.random.default_rng(0), np.arange(1000.0), mogptk.DataSet()
    shared, flip = 0.2 * rng.standard_normal(len(x)), np.tanh((x - 500) / 30)
    for j in range(4):
        share = (1 - flip) / 2 if j % 2 else flip
        y = np.sin(2 * np.pi * x / 23) + share * shared + rng.normal(0, 0.01, len(x))
        dataset.append(mogptk.Data(x, y, name=f"sensor {j}"))
        dataset[j].remove_range(100 + 230 * j, 140 + 230 * j)
    model = mm.MOHSM(dataset).fit(progress=False)
    assert model.P > 1
    assert mm.evaluate(model)["MAE"].iloc[0] < score(mm.MOHSM, dataset, windows=False)["MAE"]


@pytest.mark.parametrize("seed", [20, 21, 22])
def test_a_wave_with_few_cycles_is_carried_on(seed):
    x = np.arange(210.0)
    wave, noise = np.sin(2 * np.pi * x / 52), np.random.default_rng(seed).normal(size=211)
    y = wave + 0.25 * (noise[1:] + 0.6 * noise[:-1])
    model = mm.MOHSM(mogptk.Data(x[:175], y[:175])).fit(progress=False)
    assert np.abs(model.predict(x[175:])[1] - wave[175:]).mean() < 0.25
