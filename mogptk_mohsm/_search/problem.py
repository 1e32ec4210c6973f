"""What the search is asked: the standardised training data, and which kernels it may visit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.types import Array
from .._base.units import spacing
from .sampling import hidden_step, own_step

_SLOPED = 0.3  # a correlation with x from which a trend is worth a trial: a tenth of the variance


@dataclass(frozen=True)
class Family:
    """Which kernels the search may visit."""

    windows: bool = True
    tied: bool = False  # all channels share one spectrum and window, without delay or phase
    rank_one: bool = False  # ρ is all ones
    trend: bool = True  # a component may be longer than the range
    level: bool = True  # each channel has a constant mean to learn
    # The counts of windows and of components in each, or None where the search may choose.
    P: int | None = None
    Q: int | list[int] | None = None

    @property
    def counted(self) -> bool:
        return self.P is not None or self.Q is not None

    def admits(self, window: Array) -> bool:
        """Whether components in these windows have the counts that were asked for."""
        counts = np.bincount(window)
        if self.P not in (None, len(counts)):
            return False
        return self.Q is None or bool(np.all(counts == self.Q))


@dataclass(frozen=True)
class Problem:
    channel: Array  # (N,)
    x: Array  # (N, D) in a unit box around zero
    y: Array  # (N,) with a spread of one in each channel
    known_variance: Array  # (N,) from the data's error bars
    family: Family
    seed: int
    band: tuple[float, float] = (0.0, np.inf)  # where to look for waves, in radians per unit of x
    calendar: tuple[float, ...] = ()  # a day, a week and a year in units of x, if that is a date

    @cached_property
    def M(self) -> int:
        return int(self.channel.max()) + 1

    @property
    def D(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def by_channel(self) -> list[Array]:
        """Each channel's rows."""
        return [np.flatnonzero(self.channel == j) for j in range(self.M)]

    @property
    def most_components(self) -> int:
        """Each has a correlation for every pair of channels, so many channels get fewer."""
        return int(np.clip(400 // self.M, 8, 16))

    @property
    def may_lag(self) -> bool:
        return self.M > 1 and not self.family.tied

    @property
    def signed(self) -> bool:
        """Whether signed loadings stand in for ρ, which is all ones."""
        return self.M > 1 and self.family.rank_one

    @cached_property
    def clock_step(self) -> float | None:
        """The finest step of the channels' clocks, if most points are on a clock."""
        if self.D > 1:
            return None
        steps = {j: own_step(self.x[rows, 0]) for j, rows in enumerate(self.by_channel)}
        clocked = {j: step for j, step in steps.items() if step is not None}
        return min(clocked.values()) if np.isin(self.channel, list(clocked)).mean() > 0.5 else None

    @cached_property
    def spacing(self) -> Array:
        """(D,) the usual distance between neighbours."""
        step = self.clock_step
        return spacing(self.channel, self.x) if step is None else np.array([step])

    @property
    def step(self) -> float:
        return float(self.spacing[0])

    @cached_property
    def fastest(self) -> float:
        """The frequency beyond which a wave has a slower alias that fits as well."""
        if self.D > 1:
            return np.pi / self.step
        return np.pi / hidden_step([self.x[rows, 0] for rows in self.by_channel], self.step)

    @property
    def sees_fast_waves(self) -> bool:
        """Whether the times are uneven enough to show periods under two of their usual steps."""
        return self.fastest > 1.5 * np.pi / self.step

    @cached_property
    def slopes(self) -> Array:
        """(M,) each channel's absolute correlation with the first input."""
        pairs = ((self.x[rows, 0], self.y[rows]) for rows in self.by_channel)
        return np.array([abs(np.cov(x, y, bias=True)[0, 1]) / (x.std() + 1e-300) for x, y in pairs])

    def may_trend(self, seasonal: bool) -> bool:
        """A season's variance would hide the slope."""
        allowed = self.family.trend and not self.family.counted and self.D == 1
        return allowed and bool(seasonal or self.slopes.max() > _SLOPED)

    def in_band(self, frequency: Array) -> Array:
        return (self.band[0] <= frequency) & (frequency <= self.band[1])
