"""Test reading arrays with a sampling rate, and the objects of MNE, ObsPy and xarray."""

import mne
import numpy as np
import obspy
import pandas as pd
import pytest
import xarray as xr
from recorded import (
    COUNTS,
    RATE,
    TIMES,
    WAVES,
    all_but,
    broken_stream,
    eeg,
    epochs_of,
    read,
    sample_numbers,
    trace,
)

import mogptk_mohsm as mm
from mogptk_mohsm._tables.dataset.further import further_table
from mogptk_mohsm._tables.dataset.repeated import RepeatedTrials


def test_an_array_is_in_seconds_and_its_masked_samples_are_gaps():
    samples = np.ma.array(COUNTS.T)
    samples[10:20, 1] = np.ma.masked
    dataset, messages = read(samples, sampling_rate=RATE)
    assert dataset.get_names() == ["0", "1"] and not messages
    assert sample_numbers(dataset[1]) == all_but((10, 20))
    assert np.array_equal(dataset[1].Y, samples[:, 1].compressed())
    assert np.array_equal(dataset[1].X_pred[:, 0], TIMES)
    assert np.array_equal(mm.read_table(WAVES[0], sampling_rate=RATE)[0].Y, WAVES[0])


def test_no_signal_is_taken_for_a_flag_a_counter_or_a_gap_code():
    clipped = COUNTS[0].copy()
    clipped[[5, 6, 90]] = -32768
    samples = np.column_stack([np.arange(200), WAVES[0] > 0, clipped]).astype(np.int16)
    dataset, messages = read(samples, sampling_rate=RATE)
    assert np.array_equal(np.column_stack([channel.Y for channel in dataset]), samples)
    assert not messages
    dataset = mm.read_table(samples, sampling_rate=RATE, na_values=-32768, channels=2)
    assert sample_numbers(dataset["2"]) == all_but((5, 7), (90, 91))


def test_a_table_without_times_takes_a_sampling_rate(tmp_path):
    frame = pd.DataFrame(WAVES.T.round(3), columns=["a", "b"])
    frame.iloc[40:43] = np.nan
    frame.to_csv(tmp_path / "samples.csv", index=False)
    for source in (frame, tmp_path / "samples.csv", xr.Dataset(frame)):
        dataset = mm.read_table(source, sampling_rate=RATE)
        assert sample_numbers(dataset["b"]) == all_but((40, 43))
        assert np.array_equal(dataset["b"].Y, frame["b"].dropna())
    assert sample_numbers(further_table(frame[:9], dataset, {}).dataset()[0]) == list(range(9))
    later = further_table(frame[:3].assign(time=[5.0, 5.5, 7.0]), dataset, {}).dataset()
    assert later[0].X[:, 0].tolist() == [5.0, 5.5, 7.0]


def test_comments_and_blank_lines_are_no_samples(tmp_path):
    (path := tmp_path / "samples.csv").write_text("a,b\n1.5,2.5\n\n# moved\n0.5,1.5\n,\n2.5,0.5\n")
    assert sample_numbers(mm.read_table(path, sampling_rate=RATE)["a"]) == [0, 1, 3]
    path.write_text("a\n1.5\nNaN\n0.5\n2.5\n\n")
    assert sample_numbers(mm.read_table(path, sampling_rate=RATE)["a"]) == [0, 2, 3]
    path.write_text("a\n1.5\n\n0.5\n2.5\n")
    with pytest.raises(ValueError, match="row 3 is blank"):
        mm.read_table(path, sampling_rate=RATE)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (WAVES, {"sampling_rate": RATE}, r"200 channels at 2 times.*array\.T"),
        (np.ones((9, 4, 2)), {"sampling_rate": RATE}, r"\(times, channels\)"),
        (WAVES.T + 1j, {"sampling_rate": RATE}, "complex"),
        (np.array([1.0, np.inf]), {"sampling_rate": RATE}, "sample 1 of '0' is infinite"),
        (np.full(5, np.nan), {"sampling_rate": RATE}, "no channel with any values"),
        *((WAVES.T, {"sampling_rate": rate}, "positive") for rate in (0, np.nan, True, "100 Hz")),
        (WAVES.T, {"sampling_rate": RATE, "x": "date"}, "no dates"),
        (pd.DataFrame({"time": TIMES, "a": WAVES[0]}), {"sampling_rate": 5}, "own column"),
        (pd.DataFrame(WAVES.T).drop(index=[7, 8]), {"sampling_rate": 5}, "not evenly"),
        (pd.DataFrame({"t": TIMES, "a": WAVES[0]}), {"sampling_rate": 5, "x": "t"}, "both"),
        (pd.DataFrame(WAVES.T, pd.to_timedelta(TIMES, "s")), {"sampling_rate": 5}, "that rate"),
        (eeg(), {"sampling_rate": 250}, "100.0"),
        (eeg(), {"channels": "Pz"}, "marked bad"),
        (eeg(), {"channels": "Oz"}, "no 'Oz'.*'Fz'"),
        (eeg(), {"dayfirst": True}, "dayfirst= is for tables"),
        (obspy.Stream(), {}, "no trace"),
        (obspy.Stream([trace(COUNTS[0]), trace(COUNTS[0], delay=5, rate=50)]), {}, "differ in"),
        (obspy.Stream([trace(COUNTS[0]), trace(COUNTS[0], delay=1e7)]), {}, "slice"),
        (xr.DataArray(WAVES, dims=("a", "b")), {}, "pass x="),
    ],
)
@pytest.mark.filterwarnings("ignore:left out")
def test_what_cannot_be_read_is_refused_with_the_cause(source, options, message):
    with pytest.raises(ValueError, match=message):
        mm.read_table(source, **options)


def test_an_array_needs_a_sampling_rate():
    with pytest.raises(TypeError, match="sampling_rate="):
        mm.read_table(WAVES.T)


@pytest.mark.parametrize("has_date", [True, False])
def test_bad_spans_of_a_raw_are_gaps_in_their_own_channels(has_date):
    raw = eeg() if has_date else eeg().set_meas_date(None)
    dataset, messages = read(raw)
    assert dataset.get_names() == ["Fz", "Cz"]
    assert "['Pz'], which are marked bad" in messages and "['STI']" in messages
    assert sample_numbers(dataset["Fz"]) == all_but((50, 60))
    assert sample_numbers(dataset["Cz"]) == all_but((50, 60), (120, 135))
    assert np.array_equal(dataset["Cz"].Y, 1e-6 * WAVES[1, all_but((50, 60), (120, 135))])
    assert np.array_equal(raw.get_data(), eeg().get_data())


def test_a_cropped_raw_on_disk_has_its_own_times_or_dates(tmp_path):
    eeg().save(tmp_path / "eeg_raw.fif", verbose="error")
    raw = mne.io.read_raw(tmp_path / "eeg_raw.fif", verbose="error").crop(0.55)
    assert sample_numbers(mm.read_table(raw, channels="Fz")[0]) == all_but((0, 5), count=145)
    channel = mm.read_table(raw, channels="Fz", x="date")[0]
    assert channel.X[0].astype(channel.X_dtypes[0]) == np.datetime64("2021-06-03T04:10:03.65")
    assert not raw.preload


def test_a_trigger_is_read_on_request():
    assert mm.read_table(eeg(), channels=["STI", "Fz"]).get_names() == ["STI", "Fz"]
    known = mm.read_table(eeg(), channels="Fz", covariates="STI")[0].covariates["STI"]
    assert known[known > 0].index.tolist() == [0.2, 1.2]


def test_joined_raws_get_a_warning():
    assert "joined at 2 s" in read(mne.concatenate_raws([eeg(), eeg()]))[1]


@pytest.mark.parametrize("preload", [True, False])
def test_epochs_are_trials_with_times_from_their_events(preload):
    epochs = epochs_of(eeg(), preload=preload)
    trials, messages = read(epochs)
    assert isinstance(trials, RepeatedTrials) and messages.count("['STI']") == 1
    kept = [[all_but((50, 60), count=100)] * 2, [list(range(100)), all_but((20, 35), count=100)]]
    for number, trial in enumerate(trials):
        for j, samples in enumerate(kept[number]):
            np.testing.assert_allclose(trial[j].X[:, 0], epochs.times[samples], atol=1e-12)
            assert np.array_equal(trial[j].Y, 1e-6 * WAVES[j, 100 * number :][samples])
    assert epochs.preload == preload and "BAD_blink" in epochs.annotations.description


@pytest.mark.filterwarnings("ignore:The measurement information")
def test_decimated_epochs_keep_their_bad_spans_and_a_wholly_bad_one_is_left_out():
    raw = eeg()
    raw.annotations.append(4.0, 1.0, "BAD_movement")
    trials, messages = read(epochs_of(raw, decim=2), channels="Fz")
    assert len(trials) == 1 and "epochs [1]" in messages
    assert sample_numbers(trials[0][0], 50) == [k - 10 for k in all_but((25, 30), count=50)]


def test_a_streams_traces_are_joined_by_id_and_keep_their_starts():
    stream = broken_stream()
    dataset, messages = read(stream)
    assert dataset.get_names() == ["XX.ABC..HHZ", "XX.ABC..HHN"] and not messages
    assert sample_numbers(dataset[0]) == all_but((80, 95))
    assert sample_numbers(dataset[1]) == all_but((0, 30))
    assert np.array_equal(dataset[0].Y, COUNTS[0, all_but((80, 95))])
    assert stream == broken_stream()
    masked = stream.copy().merge().select(channel="HHZ")[0]
    assert sample_numbers(mm.read_table(masked)[0]) == all_but((80, 95))
    north = mm.read_table(stream, x="date")[1]
    assert north.X[0].astype(north.X_dtypes[0]) == np.datetime64("2021-06-03T04:10:00.35")


def test_traces_keep_their_own_rates_and_offsets_within_a_sample():
    traces = [
        trace(WAVES[0]),
        trace(WAVES[1, ::5], "BHZ", rate=20),
        trace(WAVES[1], "HHN", delay=0.004),
        trace(WAVES[1], "HHE", delay=2e-6),
    ]
    dataset = mm.read_table(obspy.Stream(traces))
    assert sample_numbers(dataset[1]) == list(range(0, 200, 5))
    np.testing.assert_allclose(dataset[2].X[:, 0], TIMES + 0.004)
    assert np.array_equal(dataset[3].X, dataset[0].X) and len(dataset[0].X_pred) == 400


def test_what_joining_traces_changes_is_reported():
    vertical, north = COUNTS
    agreeing = obspy.Stream([trace(vertical[:120]), trace(vertical[100:].astype(float), delay=1)])
    dataset, messages = read(agreeing)
    assert np.array_equal(dataset[0].Y, vertical) and not messages
    dataset, messages = read(obspy.Stream([trace(vertical[:120]), trace(north[100:], delay=1)]))
    assert sample_numbers(dataset[0]) == all_but((100, 120)) and "overlap" in messages
    off_grid = obspy.Stream([trace(vertical[:80]), trace(vertical[100:], delay=1.003)])
    assert "0.30 of a sample" in read(off_grid)[1]
    log = trace(np.frombuffer(b"clock locked", "S1"), "LOG", rate=0)
    dataset, messages = read(obspy.Stream([log, trace(vertical)]))
    assert len(dataset) == 1 and "XX.ABC..LOG" in messages


def test_xarray_gives_a_channel_for_each_series_along_its_time():
    elapsed = pd.to_timedelta(np.arange(200) * 10, unit="ms")
    array = xr.DataArray(WAVES, {"sensor": ["a", "b"], "lapse": elapsed}, name="speed")
    dataset = mm.read_table(array.where(array.lapse != elapsed[7]))
    assert dataset.get_names() == ["a", "b"] and sample_numbers(dataset["b"]) == all_but((7, 8))
    assert np.array_equal(dataset["b"].Y, np.delete(WAVES[1], 7))
    both = array.to_dataset().assign(depth=("sensor", [1, 2]), level=("lapse", COUNTS[0]))
    assert mm.read_table(both).get_names() == ["speed a", "speed b", "level"]
    assert mm.read_table(both, channels="level").get_names() == ["level"]
    unlabelled = xr.DataArray(WAVES, dims=("sensor", "sample"))
    dataset = mm.read_table(unlabelled, x="sample", sampling_rate=RATE)
    assert sample_numbers(dataset[1]) == all_but() and np.array_equal(dataset[1].Y, WAVES[1])


def test_xarray_times_may_be_a_variable_along_another_dimension():
    times = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-07"])
    data = xr.Dataset({"when": ("obs", times), "level": ("obs", [1.5, 2.5, 0.5])})
    (channel,) = mm.read_table(data)
    assert np.array_equal(channel.X[:, 0].astype(channel.X_dtypes[0]), times)
