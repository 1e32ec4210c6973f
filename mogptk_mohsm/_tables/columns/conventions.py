"""A long table shows conventions that a few further rows of it may be too short to show."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..options import Options
from ..parsing import values
from ..table import Channel

# This matches the start of a date such as 24-05-31, in which any part could be the year.
SHORT_DATE = re.compile(r"(\d\d)([./-]) ?\d\d?\2 ?\d\d?(?![\d.])")


def _century_of_leading_year(cells: pd.Series, times: pd.Series) -> int | None:
    """Return the century, such as 20, if the dates start with a two-digit year, and else None."""
    if times.dtype.kind != "M":
        return None
    rows = values.sample(pd.Series(np.arange(len(cells))))
    for cell, time in zip(cells.iloc[rows], times.iloc[rows], strict=True):
        match = SHORT_DATE.match(str(cell))
        if match is None or int(match[1]) != time.year % 100:
            return None
    return int(times.max().year // 100)


def conventions(
    options: Options,
    time_cells: pd.Series,
    times: pd.Series,
    channels: dict[str, Channel],
    decimal: str,
    gap_codes: dict[str, Array],
) -> dict[str, Any]:
    """Return, as plain data, those conventions that the table showed or that the user stated."""
    # Whole numbers say nothing about the decimal mark.
    samples = (values.sample(pd.Series(channel.values)) for channel in channels.values())
    shows_decimal = any((sample % 1).any() for sample in samples)
    found = {
        "encoding": options.encoding,
        "sheet": options.sheet,
        "decimal": decimal if shows_decimal else None,
        "century": _century_of_leading_year(time_cells, times),
        "gap_codes": {name: codes.tolist() for name, codes in gap_codes.items() if len(codes)},
    }
    return {name: value for name, value in found.items() if value not in (None, {})}
