"""The one description of a covariance that kernels produce and solvers consume."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ._types import Array

Field = TypeVar("Field", bound=Array | Tensor)
Other = TypeVar("Other", bound=Array | Tensor)

ENVELOPES = ("gaussian", "matern12", "matern32")
GAUSSIAN, MATERN12, MATERN32 = range(len(ENVELOPES))


class Terms(NamedTuple, Generic[Field]):
    """K components over M channels and D input dimensions, as arrays or as tensors.

    With u = x + θᵢ, u′ = x′ + θⱼ and t = u − u′, a component is

        ρᵢⱼ · aᵢ(u) · aⱼ(u′) · mᵢⱼ · envelope(tᵀ Sᵢⱼ t) · cos(μᵢⱼᵀ t + φᵢ − φⱼ)

    where aᵢ(u) = Aᵢ exp(−¼ ‖lᵢ (u − c)‖²). A Matérn envelope needs one μ for all channels.
    """

    amplitude: Field  # A (K, M)
    frequency: Field  # μ (K, M, D), radians per unit of x
    variance: Field  # S (K, M, D)
    delay: Field  # θ (K, M, D)
    phase: Field  # φ (K, M)
    sharpness: Field  # l (K, M, D), the window's inverse width
    center: Field  # c (K, D)
    coupling: Field  # ρ (K, M, M), positive semi-definite
    envelope: Field  # (K,), indices into ENVELOPES
    hold: Field  # (K, 2, D): outside this box a window keeps the value it has at the edge

    def map(self, function: Callable[[Field], Other]) -> "Terms[Other]":
        return Terms(*(function(field) for field in self))

    def numpy(self) -> "Terms[Array]":
        return self.map(lambda field: _contiguous(torch.as_tensor(field).numpy(force=True)))


# The leading fields of Terms, which have gradients.
DIFFERENTIABLE = 8


def _contiguous(field: Array) -> Array:
    return np.array(field, dtype=np.float64 if field.dtype.kind == "f" else np.int64, order="C")


def concatenate(parts: Sequence[Terms[Tensor]]) -> Terms[Tensor]:
    """The sum of several covariances."""
    return Terms(*(torch.cat(fields) for fields in zip(*parts, strict=True)))
