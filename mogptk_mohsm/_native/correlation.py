"""Correlation matrices from free numbers, and gradients back again."""

from functools import cache

import numpy as np

from .._base.types import Array


@cache
def channel_pairs(M: int) -> tuple[Array, ...]:
    return np.triu_indices(M, 1)


class Correlation:
    """ρ = exp(H) scaled to a unit diagonal, for symmetric H with a zero diagonal.

    Any H gives a correlation matrix, no channel is special, and for two channels H is Fisher's z.
    After Archakov and Hansen (2021), "A new parametrization of correlation matrices".
    """

    def __init__(self, off_diagonal: Array, M: int) -> None:
        self.i, self.j = channel_pairs(M)
        H = np.zeros((len(off_diagonal), M, M))
        H[:, self.j, self.i] = off_diagonal
        roots, self.basis = np.linalg.eigh(H)
        self.roots = roots - roots[:, -1:]
        exponential = (self.basis * np.exp(self.roots)[:, None]) @ self.basis.swapaxes(1, 2)
        self.diagonal = np.einsum("kii->ki", exponential)
        self.norm = np.sqrt(self.diagonal[:, :, None] * self.diagonal[:, None])
        self.matrix = exponential / self.norm

    def backward(self, d_matrix: Array) -> Array:
        d_matrix = 0.5 * (d_matrix + d_matrix.swapaxes(1, 2))
        d_exponential = d_matrix / self.norm
        np.einsum("kii->ki", d_exponential)[...] -= (d_matrix * self.matrix).sum(2) / self.diagonal
        # In the eigenbasis, the derivative of exp is the divided difference of its eigenvalues.
        a, b = self.roots[:, :, None], self.roots[:, None]
        gap = np.abs(a - b) + 1e-300
        divided = np.exp(np.maximum(a, b)) * -np.expm1(-gap) / gap
        V, Vt = self.basis, self.basis.swapaxes(1, 2)
        return 2.0 * (V @ (divided * (Vt @ d_exponential @ V)) @ Vt)[:, self.i, self.j]


def association_of(correlation: Array) -> Array:
    """The off-diagonal of H that gives about this correlation matrix."""
    roots, basis = np.linalg.eigh(correlation)
    logarithm = (basis * np.log(np.maximum(roots, 0.03))) @ basis.T
    return logarithm[channel_pairs(len(correlation))]
