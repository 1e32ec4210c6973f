"""Take the user's recording apart into tables, and put it together again with other samples."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import warn
from .._base.frames import rounded
from .._base.types import Array
from .._tables.options import Options
from .._tables.recordings import mne_objects, streams
from .._tables.recordings.arrays import from_array
from .._tables.recordings.recording import Recording
from .._tables.recordings.tabulating import recording_table
from .._tables.recordings.trials import epoch_tables
from .._tables.table import Table

# These are the samples of each signal in each trial. Continuous data are a single trial.
Samples = list[list[Array]]


class Recorded(NamedTuple):
    """This holds a recording and a table for each trial, and the means to convert a result back."""

    recordings: list[Recording]
    tables: list[Table | None]  # A trial without any values has no table.
    # This returns the user's type. If it is told which samples changed, it writes only those into a
    # copy of the data. Given None, it takes the samples for another quantity, and writes them all.
    restore: Callable[[Samples, Samples | None], Any]


def _restore_array(data: Array, samples: Samples, changed: Samples | None) -> Array:
    """Return the samples in the shape of an array. Whole numbers become floats."""
    values = np.transpose(samples[0]).reshape(data.shape)
    if changed is None:
        return values
    is_changed = np.transpose(changed[0]).reshape(data.shape)
    result = data.astype(data.dtype if data.dtype.kind == "f" else float)
    result[is_changed] = values[is_changed]
    return result


def _restore_mne(data: Any, samples: Samples, changed: Samples | None) -> Any:
    """Return a copy of a `Raw` or of `Epochs` with the samples."""

    def replaced(original: Array) -> Array:
        values = np.array(samples, float).reshape(original.shape)
        if changed is None:
            return values
        return np.where(np.reshape(changed, original.shape), values, original)

    result = mne_objects.loaded_copy(data)
    every_channel = np.arange(len(result.ch_names))
    return result.apply_function(replaced, picks=every_channel, channel_wise=False, verbose="error")


def _restore_stream(data: Any, traces: list[Any], samples: Samples, changed: Samples | None) -> Any:
    """Return a stream or a trace with the samples. `traces` are the joined ones of the data."""
    results = [trace.copy() for trace in traces]
    for j, trace in enumerate(results):
        values = samples[0][j]
        if changed is None:
            trace.data = values.astype(float)
            # ObsPy would write the floats in the encoding of the counts.
            trace.stats.get("mseed", {}).pop("encoding", None)
            continue
        fills = values[changed[0][j]]
        is_whole = trace.data.dtype.kind in "iu"
        trace.data[changed[0][j]] = rounded(fills, trace.data.dtype) if is_whole else fills
        if not np.ma.is_masked(trace.data):
            trace.data = np.ma.getdata(
                trace.data
            )  # ObsPy neither filters nor writes masked arrays.
    if not hasattr(data, "traces"):
        return results[0]
    others = [trace.copy() for trace in data if not streams.is_waveform(trace)]
    return type(data)(results + others)


def as_recorded(data: Any, options: Options) -> Recorded | None:
    """Return sampled data as tables with the means to convert back, or None for any other data."""
    if mne_objects.is_epochs(data):
        recordings = mne_objects.from_epochs(data)
        tables, incomplete = epoch_tables(recordings, options)
        if incomplete:
            warn(f"in the epochs {incomplete} a channel is bad throughout, and is not filled")
        return Recorded(recordings, tables, partial(_restore_mne, data))
    if mne_objects.is_raw(data):
        recording = mne_objects.from_raw(data)
        restore = partial(_restore_mne, data)
    elif streams.is_stream(data):
        traces = streams.joined_traces(data)
        recording = streams.from_traces(traces)
        restore = partial(_restore_stream, data, traces)
    elif isinstance(data, np.ndarray) and options.sampling_rate is not None:
        recording = from_array(data, options.sampling_rate)
        restore = partial(_restore_array, data)
    else:
        return None
    return Recorded([recording], [recording_table(recording, options)], restore)
