"""Columns of numbers that are no measurements: counters, identifiers, flags and error bars."""

import re

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import names, values
from . import calendar_columns, time_column

_TELLING = 6  # rows, from which a pattern says something without a name to go with it
_LONG_COUNT = 30


def _is_written_whole(column: pd.Series, from_file: bool) -> bool:
    if column.dtype.kind == "f":  # a long file's whole numbers arrive as floats
        return from_file and len(column) > 1000
    return not any(re.search(r"[.,]", str(cell)) for cell in values.sample(column))


def _repeats_time(name: str, y: Array, time: pd.Series) -> bool:
    if time.dtype.kind == "M" and calendar_columns.is_part_of(name, y, time):
        return True
    step = len(y) // 500 + 1
    y, t = y[::step], time.to_numpy()[::step].astype(float)
    is_year = time.dtype.kind == "M" and np.allclose(
        y, time.dt.year[::step] + 0.5, rtol=0, atol=0.51
    )
    timely = (
        is_year
        or y.min() > 1e8
        or "time" in names.words(name)
        or (len(name) > 1 and names.TIME_NAME.fullmatch(name))
    )
    return bool(
        timely
        and len(y) > 2
        and np.ptp(y) * np.ptp(t) > 0
        and np.corrcoef(y, t - t[0])[0, 1] > 0.999
    )


def role(
    column: pd.Series, time: pd.Series, groups: list[Array], *, leads: bool, from_file: bool
) -> str | None:
    """What the column is, if not a channel. `leads` says that it stands before the time."""
    name, few = str(column.name), values.sample(column)
    if column.dtype.kind == "b" or all(isinstance(cell, bool | np.bool_) for cell in few):
        return "a flag"
    if time_column.has_dates(column) and names.DATE_HINT.search(name):
        return "another time"
    padded = [bool(re.fullmatch(r"0\d\d+", str(cell))) for cell in few]
    if any(padded) and (names.is_identifier_name(name) or few.nunique() <= max(len(groups), 2)):
        return "an identifier"
    y = values.as_floats(column).to_numpy()
    complete, seen = not np.isnan(y).any(), y[~np.isnan(y)]
    if complete and _repeats_time(name, y, time):
        return "another time"
    if (
        len(groups) > 1
        and not names.is_error_name(name)
        and min(map(len, groups)) > 2
        and all((y[own] == y[own[0]]).all() for own in groups)
    ):
        return "an identifier"
    if names.words(name)[-1:] in (["qc"], ["qf"], ["qa"]) and np.all(seen <= 1):
        return "a flag"  # the share of good data
    if len(seen) and not np.ptp(seen) and names.PLACE_NAME.search(name):
        return "an identifier"
    if not len(seen) or not np.isfinite(seen).all() or (seen[:1000] % 1).any() or (seen % 1).any():
        return None
    distinct, whole = len(pd.unique(seen)), _is_written_whole(column, from_file)
    if complete and len(y) > 2 and any((np.diff(y) == step).mean() > 0.98 for step in (1, -1)):
        from_start = y.min() in (0, 1) and len(y) >= _TELLING
        if names.is_counter_name(name) or (whole and (from_start or len(y) >= _LONG_COUNT)):
            return "a counter"
    if (
        names.is_flag_name(name) or names.is_category_name(name) and distinct > 1
    ) and distinct <= 16:
        return "a flag"
    if "period" in names.words(name) and np.mean(seen == 1) > 0.8:
        return "a flag"  # how many steps a reading covers
    if (
        distinct == 2
        and seen.min() == 0
        and seen.max() == 1
        and len(seen) >= _TELLING
        and (whole or not from_file)
    ):
        return "a flag"
    if names.words(name)[-1:] == ["id"] or (names.is_identifier_name(name) and distinct == 1):
        return "an identifier"
    if distinct == 1 and complete and whole and len(y) >= _TELLING and (leads or seen[0] != 0):
        return "an identifier"
    return None


def error_bar_columns(measured: list[str], columns: dict[str, pd.Series]) -> dict[str, str]:
    """The column named as a column's error, where it has one: `magerr` or `e_mag` for `mag`."""
    by_name = {name.lower(): name for name in measured}
    owners = {name: by_name.get((names.error_bar_of(name) or "").lower()) for name in measured}
    if (
        len(measured) == 2
        and names.is_error_name(measured[1])
        and not names.error_bar_of(measured[1])
    ):
        owners[measured[1]] = measured[0]
    # Where a spread has no column of values, spreads are what the table measures.
    spreads = [name for name in measured if names.words(name)[1:][-1:] == ["sigma"]]
    if not all(owners[name] for name in spreads):
        owners = {name: owner for name, owner in owners.items() if name not in spreads}
    return {
        owner: name
        for name, owner in owners.items()
        if owner is not None
        and not (values.as_floats(values.sample(columns[name])).between(-90, 0, "neither")).any()
    }
