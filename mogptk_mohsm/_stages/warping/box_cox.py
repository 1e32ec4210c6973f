"""The Box–Cox transform, and the mean of a Gaussian that has passed back through it."""

from dataclasses import dataclass

import mogptk
import numpy as np
from scipy.special import boxcox, inv_boxcox

from ..._base.types import Array

# At this standard deviation of a logarithm, the mean lies one standard deviation above the median.
_MAX_LOG_SD = 2.0


@dataclass(frozen=True)
class BoxCox(mogptk.TransformBase):
    """Box and Cox's (1964) transform, scaled to keep the data's value and slope at `typical`.

    Below `knee` it goes on as a straight line, so that it takes any number.
    """

    power: float = 1.0
    typical: float = 1.0
    knee: float = 1.0

    def slope(self, y: Array | float) -> Array:
        return (np.maximum(y, self.knee) / self.typical) ** (self.power - 1.0)

    def forward(self, y: Array, x: Array | None = None) -> Array:
        if self.power == 1.0:
            return y
        curved = self.typical * (1.0 + boxcox(np.maximum(y, self.knee) / self.typical, self.power))
        return curved + np.minimum(y - self.knee, 0.0) * self.slope(self.knee)

    def backward(self, y: Array, x: Array | None = None) -> Array:
        if self.power == 1.0:
            return y
        warped_knee = self.forward(np.array(self.knee))
        relative = np.maximum(y, warped_knee) / self.typical - 1.0
        curved = self.typical * inv_boxcox(relative, self.power)
        return curved + np.minimum(y - warped_knee, 0.0) / self.slope(self.knee)

    def expected(self, median: Array, sd: Array) -> Array:
        """Return a value's mean, from its median and the sd of its logarithm or square root."""
        size, spread = np.maximum(median, 0.0) / self.typical, sd / self.typical
        if self.power == 0.0:
            # A wider spread is ignorance, and would rest the mean on a tail that no data show.
            return median + self.typical * size * np.expm1(np.minimum(spread, _MAX_LOG_SD) ** 2 / 2)
        # A square's mean needs no normal distribution, so it also holds among many zeros. But a
        # root that is never negative cannot vary much around a mean that is nearly zero.
        return median + self.typical * np.minimum(spread**2 / 4, 2.0 * np.sqrt(size))
