"""Long tables: the columns that say which channel a row belongs to."""

import itertools
import unicodedata

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array
from ..parsing import values
from ..parsing.names import error_bar_of, is_flag_name, is_key_name

_MOST_KEYS, _MOST_CANDIDATES = 3, 8
_OFTEN = 0.2  # the share of rows with a repeated time that calls for an explanation


def _repeats(*codes: Array) -> int:
    combined = codes[0]
    for own in codes[1:]:
        combined = pd.factorize(combined * (own.max() + 2) + own + 1)[0]
    return len(combined) - len(pd.unique(combined))


def time_codes(inputs: list[pd.Series]) -> Array:
    """For each row, the rank of its time."""
    if len(inputs) == 1:
        time = inputs[0].to_numpy()
        return (
            np.arange(len(time))
            if (time[1:] > time[:-1]).all()
            else np.unique(time, return_inverse=True)[1]
        )
    ranks = np.column_stack([time_codes([column]) for column in inputs])
    return np.unique(ranks, axis=0, return_inverse=True)[1].ravel()


def _candidates(others: dict[str, pd.Series]) -> dict[str, bool]:
    """Columns with few values, the likeliest keys first, and whether each is text."""
    found = {}
    for name, column in others.items():
        few = values.sample(column, 2000)
        is_text = not values.mostly(few, values.looks_like_value)
        repeats = 0 < few.nunique() <= min(max(len(few) / 2, 2), 500)
        if repeats and (is_text or is_key_name(name) or values.whole_numbers(few) is not None):
            found[name] = is_text
    order = sorted(
        found, key=lambda n: (others[n][:5000].nunique() < 2, not found[n], not is_key_name(n))
    )
    return {name: found[name] for name in order[:_MOST_CANDIDATES]}


def _explains_jumps(codes: Array, time: Array, measured: list[pd.Series]) -> bool:
    """Whether the values change far less within each group than from row to row in time."""
    mixed, apart, explained = np.argsort(time, kind="stable"), np.lexsort((time, codes)), 0
    for column in measured:
        y = values.as_floats(column).to_numpy()
        jumps = np.abs(np.diff(y[mixed]))[np.diff(codes[mixed]) != 0]
        steps = np.abs(np.diff(y[apart]))[np.diff(codes[apart]) == 0]
        # The mean too: a label such as "sun" leaves most days of rain at zero.
        jump, step = (pd.Series(own).agg(["median", "mean"]) for own in (jumps, steps))
        explained += (jump > 3.0 * step).all() and step["median"] > 0
    return explained >= max(len(measured) / 2, 1)


def is_one_clock(time: pd.Series) -> bool:
    """Whether most rows are one and the same step apart, as those of one series are."""
    gaps = pd.Series(np.diff(np.sort(time.to_numpy()[:5000])))
    return bool(len(gaps) and gaps.value_counts(normalize=True).iloc[0] > 0.6)


def find_keys(others: dict[str, pd.Series], time: Array, one_clock: bool) -> list[str]:
    """Those that explain why times repeat or, if they do not, why values jump between levels."""
    if len(others) < 2:
        return []
    repeats, rows = len(time) - int(time.max()) - 1, len(time)
    texts = _candidates(others)
    codes = {
        name: pd.factorize(others[name])[0]
        for name in texts
        if texts[name] or is_key_name(name) or repeats > _OFTEN * rows
    }
    trusted = [name for name in codes if repeats > _OFTEN * rows or is_key_name(name)]
    for most_left in (repeats // 20, repeats // 2) if repeats else ():
        for size in range(1, min(_MOST_KEYS, len(others) - 1) + 1):
            for names in itertools.combinations(trusted, size):
                numbered = [n for n in names if not (texts[n] or is_key_name(n))]
                # A reading with few values may tell some rows apart by chance, but not evenly, nor
                # in blocks of rows. And a counter has far more values than any time has rows.
                sizes = {n: np.bincount(codes[n] + 1)[1:] for n in numbered}
                uneven = [n for n in numbered if sizes[n].min() < max(3, sizes[n].max() / 3)]
                if any(np.mean(np.diff(codes[n]) != 0) > 0.1 for n in uneven) or any(
                    len(own) > 4 * np.bincount(time).max() for own in sizes.values()
                ):
                    continue
                if _repeats(time, *(codes[name] for name in names)) <= most_left:
                    return sorted((n for n in others if n in names), key=uneven.__contains__)
    for name, own in codes.items():
        if texts[name] and is_key_name(name) and len(others) == 2:
            return [name]
        switches = np.mean(np.diff(own[np.argsort(time, kind="stable")]) != 0) if rows > 1 else 0.0
        if switches > 0.1 and own.min() >= 0 and not is_flag_name(name):
            measured = [c for n, c in others.items() if n != name and values.holds_numbers(c)]
            measured = [c for c in measured if c.nunique() > 1 and not error_bar_of(str(c.name))]
            # Beside many columns on one clock, it is a row's label whatever its name.
            if (is_key_name(name) and not (one_clock and len(measured) > 2)) or (
                texts[name] and switches > 0.3 and _explains_jumps(own, time, measured)
            ):
                return [name]
    return []


def _label(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def groups(keys: list[pd.Series], rows: int) -> dict[str, Array]:
    """The rows of each channel of a long table, or all rows under no label."""
    if not keys:
        return {"": np.arange(rows)}
    for key in keys:
        if key.isna().any():
            values.refuse(key, key.isna(), "does not name a channel")
    frame = pd.DataFrame(dict(enumerate(key.to_numpy() for key in keys)))
    places = sorted(frame.groupby(list(frame), sort=False).indices.values(), key=lambda own: own[0])
    found = {" ".join(_label(key.iloc[own[0]]) for key in keys): own for own in places}
    spellings: dict[str, str] = {}
    for label in found:
        plain = unicodedata.normalize("NFKC", label).casefold().replace(". ", " ").rstrip(".")
        if spellings.setdefault(plain, label) != label:
            warn(f"{spellings[plain]!r} and {label!r} are spelled differently, so are two channels")
    if len(found) < len(places):
        raise ValueError(f"two channels get the same name from {[key.name for key in keys]}")
    return found


def warn_of_repeats(time: Array, found: dict[str, Array]) -> None:
    repeats = (
        sum(len(rows) - len(pd.unique(time[rows])) for rows in found.values())
        if time.max() + 1 < len(time)
        else 0
    )
    if repeats > max(_OFTEN * len(time), 2):
        warn(
            f"{repeats:,} of {len(time):,} rows repeat an earlier time, and were all "
            "kept. If a column "
            "says which series a row belongs to, pass key=; if one holds more of the time, pass x="
        )
