"""Whether a season's other cycles say anything at the readings that the nearest readings do not.

Those cycles double or treble a neighbourhood. They are needed in gaps. At the readings of a densely
sampled signal they seldom are, and a long recording is several times quicker without them.
"""

import numpy as np

from .._base.terms import Terms
from .._base.types import Array
from .._native import lapack
from .._native.blocks import Block, cholesky
from .._native.covariance import Covariance
from .neighbours import BLOCK, CYCLES, Timeline

# With fewer points, there is too little time to save.
_MIN_POINTS = 100 * BLOCK
# Blocks at these shares of the range are tried with and without the cycles.
_PROBED_SHARES = (0.2, 0.5, 0.8)
# Without the cycles, the leave-one-out variance may grow by this factor.
_MAX_VARIANCE_RATIO = 1.02


def cycles_help_at_readings(
    terms: Terms[Array], timeline: Timeline, X: Array, noise: Array
) -> bool:
    """Return whether the training points X are better predicted with the cycles' points too.

    `timeline` holds those points, and `noise` their variances.
    """
    if len(timeline) < _MIN_POINTS or not len(timeline.periods):
        return True

    def precisions(scored: Array, neighbourhood: Array) -> Array:
        """Return the inverse leave-one-out variances of the scored points in a neighbourhood."""
        others = np.setdiff1d(neighbourhood, scored)
        block = Block.of(X[:, 0].astype(int), X[:, 1:], scored, others)
        factor = cholesky(Covariance(terms, block.points), noise[block.rows], 1e-8)
        return lapack.inverse_diagonal(factor)[block.given :]

    for share in _PROBED_SHARES:
        start = int(share * len(timeline))
        span = slice(start, start + BLOCK)
        near = timeline.around(span.start, span.stop, BLOCK // 2)
        with_cycles = timeline.with_cycles(
            near, timeline.channel[span], timeline.time[span], CYCLES
        )
        scored = timeline.order[span]
        ratios = precisions(scored, with_cycles) / precisions(scored, near)
        if ratios.mean() > _MAX_VARIANCE_RATIO:
            return True
    return False
