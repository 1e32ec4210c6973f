"""What a proposer is given, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .candidate.candidate import Candidate
from .candidate.estimate import Estimate
from .candidate.parameters import KernelParameters
from .objectives.objective import Objective
from .problem import Problem

Kind = TypeVar("Kind", bound=Objective)

MARGIN = 1.0  # nats that a change must gain, since the incumbent is not fully converged either
# Nats for what a scan has found and users will read as a finding: odds of 20 to 1, which Kass and
# Raftery (1995) call strong.
STRONG = 3.0
REQUIRED = -np.inf  # the margin of a change that the user has asked for
# Nats a point that a change must gain besides if it slows all later work. In long data even a
# useless one gains some, as no kernel is the true one. 0.01 nats a point is about 1% of the error.
WORTHWHILE = 0.004


@dataclass(frozen=True)
class Fit:
    """A candidate, trained on an objective."""

    problem: Problem
    objective: Objective
    estimate: Estimate

    @property
    def candidate(self) -> Candidate:
        return self.estimate.candidate

    @cached_property
    def model(self) -> KernelParameters:
        return KernelParameters(self.problem, self.candidate)

    @property
    def worthwhile(self) -> float:
        return MARGIN + WORTHWHILE * len(self.objective.scored)

    def seen_by(self, kind: type[Kind]) -> Kind:
        """The objective, for a proposer that is listed under this kind alone."""
        assert isinstance(self.objective, kind)
        return self.objective


class Proposal(NamedTuple):
    """Starts to train. The best replaces the incumbent if its evidence is higher by the margin."""

    label: str
    starts: list[Candidate]  # none, if the proposer sees nothing to try
    margin: float = MARGIN
    again: bool = False  # whether to ask the proposer once more after a win
    # Whether the starts are the incumbent's own structure from afar. They are then trained to the
    # end, and compared by their posterior: the evidence would only add the error of its estimate.
    restart: bool = False


NOTHING = Proposal("nothing", [])


class Proposer(NamedTuple):
    propose: Callable[[Fit], Proposal]
    objectives: tuple[type[Objective], ...]  # that can see its change
    required: bool = False  # whether it is asked even when the budget is spent
