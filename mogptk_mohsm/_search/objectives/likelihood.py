"""The Gaussian likelihood at the true inputs: exact, or in blocks.

Blocks in time are conditioned on earlier neighbours, after Vecchia (1988), "Estimation and model
identification for continuous spatial processes", and Stein, Chi and Welty (2004).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.types import Array
from ..._inference.neighbours import long_delays, time_blocks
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

_JITTER = 1e-8  # MOGPTK's default, so that the search scores the model that predicts
BLOCK = 120  # points, and as many neighbours: about where a point costs least
_THINNED = 300  # points that can be factored at once for the price of two blocks


def factored(model: Kernel, block: Block) -> tuple[Covariance, Array]:
    covariance = Covariance(model.terms, block.points)
    return covariance, cholesky(
        covariance, model.point_noise[block.rows], _JITTER, block.background
    )


def _observed(problem: Problem, blocks: Sequence[Block]) -> Observed:
    return Observed(problem.channel, problem.y, problem.known_variance, blocks, _JITTER)


def tiles_of_space(x: Array, rows: Array, size: int) -> list[Array]:
    """The rows, halved along the widest dimension until no part is larger than `size`."""
    if len(rows) <= size:
        return [rows]
    order = rows[np.argsort(x[rows, np.ptp(x[rows], axis=0).argmax()], kind="stable")]
    return [part for half in np.array_split(order, 2) for part in tiles_of_space(x, half, size)]


def block_seconds(points: Array | int, components: int) -> float:
    """The nominal time of the loss and gradient of blocks of these sizes."""
    return 1e-3 + float(np.sum(np.square(points) * (2.5e-9 * components + 5e-11 * points)))


def shift_of(problem: Problem, candidate: Candidate) -> Array | None:
    """Each channel's delay, if these are so long that neighbours must be chosen by them."""
    return long_delays(candidate["delay"][:, 0] * problem.step, problem.step)


class Likelihood(Objective):
    def __init__(self, problem: Problem, blocks: list[Block], backend: str | None = None) -> None:
        """With a backend, the cluster's workers share the blocks of each call."""
        self.blocks, self.distributed = blocks, backend is not None
        self.scored = np.concatenate([block.rows[block.given :] for block in blocks])
        self.cluster = SharedLoss(_observed(problem, blocks), backend) if backend else None
        self.shift: Array | None = None

    @classmethod
    def exact(cls, problem: Problem) -> "Likelihood":
        return cls(problem, [Block.of(problem.channel, problem.x, np.arange(len(problem.y)))])

    @classmethod
    def in_blocks(
        cls, problem: Problem, near: Candidate, most: int, backend: str | None = None
    ) -> "Likelihood":
        """Of an even sample of blocks with about `most` points, following the delays of `near`."""
        channel, x, N = problem.channel, problem.x, len(problem.y)
        if problem.D > 1:
            parts = tiles_of_space(x, np.arange(N), 3 * BLOCK)[:: -(-N // most)]
            return cls(problem, [Block.of(channel, x, part) for part in parts], backend)
        shift = shift_of(problem, near)
        sample, periods = most if most < N else None, near.periods * problem.step
        blocks = time_blocks(channel, x, BLOCK, BLOCK, sample, shift, periods)
        likelihood = cls(problem, blocks, backend)
        likelihood.shift = np.zeros(problem.M) if shift is None else shift
        return likelihood

    def near(self, model: KernelParameters) -> "Likelihood":
        """Blocks are cut anew for other delays, unless they are a sample, which would change."""
        problem, N = model.problem, len(model.problem.y)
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
            with threads.one_core():  # or else rounding would depend on the number of cores
                loss = shared(setting)
        d_noise, d_residual = (
            np.bincount(problem.channel, d) for d in (loss.d_noise, loss.d_residual)
        )
        return loss.value, Gradient(loss.d_terms, d_noise, -d_residual)

    def value(self, model: KernelParameters) -> float:
        try:
            parts = self.blocks, model.terms, model.point_noise, model.residual
            return serial_loss(*parts, _JITTER, gradient=False).value
        except np.linalg.LinAlgError:
            return np.inf

    def probes(self, model: KernelParameters) -> Iterator[Gradient]:
        """For independent a, b ~ N(0, K⁻¹), aᵀ ∂K b / √2 is one, and needs no inverse."""
        blocks = self.blocks[:: max(len(self.blocks) // PROBES, 1)]
        each = -(-PROBES // len(blocks))
        weight = np.sqrt(len(self.blocks) / (2 * each * len(blocks)))

        def of_block(number: int) -> list[Gradient]:
            block, M = blocks[number], model.problem.M
            (covariance, factor), channel = (
                factored(model, block),
                model.problem.channel[block.rows],
            )
            signs = np.random.default_rng([model.problem.seed, number]).choice(
                [-1.0, 1.0], (2 * each, len(factor))
            )
            # Leave out what the given points say among themselves; they count in their own block.
            signs[:each, : block.given] = 0.0
            signs[each:, : block.given] *= np.sqrt(2.0)
            draws, gradients = lapack.solve(factor, signs, transposed=True), []
            for a, b in zip(weight * draws[:each], draws[each:], strict=True):
                factor[:], d_terms = 0.0, zero_gradient(model.terms)
                lapack.subtract_outer(factor, a, b)
                np.fill_diagonal(factor, -a * b)
                covariance.gradient(factor, d_terms)
                gradients.append(
                    Gradient(
                        d_terms,
                        -np.bincount(channel, a * b, M),
                        np.bincount(channel, 2**0.5 * a, M),
                    )
                )
            return gradients

        for gradients in threads.each(of_block, range(len(blocks))):
            yield from gradients

    def weighted_residuals(self, model: Kernel, draws: int) -> Array:
        """α = K⁻¹y in the first row, and `draws` rows of what it could be under the model."""
        rng = np.random.default_rng(model.problem.seed)
        out = np.zeros((1 + draws, len(model.problem.y)))
        for block in self.blocks:
            factor = factored(model, block)[1]
            white = rng.standard_normal((1 + draws, len(factor)))
            white[0] = lapack.solve(factor, model.residual[block.rows])
            white[:, : block.given] = 0.0
            out[:, block.rows] += lapack.solve(factor, white, transposed=True)
        return out

    def loo_residuals(self, model: KernelParameters) -> Array:
        """About each point's leave-one-out residual, or NaN if it is in no block.

        It is α in units of y, so an uncertain point counts for less.
        """
        alpha, channel = self.weighted_residuals(model, PROBES), model.problem.channel
        seen = alpha[1] != 0.0
        count = np.bincount(channel, seen)
        precision = np.bincount(channel, np.square(alpha[1:]).mean(0)) / np.maximum(count, 1)
        return np.where(seen, alpha[0] / (precision[channel] + 1e-300), np.nan)

    def seconds(self, candidate: Candidate) -> float:
        return block_seconds(np.array([len(block.rows) for block in self.blocks]), len(candidate))


class Thinned(Likelihood):
    """Of points thinned evenly over the whole range, which show the slow components alone."""

    refines = False

    def __init__(self, problem: Problem) -> None:
        order = np.lexsort((problem.x[:, 0], problem.channel))
        rows = np.unique(order[np.linspace(0, len(order) - 1, _THINNED).round().astype(int)])
        super().__init__(problem, [Block.of(problem.channel, problem.x, rows)])
        self.apart = problem.M / _THINNED if len(rows) < len(order) else None

    def hidden(self, candidate: Candidate) -> Masks:
        if self.apart is None:
            return {}
        fast = ~candidate.broad | (candidate.lengths < 3 * self.apart)  # a few points each
        masks: Masks = {name: name != "level" for name in PRIORS}
        for name in ("log_size", "log_size_dev", "loading", "log_variance", "coherence"):
            masks[name] = fast.reshape(-1, *[1] * (candidate[name].ndim - 1))
        return masks
