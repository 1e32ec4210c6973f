"""Find the columns that hold a table's time or other inputs, and parse them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array
from ..parsing import counted_dates, values
from ..parsing.dates import COMPACT_DATE, DateOptions, clock_seconds, parse_dates
from ..parsing.names import DATE_HINT, ROW_NUMBER, TIME_NAME
from . import calendar_columns, unnamed

_SECONDS_PER_DAY = 86400.0


class TimeColumns(NamedTuple):
    """This names the columns that hold a table's inputs.

    `parts` is set if the columns are the parts of one date. `guessed` says that the column was
    picked on weak evidence, such as its name or its position.
    """

    names: list[str]
    parts: calendar_columns.Parts | None = None
    guessed: bool = False


def _has_compact_dates(column: pd.Series) -> bool:
    """Return whether a column holds dates without separators, such as 20221231."""
    cells = [str(cell).removesuffix(".0") for cell in values.sample(column)]
    if not cells or np.mean([bool(COMPACT_DATE.fullmatch(cell)) for cell in cells]) < 0.95:
        return False
    if len(set(map(len, cells))) > 1:
        return False
    digit_count = len(cells[0])
    distinct_count = len(set(cells))
    if digit_count == 10:
        # Ten digits that start with 16, 17 or 18 are more likely to be Unix seconds.
        return distinct_count > 2 and cells[0] >= "19"
    if DATE_HINT.search(str(column.name)):
        return True
    is_monotonic = cells in (sorted(cells), sorted(cells, reverse=True)) and distinct_count > 2
    # Six digits may be any large reading, so they need more than a year of distinct months.
    return is_monotonic and (digit_count > 6 or distinct_count > 12)


def has_dates(column: pd.Series) -> bool:
    """Return whether most cells are dates, which includes compact ones such as 20221231."""
    return values.mostly(column, values.is_date) or _has_compact_dates(column)


def has_times_of_day(column: pd.Series) -> bool:
    return values.mostly(column, values.is_time_of_day)


def is_numeric(column: pd.Series) -> bool:
    """Return whether an input is to be read as plain numbers, and not as dates or durations."""
    return column.dtype.kind != "m" and not has_dates(column) and not has_times_of_day(column)


def _is_monotonic(column: pd.Series) -> bool:
    """Return whether a column holds numbers without gaps that only rise or only fall."""
    numbers = values.as_floats(column)
    is_sorted = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    return bool(numbers.notna().all() and is_sorted and numbers.iloc[0] != numbers.iloc[-1])


def _distinct_count(column: pd.Series) -> int:
    """Return the number of distinct cells in an even sample of at most 5,000 rows."""
    return int(column.iloc[:: len(column) // 5000 + 1].nunique())


def _may_be_times_of_day(date_column: pd.Series) -> bool:
    """Return whether dates such as 10.03.04 could be times of day, given the column's name."""
    return has_times_of_day(date_column) and not re.search("(?i)dat", str(date_column.name))


def _best_date_column(columns: dict[str, pd.Series], date_names: list[str]) -> str:
    """Return the first column of dates that has over half as many distinct ones as any other.

    Columns that can only be dates are preferred to those that could be times of day.
    """
    unambiguous = [name for name in date_names if not _may_be_times_of_day(columns[name])]
    counts = {name: _distinct_count(columns[name]) for name in unambiguous or date_names}
    max_count = max(counts.values())
    varied = [name for name, count in counts.items() if 2 * count > max_count]
    return varied[0] if varied else next(iter(counts))


def _with_time_of_day(columns: dict[str, pd.Series], date_name: str) -> TimeColumns:
    """Return a column of dates together with any columns that add the time of day to it."""

    def includes_time(cell: object) -> bool:
        without_midnight = re.sub(r"[ T]00:00(:00)?(\.0+)?$", "", str(cell))
        return bool(re.search(r"\d:\d|^\d{10}", without_midnight))

    if values.mostly(columns[date_name], includes_time):
        return TimeColumns([date_name])
    for name, column in columns.items():
        if name != date_name and has_times_of_day(column):
            return TimeColumns([date_name, name])
    parts = calendar_columns.parts_from_date(columns, date_name)
    return TimeColumns(list(parts.values()), parts if len(parts) > 1 else None)


def _named_like_time(
    columns: dict[str, pd.Series], index_name: str | None, from_file: bool
) -> list[str]:
    """Return the columns whose names suggest a time, with the likeliest first."""
    first_name = next((name for name in columns if name != index_name), None)
    candidates = []
    for name, column in columns.items():
        if not TIME_NAME.fullmatch(name):
            continue
        # "x" is as often a reading, so a single letter must be monotonic or be a file's first
        # column. "T" is as often a temperature, so it must be monotonic even there.
        leads_file = from_file and name == first_name and name != "T"
        is_credible = len(name) > 1 or _is_monotonic(column) or leads_file
        if is_credible and (len(column) < 3 or _distinct_count(column) > 1):
            candidates.append(name)

    def is_coarse(name: str) -> bool:
        return 2 * _distinct_count(columns[name]) <= min(len(columns[name]), 2500)

    # A coarse time that repeats gives way to one that does not.
    return sorted(candidates, key=is_coarse)


def detect(columns: dict[str, pd.Series], index_name: str | None, from_file: bool) -> TimeColumns:
    """Return the columns that most likely hold the time, and warn if that is only a guess.

    `index_name` names the column that was made from a frame's index, if there is one.
    """
    date_names = [name for name, column in columns.items() if has_dates(column)]
    if date_names:
        return _with_time_of_day(columns, _best_date_column(columns, date_names))
    if index_name is not None and columns[index_name].dtype.kind in "mf":
        return TimeColumns([index_name])
    parts = unnamed.detect_parts(columns, calendar_columns.parts_from_year(columns))
    if parts:
        return TimeColumns(list(parts.values()), parts)

    usable = {
        name: column
        for name, column in columns.items()
        if values.mostly(column, values.looks_like_value) or column.dtype.kind == "m"
    }
    candidates = _named_like_time(usable, index_name, from_file)
    if not candidates:
        candidates = [name for name, column in usable.items() if has_times_of_day(column)]
    if candidates:
        best = candidates[0]
        if "date" not in best.lower():
            for name in usable.keys() - {best}:
                if name.lower() == "date":
                    warn(
                        f"took {best!r} alone as the time, as {name!r} holds no dates; "
                        "pass x= to choose"
                    )
                    counted_dates.warn_of_serial_dates(usable[name], clock_name=best)
        return TimeColumns([best], guessed=True)

    # An index that has no name and holds integers may only number the rows.
    if index_name in usable and (index_name != "index" or columns[index_name].dtype.kind != "i"):
        return TimeColumns([str(index_name)])
    others = [name for name in usable if name != index_name]
    if len(others) > 1 and _is_monotonic(columns[others[0]]):
        guess = others[0]
    elif index_name in usable:
        guess = str(index_name)
    else:
        guess = ROW_NUMBER
    descriptions = {index_name: "the row index", ROW_NUMBER: "the row number"}
    warn(f"took {descriptions.get(guess, repr(guess))} as the time; pass x= to choose")
    return TimeColumns([guess], guessed=True)


def from_names(columns: dict[str, pd.Series], names: list[str]) -> TimeColumns:
    """Return the named columns as the parts of one date if they can be, or as separate inputs."""
    selected = {name: columns[name] for name in names}
    parts: calendar_columns.Parts = {}
    if len(names) > 1 and has_dates(selected[names[0]]):
        parts = calendar_columns.parts_from_date(selected, names[0], even_if_unique=True)
    elif len(names) > 1:
        parts = calendar_columns.parts_from_year(selected)
        if len(parts) < len(names):
            parts = unnamed.chosen_parts(selected)
    return TimeColumns(names, parts if len(parts) == len(names) else None)


def is_cyclic(time: pd.Series) -> bool:
    """Return whether numbers rise and fall back over the same values, as the hour of day does."""
    steps = np.diff(time.to_numpy())
    is_sawtooth = len(time) > 12 and np.mean(steps > 0) > 0.7 and (steps < 0).any()
    return bool(is_sawtooth and time.duplicated().mean() > 0.15)


def unwrap_midnight(seconds: pd.Series, groups: list[Array]) -> pd.Series:
    """Return times of day that count on past midnight, in the order of each group's rows.

    A group is left as it is unless unwrapping makes its times nearly monotonic.
    """
    result = seconds.to_numpy(copy=True)
    # Times beyond one day are elapsed times, which do not wrap.
    if result.max() <= _SECONDS_PER_DAY:
        for rows in groups:
            unwrapped = np.unwrap(result[rows], period=_SECONDS_PER_DAY)
            steps = np.diff(unwrapped)
            if len(steps) > 0 and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.95:
                first_day = unwrapped.min() // _SECONDS_PER_DAY
                result[rows] = unwrapped - _SECONDS_PER_DAY * first_day
    return pd.Series(result, seconds.index, name=seconds.name)


def parse(
    time_columns: TimeColumns,
    columns: dict[str, pd.Series],
    numeric_inputs: dict[str, pd.Series],
    options: DateOptions,
    unix_time: str | None,
) -> list[pd.Series]:
    """Return one series of dates or floats for each input dimension.

    `numeric_inputs` holds the time columns that were already parsed as plain numbers.
    """
    try:
        return _parse_inputs(time_columns, columns, numeric_inputs, options, unix_time)
    except ValueError as error:
        if "day/month or month/day" not in str(error):
            raise
        # Readings that run on over midnight show which of the two numbers counts the days.
        for dayfirst in (True, False):
            assumed = options._replace(dayfirst=dayfirst)
            inputs = _parse_inputs(time_columns, columns, numeric_inputs, assumed, unix_time)
            times = np.unique(inputs[0])
            spans_midnight = np.ptp(times.astype("M8[D]"))
            if spans_midnight and np.diff(times).max() < np.timedelta64(12, "h"):
                warn(f"took the {'day' if dayfirst else 'month'} to come first; see dayfirst=")
                return inputs
        raise


def _parse_inputs(
    time_columns: TimeColumns,
    columns: dict[str, pd.Series],
    numeric_inputs: dict[str, pd.Series],
    options: DateOptions,
    unix_time: str | None,
) -> list[pd.Series]:
    """Return the inputs as `parse` does, but without guessing the order of day and month."""
    selected = [columns[name] for name in time_columns.names]
    for column in selected:
        if column.isna().any():
            reason = "leaves a row with values but no time. Correct it, or pass another x="
            values.raise_for_cell(column, column.isna(), reason)
    first, *rest = selected
    if counted_dates.is_serial(unix_time) and has_dates(first):
        unix_time = None  # A spreadsheet exports dates or their serial numbers, as formatted.
    elif counted_dates.is_serial(unix_time) and str(first.name) in numeric_inputs:
        first = counted_dates.from_counts(numeric_inputs[str(first.name)], str(unix_time))
    parts = time_columns.parts
    if parts and "year" in parts:
        return [calendar_columns.assemble_dates(columns, parts)]
    if parts:
        since_midnight = calendar_columns.time_of_day(columns, parts)
        return [(parse_dates(first, options) + since_midnight).rename(first.name)]
    if len(rest) == 1 and (options.date_format or has_dates(first)) and has_times_of_day(rest[0]):
        since_midnight = pd.to_timedelta((clock_seconds(rest[0]) * 1e6).round(), unit="us")
        return [(parse_dates(first, options) + since_midnight).rename(first.name)]
    if unix_time is not None:
        dates = counted_dates.from_counts(first, unix_time)
        return [dates, *(numeric_inputs[str(column.name)] for column in rest)]
    return [_parse_dimension(column, numeric_inputs, options) for column in selected]


def _parse_dimension(
    column: pd.Series, numeric_inputs: dict[str, pd.Series], options: DateOptions
) -> pd.Series:
    """Return one input column as plain numbers, as dates or as seconds."""
    if (numbers := numeric_inputs.get(str(column.name))) is not None:
        counted_dates.warn_of_serial_dates(numbers)
        if not np.isfinite(numbers).all():
            values.raise_for_cell(column, ~np.isfinite(numbers), "is no time")
        return numbers
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    if options.date_format or has_dates(column):
        return parse_dates(column, options)
    return clock_seconds(column)
