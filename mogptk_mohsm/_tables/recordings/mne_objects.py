"""Read MNE's `Raw` and `Epochs` as recordings, with gaps in their bad spans and bad channels."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array
from .recording import (
    MARKED_BAD,
    TRIGGER,
    Recording,
    Signal,
    as_samples,
    is_instance,
    marks_bad_span,
    span_of_samples,
)

# Channels of these types hold event codes or the state of the instrument.
_STATUS_TYPES = ("stim", "syst", "chpi", "exci", "ias")

# A span has an onset from the first sample, a duration, and its channels. No channels means all.
_Span = tuple[float, float, Sequence[str]]


def is_raw(data: object) -> bool:
    """Return whether the data are a continuous recording of MNE."""
    return is_instance(data, "mne.io.base", "BaseRaw")


def is_epochs(data: object) -> bool:
    """Return whether the data are MNE's epochs."""
    return is_instance(data, "mne.epochs", "BaseEpochs")


def _signals(data: Any, samples: Array, bad_spans: Iterable[_Span]) -> list[Signal]:
    """Return a signal for each row of the samples. `data` gives their names and times."""
    rate = float(data.info["sfreq"])
    samples = as_samples(samples, "the recording")
    names = data.ch_names
    for onset, duration, channels in bad_spans:
        rows = np.isin(names, channels) if len(channels) else slice(None)
        samples[rows, span_of_samples(onset, duration, rate)] = np.nan
    signals = []
    for name, channel_type, values in zip(names, data.get_channel_types(), samples, strict=True):
        role = TRIGGER if channel_type in _STATUS_TYPES else None
        if name in data.info["bads"]:
            role = MARKED_BAD
            values[:] = np.nan
        signals.append(Signal(name, values, rate, float(data.times[0]), role))
    return signals


def from_raw(raw: Any) -> Recording:
    """Return a `Raw` as a recording whose times are `raw.times`."""
    annotations = raw.annotations
    # Onsets count from the start of the acquisition, which lies earlier if the data were cropped.
    onsets = annotations.onset - raw.first_time
    bad_spans = [
        (onsets[k], annotations.duration[k], annotations.ch_names[k])
        for k, description in enumerate(annotations.description)
        if marks_bad_span(description)
    ]
    joins = onsets[annotations.description == "BAD boundary"]
    if len(joins):
        warn(
            f"separate recordings were joined at {joins[0]:.6g} s, and are read as one continuous "
            "signal; crop() the Raw to keep them apart"
        )
    origin = None
    if raw.info["meas_date"] is not None:
        acquisition_start = pd.Timestamp(raw.info["meas_date"]).tz_convert(None)
        origin = acquisition_start + pd.Timedelta(seconds=raw.first_time)
    return Recording(_signals(raw, raw.get_data(verbose="error"), bad_spans), origin)


def loaded_copy(data: Any) -> Any:
    """Return a copy of a `Raw` or `Epochs` in memory. Loading epochs drops the rejected ones."""
    import mne

    with mne.use_log_level("warning"):
        return data.copy().load_data()


def _bad_spans_by_epoch(epochs: Any) -> list[list[_Span]]:
    """Return the bad spans of each epoch. This overwrites the annotations' descriptions."""
    if epochs.annotations is None:
        return [[] for _ in epochs.events]
    annotations = epochs.annotations.copy()
    # MNE omits the channels from an epoch's annotations, so each is given its number to find them.
    numbered = annotations.copy()
    numbered.description = np.arange(len(annotations)).astype(str)
    return [
        [
            (onset - epochs.times[0], duration, annotations.ch_names[int(number)])
            for onset, duration, number in overlapping
            if marks_bad_span(annotations.description[int(number)])
        ]
        for overlapping in epochs.set_annotations(numbered).get_annotations_per_epoch()
    ]


def from_epochs(epochs: Any) -> list[Recording]:
    """Return a recording for each epoch, whose times are `epochs.times`."""
    epochs = loaded_copy(epochs)
    if not len(epochs):
        raise ValueError("all of the epochs were dropped; epochs.drop_log says why")
    samples_by_epoch = epochs.get_data(copy=False)
    return [
        Recording(_signals(epochs, samples, bad_spans))
        for samples, bad_spans in zip(samples_by_epoch, _bad_spans_by_epoch(epochs), strict=True)
    ]
