"""This module maps a candidate's values to `Terms` and noise, and maps gradients back."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.terms import GAUSSIAN, Terms
from ..._base.types import Array
from ..._native.correlation import Correlation
from ..problem import Problem
from .candidate import Candidate

# The likelihood of noise-free data has no maximum, so the noise's standard deviation has a floor.
# It is in units of a channel's standard deviation.
_NOISE_FLOOR = 1e-4


class Gradient(NamedTuple):
    """This is a loss's gradient with respect to the kernel's terms, the noise and the means."""

    terms: Terms[Array]
    noise: Array  # (M,) for the variances
    level: Array  # (M,)


class KernelParameters:
    """These are the `Terms` and the channels' noise variances that a candidate stands for."""

    def __init__(
        self, problem: Problem, candidate: Candidate, values: dict[str, Array] | None = None
    ) -> None:
        self.problem, self.candidate = problem, candidate
        self.values = values = values or candidate.values
        K, M, D = len(candidate), problem.M, problem.D
        self.size = np.exp(values["log_size"][:, None] + values["log_size_dev"])
        # Matérn envelopes are valid only with one frequency for all channels.
        is_gaussian = (candidate.envelope == GAUSSIAN)[:, None, None]
        self.bandwidth = np.exp(0.5 * values["log_variance"])[:, None] * is_gaussian
        self.sharpness_factor = np.exp(values["log_sharpness_dev"])
        sharpness = (values["sharpness"][:, None] * self.sharpness_factor)[candidate.window]
        association = (
            values["coherence"][:, None] * values["association"] + values["association_dev"]
        )
        self.correlation = Correlation(association, M)
        frequency = values["frequency"][:, None] * (np.pi / problem.spacing)
        frequency = frequency + values["frequency_dev"] * self.bandwidth
        # An alias fits the samples as well, but oscillates wildly between them. So a frequency
        # stays within one Nyquist frequency of its prior mean, which a periodogram may have moved.
        prior_limit = (1.0 + np.abs(candidate.mean["frequency"][:, None])) * (
            np.pi / problem.spacing
        )
        limit = np.minimum(prior_limit, problem.fastest) * (1.0 - 1e-12)
        self.below_limit = np.abs(frequency) < limit
        cycle = np.pi * values["cycle"]
        detail = np.exp(values["log_detail"]) * (cycle != 0.0) / (cycle**2 + 1e-300)
        self.terms = Terms(
            amplitude=self.size * values["loading"] if problem.signed else self.size,
            frequency=np.clip(frequency, -limit, limit),
            variance=np.exp(values["log_variance"][:, None] + values["log_variance_dev"]),
            delay=(values["delay"] + values["delay_dev"]) * problem.spacing,
            phase=values["phase"].copy(),
            sharpness=np.repeat(sharpness[:, :, None], D, axis=2),
            center=values["center"][candidate.window],
            coupling=np.ones((K, M, M)) if problem.signed else self.correlation.matrix,
            envelope=candidate.envelope,
            hold=np.tile([[-0.5], [0.5]], (K, 1, D)),
            season=np.column_stack([cycle / problem.step, detail]),
        )
        self.free_noise = np.exp(2.0 * (values["log_noise"] + values["log_noise_dev"]))
        self.noise = self.free_noise + _NOISE_FLOOR**2

    @cached_property
    def point_noise(self) -> Array:
        """Return each point's noise variance, including that of its error bar."""
        return self.noise[self.problem.channel] + self.problem.known_variance

    @property
    def residual(self) -> Array:
        """Return the observations minus each channel's constant mean."""
        return self.problem.y - self.values["level"][self.problem.channel]

    @property
    def shares(self) -> Array:
        """Return each component's share of each channel's signal variance, as (K, M)."""
        power = np.square(self.terms.amplitude)
        return power / power.sum(0)

    @property
    def correlation_matrix(self) -> Array:
        """Return the noise-free correlation (M, M) between the channels once they are aligned."""
        size = self.terms.amplitude / np.linalg.norm(self.terms.amplitude, axis=0)
        return np.einsum("ki,kj,kij->ij", size, size, self.terms.coupling)

    def uncoupled(self) -> "KernelParameters":
        """Return the same model with independent channels. Its `backward` must not be used."""
        independent = KernelParameters(self.problem, self.candidate, self.values)
        independent.terms.coupling[:] = np.eye(self.problem.M)
        return independent

    def backward(self, gradient: Gradient) -> dict[str, Array]:
        """Return the gradient with respect to the candidate's values, by the chain rule."""
        values = self.values
        problem = self.problem
        d_terms = gradient.terms
        windows = np.arange(len(values["center"]))
        in_window = (windows[:, None] == self.candidate.window).astype(float)
        d_log_size = d_terms.amplitude * self.terms.amplitude
        d_log_variance = d_terms.variance * self.terms.variance
        d_frequency = d_terms.frequency * self.below_limit
        d_frequency_dev = d_frequency * self.bandwidth
        d_through_bandwidth = 0.5 * d_frequency_dev * values["frequency_dev"]
        d_sharpness = in_window @ d_terms.sharpness.sum(2) * self.sharpness_factor
        d_association = self.correlation.backward(d_terms.coupling)
        d_log_noise = 2.0 * self.free_noise * gradient.noise
        return {
            "log_size": d_log_size.sum(1),
            "log_size_dev": d_log_size,
            "loading": d_terms.amplitude * self.size,
            "log_variance": (d_log_variance + d_through_bandwidth).sum(1),
            "log_variance_dev": d_log_variance,
            "frequency": d_frequency.sum(1) * (np.pi / problem.spacing),
            "frequency_dev": d_frequency_dev,
            "cycle": d_terms.season[:, 0],
            "log_detail": d_terms.season[:, 1] * self.terms.season[:, 1],
            "phase": d_terms.phase,
            "delay": d_terms.delay.sum(0) * problem.spacing,
            "delay_dev": d_terms.delay * problem.spacing,
            "center": in_window @ d_terms.center,
            "sharpness": d_sharpness.sum(1),
            "log_sharpness_dev": d_sharpness * values["sharpness"][:, None],
            "association": values["coherence"] @ d_association,
            "coherence": d_association @ values["association"],
            "association_dev": d_association,
            "level": gradient.level,
            "log_noise": d_log_noise.sum(),
            "log_noise_dev": d_log_noise,
        }
