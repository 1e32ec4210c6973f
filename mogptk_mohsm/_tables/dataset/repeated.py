"""Several recordings of the same channels."""

from collections.abc import Iterable, Sequence
from typing import overload

import mogptk

from .inputs import as_dataset


class RepeatedTrials(Sequence[mogptk.DataSet]):
    """Recordings of the same channels, which a model takes as independent draws from one kernel.

    Parameters
    ----------
    recordings : list of mogptk.DataSet
        One for each trial, with times that count from the trial's own start or stimulus.
    """

    def __init__(self, recordings: Iterable[mogptk.DataSet]) -> None:
        self._recordings = tuple(map(as_dataset, recordings))

    def __len__(self) -> int:
        return len(self._recordings)

    @overload
    def __getitem__(self, index: int) -> mogptk.DataSet: ...
    @overload
    def __getitem__(self, index: slice) -> "RepeatedTrials": ...
    def __getitem__(self, index: int | slice) -> "mogptk.DataSet | RepeatedTrials":
        if isinstance(index, slice):
            return RepeatedTrials(self._recordings[index])
        return self._recordings[index]
