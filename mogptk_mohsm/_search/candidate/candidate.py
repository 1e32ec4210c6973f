"""A kernel in the search's own parameters, each with a prior.

Most quantities are a value that the channels share plus a deviation per channel. Deviations have
narrow priors: channels stay together unless the data insist. A proposer that knows better gives
what it adds a prior of its own, so nothing else needs to know the kinds of component.
"""

import copy
from dataclasses import dataclass, field, replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..problem import Problem

# Degrees of freedom of the priors' tails. Heavy ones let the data have their way when they insist.
_HEAVY, _LIGHT, _NORMAL = 3.0, 30.0, 1e4


class Prior(NamedTuple):
    axes: str  # K components, P windows, M channels, D inputs, H pairs of channels
    sd: float
    mean: float = 0.0
    tail: float = _NORMAL


PRIORS = {
    "log_size": Prior("K", 1.2, -1.5, tail=_LIGHT),
    "log_size_dev": Prior("KM", 0.4, tail=_LIGHT),
    "loading": Prior("KM", 1.0),  # signed sizes, in place of the deviations when ρ is all ones
    "log_variance": Prior("KD", 1.0),  # centred on each component's expected length
    "log_variance_dev": Prior("KMD", 0.3, tail=_LIGHT),
    "frequency": Prior("KD", 1.0),  # in Nyquist frequencies
    "frequency_dev": Prior("KMD", 0.15, tail=_HEAVY),  # in bandwidths
    "cycle": Prior("K", 0.0),  # a season's ν, likewise. It is held at what the scan found
    "log_detail": Prior("K", 2.0),  # the log variance, per step, of a season's pattern
    "phase": Prior("KM", 0.15, tail=_HEAVY),
    "delay": Prior("MD", 2.0, tail=_HEAVY),  # in sampling steps
    "delay_dev": Prior("KMD", 0.1, tail=_HEAVY),  # likewise
    "center": Prior("PD", 0.5),
    "sharpness": Prior("P", 3.0, tail=_HEAVY),
    "log_sharpness_dev": Prior("PM", 0.1, tail=_LIGHT),
    "association": Prior("H", 0.5, tail=_LIGHT),  # off-diagonal of the matrix logarithm of ρ
    "coherence": Prior("K", 1.0, 1.0),  # how much of the shared association a component has
    "association_dev": Prior("KH", 0.15, tail=_LIGHT),
    "level": Prior("M", 1.0),
    "log_noise": Prior("", 1.5, -2.0),
    "log_noise_dev": Prior("M", 0.4, tail=_LIGHT),
}
# An oscillation may stay coherent for any time, and has too few cycles to differ much otherwise.
_SD_OF_OSCILLATIONS = {"log_variance": 3.0, "coherence": 0.3, "log_size_dev": 0.3}
_PER_PLACEMENT = 2.0  # nats for a window or a frequency, which had some places to choose from

Values = dict[str, Array]
Masks = dict[str, Array | bool]


@dataclass
class Candidate:
    values: Values
    mean: Values  # of each value's prior
    sd: Values  # likewise. Zero holds the value as it is
    envelope: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,)
    window: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,) index
    # The look-elsewhere effect: nats for having scanned many places, for each component (K,) and
    # for the delays.
    searched: Array = field(default_factory=lambda: np.zeros(0))
    searched_delays: float = 0.0
    lagged: bool = False  # whether delays are trained
    counted: bool = False  # whether it has been given the user's P and Q, which it then keeps

    @classmethod
    def empty(cls, problem: Problem) -> "Candidate":
        M = problem.M
        sizes = {"K": 0, "P": 0, "M": M, "D": problem.D, "H": M * (M - 1) // 2}
        shapes = {name: [sizes[axis] for axis in p.axes] for name, p in PRIORS.items()}
        mean = {name: np.full(shapes[name], p.mean) for name, p in PRIORS.items()}
        sd = {name: np.full(shapes[name], p.sd) for name, p in PRIORS.items()}
        return cls(copy.deepcopy(mean), mean, sd)

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def __len__(self) -> int:
        return len(self.envelope)

    @property
    def oscillates(self) -> Array:
        """(K,) whether each component has a frequency. One of zero is held there."""
        return np.asarray(self["frequency"].any(1))

    @property
    def seasonal(self) -> Array:
        return np.asarray(self["cycle"] != 0.0)

    @property
    def broad(self) -> Array:
        """(K,) whether each component is neither a wave nor a season."""
        return ~self.oscillates & ~self.seasonal

    @property
    def periods(self) -> Array:
        """Of the seasons, in steps."""
        return np.unique(2.0 / self["cycle"][self.seasonal])

    @property
    def flat(self) -> Array:
        """(P,) whether each window is held at l = 0."""
        return np.asarray(self["sharpness"] == 0.0)

    @property
    def lengths(self) -> Array:
        """(K,) each component's correlation length, as a share of the range."""
        return np.exp(-0.5 * self["log_variance"]).mean(1)

    @property
    def search_charge(self) -> float:
        """The nats that it owes for having chosen windows, frequencies and lags among many."""
        placed = np.sum(~self.flat) + np.sum(self.oscillates & self.sd["frequency"].any(1))
        return float(_PER_PLACEMENT * placed + self.searched.sum() + self.searched_delays)

    def expect(
        self,
        name: str,
        where: Array | int | EllipsisType = ...,
        *,
        mean: Array | float | None = None,
        sd: float | None = None,
    ) -> None:
        """Change the prior of some values."""
        for prior, given in ((self.mean, mean), (self.sd, sd)):
            if given is not None:
                prior[name][where] = given

    def expect_oscillation(self, components: Array | int) -> None:
        for name, sd in _SD_OF_OSCILLATIONS.items():
            self.expect(name, components, sd=sd)

    def _append(self, axis: str, given: dict[str, Array | float]) -> None:
        for name, p in PRIORS.items():
            rows = (self.values, given.get(name, p.mean)), (self.mean, p.mean), (self.sd, p.sd)
            for table, row in rows if p.axes.startswith(axis) else ():
                row = np.broadcast_to(row, (1, *table[name].shape[1:]))
                table[name] = np.concatenate([table[name], row])

    def add_window(self, center: Array | float = 0.0, sharpness: float = 0.0) -> int:
        self._append("P", {"center": center, "sharpness": sharpness})
        return len(self.flat) - 1

    def flat_window(self) -> int:
        return int(self.flat.argmax()) if self.flat.any() else self.add_window()

    def add_component(
        self, window: int, envelope: int, length: float, **values: Array | float
    ) -> None:
        """`length` is the correlation length that the prior expects, and the default start."""
        self._append("K", {"log_variance": -2.0 * np.log(length), **values})
        self.envelope = np.append(self.envelope, envelope)
        self.window = np.append(self.window, window)
        self.searched = np.append(self.searched, 0.0)
        self.expect("log_variance", -1, mean=-2.0 * np.log(length))
        if "frequency" in values:
            self.expect_oscillation(-1)

    def select(self, components: Array | list[int]) -> "Candidate":
        """A copy with these components, and only the windows that they use."""
        used, window = np.unique(self.window[components], return_inverse=True)
        rows = {"K": components, "P": used}
        values, mean, sd = (
            {name: table[name][rows.get(p.axes[:1], ...)].copy() for name, p in PRIORS.items()}
            for table in (self.values, self.mean, self.sd)
        )
        envelope, searched = self.envelope[components], self.searched[components]
        return replace(
            self,
            values=values,
            mean=mean,
            sd=sd,
            envelope=envelope,
            window=window,
            searched=searched,
        )

    def copy(self) -> "Candidate":
        return self.select(np.arange(len(self)))
