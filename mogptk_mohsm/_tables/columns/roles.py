"""Recognize numeric columns that are no measurements: counters, identifiers, flags, error bars."""

import re

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import names, values
from . import calendar_columns, time_column
from .counters import is_wrapping_counter
from .nested import NESTED

# With this many rows, a pattern in the values is evidence even if the name gives no hint.
_MIN_PATTERN_ROWS = 6
# With this many rows, whole numbers that count in ones are a counter wherever they start.
_MIN_COUNTER_ROWS = 30
# A column that is named like a flag or a category is one if it has at most this many values.
_MAX_FLAG_VALUES = 16
# A column that is left out in one of these roles could not be a channel.
NON_NUMERIC = ("text", "empty", NESTED)


def _is_written_as_integers(column: pd.Series, from_file: bool) -> bool:
    """Return whether a column of whole numbers was written without a decimal mark."""
    if column.dtype.kind == "f":
        # The integers of a long file arrive as floats, so their spelling is no longer known.
        return from_file and len(column) > 1000
    return not any(re.search(r"[.,]", str(cell)) for cell in values.sample(column))


def _duplicates_time(name: str, y: Array, time: pd.Series) -> bool:
    """Return whether a column holds a part of the time, or the same time in other units."""
    time_is_dates = time.dtype.kind == "M"
    if time_is_dates and calendar_columns.is_part_of_dates(name, y, time):
        return True
    stride = len(y) // 500 + 1
    y = y[::stride]
    t = time.to_numpy()[::stride].astype(float)
    is_decimal_year = time_is_dates and np.allclose(
        y, time.dt.year[::stride] + 0.5, rtol=0, atol=0.51
    )
    may_be_unix_time = y.min() > 1e8
    has_time_name = "time" in names.words(name) or (
        len(name) > 1 and names.TIME_NAME.fullmatch(name)
    )
    if not (is_decimal_year or may_be_unix_time or has_time_name):
        return False
    return bool(len(y) > 2 and np.ptp(y) * np.ptp(t) > 0 and np.corrcoef(y, t - t[0])[0, 1] > 0.999)


def _whole_number_role(
    column: pd.Series, y: Array, *, before_time: bool, from_file: bool
) -> str | None:
    """Return the role of a column whose values `y` are whole numbers, or None for a channel."""
    name = str(column.name)
    observed = y[~np.isnan(y)]
    is_complete = len(observed) == len(y)
    has_enough_rows = len(observed) >= _MIN_PATTERN_ROWS
    distinct_count = len(pd.unique(observed))
    written_as_integers = _is_written_as_integers(column, from_file)

    if is_complete and len(y) > 2 and any((np.diff(y) == step).mean() > 0.98 for step in (1, -1)):
        counts_from_start = y.min() in (0, 1) and has_enough_rows
        is_evident = written_as_integers and (counts_from_start or len(y) >= _MIN_COUNTER_ROWS)
        if names.is_counter_name(name) or is_evident:
            return "a counter"

    is_category = names.is_category_name(name) and distinct_count > 1
    if (names.is_flag_name(name) or is_category) and distinct_count <= _MAX_FLAG_VALUES:
        return "a flag"
    if "period" in names.words(name) and np.mean(observed == 1) > 0.8:
        return "a flag"  # The column says how many steps each reading covers.
    is_binary = distinct_count == 2 and observed.min() == 0 and observed.max() == 1
    if is_binary and has_enough_rows and (written_as_integers or not from_file):
        return "a flag"

    if names.ends_in(name, "id") or (names.is_identifier_name(name) and distinct_count == 1):
        return "an identifier"
    is_constant = distinct_count == 1 and is_complete and has_enough_rows
    # A column of zeros after the time may be a real channel, such as rain in a dry spell.
    if is_constant and written_as_integers and (before_time or observed[0] != 0):
        return "an identifier"
    return None


def detect_role(
    column: pd.Series, time: pd.Series, groups: list[Array], *, before_time: bool, from_file: bool
) -> str | None:
    """Return what a numeric column is, in the words of the warning, or None if it is a channel.

    `groups` holds the rows of each series. `before_time` says that the column stands before the
    time column, where identifiers usually stand.
    """
    name = str(column.name)
    sampled = values.sample(column)
    if column.dtype.kind == "b" or all(isinstance(cell, bool | np.bool_) for cell in sampled):
        return "a flag"
    if time_column.has_dates(column) and names.DATE_HINT.search(name):
        return "another time"
    is_zero_padded = any(re.fullmatch(r"0\d\d+", str(cell)) for cell in sampled)
    if is_zero_padded and (
        names.is_identifier_name(name) or sampled.nunique() <= max(len(groups), 2)
    ):
        return "an identifier"

    y = values.as_floats(column).to_numpy()
    observed = y[~np.isnan(y)]
    if len(observed) == len(y) and _duplicates_time(name, y, time):
        return "another time"
    if (
        len(groups) > 1
        and not names.is_error_name(name)
        and min(map(len, groups)) > 2
        and all((y[rows] == y[rows[0]]).all() for rows in groups)
    ):
        return "an identifier"  # The column is constant within each series.
    if names.ends_in(name, "qc qf qa") and np.all(observed <= 1):
        return "a flag"  # The column gives the share of good data.
    if len(observed) == 0:
        return None
    if np.ptp(observed) == 0 and names.COORDINATE_NAME.search(name):
        return "an identifier"
    # The first thousand values rule out most columns before all the values are tested.
    if not np.isfinite(observed).all() or (observed[:1000] % 1).any() or (observed % 1).any():
        return None
    if is_wrapping_counter(column, time.to_numpy()):
        return "a counter"
    return _whole_number_role(column, y, before_time=before_time, from_file=from_file)


def left_out_message(left_out: dict[str, str]) -> str | None:
    """Return the warning about the columns that could be channels but have these other roles."""
    listing = [f"{name!r} as {role}" for name, role in left_out.items() if role not in NON_NUMERIC]
    if not listing:
        return None
    note = ". A flag may still mark a lift" if "a flag" in left_out.values() else ""
    return f"left out {', '.join(listing)}; pass channels= to choose{note}"


def find_error_bars(numeric: list[str], columns: dict[str, pd.Series]) -> dict[str, str]:
    """Return, for each numeric column that has error bars, the name of the column of those bars.

    The names decide: "magerr" or "e_mag" holds the error bars of "mag".
    """
    by_lower_case = {name.lower(): name for name in numeric}
    value_column_of = {
        name: by_lower_case.get((names.error_bar_of(name) or "").lower()) for name in numeric
    }
    # A bare name such as "sigma" refers to the only other column.
    if len(numeric) == 2 and names.is_error_name(numeric[1]) and not names.error_bar_of(numeric[1]):
        value_column_of[numeric[1]] = numeric[0]
    # If any column such as "W_SIGMA" has no column of values, the table measures such spreads.
    spreads = [
        name for name in numeric if len(names.words(name)) > 1 and names.ends_in(name, "sigma")
    ]
    if not all(value_column_of[name] for name in spreads):
        for name in spreads:
            value_column_of[name] = None

    error_bars = {}
    for name, value_column in value_column_of.items():
        if value_column is None:
            continue
        # An error bar is never negative, but a value of -90 or less may be a gap code.
        sampled = values.as_floats(values.sample(columns[name]))
        if not sampled.between(-90, 0, "neither").any():
            error_bars[value_column] = name
    return error_bars
