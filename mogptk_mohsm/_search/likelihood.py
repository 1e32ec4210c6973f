"""The Gaussian likelihood at the true inputs, exact or in blocks, as the search's objective."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._inference.neighbours import long_delays, time_blocks
from .._inference.shared_loss import Observed, Setting, SharedLoss
from .._native import lapack, threads
from .._native.blocks import Block, cholesky, serial_loss
from .._native.covariance import Covariance, zero_gradient
from .._types import Array
from .candidate import PRIORS, Candidate, Masks
from .problem import Problem
from .realise import Gradient, Realised

_JITTER = 1e-8
_PROBES = 8
_THINNED = 400  # points
_BLOCK, _NEIGHBOURS = 112, 128
# Up to so many points are one block: as a rule, and if thorough or with several input dimensions.
_EXACT, _EXACT_AT_MOST = 720, 1200


def factored(model: Realised, block: Block) -> tuple[Covariance, Array]:
    covariance = Covariance(model.terms, block.points)
    return covariance, cholesky(covariance, model.point_noise[block.rows], _JITTER)


def _observed(problem: Problem, blocks: Sequence[Block]) -> Observed:
    return Observed(problem.channel, problem.y, problem.known_variance, blocks, _JITTER)


def _tiles_of_space(x: Array, rows: Array, size: int) -> list[Array]:
    """The rows, halved along the widest dimension until no part is larger than `size`."""
    if len(rows) <= size:
        return [rows]
    order = rows[np.argsort(x[rows, np.ptp(x[rows], axis=0).argmax()], kind="stable")]
    return [part for half in np.array_split(order, 2) for part in _tiles_of_space(x, half, size)]


class Likelihood:
    def __init__(self, problem: Problem, blocks: list[Block], backend: str | None = None) -> None:
        """With a backend, the cluster's workers share the blocks of each call."""
        self.blocks = blocks
        self.scored = np.concatenate([block.rows[block.given :] for block in blocks])
        self.cluster = SharedLoss(_observed(problem, blocks), backend) if backend else None

    @classmethod
    def of(
        cls, problem: Problem, most: int, thorough: bool = False, near: Candidate | None = None
    ) -> "Likelihood":
        """Of all the points, or of an even sample of blocks with about `most` of them.

        The blocks follow the delays of the candidate `near`.
        """
        channel, x, rows = problem.channel, problem.x, np.arange(len(problem.y))
        if problem.D > 1:
            parts = _tiles_of_space(
                x, rows, _EXACT_AT_MOST if len(rows) <= _EXACT_AT_MOST else _EXACT_AT_MOST // 3
            )
            blocks = [Block.of(channel, x, part) for part in parts[:: -(-len(rows) // most)]]
        elif len(rows) <= (_EXACT_AT_MOST if thorough else _EXACT):
            blocks = [Block.of(channel, x, rows)]
        else:
            delay = None if near is None else long_delays(near["delay"][:, 0], 1.0)
            shift = None if delay is None else delay * problem.spacing[0]
            blocks = time_blocks(channel, x, _BLOCK, _NEIGHBOURS, most, shift)
        return cls(problem, blocks)

    def __call__(self, model: Realised) -> tuple[float, Gradient]:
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

    def value(self, model: Realised) -> float:
        """Without the gradient, and infinite if the covariance cannot be factored."""
        try:
            parts = self.blocks, model.terms, model.point_noise, model.residual
            return serial_loss(*parts, _JITTER, gradient=False).value
        except np.linalg.LinAlgError:
            return np.inf

    def probes(self, model: Realised) -> Iterator[Gradient]:
        """For independent a, b ~ N(0, K⁻¹), aᵀ ∂K b / √2 is one, and needs no inverse."""
        blocks = self.blocks[:: max(len(self.blocks) // _PROBES, 1)]
        each = -(-_PROBES // len(blocks))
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

    def weighted_residuals(self, model: Realised, draws: int) -> Array:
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

    def surprises(self, model: Realised) -> Array:
        """About what the other points leave unexplained of each, or NaN if it is in no block.

        It is α in units of y, so an uncertain point counts for less.
        """
        alpha, channel = self.weighted_residuals(model, 8), model.problem.channel
        seen = alpha[1] != 0.0
        count = np.bincount(channel, seen)
        precision = np.bincount(channel, np.square(alpha[1:]).mean(0)) / np.maximum(count, 1)
        return np.where(seen, alpha[0] / (precision[channel] + 1e-300), np.nan)

    def hidden(self, candidate: Candidate) -> Masks:
        return {}

    def seconds(self, candidate: Candidate) -> float:
        size = np.array([len(block.rows) for block in self.blocks])
        return 1e-3 + float(np.sum(size**2 * (2.5e-9 * len(candidate) + 5e-11 * size)))


class SlowLikelihood(Likelihood):
    """Of points thinned evenly over the whole range, which show the slow components alone."""

    def __init__(self, problem: Problem) -> None:
        order, self.problem = np.lexsort((problem.x[:, 0], problem.channel)), problem
        rows = order[np.linspace(0, len(order) - 1, _THINNED).round().astype(int)]
        super().__init__(problem, [Block.of(problem.channel, problem.x, np.unique(rows))])

    def hidden(self, candidate: Candidate) -> Masks:
        apart = self.problem.M / _THINNED
        fast = candidate.oscillates | (
            candidate.lengths(self.problem) * self.problem.spacing[0] < apart
        )
        masks: Masks = {name: name != "level" for name in PRIORS}
        for name in ("log_size", "log_size_dev", "loading", "log_variance", "coherence"):
            masks[name] = fast.reshape(-1, *[1] * (candidate[name].ndim - 1))
        return masks
