"""This module computes the Gaussian marginal likelihood at the true inputs, exactly or in blocks.

Blocks in time are conditioned on earlier neighbours, after Vecchia (1988), "Estimation and model
identification for continuous spatial processes", and Stein, Chi and Welty (2004).
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.types import Array
from ..._inference.neighbours import block_seconds, long_delays, tiles_of_space, time_blocks
from ..._inference.shared_loss import Observed, Setting, SharedLoss
from ..._native import lapack
from ..._native.blocks import Block, cholesky, serial_loss
from ..._native.covariance import Covariance, zero_gradient
from ..._parallel import threads
from ..background import Kernel
from ..candidate.candidate import PRIORS, Candidate, Masks
from ..candidate.parameters import Gradient, KernelParameters
from ..problem import Problem
from .objective import PROBES, Objective

# This is MOGPTK's default jitter, so that the search scores the same model that predicts.
_JITTER = 1e-8
# A block has this many points and as many neighbours, which about minimises the cost per point.
BLOCK = 120
# A thinned data set has at least this many points. Their Cholesky factor costs two blocks' time.
_THINNED_POINTS = 300
# It also keeps this many points per channel, since a trend trained on fewer spoils the fills.
_MIN_THINNED_PER_CHANNEL = 20


def factored(model: Kernel, block: Block) -> tuple[Covariance, Array]:
    """Return a block's covariance, and its Cholesky factor with the noise added."""
    covariance = Covariance(model.terms, block.points)
    noise = model.point_noise[block.rows]
    return covariance, cholesky(covariance, noise, _JITTER, block.background)


def _observed(problem: Problem, blocks: Sequence[Block]) -> Observed:
    return Observed(problem.channel, problem.y, problem.known_variance, blocks, _JITTER)


def shift_of(problem: Problem, candidate: Candidate) -> Array | None:
    """Return the channels' delays if they are long enough to change the neighbours, else None."""
    return long_delays(candidate["delay"][:, 0] * problem.step, problem.step)


class Likelihood(Objective):
    """This objective sums the conditional Gaussian likelihoods of blocks; one block is exact."""

    def __init__(self, problem: Problem, blocks: list[Block], backend: str | None = None) -> None:
        """Store the blocks. With a backend, the cluster's workers share them in each call."""
        self.blocks = blocks
        self.distributed = backend is not None
        self.scored = np.concatenate([block.rows[block.given :] for block in blocks])
        self.cluster = SharedLoss(_observed(problem, blocks), backend) if backend else None
        self.shift: Array | None = None

    @classmethod
    def exact(cls, problem: Problem) -> "Likelihood":
        """Return the exact likelihood, which has all the points in one block."""
        return cls(problem, [Block.of(problem.channel, problem.x, np.arange(len(problem.y)))])

    @classmethod
    def in_blocks(
        cls, problem: Problem, near: Candidate, most: int, backend: str | None = None
    ) -> "Likelihood":
        """Return the likelihood of an evenly spread sample of blocks with about `most` points.

        The neighbours are chosen to suit the delays and the seasons of the candidate `near`.
        """
        channel, x, N = problem.channel, problem.x, len(problem.y)
        if problem.D > 1:
            stride = math.ceil(N / most)
            parts = tiles_of_space(x, np.arange(N), 3 * BLOCK)[::stride]
            return cls(problem, [Block.of(channel, x, part) for part in parts], backend)
        shift = shift_of(problem, near)
        sample = most if most < N else None
        periods = near.periods * problem.step
        blocks = time_blocks(channel, x, BLOCK, BLOCK, sample, shift, periods)
        likelihood = cls(problem, blocks, backend)
        likelihood.shift = np.zeros(problem.M) if shift is None else shift
        return likelihood

    def near(self, model: KernelParameters) -> "Likelihood":
        """Return the likelihood with new blocks if the model's delays have moved far.

        A sample of blocks is kept, since another sample would score other points.
        """
        problem = model.problem
        N = len(problem.y)
        if self.shift is None or self.distributed or len(self.scored) < N:
            return self
        moved = model.candidate["delay"][:, 0] * problem.step - self.shift
        if long_delays(moved, problem.step) is None:
            return self
        return Likelihood.in_blocks(problem, model.candidate, N)

    def __call__(self, model: KernelParameters) -> tuple[float, Gradient]:
        problem = model.problem
        shared = self.cluster or SharedLoss(_observed(problem, self.blocks))
        setting = Setting(model.terms, model.noise, model.values["level"])
        if len(self.blocks) > 1:
            loss = shared(setting)
        else:
            with threads.one_core():  # Otherwise rounding would depend on the number of cores.
                loss = shared(setting)
        d_noise = np.bincount(problem.channel, loss.d_noise)
        d_residual = np.bincount(problem.channel, loss.d_residual)
        return loss.value, Gradient(loss.d_terms, d_noise, -d_residual)

    def value(self, model: KernelParameters) -> float:
        try:
            loss = serial_loss(
                self.blocks, model.terms, model.point_noise, model.residual, _JITTER, gradient=False
            )
            return loss.value
        except np.linalg.LinAlgError:
            return np.inf

    def probes(self, model: KernelParameters) -> Iterator[Gradient]:
        """Yield the probes aᵀ ∂K b / √2 for independent a, b ~ N(0, K⁻¹), which need no inverse."""
        blocks = self.blocks[:: max(len(self.blocks) // PROBES, 1)]
        per_block = math.ceil(PROBES / len(blocks))
        weight = np.sqrt(len(self.blocks) / (2 * per_block * len(blocks)))

        def block_probes(number: int) -> list[Gradient]:
            block = blocks[number]
            M = model.problem.M
            channel = model.problem.channel[block.rows]
            covariance, factor = factored(model, block)
            rng = np.random.default_rng([model.problem.seed, number])
            signs = rng.choice([-1.0, 1.0], (2 * per_block, len(factor)))
            # The information among the conditioning points counts in the blocks that score them.
            signs[:per_block, : block.given] = 0.0
            signs[per_block:, : block.given] *= np.sqrt(2.0)
            draws = lapack.solve(factor, signs, transposed=True)
            d_covariance = factor  # The factor is no longer needed, so its memory is reused.
            gradients = []
            for a, b in zip(weight * draws[:per_block], draws[per_block:], strict=True):
                d_covariance[:] = 0.0
                lapack.subtract_outer(d_covariance, a, b)
                np.fill_diagonal(d_covariance, -a * b)
                d_terms = zero_gradient(model.terms)
                covariance.gradient(d_covariance, d_terms)
                d_noise = -np.bincount(channel, a * b, M)
                d_level = np.bincount(channel, 2**0.5 * a, M)
                gradients.append(Gradient(d_terms, d_noise, d_level))
            return gradients

        for gradients in threads.each(block_probes, range(len(blocks))):
            yield from gradients

    def weighted_residuals(self, model: Kernel, draws: int) -> Array:
        """Return α = K⁻¹y in the first row, followed by `draws` samples of α under the model."""
        rng = np.random.default_rng(model.problem.seed)
        alpha = np.zeros((1 + draws, len(model.problem.y)))
        for block in self.blocks:
            factor = factored(model, block)[1]
            white = rng.standard_normal((1 + draws, len(factor)))
            white[0] = lapack.solve(factor, model.residual[block.rows])
            white[:, : block.given] = 0.0
            alpha[:, block.rows] += lapack.solve(factor, white, transposed=True)
        return alpha

    def loo_residuals(self, model: KernelParameters) -> Array:
        """Return each point's approximate leave-one-out residual, or NaN if it is in no block.

        This is α over its channel's mean precision, so an uncertain point counts for less.
        """
        alpha = self.weighted_residuals(model, PROBES)
        channel = model.problem.channel
        seen = alpha[1] != 0.0
        count = np.bincount(channel, seen)
        precision = np.bincount(channel, np.square(alpha[1:]).mean(0)) / np.maximum(count, 1)
        return np.where(seen, alpha[0] / (precision[channel] + 1e-300), np.nan)

    def seconds(self, candidate: Candidate) -> float:
        return block_seconds(np.array([len(block.rows) for block in self.blocks]), len(candidate))


class Thinned(Likelihood):
    """This likelihood scores an even subsample of points, which shows only slow components."""

    refines = False

    def __init__(self, problem: Problem) -> None:
        order = np.lexsort((problem.x[:, 0], problem.channel))
        count = max(_THINNED_POINTS, _MIN_THINNED_PER_CHANNEL * problem.M)
        rows = np.unique(order[np.linspace(0, len(order) - 1, count).round().astype(int)])
        # A wide table is scored in groups of channels, so that the cost stays linear in its width.
        groups = np.array_split(rows, max(len(rows) // _THINNED_POINTS, 1))
        super().__init__(problem, [Block.of(problem.channel, problem.x, group) for group in groups])
        # This is the distance between a channel's remaining points, or None if all points remain.
        self.spacing = problem.M / count if len(rows) < len(order) else None

    def hidden(self, candidate: Candidate) -> Masks:
        if self.spacing is None:
            return {}
        # A lengthscale must span a few of the remaining points to be seen.
        fast = ~candidate.broad | (candidate.lengths < 3 * self.spacing)
        masks: Masks = {name: name != "level" for name in PRIORS}
        for name in ("log_size", "log_size_dev", "loading", "log_variance", "coherence"):
            trailing_axes = (1,) * (candidate[name].ndim - 1)
            masks[name] = fast.reshape(-1, *trailing_axes)
        return masks
