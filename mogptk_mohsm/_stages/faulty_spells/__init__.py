"""Spells of new readings that a dead, stuck or rescaled sensor sent.

`screening.py` finds them when rows are added to a fitted model, and this stage remembers them.

    screening.py    the loop over blocks of new readings, and when a spell becomes a change of level
    predictions.py  the joint prediction of a block, by the model that has not seen it
    faults.py       what a faulty sensor does to its readings
    constant.py     runs of one value
    rescaling.py    runs that a factor or an offset brings back to their predictions
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.types import Array
from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations
from ..._pipeline.stage import Stage
from ..._pipeline.wording import counted_by_channel
from .faults import SOUND, Fault


@dataclass(frozen=True, eq=False)
class FaultySpells(Stage):
    key = "faulty spells"
    topic = "Outliers"

    # Rows of a channel, a time and a value. A corrected reading is another row, and has no flag.
    readings: Array
    # For each of those readings, its `Fault`. That is `SOUND` in an event that the channels share.
    faults: Array
    places: Array

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        """Return the flags that the model had, since a fit could not find them again."""
        previous = context.previous.get(cls)
        if previous is None or not context.switches.robust:
            return None
        return replace(previous, readings=context.observations.readings[previous.places])

    def update(self, data: Observations, context: Context) -> Self | None:
        flag = data.positions_in(self.readings)
        rows = np.flatnonzero(flag >= 0)
        if not len(rows):
            return None
        return type(self)(self.readings[flag[rows]], self.faults[flag[rows]], data.places[rows])

    @property
    def rejected(self) -> Array:
        return self.places[(self.faults != SOUND).any(1)]

    @property
    def vouched_for(self) -> Array:
        return self.places[(self.faults == SOUND).all(1)]

    def reasons(self, context: Context) -> list[str]:
        return [Fault(*numbers).reason for numbers in self.faults if tuple(numbers) != SOUND]

    def describe(self, context: Context) -> list[str]:
        return counted_by_channel(context, self.rejected, "faulty reading")
