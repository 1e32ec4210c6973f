"""The readings that a backtest can hide, and the predictions that they are to stand for."""

import numpy as np

from .._base.types import Array
from .._pipeline.context import Context, ModelView, kernel_rows
from .._validation.design import Design
from .._validation.splitters import AHEAD, usual_horizon


class KnownReadings:
    """A model's accepted training points, in the data's units and in its solver's order."""

    def __init__(self, model: ModelView) -> None:
        self.context = context = Context.of(model)
        dataset = context.accepted_dataset()
        self.indices = [np.flatnonzero(channel.mask) for channel in dataset]
        self.inputs = [channel.X[channel.mask] for channel in dataset]
        rows = kernel_rows(context.clock, self.inputs)
        self.design = Design(rows[:, 0], rows[:, 1:], len(dataset))
        # Angles and meters are unwrapped, so that their errors can be measured.
        values = [channel.Y[channel.mask] for channel in dataset]
        self.y = np.concatenate(
            list(map(context.unwrapped, range(len(dataset)), values, self.inputs))
        )
        asked = kernel_rows(context.clock, [channel.get_prediction_data() for channel in dataset])
        last = self.design.time.max()
        overhang = float(asked[:, 1].max(initial=last) - last)
        # This is how far the data set's prediction points reach beyond the last reading.
        self.lead_time = max(overhang, self.design.step) if overhang else 0.0

    @property
    def horizon(self) -> float:
        """Return the lead time if the data are long enough to test it, else the usual horizon."""
        return min(self.lead_time, self.design.extent / 2) or usual_horizon(self.design)

    def wanted(self) -> Array:
        """Return how many rows (kinds, M) there are to predict. Without any, it is a forecast."""
        design = self.design
        ahead = np.full(design.channel_count, self.lead_time / design.step)
        counts = np.array([design.gaps.sum(0), design.tail_lengths, ahead])
        if not counts.any():
            counts[AHEAD] = 1.0
        return counts
