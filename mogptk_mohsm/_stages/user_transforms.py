"""The transforms that the user applied to the data set's channels with MOGPTK.

MOGPTK has applied them before any stage sees the data, so this stage only undoes them. Every model
has it, fitted or not.
"""

from dataclasses import dataclass, replace

import mogptk
import numpy as np

from .._pipeline.context import Context
from .._pipeline.predictive import Marginals
from .._pipeline.stage import Stage
from .._pipeline.wording import grouped_by_text

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


@dataclass(frozen=True, eq=False)
class UserTransforms(Stage):
    key = "user transforms"
    topic = "Transforms"
    exchanges_points = False

    def channel_transforms(self, j: int, context: Context) -> list[mogptk.TransformBase]:
        return list(context.dataset[j].Y_transformer.transformers)

    def inverse_channel(
        self, j: int, marginals: Marginals, transforms: list[mogptk.TransformBase]
    ) -> Marginals:
        """Return the marginals in the data's units, with the mean by Gauss–Hermite quadrature."""
        undone = marginals.through(*transforms)
        backward = mogptk.Transformer(list(undone.link or ())).backward
        centre, sd = undone.gaussian[0], undone.nominal_sd
        values = np.array([backward(centre + node * sd, undone.inputs) for node in _NODES])
        mean = _WEIGHTS @ values / _WEIGHTS.sum()
        return replace(undone, mean=np.where(np.isfinite(mean), mean, undone.median))

    def describe(self, context: Context) -> list[str]:
        transformed = filter(context.has_user_transform, range(context.channel_count))
        return grouped_by_text(context, dict.fromkeys(transformed, "your own transform"))
