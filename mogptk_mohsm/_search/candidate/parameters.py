"""From a candidate's values to terms and noise, and gradients back again."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.terms import GAUSSIAN, Terms
from ..._base.types import Array
from ..._native.correlation import Correlation
from ..problem import Problem
from .candidate import Candidate

# In units of a channel's spread: the likelihood of noise-free data has no maximum without it.
_NOISE_FLOOR = 1e-4


class Gradient(NamedTuple):
    terms: Terms[Array]
    noise: Array  # (M,) for the variances
    level: Array  # (M,)


class KernelParameters:
    """The terms, and each channel's noise variance, that a candidate stands for."""

    def __init__(
        self, problem: Problem, candidate: Candidate, values: dict[str, Array] | None = None
    ) -> None:
        self.problem, self.candidate = problem, candidate
        v = self.values = values or candidate.values
        K, M, D = len(candidate), problem.M, problem.D
        self.size = np.exp(v["log_size"][:, None] + v["log_size_dev"])
        # Matérn envelopes are valid only with one frequency for all channels.
        apart = (candidate.envelope == GAUSSIAN)[:, None, None]
        self.bandwidth = np.exp(0.5 * v["log_variance"])[:, None] * apart
        self.narrowing = np.exp(v["log_sharpness_dev"])
        sharpness = (v["sharpness"][:, None] * self.narrowing)[candidate.window]
        association = v["coherence"][:, None] * v["association"] + v["association_dev"]
        self.correlation = Correlation(association, M)
        frequency = v["frequency"][:, None] * (np.pi / problem.spacing)
        frequency = frequency + v["frequency_dev"] * self.bandwidth
        # An alias fits the samples as well, and is wild between them. So frequencies stay below the
        # Nyquist rate, or as near as that to where a periodogram of uneven times has put the prior.
        reach = (1.0 + np.abs(candidate.mean["frequency"][:, None])) * (np.pi / problem.spacing)
        limit = np.minimum(reach, problem.fastest) * (1.0 - 1e-12)
        self.below_limit = np.abs(frequency) < limit
        cycle = np.pi * v["cycle"]
        detail = np.exp(v["log_detail"]) * (cycle != 0.0) / (cycle**2 + 1e-300)
        self.terms = Terms(
            amplitude=self.size * v["loading"] if problem.signed else self.size,
            frequency=np.clip(frequency, -limit, limit),
            variance=np.exp(v["log_variance"][:, None] + v["log_variance_dev"]),
            delay=(v["delay"] + v["delay_dev"]) * problem.spacing,
            phase=v["phase"].copy(),
            sharpness=np.repeat(sharpness[:, :, None], D, axis=2),
            center=v["center"][candidate.window],
            coupling=np.ones((K, M, M)) if problem.signed else self.correlation.matrix,
            envelope=candidate.envelope,
            hold=np.tile([[-0.5], [0.5]], (K, 1, D)),
            season=np.column_stack([cycle / problem.step, detail]),
        )
        self.free_noise = np.exp(2.0 * (v["log_noise"] + v["log_noise_dev"]))
        self.noise = self.free_noise + _NOISE_FLOOR**2

    @cached_property
    def point_noise(self) -> Array:
        return self.noise[self.problem.channel] + self.problem.known_variance

    @property
    def residual(self) -> Array:
        return self.problem.y - self.values["level"][self.problem.channel]

    @property
    def shares(self) -> Array:
        """(K, M): each component's part of each channel's variance."""
        power = np.square(self.terms.amplitude)
        return power / power.sum(0)

    @property
    def correlation_matrix(self) -> Array:
        """(M, M): between the channels once they are aligned, without noise."""
        size = self.terms.amplitude / np.linalg.norm(self.terms.amplitude, axis=0)
        return np.einsum("ki,kj,kij->ij", size, size, self.terms.coupling)

    def uncoupled(self) -> "KernelParameters":
        """The same model with independent channels. For values only, not for gradients."""
        apart = KernelParameters(self.problem, self.candidate, self.values)
        apart.terms.coupling[:] = np.eye(self.problem.M)
        return apart

    def backward(self, gradient: Gradient) -> dict[str, Array]:
        """The gradient for the candidate's values."""
        v, problem, d = self.values, self.problem, gradient.terms
        in_window = (np.arange(len(v["center"]))[:, None] == self.candidate.window).astype(float)
        d_log_size = d.amplitude * self.terms.amplitude
        d_log_variance = d.variance * self.terms.variance
        d_frequency = d.frequency * self.below_limit
        d_frequency_dev = d_frequency * self.bandwidth
        d_sharpness = in_window @ d.sharpness.sum(2) * self.narrowing
        d_association = self.correlation.backward(d.coupling)
        d_log_noise = 2.0 * self.free_noise * gradient.noise
        return {
            "log_size": d_log_size.sum(1),
            "log_size_dev": d_log_size,
            "loading": d.amplitude * self.size,
            "log_variance": (d_log_variance + 0.5 * d_frequency_dev * v["frequency_dev"]).sum(1),
            "log_variance_dev": d_log_variance,
            "frequency": d_frequency.sum(1) * (np.pi / problem.spacing),
            "frequency_dev": d_frequency_dev,
            "cycle": d.season[:, 0],
            "log_detail": d.season[:, 1] * self.terms.season[:, 1],
            "phase": d.phase,
            "delay": d.delay.sum(0) * problem.spacing,
            "delay_dev": d.delay * problem.spacing,
            "center": in_window @ d.center,
            "sharpness": d_sharpness.sum(1),
            "log_sharpness_dev": d_sharpness * v["sharpness"][:, None],
            "association": v["coherence"] @ d_association,
            "coherence": d_association @ v["association"],
            "association_dev": d_association,
            "level": gradient.level,
            "log_noise": d_log_noise.sum(),
            "log_noise_dev": d_log_noise,
        }
