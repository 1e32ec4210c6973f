"""This module shares the loss of many blocks between local cores or a cluster's workers."""

from collections.abc import Sequence
from typing import NamedTuple

from .._base.terms import Terms
from .._base.types import Array
from .._native.blocks import Block, Loss, add_losses, serial_loss
from .._parallel import threads
from .._parallel.workers import Workers

# A group holds about this many blocks. The grouping ignores the hardware, which fixes the order of
# the sums, so the result is the same wherever they run.
_BLOCKS_PER_GROUP = 32
# Even a few blocks are split into this many groups, so that they can run in parallel.
_MIN_GROUPS = 2
# Each group returns a whole gradient, so their number is limited.
_MAX_GROUPS = 32


class Observed(NamedTuple):
    """These are the data and the blocks, which stay the same from one evaluation to the next."""

    channel: Array
    y: Array
    known_variance: Array
    blocks: Sequence[Block]
    jitter: float
    noise_factor: Array | float = 1.0  # on each point's noise variance


class Setting(NamedTuple):
    """These are the hyperparameters, which change from one evaluation to the next."""

    terms: Terms[Array]
    noise: Array  # (M,) variances
    mean: Array  # (M,) levels, or (N, 1) values of a mean function
    gradient: bool = True


def _group_loss(data: Observed, job: tuple[Setting, int, int]) -> Loss:
    """Return the loss of one group of blocks. A job is (setting, group, number of groups)."""
    setting, group, groups = job
    mean = setting.mean[data.channel] if setting.mean.ndim == 1 else setting.mean[:, 0]
    noise = setting.noise[data.channel] * data.noise_factor + data.known_variance
    blocks = data.blocks[group::groups]
    loss = serial_loss(blocks, setting.terms, noise, data.y - mean, data.jitter, setting.gradient)
    return loss._replace(d_noise=loss.d_noise * data.noise_factor)


class SharedLoss:
    """This callable sums the blocks' negative log likelihoods and gradients, in parallel groups."""

    def __init__(self, data: Observed, backend: str | None = None) -> None:
        self.data = data
        count = len(data.blocks)
        groups = max(_MIN_GROUPS, min(count // _BLOCKS_PER_GROUP, _MAX_GROUPS))
        self.groups = min(count, groups)
        self.cluster = Workers(data, backend) if backend and count > 1 else None

    def __call__(self, setting: Setting) -> Loss:
        jobs = [(setting, group, self.groups) for group in range(self.groups)]
        if len(jobs) == 1:  # The cores share the rows of the one matrix instead.
            return _group_loss(self.data, jobs[0])
        if self.cluster is not None:
            return add_losses(list(self.cluster.map(_group_loss, jobs)))
        return add_losses(threads.each(lambda job: _group_loss(self.data, job), jobs))
