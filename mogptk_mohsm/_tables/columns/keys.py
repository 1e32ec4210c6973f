"""Find the key columns of a long table, which say which series each row belongs to."""

import itertools
import unicodedata

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array
from ..parsing import values
from ..parsing.names import error_bar_of, is_flag_name, is_key_name
from .counters import is_wrapping_counter

# A key is made of at most this many columns.
_MAX_KEY_COLUMNS = 3
# Only this many of the likeliest columns are tried, since their combinations are searched.
_MAX_CANDIDATES = 8
# If a larger share of the rows repeat an earlier time, the table probably holds several series.
_MAX_REPEAT_SHARE = 0.2


def _count_repeats(*codes: Array) -> int:
    """Return how many rows repeat an earlier row's combination of these integer codes."""
    combined = codes[0]
    for column_codes in codes[1:]:
        # The codes are shifted by one, since a missing cell has the code -1.
        combined = pd.factorize(combined * (column_codes.max() + 2) + column_codes + 1)[0]
    return len(combined) - len(pd.unique(combined))


def time_codes(inputs: list[pd.Series]) -> Array:
    """Return the rank of each row's time among the distinct times."""
    if len(inputs) == 1:
        time = inputs[0].to_numpy()
        if (time[1:] > time[:-1]).all():
            return np.arange(len(time))
        return np.unique(time, return_inverse=True)[1]
    ranks = np.column_stack([time_codes([column]) for column in inputs])
    return np.unique(ranks, axis=0, return_inverse=True)[1].ravel()


def _key_candidates(columns: dict[str, pd.Series]) -> dict[str, bool]:
    """Return the columns with few values, the likeliest key first, and whether each is text."""
    is_text = {}
    for name, column in columns.items():
        sampled = values.sample(column, 2000)
        holds_text = not values.mostly(sampled, values.looks_like_value)
        max_distinct = min(max(len(sampled) / 2, 2), 500)
        if not 0 < sampled.nunique() <= max_distinct:
            continue
        if holds_text or is_key_name(name) or values.whole_numbers(sampled) is not None:
            is_text[name] = holds_text

    def rank(name: str) -> tuple[bool, bool, bool]:
        is_constant = columns[name][:5000].nunique() < 2
        return is_constant, not is_text[name], not is_key_name(name)

    return {name: is_text[name] for name in sorted(is_text, key=rank)[:_MAX_CANDIDATES]}


def _explains_jumps(codes: Array, time: Array, measured: list[pd.Series]) -> bool:
    """Return whether values change far less within each group of `codes` than between groups."""
    by_time = np.argsort(time, kind="stable")
    by_group = np.lexsort((time, codes))
    explained_count = 0
    for column in measured:
        y = values.as_floats(column).to_numpy()
        jumps_between = np.abs(np.diff(y[by_time]))[np.diff(codes[by_time]) != 0]
        steps_within = np.abs(np.diff(y[by_group]))[np.diff(codes[by_group]) == 0]
        # The median alone would mislead: under a label such as "sun", rain mostly stays at zero.
        jump = pd.Series(jumps_between).agg(["median", "mean"])
        step = pd.Series(steps_within).agg(["median", "mean"])
        if (jump > 3.0 * step).all() and step["median"] > 0:
            explained_count += 1
    return explained_count >= max(len(measured) / 2, 1)


def is_evenly_spaced(time: pd.Series) -> bool:
    """Return whether most of the sorted times are one step apart, as those of one series are."""
    steps = pd.Series(np.diff(np.sort(time.to_numpy()[:5000])))
    if steps.dtype.kind == "f" and len(steps) and steps.median() > 0:
        steps = (steps / steps.median()).round(6)  # Steps of 0.1 differ in their last digits.
    return bool(len(steps) and steps.value_counts(normalize=True).iloc[0] > 0.6)


def _key_for_repeated_times(
    column_names: list[str],
    codes: dict[str, Array],
    is_text: dict[str, bool],
    time: Array,
    repeats: int,
) -> list[str]:
    """Return the fewest columns of `codes` that tell apart the rows with the same time, if any.

    `repeats` is the number of rows that repeat an earlier time.
    """
    max_columns = min(_MAX_KEY_COLUMNS, len(column_names) - 1)
    # A key that resolves nearly all the repeats is preferred to one that resolves only half.
    for max_remaining in (repeats // 20, repeats // 2):
        for column_count in range(1, max_columns + 1):
            for key in itertools.combinations(codes, column_count):
                numeric = [name for name in key if not (is_text[name] or is_key_name(name))]
                group_sizes = {name: np.bincount(codes[name] + 1)[1:] for name in numeric}
                uneven = [
                    name
                    for name, sizes in group_sizes.items()
                    if sizes.min() < max(3, sizes.max() / 3)
                ]
                # A reading with few values may tell rows apart by chance. Unlike a key, it makes
                # groups that are uneven in size and that do not come in blocks of rows.
                if any(np.mean(np.diff(codes[name]) != 0) > 0.1 for name in uneven):
                    continue
                # A counter has far more values than any one time has rows.
                if any(len(sizes) > 4 * np.bincount(time).max() for sizes in group_sizes.values()):
                    continue
                if _count_repeats(time, *(codes[name] for name in key)) <= max_remaining:
                    in_table_order = [name for name in column_names if name in key]
                    return sorted(in_table_order, key=lambda name: name in uneven)
    return []


def _key_for_interleaved_series(
    columns: dict[str, pd.Series],
    codes: dict[str, Array],
    is_text: dict[str, bool],
    time: Array,
    evenly_spaced: bool,
) -> list[str]:
    """Return a column of `codes` that labels series which take turns in time, if there is one."""
    for name, column_codes in codes.items():
        if is_text[name] and is_key_name(name) and len(columns) == 2:
            return [name]
        codes_by_time = column_codes[np.argsort(time, kind="stable")]
        switch_share = np.mean(np.diff(codes_by_time) != 0) if len(time) > 1 else 0.0
        has_gaps = column_codes.min() < 0
        if switch_share <= 0.1 or has_gaps or is_flag_name(name):
            continue
        measured = [
            column
            for other_name, column in columns.items()
            if other_name != name
            and values.holds_numbers(column)
            and column.nunique() > 1
            and not error_bar_of(str(column.name))
        ]
        # Beside many measurements at evenly spaced times, a name alone does not make a key.
        is_wide_table = evenly_spaced and len(measured) > 2
        if is_key_name(name) and not is_wide_table:
            may_be_counter = evenly_spaced and not is_text[name]
            if may_be_counter and not _explains_jumps(column_codes, time, measured):
                warn(
                    f"{name!r} is taken to name {column_codes.max() + 1} series that are read in "
                    "turn. If it is a counter of one series, pass key=False"
                )
            return [name]
        if is_text[name] and switch_share > 0.3 and _explains_jumps(column_codes, time, measured):
            return [name]
    return []


def find_keys(columns: dict[str, pd.Series], time: Array, evenly_spaced: bool) -> list[str]:
    """Return the names of the key columns, or an empty list if the table is not a long one.

    A key explains why times repeat or, failing that, why the values jump between levels.
    `columns` excludes the time columns, and `time` holds the ranks from `time_codes`.
    """
    if len(columns) < 2:
        return []
    repeats = len(time) - int(time.max()) - 1
    repeats_often = repeats > _MAX_REPEAT_SHARE * len(time)
    is_text = _key_candidates(columns)
    codes = {
        name: pd.factorize(columns[name])[0]
        for name in is_text
        if (is_text[name] or is_key_name(name) or repeats_often)
        and not is_wrapping_counter(columns[name], time)
    }
    if repeats:
        # A few repeats may be accidents, so then only a column that is named like a key is tried.
        eligible = {name: codes[name] for name in codes if repeats_often or is_key_name(name)}
        key = _key_for_repeated_times(list(columns), eligible, is_text, time, repeats)
        if key:
            return key
    return _key_for_interleaved_series(columns, codes, is_text, time, evenly_spaced)


def _format_label(cell: object) -> str:
    """Return a key's cell as text, with 7.0 written as "7"."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def groups(keys: list[pd.Series], row_count: int) -> dict[str, Array]:
    """Return the rows of each series by its label. Without keys, all rows have the label ""."""
    if not keys:
        return {"": np.arange(row_count)}
    for key in keys:
        if key.isna().any():
            values.raise_for_cell(key, key.isna(), "does not name a channel")
    frame = pd.DataFrame(dict(enumerate(key.to_numpy() for key in keys)))
    grouped = frame.groupby(list(frame), sort=False)
    row_groups = sorted(grouped.indices.values(), key=lambda rows: rows[0])
    rows_by_label = {
        " ".join(_format_label(key.iloc[rows[0]]) for key in keys): rows for rows in row_groups
    }
    spellings: dict[str, str] = {}
    for label in rows_by_label:
        normalized = unicodedata.normalize("NFKC", label).casefold().replace(". ", " ").rstrip(".")
        first_spelling = spellings.setdefault(normalized, label)
        if first_spelling != label:
            warn(f"{first_spelling!r} and {label!r} are spelled differently, so are two channels")
    if len(rows_by_label) < len(row_groups):
        raise ValueError(f"two channels get the same name from {[key.name for key in keys]}")
    return rows_by_label


def warn_of_repeats(time: Array, rows_by_label: dict[str, Array]) -> None:
    """Warn if many rows repeat an earlier time of the same series."""
    if time.max() + 1 >= len(time):
        return  # All the times are distinct.
    repeats = sum(_count_repeats(time[rows]) for rows in rows_by_label.values())
    if repeats > max(_MAX_REPEAT_SHARE * len(time), 2):
        warn(
            f"{repeats:,} of {len(time):,} rows repeat an earlier time, and were all kept. If a "
            "column says which series a row belongs to, pass key=; if one holds more of the time, "
            "pass x="
        )
