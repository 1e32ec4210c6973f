"""This module maps unconstrained numbers to correlation matrices, and gradients back."""

from functools import cache

import numpy as np

from .._base.types import Array


@cache
def channel_pairs(M: int) -> tuple[Array, ...]:
    """Return the indices (i, j) of all pairs of M channels with i < j."""
    return np.triu_indices(M, 1)


class Correlation:
    """The matrix ρ is exp(H) scaled to a unit diagonal, for a symmetric H with a zero diagonal.

    Any H gives a correlation matrix, no channel is special, and for two channels H is Fisher's z.
    This follows Archakov and Hansen (2021), "A new parametrization of correlation matrices".
    """

    def __init__(self, off_diagonal: Array, M: int) -> None:
        self.i, self.j = channel_pairs(M)
        H = np.zeros((len(off_diagonal), M, M))
        H[:, self.j, self.i] = off_diagonal
        eigenvalues, self.eigenvectors = np.linalg.eigh(H)
        self.eigenvalues = eigenvalues - eigenvalues[:, -1:]
        exponential = (
            self.eigenvectors * np.exp(self.eigenvalues)[:, None]
        ) @ self.eigenvectors.swapaxes(1, 2)
        self.diagonal = np.einsum("kii->ki", exponential)
        self.norm = np.sqrt(self.diagonal[:, :, None] * self.diagonal[:, None])
        self.matrix = exponential / self.norm

    def backward(self, d_matrix: Array) -> Array:
        """Return the gradient for the off-diagonal of H, given the gradient for ρ."""
        d_matrix = 0.5 * (d_matrix + d_matrix.swapaxes(1, 2))
        d_exponential = d_matrix / self.norm
        np.einsum("kii->ki", d_exponential)[...] -= (d_matrix * self.matrix).sum(2) / self.diagonal
        # In the eigenbasis, the derivative of exp is the divided difference of its eigenvalues.
        a, b = self.eigenvalues[:, :, None], self.eigenvalues[:, None]
        gap = np.abs(a - b) + 1e-300
        divided = np.exp(np.maximum(a, b)) * -np.expm1(-gap) / gap
        V = self.eigenvectors
        Vt = V.swapaxes(1, 2)
        return 2.0 * (V @ (divided * (Vt @ d_exponential @ V)) @ Vt)[:, self.i, self.j]


def association_of(correlation: Array) -> Array:
    """Return the off-diagonal of an H that gives approximately this correlation matrix."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    logarithm = (eigenvectors * np.log(np.maximum(eigenvalues, 0.03))) @ eigenvectors.T
    return logarithm[channel_pairs(len(correlation))]
