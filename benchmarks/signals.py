"""The recordings behind "Changing spectra", and the cells that each kind of gap hides.

Each loader returns an evenly sampled excerpt without gaps, with a column for each channel. The
excerpts were picked because their spectra visibly change, so they are no random sample. The readers
of special formats are imported inside the loaders, so that a filled cache needs none of them.
"""

import warnings
import zipfile
from fractions import Fraction
from pathlib import Path

import joblib
import matplotlib.cbook
import numpy as np
import pandas as pd
import statsmodels
from report import DOCS
from scipy.io import arff, wavfile
from scipy.signal import resample_poly

from mogptk_mohsm.datasets import fetch

KINDS = ("dropouts", "channel")
MOST_CELLS = 12_000
# For each kind, the number of gaps and the share of the rows that one gap covers.
GAPS = {"dropouts": (24, 0.004), "channel": (12, 0.02)}


def _published(file_name):
    return fetch(f"signals/sources/{file_name}")


def _resampled(samples, ratio):
    """Return the samples at `ratio` times their rate, after a zero-phase low-pass filter."""
    ratio, samples = Fraction(ratio), np.asarray(samples, float)
    # Padding with zeros would put a step at each end of a signal that has an offset.
    return resample_poly(samples, ratio.numerator, ratio.denominator, padtype="mean")


def _excerpt(samples, rate, start, seconds):
    """Return so many seconds from `start` on, of samples that come `rate` times a second."""
    first_row = round(start * rate)
    return samples[first_row : first_row + round(seconds * rate)]


def _traces(stream, **codes):
    """Return a column for each of the stations or channels that are named, in that order."""
    ((field, names),) = codes.items()
    return np.column_stack([stream.select(**{field: name})[0].data for name in names])


def _csmip_acceleration(text):
    """Return the accelerations in a corrected strong-motion record of the CSMIP's format V2."""
    lines = text.splitlines()
    heading = next(number for number, line in enumerate(lines) if "points of accel data" in line)
    count = int(lines[heading].split()[0])
    # The fields are ten characters wide, and large values leave no space between them.
    fields = "".join(line.rstrip() for line in lines[heading + 1 :])
    return [float(fields[start : start + 10]) for start in range(0, 10 * count, 10)]


def bridge():
    """Six accelerometers on and beside the Painter Street overpass in an earthquake, at 50 Hz."""
    with zipfile.ZipFile(_published("nc73821036_ce89324p.zip")) as archive:
        records = [archive.read(f"chan{sensor:03}.v2") for sensor in (17, 3, 7, 4, 9, 6)]
    samples = np.column_stack([_csmip_acceleration(record.decode("latin-1")) for record in records])
    return _excerpt(_resampled(samples, "1/2"), rate=50, start=28, seconds=40)


def arrhythmia():
    """Two ECG leads that pass in and out of ventricular flutter, at 90 Hz."""
    import wfdb

    _published("207.hea")  # The reader looks for this header beside the samples.
    record = wfdb.rdrecord(str(_published("207.dat").with_suffix("")))
    return _excerpt(_resampled(record.p_signal, "1/4"), rate=90, start=28, seconds=45)


def waking_eeg():
    """Six EEG electrodes while the eyes open and close, at 64 Hz."""
    records, _ = arff.loadarff(_published("EEG Eye State.arff"))
    samples = pd.DataFrame(records)[["AF3", "P7", "O1", "O2", "P8", "AF4"]]
    # The file's four glitches lie outside this stretch.
    return _excerpt(_resampled(samples, "1/2"), rate=64, start=16, seconds=62)


def sleep_eeg():
    """One EEG electrode in light sleep, with spindles, at 100 Hz."""
    return _resampled(np.loadtxt(_published("data_N2_spindles_15sec_200Hz.txt")), "1/2")


def gestures():
    """Eight EMG electrodes around a forearm while the hand changes its gesture, at 200 Hz."""
    samples = np.loadtxt(_published("raw_emg.csv"), delimiter=",")
    return _excerpt(samples, rate=200, start=0, seconds=24.5)


def magnetic_storm():
    """The magnetic field at Boulder from 18 to 23 January 2016, every four minutes."""
    table = pd.read_csv(_published("BOU201601vmin.min"), sep=r"\s+", skiprows=21)
    # Round baselines are taken off, since the field is far larger than its variations.
    variations = table[["BOUH", "BOUE", "BOUZ"]] - [20_800, 0, 47_300]
    day = 86_400
    return _excerpt(_resampled(variations, "1/4"), rate=1 / 240, start=17 * day, seconds=6 * day)


def stairs():
    """Motion sensors on both feet of someone who stands, climbs stairs and stands, at 51.2 Hz."""
    table = pd.read_csv(_published("imu_sample_healthy_stair_up.csv"), header=[0, 1], index_col=0)
    columns = [
        (foot, axis)
        for foot in ("left_sensor", "right_sensor")
        for axis in ("acc_x", "acc_z", "gyr_y")
    ]
    return _excerpt(_resampled(table[columns], "1/4"), rate=51.2, start=0, seconds=25)


def vehicle():
    """A three-axis accelerometer with harmonics that glide down, at about 251 Hz."""
    import idelib

    accelerometer = 80  # This is the file's number for the 40 g sensor.
    with idelib.importFile(str(_published("GPS-Chick-Fil-A_003.IDE"))) as recording:
        _times, *axes = recording.channels[accelerometer].getSession().arraySlice()
    # The logger's clock wanders a little, and the samples are taken to come at its mean rate.
    return _excerpt(_resampled(np.column_stack(axes), "1/2"), rate=251.315, start=0, seconds=22.5)


def _second_of_audio(file_name, start):
    """Return one second of a clip at 8 kHz, with full scale at 1."""
    # The reader warns of the clips' metadata, which it skips.
    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
        rate, samples = wavfile.read(_published(file_name))
    full_scale = np.iinfo(samples.dtype).max + 1
    resampled = _resampled(samples / full_scale, Fraction(8000, rate))
    return _excerpt(resampled, rate=8000, start=start, seconds=1)


def guitar():
    return _second_of_audio("guitar.wav", start=0)


def speech():
    return _second_of_audio("speech0_female.wav", start=0.1)


def waves():
    """A buoy's heave, and its motion north and west, at 1.28 Hz. It is the stationary control."""
    return np.loadtxt(_published("buoy}2005-07-01T01h00Z.raw"), delimiter=",", usecols=(1, 2, 3))


def seismic_array():
    """A deep earthquake's first waves at six stations of the Gräfenberg array, at 10 Hz."""
    import obspy

    stream = obspy.read(_published("array_grf_1991-12-17.mseed")).select(component="Z")
    samples = _traces(stream, station=["GRA1", "GRA3", "GRB1", "GRB3", "GRC1", "GRC3"])
    return _excerpt(_resampled(samples, "1/2"), rate=10, start=690, seconds=150)


def distant_quake():
    """Body waves and then dispersed surface waves at Ulaanbaatar, at 0.5 Hz."""
    import obspy

    stream = obspy.read(_published("IU_ULN_2015-07-18T02.mseed"))
    samples = _traces(stream, channel=["LH1", "LH2", "LHZ"])
    return _excerpt(_resampled(samples, "1/2"), rate=0.5, start=400, seconds=4400)


def _obspy_test_file(file_format, file_name):
    """Return the stream in one of the files that ObsPy ships to test its readers."""
    import obspy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Some headers hold settings that ObsPy does not know.
        return obspy.read(Path(obspy.__path__[0], "io", file_format, "tests/data", file_name))


def local_quake():
    """ObsPy's example, a small earthquake in three components at a Bavarian station, at 100 Hz."""
    import obspy

    return _traces(obspy.read(), channel=["EHZ", "EHN", "EHE"])


def neuron():
    """Matplotlib's membrane potential, which rests, fires regularly and then fires irregularly."""
    path = matplotlib.cbook.get_sample_data("membrane.dat", asfileobj=False)
    return _resampled(np.fromfile(path, "<f4"), "1/3")


def volcano():
    """A seismic event on Montserrat in 1997, on three vertical sensors, at 75 Hz."""
    stream = _obspy_test_file("seisan", "9701-30-1048-54S.MVO_21_1").select(channel="SBZ")
    return _traces(stream, station=["MBGA", "MBGE", "MBGH"])


def hydrophone():
    """A minute of underwater pressure, which is quiet until large waves arrive, at 62.5 Hz."""
    (trace,) = _obspy_test_file("mseed", "1T_MONN_00_EDH.mseed")
    return _resampled(trace.data, "1/2")


def vibration():
    """Three channels of a strong-motion recorder, with tones that come and go, at 250 Hz."""
    stream = _obspy_test_file("kinemetrics", "BX456_MOLA-02351.evt")
    return _excerpt(_traces(stream, channel=["0", "1", "2"]), rate=250, start=20, seconds=16)


def sunspots():
    """The monthly sunspot numbers of 1749 to 2008, whose cycle varies in height and length."""
    path = Path(statsmodels.__path__[0], "datasets/sunspots/src/sunspots_monthly.dat")
    rows = [line.split() for line in path.read_text().splitlines()]
    years = [row for row in rows if row and row[0].isdigit() and int(row[0]) <= 2008]
    return np.array([months for _, *months in years], float).ravel()


TUNED_ON = {
    "bridge": bridge,
    "waking EEG": waking_eeg,
    "sleep EEG": sleep_eeg,
    "magnetic storm": magnetic_storm,
    "stairs": stairs,
    "guitar": guitar,
    "speech": speech,
    "waves": waves,
    "distant quake": distant_quake,
    "local quake": local_quake,
    "neuron": neuron,
}
# No default may be judged by these.
SET_ASIDE = {
    "arrhythmia": arrhythmia,
    "gestures": gestures,
    "vehicle": vehicle,
    "seismic array": seismic_array,
    "volcano": volcano,
    "hydrophone": hydrophone,
    "vibration": vibration,
    "sunspots": sunspots,
}


# The cache knows a recording only by its name. Delete the folder if a loader changes.
@joblib.Memory(DOCS.parent / "output" / "signals", verbose=0).cache
def load(name):
    """Return all the channels of a recording, as an array with a row for each time."""
    samples = np.asarray((TUNED_ON | SET_ASIDE)[name](), float)
    return samples.reshape(len(samples), -1)


def table(name):
    """Return as many evenly spaced columns as fit into `MOST_CELLS`, but no fewer than two."""
    samples = load(name)
    rows, columns = samples.shape
    count = min(columns, max(MOST_CELLS // rows, 2))
    return samples[:, np.linspace(0, columns - 1, count).round().astype(int)]


def kinds(name):
    """Return the kinds of gap that a recording is scored on. "channel" needs several columns."""
    return KINDS if load(name).shape[1] > 1 else ("dropouts",)


def hidden_cells(shape, kind, seed):
    """Return a mask with one gap at a random place in each of several equal stretches.

    A dropout hides all columns at once. The gaps of the kind "channel" take the columns in turn.
    """
    rows, columns = shape
    count, share = GAPS[kind]
    length, stretch = int(share * rows), rows // count
    rng = np.random.default_rng(seed)
    hidden = np.zeros(shape, bool)
    for gap in range(count):
        # A margin of the gap's own length at both ends of its stretch keeps the gaps apart.
        first = gap * stretch + rng.integers(length, stretch - 2 * length + 1)
        where = slice(None) if kind == "dropouts" else gap % columns
        hidden[first : first + length, where] = True
    return hidden


def case(name, kind, seed):
    """Return the true table and the cells to hide."""
    truth = table(name)
    return truth, hidden_cells(truth.shape, kind, seed)
