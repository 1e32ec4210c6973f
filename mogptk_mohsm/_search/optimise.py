"""Maximising a candidate's posterior, and weighing it against others."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from .._types import Array
from .candidate import Candidate, Masks, Space
from .lbfgs import Effort, minimise
from .problem import Problem
from .realise import Gradient, Realised

# The curvature's diagonal counts a shared value and its deviations twice, so it is discounted.
_OCCAM = 0.65
# Nats for having searched many places for each window and each frequency.
_PER_SEARCH = 2.0
# Nats above its target at which a trial's cost is not worth working out afresh.
_HOPELESS = 8.0


class Objective(Protocol):
    """A negative log likelihood. Costs can be compared only under one and the same."""

    def __call__(self, model: Realised) -> tuple[float, Gradient]: ...

    def probes(self, model: Realised) -> Iterator[Gradient]:
        """Random gradients whose squares add up to about the Fisher information."""

    def hidden(self, candidate: Candidate) -> Masks:
        """The values that it says nothing about."""

    def seconds(self, candidate: Candidate) -> float:
        """The nominal time of one call: a count of work, the same on every machine."""


def optimise(
    problem: Problem,
    objective: Objective,
    candidate: Candidate,
    effort: Effort,
    check: Callable[[], None] = lambda: None,
    *,
    weigh: bool = True,
) -> Candidate:
    """The candidate at its best, with infinite cost if it cannot be factored.

    The effort's target is a cost. `check` is called at every step, and may raise to stop it.
    Without `weigh`, the start's information stands for the result's.
    """
    space = Space(problem, candidate, objective.hidden(candidate))

    def posterior(vector: Array) -> tuple[float, Array]:
        check()
        model = Realised(problem, candidate, space.unpack(vector))
        (value, gradient), (penalty, slope, _) = objective(model), space.penalty(vector)
        return value + penalty, space.pack(model.backward(gradient)) + slope

    def weighed(candidate: Candidate) -> Candidate:
        model = Realised(problem, candidate)
        probes = [space.pack(model.backward(gradient)) for gradient in objective.probes(model)]
        return replace(candidate, information=np.square(probes).sum(0))

    def charge(candidate: Candidate) -> float:
        """Laplace's approximation to the evidence, from the diagonal of the curvature."""
        searches = np.sum(~candidate.flat) + np.sum(candidate.oscillates & ~candidate.seasonal)
        volume = 0.5 * np.log1p(candidate.information * space.sd**2).sum()
        # The further out a scan found a lag or a frequency, the more places it had to choose from.
        reach = np.log1p(np.abs(candidate["frequency"][candidate.periodic])).sum()
        if candidate.scanned:
            reach += np.log1p(np.abs(candidate["delay"] - np.median(candidate["delay"]))).sum()
        return float(_OCCAM * volume + _PER_SEARCH * searches + reach)

    start = space.pack(candidate.values)
    with np.errstate(all="ignore"):
        try:
            candidate = candidate if candidate.curvature else weighed(candidate)
            found = minimise(
                posterior,
                start,
                scale=(candidate.information + space.penalty(start)[2]) ** -0.5,
                longest=np.clip(space.sd, 0.5, 1.0),
                effort=effort._replace(target=effort.target - charge(candidate)),
                curvature=candidate.curvature,
            )
            result = replace(candidate, values=space.unpack(found.point))
            if weigh and found.value + charge(candidate) < effort.target + _HOPELESS:
                result = weighed(result)
        except np.linalg.LinAlgError:
            return replace(candidate, loss=np.inf, cost=np.inf)
    narrowing = result.information * space.sd**2
    return replace(
        result,
        loss=found.value,
        cost=float(np.nan_to_num(found.value + charge(result), nan=np.inf)),
        learned=float(np.sum(narrowing / (1.0 + narrowing))),
        support=space.unpack(result.information)["log_size"],
        curvature=found.curvature,
    )
