"""This module defines the interface that all objectives share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ..._base.types import Array
from ..candidate.candidate import Candidate, Masks, Values
from ..candidate.parameters import Gradient, KernelParameters

# The Fisher information is estimated from this many random gradients.
PROBES = 8


class Objective(ABC):
    """An objective is a negative log marginal likelihood, or an approximation to it.

    Its values are comparable only with each other and with those of the objectives from `near`.
    """

    scored: Array  # the rows of the problem that it stands for
    # An objective that does not refine is too coarse to improve a candidate by training. It serves
    # only to try the changes that it is sensitive to.
    refines = True
    slack = 0.0  # nats per point by which it may overstate the gain of a change
    distributed = False  # whether a call uses a cluster's workers

    @abstractmethod
    def __call__(self, model: KernelParameters) -> tuple[float, Gradient]:
        """Return the loss and its gradient."""

    @abstractmethod
    def probes(self, model: KernelParameters) -> Iterator[Gradient]:
        """Yield random gradients whose squares sum to about the Fisher information's diagonal."""

    @abstractmethod
    def seconds(self, candidate: Candidate) -> float:
        """Return the nominal time of one call, which counts work and is the same on any machine."""

    def value(self, model: KernelParameters) -> float:
        """Return the loss alone, which is infinite if the Cholesky factorisation fails."""
        return float(np.nan_to_num(self(model)[0], nan=np.inf))

    def implied(self) -> Values:
        """Return the hyperparameters that the objective computes itself, in place of training."""
        return {}

    def hidden(self, candidate: Candidate) -> Masks:
        """Return masks of the hyperparameters that the objective carries no information about."""
        return {}

    def near(self, model: KernelParameters) -> "Objective":
        """Return the objective rearranged to suit this model's frequencies and delays."""
        return self

    def refilled(self, model: KernelParameters) -> "Objective | None":
        """Return the objective with gaps imputed under this model, or None if it imputes none."""
        return None
