"""Steps in related channels. Subtracting them must leave the channels' cross-correlation intact.

A step may be in the quantity that the channels share, or in one sensor alone. So a channel takes a
neighbour's step as far as its readings on both sides allow. Where it has no such readings, the
other channels vote, and so do the neighbour's other steps, which the channel did or did not share.
The step is recorded as doubtful either way.
"""

from typing import NamedTuple

import numpy as np

from ..._base.sampling import sampling_step
from ..._base.types import Array
from .steps import (
    FIRST_AFTER,
    LAST_BEFORE,
    MIN_LEVEL_READINGS,
    MIN_READINGS,
    SIZE,
    step_sizes,
    steps_in_channel,
)

# From this correlation on, a channel is expected to step with another.
_MIN_CORRELATION = 0.5


class ChannelSteps(NamedTuple):
    """One channel's readings without their season, and its steps as in `Effect`."""

    times: Array
    y: Array
    steps: Array
    doubtful_steps: Array = np.zeros((0, 5))

    def was_observed_at(self, steps: Array) -> Array:
        """Return whether the channel has readings close to each of these steps on both sides."""
        padded = np.pad(self.times, 1, constant_values=(-np.inf, np.inf))
        before = padded[np.searchsorted(padded, steps[:, LAST_BEFORE], "right") - 1]
        after = padded[np.searchsorted(padded, steps[:, FIRST_AFTER])]
        return np.asarray(after - before < MIN_LEVEL_READINGS * sampling_step(self.times))

    def votes(self, steps: Array) -> Array:
        """Return +1 for each step that the channel took too, −1 if it did not, and 0 if unknown."""
        return np.where(_overlaps(steps, self.steps).any(1), 1, -1) * self.was_observed_at(steps)


def _overlaps(steps: Array, others: Array) -> Array:
    """Return whether the interval of each step (rows) overlaps that of each other (columns)."""
    starts, ends = steps[:, LAST_BEFORE, None], steps[:, FIRST_AFTER, None]
    return np.asarray((others[:, LAST_BEFORE] < ends) & (starts < others[:, FIRST_AFTER]))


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
    """Return how far a channel jumps at another's steps.

    That is the slope times the other's jump, plus the jump in the residuals of that regression.
    Separate estimates would leave a spurious difference, which the GP would see in one channel.
    """
    sizes = slope * other.steps[:, SIZE]
    in_both = other.was_observed_at(np.column_stack([channel.times, channel.times]))
    residuals = (channel.y - slope * np.interp(channel.times, other.times, other.y))[in_both]
    step_times = np.append(other.steps[:, FIRST_AFTER], channel.steps[:, FIRST_AFTER])
    changepoints = np.searchsorted(channel.times[in_both], step_times)
    inner = np.unique(changepoints[(changepoints > 0) & (changepoints < len(residuals))])
    if not len(inner):
        return sizes
    residual_jumps, theirs = np.zeros(len(residuals) + 1), changepoints[: len(sizes)]
    residual_jumps[inner] = step_sizes(residuals, inner.tolist())
    # Several steps in one gap share the jump across it.
    return np.asarray(sizes + residual_jumps[theirs] / np.bincount(theirs)[theirs])


def _stand_out_among(channel: ChannelSteps, neighbours: list[ChannelSteps]) -> Array:
    """Return False for the steps that are ordinary movement in most channels that jump there.

    A neighbour votes for a step if it has a step there too, and against it if it moves as far
    without that counting as a step. The channel itself has one vote for it.
    """
    net_votes = np.ones(len(channel.steps))
    for other in neighbours if len(channel.steps) else []:
        slope = np.polyfit(np.interp(other.times, channel.times, channel.y), other.y, 1)[0]
        expected = slope * channel.steps[:, SIZE]
        moves_as_far = _jumps_at_steps_of(other, channel, slope) * expected > 0.5 * expected**2
        votes = other.votes(channel.steps)
        net_votes += votes > 0
        net_votes -= (votes < 0) & moves_as_far
    return net_votes >= 0


def _is_unmeasurable(channel: ChannelSteps, steps: Array) -> Array:
    """Return which steps the channel's readings cannot measure.

    Those lie beyond its ends, or in one gap with further steps that may undo them.
    """
    gap = np.searchsorted(channel.times, steps[:, FIRST_AFTER])
    is_alone = np.bincount(gap)[gap] == 1
    is_measured = is_alone & (gap > 0) & (gap < len(channel.times))
    return np.asarray(~is_measured & ~channel.was_observed_at(steps))


class _Leader(NamedTuple):
    """A related channel with steps."""

    number: int
    channel: ChannelSteps
    slope: float  # of the follower on it
    is_final: bool  # whether its sizes are settled, and so set those of the steps that both have
    net_votes: Array  # for each of its steps being in the follower too, less those against


def _superseded(channel: ChannelSteps, leader: _Leader) -> Array:
    """Return whether each of the leader's steps (rows) replaces each of the channel's (columns).

    It does if they overlap and the leader observed it, unless the channel observed it too and the
    leader's sizes are not settled yet.
    """
    steps = leader.channel.steps
    is_open = leader.is_final | ~channel.was_observed_at(channel.steps)
    leader_observed = leader.channel.was_observed_at(steps)[:, None]
    return np.asarray(_overlaps(steps, channel.steps) & leader_observed & is_open)


def _as_follower_would_take(channel: ChannelSteps, leader: _Leader, superseded: Array) -> Array:
    """Return the leader's steps with the sizes, and where known the times, of the channel's."""
    steps = leader.channel.steps.copy()
    sizes = _jumps_at_steps_of(channel, leader.channel, leader.slope)
    # A step that the channel did not show by itself lies between none and twice the expected.
    limit = 2 * leader.slope * steps[:, SIZE]
    limited = sizes.clip(np.minimum(limit, 0.0), np.maximum(limit, 0.0))
    steps[:, SIZE] = np.where(_overlaps(steps, channel.steps).any(1), sizes, limited)
    theirs, ours = np.nonzero(superseded & channel.was_observed_at(channel.steps))
    for column in (LAST_BEFORE, FIRST_AFTER):
        steps[theirs, column] = channel.steps[ours, column]
    return steps


def _following(channel: ChannelSteps, leaders: list[_Leader]) -> ChannelSteps:
    """Return the channel with the steps of its leaders, as far as the evidence allows them.

    The leaders come in order of correlation, and the first that has a step decides on it.
    """
    taken, doubtful = np.zeros((0, 3)), np.zeros((0, 5))
    for leader in leaders:
        offered, superseded = leader.channel.steps, _superseded(channel, leader)
        is_shared = _overlaps(offered, channel.steps).any(1)
        is_decided = _overlaps(offered, taken).any(1) | _overlaps(offered, doubtful).any(1)
        is_new = ~is_decided & (superseded.any(1) | ~is_shared)

        is_doubtful = is_new & ~is_shared & _is_unmeasurable(channel, offered)
        records = np.column_stack([offered, np.full(len(offered), leader.number), leader.net_votes])
        records[:, SIZE] *= leader.slope
        doubtful = np.vstack([doubtful, records[is_doubtful]])

        steps = _as_follower_would_take(channel, leader, superseded)
        is_outvoted = is_doubtful & (leader.net_votes <= 0)
        taken = np.vstack([taken, steps[is_new & (steps[:, SIZE] != 0) & ~is_outvoted]])
        channel = channel._replace(steps=channel.steps[~superseded[is_new].any(0)])
    steps = np.vstack([channel.steps, taken])
    return channel._replace(steps=steps[np.argsort(steps[:, LAST_BEFORE])], doubtful_steps=doubtful)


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
            kept_times = alone[j].steps[is_kept, FIRST_AFTER]
            steps = steps_in_channel(*series[j], period, among=kept_times)[1]
            alone[j] = alone[j]._replace(steps=steps)
    final: dict[int, ChannelSteps] = {}
    # The channels that observed the most steps go first, and settle the sizes for the others.
    for j in sorted(alone, key=lambda j: -alone[j].was_observed_at(alone[j].steps).sum()):
        leaders = []
        for i, slope in slopes[j].items():
            if len(alone[i].steps):
                leader = final.get(i, alone[i])
                of_channels = (alone[k].votes(leader.steps) for k in slopes[j] if k != i)
                of_other_steps = alone[j].votes(alone[i].steps).sum()
                net_votes = sum(of_channels, np.full(len(leader.steps), of_other_steps))
                leaders.append(_Leader(i, leader, slope, i in final, net_votes))
        final[j] = _following(alone[j], leaders)
    return [final.get(j, ChannelSteps(*each, np.zeros((0, 3)))) for j, each in enumerate(series)]
