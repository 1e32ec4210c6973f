"""This module packs a candidate's free hyperparameters into a vector, and gives its prior."""

import math

import numpy as np

from ..._base.terms import GAUSSIAN
from ..._base.types import Array
from ..problem import Problem
from .candidate import PRIORS, Candidate, Masks, Values


class Space:
    """A space converts between a candidate's named arrays and the vector that is optimised."""

    def __init__(self, problem: Problem, candidate: Candidate, hidden: Masks) -> None:
        """Choose the free values. Those in `hidden` do not affect the objective, and stay fixed."""
        self.shapes = {name: value.shape for name, value in candidate.values.items()}
        self.initial = _flatten(candidate.values)
        sd = _flatten(candidate.sd)
        identifiable = self._broadcast(_identifiable(problem, candidate), True)
        self.free = identifiable & ~self._broadcast(hidden, False) & (sd > 0)
        self.mean = self.pack(candidate.mean)
        self.sd = sd[self.free]
        tails = {name: prior.tail for name, prior in PRIORS.items()}
        self.tail = self._broadcast(tails, 0.0)[self.free]

    def _broadcast(self, values: dict, default: float) -> Array:
        """Return a flat vector with each of `values`, or `default`, broadcast to its full shape."""
        arrays = {
            name: np.broadcast_to(values.get(name, default), shape)
            for name, shape in self.shapes.items()
        }
        return _flatten(arrays)

    def pack(self, values: Values) -> Array:
        """Return the free entries of `values` as one vector."""
        return _flatten(values)[self.free]

    def unpack(self, vector: Array) -> Values:
        """Return all the named arrays, with their free entries taken from `vector`."""
        flat = self.initial.copy()
        flat[self.free] = vector
        values = {}
        start = 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            values[name] = flat[start:stop].reshape(shape)
            start = stop
        return values

    def penalty(self, vector: Array) -> tuple[float, Array, Array]:
        """Return the negative log prior up to a constant, its gradient and its local precision."""
        z = (vector - self.mean) / self.sd
        penalty = 0.5 * (self.tail + 1) * np.log1p(z * z / self.tail)
        weight = (self.tail + 1) / (self.tail + z * z)
        return float(penalty.sum()), weight * z / self.sd, weight / self.sd**2


def _flatten(values: Values) -> Array:
    return np.concatenate([values[name].ravel() for name in PRIORS])


def _identifiable(problem: Problem, candidate: Candidate) -> Masks:
    """Return masks of the values that this family of kernels has and that are not redundant."""
    multichannel = problem.M > 1
    may_differ = problem.may_lag
    correlated = multichannel and not problem.signed
    waves = candidate.oscillates
    windowed = ~candidate.flat
    return {
        "log_size_dev": correlated,
        "loading": problem.signed,
        "log_variance_dev": may_differ,
        "frequency": waves[:, None],
        "frequency_dev": (waves & (candidate.envelope == GAUSSIAN) & may_differ)[:, None, None],
        "log_detail": candidate.seasonal,
        "phase": (waves & may_differ)[:, None],
        "delay": candidate.lagged,
        "delay_dev": candidate.lagged and len(candidate) > 1,
        "center": windowed[:, None],
        "sharpness": windowed,
        "log_sharpness_dev": (windowed & may_differ)[:, None],
        "association": correlated,
        "coherence": correlated and len(candidate) > 1,
        "association_dev": correlated and len(candidate) > 1,
        "level": problem.family.level,
        "log_noise_dev": multichannel,
    }
