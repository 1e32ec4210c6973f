"""What every objective offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ..._base.types import Array
from ..candidate.candidate import Candidate, Masks, Values
from ..candidate.parameters import Gradient, KernelParameters

PROBES = 8  # random gradients behind an estimate of the Fisher information


class Objective(ABC):
    """A negative log likelihood. Values compare only under one objective, or those `near` it."""

    scored: Array  # the rows of the problem that it stands for
    # Whether training on it improves any candidate. If not, it only serves to try what it sees.
    refines = True
    slack = 0.0  # nats a point by which it may flatter a change
    distributed = False  # whether a call uses a cluster's workers

    @abstractmethod
    def __call__(self, model: KernelParameters) -> tuple[float, Gradient]: ...

    @abstractmethod
    def probes(self, model: KernelParameters) -> Iterator[Gradient]:
        """Random gradients whose squares add up to about the Fisher information."""

    @abstractmethod
    def seconds(self, candidate: Candidate) -> float:
        """The nominal time of one call: a count of work, the same on every machine."""

    def value(self, model: KernelParameters) -> float:
        """Without the gradient, and infinite if the covariance cannot be factored."""
        return float(np.nan_to_num(self(model)[0], nan=np.inf))

    def implied(self) -> Values:
        """Values that it works out itself, in place of training them."""
        return {}

    def hidden(self, candidate: Candidate) -> Masks:
        """The values that it says nothing about."""
        return {}

    def near(self, model: KernelParameters) -> "Objective":
        """The same data, arranged to suit this model's lines and delays."""
        return self

    def refilled(self, model: KernelParameters) -> "Objective | None":
        """If it scores values that a model drew for the gaps: itself with this model's."""
        return None
