"""Ways to hold training points out. Each splitter returns a list of folds."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .design import Design

# A scored point stands for a gap between its channel's readings, for the rows by which the channel
# ends before the others, or for a forecast of all channels.
GAP, TAIL, AHEAD = KINDS = range(3)
UNSCORED = -1

# With so many folds, no one spell of the data decides.
FOLD_COUNT = 8
# A forecast reaches this share of the range, which is short enough for many origins.
_HORIZON_SHARE = 0.05
# These are the shares of a channel that one fold hides. Rare gaps are repeated to reach the
# smallest, and frequent ones take turns to stay under the largest.
_MIN_HIDDEN_SHARE = 0.04
_USUAL_HIDDEN_SHARE = 0.12
_MAX_HIDDEN_SHARE = 0.25
_MAX_REPEATS = 40
# A channel that would lose this share of its points is not hidden at all.
_MAX_LOST_SHARE = 0.7
# This share of a channel's points lies before the earliest origin of a forecast.
_MIN_HISTORY_SHARE = 0.4
# Multiples of the golden ratio spread evenly round a circle, however many there are.
_GOLDEN_RATIO = 0.6180339887


class Fold(NamedTuple):
    hidden: Array  # whether each training point is held out
    kind: Array  # what each point stands for, or UNSCORED

    @property
    def scored(self) -> Array:
        """Return the indices of the hidden points that are to be predicted."""
        return np.flatnonzero(self.kind != UNSCORED)


def _as_gaps(design: Design, hidden: Array) -> list[Fold]:
    """Return the fold that hides these points, or no fold if there is nothing left to hide."""
    share = np.bincount(design.channel, hidden) / np.bincount(design.channel).clip(1)
    hidden = hidden & (share < _MAX_LOST_SHARE)[design.channel]
    return [Fold(hidden, np.where(hidden, GAP, UNSCORED))] if hidden.any() else []


def shifted_gaps(design: Design, count: int = FOLD_COUNT) -> list[Fold]:
    """Return folds that hide the table's pattern of gaps, shifted round it to other rows."""
    gaps = design.gaps
    if not gaps.any():
        return []
    rows, missing_share = len(gaps), gaps.mean(0)
    starts = gaps & ~np.roll(gaps, 1, 0)
    # Gaps that begin together get one number, so that a blackout stays a blackout.
    gap_number = np.maximum.accumulate(starts * starts.any(1).cumsum()[:, None])
    turns = np.ceil(missing_share / _MAX_HIDDEN_SHARE).clip(1, starts.sum(0).clip(1)).astype(int)
    repeats = _MIN_HIDDEN_SHARE / missing_share.clip(1 / rows)
    most_repeats = int(min(repeats[missing_share > 0].max(), _MAX_REPEATS))
    folds = []
    for number in range(count):
        pattern = gaps & (gap_number % turns == number % turns)
        shift = (number + 1) * rows // (count + 1)
        hidden = pattern[(design.row - shift) % rows, design.channel]
        for repeat in range(1, most_repeats):
            further = shift + int(repeat * _GOLDEN_RATIO * rows)
            covered = pattern[(design.row - further) % rows, design.channel]
            hidden |= covered & (repeat < repeats)[design.channel]
        folds += _as_gaps(design, hidden)
    return folds


def staggered_blocks(
    design: Design, length: float, count: int, channels: Array | None = None
) -> list[Fold]:
    """Return folds that hide blocks of one length, at other times in each channel.

    `channels` is a mask of the channels to hide blocks in. Left out, it is all of them.
    """
    period = max(min(length / _USUAL_HIDDEN_SHARE, design.extent), 2 * length)
    eligible = True if channels is None else channels[design.channel]
    folds = []
    for number in range(count):
        phase = (_GOLDEN_RATIO * design.channel + (number + 0.5) / count) % 1.0
        first_start = phase * (period - length)
        elapsed = design.time - design.time.min() - first_start
        block_end = first_start + elapsed - elapsed % period + length
        hidden = (elapsed > 0) & (elapsed % period < length) & (block_end < design.extent)
        folds += _as_gaps(design, hidden & eligible)
    return folds


def blocks_in_complete_channels(design: Design, count: int = 2) -> list[Fold]:
    """Return folds for the channels without gaps, with blocks as long as the others' gaps."""
    gap_count = np.sum(design.gaps & ~np.roll(design.gaps, 1, 0))
    length = design.gaps.sum() / gap_count * design.step if gap_count else usual_horizon(design)
    return staggered_blocks(design, length, count, ~design.has_gaps)


def usual_horizon(design: Design) -> float:
    """Return how far a forecast is tested when the user has asked for no horizon."""
    return max(_HORIZON_SHARE * design.extent, design.step)


def rolling_origin(
    design: Design, horizon: float, count: int = FOLD_COUNT, ragged: bool = True
) -> list[Fold]:
    """Return folds that hide all that follows an origin, and score up to `horizon` after it.

    With `ragged`, a channel that ends before the table does also ends so early in each fold.
    """
    time, margin = design.time, 0.25 * design.step
    early = np.zeros(design.channel_count)
    if ragged:
        early = (design.tail_lengths * design.step).clip(max=_MIN_HISTORY_SHARE * design.extent)
    history_ends = [
        np.quantile(time[points], _MIN_HISTORY_SHARE) for points in design.by_channel if len(points)
    ]
    latest = time.max() - horizon + margin
    earliest = min(np.median(history_ends) + early.max(), latest)
    distinct = np.unique(time)
    folds = []
    for place in np.unique(distinct.searchsorted(np.linspace(latest, earliest, count), "right")):
        origin = distinct[max(place - 1, 0)] + margin
        hidden = time > origin - early[design.channel]
        cases = [~hidden, time <= origin, time <= origin + horizon]
        kind = np.select(cases, [UNSCORED, TAIL, AHEAD], UNSCORED)
        history = np.bincount(design.channel, ~hidden)
        kind[history[design.channel] < 2] = UNSCORED
        if (kind != UNSCORED).any():
            folds.append(Fold(hidden, kind))
    return folds


def random_points(design: Design, count: int = FOLD_COUNT, seed: int = 0) -> list[Fold]:
    """Return folds of scattered points, for inputs in several dimensions, which have no order."""
    turn = np.random.default_rng(seed).permutation(len(design)) % round(1 / _USUAL_HIDDEN_SHARE)
    return [fold for number in range(count) for fold in _as_gaps(design, turn == number)]


def consecutive_blocks(point_count: int, block_count: int) -> Array:
    """Return each point's block, when points in order of time are cut into equal blocks."""
    return np.arange(point_count) * block_count // point_count


def run_numbers(design: Design, fold: Fold) -> Array:
    """Return a number for each point that the hidden points of one unbroken run share."""
    order = np.lexsort((design.time, design.channel))
    breaks = ~fold.hidden[order] | (np.diff(design.channel[order], prepend=-1) != 0)
    numbers = np.empty(len(design), int)
    numbers[order] = np.cumsum(breaks)
    return numbers
