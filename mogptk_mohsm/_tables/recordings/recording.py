"""A `Recording` holds evenly sampled signals, whichever file or library they came from."""

import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.types import Array

# A start this close to the sampling grid, as a share of a sample, is on it. ObsPy uses the same.
ALIGNMENT_TOLERANCE = 0.01
# These are the roles of signals that are not read as channels unless the user names them.
TRIGGER = "a trigger or status channel"
# A signal in this role has no usable sample at all.
MARKED_BAD = "marked bad"


class Signal(NamedTuple):
    """A signal holds the samples of one channel."""

    name: str
    values: Array  # These are floats, and the gaps are NaN.
    rate: float  # The sampling rate is in hertz.
    start: float = 0.0  # This is the time of the first sample, in seconds.
    role: str | None = None  # This says what the signal is, if it is no measurement.

    def times(self) -> Array:
        """Return the time of each sample, in seconds."""
        first = self.start * self.rate
        if abs(first - round(first)) < ALIGNMENT_TOLERANCE:
            first = round(first)
        return (first + np.arange(len(self.values))) / self.rate


class Recording(NamedTuple):
    """A recording holds signals with distinct names. Their rates and starts may differ."""

    signals: list[Signal]
    origin: pd.Timestamp | None = None  # This is the date of time zero in UTC, if it is known.


def is_instance(data: object, module: str, *class_names: str) -> bool:
    """Return whether the data are of one of an optional library's classes, without importing it."""
    library = sys.modules.get(module)  # Whoever holds a library's objects has imported it already.
    if library is None:
        return False
    return isinstance(data, tuple(getattr(library, name) for name in class_names))


def as_samples(values: Any, name: str) -> Array:
    """Return a copy of real numbers as floats, with NaN for those that are masked."""
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    return np.asarray(np.ma.filled(values.astype(float), np.nan))


def distinct_names(labels: list[str]) -> list[str]:
    """Return the labels, with the channel's number added to each that is blank or repeated."""
    counts = Counter(labels)
    return [
        label if label and counts[label] == 1 else f"{label} (channel {number})".strip()
        for number, label in enumerate(labels, 1)
    ]


def marks_bad_span(description: str) -> bool:
    """Return whether an annotation marks samples as unusable, by MNE's convention."""
    return description.lower().startswith("bad")


def span_of_samples(onset: float, duration: float, rate: float) -> slice:
    """Return the samples that an annotation covers. Its onset counts from the first sample."""
    first, stop = (max(round(time * rate), 0) for time in (onset, onset + duration))
    return slice(first, stop)
