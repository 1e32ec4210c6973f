"""Which known points a backtest hides, and how much each of them counts."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._prediction.outliers import outlier_places
from .._prediction.shaping import unwrapped_values
from .._prediction.view import ModelView, kernel_rows
from .._search.cuts import HORIZON, covered, gap_pattern, slides
from .._search.objectives.grid import rows_of
from .._search.problem import Family, Problem

# What a hidden point stands for: a gap between its channel's data, the rows by which the channel
# ends before the others, or a forecast of all channels.
GAP, TAIL, AHEAD = KINDS = range(3)
UNSCORED = -1
PREDICTED = ("mean", "median", "lower", "upper")
# The share of a channel that one trial hides. Fewer gaps are repeated, and more take turns.
_FEWEST, _USUAL, _MOST = 0.04, 0.12, 0.25
_GOLDEN = 0.6180339887  # its multiples spread evenly round a circle, however many there are
_EARLIEST = 0.4  # of a channel's points, which lie before any origin of a forecast


class Trial(NamedTuple):
    hidden: Array  # for each known point
    kind: Array  # likewise


def predicted(model: ModelView, j: int, x: Array, summary: Array) -> Array:
    """Rows of PREDICTED, from a summary in the data's units, to be compared with `Known.y`."""
    return summary[[0, 4, 2, 3]] + unwrapped_values(model, j, summary[4], x) - summary[4]


class Known:
    """A model's training points in the data's units and its solver's order, without outliers."""

    def __init__(self, model: ModelView) -> None:
        dataset, self.M = model.dataset, len(model.dataset)
        self.places = [
            np.delete(np.flatnonzero(channel.mask), out)
            for channel, out in zip(dataset, outlier_places(model), strict=True)
        ]
        self.inputs = [channel.X[own] for channel, own in zip(dataset, self.places, strict=True)]
        self.rows = kernel_rows(model._clock, self.inputs)
        self.channel, self.x = self.rows[:, 0].astype(int), self.rows[:, 1]
        self.y = np.concatenate(
            [
                unwrapped_values(model, j, dataset[j].Y[own], self.inputs[j])
                for j, own in enumerate(self.places)
            ]
        )
        self.problem = Problem(self.channel, self.rows[:, 1:], self.y, 0.0 * self.y, Family(), 0)
        wanted = kernel_rows(model._clock, [channel.get_prediction_data() for channel in dataset])
        beyond = float(wanted[:, 1].max(initial=self.x.max()) - self.x.max())
        self.ahead = beyond and max(beyond, self.problem.step)

    @cached_property
    def row(self) -> Array:
        return rows_of(self.x, self.problem.step)

    @cached_property
    def _missing(self) -> tuple[Array, Array]:
        """The gaps (rows, M), and the number of rows by which each channel ends early."""
        pattern = gap_pattern(self.problem, self.row)
        tail = np.logical_and.accumulate(pattern[::-1])[::-1]
        pattern = np.pad(pattern & ~tail, ((0, 0), (0, self.M - self.problem.M)))
        return pattern, np.pad(tail.sum(0) * ~tail[0], (0, self.M - self.problem.M))

    @property
    def has_gaps(self) -> Array:
        return np.asarray(self._missing[0].any(0))

    @property
    def usual_horizon(self) -> float:
        return max(HORIZON * float(np.ptp(self.x)), self.problem.step)

    @property
    def horizon(self) -> float:
        """As far as the points to predict at lie ahead, if the data are long enough for that."""
        return min(self.ahead, float(np.ptp(self.x)) / 2) or self.usual_horizon

    def wanted(self) -> Array:
        """(kinds, M): how many rows of each kind there are to predict. Without any, a forecast."""
        pattern, tails = self._missing
        counts = np.array([pattern.sum(0), tails, np.full(self.M, self.ahead / self.problem.step)])
        counts[AHEAD] += not counts.any()
        return counts

    def _hiding(self, hidden: Array) -> list[Trial]:
        """A channel that would lose most of its points keeps them all."""
        share = np.bincount(self.channel, hidden) / np.bincount(self.channel).clip(1)
        hidden = hidden & (share < 0.7)[self.channel]
        return [Trial(hidden, np.where(hidden, GAP, UNSCORED))] if hidden.any() else []

    def like_the_gaps(self, count: int) -> list[Trial]:
        pattern, trials = self._missing[0], []
        rows, share = len(pattern), pattern.mean(0)
        starts = pattern & ~np.roll(pattern, 1, 0)
        # Runs that begin together take the same turn.
        run = np.maximum.accumulate(starts * starts.any(1).cumsum()[:, None])
        turns = np.ceil(share / _MOST).clip(1, starts.sum(0).clip(1)).astype(int)
        copies = (_FEWEST / share.clip(1 / rows))[self.channel]
        for number, slide in enumerate(slides(rows, count)):
            own = pattern & (run % turns == number % turns)
            hidden = covered(own, slide, self.row, self.channel)
            for copy in range(1, int(min(copies[share[self.channel] > 0].max(initial=0), 40))):
                more = covered(own, slide + int(copy * _GOLDEN * rows), self.row, self.channel)
                hidden |= more & (copy < copies)
            trials += self._hiding(hidden)
        return trials

    def runs(self, length: float, count: int, channels: Array | None = None) -> list[Trial]:
        """Gaps of one length, at other times in each channel."""
        extent, trials = float(np.ptp(self.x)), []
        period = max(min(length / _USUAL, extent), 2 * length)
        chosen = np.ones(len(self.x), bool) if channels is None else channels[self.channel]
        for number in range(count):
            start = (_GOLDEN * self.channel + (number + 0.5) / count) % 1.0 * (period - length)
            along = self.x - self.x.min() - start
            hidden = (along % period < length) & (along - along % period + start + length < extent)
            trials += self._hiding(hidden & (along > 0) & chosen)
        return trials

    def where_none_are(self, count: int) -> list[Trial]:
        """For the channels without gaps: runs as long as the others' are, or as a forecast."""
        pattern, length = self._missing[0], self.usual_horizon
        if runs := np.sum(pattern & ~np.roll(pattern, 1, 0)):
            length = pattern.sum() / runs * self.problem.step
        return self.runs(length, count, ~self.has_gaps)

    def ends(self, horizon: float, count: int, tails: bool = True) -> list[Trial]:
        """The table as it would have stood at earlier times, and what followed within `horizon`."""
        x, step, trials = self.x, self.problem.step, []
        early = (self._missing[1] * step * tails).clip(max=np.ptp(x) * _EARLIEST)
        firsts = [np.quantile(x[own], _EARLIEST) for own in self.problem.by_channel if len(own)]
        times = np.unique(x)
        last = x.max() - horizon + 0.25 * step
        first = min(np.median(firsts) + early.max(), last)
        for place in np.unique(np.searchsorted(times, np.linspace(last, first, count), "right")):
            end = times[max(place - 1, 0)] + 0.25 * step
            hidden = x > end - early[self.channel]
            kind = np.select([~hidden, x <= end, x <= end + horizon], [UNSCORED, TAIL, AHEAD], -1)
            kind[np.bincount(self.channel, ~hidden)[self.channel] < 2] = UNSCORED
            trials += [Trial(hidden, kind)] * bool((kind != UNSCORED).any())
        return trials

    def at_random(self, count: int) -> list[Trial]:
        """Several inputs have no stretches."""
        turn = np.random.default_rng(0).permutation(len(self.x)) % round(1 / _USUAL)
        return [trial for number in range(count) for trial in self._hiding(turn == number)]
