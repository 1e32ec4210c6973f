"""The one description of a covariance that kernels produce and solvers consume."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]

ENVELOPES = ("gaussian", "matern12", "matern32")
GAUSSIAN, MATERN12, MATERN32 = range(len(ENVELOPES))


class Terms(NamedTuple):
    """K components over M channels and D input dimensions, as arrays or as tensors.

    With u = x + θᵢ, u′ = x′ + θⱼ and t = u − u′, a component is

        ρᵢⱼ · aᵢ(u) · aⱼ(u′) · mᵢⱼ · envelope(tᵀ Sᵢⱼ t) · cos(μᵢⱼᵀ t + φᵢ − φⱼ)

    where aᵢ(u) = Aᵢ exp(−¼ ‖lᵢ (u − c)‖²). A Matérn envelope needs one μ for all channels.
    """

    amplitude: Any  # A (K, M)
    frequency: Any  # μ (K, M, D), radians per unit of x
    variance: Any  # S (K, M, D)
    delay: Any  # θ (K, M, D)
    phase: Any  # φ (K, M)
    sharpness: Any  # l (K, M, D), the window's inverse width
    center: Any  # c (K, D)
    coupling: Any  # ρ (K, M, M), positive semi-definite
    envelope: Any  # (K,), indices into ENVELOPES
    hold: Any  # (K, 2, D): outside this box a window keeps the value it has at the edge

    def map(self, function: Callable[[Any], Any]) -> "Terms":
        return Terms(*(function(field) for field in self))

    def numpy(self) -> "Terms":
        return self.map(lambda field: _contiguous(field.detach().cpu().numpy()))


# The leading fields of Terms, which have gradients.
DIFFERENTIABLE = 8


def _contiguous(field: Array) -> Array:
    return np.array(field, dtype=np.float64 if field.dtype.kind == "f" else np.int64, order="C")


def concatenate(parts: Sequence[Terms]) -> Terms:
    """The sum of several covariances."""
    join: Any = torch.cat if isinstance(parts[0].amplitude, torch.Tensor) else np.concatenate
    return Terms(*(join(fields) for fields in zip(*parts, strict=True)))
