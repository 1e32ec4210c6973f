"""Test that short bursts which several channels share are found, and that nothing else is."""

import numpy as np
import pandas as pd
import pytest
import recordings
from helpers import assert_close, error_and_coverage, fit_table, hide_ranges
from scenarios import (
    BURST_LAGS,
    BURST_SIZES,
    BURST_TIMES,
    LONG_INPUTS,
    MISSED_BURST,
    ar1_channels,
    bursts,
    long_table,
)
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._base.terms import MATERN32
from mogptk_mohsm._inference.neighbours import Timeline
from mogptk_mohsm._search.background import Background
from mogptk_mohsm._search.candidate.candidate import Candidate
from mogptk_mohsm._search.candidate.parameters import KernelParameters
from mogptk_mohsm._search.problem import Family, Problem
from mogptk_mohsm._stages.events.scan import Trigger
from mogptk_mohsm._stages.events.site import Site


@pytest.mark.long
def test_events_are_found_with_their_delays_sizes_and_signs(event_model):
    events = event_model.events()
    assert events["time"].to_numpy() == pytest.approx(BURST_TIMES, abs=5)
    assert events["channels"].tolist() == [("a", "b", "c")] * 4
    delays = np.array(events["delays"].tolist())
    assert delays == pytest.approx(np.tile(BURST_LAGS, (4, 1)), abs=0.7)
    sizes = np.array(events["sizes"].tolist())
    assert sizes / sizes[:, :1] == pytest.approx(np.tile(BURST_SIZES, (4, 1)), rel=0.3)
    assert events["length"].between(15, 70).all() and (events["evidence"] > 20).all()


@pytest.mark.long
def test_an_event_that_one_channel_missed_is_filled_from_the_others(event_model):
    error, coverage = error_and_coverage(event_model, bursts(), "b", MISSED_BURST)
    assert error < 0.6 and coverage > 0.85


@pytest.mark.long
def test_events_show_in_the_parts_and_the_plots(event_model):
    parts = event_model.decompose().query("channel == 'a'").set_index("time")
    assert_close(parts.iloc[:, 2:].sum(axis=1), parts["value"])
    at_event = parts["events"][290:310].abs().max()
    between_events = parts["events"][400:600].abs().max()
    assert at_event > 4 > 40 * between_events
    legend = event_model.plot_windows()[0].legends[0]
    assert "Events" in [text.get_text() for text in legend.texts]
    power = event_model.plot_spectrogram()[1][0, 0].collections[0]
    brightest = power.get_coordinates()[0, power.get_array().max(0).argmax(), 0]
    assert np.abs(brightest - np.array(BURST_TIMES)).min() < 8


@pytest.mark.long
def test_the_delay_is_estimated_where_only_events_correlate_the_channels(event_model):
    best = event_model.estimate_delays().groupby("channel").first()
    assert best["delay"].to_numpy() == pytest.approx(BURST_LAGS, abs=0.7)


@pytest.mark.long
@pytest.mark.parametrize("seed", [20, 21])
def test_steady_noise_a_storm_and_one_channel_s_burst_are_no_events(seed):
    rng = np.random.default_rng(seed)
    columns = ar1_channels(rng) * (1 + 3 * (np.abs(LONG_INPUTS - 400) < 60))
    columns[0] += 8 * np.exp(-0.5 * ((LONG_INPUTS - 1100) / 8) ** 2) * np.cos(LONG_INPUTS)
    model = fit_table(long_table(columns))
    assert model.events().empty and "time" in model.events()


@pytest.mark.long
@pytest.mark.parametrize("seed", [20, 21])
def test_no_event_grows_inside_a_gap_of_all_channels(seed):
    edges = 8 * BURST_SIZES[:, None] * np.exp(-np.abs(np.abs(LONG_INPUTS - 700) - 19) / 2)
    truth = long_table(ar1_channels(np.random.default_rng(seed), autocorrelation=0.95) + edges)
    model = fit_table(hide_ranges(truth, list("abc"), (682, 718)))
    filled = model.predict_frame(LONG_INPUTS[682:719])
    assert filled[["lower", "upper"]].abs().max().max() < 2 * truth.abs().max().max()


def test_a_recession_that_takes_a_third_of_the_table_is_no_event():
    jobs = pd.DataFrame(recordings.excerpt("jobs")[:84]).set_index(LONG_INPUTS[:84])
    assert fit_table(jobs).events().empty


def test_no_event_is_far_larger_in_a_gap_than_where_it_is_seen():
    # Few seeds tempt the search to put an event in the gap. This one does.
    rng, t = np.random.default_rng(1), LONG_INPUTS[:400]
    drift = lfilter([0.62], [1, -0.95], rng.normal(size=500))[-400:]
    shared = 15 + 4 * np.sin(np.pi * t / 12) + drift
    a, b = shared + 0.2 * rng.normal(size=(2, 400)) + [[0], [1]]
    b[215:275] = b[215]
    dataset = mm.read_table(hide_ranges(long_table([a, b]), "a", (220, 269)))
    model = mm.MOHSM(dataset).fit(kinds=False, progress=False)
    assert model.predict_frame({"a": t[220:270]})["mean"].max() < 2 * a.max()


def test_a_site_does_not_reach_across_a_long_void():
    x = np.r_[np.arange(20.0) - 5e5, np.arange(150.0)]
    channel, inputs = np.repeat([0, 1], len(x)), np.tile(x / np.ptp(x) + 0.5, 2)
    y = np.random.default_rng(20).normal(size=len(inputs))
    problem = Problem(channel, inputs[:, None], y, np.zeros(len(y)), Family(), seed=0)
    candidate = Candidate.empty(problem)
    candidate.add_component(candidate.add_window(), MATERN32, problem.step, log_size=0.0)
    kernel = KernelParameters(problem, candidate)
    background = Background(problem, kernel.terms, kernel.point_noise, y)
    site = Site(background, Timeline(channel, inputs), Trigger(inputs[30], 4, 20.0))
    assert site.units.extent[0] < 300 * problem.step
