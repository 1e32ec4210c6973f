"""The training data as the search sees it: standardised, with their sampling step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .._units import spacing
from .grid import hidden_step, own_step

_FEWEST = 8  # points that show a channel's clock


@dataclass(frozen=True)
class Family:
    """Which kernels the search may visit."""

    windows: bool = True
    tied: bool = False  # all channels share one spectrum and window, without delay or phase
    rank_one: bool = False  # ρ is all ones
    trend: bool = True  # a component may be longer than the range
    level: bool = True  # each channel has a constant mean to learn
    echo: bool = False  # two channels, of which one is expected to be nearly a copy of the other


@dataclass(frozen=True)
class Problem:
    channel: Array  # (N,)
    x: Array  # (N, D) in a unit box around zero
    y: Array  # (N,) with a spread of one in each channel
    known_variance: Array  # (N,) from the data's error bars
    family: Family
    seed: int
    band: tuple[float, float] = (0.0, np.inf)  # where to look for waves, in radians per unit of x

    @cached_property
    def M(self) -> int:
        return int(self.channel.max()) + 1

    @property
    def D(self) -> int:
        return int(self.x.shape[1])

    @property
    def most_components(self) -> int:
        """Each has a correlation for every pair of channels, so many channels get fewer."""
        return int(np.clip(400 // self.M, 8, 16))

    @property
    def may_lag(self) -> bool:
        return self.M > 1 and not self.family.tied

    @cached_property
    def clock_step(self) -> float | None:
        """The finest step of the channels' clocks, if most points are on a clock."""
        if self.D > 1:
            return None
        steps = {j: own_step(self.x[self.channel == j, 0]) for j in range(self.M)}
        clocked = {j: step for j, step in steps.items() if step is not None}
        return min(clocked.values()) if np.isin(self.channel, list(clocked)).mean() > 0.5 else None

    def in_band(self, frequency: Array | np.floating) -> Array | np.bool_:
        return (self.band[0] <= frequency) & (frequency <= self.band[1])

    @cached_property
    def fastest(self) -> float:
        """The frequency beyond which a wave has a slower alias that fits as well. It may be inf."""
        if self.D > 1:
            return float(np.pi / self.spacing[0])
        # Each channel has its own phase, so clocks that are merely offset tell no aliases apart.
        own = [x for j in range(self.M) if len(x := self.x[self.channel == j, 0]) >= _FEWEST]
        steps = [hidden_step(x, self.spacing[0]) for x in own or [self.x[:, 0]]]
        return np.pi / min(steps)

    @property
    def sees_fast_waves(self) -> bool:
        return bool(self.fastest > 1.5 * np.pi / self.spacing[0])

    @cached_property
    def spacing(self) -> Array:
        """(D,) the usual distance between neighbours."""
        step = self.clock_step
        return spacing(self.channel, self.x) if step is None else np.array([step])
