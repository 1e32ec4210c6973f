"""The held-out predictor's closed form for single points (Rasmussen and Williams 2006, §5.4.2)."""

import numpy as np
import torch

from .._base.types import Array
from .._inference.base import BaseSolver
from .._inference.choice import EXACT_LIMIT
from .._inference.cycles import cycles_help_at_readings
from .._inference.neighbours import Timeline, tiles_of_space
from .._kernels.mixtures import bank_of, has_terms
from .._native import lapack
from .._native.blocks import Block, cholesky
from .._native.covariance import Covariance
from .._parallel import threads

# A block scores so many points in order of time, with a margin of further ones on either side.
_BLOCK_POINTS = 96
_MARGIN_POINTS = 32


@torch.no_grad()
def leave_one_out(solver: BaseSolver, reach: int = 1) -> tuple[Array, Array]:
    """Return each training point's error given the points around it, and its standard deviation.

    `reach` scales the number of points around it.
    """
    tensors = solver.X, solver.residual(), solver.training_noise()
    X, residual, noise = (tensor.cpu().double().numpy() for tensor in tensors)
    terms = solver.kernel.terms().numpy() if has_terms(solver.kernel) else None
    bank = bank_of(solver.kernel)
    terms = terms if bank is None or terms is None else bank.kept_of(terms)
    channel, jitter = X[:, 0].astype(int), max(solver.jitter, 1e-8)
    error, sd = np.empty((2, len(X)))

    def score(part: tuple[Array, Array]) -> None:
        scored, neighbourhood = part
        block = Block.of(channel, X[:, 1:], neighbourhood)
        if terms is not None:
            windows = bank and bank.numeric.upper_triangle(channel[block.rows], X[block.rows, 1])
            factor = cholesky(Covariance(terms, block.points), noise[block.rows], jitter, windows)
        else:
            K = solver.kernel(solver.X[block.rows]).numpy(force=True) + np.diag(noise[block.rows])
            factor = np.triu(K + jitter * np.diag(K.diagonal()))
            lapack.factorise(factor)
        alpha = lapack.solve(factor, lapack.solve(factor, residual[block.rows]), transposed=True)
        precision = lapack.inverse_diagonal(factor)
        is_scored = np.isin(block.rows, scored)
        error[block.rows[is_scored]] = (alpha / precision)[is_scored]
        sd[block.rows[is_scored]] = precision[is_scored] ** -0.5

    if X.shape[1] > 2:
        parts = [(tile, tile) for tile in tiles_of_space(X[:, 1:], np.arange(len(X)), EXACT_LIMIT)]
    else:
        timeline = Timeline(channel, X[:, 1], () if terms is None else terms.periods)
        size = max(_BLOCK_POINTS * reach, 4 * solver.kernel.output_dims)
        margin = max(_MARGIN_POINTS * reach, 3 * solver.kernel.output_dims)
        needs_cycles = terms is not None and cycles_help_at_readings(terms, timeline, X, noise)
        parts = []
        for start in range(0, len(X), size):
            near = timeline.order[max(start - margin, 0) : start + size + margin]
            if needs_cycles:
                near = timeline.with_cycles(near, channel[near], X[near, 1], 1)
            parts.append((timeline.order[start : start + size], near))
    threads.each(score, parts)
    return error, sd
