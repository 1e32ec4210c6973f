"""What the user states of the channels in `fit(bounds=, kinds=)`, checked and by channel number."""

from collections.abc import Mapping
from typing import TypeAlias

import mogptk
import numpy as np

from .._tables.dataset.clock import channel_label
from .._tables.dataset.inputs import channel_index

Limits: TypeAlias = tuple[float | None, float | None]
StatedBounds: TypeAlias = Mapping[str, Limits] | Mapping[int, Limits]
StatedKinds: TypeAlias = Mapping[str, str] | Mapping[int, str]

KINDS = ("degrees", "radians", "meter", "part", "total", "plain")


def stated_bounds(
    dataset: mogptk.DataSet, stated: StatedBounds | bool
) -> dict[int, tuple[float, float]]:
    """Return the lower and upper bound by channel number. A missing bound is infinite."""
    if isinstance(stated, bool):
        return {}
    if not isinstance(stated, Mapping):
        raise ValueError(
            f"bounds must be True, False or a dict of (lower, upper) by channel, not {stated!r}"
        )
    bounds = {}
    for key, limits in stated.items():
        j = channel_index(dataset, key)
        try:
            low, high = limits
            lower = -np.inf if low is None else float(low)
            upper = np.inf if high is None else float(high)
        except (TypeError, ValueError):
            lower = upper = np.nan
        if not lower < upper:
            raise ValueError(
                f"the bounds of channel {channel_label(dataset, j)!r} must be a lower and a higher "
                f"number, with None for no bound, not {limits!r}"
            )
        bounds[j] = lower, upper
    return bounds


def stated_kinds(dataset: mogptk.DataSet, stated: StatedKinds | bool) -> dict[int, str]:
    """Return the kind, which is one of KINDS, by channel number."""
    if isinstance(stated, bool):
        return {}
    if not isinstance(stated, Mapping):
        raise ValueError(f"kinds must be True, False or a dict by channel, not {stated!r}")
    kinds = {channel_index(dataset, key): kind for key, kind in stated.items()}
    for j, kind in kinds.items():
        label = channel_label(dataset, j)
        if kind not in KINDS:
            raise ValueError(
                f"the kind of {label!r} must be one of {', '.join(KINDS)}, not {kind!r}"
            )
        if kind != "plain" and dataset[j].Y_transformer.transformers:
            raise ValueError(f"{label!r} has a transform of your own, so its kind must be plain")
    parts, totals = (list(kinds.values()).count(kind) for kind in ("part", "total"))
    if (parts or totals) and (parts < 2 or totals > 1):
        raise ValueError("kinds: a sum needs two or more parts, and at most one total")
    return kinds
