"""The last line of defence: a prediction far outside its channel's readings gets no narrow band.

Such a prediction may be right, as for a thermometer that was down all winter. But it may also come
from a fault in another channel, and no reading of its own channel can tell which. So the prediction
stays, its band grows to hold all the readings, and a warning names the channel.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._base.errors import warn
from .._base.sampling import distances_to_sides
from .._base.types import Array
from .._pipeline.context import Context
from .._pipeline.predictive import Marginals, Predictor, Query
from .._pipeline.stage import Stage
from .._pipeline.wording import counted, number

# A prediction may lie outside the readings by this share of their range.
_ALLOWANCE = 0.4
# A trend that took the readings through their range may go on at so many times that rate.
_TREND_ALLOWANCE = 1.25


@dataclass(frozen=True, eq=False)
class RangeGuard(Stage):
    key = "range guard"
    topic = "Bounds"

    # Each channel's lowest and highest accepted reading so far (M, 2), in the data's units.
    ranges: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def review(self, context: Context) -> Self | None:
        if not context.observations.is_time_series:
            return None
        values = [channel.get_train_data()[1] for channel in context.accepted_dataset()]
        lowest = np.array([y.min(initial=np.inf) for y in values])
        highest = np.array([y.max(initial=-np.inf) for y in values])
        if len(self.ranges):
            lowest = np.minimum(lowest, self.ranges[:, 0])
            highest = np.maximum(highest, self.ranges[:, 1])
        return replace(self, ranges=np.column_stack([lowest, highest]))

    def prediction_signature(self) -> list[float]:
        return []

    def if_interrupted(self) -> None:
        return None

    def inverse_transform(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Marginals]:
        marginals, roles = inner.marginals(query), context.pipeline.roles
        for j, (lowest, highest) in enumerate(self.ranges):
            # A meter leaves its range by nature, and an angle cannot.
            if not lowest < highest or roles.get(j) in ("angle", "meter"):
                continue
            nearest = marginals[j].median.clip(lowest, highest)
            excess = np.abs(marginals[j].median - nearest) / (highest - lowest)
            if roles.get(j) == "warped" and lowest > 0:
                # Such a channel varies by factors, so a value near zero is far from its readings.
                factor = lowest / marginals[j].median.clip(1e-9 * lowest)
                excess = np.maximum(excess, np.log(factor) / np.log(highest / lowest))
            is_far = excess > _ALLOWANCE
            if is_far.any():
                is_far &= excess > _trend_allowance(context, j, query.inputs[j])
            if is_far.any():
                farthest = np.where(marginals[j].median > highest, lowest, highest)
                marginals[j] = marginals[j].reaching(farthest, is_far, query.band)
                warn(
                    f"{context.labels[j]!r} is predicted as far out as "
                    f"{number(marginals[j].median[np.argmax(excess * is_far)])}, while its "
                    f"readings lie between {number(lowest)} and {number(highest)}. Check the "
                    f"other channels there. At {counted(is_far.sum(), 'time')}, its band is "
                    "widened to hold the readings"
                )
        return marginals


def _trend_allowance(context: Context, j: int, inputs: Array) -> Array | float:
    """Return how many ranges a trend could have added by these inputs, beyond channel j's data."""
    known = context.accepted().series(j)[0]
    if len(known) < 2 or not np.ptp(known):
        return 0.0
    before, after = distances_to_sides(known, context.times(j, inputs))
    beyond = np.where(np.isinf(before + after), np.minimum(before, after), 0.0)
    return np.asarray(_TREND_ALLOWANCE * beyond / np.ptp(known))
