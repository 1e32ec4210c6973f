"""Steps in related channels. What is subtracted from them must leave their ties as they were.

A step may be in the quantity that the channels share, or in one sensor alone. So a channel takes a
neighbour's step as far as its readings on both sides allow. Where it has no such readings, the
other channels and the earlier steps vote, and the step is recorded as doubtful either way.
"""

from typing import NamedTuple

import numpy as np

from ..._base.sampling import sampling_step
from ..._base.types import Array
from .steps import MIN_LEVEL_READINGS, MIN_READINGS, step_sizes, steps_in_channel

# From this correlation on, a channel is expected to step with another.
_MIN_CORRELATION = 0.5


class ChannelSteps(NamedTuple):
    """One channel's readings without their season, and rows like those of `Effect`."""

    times: Array
    y: Array
    steps: Array
    doubtful_steps: Array = np.zeros((0, 5))

    def was_watching(self, steps: Array) -> Array:
        """Return whether the channel has readings close to each of these steps on both sides."""
        padded = np.pad(self.times, 1, constant_values=(-np.inf, np.inf))
        before = padded[np.searchsorted(padded, steps[:, 0], "right") - 1]
        after = padded[np.searchsorted(padded, steps[:, 1])]
        return np.asarray(after - before < MIN_LEVEL_READINGS * sampling_step(self.times))

    def coincidences(self, steps: Array) -> Array:
        """Return whether each of these steps (rows) may be at the time of each of its (columns)."""
        return np.asarray((self.steps[:, 0] < steps[:, 1:2]) & (steps[:, :1] < self.steps[:, 1]))

    def votes(self, steps: Array) -> Array:
        """Return +1 for the steps that it took too, −1 for those that it sat out, and else 0."""
        return np.where(self.coincidences(steps).any(1), 1, -1) * self.was_watching(steps)


def _slopes_on_neighbours(channels: dict[int, ChannelSteps], j: int) -> dict[int, float]:
    """Return the slope of channel j on each related channel, the most closely related first."""
    channel, slopes, correlations = channels[j], {}, {}
    for i, other in channels.items():
        if i != j:
            covariance = np.cov(np.interp(channel.times, other.times, other.y), channel.y) + 1e-300
            slopes[i] = covariance[0, 1] / covariance[0, 0]
            correlations[i] = abs(covariance[0, 1]) / np.sqrt(covariance.diagonal()).prod()
    ranked = sorted(correlations, key=lambda i: -correlations[i])
    return {i: slopes[i] for i in ranked if correlations[i] > _MIN_CORRELATION}


def _jumps_at_steps_of(channel: ChannelSteps, other: ChannelSteps, slope: float) -> Array:
    """Return how far a channel jumps at another's steps: by their tie, plus what that leaves.

    Measured apart, the two sizes would err apart, and the kernel would see a jump in one alone.
    """
    sizes = slope * other.steps[:, 2]
    in_both = other.was_watching(np.column_stack([channel.times, channel.times]))
    residuals = (channel.y - slope * np.interp(channel.times, other.times, other.y))[in_both]
    step_times = np.append(other.steps[:, 1], channel.steps[:, 1])
    places = np.searchsorted(channel.times[in_both], step_times)
    inner = np.unique(places[(places > 0) & (places < len(residuals))])
    if not len(inner):
        return sizes
    jumps, their_places = np.zeros(len(residuals) + 1), places[: len(sizes)]
    jumps[inner] = step_sizes(residuals, inner.tolist())
    # Several steps in one gap share the jump across it.
    return np.asarray(sizes + jumps[their_places] / np.bincount(their_places)[their_places])


def _stand_out_among(channel: ChannelSteps, neighbours: list[ChannelSteps]) -> Array:
    """Return False for the steps that are ordinary movement in most channels that jump there."""
    votes = np.ones(len(channel.steps))
    for other in neighbours if len(channel.steps) else []:
        slope = np.polyfit(np.interp(other.times, channel.times, channel.y), other.y, 1)[0]
        expected = slope * channel.steps[:, 2]
        jumps_too = _jumps_at_steps_of(other, channel, slope) * expected > 0.5 * expected**2
        other_votes = other.votes(channel.steps)
        votes += np.where(other_votes < 0, other_votes * jumps_too, other_votes)
    return votes >= 0


def _is_unwitnessed(channel: ChannelSteps, steps: Array) -> Array:
    """Return which steps the channel's readings cannot measure.

    Those lie beyond its ends, or in one gap with further steps that may undo them.
    """
    gap = np.searchsorted(channel.times, steps[:, 1])
    is_alone = np.bincount(gap)[gap] == 1
    is_measured = is_alone & (gap > 0) & (gap < len(channel.times))
    return np.asarray(~is_measured & ~channel.was_watching(steps))


class _Leader(NamedTuple):
    """A related channel with steps."""

    number: int
    channel: ChannelSteps
    slope: float  # of the follower on it
    is_final: bool  # whether its sizes are settled, and so set those of the steps that both have
    support: Array  # the votes for each of its steps being in the follower too, less those against


def _following(channel: ChannelSteps, leaders: list[_Leader]) -> ChannelSteps:
    """Return the channel with the steps of its leaders, as far as the evidence allows them."""
    settled, doubtful = np.zeros((0, 3)), np.zeros((0, 5))
    for number, leader, slope, is_final, support in leaders:
        sizes, expected = _jumps_at_steps_of(channel, leader, slope), slope * leader.steps[:, 2]
        coincide, is_sharp = channel.coincidences(leader.steps), channel.was_watching(channel.steps)
        is_shared = coincide.any(1)
        # A leader that was watching knows when its steps were, and how many.
        replaces = coincide & leader.was_watching(leader.steps)[:, None] & (is_final | ~is_sharp)
        decided = channel._replace(steps=np.vstack([settled, doubtful[:, :3]]))
        is_new = ~decided.coincidences(leader.steps).any(1) & (replaces.any(1) | ~is_shared)
        is_doubtful = is_new & ~is_shared & _is_unwitnessed(channel, leader.steps)
        rows = np.column_stack(
            [leader.steps[:, :2], expected, np.full(len(sizes), number), support]
        )
        doubtful = np.vstack([doubtful, rows[is_doubtful]])
        # A step that the channel did not show by itself lies between none and twice the expected.
        sizes = np.where(is_shared, sizes, np.median([0.0 * sizes, sizes, 2 * expected], axis=0))
        steps = np.column_stack([leader.steps[:, :2], sizes])
        theirs, ours = np.nonzero(replaces & is_sharp)
        steps[theirs, :2] = channel.steps[ours, :2]
        is_taken = is_new & (sizes != 0) & ~(is_doubtful & (support <= 0))
        settled = np.vstack([settled, steps[is_taken]])
        channel = channel._replace(steps=channel.steps[~replaces[is_new].any(0)])
    steps = np.vstack([channel.steps, settled])
    return channel._replace(steps=steps[np.argsort(steps[:, 0])], doubtful_steps=doubtful)


def find_steps(series: list[tuple[Array, Array]], period: float) -> list[ChannelSteps]:
    """Return the steps of each channel, from its rising times and its values."""
    alone = {
        j: ChannelSteps(times, *steps_in_channel(times, y, period))
        for j, (times, y) in enumerate(series)
        if len(times) >= MIN_READINGS
    }
    has_steps = any(len(channel.steps) for channel in alone.values())
    slopes = {j: _slopes_on_neighbours(alone, j) if has_steps else {} for j in alone}
    stand_out = {j: _stand_out_among(alone[j], [alone[i] for i in slopes[j]]) for j in alone}
    for j, is_kept in stand_out.items():
        if not is_kept.all():  # The remaining steps must now stand out from the dropped ones too.
            steps = steps_in_channel(*series[j], period, among=alone[j].steps[is_kept, 1])[1]
            alone[j] = alone[j]._replace(steps=steps)
    final: dict[int, ChannelSteps] = {}
    for j in sorted(alone, key=lambda j: -alone[j].was_watching(alone[j].steps).sum()):
        leaders = []
        for i, slope in slopes[j].items():
            if len(alone[i].steps):
                leader = final.get(i, alone[i])
                witnesses = (alone[k].votes(leader.steps) for k in slopes[j] if k != i)
                history = alone[j].votes(alone[i].steps).sum()
                support = sum(witnesses, np.full(len(leader.steps), history))
                leaders.append(_Leader(i, leader, slope, i in final, support))
        final[j] = _following(alone[j], leaders)
    return [final.get(j, ChannelSteps(*each, np.zeros((0, 3)))) for j, each in enumerate(series)]
