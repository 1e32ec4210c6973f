"""Test that `fit` follows a changing spectrum with a bank of windows, and what rests on that."""

import copy
import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close, fit_table
from scenarios import ar1_channels, glide, long_table, with_dropouts
from scipy import signal

import mogptk_mohsm as mm
from mogptk_mohsm._kernels.mixtures import bank_of
from mogptk_mohsm._windows.solver import estimator_of

pytestmark = pytest.mark.slow

TRUTH = glide()
GAPPY = with_dropouts(TRUTH)
GAP_TIMES = TRUTH.index[GAPPY["a"].isna()]


def gap_scores(model, truth=TRUTH, gappy=GAPPY):
    """Return the MAE in the gaps over the data's sd, and the band's coverage."""
    hidden = gappy.isna()
    predicted = model.predict_frame({name: truth.index[hidden[name]] for name in gappy})
    values = np.concatenate([truth[name][hidden[name]] for name in gappy])
    is_covered = (predicted["lower"] <= values) & (values <= predicted["upper"])
    return np.abs(predicted["median"] - values).mean() / truth.std().mean(), is_covered.mean()


def test_the_windows_fill_a_glide_better_than_a_stationary_kernel(glide_model):
    error, coverage = gap_scores(glide_model)
    stationary = mm.MOHSM(mm.read_table(GAPPY), windows=False).fit(progress=False)
    assert bank_of(stationary.gpr.kernel) is None
    assert error < 0.7 * gap_scores(stationary)[0] and coverage > 0.88


def test_a_steady_signal_gets_no_windows():
    model = fit_table(with_dropouts(long_table(ar1_channels(np.random.default_rng(0), 2, 0.9))))
    assert model.P == 1


def test_uneven_times_keep_the_search():
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, 300)
    model = fit_table(glide(300, channels=1).set_axis(np.arange(300) + jitter), effort="quick")
    assert bank_of(model.gpr.kernel) is None


@pytest.mark.parametrize("change", ["columns", "seed", "digits"])
def test_the_error_hardly_depends_on_the_columns_order_the_seed_or_rounding(glide_model, change):
    gappy = {"columns": GAPPY[["b", "a"]], "seed": GAPPY, "digits": GAPPY.round(5)}[change]
    model = fit_table(gappy, seed=int(change == "seed"))
    assert gap_scores(model, gappy=gappy)[0] == pytest.approx(gap_scores(glide_model)[0], rel=0.03)


@pytest.mark.parametrize("start", [2.0, 4.5])
def test_a_gap_in_a_chirp_is_filled_better_than_by_zeros_with_a_band_that_holds(start):
    times = np.arange(800) / 100
    phase = 2 * np.pi * (2 * times + 1.5 * times**2)
    noise = 0.2 * np.random.default_rng(5).normal(size=(800, 2))
    truth = pd.DataFrame(np.cos(phase[:, None] - [0, 1]) + noise, times, ["a", "b"])
    gappy = truth.copy()
    gappy.loc[start : start + 0.4] = np.nan
    error, coverage = gap_scores(fit_table(gappy), truth, gappy)
    assert error < 0.7 and coverage > 0.85  # Zeros have an error of 0.9.


@pytest.mark.long
@pytest.mark.parametrize("order", [("EHN", "EHE", "EHZ"), ("EHZ", "EHE", "EHN")])
@pytest.mark.parametrize("counts", [(3, 2), (None, None), (12, 3)])
def test_no_fill_of_an_earthquake_is_far_worse_than_zeros_under_a_narrow_band(order, counts):
    stream = pytest.importorskip("obspy").read()
    high_pass = signal.butter(2, 1, "hp", fs=50, output="sos")
    traces = {name: signal.decimate(stream.select(channel=name)[0].data, 2) for name in order}
    columns = {name: signal.sosfiltfilt(high_pass, trace[:900]) for name, trace in traces.items()}
    dataset = mm.read_table(pd.DataFrame(columns, np.arange(900) / 50))
    for name, gap in {"EHZ": (9, 9.3), "EHN": (2, 3), "EHE": (6, 6.1)}.items():
        dataset[name].remove_range(*gap)
    model = mm.MOHSM(dataset, *counts).fit(progress=False)
    scores = mm.evaluate(model, per_channel=True)
    for channel, (_, score) in zip(dataset, scores.iterrows(), strict=True):
        of_zeros = np.sqrt(np.mean(channel.get_test_data()[1] ** 2))
        assert score["RMSE"] < 1.5 * of_zeros or score["coverage"] > 0.8


def test_large_given_counts_make_a_bank_with_those_counts():
    model = mogptk.MOHSM(mm.read_table(GAPPY), P=30, Q=3).fit(progress=False)
    assert (model.P, model.Q, bank_of(model.gpr.kernel).numeric.count) == (30, 3, 30)
    error, coverage = gap_scores(model)
    assert error < 0.35 and coverage > 0.88


def test_the_spectrogram_and_the_components_follow_the_glide(glide_model):
    def true_frequency(time):
        return np.interp(time, [0, len(TRUTH)], [0.2, 1.6]) / (2 * np.pi)

    mesh = glide_model.plot_spectrogram()[1][0, 0].collections[0]
    corners = np.asarray(mesh.get_coordinates())
    peaks = corners[np.asarray(mesh.get_array()).argmax(0), 0, 1]
    assert np.abs(peaks - true_frequency(corners[0, 1:, 0])).mean() < 0.01
    rows = glide_model.components().query("kind == 'window' and channel == 'b'")
    assert 10 < len(rows) <= 24 and rows["correlation"].min() > 0.9
    assert rows["frequency"].to_numpy() == pytest.approx(true_frequency(rows["center"]), abs=0.02)
    # The second channel is a row late.
    assert rows["phase"].to_numpy() == pytest.approx(-2 * np.pi * rows["frequency"], abs=0.1)


def test_predictions_between_rows_are_those_of_the_kernels_matrix(glide_model):
    model, times = copy.deepcopy(glide_model), np.array([100.25, 386.5, 387.0, 1203.7])
    solver, asked = model.gpr, torch.tensor(np.column_stack([np.ones(4), times]))
    asked[:, 1] = torch.tensor(model._clock.to_common(1, times[:, None])[:, 0])
    with torch.no_grad():
        matrix = solver.kernel(solver.X) + torch.diag(solver.training_noise())
        weights = torch.linalg.solve(matrix, solver.residual())
        expected = solver.kernel(asked, solver.X) @ weights + solver.mean_at(asked)
    assert_close(model.predict_frame({"b": times})["mean"], expected, 1e-5)
    assert model.K({"a": times}).shape == (4, 4)


def test_vecchias_predictions_and_likelihood_are_near_the_dense_ones(glide_model):
    model = copy.deepcopy(glide_model)
    model._inference = mm.Vecchia()
    local = model.condition(model.dataset)
    dense, approximate = (each.predict_frame(GAP_TIMES) for each in (glide_model, local))
    assert (np.abs(approximate["mean"] - dense["mean"]) / dense["sd"]).max() < 0.05
    assert approximate["sd"].to_numpy() == pytest.approx(dense["sd"], rel=0.01)
    assert local.log_marginal_likelihood() == pytest.approx(model.log_marginal_likelihood(), abs=5)


def test_joint_draws_have_the_predicted_mean_and_spread(glide_model):
    times = GAP_TIMES[:6].to_numpy() + 0.5
    torch.manual_seed(0)
    draws = np.concatenate(glide_model.sample(times, 2000))
    predicted = glide_model.predict_frame(times)
    assert (np.abs(draws.mean(1) - predicted["mean"]) / predicted["sd"]).max() < 0.1
    assert draws.std(1) == pytest.approx(predicted["sd"], rel=0.08)
    assert np.corrcoef(draws[2], draws[3])[0, 1] > 0.5


def test_the_bank_survives_saving_pickling_a_state_dict_and_conditioning(glide_model, tmp_path):
    mm.save(glide_model, tmp_path / "model")
    restored = copy.deepcopy(glide_model)
    restored.init_parameters("LS")
    assert bank_of(restored.gpr.kernel) is None and restored.P == 1
    restored.gpr.load_state_dict(glide_model.gpr.state_dict())
    copies = mm.load(tmp_path / "model"), pickle.loads(pickle.dumps(glide_model)), restored
    expected = glide_model.predict_frame(GAP_TIMES)
    for other in (*copies, glide_model.condition(glide_model.dataset)):
        pd.testing.assert_frame_equal(other.predict_frame(GAP_TIMES), expected, rtol=SOLVED)
    kernel = pickle.loads(pickle.dumps(glide_model.gpr.kernel))
    assert_close(kernel(glide_model.gpr.X[:50]), glide_model.gpr.kernel(glide_model.gpr.X[:50]))


def test_another_recording_gets_its_own_windows_and_a_short_one_none(glide_model):
    falling = glide(seed=21)[::-1].set_axis(TRUTH.index)
    gappy = with_dropouts(falling)
    error, coverage = gap_scores(glide_model.condition(mm.read_table(gappy)), falling, gappy)
    assert error < 0.4 and coverage > 0.85
    short = glide_model.condition(mm.read_table(GAPPY[:100]))
    assert short.P == 1 and np.isfinite(short.predict_frame(GAP_TIMES[:6])["sd"]).all()


def test_the_backtest_does_not_flatter_the_windows(glide_model):
    foretold = glide_model.backtest()["MAE"].mean() / TRUTH.std().mean()
    assert 0.85 < foretold / gap_scores(glide_model)[0] < 1.5


@pytest.mark.long
def test_tables_plots_and_further_training_work_with_a_bank(glide_model):
    model = copy.deepcopy(glide_model)
    assert "each window has its own spectrum" in " ".join(str(model.summary()).split())
    assert model.residuals()["residual"].std() == pytest.approx(1.0, abs=0.15)
    parts = model.decompose(GAP_TIMES)
    assert parts["trend"].std() < 0.2 * parts["value"].std()
    assert np.isfinite(model.forecast(400)[["mean", "sd"]]).all(axis=None)
    labels = [text.get_text() for text in model.plot_windows()[0].legends[0].get_texts()]
    assert f"Sum of {model.P} windows" in labels and len(labels) <= 3
    assert np.isfinite(model.plot_spectral_density()[1][0, 0].collections[0].get_array()).all()
    losses, _ = model.train(iters=2, lr=0.01)
    assert np.isfinite(losses).all() and model.P == glide_model.P


def test_the_windows_are_estimated_from_what_a_steady_season_leaves():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": np.tile(rng.normal(0, 10, 24), 20) + rng.normal(size=480)})
    model = fit_table(table, effort="quick")
    assert estimator_of(model.gpr).table.scales[0] == pytest.approx(1.0, rel=0.2)
