"""Finding the channels that add up to a constant, or to another channel."""

import numpy as np
import pandas as pd

from .._base.types import Array
from .._prediction.sums import Sums

_SPARE_ROWS = 10  # complete ones, beyond the number of channels
_TIGHT = 0.1  # the most that rounding may be of a member's own spread


def resolution(y: Array) -> float:
    """The last decimal place that the values use, or single precision's."""
    finest = 1e-6 * np.abs(y).max(initial=1e-290)
    units = 10.0 ** np.arange(0, np.floor(np.log10(finest)), -1.0)
    whole = (unit for unit in units if np.abs(y / unit - np.round(y / unit)).max() < 0.02)
    return float(next(whole, finest))


def _complete_rows(channel: Array, x: Array, y: Array, members: list[int]) -> Array:
    table = pd.Series(y).groupby([x, channel]).first().unstack().reindex(columns=members)
    return np.asarray(table.dropna().to_numpy())


def _holding(rows: Array, signs: Array) -> tuple[float, float] | None:
    """The constant and the slack, if nearly every row keeps to it within its rounding."""
    own, totals = rows[:, signs != 0], rows @ signs
    rounding, constant = sum(map(resolution, own.T)) / 2, float(np.median(totals))
    apart = np.abs(totals - constant)
    if np.quantile(apart, 0.95) > 1.01 * rounding or apart.mean() > _TIGHT * own.std(0).min():
        return None
    constant = float(round(constant)) if abs(constant - round(constant)) <= rounding else constant
    return constant, float(max(np.sqrt(np.mean(apart**2)), 1e-9 * np.abs(own).max()))


def stated_sum(channel: Array, x: Array, y: Array, kinds: dict[int, str], M: int) -> Sums:
    signs = np.array([{"part": 1.0, "total": -1.0}.get(kinds.get(j, ""), 0.0) for j in range(M)])
    totals = _complete_rows(channel, x, y, np.flatnonzero(signs).tolist()) @ signs[signs != 0]
    if not (len(totals) or signs.min() < 0):
        raise ValueError("kinds: no row holds all the parts, so what they add up to is unknown")
    constant = 0.0 if signs.min() < 0 else float(np.median(totals))
    slack = np.abs(totals - constant).mean() if len(totals) else 0.0
    return Sums(signs[None], np.array([constant]), max(slack, 1e-9 * np.abs(y).max()))


def find_sums(channel: Array, x: Array, y: Array, free: list[int], M: int) -> Sums | None:
    """Each channel is regressed on those before it that depend on no others, so that totals, which
    vary most, come after their parts."""
    if len(free) < 2 or len(rows := _complete_rows(channel, x, y, free)) < len(free) + _SPARE_ROWS:
        return None
    spread, found = rows.std(0), []
    scaled = (rows - rows.mean(0)) / (spread + 1e-300)
    gram = scaled.T @ scaled
    basis: list[int] = []
    for j in (j for j in np.argsort(spread).tolist() if spread[j] > 0):
        weights = np.linalg.solve(gram[np.ix_(basis, basis)], gram[basis, j])
        signs = np.zeros(len(free))
        signs[basis], signs[j] = np.round(weights * spread[j] / spread[basis]), -1.0
        # Two channels that differ by a constant are one quantity, and no sum.
        is_sum = np.abs(signs).max() == 1 and (np.abs(signs).sum() > 2 or signs.sum() == -2)
        if is_sum and (held := _holding(rows, signs)):
            whole, flip = np.zeros(M), -1.0 if signs.sum() < 0 else 1.0
            whole[free] = flip * signs
            found.append((whole, flip * held[0], held[1]))
        elif weights @ gram[basis, j] < (1.0 - 1e-9) * gram[j, j]:
            basis.append(j)
    if not found:
        return None
    all_signs, constants, slacks = map(np.array, zip(*found, strict=True))
    return Sums(all_signs, constants + 0.0, float(slacks.max()))


def described(sums: Sums, labels: list[str]) -> list[str]:
    found = []
    for signs, constant in zip(sums.signs, sums.constants, strict=True):
        left, right = ([labels[j] for j in np.flatnonzero(signs == side)] for side in (1, -1))
        left = left if len(left) < 7 else [*left[:5], f"{len(left) - 5} more"]
        right += [f"{constant:.6g}"] * bool(constant or not right)
        found.append(f"{' + '.join(left)} = {' + '.join(right)}")
    return found
