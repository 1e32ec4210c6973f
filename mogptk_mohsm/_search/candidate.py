"""A kernel in the search's own parameters, with the priors that regularise them.

Most quantities are a value that the channels share plus a deviation per channel. Deviations have
narrow priors: channels stay together unless the data insist.
"""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._terms import GAUSSIAN
from .._types import Array
from .lbfgs import Curvature
from .problem import Problem

# Degrees of freedom of the priors' tails. Heavy ones let the data have their way when they insist.
_HEAVY, _LIGHT, _NORMAL = 3.0, 30.0, 1e4
_NYQUIST_SLACK = 0.03
_LOG_SIZE_OF_TRENDS = 1.45
# An echo has a correlation of about 0.96 with its source, and its length is anyone's guess.
ECHO_ASSOCIATION = 2.0
_SD_OF_ECHOES = {"association": 0.9, "coherence": 0.5, "log_variance": 3.0}
# An oscillation may stay coherent for any time, and has too few cycles to differ much otherwise.
_SD_OF_OSCILLATIONS = {"log_variance": 3.0, "coherence": 0.3, "log_size_dev": 0.3}


Masks = dict[str, Array | bool]


class Prior(NamedTuple):
    axes: str  # K components, P windows, M channels, D inputs, H pairs of channels
    sd: float
    mean: float = 0.0
    tail: float = _NORMAL


PRIORS = {
    "log_size": Prior("K", 1.2, -1.5, tail=_LIGHT),
    "log_size_dev": Prior("KM", 0.4, tail=_LIGHT),
    "loading": Prior("KM", 1.0),  # signed sizes, in place of the deviations when ρ is all ones
    "log_variance": Prior("KD", 1.0),  # Space centres this one on each component's rung
    "log_variance_dev": Prior("KMD", 0.3, tail=_LIGHT),
    "frequency": Prior("KD", 1.0),  # in Nyquist frequencies
    "frequency_dev": Prior("KMD", 0.15, tail=_HEAVY),  # in bandwidths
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


@dataclass
class Candidate:
    values: dict[str, Array]
    envelope: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,)
    oscillates: Array = field(default_factory=lambda: np.zeros(0, bool))  # (K,)
    seasonal: Array = field(default_factory=lambda: np.zeros(0, bool))  # (K,) one of many harmonics
    periodic: Array = field(default_factory=lambda: np.zeros(0, bool))  # (K,) from a periodogram
    window: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,) index
    rung: Array = field(default_factory=lambda: np.zeros(0))  # (K,) the expected length, in steps
    flat: Array = field(default_factory=lambda: np.zeros(0, bool))  # (P,) held at l = 0
    lagged: bool = False
    holds_delays: bool = False
    scanned: bool = False  # its delays come from a scan, which is paid for in place of a prior
    tiling: float = 0.0  # the l at which the windows that the user asked for cover the range
    # Set by optimisation: the negative log posterior, and that plus a charge for complexity.
    loss: float = np.inf
    cost: float = np.inf
    learned: float = 0.0  # the effective number of parameters
    support: Array = field(default_factory=lambda: np.zeros(0))  # (K,) information on each size
    # To go on with the same free values: the diagonal of their information, and L-BFGS's memory.
    information: Array = field(default_factory=lambda: np.zeros(0))
    curvature: Curvature | None = None

    @classmethod
    def empty(cls, problem: Problem) -> "Candidate":
        sizes = {"K": 0, "P": 0, "M": problem.M, "D": problem.D}
        sizes["H"] = problem.M * (problem.M - 1) // 2
        return cls(
            {name: np.full([sizes[a] for a in p.axes], p.mean) for name, p in PRIORS.items()}
        )

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def __len__(self) -> int:
        return len(self.envelope)

    def lengths(self, problem: Problem) -> Array:
        """(K,) each component's correlation length, in sampling steps."""
        return (np.exp(-0.5 * self["log_variance"]) / problem.spacing).mean(1)

    def copy(self) -> "Candidate":
        return copy.deepcopy(replace(self, curvature=None))

    def _append(self, axis: str, given: dict[str, Array | float]) -> None:
        for name, prior in PRIORS.items():
            if prior.axes.startswith(axis):
                row = np.broadcast_to(given.get(name, prior.mean), (1, *self[name].shape[1:]))
                self.values[name] = np.concatenate([self[name], row])

    def add_window(self, center: Array | float = 0.0, sharpness: float = 0.0) -> int:
        self._append("P", {"center": center, "sharpness": sharpness})
        self.flat = np.append(self.flat, sharpness == 0.0)
        return len(self.flat) - 1

    def add_component(
        self, window: int, envelope: int, rung: float, **values: Array | float
    ) -> None:
        self._append("K", values)
        self.envelope = np.append(self.envelope, envelope)
        self.oscillates = np.append(self.oscillates, "frequency" in values)
        self.window = np.append(self.window, window)
        self.seasonal = np.append(self.seasonal, False)
        self.periodic = np.append(self.periodic, False)
        self.rung = np.append(self.rung, rung)

    def select(self, components: Array | list[int]) -> "Candidate":
        """A copy with these components, and only the windows that they use."""
        used, window = np.unique(self.window[components], return_inverse=True)
        rows = {"K": components, "P": used}
        values = {name: self[name][rows.get(p.axes[:1], ...)].copy() for name, p in PRIORS.items()}
        return Candidate(
            values,
            envelope=self.envelope[components],
            oscillates=self.oscillates[components],
            seasonal=self.seasonal[components],
            periodic=self.periodic[components],
            window=window,
            rung=self.rung[components],
            flat=self.flat[used],
            lagged=self.lagged,
            holds_delays=self.holds_delays,
            scanned=self.scanned,
            tiling=self.tiling,
        )


class Space:
    """A candidate's free values as one vector, and the prior over it."""

    def __init__(self, problem: Problem, candidate: Candidate, hidden: Masks) -> None:
        """`hidden` marks values that the objective cannot see, which stay as they are."""
        self.shapes = {name: value.shape for name, value in candidate.values.items()}
        self.all = self._flatten(candidate.values)
        free = _free_values(problem, candidate)
        self.free = self._spread({name: free.get(name, True) for name in PRIORS})
        self.free &= ~self._spread({name: hidden.get(name, False) for name in PRIORS})
        means: dict[str, Array | float] = {name: p.mean for name, p in PRIORS.items()}
        sds: dict[str, Array | float] = {name: p.sd for name, p in PRIORS.items()}
        means["log_variance"] = -2.0 * np.log(candidate.rung[:, None] * problem.spacing)
        for name, sd in _SD_OF_OSCILLATIONS.items():
            waves = candidate.oscillates.reshape(-1, *[1] * (len(self.shapes[name]) - 1))
            sds[name] = np.where(waves, sd, sds[name])
        # A trend shows only its slope, and its size grows with its length.
        means["log_size"] = np.where(
            candidate.rung * problem.spacing[0] > 1.0, _LOG_SIZE_OF_TRENDS, means["log_size"]
        )
        if candidate.tiling:
            means["sharpness"], sds["sharpness"] = candidate.tiling, candidate.tiling / 3
        if candidate.scanned:
            means["delay"] = candidate["delay"]
        if problem.family.echo:
            sds |= _SD_OF_ECHOES
            means["association"] = np.copysign(ECHO_ASSOCIATION, candidate["association"])
        # Beyond the Nyquist frequency there is only what a periodogram found there.
        found = candidate.periodic[:, None]
        means["frequency"] = np.where(found, candidate["frequency"], 0.0)
        limits: dict[str, Array | float] = dict.fromkeys(PRIORS, np.inf)
        limits["frequency"] = np.where(found, np.inf, 1.0)
        self.limit = self._spread(limits)[self.free]
        # Such a wave is as a rule steady, and of any size and phase in each channel.
        means["log_variance"] = np.where(found, 0.0, means["log_variance"])
        sds["phase"] = np.where(found, 1.0, sds["phase"])
        self.mean, self.sd = self._spread(means)[self.free], self._spread(sds)[self.free]
        self.tail = self._spread({name: p.tail for name, p in PRIORS.items()})[self.free]

    def _flatten(self, values: dict[str, Array]) -> Array:
        return np.concatenate([values[name].ravel() for name in PRIORS])

    def _spread(self, values: dict) -> Array:
        return self._flatten({n: np.broadcast_to(values[n], s) for n, s in self.shapes.items()})

    def pack(self, values: dict[str, Array]) -> Array:
        return self._flatten(values)[self.free]

    def unpack(self, vector: Array) -> dict[str, Array]:
        flat, values, start = self.all.copy(), {}, 0
        flat[self.free] = vector
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            values[name], start = flat[start:stop].reshape(shape), stop
        return values

    def penalty(self, vector: Array) -> tuple[float, Array, Array]:
        """The negative log prior up to a constant, its gradient, and its local precision."""
        z = (vector - self.mean) / self.sd
        penalty = 0.5 * (self.tail + 1) * np.log1p(z * z / self.tail)
        weight = (self.tail + 1) / (self.tail + z * z)
        # An alias beyond the Nyquist frequency fits the samples as well, and is wild between them.
        excess = (vector - np.clip(vector, -self.limit, self.limit)) / _NYQUIST_SLACK
        slope = weight * z / self.sd + excess / _NYQUIST_SLACK
        return float(penalty.sum() + 0.5 * excess @ excess), slope, weight / self.sd**2


def _free_values(problem: Problem, candidate: Candidate) -> Masks:
    family, several = problem.family, problem.M > 1
    apart, correlated = several and not family.tied, several and not family.rank_one
    waves, shaped = candidate.oscillates, ~candidate.flat
    return {
        "log_size_dev": correlated,
        "loading": several and family.rank_one,
        "log_variance_dev": apart,
        "frequency": (waves & ~candidate.seasonal)[:, None],
        "frequency_dev": (waves & (candidate.envelope == GAUSSIAN) & apart)[:, None, None],
        "phase": (waves & apart)[:, None],
        "delay": candidate.lagged and not candidate.holds_delays,
        "delay_dev": candidate.lagged and len(candidate) > 1,
        "center": shaped[:, None],
        "sharpness": shaped,
        "log_sharpness_dev": (shaped & apart)[:, None],
        "association": correlated,
        "coherence": correlated and len(candidate) > 1,
        "association_dev": correlated and len(candidate) > 1,
        "level": family.level,
        "log_noise_dev": several,
    }
