"""The tests of recordings share these signals, held in the objects of MNE and ObsPy."""

import warnings

import mne
import numpy as np
import obspy

import mogptk_mohsm as mm

RATE = 100.0
START = obspy.UTCDateTime("2021-06-03T04:10:00.05")
TIMES = np.arange(200) / RATE
# The two channels are a wave of 5 Hz in different phases, with a little noise.
WAVES = np.sin(2 * np.pi * 5 * TIMES + np.array([[0.0], [1.0]]))
WAVES += 0.02 * np.random.default_rng(0).normal(size=WAVES.shape)
COUNTS = np.round(1000 * WAVES).astype(np.int32)


def with_warnings(function, *args, **options):
    """Return the function's result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def read(source, **options):
    """Return the data set and the text of the warnings."""
    return with_warnings(mm.read_table, source, **options)


def sample_numbers(channel, rate=RATE):
    """Return the number of each sample of a channel whose times are seconds."""
    numbers = channel.X[:, 0] * rate
    np.testing.assert_allclose(numbers, numbers.round(), atol=1e-9)
    return numbers.round().astype(int).tolist()


def all_but(*spans, count=200):
    """Return the numbers of the samples outside these half-open spans."""
    return [k for k in range(count) if not any(first <= k < stop for first, stop in spans)]


def eeg(scale=1e-6):
    """Return a `Raw` that began 3 s into its acquisition, with a bad and a trigger channel.

    The samples 50 to 60 are bad in all channels, and 120 to 135 in Cz. Both hold an artefact.
    """
    info = mne.create_info(["Fz", "Cz", "Pz", "STI"], RATE, ["eeg", "eeg", "eeg", "stim"])
    info["bads"] = ["Pz"]
    samples = np.vstack([scale * WAVES, 9 * scale * WAVES[0], np.arange(200) % 100 == 20])
    samples[:2, 50:60] = samples[1, 120:135] = 50 * scale
    raw = mne.io.RawArray(samples, info, first_samp=300, verbose="error")
    raw.set_meas_date(START.timestamp)
    annotations = mne.Annotations(
        onset=[0.5, 0.9, 1.2],
        duration=[0.1, 0.2, 0.15],
        description=["BAD_blink", "stimulus", "bad pop"],
        ch_names=[[], [], ["Cz"]],
    )
    return raw.set_annotations(annotations)


def epochs_of(raw, **options):
    """Return the two halves of `eeg()` as epochs from −0.2 s, with their bad spans kept."""
    events = np.array([[320, 0, 1], [420, 0, 2]])
    settings = {"baseline": None, "reject_by_annotation": False, "verbose": "error"}
    return mne.Epochs(raw, events, {"left": 1, "right": 2}, -0.2, 0.79, **settings, **options)


def trace(values, channel="HHZ", delay=0.0, rate=RATE):
    """Return a trace that starts so many seconds after `START`."""
    header = {"network": "XX", "station": "ABC", "channel": channel, "sampling_rate": rate}
    return obspy.Trace(values.copy(), header | {"starttime": START + delay})


def broken_stream():
    """Return HHZ without its samples 80 to 95 and out of order, and HHN from its sample 30 on."""
    vertical, north = COUNTS
    return obspy.Stream(
        [trace(vertical[95:], delay=0.95), trace(north[30:], "HHN", 0.3), trace(vertical[:80])]
    )
