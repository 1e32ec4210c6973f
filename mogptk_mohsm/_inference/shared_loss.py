"""The loss of many blocks, shared between this machine's cores or a cluster's workers."""

from collections.abc import Sequence
from typing import NamedTuple

from .._base.terms import Terms
from .._base.types import Array
from .._native.blocks import Block, Loss, add_losses, serial_loss
from .._parallel import threads
from .._parallel.workers import Workers

# A fixed number of groups fixes the order of sums: the result is the same wherever they run.
_BLOCKS_PER_GROUP = 32
_FEWEST_GROUPS, _MOST_GROUPS = 2, 32


class Observed(NamedTuple):
    """What stays the same from one evaluation to the next."""

    channel: Array
    y: Array
    known_variance: Array
    blocks: Sequence[Block]
    jitter: float
    noise_factor: Array | float = 1.0  # on each point's noise variance


class Setting(NamedTuple):
    """What changes."""

    terms: Terms[Array]
    noise: Array  # (M,) variances
    mean: Array  # (M,) levels, or (N, 1) values of a mean function
    gradient: bool = True


def _group_loss(data: Observed, job: tuple[Setting, int, int]) -> Loss:
    setting, group, groups = job
    mean = setting.mean[data.channel] if setting.mean.ndim == 1 else setting.mean[:, 0]
    noise = setting.noise[data.channel] * data.noise_factor + data.known_variance
    blocks = data.blocks[group::groups]
    loss = serial_loss(blocks, setting.terms, noise, data.y - mean, data.jitter, setting.gradient)
    return loss._replace(d_noise=loss.d_noise * data.noise_factor)


class SharedLoss:
    def __init__(self, data: Observed, backend: str | None = None) -> None:
        self.data, count = data, len(data.blocks)
        self.groups = min(count, max(_FEWEST_GROUPS, min(count // _BLOCKS_PER_GROUP, _MOST_GROUPS)))
        self.cluster = Workers(data, backend) if backend and count > 1 else None

    def __call__(self, setting: Setting) -> Loss:
        jobs = [(setting, group, self.groups) for group in range(self.groups)]
        if len(jobs) == 1:  # the cores share the rows of the one matrix instead
            return _group_loss(self.data, jobs[0])
        if self.cluster is not None:
            return add_losses(list(self.cluster.map(_group_loss, jobs)))
        return add_losses(threads.each(lambda job: _group_loss(self.data, job), jobs))
