"""A kernel in the search's own parameters, with the priors that regularise them.

Most quantities are a value that the channels share plus a deviation per channel. Deviations have
narrow priors with heavy tails: channels stay together unless the data insist.
"""

import copy
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._terms import GAUSSIAN
from .._types import Array
from .problem import Problem

# Degrees of freedom of the heavy-tailed priors.
_TAIL = 3.0
_NYQUIST_SLACK = 0.03


class Prior(NamedTuple):
    axes: str  # K components, P windows, M channels, D inputs, H pairs of channels
    sd: float
    mean: float = 0.0
    heavy: bool = False


PRIORS = {
    "log_size": Prior("K", 2.0, -1.0),
    "log_size_dev": Prior("KM", 0.4, heavy=True),
    "loading": Prior("KM", 1.0),  # signed sizes, in place of the deviations when ρ is all ones
    "log_variance": Prior("KD", 4.0),  # Space fits this one to the sampling
    "log_variance_dev": Prior("KMD", 0.3, heavy=True),
    "frequency": Prior("KD", 1.0),  # in Nyquist frequencies
    "frequency_dev": Prior("KMD", 0.15, heavy=True),  # in bandwidths
    "phase": Prior("KM", 0.15, heavy=True),
    "delay": Prior("MD", 2.0, heavy=True),  # in sampling steps
    "delay_dev": Prior("KMD", 0.1, heavy=True),  # likewise
    "center": Prior("PD", 0.5),
    "sharpness": Prior("P", 3.0, heavy=True),
    "log_sharpness_dev": Prior("PM", 0.1, heavy=True),
    "association": Prior("H", 0.5, heavy=True),  # off-diagonal of the matrix logarithm of ρ
    "coherence": Prior("K", 0.6, 1.0),  # how much of the shared association a component has
    "association_dev": Prior("KH", 0.15, heavy=True),
    "level": Prior("M", 1.0),
    "log_noise": Prior("", 1.5, -2.0),
    "log_noise_dev": Prior("M", 0.4, heavy=True),
}


@dataclass
class Candidate:
    values: dict[str, Array]
    envelope: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,)
    oscillates: Array = field(default_factory=lambda: np.zeros(0, bool))  # (K,)
    window: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # (K,) index
    flat: Array = field(default_factory=lambda: np.zeros(0, bool))  # (P,) held at l = 0
    lagged: bool = False
    tiling: float = 0.0  # the l at which the windows that the user asked for cover the range
    # Set by optimisation: the negative log posterior, and that plus a charge for complexity.
    loss: float = np.inf
    cost: float = np.inf
    learned: float = 0.0  # the effective number of parameters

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

    def copy(self) -> "Candidate":
        return copy.deepcopy(self)

    def _append(self, axis: str, given: dict[str, Array | float]) -> None:
        for name, prior in PRIORS.items():
            if prior.axes.startswith(axis):
                row = np.broadcast_to(given.get(name, prior.mean), (1, *self[name].shape[1:]))
                self.values[name] = np.concatenate([self[name], row])

    def add_window(self, center: Array | float = 0.0, sharpness: float = 0.0) -> int:
        self._append("P", {"center": center, "sharpness": sharpness})
        self.flat = np.append(self.flat, sharpness == 0.0)
        return len(self.flat) - 1

    def add_component(self, window: int, envelope: int, **values: Array | float) -> None:
        self._append("K", values)
        self.envelope = np.append(self.envelope, envelope)
        self.oscillates = np.append(self.oscillates, "frequency" in values)
        self.window = np.append(self.window, window)

    def select(self, components: Array | list[int]) -> "Candidate":
        """A copy with these components, and only the windows that they use."""
        used, window = np.unique(self.window[components], return_inverse=True)
        rows = {"K": components, "P": used}
        values = {name: self[name][rows.get(p.axes[:1], ...)].copy() for name, p in PRIORS.items()}
        structure = self.envelope[components], self.oscillates[components], window, self.flat[used]
        return Candidate(values, *structure, self.lagged, self.tiling)


class Space:
    """A candidate's free values as one vector, and the prior over it."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        self.shapes = {name: value.shape for name, value in candidate.values.items()}
        self.all = self._flatten(candidate.values)
        free = _free_values(problem, candidate)
        self.free = self._spread({name: free.get(name, True) for name in PRIORS})
        means: dict[str, Array | float] = {name: p.mean for name, p in PRIORS.items()}
        sds: dict[str, Array | float] = {name: p.sd for name, p in PRIORS.items()}
        # An oscillation may stay coherent for any time. A broad component is expected to be much
        # shorter than the range: the data say little about slow ones, which then extrapolate
        # recklessly. One that the data insist on enters as a slow oscillation.
        span, waves = -np.log(problem.spacing), candidate.oscillates[:, None]
        means["log_variance"] = np.where(waves, 1.0, 1.6) * span
        sds["log_variance"] = np.where(waves, sds["log_variance"], np.maximum(0.1 * span, 0.55))
        if candidate.tiling:
            means["sharpness"], sds["sharpness"] = candidate.tiling, candidate.tiling / 3
        self.mean, self.sd = self._spread(means)[self.free], self._spread(sds)[self.free]
        self.is_frequency = self._spread({name: name == "frequency" for name in PRIORS})[self.free]
        self.heavy = self._spread({name: p.heavy for name, p in PRIORS.items()})[self.free]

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
        penalty = np.where(self.heavy, 0.5 * (_TAIL + 1) * np.log1p(z * z / _TAIL), 0.5 * z * z)
        weight = np.where(self.heavy, (_TAIL + 1) / (_TAIL + z * z), 1.0)
        # An alias beyond the Nyquist frequency fits the samples as well, and is wild between them.
        excess = self.is_frequency * (vector - np.clip(vector, -1.0, 1.0)) / _NYQUIST_SLACK
        slope = weight * z / self.sd + excess / _NYQUIST_SLACK
        return float(penalty.sum() + 0.5 * excess @ excess), slope, weight / self.sd**2


def _free_values(problem: Problem, candidate: Candidate) -> dict[str, Array | bool]:
    family, several = problem.family, problem.M > 1
    apart, correlated = several and not family.tied, several and not family.rank_one
    waves, shaped = candidate.oscillates, ~candidate.flat
    return {
        "log_size_dev": correlated,
        "loading": several and family.rank_one,
        "log_variance_dev": apart,
        "frequency": waves[:, None],
        "frequency_dev": (waves & (candidate.envelope == GAUSSIAN) & apart)[:, None, None],
        "phase": (waves & apart)[:, None],
        "delay": candidate.lagged,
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
