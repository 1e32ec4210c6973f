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


def log_absolute_errors(errors_by_block: list[Array]) -> Array:
    """Return each block's log mean absolute error, in which one wild block cannot decide."""
    return np.log([np.abs(errors).mean() + 1e-300 for errors in errors_by_block])
