"""Leaning less on a neighbour far outside the range on which its cross-correlation was learned.

A GP follows a related channel however far it goes. That is right in a cold winter, and wrong when
the neighbour has switched to kelvin. So where such unfamiliar readings move a fill much, it is
predicted twice, with and without them. The result is a mixture of the two, whose band holds both
unless one is incredible, and a warning names the neighbour.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch

from .._base.errors import warn
from .._base.sampling import distances_to_sides, sampling_step
from .._base.types import Array
from .._inference.exact import Exact
from .._kernels.mixtures import IndependentKernel
from .._pipeline.context import Context
from .._pipeline.observations import Observations
from .._pipeline.predictive import Correction, Query
from .._pipeline.running import local_posterior
from .._pipeline.stage import Stage
from .._pipeline.wording import counted, listed

# A familiar range needs so many readings, and leaves out this share of them at either end.
_MIN_READINGS = 10
_TRIMMED_SHARE = 0.02
# A reading is unfamiliar beyond this share of the familiar range, on either side of it.
_FENCE = 0.75
# The guard sets in where unfamiliar readings move a fill by this share of its channel's range, and
# acts in full from twice that share.
_MIN_MOVE = 0.2
# A lone neighbour gets half the weight if it moves a fill by so many standard deviations.
_CREDIBLE_SCORE = 8.0
# A channel's familiar range spans about so many of its standard deviations.
_SDS_PER_RANGE = 4.0


def _is_observed(known_times: Array, times: Array) -> Array:
    """Return whether a channel with readings at the rising `known_times` has one near each time."""
    return np.minimum(*distances_to_sides(known_times, times)) <= sampling_step(known_times)


def familiar_ranges(data: Observations, channel_count: int) -> Array:
    """Return the trimmed range (M, M, 2) of channel i's values while channel j is observed.

    The entry [j, i] is NaN if the two are seldom observed together.
    """
    ranges = np.full((channel_count, channel_count, 2), np.nan)
    by_value = data.take(np.lexsort((data.y, data.channel)))
    for j in np.unique(data.channel):
        together = _is_observed(data.series(j)[0], by_value.time)
        counts = np.bincount(by_value.channel[together], minlength=channel_count)
        ends, trimmed = counts.cumsum(), (_TRIMMED_SHARE * counts).astype(int)
        ranks = np.column_stack([ends - counts + trimmed, ends - 1 - trimmed])
        ranges[j, counts >= _MIN_READINGS] = by_value.y[together][ranks[counts >= _MIN_READINGS]]
    return ranges


@dataclass(frozen=True, eq=False)
class NeighbourGuard(Stage):
    key = "neighbour guard"
    topic = "Solver"
    corrects_gaussian = True

    # The familiar ranges of all observations so far, as the GP sees values.
    ranges: Array = field(default_factory=lambda: np.zeros((0, 0, 2)))

    def review(self, context: Context) -> Self | None:
        data = Observations.held_by(context.solver)
        is_coupled = not isinstance(context.solver.kernel, IndependentKernel)
        if not (data.is_time_series and is_coupled and context.channel_count > 1):
            return None
        ranges = familiar_ranges(data, context.channel_count)
        if len(self.ranges):
            ranges[..., 0] = np.fmin(ranges[..., 0], self.ranges[..., 0])
            ranges[..., 1] = np.fmax(ranges[..., 1], self.ranges[..., 1])
        return replace(self, ranges=ranges)

    def prediction_signature(self) -> list[float]:
        return []

    def if_interrupted(self) -> None:
        return None

    def corrections(self, query: Query, context: Context) -> dict[int, Correction]:
        data, corrections = Observations.held_by(context.solver), {}
        for j, inputs in enumerate(query.inputs):
            if not len(inputs):
                continue
            unfamiliar = self._unfamiliar_readings(data, j)
            if len(unfamiliar):
                times = context.times(j, inputs)
                correction = self._correction(context, data, j, times, unfamiliar)
                if correction is not None:
                    corrections[j] = correction
        return corrections

    def _unfamiliar_readings(self, data: Observations, j: int) -> Array:
        """Return the rows of neighbours' readings in channel j's gaps that lie beyond a fence."""
        low, high = self.ranges[j, data.channel].T
        margin = _FENCE * (high - low)
        rows = np.flatnonzero((data.y < low - margin) | (data.y > high + margin))
        rows = rows[data.channel[rows] != j]
        return rows[~_is_observed(data.series(j)[0], data.time[rows])] if len(rows) else rows

    def _correction(
        self, context: Context, data: Observations, j: int, times: Array, unfamiliar: Array
    ) -> Correction | None:
        """Return the correction at channel j's times, or None if the readings hardly move it."""
        known_times = data.series(j)[0]
        gap, their_gap = (np.searchsorted(known_times, t) for t in (times, data.time[unfamiliar]))
        affected = np.flatnonzero(np.isin(gap, their_gap))
        channel_range = np.ptp(self.ranges[j, j])
        if not len(affected) or not channel_range > 0:
            return None
        rows = np.column_stack([np.full(len(affected), j), times[affected]])
        familiar = np.delete(np.arange(len(data.y)), unfamiliar)
        mean, variance = _predicted(context.exact_solver, rows, None)
        mean_without, variance_without = _predicted(context.exact_solver, rows, familiar)
        move = mean - mean_without
        strength = np.clip(np.abs(move) / (_MIN_MOVE * channel_range) - 1.0, 0.0, 1.0)
        if not strength.any():
            return None
        pairs = np.unique(np.column_stack([their_gap, data.channel[unfamiliar]]), axis=0)
        neighbour_count = np.bincount(pairs[:, 0])[gap[affected]]
        # The kernel has learned its size from the unfamiliar readings too, and may overstate it.
        usual_sd = np.minimum(np.sqrt(variance_without), channel_range / _SDS_PER_RANGE)
        weight = _mixture_weight(
            move / usual_sd, 1.0 - variance / variance_without, neighbour_count
        )
        # This is what the mixture of the two predictions adds to the first one's variance.
        added = weight * (1.0 - weight) * move**2
        added += (1.0 - weight) * np.maximum(variance_without - variance, 0.0)
        # Even a credible neighbour may be faulty. If it is the only one, two further sd reach back
        # to the prediction without it.
        added += (weight * move / (2 * neighbour_count)) ** 2
        shift, fault_variance = np.zeros((2, len(times)))
        shift[affected] = -strength * (1.0 - weight) * move
        fault_variance[affected] = strength * added
        neighbours = np.unique(pairs[np.isin(pairs[:, 0], gap[affected][strength > 0]), 1])
        warn(
            f"{listed([repr(context.labels[i]) for i in neighbours])} went far outside the range "
            f"on which its relation to {context.labels[j]!r} was learned. At "
            f"{counted(np.sum(strength > 0), 'time')}, the prediction of {context.labels[j]!r} "
            "leans less on that, and its band is wider. Check for a fault or a change of unit"
        )
        return Correction(shift, fault_variance=fault_variance)


def _mixture_weight(score: Array, explained_share: Array, neighbour_count: Array) -> Array:
    """Return the weight of the prediction that follows the unfamiliar readings.

    It is high if they would explain most of the variance, if they move the fill by few standard
    deviations (`score`), and if several neighbours are unfamiliar together, as faults seldom are.
    The exponents are heuristic.
    """
    credible_score = _CREDIBLE_SCORE * neighbour_count**2
    return np.asarray(explained_share.clip(0.0, 1.0) ** 2 / (1.0 + (score / credible_score) ** 4))


@torch.no_grad()
def _predicted(solver: Exact, rows: Array, kept: Array | None) -> tuple[Array, Array]:
    """Return the posterior mean and the variance with noise, given the points at `kept` or all."""
    X = solver._check_input(rows)
    with solver._factoring():
        mean, variance = local_posterior(solver, kept).marginals(X)
    return mean.cpu().numpy(), (variance + solver.predictive_noise(X)).cpu().numpy() + 1e-300
