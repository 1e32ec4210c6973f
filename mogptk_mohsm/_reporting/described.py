"""What a summary and a report read of a model."""

from typing import Protocol

from .._adapting.adaptation import Adaptation
from .._base.types import Array
from .._checking.backtest import Testable


class Described(Testable, Protocol):
    name: str
    losses: Array

    @property
    def _adaptation(self) -> Adaptation: ...

    @property
    def P(self) -> int: ...

    @property
    def Q(self) -> int | list[int]: ...
