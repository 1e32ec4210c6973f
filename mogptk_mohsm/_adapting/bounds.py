"""The range of values that each channel's predictions keep to."""

from collections.abc import Mapping
from typing import TypeAlias

import mogptk
import numpy as np

from .._prediction.shaping import Bounds
from .._tables.clock import channel_label
from .._tables.inputs import channel_index
from .._types import Array

Limits: TypeAlias = tuple[float | None, float | None]
StatedBounds: TypeAlias = Mapping[str, Limits] | Mapping[int, Limits]

_FEWEST_POINTS = 20  # that show a channel to be never negative


def stated_bounds(dataset: mogptk.DataSet, stated: StatedBounds | bool) -> dict[int, Bounds]:
    if isinstance(stated, bool):
        return {}
    if not isinstance(stated, Mapping):
        raise ValueError(
            f"bounds must be True, False or a dict of (lower, upper) by channel, not {stated!r}"
        )
    found = {}
    for key, limits in stated.items():
        j = channel_index(dataset, key)
        try:
            lower, upper = (
                end if v is None else float(v)
                for v, end in zip(limits, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            lower = upper = np.nan
        if not lower < upper:
            raise ValueError(
                f"the bounds of channel {channel_label(dataset, j)!r} must be a lower and a higher "
                f"number, with None for no bound, not {limits!r}"
            )
        found[j] = Bounds(lower, upper, stated=True)
    return found


def seems_never_negative(y: Array, has_power_law: bool) -> bool:
    """Whether these values stay above zero, yet come near enough for a band to cross it."""
    return len(y) >= _FEWEST_POINTS and y.min() >= 0 and (has_power_law or y.min() < 2.0 * y.std())
