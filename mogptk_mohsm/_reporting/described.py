"""What a summary and a report read of a model."""

from typing import Protocol

from .._checking.backtest import Testable


class Described(Testable, Protocol):
    name: str

    @property
    def P(self) -> int: ...

    @property
    def Q(self) -> int | list[int]: ...
