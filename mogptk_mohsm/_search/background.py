"""A kernel with fixed hyperparameters on a problem's points, such as events are sought over."""

from typing import NamedTuple

import numpy as np

from .._base.terms import Terms, interpolate_knots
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
    def of(cls, problem: Problem, fit: Setting, regime_noise: Array | None) -> "Background":
        """Return a fit as a background. For `regime_noise`, see `Outcome`."""
        channel, noise = problem.channel, fit.noise[problem.channel]
        if regime_noise is not None:
            log_gain = interpolate_knots(
                regime_noise[1:], regime_noise[0], channel, problem.x[:, 0]
            )
            noise = noise * np.exp(2.0 * log_gain)
        return cls(
            problem, fit.terms, noise + problem.known_variance, problem.y - fit.mean[channel]
        )


Kernel = KernelParameters | Background
