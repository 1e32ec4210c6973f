"""This module gives covariance matrices as tensors, by the compiled loops where they apply."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._base.terms import N_DIFFERENTIABLE, Terms
from .._base.types import Array
from .._native.covariance import Covariance, zero_gradient
from .._native.features import Points
from . import reference


def is_native(X: Tensor) -> bool:
    """Return whether the compiled loops can take X. A JIT trace would freeze their result."""
    return X.dtype == torch.float64 and X.device.type == "cpu" and not torch.jit.is_tracing()


def term_gradients(grad: Terms[Array], factor: float = 1.0) -> list[Tensor | None]:
    """Return the gradient for each field of `Terms`, as an autograd `backward` must give it."""
    tensors: list[Tensor | None] = [torch.from_numpy(factor * g) for g in grad[:N_DIFFERENTIABLE]]
    return tensors + [None] * (len(grad) - N_DIFFERENTIABLE)


def _by_channel(X: Tensor, channels: int) -> tuple[Points, Array | None]:
    """Return the points in runs of one channel, and their order if they had to be sorted."""
    rows = X.detach().numpy()
    channel = rows[:, 0].astype(np.int64)
    if channel.min() < 0 or channel.max() >= channels:
        raise ValueError(
            f"the first column of X must hold channel numbers from 0 to {channels - 1}"
        )
    if np.count_nonzero(np.diff(channel)) < 4 * channels:
        return Points.of(channel, rows[:, 1:]), None
    order = np.argsort(channel, kind="stable")
    return Points.of(channel[order], rows[order, 1:]), order


def _permute(array: Array, order: Array | None, axis: int, undo: bool = False) -> Array:
    """Return the array permuted by `order` along an axis, or with `undo` permuted back."""
    if order is None:
        return array
    return array.take(np.argsort(order) if undo else order, axis)


class _NativeCovariance(torch.autograd.Function):
    """This autograd function wraps the compiled covariance and its analytic gradient."""

    @staticmethod
    def forward(context: Any, X1: Tensor, X2: Tensor, *fields: Tensor) -> Tensor:
        terms = Terms(*fields).numpy()
        M = terms.amplitude.shape[1]
        rows, context.row_order = _by_channel(X1, M)
        columns, context.column_order = _by_channel(X2, M)
        context.covariance = Covariance(terms, rows, columns)
        matrix = _permute(context.covariance.matrix(), context.row_order, 0, undo=True)
        return torch.from_numpy(_permute(matrix, context.column_order, 1, undo=True))

    @staticmethod
    @once_differentiable
    def backward(context: Any, d_matrix: Tensor) -> tuple[Tensor | None, ...]:
        weights = _permute(
            _permute(d_matrix.contiguous().numpy(), context.row_order, 0), context.column_order, 1
        )
        grad = zero_gradient(context.covariance.terms)
        d_x = _permute(context.covariance.gradient(weights, grad), context.row_order, 0, undo=True)
        return torch.from_numpy(np.pad(d_x, ((0, 0), (1, 0)))), None, *term_gradients(grad)


def covariance(terms: Terms[Tensor], X1: Tensor, X2: Tensor | None = None) -> Tensor:
    """Return K(X1, X2), for rows that hold a channel and then x."""
    other = X1 if X2 is None else X2
    input_dims = terms.center.shape[1]
    for X in (X1, other):
        if X.shape[1] != input_dims + 1:
            raise ValueError(f"X must have a channel and {input_dims} inputs in each row")
    # The loops give gradients for the rows' inputs only.
    columns_need_grad = X2 is not None and X2.requires_grad and torch.is_grad_enabled()
    if not is_native(X1) or columns_need_grad or not len(X1) or not len(other):
        return reference.covariance(terms, X1, other)
    matrix: Tensor = _NativeCovariance.apply(X1, other.detach(), *terms)
    if X2 is not None:
        return matrix
    if X1.requires_grad:
        # By symmetry, moving the columns' inputs adds what moving the rows' does, transposed.
        moved: Tensor = _NativeCovariance.apply(X1, X1.detach(), *terms.map(Tensor.detach))
        matrix = matrix + (moved - moved.detach())
    return 0.5 * (matrix + matrix.T)
