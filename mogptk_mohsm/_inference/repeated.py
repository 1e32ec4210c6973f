"""The likelihood of repeated trials, which are independent given the kernel."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import mogptk
import numpy as np
import torch

from .._base.types import Array, Inference
from .._native.blocks import Block
from .base import Parts
from .choice import EXACT_LIMIT, build, vecchia_for
from .exact import Exact


class TrialPoints(NamedTuple):
    """One trial's training points, channel after channel."""

    X: Array  # rows of a channel's number and the time within the trial
    y: Array
    known_variance: Array  # from error bars


class SummedTrials(Exact):
    """The sum of the trials' log marginal likelihoods, under the hyperparameters of a solver.

    It shares that solver's kernel, noise and mean, so training the one trains the other. Its
    blocks never join two trials. It is not for prediction, which needs one trial's points alone.
    """

    def __init__(
        self,
        solver: Exact,
        trials: Sequence[TrialPoints],
        blocks_of: Callable[[Exact, TrialPoints], list[Block]],
    ) -> None:
        """`blocks_of` returns the blocks of one trial, given the solver."""
        X, y, known = map(np.concatenate, zip(*trials, strict=True))
        super().__init__(
            Parts(
                solver.kernel, X, y[:, None], solver.likelihood, solver.mean, solver.jitter, known
            )
        )
        self.tuned, self.backend = solver.tuned, solver.backend
        sizes = [len(trial.y) for trial in trials]
        self._trial_of_point = np.repeat(np.arange(len(trials)), sizes)
        self._blocks = [
            block._replace(rows=block.rows + first)
            for trial, first in zip(trials, np.cumsum([0, *sizes[:-1]]), strict=True)
            for block in blocks_of(solver, trial)
        ]

    def blocks(self) -> list[Block]:
        return self._blocks

    def require_memory(self) -> None:
        """Do nothing, since no matrix is larger than one trial's solver needs."""

    @torch.no_grad()
    def log_likelihoods(self) -> Array:
        """Return each trial's log marginal likelihood.

        Blocks at the same times of different trials have one covariance, which is factored once.
        """
        evidence, alike = self.evidence(), defaultdict(list)
        design = np.column_stack([self.X.cpu(), self.known_variance.cpu()])
        for block in self._blocks:
            alike[block.given, design[block.rows].tobytes()].append(block.rows)
        totals = np.zeros(self._trial_of_point[-1] + 1)
        for (given, _), listed in alike.items():
            rows = np.array(listed)
            X, noise = self.X[rows[0]], evidence.noise[rows[0]]
            factor = self._cholesky(evidence.K(X, X) + torch.diag(noise), add_jitter=True)
            residuals = evidence.residual[torch.as_tensor(rows.T)]
            white = torch.linalg.solve_triangular(factor, residuals, upper=False)
            by_point = factor.diagonal().log()[:, None] + 0.5 * (white**2 + math.log(math.tau))
            np.subtract.at(totals, self._trial_of_point[rows[:, 0]], by_point[given:].sum(0).cpu())
        return totals


def short_blocks(solver: Exact, trial: TrialPoints) -> list[Block]:
    """Return Vecchia's blocks of a trial, or one exact block where that costs no more."""
    channel, x = trial.X[:, 0].astype(np.int64), trial.X[:, 1:]
    size = vecchia_for(solver.kernel.output_dims)
    if len(x) <= 2 * (size.block + size.neighbours):
        return [Block.of(channel, x, np.arange(len(x)))]
    return blocks_under(size, solver, trial)


def blocks_under(inference: Inference | None, solver: Exact, trial: TrialPoints) -> list[Block]:
    """Return the blocks that a model of this trial alone has under an inference."""
    if inference is None and len(trial.y) > EXACT_LIMIT:
        inference = vecchia_for(solver.kernel.output_dims)
    single = build(
        inference or mogptk.Exact(), solver.kernel, trial.X, trial.y[:, None], None, solver.mean
    )
    single.require_memory()
    blocks: list[Block] = single.blocks()
    return blocks
