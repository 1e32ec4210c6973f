"""The readings that a backtest can hide, and the predictions that they are to stand for."""

from functools import cached_property

import numpy as np

from .._base.sampling import sampling_step
from .._base.types import Array
from .._pipeline.context import Context, ModelView, kernel_rows
from .._stages import StrayTimes
from .._tables.dataset.clock import Clock
from .._validation.design import Design
from .._validation.splitters import AHEAD, usual_horizon


class _DesignOnClock(Design):
    """A design in which the rows that the local clock skips in spring are no gaps."""

    def __init__(self, channel: Array, x: Array, channel_count: int, clock: Clock) -> None:
        super().__init__(channel, x, channel_count)
        self.clock = clock

    @cached_property
    def tail_lengths(self) -> Array:
        """Return the rows by which each channel ends early, unless its next reading is not due."""
        lengths = np.asarray(self._in_tail.sum(0) * ~self._in_tail[0])
        for j in np.flatnonzero(lengths):
            rows = self.row[self.by_channel[j]]
            if rows.max() + sampling_step(rows) > self.row.max():
                lengths[j] = 0
        return lengths

    @cached_property
    def gaps(self) -> Array:
        gaps = np.asarray(self._missing & ~self._in_tail)
        times, first_points = np.unique(self.time, return_index=True)
        rows, real_intervals = (
            self.row[first_points],
            np.diff(self.clock.to_utc(times + self.clock.origin)),
        )
        is_stretched = np.diff(times) > real_intervals + 0.5 * self.step
        for k in np.flatnonzero(is_stretched & (real_intervals < 1.5 * self.step)):
            gaps[rows[k] + 1 : rows[k + 1]] = False
        return gaps


class KnownReadings:
    """A model's accepted training points, in the data's units and in its solver's order."""

    def __init__(self, model: ModelView) -> None:
        self.context = context = Context.of(model)
        dataset = context.accepted_dataset()
        self.indices = [np.flatnonzero(channel.mask) for channel in dataset]
        self.inputs = [channel.X[channel.mask] for channel in dataset]
        rows = kernel_rows(context.clock, self.inputs)
        self.design = _DesignOnClock(rows[:, 0], rows[:, 1:], len(dataset), context.clock)
        # Angles and meters are unwrapped, so that their errors can be measured.
        values = [channel.Y[channel.mask] for channel in dataset]
        self.y = np.concatenate(
            list(map(context.unwrapped, range(len(dataset)), values, self.inputs))
        )
        asked = kernel_rows(context.clock, [channel.get_prediction_data() for channel in dataset])
        strays = context.pipeline.get(StrayTimes)
        self.stray_times = np.zeros(0) if strays is None else strays.times
        # A misdated row is among the prediction points, but asks for no forecast.
        self.asked_times = np.setdiff1d(asked[:, 1], self.stray_times)
        last = self.design.time.max()
        overhang = float(self.asked_times.max(initial=last) - last)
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
