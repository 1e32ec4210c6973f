"""This module holds the options for reading a table, and normalises the names of its columns."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .parsing.counted_dates import UNIX_UNITS

# An option of this type takes one or several column names, or marks of a gap.
OneOrMore: TypeAlias = Hashable | Iterable[Hashable]
# This is the name of a time that counts the seconds of a recording.
SECONDS = "time"


@dataclass(frozen=True, kw_only=True)
class Options:
    """These options say how a table is read. `read_table` documents each of them."""

    x: OneOrMore = None
    channels: OneOrMore = None
    covariates: OneOrMore = None
    key: OneOrMore = None
    error_bars: Mapping[Hashable, Hashable] | bool = True
    na_values: OneOrMore = None
    dayfirst: bool | None = None
    date_format: str | None = None
    unix_time: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    sampling_rate: float | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.unix_time not in (None, *UNIX_UNITS):
            raise ValueError(f"unix_time must be one of {UNIX_UNITS}, not {self.unix_time!r}")
        if not isinstance(self.error_bars, Mapping | bool):
            raise TypeError("error_bars must be a dict such as {'flux': 'flux_sd'}, or False")
        rate = self.sampling_rate
        is_number = isinstance(rate, Real) and not isinstance(rate, bool | np.timedelta64)
        if rate is not None and not (is_number and 0 < rate < np.inf):
            raise ValueError(f"sampling_rate must be a positive number of hertz, not {rate!r}")

    def given(self) -> dict[str, Any]:
        """Return the options that do not have their default values."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if getattr(self, field.name) is not field.default
        }

    def with_defaults(self, defaults: dict[str, Any]) -> "Options":
        """Return the options with these values for any that were not given."""
        return replace(self, **(defaults | self.given()))


def listed(value: Any) -> list[Hashable]:
    """Return an option of one or more values as a list, which is empty for None and False."""
    if value is None or value is False:
        return []
    if isinstance(value, list | tuple | set | pd.Index | np.ndarray):
        return list(value)
    return [value]


def trimmed(label: object) -> str:
    """Return a column label as text with single spaces. The parts of a tuple are joined."""
    parts = label if isinstance(label, tuple) else [label]
    text = " ".join(map(str, parts))
    return " ".join(text.split())
