"""A proposer is given a `Fit` and answers with a `Proposal`; this module defines both."""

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

# A change must gain this many nats of log evidence, since the incumbent has not fully converged.
MARGIN = 1.0
# This margin is for what a scan has found and users will read as a finding. It amounts to odds of
# 20 to 1, which Kass and Raftery (1995) call strong.
STRONG_EVIDENCE = 3.0
# A change that the user has asked for has this margin, and so always wins.
REQUIRED_MARGIN = -np.inf
# A change that slows all later work must also gain this many nats per point. In long data even a
# useless change gains some, as no kernel is the true one. 0.01 is about 1% of the error.
MIN_GAIN_PER_POINT = 0.004


@dataclass(frozen=True)
class Fit:
    """A fit is a candidate that has been trained on an objective."""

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
        """Return the margin, in nats, for a change that makes the model more costly."""
        return MARGIN + MIN_GAIN_PER_POINT * len(self.objective.scored)

    def objective_as(self, kind: type[Kind]) -> Kind:
        """Return the objective as this type, for a proposer that is listed under no other."""
        assert isinstance(self.objective, kind)
        return self.objective


class Proposal(NamedTuple):
    """A proposal lists candidates to train.

    The best of them replaces the incumbent if its log evidence is higher by the margin.
    """

    label: str
    starts: list[Candidate]  # none, if the proposer sees nothing to try
    margin: float = MARGIN
    again: bool = False  # whether to ask the proposer once more after a win
    # A restart has the incumbent's structure with other initial values. It is trained to the end
    # and compared by its posterior, since the evidence would only add the error of its estimate.
    restart: bool = False


NOTHING = Proposal("nothing", [])


class Proposer(NamedTuple):
    """A proposer is a function that suggests a change, and the conditions for asking it."""

    propose: Callable[[Fit], Proposal]
    objectives: tuple[type[Objective], ...]  # that are sensitive to its change
    required: bool = False  # whether it is asked even when the budget is spent
