"""The paper's Definition, with its slips mended. It is not positive semi-definite in general."""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.terms import Terms
from .._base.types import Array
from .component import MOHSMComponent
from .reference import cross_spectrum


class PublishedComponent(MOHSMComponent):
    """αᵢⱼ exp(−½ tᵀ Σᵢⱼ t) cos(μᵢⱼᵀ t + φᵢⱼ) exp(−½ lᵢⱼ² ‖x̄ − c‖²), with t = x − x′ + θᵢⱼ.

    Parameters mean what they do in MOGPTK's kernel: `weight` is w and `variance` is Σ.
    """

    def terms(self) -> Terms[Tensor]:
        raise ValueError("this needs the default form='valid': the published form is no covariance")

    def _tables(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """αᵢⱼ, μᵢⱼ, Σᵢⱼ and lᵢⱼ²."""
        frequency, variance, closeness = cross_spectrum(math.tau * self.mean(), self.variance())
        l2, weight, n = self.lengthscale().square(), self.weight(), self.input_dims
        sharpness = 2.0 * l2[:, None] * (l2 / (l2[:, None] + l2))
        volume = math.tau**n * variance.prod(-1).sqrt() * sharpness ** (n / 2)
        return torch.outer(weight, weight) * closeness * volume, frequency, variance, sharpness

    def _covariance(self, X1: Tensor, X2: Tensor | None) -> Tensor:
        # Multiplied out, the exponent and the angle are sums of products of a term per row and a
        # term per column. Two matrix products then replace some twenty passes over N × N.
        size, frequency, variance, sharpness = self._tables()
        log_size = size.clamp_min(torch.finfo(size.dtype).tiny).log()

        def side(X: Tensor) -> tuple[Tensor, ...]:
            i, a = X[:, 0].long(), X[:, None, 1:] - self.center()
            u, quarter = a + self.delay()[i, None], 0.25 * sharpness[i, :, None]
            own = torch.nn.functional.one_hot(i, self.output_dims).to(X.dtype)
            alone = 0.5 * (log_size[i] - (variance[i] * u * u + quarter * a * a).sum(-1))
            angle = (frequency[i] * u).sum(-1) + self.phase()[i, None]
            scaled = torch.cat([variance[i] * u, -quarter * a], 1).flatten(1)
            placed = torch.cat([own[..., None] * u, own[..., None] * a], 1).flatten(1)
            return own, alone, angle, scaled, placed

        own1, alone1, angle1, scaled, _ = side(X1)
        own2, alone2, angle2, _, placed = side(X1 if X2 is None else X2)
        exponent = torch.cat([alone1, own1, scaled], 1) @ torch.cat([own2, alone2, placed], 1).T
        angle = torch.cat([angle1, own1], 1) @ torch.cat([own2, -angle2], 1).T
        floor = float(log_size.detach().diagonal().min()) - 80.0  # denormal numbers are slow
        return exponent.clamp_min(floor).exp() * angle.cos()

    def K_diag(self, X1: Tensor) -> Tensor:
        X1 = self._with_channel(X1)
        size, _, _, sharpness = self._tables()
        i, distance = X1[:, 0].long(), (X1[:, 1:] - self.center()).square().sum(-1)
        return size[i, i] * torch.exp(-0.5 * sharpness[i, i] * distance)

    def start_at(self, terms: Terms[Array], k: int, step: Array) -> None:
        """Take the values that give each channel the auto-covariance that it has in `terms`."""
        sharpness = terms.sharpness.min(axis=2, keepdims=True) * np.ones(self.input_dims)
        variance = terms.variance + sharpness**2 / 4
        volume = np.prod(math.tau * np.sqrt(variance) * sharpness, axis=2)
        weight = terms.amplitude / np.sqrt(volume)
        super().start_at(
            terms._replace(amplitude=weight, variance=variance, sharpness=sharpness), k, step
        )
