"""The paper's Definition, with its slips mended. It is not positive semi-definite in general."""

import math

import numpy as np
import torch
from torch import Tensor

from .._terms import Terms
from .component import MOHSMComponent
from .reference import cross_spectrum


class PublishedComponent(MOHSMComponent):
    """αᵢⱼ exp(−½ tᵀ Σᵢⱼ t) cos(μᵢⱼᵀ t + φᵢⱼ) exp(−½ lᵢⱼ² ‖x̄ − c‖²), with t = x − x′ + θᵢⱼ.

    Parameters mean what they do in MOGPTK's kernel: `weight` is w and `variance` is Σ.
    """

    def terms(self) -> Terms:
        raise ValueError("this needs the default form='valid': the published form is no covariance")

    def _tables(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """αᵢⱼ, μᵢⱼ, Σᵢⱼ and lᵢⱼ²."""
        frequency, variance, closeness = cross_spectrum(math.tau * self.mean(), self.variance())
        l2, weight, n = self.lengthscale().square(), self.weight(), self.input_dims
        sharpness = 2.0 * l2[:, None] * (l2 / (l2[:, None] + l2))
        volume = math.tau**n * variance.prod(-1).sqrt() * sharpness ** (n / 2)
        return torch.outer(weight, weight) * closeness * volume, frequency, variance, sharpness

    def _covariance(self, X1: Tensor, X2: Tensor | None) -> Tensor:
        X2 = X1 if X2 is None else X2
        # Products with one-hot rows spread the tables; their gradient is far cheaper than indexing's.
        rows, columns = (
            torch.nn.functional.one_hot(X[:, 0].long(), self.output_dims).to(X.dtype)
            for X in (X1, X2)
        )
        size, frequency, variance, sharpness = self._tables()
        angle = (rows @ self.phase())[:, None] - columns @ self.phase()
        exponent = torch.zeros_like(angle)
        half_sharpness = rows @ (0.5 * sharpness) @ columns.T
        for d, (delay, center) in enumerate(zip(self.delay().T, self.center(), strict=True)):
            a, b = X1[:, 1 + d] - center, X2[:, 1 + d] - center
            t = (a + rows @ delay)[:, None] - (b + columns @ delay)
            angle = angle + rows @ frequency[..., d] @ columns.T * t
            exponent = exponent - rows @ (0.5 * variance[..., d]) @ columns.T * t.square()
            exponent = exponent - half_sharpness * (0.5 * a[:, None] + 0.5 * b).square()
        return rows @ size @ columns.T * exponent.clamp_min(-80.0).exp() * angle.cos()

    def K_diag(self, X1: Tensor) -> Tensor:
        X1 = self._with_channel(X1)
        size, _, _, sharpness = self._tables()
        i, distance = X1[:, 0].long(), (X1[:, 1:] - self.center()).square().sum(-1)
        return size[i, i] * torch.exp(-0.5 * sharpness[i, i] * distance)

    def start_at(self, terms: Terms, k: int, step: object) -> None:
        """Take the values that give each channel the auto-covariance that it has in `terms`."""
        sharpness = terms.sharpness.min(axis=2, keepdims=True) * np.ones(self.input_dims)
        variance = terms.variance + sharpness**2 / 4
        volume = np.prod(math.tau * np.sqrt(variance) * sharpness, axis=2)
        weight = terms.amplitude / np.sqrt(volume)
        super().start_at(
            terms._replace(amplitude=weight, variance=variance, sharpness=sharpness), k, step
        )
