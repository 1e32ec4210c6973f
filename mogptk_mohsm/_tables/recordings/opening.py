"""Open the files of audio, physiology, seismology and climate with those fields' own libraries."""

import importlib
import io
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import require_memory
from .recording import TRIGGER, Recording, Signal, distinct_names, marks_bad_span, span_of_samples

# EDF and BDF have no channel types, and these labels are what MNE takes for triggers too.
_TRIGGER_LABELS = ("status", "trigger")
# MNE writes an annotation of one channel to EDF as its text, this mark, and the channel's label.
_CHANNEL_MARK = "@@"


def _open_wav(raw: bytes) -> Recording:
    """Return a sound, scaled so that the full range of whole numbers is −1 to 1."""
    import soundfile

    with soundfile.SoundFile(io.BytesIO(raw)) as file:
        require_memory(file.frames * file.channels, "reading the sound", "Cut it.")
        samples = file.read(file.frames, dtype="float64", always_2d=True)
        rate = float(file.samplerate)
    return Recording(
        [Signal(f"channel {number}", values, rate) for number, values in enumerate(samples.T, 1)]
    )


def _open_edf(function_name: str, raw: bytes) -> Recording:
    """Return the signals of an EDF or BDF file, each at its own rate and in its physical unit."""
    import edfio

    edf = getattr(edfio, function_name)(raw, header_encoding="latin-1")
    if "+D" in edf.reserved and not edf.is_continuous:
        raise ValueError(
            "it is an interrupted recording, EDF+D. Split it into continuous files, as "
            "EDFbrowser does"
        )
    bad_spans = [annotation for annotation in edf.annotations if marks_bad_span(annotation.text)]
    signals = []
    for name, signal in zip(distinct_names(list(edf.labels)), edf.signals, strict=True):
        values = np.array(signal.data, float)
        rate = float(signal.sampling_frequency)
        for onset, duration, text in bad_spans:
            if text.partition(_CHANNEL_MARK)[2] in ("", signal.label):
                values[span_of_samples(onset, duration or 0.0, rate)] = np.nan
        role = TRIGGER if signal.label.lower() in _TRIGGER_LABELS else None
        signals.append(Signal(name, values, rate, role=role))
    origin = None
    with suppress(ValueError):  # The date may have been made anonymous.
        origin = pd.Timestamp.combine(edf.startdate, edf.starttime)
    return Recording(signals, origin)


def _open_seismic(obspy_format: str, raw: bytes) -> Any:
    """Return a stream. The format is stated, since one that ObsPy would try is pickle."""
    import obspy

    return obspy.read(io.BytesIO(raw), format=obspy_format, check_compression=False)


def _open_netcdf(raw: bytes) -> Any:
    """Return an xarray data set in memory, with its dates, packing and fill values decoded."""
    import netCDF4
    import xarray

    with netCDF4.Dataset("in memory", memory=raw) as file:
        if file.groups and not any(variable.ndim for variable in file.variables.values()):
            raise ValueError(
                f"its variables are in the groups {list(file.groups)}. Open one with "
                "xarray.open_dataset(path, group=...), and pass the Dataset"
            )
        size = sum(int(variable.size) for variable in file.variables.values())
        require_memory(size, "reading the file", "Select a part with xarray, and pass that.")
        # A variable in seconds is a measurement, such as a wave's period, and no time.
        store = xarray.backends.NetCDF4DataStore(file)
        return xarray.open_dataset(store, decode_timedelta=False).load()


class _Opener(NamedTuple):
    """An opener reads one format with the libraries of one of the package's extras."""

    extra: str
    libraries: tuple[str, ...]
    open: Callable[[bytes], Any]


OPENERS = {
    "WAV": _Opener("wav", ("soundfile",), _open_wav),
    "EDF": _Opener("edf", ("edfio",), partial(_open_edf, "read_edf")),
    "BDF": _Opener("edf", ("edfio",), partial(_open_edf, "read_bdf")),
    "miniSEED": _Opener("seismic", ("obspy",), partial(_open_seismic, "MSEED")),
    "SEED": _Opener("seismic", ("obspy",), partial(_open_seismic, "MSEED")),
    "SAC": _Opener("seismic", ("obspy",), partial(_open_seismic, "SAC")),
    "alphanumeric SAC": _Opener("seismic", ("obspy",), partial(_open_seismic, "SACXY")),
    "SLIST": _Opener("seismic", ("obspy",), partial(_open_seismic, "SLIST")),
    "TSPAIR": _Opener("seismic", ("obspy",), partial(_open_seismic, "TSPAIR")),
    "NetCDF": _Opener("netcdf", ("xarray", "netCDF4"), _open_netcdf),
}


def open_recorded(raw: bytes, file_format: str) -> Any:
    """Return a file's content as a `Recording`, or as an object of ObsPy or xarray."""
    opener = OPENERS[file_format]
    try:
        for library in opener.libraries:
            importlib.import_module(library)
    except ImportError:
        raise ValueError(
            f"the file is {file_format}, which needs {' and '.join(opener.libraries)}: "
            f"pip install 'mogptk_mohsm[{opener.extra}]'"
        ) from None
    try:
        return opener.open(raw)
    except MemoryError:
        raise
    except Exception as error:  # These libraries have no common exception for a damaged file.
        cause = getattr(error, "error_string", error)  # soundfile's full message shows a buffer.
        raise ValueError(f"the {file_format} file cannot be read: {cause}") from None
