"""This module sums the Gaussian log likelihood over blocks, with its analytic gradient.

Exact inference is one block. Independent channels are a block each. Vecchia's approximation
is many blocks, each conditioned on some earlier points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.terms import N_DIFFERENTIABLE, Terms
from .._base.types import Array
from . import lapack
from .covariance import Covariance, zero_gradient
from .features import Points


class Block(NamedTuple):
    """A block holds the points `rows`, of which the first `given` are only conditioned on."""

    rows: Array
    given: int
    points: Points
    background: Array | None = None  # the upper triangle of a fixed covariance to add

    @classmethod
    def of(cls, channel: Array, x: Array, targets: Array, given: Array | None = None) -> "Block":
        """Return the block that predicts the rows `targets` from the rows `given`."""
        groups = [targets] if given is None else [given, targets]
        rows = np.concatenate([g[np.argsort(channel[g], kind="stable")] for g in groups])
        return cls(rows, len(rows) - len(targets), Points.of(channel[rows], x[rows]))


class Loss(NamedTuple):
    """This is a negative log likelihood, with its gradient for the terms and for each point."""

    value: float
    d_terms: Terms[Array]
    d_noise: Array
    d_residual: Array


def cholesky(
    covariance: Covariance, noise: Array, jitter: float, background: Array | None = None
) -> Array:
    """Return the Cholesky factor of K + background + diag(noise).

    The jitter is relative to each diagonal entry, because the channels' scales may differ.
    """
    matrix = covariance.matrix()
    if background is not None:
        matrix += background
    np.fill_diagonal(matrix, (matrix.diagonal() + noise) * (1.0 + jitter))
    lapack.factorise(matrix)
    return matrix


def conditional_precision_root(factor: Array, given: int) -> Array:
    """Return the rows of L⁻¹ for a block's targets, which follow its `given` points."""
    return lapack.solve(factor, np.eye(len(factor) - given, len(factor), given), transposed=True)


def _add_block(
    terms: Terms[Array],
    block: Block,
    noise: Array,
    residual: Array,
    jitter: float,
    into: Loss | None,
) -> float:
    """Return one block's negative log likelihood, and add its gradient to `into` if given."""
    covariance = Covariance(terms, block.points)
    given = block.given
    matrix = cholesky(covariance, noise[block.rows], jitter, block.background)
    whitened = lapack.solve(matrix, residual[block.rows])
    innovations = whitened[given:]
    half_log_det = np.log(matrix.diagonal()[given:]).sum()
    value = half_log_det + 0.5 * (innovations @ innovations + len(innovations) * math.log(math.tau))
    if into is None:
        return float(value)

    # The gradient is ½ tr(W ∂K), where W is K⁻¹ − ααᵀ less the same for the given points alone.
    # W overwrites the factor, so that one matrix is all the memory it takes.
    half_weighted = whitened.copy()
    half_weighted[given:] *= 0.5
    whitened[:given] = 0.0
    alpha = lapack.solve(matrix, whitened, transposed=True)
    lapack.solve(matrix, half_weighted, transposed=True)
    if given:
        lapack.gram(conditional_precision_root(matrix, given), matrix)
    else:
        lapack.invert(matrix)
    lapack.subtract_outer(matrix, alpha, half_weighted)
    diagonal = matrix.diagonal() * (0.5 * (1.0 + jitter))
    np.fill_diagonal(matrix, diagonal)
    covariance.gradient(matrix, into.d_terms)
    into.d_noise[block.rows] += diagonal
    into.d_residual[block.rows] += alpha
    return float(value)


def serial_loss(
    blocks: Sequence[Block],
    terms: Terms[Array],
    noise: Array,
    residual: Array,
    jitter: float,
    gradient: bool = True,
) -> Loss:
    """Return the summed loss of `blocks`, given every point's noise variance and residual."""
    loss = Loss(0.0, zero_gradient(terms), np.zeros_like(noise), np.zeros_like(noise))
    into = loss if gradient else None
    value = sum(_add_block(terms, block, noise, residual, jitter, into) for block in blocks)
    return loss._replace(value=value)


def add_losses(losses: Sequence[Loss]) -> Loss:
    """Return the sum of the losses. The first one's gradients are overwritten with the sums."""
    first, *others = losses
    for other in others:
        for field in range(N_DIFFERENTIABLE):
            np.add(first.d_terms[field], other.d_terms[field], out=first.d_terms[field])
        np.add(first.d_terms.season, other.d_terms.season, out=first.d_terms.season)
        np.add(first.d_noise, other.d_noise, out=first.d_noise)
        np.add(first.d_residual, other.d_residual, out=first.d_residual)
    return first._replace(value=sum(loss.value for loss in losses))
