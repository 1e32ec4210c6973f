"""This is the kernel as the paper defines it, with its misprints corrected.

It is not positive semi-definite in general.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.terms import Terms
from .._base.types import Array
from .component import MOHSMComponent
from .reference import cross_spectrum


class PublishedComponent(MOHSMComponent):
    """This component is αᵢⱼ exp(−½ tᵀ Σᵢⱼ t) cos(μᵢⱼᵀ t + φᵢⱼ) exp(−½ lᵢⱼ² ‖x̄ − c‖²).

    Here t = x − x′ + θᵢⱼ, and x̄ is the midpoint of x and x′.

    Parameters mean what they do in MOGPTK's kernel: `weight` is w and `variance` is Σ.
    """

    def terms(self) -> Terms[Tensor]:
        raise ValueError("this needs the default form='valid': the published form is no covariance")

    def _pair_tables(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return αᵢⱼ, μᵢⱼ, Σᵢⱼ and lᵢⱼ² for all pairs of channels."""
        frequency, variance, closeness = cross_spectrum(math.tau * self.mean(), self.variance())
        l2 = self.lengthscale().square()
        weight = self.weight()
        n = self.input_dims
        sharpness = 2.0 * l2[:, None] * (l2 / (l2[:, None] + l2))
        volume = math.tau**n * variance.prod(-1).sqrt() * sharpness ** (n / 2)
        return torch.outer(weight, weight) * closeness * volume, frequency, variance, sharpness

    def _covariance(self, X1: Tensor, X2: Tensor | None) -> Tensor:
        # Multiplied out, the exponent and the angle are sums of products of a term per row and a
        # term per column. Two matrix products then replace some twenty passes over N × N.
        size, frequency, variance, sharpness = self._pair_tables()
        log_size = size.clamp_min(torch.finfo(size.dtype).tiny).log()

        def point_factors(X: Tensor) -> tuple[Tensor, ...]:
            """Return the factors that depend on one point only, for every partner channel."""
            i = X[:, 0].long()
            a = X[:, None, 1:] - self.center()
            u = a + self.delay()[i, None]
            quarter = 0.25 * sharpness[i, :, None]
            one_hot = torch.nn.functional.one_hot(i, self.output_dims).to(X.dtype)
            squares = 0.5 * (log_size[i] - (variance[i] * u * u + quarter * a * a).sum(-1))
            angle = (frequency[i] * u).sum(-1) + self.phase()[i, None]
            row_cross = torch.cat([variance[i] * u, -quarter * a], 1).flatten(1)
            column_cross = torch.cat([one_hot[..., None] * u, one_hot[..., None] * a], 1).flatten(1)
            return one_hot, squares, angle, row_cross, column_cross

        one_hot1, squares1, angle1, row_cross, _ = point_factors(X1)
        one_hot2, squares2, angle2, _, column_cross = point_factors(X1 if X2 is None else X2)
        row_factors = torch.cat([squares1, one_hot1, row_cross], 1)
        column_factors = torch.cat([one_hot2, squares2, column_cross], 1)
        exponent = row_factors @ column_factors.T
        angle = torch.cat([angle1, one_hot1], 1) @ torch.cat([one_hot2, -angle2], 1).T
        floor = float(log_size.detach().diagonal().min()) - 80.0  # Denormal numbers are slow.
        return exponent.clamp_min(floor).exp() * angle.cos()

    def K_diag(self, X1: Tensor) -> Tensor:
        X1 = self._with_channel(X1)
        size, _, _, sharpness = self._pair_tables()
        i = X1[:, 0].long()
        squared_distance = (X1[:, 1:] - self.center()).square().sum(-1)
        return size[i, i] * torch.exp(-0.5 * sharpness[i, i] * squared_distance)

    def start_at(self, terms: Terms[Array], k: int, step: Array) -> None:
        """Take the values that give each channel the auto-covariance that it has in `terms`."""
        sharpness = terms.sharpness.min(axis=2, keepdims=True) * np.ones(self.input_dims)
        variance = terms.variance + sharpness**2 / 4
        volume = np.prod(math.tau * np.sqrt(variance) * sharpness, axis=2)
        weight = terms.amplitude / np.sqrt(volume)
        super().start_at(
            terms._replace(amplitude=weight, variance=variance, sharpness=sharpness), k, step
        )
