"""The one test by which a change is accepted outside the search's marginal likelihood."""

import numpy as np

from .._base.types import Array
from .splitters import consecutive_blocks

# The mean gain must exceed so many of its standard errors.
_MIN_STANDARD_ERRORS = 2.0
# Losses by point are averaged in so many blocks, as those of neighbouring points are correlated.
_BLOCK_COUNT = 20


def improves(new_losses: Array, old_losses: Array, min_gain: float = 0.0) -> bool:
    """Return whether the new losses are lower than the old ones by more than chance.

    This is a paired test over blocks of held-out points, after Diebold and Mariano (1995). A loss
    is a block's log error or its negative log density per point, so a gain of 0.01 is about 1% of
    the error. `min_gain` is what a change must gain on average to be worth its cost.
    """
    gains = old_losses - new_losses
    if len(gains) < 2:
        return False
    standard_error = gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > max(_MIN_STANDARD_ERRORS * standard_error, min_gain))


def block_means(losses: Array) -> Array:
    """Return the means of losses by point, which are in order of time, over consecutive blocks."""
    block = consecutive_blocks(len(losses), min(_BLOCK_COUNT, len(losses)))
    return np.asarray(np.bincount(block, losses) / np.bincount(block))


def blocks_of_disagreement(new_errors: Array, old_errors: Array, min_length: int) -> Array:
    """Return each point's block, so that two predictions differ about as much in every block.

    A change that matters on a few days alone, such as a holiday's effect, then has a block for
    each. The points are in order of time, and a block holds at least `min_length` of them.
    """
    disagreement = np.cumsum((new_errors - old_errors) ** 2)
    shares = np.arange(1, _BLOCK_COUNT) / _BLOCK_COUNT
    starts = [0]
    for start in np.searchsorted(disagreement, shares * disagreement[-1]) + 1:
        if starts[-1] + min_length <= start <= len(disagreement) - min_length:
            starts.append(start)
    return np.searchsorted(starts, np.arange(len(disagreement)), "right") - 1


def log_absolute_errors(errors_by_block: list[Array]) -> Array:
    """Return each block's log mean absolute error, in which one wild block cannot decide."""
    return np.log([np.abs(errors).mean() + 1e-300 for errors in errors_by_block])
