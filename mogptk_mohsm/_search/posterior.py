"""Maximising a candidate's posterior, and weighing it against others."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._inference.shared_loss import Setting, SharedLoss
from .._native import lapack
from .._native.blocks import Block, Loss, cholesky, serial_loss
from .._native.covariance import Covariance, zero_gradient
from .._types import Array
from .candidate import Candidate, Space
from .lbfgs import minimise
from .problem import JITTER, Problem
from .realise import Realised

_PROBES = 12
# The curvature's diagonal counts a shared value and its deviations twice, so it is discounted.
_OCCAM = 0.65
# Nats for having searched many places for each window and each frequency.
_PER_SEARCH = 2.0


def likelihood_loss(problem: Problem, model: Realised, gradient: bool = True) -> Loss:
    return serial_loss(
        problem.blocks, model.terms, model.point_noise, model.residual, JITTER, gradient
    )


def factored_blocks(problem: Problem, model: Realised) -> Iterator[tuple[Block, Covariance, Array]]:
    for block in problem.blocks:
        covariance = Covariance(model.terms, block.points)
        yield block, covariance, cholesky(covariance, model.point_noise[block.rows], JITTER)


def fisher_probes(problem: Problem, candidate: Candidate, space: Space, count: int) -> Array:
    """Random vectors whose covariance is the Fisher information of the free values.

    For independent a, b ~ N(0, K⁻¹), aᵀ ∂K b / √2 is such a vector, and needs no inverse.
    """
    model, rng = Realised(problem, candidate), np.random.default_rng(problem.seed)
    d_terms = [zero_gradient(model.terms) for _ in range(count)]
    d_noise, d_residual = np.zeros((2, count, len(problem.y)))
    for block, covariance, factor in factored_blocks(problem, model):
        signs = rng.choice([-1.0, 1.0], (2 * count, len(factor)))
        # Leave out what the given points say among themselves; they count in their own block.
        signs[:count, : block.given] = 0.0
        signs[count:, : block.given] *= np.sqrt(2.0)
        draws = lapack.solve(factor, signs, transposed=True)
        for probe, (a, b) in enumerate(zip(draws[:count], draws[count:], strict=True)):
            factor[:] = 0.0
            lapack.subtract_outer(factor, a, b)
            np.fill_diagonal(factor, -a * b)
            covariance.gradient(factor, d_terms[probe])
            d_noise[probe, block.rows] -= a * b
            d_residual[probe, block.rows] += np.sqrt(2.0) * a
    probes = [
        space.pack(model.backward(*d)) for d in zip(d_terms, d_noise, d_residual, strict=True)
    ]
    return np.array(probes) / np.sqrt(2.0)


def _information(problem: Problem, candidate: Candidate, space: Space) -> Array:
    return np.mean(fisher_probes(problem, candidate, space, _PROBES) ** 2, axis=0)


def optimise(
    problem: Problem,
    candidate: Candidate,
    steps: int,
    tolerance: float = 0.3,
    stopped: Callable[[], bool] = lambda: False,
    loss: SharedLoss | None = None,
) -> Candidate:
    """The candidate after up to `steps` of L-BFGS, with infinite cost if it cannot be factored."""
    space = Space(problem, candidate)

    def objective(vector: Array) -> tuple[float, Array]:
        model = Realised(problem, candidate, space.unpack(vector))
        setting = Setting(model.terms, model.noise, model.values["level"])
        fit = likelihood_loss(problem, model) if loss is None else loss(setting)
        penalty, d_penalty, _ = space.penalty(vector)
        d_loss = space.pack(model.backward(fit.d_terms, fit.d_noise, fit.d_residual))
        return fit.value + penalty, d_loss + d_penalty

    start = space.pack(candidate.values)
    with np.errstate(all="ignore"):
        try:
            scale = (_information(problem, candidate, space) + space.penalty(start)[2]) ** -0.5
            vector, value = minimise(objective, start, scale, steps, tolerance, stopped)
            result = replace(candidate, values=space.unpack(vector), loss=value)
            # Laplace's approximation to the evidence, from the diagonal of the curvature.
            narrowing = _information(problem, result, space) * space.sd**2
        except np.linalg.LinAlgError:
            return replace(candidate, loss=np.inf, cost=np.inf)
    searches = np.sum(~candidate.flat) + np.sum(candidate.oscillates)
    cost = value + _OCCAM * 0.5 * np.log1p(narrowing).sum() + _PER_SEARCH * searches
    learned = float(np.sum(narrowing / (1.0 + narrowing)))
    return replace(result, cost=cost if np.isfinite(cost) else np.inf, learned=learned)
