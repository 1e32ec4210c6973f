"""The search's input: the standardised training data, and the kernels that it may visit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.sampling import aliasing_step, densest_grid_step, spacing
from .._base.types import Array
from .._validation.design import Design

# A trend is tried from this correlation with x, at which it explains a tenth of the variance.
_MIN_TREND_CORRELATION = 0.3


@dataclass(frozen=True)
class Family:
    """A family is the set of kernels that the search may visit."""

    windows: bool = True
    tiles: bool = True  # False leaves windows to the exact likelihood, and to a bank
    tied: bool = False  # all channels share one spectrum and window, without delay or phase
    rank_one: bool = False  # ρ is all ones
    trend: bool = True  # a component may be longer than the range
    finds_seasons: bool = True  # whether there may be seasons that the user has not stated
    level: bool = True  # each channel has a constant mean to learn
    # The counts of windows and of components in each, or None where the search may choose.
    P: int | None = None
    Q: int | list[int] | None = None

    @property
    def counted(self) -> bool:
        return self.P is not None or self.Q is not None

    def admits(self, counts: Array) -> bool:
        """Return whether these numbers of components by window are those that were asked for."""
        counts = counts[counts > 0]  # The window of the seasons has none that count.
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
    seasons: tuple[float, ...] = ()  # the periods that the user has stated, in units of x

    @cached_property
    def M(self) -> int:
        return int(self.channel.max()) + 1

    @property
    def D(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def by_channel(self) -> list[Array]:
        """Return the indices of each channel's points."""
        return [np.flatnonzero(self.channel == j) for j in range(self.M)]

    @property
    def most_components(self) -> int:
        """Return the limit on components, which is lower where channels are many."""
        return int(np.clip(400 // self.M, 8, 16))

    @property
    def may_lag(self) -> bool:
        return self.M > 1 and not self.family.tied

    @property
    def signed(self) -> bool:
        """Return whether signed loadings stand in for ρ, which is all ones."""
        return self.M > 1 and self.family.rank_one

    @cached_property
    def clock_step(self) -> float | None:
        """Return the finest step of the channels' grids, if most points lie on a grid."""
        return densest_grid_step(self.channel, self.x[:, 0]) if self.D == 1 else None

    @cached_property
    def design(self) -> Design:
        return Design(self.channel, self.x, self.M)

    @cached_property
    def spacing(self) -> Array:
        """Return the usual distance (D,) between neighbouring points."""
        step = self.clock_step
        return spacing(self.channel, self.x) if step is None else np.array([step])

    @property
    def step(self) -> float:
        return float(self.spacing[0])

    @cached_property
    def fastest(self) -> float:
        """Return the frequency beyond which a wave has a slower alias that fits as well."""
        if self.D > 1:
            return np.pi / self.step
        return np.pi / aliasing_step([self.x[rows, 0] for rows in self.by_channel], self.step)

    @property
    def sees_fast_waves(self) -> bool:
        """Return whether the times are uneven enough to show periods under two usual steps."""
        return self.fastest > 1.5 * np.pi / self.step

    @cached_property
    def slopes(self) -> Array:
        """Return each channel's absolute correlation with the first input."""
        pairs = ((self.x[rows, 0], self.y[rows]) for rows in self.by_channel)
        return np.array([abs(np.cov(x, y, bias=True)[0, 1]) / (x.std() + 1e-300) for x, y in pairs])

    def may_trend(self, seasonal: bool) -> bool:
        """Return whether to try a trend. With a season it always is, as that hides the slope."""
        allowed = self.family.trend and not self.family.counted and self.D == 1
        return allowed and bool(seasonal or self.slopes.max() > _MIN_TREND_CORRELATION)

    def in_band(self, frequency: Array) -> Array:
        return (self.band[0] <= frequency) & (frequency <= self.band[1])
