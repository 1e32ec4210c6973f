"""`coherence` finds relations with their phase, and marks no others."""

import numpy as np
import pandas as pd
import pytest
import scenarios
import torch
from helpers import fit_table
from scipy import signal

import mogptk_mohsm as mm
from mogptk_mohsm._spectra.tables import _coherence_columns
from mogptk_mohsm._stages import Volatility


def delayed_pair(lag, rows=800, seed=20):
    """Return two noisy views of an AR(1), the second so many rows later."""
    rng = np.random.default_rng(seed)
    source = signal.lfilter([1], [1, -0.7], rng.normal(size=rows + lag))
    values = np.column_stack([source[lag:], source[:rows]]) + rng.normal(0, 0.6, (rows, 2))
    return pd.DataFrame(values, np.arange(rows) / 10, ["a", "b"])


def true_coherence(frequency):
    source = np.abs(1 - 0.7 * np.exp(-2j * np.pi * frequency / 10)) ** -2
    return (source / (source + 0.36)) ** 2


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM])
def test_a_delayed_copy_has_its_coherence_and_scipy_s_phase(kind):
    """HSM takes its channels as independent, so there the data alone show the relation."""
    frame = delayed_pair(2)
    model = kind(mm.read_table(frame)).fit(progress=False)
    frequencies, cross = signal.csd(frame["a"].to_numpy(), frame["b"].to_numpy(), 10, nperseg=40)
    table = model.coherence("a", "b", [40.0], frequencies[1:9])
    truth = true_coherence(table["frequency"])
    assert np.abs(table["coherence"] - truth).max() < 0.1
    assert truth.between(table["lower"], table["upper"]).mean() > 0.7 and (table["lower"] > 0).all()
    assert np.abs(np.angle(cross[1:9] * np.exp(-1j * table["phase"]))).max() < 0.3
    np.testing.assert_allclose(table["phase"], -2 * np.pi * 0.2 * table["frequency"], atol=0.2)
    swapped = model.coherence("b", "a", [40.0], frequencies[1:9])
    np.testing.assert_allclose(swapped["phase"], -table["phase"], atol=1e-6)
    np.testing.assert_allclose(swapped["coherence"], table["coherence"], atol=1e-6)


def test_a_delay_far_beyond_the_resolution_keeps_its_coherence():
    model = fit_table(delayed_pair(2).iloc[:60])
    before = model.coherence(0, 1, [3.0], [0.5])
    for component in model.gpr.kernel.kernels:
        component.delay.assign(component.delay().detach() - torch.tensor([[0.0], [200.5]]))
    after = model.coherence(0, 1, [3.0], [0.5])
    assert after["coherence"].item() == pytest.approx(before["coherence"].item()) != 0
    assert np.sin(after["phase"] - before["phase"]).item() == pytest.approx(-1)


@pytest.mark.parametrize("is_even", [True, pytest.param(False, marks=pytest.mark.long)])
def test_unrelated_channels_are_not_marked(is_even):
    shares = []
    for seed in range(20, 23):
        rng = np.random.default_rng(seed)
        times = np.arange(300.0) if is_even else np.sort(rng.uniform(0, 300, 300))
        values = signal.lfilter([1], [1, -0.8], rng.normal(size=(300, 2)), axis=0)
        model = fit_table(pd.DataFrame(values, times, ["a", "b"]), effort="quick", n_jobs=1)
        table = model.coherence("a", "b", [150.0])
        shares.append(np.mean(table["lower"] > 0))
        assert table["coherence"].mean() < 0.03 and table["upper"].min() > 0
    assert np.mean(shares) < 0.08


def test_a_response_to_another_channel_counts_as_coherence(response_model):
    assert response_model._pipeline.driver_names(1) == ["rain"]
    well = scenarios.well()
    frequencies, cross = signal.csd(well["rain"].to_numpy(), well["head"].to_numpy(), nperseg=100)
    day = response_model.dataset[0].X[:1]
    table = response_model.coherence("rain", "head", day, frequencies[2:5] / 86400)
    assert (table["lower"] > 0.3).all()
    np.testing.assert_allclose(table["phase"], np.angle(cross[2:5]), atol=0.3)


@pytest.mark.parametrize("coherence", [0.0, 0.2, 0.8])
@pytest.mark.parametrize("count", [8, 50])
def test_the_intervals_hold_for_wishart_spectra(coherence, count):
    rng = np.random.default_rng(20)
    a, own = rng.normal(size=(2, 4000, count, 2)) @ [1, 1j]
    b = np.sqrt(coherence) * a + np.sqrt(1 - coherence) * own
    coherency = (b * a.conj()).sum(1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    found = _coherence_columns(coherency, np.full(4000, 1 / (count - 1)), 1.96, 0.95)
    assert 0.92 < np.mean((found["lower"] <= coherence) & (coherence <= found["upper"])) < 0.985
    assert np.all((found["lower"] <= found["coherence"]) & (found["coherence"] <= found["upper"]))
    if coherence:
        assert np.mean((found["phase_lower"] <= 0) & (found["phase_upper"] >= 0)) > 0.92


def test_one_channel_twice_and_an_unknown_one_are_refused(glide_model):
    with pytest.raises(ValueError, match="two different channels"):
        glide_model.coherence("a", 0)
    with pytest.raises(ValueError, match="no channel 'z'"):
        glide_model.coherence("a", "z")


def test_the_plot_shows_the_phase_only_where_the_coherence_is_significant(glide_model):
    _, axes = glide_model.plot_coherence("a", "b", maxfreq=0.4)
    coherence, phase = (ax.collections[0].get_array() for ax in axes[:, 0])
    assert 0 < phase.mask.mean() < 1 and coherence[phase.mask].mean() < coherence.mean()
    assert axes[1, 0].get_ylim() == (0, 0.4)


@pytest.mark.parametrize(
    "times, label",
    [
        (pd.Index(np.arange(80) / 10, name="time (s)"), "Frequency (Hz)"),
        (pd.to_timedelta(100 * np.arange(80), "ms"), "Frequency (Hz)"),
        (pd.date_range("2024", periods=80, freq="2ms"), "Frequency (Hz)"),
        (pd.Index(np.arange(80.0), name="days"), "Cycles per unit of x"),
    ],
)
def test_plots_name_hertz_for_dates_and_seconds(times, label):
    model = fit_table(delayed_pair(1, 80).set_axis(times), effort="quick", n_jobs=1)
    (figure, axes), (other_figure, other_axes) = (
        model.plot_coherence(0, 1),
        model.plot_spectrogram(),
    )
    assert figure.get_supylabel() == other_figure.get_supylabel() == label
    assert other_axes[0, 0].get_ylim()[1] < 1.01 * axes[0, 0].get_ylim()[1]


def test_rough_spells_that_both_channels_share_leave_their_coherence_clear():
    frame = delayed_pair(0)
    spells = np.random.default_rng(20).choice([1.0, 3.0], len(frame) // 10).repeat(10)
    model = fit_table(frame.mul(spells, axis=0))
    assert model._pipeline.get(Volatility)
    table = model.coherence("a", "b", frequencies=[0.5, 1.0])
    assert (table["upper"] - table["lower"]).max() < 0.3


def test_a_copy_with_a_long_delay_has_its_whole_coherence():
    rng = np.random.default_rng(20)
    source = rng.normal(size=860)
    values = np.column_stack([source[60:], source[:800]]) + rng.normal(0, 0.1, (800, 2))
    table = fit_table(pd.DataFrame(values, np.arange(800.0), ["a", "b"])).coherence(0, 1, [400.0])
    assert np.mean((table["lower"] < 1.01**-2) & (table["upper"] > 1.01**-2)) > 0.85


def test_independent_channels_that_the_data_cannot_correct_get_a_warning():
    model = mm.HSM(mm.read_table(delayed_pair(0, 40)))
    model.train(iters=2)
    with pytest.warns(UserWarning, match="use MOHSM"):
        assert not model.coherence("a", "b")["coherence"].any()
