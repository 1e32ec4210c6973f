"""Numbers that stand for a missing value."""

import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array

# Runs of nines and their kin, the ends of integer types, and the fill values of netCDF and CMIP.
_CODE = re.compile(
    r"-(?:9{3,}(?:\.9+)?|99\.9+|[678]999|7{4,}|8{4,}|3276[78])|9{4,}(?:\.9+)?|999\.9+"
)
_HUGE = 1e19
_MOST_CODES = 3  # at each end of a column


def _is_code(value: float) -> bool:
    return abs(value) >= _HUGE or bool(
        _CODE.fullmatch(f"{value:.7g}".replace("1e+07", "9999999"))
        or _CODE.fullmatch(f"{value:.15g}")
    )


def _conventional(y: Array) -> list[float]:
    """The codes at the column's ends that lie further from the rest than it is wide."""
    codes: list[float] = []
    for pick in (np.min, np.max):
        for _ in range(_MOST_CODES):
            if len(y) and _is_code(end := float(pick(y))):
                codes.append(end)
                y = y[y != end]
    if not len(y):
        return [code for code in codes if abs(code) < _HUGE]
    low, high = y.min(), y.max()

    def is_far(code: float) -> bool:
        if abs(code) >= _HUGE:
            return max(abs(low), abs(high)) < 1e-6 * abs(code)
        if code > 0:  # 999.9 is also an air pressure
            return code - high > max(2 * (high - low), 0.5 * code)
        return low >= 0 or low - code > max(high - low, -0.2 * code)

    return [code for code in codes if is_far(code)]


def _suspect(y: Array) -> float | None:
    """A lowest or highest value that repeats, far from all the others."""
    for pick, sign in ((np.min, 1.0), (np.max, -1.0)) if len(y) > 4 else ():
        if np.count_nonzero(at_end := y == (end := pick(y))) < 2:
            continue
        rest = y[~at_end]
        if len(pd.unique(rest[:: len(rest) // 1000 + 1])) > 2:
            distance = sign * (pick(rest) - end)
            spread = np.ptp(np.quantile(rest[:: len(rest) // 5000 + 1], [0.1, 0.9]))
            lone_negative = end <= -9 and rest.min() >= 0
            if lone_negative or distance > max(1.5 * spread, 0.5 * np.ptp(rest)):
                return float(end)
    return None


def _short_nines(y: Array, others_have_codes: bool) -> float | None:
    """99 or 999 at the top of a column. These are often readings, so they must lie far off."""
    if not len(y) or (code := float(y.max())) not in (99, 999):
        return None
    if not len(rest := y[y != code]):
        return code if others_have_codes else None
    far = code - rest.max() > max(np.ptp(rest), 0.5 * code)
    return code if far and (others_have_codes or len(y) - len(rest) > 2) else None


def _shared(channels: dict[str, Array]) -> dict[str, float]:
    """Negative codes that no convention knows, but that the table gives away: one value that lies
    far off in several columns, or that is the only negative one of several in the same rows."""
    seen = {name: y[~np.isnan(y)] for name, y in channels.items()}
    far = {name: low for name, y in seen.items() if (low := _suspect(y)) is not None and low < 0}
    lone = {
        n: float(y.min())
        for n, y in seen.items()
        if 1 < np.sum(y < 0) == np.sum(y == y.min()) < len(y)
    }
    rows = {name: (low, (channels[name] == low).tobytes()) for name, low in lone.items()}
    values, places = Counter(far.values()), Counter(rows.values())
    codes = {low for low, count in values.items() if count > 1}
    codes |= {
        own[0] for name, own in rows.items() if places[own] > 1 and np.sum(seen[name] < 0) > 4
    }
    # No count is −1.
    counts = [n for n, low in far.items() if low == lone.get(n) == -1 and not (seen[n] % 1).any()]
    return {n: low for n, low in (lone | far).items() if low in codes or n in counts}


def without_codes(channels: dict[str, Array]) -> dict[str, Array]:
    """NaN for the codes, with a notice. Values that only look like one get a warning."""
    clean, taken = dict(channels), defaultdict[str, list[float]](list)

    def take(name: str, *codes: float | None) -> None:
        for code in filter(None, codes):
            clean[name] = np.where(clean[name] == code, np.nan, clean[name])
            taken[name].append(code)

    for name, y in channels.items():
        take(name, *_conventional(y[~np.isnan(y)]))
    for name in [*channels] * 2:  # a later column may vouch for an earlier one
        take(name, _short_nines(clean[name][~np.isnan(clean[name])], bool(taken)))
    for name, code in _shared(clean).items():
        take(name, code)
    suspects = {name: _suspect(y[~np.isnan(y)]) for name, y in clean.items()}
    doubtful = {name: value for name, value in suspects.items() if value is not None}
    if taken:
        shown = ", ".join(f"{code:.10g}" for code in sorted(set(sum(taken.values(), []))))
        warn(f"read {shown} as gaps in {list(taken)}; na_values=False keeps such codes as numbers")
    for value in sorted(set(doubtful.values())):
        where = [name for name, own in doubtful.items() if own == value]
        warn(
            f"{value:.10g} repeats far from the other values in {where}, and was kept as data. "
            "If it marks a gap, list it in na_values="
        )
    return clean
