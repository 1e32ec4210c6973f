"""A root or a logarithm for the channels whose variation grows with their level.

This makes the model a warped GP (Snelson et al. 2004) with a fixed Box–Cox warping per channel.
`choosing.py` picks the powers before the kernel search.
"""

from dataclasses import asdict, dataclass, replace
from typing import Self

import mogptk

from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations
from ..._pipeline.predictive import Marginals
from ..._pipeline.stage import Stage, State
from ..._pipeline.wording import grouped_by_text
from ..outliers.screening import screened
from .box_cox import BoxCox
from .choosing import choose_warpings

_POWER_NAMES = {0.0: "the logarithm", 0.5: "the square root"}


@dataclass(frozen=True, eq=False)
class Warping(Stage):
    key = "warping"
    topic = "Transforms"

    warpings: dict[int, BoxCox]  # by channel

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        if not context.switches.transform:
            return None
        # A warping would bend a sum, and a path has no zero to grow from.
        is_free = [
            j not in context.pipeline.roles and not context.has_user_transform(j)
            for j in range(context.channel_count)
        ]
        if context.may_reshape:
            # One negative spike would rule every warping out, so suspect readings have no say.
            clean, periods = screened(data, context)
            seasons = [period for period, is_season in periods.items() if is_season]
            warpings = choose_warpings(clean, is_free, max(seasons, default=0.0))
        else:
            previous = context.previous.get(cls) or cls({})
            warpings = {j: warping for j, warping in previous.warpings.items() if is_free[j]}
        return cls(warpings) if warpings else None

    @property
    def roles(self) -> dict[int, str]:
        return dict.fromkeys(self.warpings, "warped")

    def transform(self, data: Observations, context: Context) -> Observations:
        y, known_variance = data.y.copy(), data.known_variance.copy()
        for j, warping in self.warpings.items():
            rows = data.channel == j
            known_variance[rows] *= warping.slope(y[rows]) ** 2
            y[rows] = warping.forward(y[rows])
        return data._replace(y=y, known_variance=known_variance)

    def channel_transforms(self, j: int, context: Context) -> list[mogptk.TransformBase]:
        return [self.warpings[j]] if j in self.warpings else []

    def signature(self) -> list[list[float]]:
        return [[j, w.power, w.typical, w.knee, 0] for j, w in sorted(self.warpings.items())]

    def inverse_channel(
        self, j: int, marginals: Marginals, transforms: list[mogptk.TransformBase]
    ) -> Marginals:
        unwarped = marginals.through(*transforms)
        mean = self.warpings[j].expected(unwarped.median, unwarped.nominal_sd)
        return replace(unwarped, mean=mean)

    def to_state(self) -> State:
        return {"warpings": [[j, asdict(warping)] for j, warping in self.warpings.items()]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls({j: BoxCox(**fields) for j, fields in state["warpings"]})

    def describe(self, context: Context) -> list[str]:
        names = {
            j: _POWER_NAMES.get(warping.power, f"the power {warping.power:g}")
            for j, warping in self.warpings.items()
        }
        return grouped_by_text(context, names)
