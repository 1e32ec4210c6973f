"""Several recordings of the same channels."""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeAlias, overload

import mogptk
import pandas as pd

from ..._base.errors import warn
from ..._base.frames import as_pandas
from ..._base.types import Channels
from .clock import Clock, channel_labels
from .covariates import named_covariates
from .inputs import as_dataset

Recording: TypeAlias = Channels | pd.DataFrame | str | os.PathLike[str]


class RepeatedTrials(Sequence[mogptk.DataSet]):
    """Recordings of the same channels, which a model takes as independent draws from one kernel.

    `trials[k]` is a `mogptk.DataSet`, and a slice is a `RepeatedTrials`.

    Parameters
    ----------
    recordings : list of mogptk.DataSet, DataFrame or path
        One for each trial, of any length and with any gaps. Channels are matched by name. Times
        that are numbers must count from the trial's own start or stimulus. Trials with dates are
        aligned at their first rows.

    Examples
    --------
    >>> table = pd.read_csv("data/sensors.csv")
    >>> trials = mogptk_mohsm.RepeatedTrials([table[:24], table[24:48], table[48:60]])
    >>> trials
    RepeatedTrials(3 trials of upstream, downstream)
    """

    def __init__(self, recordings: Iterable[Recording]) -> None:
        if isinstance(recordings, Mapping):
            raise TypeError("recordings must be a list and not a dict: pass its values()")
        is_single = isinstance(as_pandas(recordings), mogptk.DataSet | pd.DataFrame | str)
        if is_single or not isinstance(recordings, Iterable):
            raise TypeError(
                "recordings must be a list with a data set or a frame for each trial, "
                f"not one {type(recordings).__name__}"
            )
        datasets: list[mogptk.DataSet] = []
        for number, recording in enumerate(recordings):
            with _naming_trial(number):
                datasets.append(read_trial(recording, datasets[0] if datasets else None))
        if not datasets:
            raise ValueError("recordings must hold at least one trial")
        _require_same_channels(datasets)
        self._recordings = tuple(datasets)

    def __len__(self) -> int:
        return len(self._recordings)

    @overload
    def __getitem__(self, index: int) -> mogptk.DataSet: ...
    @overload
    def __getitem__(self, index: slice) -> "RepeatedTrials": ...
    def __getitem__(self, index: int | slice) -> "mogptk.DataSet | RepeatedTrials":
        if not isinstance(index, slice):
            if not hasattr(index, "__index__"):
                raise TypeError(f"trials are picked by a number or a slice, not by {index!r}")
            return self._recordings[index]
        if not self._recordings[index]:
            raise ValueError(f"the slice holds none of the {len(self)} trials")
        part = copy.copy(self)
        part._recordings = self._recordings[index]
        return part

    def __repr__(self) -> str:
        labels = ", ".join(channel_labels(max(self, key=len)))
        return f"RepeatedTrials({len(self)} trial{'s' * (len(self) > 1)} of {labels})"


@contextmanager
def _naming_trial(number: int) -> Iterator[None]:
    """Put the trial's number before the message of an error about its data."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"trial {number}: {error}") from None


def read_trial(recording: Recording, like: mogptk.DataSet | None) -> mogptk.DataSet:
    """Return one recording as a checked data set. A table is read as the data set `like` was."""
    # These are imported here because the reader in turn makes repeated trials.
    from ..reading import read_table
    from .further import further_table

    recording = as_pandas(recording)
    if like is not None and isinstance(recording, pd.DataFrame | str | os.PathLike):
        recording = further_table(recording, like, {}).dataset()
    elif not isinstance(recording, mogptk.DataSet | mogptk.Data | list | dict | RepeatedTrials):
        recording = read_table(recording)
    dataset = as_dataset(recording)
    require_usable_trial(dataset)
    return dataset


def require_usable_trial(dataset: mogptk.DataSet) -> None:
    """Raise a ValueError unless the data set is a series of readings in their own units."""
    labels = channel_labels(dataset)
    if len(set(labels)) < len(labels):
        raise ValueError(f"the channels' names must differ, and are {labels}")
    if (dimensions := dataset[0].get_input_dims()) != 1:
        raise ValueError(f"a trial has time as its one input, and this has {dimensions} inputs")
    if not any(channel.mask.any() for channel in dataset):
        raise ValueError("it has no training points")
    for label, channel in zip(labels, dataset, strict=True):
        if channel.Y_transformer.transformers:
            raise ValueError(
                f"channel {label!r} has a MOGPTK transform, which would put each trial in units "
                "of its own. Transform the values before you make the data sets"
            )
        if named_covariates(channel):
            raise ValueError("repeated trials take no covariates: read them as channels")


def _require_same_channels(datasets: list[mogptk.DataSet]) -> None:
    """Raise a ValueError unless each trial has the fullest trial's channels, or some of them."""
    fullest = max(range(len(datasets)), key=lambda number: len(datasets[number]))
    labels, is_dated = channel_labels(datasets[fullest]), Clock(datasets[fullest]).common != [None]
    incomplete = []
    for number, dataset in enumerate(datasets):
        these = channel_labels(dataset)
        lacks_some = len(these) < len(labels)
        if not set(these) <= set(labels) or (lacks_some and None in dataset.get_names()):
            raise ValueError(
                f"the trials must have the same channels, but trial {number} has {these} "
                f"and trial {fullest} has {labels}"
            )
        if (Clock(dataset).common != [None]) != is_dated:
            raise ValueError(
                f"of trials {fullest} and {number}, one has dates as its times and one has numbers"
            )
        if lacks_some:
            incomplete.append(number)
    if incomplete:
        absent = sorted(set(labels) - set(channel_labels(datasets[incomplete[0]])))
        warn(
            f"trial {incomplete[0]} lacks the channels {absent}, which count as gaps there. "
            f"{len(incomplete)} of the {len(datasets)} trials lack a channel"
        )
