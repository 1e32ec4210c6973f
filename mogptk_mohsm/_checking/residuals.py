"""Each training point against what the others predict for it."""

import numpy as np
import pandas as pd
import torch

from .._base.types import Array
from .._inference import predictive
from .._inference.base import BaseSolver
from .._inference.choice import EXACT_LIMIT
from .._inference.neighbours import Timeline
from .._kernels.mixtures import has_terms
from .._native import lapack
from .._native.blocks import Block, cholesky
from .._native.covariance import Covariance
from .._parallel import threads
from .._prediction.shaping import transformer
from .._prediction.summaries import located
from .._prediction.view import ModelView
from .._search.objectives.likelihood import tiles_of_space


@torch.no_grad()
def leave_one_out(solver: BaseSolver, reach: int = 1) -> tuple[Array, Array]:
    """Each point's error given the points around it, and its standard deviation. `reach` scales
    how many those are."""
    X, residual, noise = (
        t.cpu().double().numpy() for t in (solver.X, solver.residual(), solver.training_noise())
    )
    terms = solver.kernel.terms().numpy() if has_terms(solver.kernel) else None
    channel, M, jitter = X[:, 0].astype(int), solver.kernel.output_dims, max(solver.jitter, 1e-8)
    found = np.empty((2, len(X)))

    def fill(part: tuple[Array, Array]) -> None:
        block = Block.of(channel, X[:, 1:], part[1])
        if terms is not None:
            factor = cholesky(Covariance(terms, block.points), noise[block.rows], jitter)
        else:
            K = solver.kernel(solver.X[block.rows]).numpy(force=True) + np.diag(noise[block.rows])
            lapack.factorise(factor := np.triu(K + jitter * np.diag(K.diagonal())))
        alpha = lapack.solve(factor, lapack.solve(factor, residual[block.rows]), transposed=True)
        own, precision = np.isin(block.rows, part[0]), lapack.inverse_diagonal(factor)
        found[:, block.rows[own]] = (alpha / precision)[own], precision[own] ** -0.5

    if X.shape[1] > 2:
        parts = [(own, own) for own in tiles_of_space(X[:, 1:], np.arange(len(X)), EXACT_LIMIT)]
    else:
        timeline, parts = Timeline(channel, X[:, 1], () if terms is None else terms.periods), []
        size, margin = max(96 * reach, 4 * M), max(32 * reach, 3 * M)
        for start in range(0, len(X), size):
            near = timeline.order[max(start - margin, 0) : start + size + margin]
            near = timeline.with_cycles(near, channel[near], X[near, 1], 1)
            parts.append((timeline.order[start : start + size], near))
    threads.each(fill, parts)
    return found[0], found[1]


def residuals(model: ModelView) -> pd.DataFrame:
    """Each training point against what the points around it predict, under the best kernel.

    Returns
    -------
    DataFrame
        time, channel, value, expected, and residual: the leave-one-out error in its own standard
        deviations, before any transform is undone. It is about standard normal if the model is
        right. Outliers are left out.
    """
    solver = model.gpr
    if not (isinstance(solver, BaseSolver) and predictive.is_gaussian(solver)):
        raise ValueError("residuals need Gaussian noise, and one of MOGPTK's inferences or Vecchia")
    error, sd = leave_one_out(solver, reach=4)
    rows, y = solver.X.cpu().double().numpy(), solver.y[:, 0].cpu().double().numpy()
    columns = np.array([y, y - error])
    for j in np.unique(rows[:, 0]).astype(int).tolist():
        x, back = model._clock.to_own(j, rows[own := rows[:, 0] == j, 1:]), transformer(model, j)
        # An observed value may lie outside the bounds that predictions keep to.
        unbounded = transformer(model, j, bounds=False)
        columns[:, own] = unbounded.backward(columns[0, own], x), back.backward(columns[1, own], x)
    return located(model, rows).assign(value=columns[0], expected=columns[1], residual=error / sd)
