"""What users may settle about a table, and how its columns are named to them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .columns import time_column

# Column names, or marks of a gap.
OneOrMore: TypeAlias = Hashable | Iterable[Hashable]


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `read_table`."""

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

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.unix_time not in (None, *time_column.UNIX_UNITS):
            raise ValueError(
                f"unix_time must be one of {time_column.UNIX_UNITS}, not {self.unix_time!r}"
            )
        if not isinstance(self.error_bars, Mapping | bool):
            raise TypeError("error_bars must be a dict such as {'flux': 'flux_sd'}, or False")


def listed(value: Any) -> list[Hashable]:
    if value is None or value is False:
        return []
    return list(value) if isinstance(value, list | tuple | set | pd.Index | np.ndarray) else [value]


def trimmed(label: object) -> str:
    return " ".join(" ".join(map(str, label if isinstance(label, tuple) else [label])).split())
