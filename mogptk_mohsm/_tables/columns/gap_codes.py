"""Detect gap codes, which are numbers such as -9999 that stand for a missing value."""

import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array

# The conventional codes are runs of nines, similar runs of digits, and the ends of 16-bit integers.
_CONVENTIONAL_CODE = re.compile(
    r"-(?:9{3,}(?:\.9+)?|99\.9+|[678]999|7{4,}|8{4,}|3276[78])|9{4,}(?:\.9+)?|999\.9+"
)
# These are codes only on further evidence.
_SMALL_CODE = re.compile(r"-(?:1|(?:0|9+)(?:\.9+)?)")
# The fill values of netCDF and CMIP are at least this large in magnitude.
_MIN_FILL_VALUE = 1e19
# At most this many distinct codes are sought at each end of a column's range.
_MAX_CODES_PER_END = 3


def _without_nan(y: Array) -> Array:
    return y[~np.isnan(y)]


def _looks_like_code(value: float) -> bool:
    """Return whether a value is a conventional code, in single or in double precision."""
    if abs(value) >= _MIN_FILL_VALUE:
        return True
    seven_digits = f"{value:.7g}".replace("1e+07", "9999999")
    fifteen_digits = f"{value:.15g}"
    return any(map(_CONVENTIONAL_CODE.fullmatch, (seven_digits, fifteen_digits)))


def _conventional_codes(y: Array) -> list[float]:
    """Return the conventional codes at the ends of a column's range that lie far from the rest."""
    codes: list[float] = []
    for extreme_of in (np.min, np.max):
        for _ in range(_MAX_CODES_PER_END):
            if len(y) == 0:
                break
            extreme = float(extreme_of(y))
            if not _looks_like_code(extreme):
                break
            codes.append(extreme)
            y = y[y != extreme]
    if len(y) == 0:
        return [code for code in codes if abs(code) < _MIN_FILL_VALUE]
    low, high = y.min(), y.max()

    def is_far(code: float) -> bool:
        if abs(code) >= _MIN_FILL_VALUE:
            return max(abs(low), abs(high)) < 1e-6 * abs(code)
        if code > 0:
            # A positive code must lie further off, since 999.9 is also an air pressure.
            return code - high > max(2 * (high - low), 0.5 * code)
        return low >= 0 or low - code > max(high - low, -0.2 * code)

    return [code for code in codes if is_far(code)]


def _repeated_outlier(y: Array) -> float | None:
    """Return the lowest or highest value if it repeats far from all the others, and else None."""
    if len(y) <= 4:
        return None
    for extreme_of, sign in ((np.min, 1.0), (np.max, -1.0)):
        extreme = extreme_of(y)
        is_extreme = y == extreme
        if np.count_nonzero(is_extreme) < 2:
            continue
        rest = y[~is_extreme]
        if len(pd.unique(rest[:: len(rest) // 1000 + 1])) > 2:
            distance = sign * (extreme_of(rest) - extreme)
            spread = np.ptp(np.quantile(rest[:: len(rest) // 5000 + 1], [0.1, 0.9]))
            is_only_negative = extreme <= -9 and rest.min() >= 0
            if is_only_negative or distance > max(1.5 * spread, 0.5 * np.ptp(rest)):
                return float(extreme)
    return None


def _short_nines_code(y: Array, table_has_codes: bool) -> float | None:
    """Return a maximum such as 99, 99.9 or 999 if it seems to be a code, and else None.

    These numbers are often real readings, so they must lie far from the other values.
    """
    if len(y) == 0:
        return None
    code = float(y.max())
    if code not in (99, 99.9, 99.99, 999) and not (table_has_codes and code in (9.9, 9.99, 9.999)):
        return None
    rest = y[y != code]
    if len(rest) == 0:
        return code if table_has_codes else None
    is_far = code - rest.max() > max(np.ptp(rest), 0.5 * code)
    occurrences = len(y) - len(rest)
    return code if is_far and (table_has_codes or occurrences > 2) else None


def _unconventional_codes(channels: dict[str, Array]) -> dict[str, float]:
    """Return, by channel, a negative code that follows no convention but that the table reveals.

    Such a code is a repeated outlier in several channels, or it is the only negative value of
    several channels and occurs in the same rows of each.
    """
    observed = {name: _without_nan(y) for name, y in channels.items()}
    negative_outliers = {}
    only_negatives = {}
    for name, y in observed.items():
        outlier = _repeated_outlier(y)
        if outlier is not None and outlier < 0:
            negative_outliers[name] = outlier
        negative_count = np.sum(y < 0)
        if 1 < negative_count < len(y) and negative_count == np.sum(y == y.min()):
            only_negatives[name] = float(y.min())

    outlier_counts = Counter(negative_outliers.values())
    codes = {value for value, count in outlier_counts.items() if count > 1}
    # A pattern is a value together with the rows in which it occurs. Each column may have its
    # own spelling of a code, such as -1, -9.99 or -0.99, and those count as one value.
    patterns = {
        name: (
            None if _SMALL_CODE.fullmatch(f"{value:.7g}") else value,
            (channels[name] == value).tobytes(),
        )
        for name, value in only_negatives.items()
    }
    pattern_counts = Counter(patterns.values())
    for name, value in only_negatives.items():
        if pattern_counts[patterns[name]] > 1 and np.sum(observed[name] < 0) > 4:
            codes.add(value)

    # A count cannot be -1, so in a channel of whole numbers that outlier needs no other evidence.
    count_channels = [
        name
        for name, value in negative_outliers.items()
        if value == only_negatives.get(name) == -1 and not (observed[name] % 1).any()
    ]
    candidates = only_negatives | negative_outliers
    return {
        name: value
        for name, value in candidates.items()
        if value in codes or name in count_channels
    }


def without_codes(channels: dict[str, Array]) -> dict[str, Array]:
    """Return the channels with NaN in place of their gap codes, and warn of those codes.

    A repeated outlier that is not clearly a code stays in the data, and gets a warning too.
    """
    cleaned = dict(channels)
    masked_codes: defaultdict[str, list[float]] = defaultdict(list)

    def mask(name: str, code: float) -> None:
        cleaned[name] = np.where(cleaned[name] == code, np.nan, cleaned[name])
        masked_codes[name].append(code)

    for name, y in channels.items():
        for code in _conventional_codes(_without_nan(y)):
            mask(name, code)
    # Two passes let a code in a later channel count as evidence for an earlier channel.
    for _ in range(2):
        for name in channels:
            nines = _short_nines_code(_without_nan(cleaned[name]), bool(masked_codes))
            if nines is not None:
                mask(name, nines)
            if masked_codes and (nines := _short_nines_code(-_without_nan(cleaned[name]), True)):
                mask(name, -nines)
    for name, code in _unconventional_codes(cleaned).items():
        mask(name, code)

    outliers = {name: _repeated_outlier(_without_nan(y)) for name, y in cleaned.items()}
    if masked_codes:
        distinct_codes = {code for codes in masked_codes.values() for code in codes}
        listing = ", ".join(f"{code:.10g}" for code in sorted(distinct_codes))
        warn(
            f"read {listing} as gaps in {list(masked_codes)}; "
            "na_values=False keeps such codes as numbers"
        )
    for value in sorted({outlier for outlier in outliers.values() if outlier is not None}):
        names = [name for name, outlier in outliers.items() if outlier == value]
        warn(
            f"{value:.10g} repeats far from the other values in {names}, and is read as a number. "
            "If it marks a gap, list it in na_values="
        )
    return cleaned
