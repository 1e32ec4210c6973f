"""A candidate is a kernel in the search's parametrisation, with a prior on each hyperparameter.

Most hyperparameters are a value that the channels share plus a deviation per channel (`*_dev`). The
deviations have narrow priors, so the channels stay alike unless the data show otherwise. A proposer
may set the prior of what it adds, so no other code needs to know the kinds of component.
"""

import copy
from dataclasses import dataclass, field, replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..problem import Problem

# These are the degrees of freedom of the Student-t priors.
_HEAVY_TAIL_DOF = 3.0  # Heavy tails let strong evidence override the prior.
_LIGHT_TAIL_DOF = 30.0  # The tails are a little wider than a Gaussian's.
_GAUSSIAN_DOF = 1e4  # The prior is practically Gaussian.


class Prior(NamedTuple):
    """A Student-t prior applies independently to each entry of an array of hyperparameters."""

    axes: str  # K components, P windows, M channels, D inputs, H pairs of channels
    sd: float
    mean: float = 0.0
    tail: float = _GAUSSIAN_DOF  # degrees of freedom


PRIORS = {
    "log_size": Prior("K", 1.2, -1.5, tail=_LIGHT_TAIL_DOF),  # log amplitude
    "log_size_dev": Prior("KM", 0.4, tail=_LIGHT_TAIL_DOF),
    # Signed loadings replace the amplitudes' deviations when ρ is all ones.
    "loading": Prior("KM", 1.0),
    # The spectral variance is 1 / lengthscale². `add_component` sets the mean of its prior.
    "log_variance": Prior("KD", 1.0),
    "log_variance_dev": Prior("KMD", 0.3, tail=_LIGHT_TAIL_DOF),
    "frequency": Prior("KD", 1.0),  # in Nyquist frequencies
    "frequency_dev": Prior("KMD", 0.15, tail=_HEAVY_TAIL_DOF),  # in bandwidths
    # A season's frequency ν, in Nyquist frequencies, is fixed at the value that the scan found.
    "cycle": Prior("K", 0.0),
    "log_detail": Prior("K", 2.0),  # the log variance, per step, of a season's pattern
    "phase": Prior("KM", 0.15, tail=_HEAVY_TAIL_DOF),
    "delay": Prior("MD", 2.0, tail=_HEAVY_TAIL_DOF),  # in sampling steps
    "delay_dev": Prior("KMD", 0.1, tail=_HEAVY_TAIL_DOF),  # in sampling steps
    "center": Prior("PD", 0.5),
    "sharpness": Prior("P", 3.0, tail=_HEAVY_TAIL_DOF),  # a window's inverse width l
    "log_sharpness_dev": Prior("PM", 0.1, tail=_LIGHT_TAIL_DOF),
    # The association is the off-diagonal part of the matrix logarithm of the cross-correlation ρ.
    "association": Prior("H", 0.5, tail=_LIGHT_TAIL_DOF),
    "coherence": Prior("K", 1.0, 1.0),  # each component's multiple of the shared association
    "association_dev": Prior("KH", 0.15, tail=_LIGHT_TAIL_DOF),
    "level": Prior("M", 1.0),  # each channel's constant mean
    "log_noise": Prior("", 1.5, -2.0),  # log standard deviation
    "log_noise_dev": Prior("M", 0.4, tail=_LIGHT_TAIL_DOF),
}
# An oscillation may stay coherent for any time, so the prior on its lengthscale is wide. It has too
# few cycles to determine its coherence and its amplitudes, so those priors are narrow.
_OSCILLATION_PRIOR_SDS = {"log_variance": 3.0, "coherence": 0.3, "log_size_dev": 0.3}
# Each window and each free frequency costs this many nats, as it was chosen among several places.
_PLACEMENT_PENALTY = 2.0

Values = dict[str, Array]
Masks = dict[str, Array | bool]


@dataclass
class Candidate:
    """A candidate holds a kernel's structure, its hyperparameters and their priors.

    `values`, `mean` and `sd` have the keys of `PRIORS`. `candidate[name]` is the array of values,
    which proposers edit in place on a copy, and `len(candidate)` is the number of components.
    """

    values: Values
    mean: Values  # of each value's prior
    sd: Values  # of each value's prior; zero fixes the value
    envelope: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,)
    window: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,) index
    # Pruning spares these components (K,), which their priors shrink instead. They are the level,
    # the trend and the seasons, each of which may matter to a forecast however weak it is.
    lasting: Array = field(default_factory=lambda: np.zeros(0, bool))
    # These penalties, in nats, correct for the look-elsewhere effect of scanning many places.
    # There is one for each component (K,), and one for the delays.
    searched: Array = field(default_factory=lambda: np.zeros(0))
    searched_delays: float = 0.0
    lagged: bool = False  # whether delays are trained
    counted: bool = False  # whether it has been given the user's P and Q, which it then keeps

    @classmethod
    def empty(cls, problem: Problem) -> "Candidate":
        """Return a candidate without components or windows, with its values at the prior mean."""
        M = problem.M
        sizes = {"K": 0, "P": 0, "M": M, "D": problem.D, "H": M * (M - 1) // 2}
        shapes = {name: [sizes[axis] for axis in prior.axes] for name, prior in PRIORS.items()}
        mean = {name: np.full(shapes[name], prior.mean) for name, prior in PRIORS.items()}
        sd = {name: np.full(shapes[name], prior.sd) for name, prior in PRIORS.items()}
        return cls(copy.deepcopy(mean), mean, sd)

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def __len__(self) -> int:
        return len(self.envelope)

    @property
    def oscillates(self) -> Array:
        """Return whether each component has a frequency, as (K,). A zero frequency stays fixed."""
        return np.asarray(self["frequency"].any(1))

    @property
    def seasonal(self) -> Array:
        """Return whether each component is a season, as (K,)."""
        return np.asarray(self["cycle"] != 0.0)

    @property
    def broad(self) -> Array:
        """Return whether each component is broadband (neither a wave nor a season), as (K,)."""
        return ~self.oscillates & ~self.seasonal

    @property
    def periods(self) -> Array:
        """Return the seasons' distinct periods, in sampling steps."""
        return np.unique(2.0 / self["cycle"][self.seasonal])

    @property
    def counts(self) -> Array:
        """Return the number of components in each window, as (P,). Seasons are not counted."""
        return np.bincount(self.window[~self.seasonal], minlength=len(self.flat))

    @property
    def flat(self) -> Array:
        """Return whether each window is fixed at l = 0, which makes it stationary, as (P,)."""
        return np.asarray(self["sharpness"] == 0.0)

    @property
    def lengths(self) -> Array:
        """Return each component's lengthscale as a share of the input range, as (K,)."""
        return np.exp(-0.5 * self["log_variance"]).mean(1)

    @property
    def search_charge(self) -> float:
        """Return the penalty, in nats, for choosing windows, frequencies and lags among many."""
        windows = np.sum(~self.flat)
        free_frequencies = np.sum(self.oscillates & self.sd["frequency"].any(1))
        placement = _PLACEMENT_PENALTY * (windows + free_frequencies)
        return float(placement + self.searched.sum() + self.searched_delays)

    def expect(
        self,
        name: str,
        where: Array | int | EllipsisType = ...,
        *,
        mean: Array | float | None = None,
        sd: float | None = None,
    ) -> None:
        """Set the prior's mean or sd for the entries `where` of a hyperparameter."""
        if mean is not None:
            self.mean[name][where] = mean
        if sd is not None:
            self.sd[name][where] = sd

    def expect_oscillation(self, components: Array | int) -> None:
        """Give these components the prior widths of an oscillation."""
        for name, sd in _OSCILLATION_PRIOR_SDS.items():
            self.expect(name, components, sd=sd)

    def _append(self, axis: str, given: dict[str, Array | float]) -> None:
        """Add a row along axis "K" or "P", with the `given` values or else the prior means."""
        for name, prior in PRIORS.items():
            if not prior.axes.startswith(axis):
                continue
            value = given.get(name, prior.mean)
            for table, row in ((self.values, value), (self.mean, prior.mean), (self.sd, prior.sd)):
                row = np.broadcast_to(row, (1, *table[name].shape[1:]))
                table[name] = np.concatenate([table[name], row])

    def add_window(self, center: Array | float = 0.0, sharpness: float = 0.0) -> int:
        """Add a window, which is flat by default, and return its index."""
        self._append("P", {"center": center, "sharpness": sharpness})
        return len(self.flat) - 1

    def flat_window(self) -> int:
        """Return the index of a flat window, after adding one if there is none."""
        return int(self.flat.argmax()) if self.flat.any() else self.add_window()

    def add_component(
        self, window: int, envelope: int, length: float, **values: Array | float
    ) -> None:
        """Add a component to this window, with `values` as its initial hyperparameters.

        `length` is the lengthscale on which the prior is centred, and the default initial value.
        """
        self._append("K", {"log_variance": -2.0 * np.log(length), **values})
        self.envelope = np.append(self.envelope, envelope)
        self.window = np.append(self.window, window)
        self.lasting = np.append(self.lasting, False)
        self.searched = np.append(self.searched, 0.0)
        self.expect("log_variance", -1, mean=-2.0 * np.log(length))
        if "frequency" in values:
            self.expect_oscillation(-1)

    def select(self, components: Array | list[int]) -> "Candidate":
        """Return a copy with these components, and with only the windows that they use."""
        used, window = np.unique(self.window[components], return_inverse=True)
        rows = {"K": components, "P": used}
        values, mean, sd = (
            {
                name: table[name][rows.get(prior.axes[:1], ...)].copy()
                for name, prior in PRIORS.items()
            }
            for table in (self.values, self.mean, self.sd)
        )
        return replace(
            self,
            values=values,
            mean=mean,
            sd=sd,
            envelope=self.envelope[components],
            window=window,
            lasting=self.lasting[components],
            searched=self.searched[components],
        )

    def copy(self) -> "Candidate":
        """Return a copy without the windows that no component uses."""
        return self.select(np.arange(len(self)))
