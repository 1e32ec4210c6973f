"""The training data as the search sees it: standardised, and cut into blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._native.blocks import Block
from .._types import Array
from .._units import spacing

JITTER = 1e-8


@dataclass(frozen=True)
class Family:
    """Which kernels the search may visit."""

    windows: bool = True
    tied: bool = False  # all channels share one spectrum and window, without delay or phase
    rank_one: bool = False  # ρ is all ones
    level: bool = True  # each channel has a constant mean to learn


@dataclass(frozen=True)
class Problem:
    channel: Array  # (N,)
    x: Array  # (N, D) in a unit box around zero
    y: Array  # (N,) with a spread of one in each channel
    known_variance: Array  # (N,) from the data's error bars
    blocks: list[Block]
    family: Family
    seed: int

    @cached_property
    def M(self) -> int:
        return int(self.channel.max()) + 1

    @property
    def D(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def spacing(self) -> Array:
        return spacing(self.channel, self.x)

    @cached_property
    def scored(self) -> Array:
        """The points whose density the blocks sum."""
        return np.concatenate([block.rows[block.given :] for block in self.blocks])
