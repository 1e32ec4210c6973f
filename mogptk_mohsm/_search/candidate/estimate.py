"""This module maximises a candidate's posterior and estimates its evidence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base.types import Array
from ..._training.lbfgs import Curvature, Stopping, minimise
from ..objectives.objective import Objective
from ..problem import Problem
from .candidate import Candidate
from .parameters import KernelParameters
from .space import Space

# The curvature's diagonal counts a shared value and its deviations twice, so it is discounted.
_OCCAM_DISCOUNT = 0.65


@dataclass(frozen=True)
class Estimate:
    """An estimate is a candidate at the maximum of its posterior under some objective."""

    candidate: Candidate
    loss: float = np.inf  # the negative log posterior, infinite if the Cholesky factorisation fails
    evidence: float = -np.inf  # the log marginal likelihood, with hyperparameters integrated out
    gain: float = 0.0  # by how much the loss fell
    converged: bool = False
    calls: int = 1  # evaluations of the objective, or their equivalent in other work
    learned: float = 0.0  # the effective number of hyperparameters
    # This is the Fisher information on each component's log amplitude, as (K,).
    support: Array = field(default_factory=lambda: np.zeros(0))
    # Training can resume from the diagonal of the Fisher information and the memory of L-BFGS.
    information: Array = field(default_factory=lambda: np.zeros(0))
    curvature: Curvature | None = None


def map_estimate(
    problem: Problem,
    objective: Objective,
    start: Candidate,
    stopping: Stopping,
    earlier: Estimate | None = None,
    check: Callable[[], None] = lambda: None,
) -> Estimate:
    """Return the maximum a posteriori estimate that training reaches from `start`.

    The evidence is Laplace's approximation (MacKay 1992, "Bayesian interpolation"), with the
    diagonal of the Fisher information for the curvature.

    The target of `stopping` is a negative log evidence. The curvature of an `earlier` estimate with
    the same free hyperparameters is reused. `check` is called at every step, and may raise.
    """
    start = replace(start, values=start.values | objective.implied())
    space = Space(problem, start, objective.hidden(start))
    search_penalty = start.search_charge
    calls = 0

    def negative_log_posterior(vector: Array) -> tuple[float, Array]:
        """Return the negative log posterior and its gradient."""
        nonlocal calls
        check()
        calls += 1
        model = KernelParameters(problem, start, space.unpack(vector))
        value, gradient = objective(model)
        penalty, d_penalty, _ = space.penalty(vector)
        return value + penalty, space.pack(model.backward(gradient)) + d_penalty

    def information_at(vector: Array) -> Array:
        """Return a Monte Carlo estimate of the diagonal of the Fisher information."""
        nonlocal calls
        calls += 2  # The probes cost about as much as two evaluations.
        model = KernelParameters(problem, start, space.unpack(vector))
        probes = [space.pack(model.backward(probe)) for probe in objective.probes(model)]
        return np.square(probes).sum(0)

    def complexity_penalty(information: Array) -> float:
        """Return the negative log Occam factor plus the look-elsewhere penalty."""
        log_narrowing = np.log1p(information * space.sd**2).sum()
        return float(_OCCAM_DISCOUNT * 0.5 * log_narrowing + search_penalty)

    vector = space.pack(start.values)
    with np.errstate(all="ignore"):
        try:
            information = earlier.information if earlier else information_at(vector)
            prior_precision = space.penalty(vector)[2]
            minimum = minimise(
                negative_log_posterior,
                vector,
                scale=(information + prior_precision) ** -0.5,
                longest=np.clip(space.sd, 0.5, 1.0),
                stopping=stopping._replace(
                    target=stopping.target - complexity_penalty(information)
                ),
                curvature=earlier.curvature if earlier else None,
            )
            # Measuring the information again is wasted on a fit that hardly moved or lost by far.
            shortfall = minimum.value + complexity_penalty(information) - stopping.target
            has_moved = not earlier or minimum.gain > 1.0
            if has_moved and shortfall < 0.1 * complexity_penalty(information):
                information = information_at(minimum.point)
        except np.linalg.LinAlgError:
            return Estimate(start)
    precision_ratio = information * space.sd**2
    return Estimate(
        replace(start, values=space.unpack(minimum.point)),
        loss=minimum.value,
        evidence=float(
            np.nan_to_num(-minimum.value - complexity_penalty(information), nan=-np.inf)
        ),
        gain=minimum.gain,
        converged=minimum.converged,
        calls=calls,
        learned=float(np.sum(precision_ratio / (1.0 + precision_ratio))),
        support=space.unpack(information)["log_size"],
        information=information,
        curvature=minimum.curvature,
    )
