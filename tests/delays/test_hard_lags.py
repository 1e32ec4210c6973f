"""Test lags that are long, of steady waves or mixed with a phase, and periods of few cycles."""

import re

import lagged
import mogptk
import numpy as np
import pytest
import scenarios
from helpers import fit_dataset, fit_table, needs_recordings
from scipy import signal

import mogptk_mohsm as mm
from mogptk_mohsm._delays.estimates import Pairs
from mogptk_mohsm._delays.overlap import scanned_lag
from mogptk_mohsm._search.problem import Family, Problem


def broadband(seed, n, lag, band=(0.05, 0.4)):
    """Return two noisy records of one band of noise, the second `lag` steps later."""
    rng = np.random.default_rng(seed)
    source = rng.normal(size=3 * n)
    if band:
        source = signal.sosfilt(signal.butter(4, band, "band", output="sos"), source)
    copies = [source[n - late : 2 * n - late] / source.std() for late in (0, lag)]
    return np.array(copies) + 0.5 * rng.normal(size=(2, n))


def as_dataset(records):
    return mogptk.DataSet(np.arange(len(records[0]), dtype=float), list(records), names=["a", "b"])


def scan(records, seen=True):
    """Return the lag in steps that the scan finds among the points `seen`, or None."""
    n = records.shape[1]
    channel, step = np.nonzero(np.broadcast_to(seen, records.shape))
    x = step[:, None] / (n - 1) - 0.5
    problem = Problem(channel, x, records[channel, step], np.zeros(len(x)), Family(), 0)
    found = scanned_lag(problem, 0, 1, -0.5, 0.5)
    return found and round(found.lag * (n - 1))


@pytest.mark.parametrize("band", [(0.05, 0.4), (0.6, 0.9), None])
@pytest.mark.parametrize(("n", "lag"), [(4000, 1800), (60_000, -21_345)])
def test_the_whole_record_is_scanned_for_a_lag(n, lag, band):
    records = broadband(1, n, lag, band)
    assert scan(records) == lag
    seen = np.random.default_rng(2).random((2, n // 50)).repeat(50, axis=1) > 0.2
    assert scan(records * [[1], [-1]], seen) == lag


@pytest.mark.parametrize("seed", range(5))
def test_the_scan_lines_up_no_bursts_walks_or_waves(seed):
    noise = np.random.default_rng(seed).normal(size=(2, 5000))
    bursts = noise.copy()
    bursts[0, 1000:1020] *= 100
    bursts[1, 3000:3020] *= 100
    for records in (noise, bursts, noise.cumsum(1), 0.1 * noise + np.sin(np.arange(5000) / 3)):
        assert scan(records) is None


@pytest.mark.long
def test_a_long_lag_is_found_by_every_call():
    model = fit_dataset(as_dataset(broadband(3, 1800, -820)))
    best = model.estimate_delays().loc["b"]
    assert best["delay"] == pytest.approx(-820, abs=0.2) and best["phase"] == 0
    assert (model.delays()["b"] == best["delay"]).all()
    assert "b leads a by 820" in str(model.summary())


@pytest.mark.parametrize(
    ("n", "noise"), [(60, 0.02), (150, 0.3), pytest.param(700, 0.2, marks=pytest.mark.long)]
)
def test_a_steady_wave_s_lag_is_as_precise_as_least_squares(n, noise):
    rng, omega, lag = np.random.default_rng(n), 2 * np.pi / 9.4, 1.3
    waves = np.sin(omega * (np.arange(n) - np.array([[0.0], [lag]])))
    model = fit_dataset(as_dataset(waves + noise * rng.normal(size=(2, n))))
    standard_error = noise * np.sqrt(4 / n) / omega
    best = model.estimate_delays().loc["b"].iloc[0]
    assert best["delay"] == pytest.approx(lag, abs=3 * standard_error)
    assert 0.7 < (best["upper"] - best["lower"]) / (2 * 1.96 * standard_error) < 1.5
    assert (model.delays()["b"] == best["delay"]).all()
    alone = model.estimate_delays(within=(0, 3)).loc["b"]
    ends = ["lower", "upper"]
    assert alone[ends].tolist() == pytest.approx(best[ends].tolist(), abs=0.3 * standard_error)


@pytest.mark.long
@pytest.mark.parametrize("seed", [204, 205, 207])
def test_the_interval_does_not_depend_on_the_range(seed):
    dataset, lag = lagged.pair(seed)
    model = fit_dataset(dataset)
    ranges = [None, (lag - 4, lag + 5), (-20, 20), (-80, 70)]
    ends = np.array([model.estimate_delays(r).loc["echo", ["lower", "upper"]] for r in ranges])
    assert np.ptp(ends, axis=0).max() < 0.05 * np.ptp(ends[0])


@pytest.mark.long
def test_a_derivative_has_a_phase_and_no_delay():
    model = mm.MOHSM(mm.datasets.synthetic(7, n=200), P=2, Q=1).fit(progress=False)
    derivative = model.components().query("channel == 'derivative'")
    assert derivative["phase"].tolist() == pytest.approx([np.pi / 2] * 2, abs=0.15)
    assert (derivative["correlation"] > 0.9).all()
    assert model.delays()["derivative"].abs().max() < 0.1
    table = model.estimate_delays()
    assert table.loc["derivative", "lower"] < 0 < table.loc["derivative", "upper"]
    assert table["phase"].tolist() == pytest.approx([0, np.pi / 2, 0], abs=0.35)
    assert "phase" in model.plot_delays()[1][0, 0].get_title("left")


@pytest.mark.long
def test_a_delay_and_a_phase_are_told_apart():
    rng, lag, phase = np.random.default_rng(4), 6, -1.0
    source = signal.sosfilt(
        signal.butter(2, (0.1, 0.3), "band", output="sos"), rng.normal(size=600)
    )
    analytic = signal.hilbert(source / source.std())
    records = [analytic[200:400].real, (np.exp(1j * phase) * analytic)[200 - lag : 400 - lag].real]
    model = fit_dataset(as_dataset(records + 0.1 * rng.normal(size=(2, 200))))
    best = model.estimate_delays().loc[["b"]].iloc[0]
    assert best["lower"] < lag < best["upper"] < best["lower"] + 2
    assert best["phase"] == pytest.approx(phase, abs=0.3)


@pytest.mark.parametrize(
    ("phase", "correlation", "shown"),
    [(-1.5, -0.8, (np.pi - 1.5, 0.8)), (0.1, -0.8, (0.1, -0.8)), (-1.5, 0.8, (-1.5, 0.8))],
)
def test_only_an_inverted_copy_has_a_negative_correlation(phase, correlation, shown):
    model = mm.MOHSM(as_dataset(broadband(0, 20, 0)), 1, 1)
    component = model.gpr.kernel[0]
    component.mean.assign(np.ones((2, 1)))
    component.phase.assign([0.0, phase])
    component.correlation.assign([[1.0, correlation], [correlation, 1.0]])
    row = model.components().set_index("channel").loc["b"]
    assert (row["phase"], row["correlation"]) == pytest.approx(shown, abs=1e-3)


@needs_recordings
@pytest.mark.long
def test_a_quasar_that_is_fitted_apart_still_has_its_delay(caplog):
    model = fit_dataset(mm.datasets.quasar("3C120"))
    best = model.estimate_delays().loc[["Hbeta"]].iloc[0]
    assert 0 < best["lower"] < 25.6 < best["upper"]
    assert (model.delays()["Hbeta"] == best["delay"]).all()
    assert "holds only if you know" in caplog.text


@pytest.mark.parametrize(
    ("harmonics", "points", "even"),
    [
        ((1, 0.4), 100, True),
        ((1, 0.5, 0.3), 90, False),
        pytest.param((1, 0.7), 900, True, marks=pytest.mark.long),
    ],
)
def test_a_lopsided_wave_s_period_is_found_from_three_cycles(harmonics, points, even):
    rng = np.random.default_rng(30)
    x = np.linspace(0, 22, points) if even else np.sort(rng.uniform(0, 22, points))
    y = sum(size * np.sin(2 * np.pi * k * x / 7 + k) for k, size in enumerate(harmonics, 1))
    table = fit_dataset(mogptk.Data(x, y + 0.05 * rng.normal(size=points))).components()
    assert table["period"][table["amplitude"].idxmax()] == pytest.approx(7, rel=0.02)


@pytest.mark.long
def test_the_summary_states_no_delay_between_unrelated_changing_signals():
    table = scenarios.glide(700, seed=21)
    table["b"] = scenarios.glide(700, seed=22)["b"]
    model = fit_table(table)
    assert model.P > 5
    assert re.search(r"Delays +none found", str(model.summary()))
    with pytest.warns(UserWarning, match="is doubtful"):
        model.estimate_delays()


@pytest.mark.long
def test_a_changing_signal_s_copy_keeps_its_delay(glide_model):
    assert Pairs(glide_model, None, None).may_share_one_lag(1)
