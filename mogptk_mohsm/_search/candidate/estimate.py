"""Maximising a candidate's posterior, and estimating its evidence."""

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
_OCCAM = 0.65


@dataclass(frozen=True)
class Estimate:
    """A candidate at the maximum of its posterior under some objective."""

    candidate: Candidate
    loss: float = np.inf  # the negative log posterior, infinite if it cannot be factored
    evidence: float = -np.inf  # its logarithm
    gain: float = 0.0  # by how much the loss fell
    converged: bool = False
    calls: int = 1  # of the objective, or their worth in other work
    learned: float = 0.0  # the effective number of parameters
    support: Array = field(default_factory=lambda: np.zeros(0))  # (K,) information on each size
    # To go on with the same free values: the diagonal of their information, and L-BFGS's memory.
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
    """Train a candidate. The evidence is Laplace's approximation (MacKay 1992, "Bayesian
    interpolation"), with the diagonal of the Fisher information for the curvature.

    The target of `stopping` is a negative log evidence. What an `earlier` estimate of the same free
    values learned of the curvature is used again. `check` is called at every step, and may raise.
    """
    start = replace(start, values=start.values | objective.implied())
    space, calls = Space(problem, start, objective.hidden(start)), 0
    searched = start.search_charge

    def posterior(vector: Array) -> tuple[float, Array]:
        nonlocal calls
        check()
        calls += 1
        model = KernelParameters(problem, start, space.unpack(vector))
        (value, gradient), (penalty, slope, _) = objective(model), space.penalty(vector)
        return value + penalty, space.pack(model.backward(gradient)) + slope

    def information_at(vector: Array) -> Array:
        nonlocal calls
        calls += 2  # about what the probes cost
        model = KernelParameters(problem, start, space.unpack(vector))
        return np.square([space.pack(model.backward(g)) for g in objective.probes(model)]).sum(0)

    def occam(information: Array) -> float:
        return float(_OCCAM * 0.5 * np.log1p(information * space.sd**2).sum() + searched)

    vector = space.pack(start.values)
    with np.errstate(all="ignore"):
        try:
            information = earlier.information if earlier else information_at(vector)
            found = minimise(
                posterior,
                vector,
                scale=(information + space.penalty(vector)[2]) ** -0.5,
                longest=np.clip(space.sd, 0.5, 1.0),
                stopping=stopping._replace(target=stopping.target - occam(information)),
                curvature=earlier.curvature if earlier else None,
            )
            # The curvature is measured again unless it has hardly moved, or lost by far anyway.
            behind = found.value + occam(information) - stopping.target
            if (not earlier or found.gain > 1.0) and behind < 0.1 * occam(information):
                information = information_at(found.point)
        except np.linalg.LinAlgError:
            return Estimate(start)
    narrowing = information * space.sd**2
    return Estimate(
        replace(start, values=space.unpack(found.point)),
        loss=found.value,
        evidence=float(np.nan_to_num(-found.value - occam(information), nan=-np.inf)),
        gain=found.gain,
        converged=found.converged,
        calls=calls,
        learned=float(np.sum(narrowing / (1.0 + narrowing))),
        support=space.unpack(information)["log_size"],
        information=information,
        curvature=found.curvature,
    )
