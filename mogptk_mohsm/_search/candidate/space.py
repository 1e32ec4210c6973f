"""A candidate's free values as one vector, and the prior over it."""

import math

import numpy as np

from ..._base.terms import GAUSSIAN
from ..._base.types import Array
from ..problem import Problem
from .candidate import PRIORS, Candidate, Masks, Values


class Space:
    def __init__(self, problem: Problem, candidate: Candidate, hidden: Masks) -> None:
        """`hidden` marks values that the objective cannot see, which stay as they are."""
        self.shapes = {name: value.shape for name, value in candidate.values.items()}
        self.all, sd = _flatten(candidate.values), _flatten(candidate.sd)
        meaningful = self._spread(_meaningful(problem, candidate), True)
        self.free = meaningful & ~self._spread(hidden, False) & (sd > 0)
        self.mean, self.sd = self.pack(candidate.mean), sd[self.free]
        self.tail = self._spread({name: p.tail for name, p in PRIORS.items()}, 0.0)[self.free]

    def _spread(self, values: dict, default: float) -> Array:
        shapes = self.shapes.items()
        return _flatten({n: np.broadcast_to(values.get(n, default), s) for n, s in shapes})

    def pack(self, values: Values) -> Array:
        return _flatten(values)[self.free]

    def unpack(self, vector: Array) -> Values:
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
        return float(penalty.sum()), weight * z / self.sd, weight / self.sd**2


def _flatten(values: Values) -> Array:
    return np.concatenate([values[name].ravel() for name in PRIORS])


def _meaningful(problem: Problem, candidate: Candidate) -> Masks:
    """The values that this family of kernels has, and that no other value stands for."""
    several = problem.M > 1
    apart, correlated = problem.may_lag, several and not problem.signed
    waves, shaped = candidate.oscillates, ~candidate.flat
    return {
        "log_size_dev": correlated,
        "loading": problem.signed,
        "log_variance_dev": apart,
        "frequency": waves[:, None],
        "frequency_dev": (waves & (candidate.envelope == GAUSSIAN) & apart)[:, None, None],
        "log_detail": candidate.seasonal,
        "phase": (waves & apart)[:, None],
        "delay": candidate.lagged,
        "delay_dev": candidate.lagged and len(candidate) > 1,
        "center": shaped[:, None],
        "sharpness": shaped,
        "log_sharpness_dev": (shaped & apart)[:, None],
        "association": correlated,
        "coherence": correlated and len(candidate) > 1,
        "association_dev": correlated and len(candidate) > 1,
        "level": problem.family.level,
        "log_noise_dev": several,
    }
