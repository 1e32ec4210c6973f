"""A kernel whose values are settled, to judge or to look for events over."""

from typing import NamedTuple

import numpy as np

from .._base.terms import Terms, along_knots
from .._base.types import Array
from .._inference.shared_loss import Setting
from .candidate.parameters import KernelParameters
from .problem import Problem


class Background(NamedTuple):
    problem: Problem
    terms: Terms[Array]
    point_noise: Array
    residual: Array

    @classmethod
    def of(cls, problem: Problem, fit: Setting, stretches: Array | None) -> "Background":
        """`stretches` is a row of knots, and each channel's log gain of the noise at them."""
        channel, noise = problem.channel, fit.noise[problem.channel]
        if stretches is not None:
            log_gain = along_knots(stretches[1:], stretches[0], channel, problem.x[:, 0])
            noise = noise * np.exp(2.0 * log_gain)
        return cls(
            problem, fit.terms, noise + problem.known_variance, problem.y - fit.mean[channel]
        )


Kernel = KernelParameters | Background
