"""A summand of a kernel: some of its components, and some windows of its bank."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.terms import Terms
from .._base.types import Array
from .._kernels import evaluate, reference
from .._native.bank import Bank


class ChosenWindows(Bank):
    """A bank with only the windows that `chosen` (P,) marks.

    The windows beyond the data go with the first or the last.
    """

    def __init__(self, bank: Bank, chosen: Array) -> None:
        vars(self).update(vars(bank))  # This shares the cached covariances, and their lock.
        self.chosen = chosen

    def open_windows(self, position: Array) -> Iterator[tuple[int, Array, Array]]:
        for window, indices, height in super().open_windows(position):
            if self.chosen[np.clip(window, 0, self.count - 1)]:
                yield window, indices, height


class Summand(NamedTuple):
    """The covariance of one of several independent processes that add up to the GP."""

    terms: Terms[Array] | None
    windows: Bank | None = None

    def K(self, X1: Tensor, X2: Tensor) -> Tensor:
        if self.terms is None:
            matrix = X1.new_zeros(len(X1), len(X2))
        else:
            matrix = evaluate.covariance(_tensors_like(self.terms, X1), X1, X2)
        if self.windows is None:
            return matrix
        return matrix + X1.new_tensor(self.windows.covariance(*_points(X1), *_points(X2)))

    def K_diag(self, X: Tensor) -> Tensor:
        if self.terms is None:
            variance = X.new_zeros(len(X))
        else:
            variance = reference.diagonal(_tensors_like(self.terms, X), X)
        if self.windows is None:
            return variance
        return variance + X.new_tensor(self.windows.diagonal(*_points(X)))


def _tensors_like(terms: Terms[Array], X: Tensor) -> Terms[Tensor]:
    tensors = terms.map(lambda field: torch.as_tensor(field, device=X.device))
    return tensors.map(lambda field: field.to(X.dtype) if field.is_floating_point() else field)


def _points(X: Tensor) -> tuple[Array, Array]:
    channel, time = X.cpu().double().numpy().T
    return channel.astype(np.int64), time
