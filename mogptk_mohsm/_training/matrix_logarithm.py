"""This module gives the logarithm of correlation matrices a gradient that is finite everywhere.

Training starts at the identity, whose equal eigenvalues make the gradient of torch's `eigh` NaN.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# This is added to the eigenvalues, since a correlation matrix may be singular.
_JITTER = 1e-6


class _Logarithm(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrices: Tensor) -> Tensor:
        eigenvalues, vectors = torch.linalg.eigh(matrices)
        eigenvalues = eigenvalues.clamp_min(0.0) + _JITTER
        context.save_for_backward(eigenvalues, vectors)
        logarithm: Tensor = (vectors * eigenvalues.log()[:, None]) @ vectors.mT
        return logarithm

    @staticmethod
    @once_differentiable
    def backward(context: Any, d_logarithm: Tensor) -> Tensor:
        # In the eigenbasis, the derivative is the divided difference of the eigenvalues' logs.
        eigenvalues, vectors = context.saved_tensors
        excess = eigenvalues[:, :, None] / eigenvalues[:, None] - 1.0
        divided = torch.where(excess == 0, 1.0, excess.log1p() / excess) / eigenvalues[:, None]
        gradient: Tensor = vectors @ (divided * (vectors.mT @ d_logarithm @ vectors)) @ vectors.mT
        return gradient


def matrix_logarithm(matrices: Tensor) -> Tensor:
    """Return the logarithms of positive semi-definite matrices (K, M, M)."""
    if not matrices.isfinite().all():
        return matrices * torch.nan  # The optimiser reports a loss that is not finite.
    logarithm: Tensor = _Logarithm.apply(matrices.double())
    return logarithm.to(matrices.dtype)
