"""The Gaussian log likelihood as a sum over blocks, with its analytic gradient.

Exact inference is one block. Independent channels are a block each. Vecchia's approximation
is many blocks, each conditioned on some earlier points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.terms import DIFFERENTIABLE, Terms
from .._base.types import Array
from . import lapack
from .covariance import Covariance, zero_gradient
from .features import Points


class Block(NamedTuple):
    """The points `rows`, of which the first `given` are only conditioned on."""

    rows: Array
    given: int
    points: Points
    background: Array | None = None  # the upper triangle of a covariance that is added

    @classmethod
    def of(cls, channel: Array, x: Array, own: Array, given: Array | None = None) -> "Block":
        groups = [own] if given is None else [given, own]
        index = np.concatenate([g[np.argsort(channel[g], kind="stable")] for g in groups])
        return cls(index, len(index) - len(own), Points.of(channel[index], x[index]))


class Loss(NamedTuple):
    """A negative log likelihood, and its gradient for the terms and for each point."""

    value: float
    d_terms: Terms[Array]
    d_noise: Array
    d_residual: Array


def cholesky(
    covariance: Covariance, noise: Array, jitter: float, background: Array | None = None
) -> Array:
    """The factor of K + diag(noise). Jitter is relative to each entry, as scales may differ."""
    matrix = covariance.matrix()
    if background is not None:
        matrix += background
    np.fill_diagonal(matrix, (matrix.diagonal() + noise) * (1.0 + jitter))
    lapack.factorise(matrix)
    return matrix


def own_precision_root(factor: Array, given: int) -> Array:
    """The rows of L⁻¹ that belong to a block's own points."""
    return lapack.solve(factor, np.eye(len(factor) - given, len(factor), given), transposed=True)


def _add_block(
    terms: Terms[Array],
    block: Block,
    noise: Array,
    residual: Array,
    jitter: float,
    into: Loss | None,
) -> float:
    covariance, given = Covariance(terms, block.points), block.given
    matrix = cholesky(covariance, noise[block.rows], jitter, block.background)
    white = lapack.solve(matrix, residual[block.rows])
    own = white[given:]
    value = np.log(matrix.diagonal()[given:]).sum() + 0.5 * (
        own @ own + len(own) * math.log(math.tau)
    )
    if into is None:
        return float(value)

    # The gradient is ½ tr(W ∂K), where W is K⁻¹ − ααᵀ less the same for the given points alone.
    # W overwrites the factor, so that one matrix is all the memory it takes.
    halfway = white.copy()
    halfway[given:] *= 0.5
    white[:given] = 0.0
    alpha = lapack.solve(matrix, white, transposed=True)
    lapack.solve(matrix, halfway, transposed=True)
    if given:
        lapack.gram(own_precision_root(matrix, given), matrix)
    else:
        lapack.invert(matrix)
    lapack.subtract_outer(matrix, alpha, halfway)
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
    """The loss of `blocks`, given every point's noise variance and residual."""
    loss = Loss(0.0, zero_gradient(terms), np.zeros_like(noise), np.zeros_like(noise))
    into = loss if gradient else None
    value = sum(_add_block(terms, block, noise, residual, jitter, into) for block in blocks)
    return loss._replace(value=value)


def add_losses(losses: Sequence[Loss]) -> Loss:
    first, *others = losses
    for other in others:
        for field in range(DIFFERENTIABLE):
            np.add(first.d_terms[field], other.d_terms[field], out=first.d_terms[field])
        np.add(first.d_terms.season, other.d_terms.season, out=first.d_terms.season)
        np.add(first.d_noise, other.d_noise, out=first.d_noise)
        np.add(first.d_residual, other.d_residual, out=first.d_residual)
    return first._replace(value=sum(loss.value for loss in losses))
