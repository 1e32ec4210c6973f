"""Test the plots that MOGPTK's users call: of a model's spectrum, and of a data set."""

import inspect
import io
import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import waves

import mogptk_mohsm as mm


def area(line):
    frequencies, density = line.get_data()
    return density.sum() * (frequencies[1] - frequencies[0])


def peak(line):
    return line.get_xdata()[line.get_ydata().argmax()]


def table_of(times):
    wave = 100 + np.sin(2 * np.pi * np.arange(len(times)) / 10)
    return mm.read_table(pd.DataFrame({"US$ per \\bar{$": wave}, times))


@pytest.mark.parametrize("plot", ["plot_spectrum", "plot_cross_spectrum"])
def test_the_arguments_are_those_of_mosm(plot):
    ours, theirs = (
        [(p.name, p.default) for p in inspect.signature(getattr(kind, plot)).parameters.values()]
        for kind in (mm.MOHSM, mogptk.MOSM)
    )
    assert ours[1:] == theirs[1:]


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])
def test_the_spectra_hold_the_kernels_the_noises_and_the_datas_variance(kind):
    model = kind(waves(200), windows=False)
    axes = model.plot_spectrum(maxfreq=1.0)[1]
    assert axes.shape == (2, 1)
    data, kernel = axes[1, 0].lines
    assert peak(data) == pytest.approx(0.2, abs=0.005)
    assert area(data) == pytest.approx(model.dataset[1].get_train_data()[1].var(), rel=0.1)
    assert area(kernel) == pytest.approx(model.K([0.0])[1, 1], rel=0.02)
    noisy = model.plot_spectrum(maxfreq=1.0, noise=True, log=True)[1][1, 0].lines[1]
    noise = model.gpr.likelihood.scale()[1].item() ** 2
    assert area(noisy) - area(kernel) == pytest.approx(noise, rel=0.02)


def test_the_cross_spectrum_has_the_phase_of_a_lag(fitted):
    axes = fitted.plot_cross_spectrum()[1]
    assert axes.shape == (2, 2) and not axes[0, 1].axison
    real, imaginary = (area(line) for line in axes[1, 0].lines)
    assert np.arctan2(imaginary, real) == pytest.approx(-2 * np.pi * 0.5 / 5, abs=0.1)


def test_a_banks_spectrum_holds_its_variance(glide_model):
    kernel = glide_model.plot_spectrum(maxfreq=0.5)[1][0, 0].lines[1]
    variance = glide_model.K({"a": np.arange(0.0, 1200.0, 5.0)}).diagonal().mean()
    assert area(kernel) == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize(
    ("step", "frequency", "unit"), [("h", 0.1, "cycles per hour"), ("10ms", 10.0, "Hz")]
)
def test_the_axis_names_its_unit(step, frequency, unit):
    model = mm.MOHSM(table_of(pd.date_range("2024", periods=200, freq=step)))
    ax = model.plot_spectrum(maxfreq=2 * frequency)[1][0, 0]
    assert unit in ax.get_xlabel() and peak(ax.lines[0]) == pytest.approx(frequency, rel=0.02)


def test_bnse_and_bad_arguments(fitted):
    assert peak(fitted.plot_spectrum("bnse")[1][0, 0].lines[0]) == pytest.approx(0.2, abs=0.02)
    with pytest.raises(ValueError, match="method must be"):
        fitted.plot_spectrum("welch")
    with pytest.raises(ValueError, match="maxfreq must be"):
        fitted.plot_spectrum(maxfreq=0)


@pytest.mark.parametrize(("step", "frequency"), [("D", 0.1), ("500ns", 2e5)])
def test_a_tables_data_set_plots_its_points_and_its_wave(step, frequency):
    dataset = table_of(pd.date_range("2024", periods=200, freq=step))
    fig, axes = dataset.plot(title="Title")
    assert np.array_equal(axes[0, 0].lines[0].get_ydata(), dataset[0].Y)
    fig.savefig(io.BytesIO(), format="png", dpi=30)  # The name would fail as mathematics.
    assert peak(dataset.plot_spectrum()[1][0, 0].lines[0]) == pytest.approx(frequency, rel=0.02)


def test_a_tasks_data_set_plots_after_it_is_copied_and_pickled():
    fig, axes = pickle.loads(pickle.dumps(mm.datasets.synthetic(n=40).copy())).plot()
    assert axes.shape == (3, 1)
    entries = {text.get_text() for text in fig.legends[0].texts}
    assert entries == {"Train data", "Test data", "Removed Ranges"}
