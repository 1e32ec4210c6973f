"""`spectrogram` gives Welch's density of the observed signal, for every kind of model."""

import known_processes as known
import known_spectra
import mogptk
import numpy as np
import pandas as pd
import pytest
import scenarios
from helpers import fit_table, randomise, waves
from mogptk import gpr
from scipy import signal

import mogptk_mohsm as mm
from mogptk_mohsm._spectra.grid import Sampling
from mogptk_mohsm._spectra.local import mean_cross_spectrum
from mogptk_mohsm._spectra.periodogram import periodogram_check
from mogptk_mohsm._stages import Warping
from mogptk_mohsm._windows.estimation import Settings
from mogptk_mohsm._windows.solver import estimator_of, set_bank


def red_noise(rows=1000, memory=0.7, seed=20):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=rows))


def red_density(frequency, rate, memory=0.7):
    return 2 / rate * np.abs(known.red(frequency / rate, memory)) ** 2


def variances(table):
    """Return the integral of the power over frequency, as a table by time and channel."""
    return (
        table.groupby(["time", "channel"])
        .apply(lambda rows: np.trapezoid(rows["power"], rows["frequency"]))
        .unstack()
    )


@pytest.mark.parametrize("unit", ["seconds", "dates"])
def test_power_is_a_density_per_hertz_in_the_data_s_units(unit):
    rate, size = 50, 3e-6
    times = np.arange(1000) / rate
    if unit == "dates":
        times = pd.Timestamp("2024-03-01") + pd.to_timedelta(20 * np.arange(1000), "ms")
    table = fit_table(pd.DataFrame({"a": 1 + size * red_noise()}, times)).spectrogram()
    assert list(table) == ["time", "frequency", "channel", "power", "lower", "upper"]
    assert table["frequency"].max() == pytest.approx(rate / 2)
    assert table["time"].iloc[0] == times[0]
    truth = size**2 * red_density(table["frequency"], rate)
    assert np.abs(np.log(table["power"] / truth)).mean() < 0.1
    assert truth.between(table["lower"], table["upper"]).mean() > 0.9
    assert (table["upper"] / table["lower"]).median() < 2


@pytest.mark.filterwarnings("ignore:the model has not been fitted")
@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])
def test_the_power_adds_up_to_the_kernel_s_variance_and_the_noise(kind):
    times = np.arange(50.0)  # These are too few to correct the kernel.
    dataset = mogptk.DataSet(times, [red_noise(50), red_noise(50, seed=21)], names=["a", "b"])
    model = kind(dataset, 2, 2)
    randomise(model.gpr.kernel, np.random.default_rng(20), 0.3)
    noise = model.gpr.likelihood.scale().detach().numpy() ** 2
    expected = model.K([10.0, 31.0]).diagonal().reshape(2, 2).T + noise
    found = variances(model.spectrogram([10.0, 31.0], np.linspace(0, 0.5, 501)))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_steady_line_has_its_power_on_any_even_grid():
    times, noise = np.arange(1500.0), np.random.default_rng(20).normal(0, 0.3, 1500)
    model = fit_table(pd.DataFrame({"a": 2 * np.sin(2 * np.pi * 0.1013 * times) + noise}, times))
    for frequencies in (None, np.linspace(0, 0.5, 1200)):
        table = model.spectrogram([700.0], frequencies)
        peak = table.loc[table["power"].idxmax()]
        assert peak["frequency"] == pytest.approx(0.1013, abs=0.002)
        assert variances(table).squeeze() == pytest.approx(2.09, rel=0.25)


@pytest.mark.long
def test_uneven_times_give_the_density_of_the_process_behind_them():
    kept = np.sort(np.random.default_rng(21).choice(20_000, 600, replace=False))
    values = red_noise(20_000, 0.99)[kept]
    model = fit_table(pd.DataFrame({"a": values}, kept / 100), effort="quick", n_jobs=1)
    table = model.spectrogram([100.0], [0.05, 0.2, 0.6])
    truth = red_density(table["frequency"], 100, 0.99)
    assert truth.between(table["lower"], table["upper"]).all()
    assert (table["upper"] / table["lower"]).max() < 4


def test_a_spectrum_that_the_components_miss_is_corrected_by_the_data():
    values = signal.lfilter([1, 0, 0, 0, 0, 0.8], 1, np.random.default_rng(20).normal(size=1500))
    model = mm.MOHSM(mogptk.Data(np.arange(1500.0), values), 1, 1, windows=False)
    model.train(iters=2)
    table = model.spectrogram([700.0])
    truth = 2 * np.abs(1 + 0.8 * known.delayed(table["frequency"], 5)) ** 2
    assert np.log(table["power"] / truth).std() < 0.35 < np.log(truth).std() / 3


def test_a_warped_channel_s_power_grows_with_its_level():
    times = np.arange(900.0)
    level = np.exp(times / 250)
    model = fit_table(pd.DataFrame({"a": level * np.exp(0.1 * red_noise(900, 0.3))}, times))
    assert model._pipeline.get(Warping)
    table = model.spectrogram([200.0, 700.0], [0.2, 0.4])
    truth = np.exp(table["time"] / 125) * 0.01 * red_density(table["frequency"], 1, 0.3)
    np.testing.assert_allclose(table["power"], truth, rtol=0.35)


def test_a_bank_s_power_follows_a_swell_that_is_faster_than_its_windows():
    times = np.arange(1200.0)
    size = np.exp(np.sin(times / 60))
    model = fit_table(pd.DataFrame({"a": size * red_noise(1200)}, times), volatility=False)
    set_bank(model.gpr, estimator_of(model.gpr).bank(Settings(8, 256, 216.0)))
    table = model.spectrogram()
    truth = np.exp(2 * np.sin(table["time"] / 60)) * red_density(table["frequency"], 1)
    assert np.log(table["power"] / truth).std() < 0.45
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.85


def test_a_gliding_peak_is_followed(glide_model):
    table = glide_model.spectrogram().query("channel == 'a'")
    peaks = table.loc[table.groupby("time")["power"].idxmax()]
    assert np.corrcoef(peaks["time"], peaks["frequency"])[0, 1] > 0.95


@pytest.mark.long
@pytest.mark.parametrize("name", ["glide", "two bands", "unrelated glides"])
def test_known_spectra_through_gaps_beat_the_best_multitaper(name):
    table = known_spectra.recording(name, "A fifth lost", seed=20)
    truth = known.cross_spectrum(
        known.PROCESSES[name], known_spectra.ROWS, known_spectra.FREQUENCIES
    )
    scores = known_spectra.scores(fit_table(table.set_axis(table.index * 1.0)), table, truth)
    assert scores["Log density"] < 0.8 and scores["Coverage of the power"] > 0.85
    if name in known.RELATED:
        assert scores["Coherence"] < 0.8
        assert min(scores["Of the coherence"], scores["Of the phase"]) > 0.85
    else:
        assert scores["Marked"] < 0.08


def test_a_slower_channel_has_no_power_above_its_own_nyquist_frequency():
    frame = pd.DataFrame(
        {"fast": red_noise(400), "slow": red_noise(400, 0.0, 21)}, np.arange(400.0)
    )
    frame.loc[frame.index % 4 > 0, "slow"] = np.nan
    model = fit_table(frame)
    below_nyquist = np.linspace(0.01, 0.12, 12)
    slow = model.spectrogram([200.0], [*below_nyquist, 0.2]).query("channel == 'slow'")["power"]
    assert slow.iloc[:-1].mean(skipna=False) == pytest.approx(8.0, rel=0.3)
    assert np.isnan(slow.iloc[-1])
    assert model.coherence("fast", "slow")["frequency"].max() == pytest.approx(0.125)


def trained(model):
    model.init_parameters("LS")
    model.train(iters=30, lr=0.05)
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda data: mm.MOHSM(data, 1, 1, form="published"),
        lambda data: mm.MOHSM(data, 1, 1, mogptk.Titsias(12)),
        lambda data: mm.MOHSM(data, 1, 1, mogptk.Hensman(12, likelihood=gpr.StudentTLikelihood())),
        lambda data: mm.HSM_LMC(data, 2, 1),
    ],
    ids=["published", "sparse", "Student", "LMC"],
)
def test_trained_models_of_every_kind_show_their_wave(make):
    model = trained(make(waves(60)))
    table = model.spectrogram([10.0])
    peaks = table.loc[table.groupby("channel")["power"].idxmax(), "frequency"]
    np.testing.assert_allclose(peaks, 0.2, atol=0.06)
    assert ((table["lower"] > 0) & (table["lower"] < table["power"])).all()
    assert np.isfinite(model.coherence(0, 1, [10.0])).all(axis=None)


def test_counts_have_the_power_of_the_counts():
    x = np.arange(90.0)
    counts = np.random.default_rng(20).poisson(np.exp(2 + 0.5 * np.sin(x / 3)))
    inference = mogptk.Hensman(20, likelihood=gpr.PoissonLikelihood())
    model = mm.MOHSM(mogptk.Data(x, counts), 1, 1, inference).fit(progress=False)
    floor = model.spectrogram([45.0], [0.4])["power"].item()
    assert floor == pytest.approx(2 * counts.mean(), rel=0.3)


def test_the_mean_cross_spectrum_adds_up_to_the_covariance(glide_model):
    frequencies, times = np.linspace(0, 0.5, 257), np.linspace(0, 1199, 60).round()
    integral = np.trapezoid(mean_cross_spectrum(glide_model, frequencies).real, frequencies, axis=0)
    expected = np.einsum("itjt->ij", glide_model.K(times).reshape(2, 60, 2, 60)) / 60
    np.testing.assert_allclose(integral, expected, rtol=0.08)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"frequencies": [0.7]}, "half the sampling rate, which is 0.5"),
        ({"frequencies": [-0.1]}, "not negative"),
        ({"frequencies": [np.nan]}, "finite"),
        ({"frequencies": "10Hz"}, "list of numbers"),
        ({"frequencies": []}, "list of numbers"),
        ({"times": []}, "no points"),
        ({"ci": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(glide_model, options, message):
    with pytest.raises(ValueError, match=message):
        glide_model.spectrogram(**options)


def test_a_model_that_has_learned_nothing_says_so():
    with pytest.warns(UserWarning, match="call fit"):
        mm.MOHSM(mm.read_table(scenarios.glide(100))).spectrogram([5.0])


def test_a_notch_that_the_kernel_misses_widens_the_interval_there():
    high_pass = signal.butter(6, 0.02, "high", fs=1, output="sos")
    values = signal.sosfilt(high_pass, red_noise(4000))
    sampling, frequencies = Sampling(np.arange(4000.0), 1), np.linspace(0, 0.5, 257)
    without_notch = red_density(frequencies, 1)[None]
    check = periodogram_check(values, sampling.times, sampling, frequencies, without_notch)
    assert check.log_variance[:4].min() > 4 and np.mean(check.log_variance[20:] > 0) < 0.1


def test_a_response_to_a_covariate_is_not_left_out_in_silence(covariate_model):
    with pytest.warns(UserWarning, match="'head' leave out steps and responses"):
        covariate_model.spectrogram()


def test_error_bars_count_at_their_own_time():
    times = np.arange(300.0)
    bars = np.where(times < 150, 0.1, 3.0)
    values = np.sin(times / 9) + np.random.default_rng(20).normal(0, bars)
    model = mm.MOHSM(mogptk.Data(times, values, Y_err=bars), 1, 1).fit(progress=False)
    table = model.spectrogram([70.0, 230.0], [0.3])
    np.testing.assert_allclose(table["power"], [0.02, 18.0], rtol=0.5)


def test_jittered_times_keep_their_power():
    rng = np.random.default_rng(20)
    times, source = np.arange(150) + rng.uniform(-0.2, 0.2, 150), rng.normal(size=(150, 1))
    frame = pd.DataFrame(source + rng.normal(0, 0.3, (150, 2)), times, ["a", "b"])
    table = fit_table(frame, effort="quick", n_jobs=1).spectrogram([75.0])
    np.testing.assert_allclose(variances(table).iloc[0], frame.var(), rtol=0.2)


def test_dates_come_back_in_their_zone_and_far_ones_get_a_warning(lagged_model):
    first = lagged_model.spectrogram(frequencies=[1e-5])["time"][0]
    times = pd.date_range(first, periods=3, freq="D", tz="UTC").tz_convert("Asia/Tokyo")
    assert lagged_model.coherence(0, 1, times, [1e-5])["time"].tolist() == times.tolist()
    with pytest.warns(UserWarning, match="outside the data"):
        lagged_model.spectrogram([100.0])


def test_rejected_readings_are_not_left_out_in_silence(non_gaussian_model):
    with pytest.warns(UserWarning, match="robust=False"):
        non_gaussian_model.spectrogram()
