"""Finding the channels that add up to a constant, or to another channel."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.sampling import resolution
from ..._base.types import Array
from ..._pipeline.observations import Observations

# A sum is inferred only from so many more complete rows than there are channels.
_MIN_SPARE_ROWS = 10
# The rows may miss the constant by at most this share of any member's standard deviation.
_MAX_RELATIVE_MISS = 0.1
# This share of the rows must keep to the sum, so that a few wild readings do not hide it.
_MIN_AGREEING_SHARE = 0.95


class Constraints(NamedTuple):
    """Each row of `signs` (sums, M), times the channels' values, gives its constant."""

    signs: Array
    constants: Array
    slack: float

    @property
    def members(self) -> list[int]:
        return np.flatnonzero(self.signs.any(0)).tolist()


def _as_table(data: Observations, channels: list[int]) -> pd.DataFrame:
    """Return a row for each time and a column for each of these channels."""
    table = pd.Series(data.y).groupby([data.time, data.channel]).first().unstack()
    return table.reindex(columns=channels)


def _complete_part(table: pd.DataFrame) -> pd.DataFrame:
    """Return the complete rows of as many of the fullest columns as leave enough of them.

    A channel with few readings would otherwise hide the sums among the others.
    """
    is_known = table.notna().to_numpy()
    fullest_first = np.argsort(-is_known.sum(0), kind="stable")
    complete_rows = np.logical_and.accumulate(is_known[:, fullest_first], axis=1).sum(0)
    has_enough = complete_rows >= np.arange(1, table.shape[1] + 1) + _MIN_SPARE_ROWS
    return table.iloc[:, np.sort(fullest_first[has_enough])].dropna()


def _constant_and_slack(rows: Array, signs: Array) -> tuple[float, float] | None:
    """Return what the signed values add up to and how closely, if they do so but for rounding."""
    members, totals = rows[:, signs != 0], rows @ signs
    rounding = sum(resolution(column) for column in members.T) / 2
    constant = float(np.median(totals))
    misses = np.abs(totals - constant)
    if np.quantile(misses, _MIN_AGREEING_SHARE) > 1.01 * rounding:
        return None
    if misses.mean() > _MAX_RELATIVE_MISS * members.std(0).min():
        return None
    if abs(constant - round(constant)) <= rounding:
        constant = float(round(constant))
    return constant, float(max(np.sqrt(np.mean(misses**2)), 1e-9 * np.abs(members).max()))


def stated_constraint(data: Observations, kinds: dict[int, str], channel_count: int) -> Constraints:
    """Return the sum of the channels whose stated kind is "part" or "total"."""
    sign_of_kind = {"part": 1.0, "total": -1.0}
    signs = np.array([sign_of_kind.get(kinds.get(j, ""), 0.0) for j in range(channel_count)])
    rows = _as_table(data, np.flatnonzero(signs).tolist()).dropna().to_numpy()
    totals = rows @ signs[signs != 0]
    has_total = signs.min() < 0
    if not (len(totals) or has_total):
        raise ValueError("kinds: no row holds all the parts, so what they add up to is unknown")
    constant = 0.0 if has_total else float(np.median(totals))
    slack = np.abs(totals - constant).mean() if len(totals) else 0.0
    return Constraints(signs[None], np.array([constant]), max(slack, 1e-9 * np.abs(data.y).max()))


def find_constraints(
    data: Observations, channels: list[int], channel_count: int
) -> Constraints | None:
    """Return the sums that hold among these channels, or None if there are none.

    Each channel is regressed on the linearly independent ones that vary less, so that a total
    comes after its parts. Weights that round to 0 or ±1 propose a sum.
    """
    if len(channels) < 2:
        return None
    table = _complete_part(_as_table(data, channels))
    rows, channels = table.to_numpy(), list(table.columns)
    if len(channels) < 2:
        return None
    spread = rows.std(0)
    standardised = (rows - rows.mean(0)) / (spread + 1e-300)
    gram = standardised.T @ standardised
    independent: list[int] = []
    all_signs, constants, slacks = [], [], []
    for j in np.argsort(spread).tolist():
        if not spread[j]:
            continue
        weights = np.linalg.solve(gram[np.ix_(independent, independent)], gram[independent, j])
        signs = np.zeros(len(channels))
        signs[independent] = np.round(weights * spread[j] / spread[independent])
        signs[j] = -1.0
        # Two channels that differ by a constant are one quantity, and no sum.
        is_sum = np.abs(signs).max() == 1 and (np.abs(signs).sum() > 2 or signs.sum() == -2)
        if is_sum and (agreement := _constant_and_slack(rows, signs)):
            orientation = -1.0 if signs.sum() < 0 else 1.0
            all_signs.append(np.zeros(channel_count))
            all_signs[-1][channels] = orientation * signs
            constants.append(orientation * agreement[0] + 0.0)  # Adding zero turns −0 into 0.
            slacks.append(agreement[1])
        elif weights @ gram[independent, j] < (1.0 - 1e-9) * gram[j, j]:
            independent.append(j)
    return Constraints(np.array(all_signs), np.array(constants), max(slacks)) if slacks else None
