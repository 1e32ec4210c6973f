"""Recordings whose behaviour changes: a gravitational wave, a forest's year, a city's air."""

from functools import cache

import h5py
import numpy as np
import pandas as pd
from scipy import signal

from mogptk_mohsm.datasets import fetch

RATE, MERGER = 4096, 16.42  # in Hz, and in seconds into the files
DETECTORS = {"Livingston": "L-L1", "Hanford": "H-H1"}
FLUXES, WEATHER = ["NEE", "LE", "H"], ["Rg", "Tair", "Tsoil", "VPD"]


def _whitened(detector):
    with h5py.File(fetch(f"ligo/{detector}_LOSC_4_V2-1126259446-32.hdf5")) as file:
        strain = file["strain/Strain"][:]
    spectrum = signal.welch(strain, RATE, nperseg=4 * RATE, average="median")
    size = np.sqrt(np.interp(np.fft.rfftfreq(len(strain), 1 / RATE), *spectrum))
    white = np.fft.irfft(np.fft.rfft(strain * signal.windows.tukey(len(strain), 0.1)) / size)
    band = signal.butter(4, [35, 350], "bandpass", fs=RATE, output="sos")
    passed = signal.sosfiltfilt(band, white)[::4]
    return passed / passed[2 * RATE // 4 : -2 * RATE // 4].std()


@cache
def strain():
    """Both detectors, whitened, by milliseconds from the merger."""
    table = pd.DataFrame({name: _whitened(code) for name, code in DETECTORS.items()})
    return table.set_axis(pd.Index(1000 * (4 * table.index / RATE - MERGER), name="ms"))


def forest():
    table = pd.read_csv(
        fetch("tharandt/Example_DETha98.txt"), sep="\t", skiprows=[1], na_values=[-9999]
    )
    times = pd.date_range("1998-01-01 00:30", periods=len(table), freq="30min", name="time")
    return table[FLUXES + WEATHER].set_axis(times)


def forest_gaps(rows, seed):
    """Twenty days, four weeks and a month."""
    rng, hidden = np.random.default_rng(seed), np.zeros(rows, bool)
    for days in [1] * 20 + [7] * 4 + [30]:
        first = rng.integers(rows - 48 * days)
        hidden[first : first + 48 * days] = True
    return hidden


def stations():
    """The table with the published gaps, the whole one, and the cells that are scored."""
    gappy, truth = (
        pd.read_csv(fetch(f"aqi36/pm25_{part}.txt"), index_col=0, parse_dates=True).astype(float)
        for part in ("missing", "ground")
    )
    scored = (gappy.isna() & truth.notna()).to_numpy() & (gappy.index.month % 3 == 0).reshape(-1, 1)
    return gappy, truth, scored
