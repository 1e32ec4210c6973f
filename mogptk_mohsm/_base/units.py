"""The data's own scales. Working in them makes results independent of the user's units."""

from typing import NamedTuple

import numpy as np

from .terms import Terms
from .types import Array


class Units(NamedTuple):
    middle: Array  # (D,) of the inputs' range
    extent: Array  # (D,) the range's length
    spread: Array  # (M,) each channel's typical residual

    @classmethod
    def of(cls, channel: Array, x: Array, y: Array, residual: Array) -> "Units":
        extent = np.ptp(x, axis=0)
        spread = []
        for j in range(channel.max() + 1):
            size = np.abs(y[channel == j]).max()
            rms = np.sqrt(np.mean(residual[channel == j] ** 2))
            # A constant channel has no scale but its value.
            spread.append(rms if rms > 1e-14 * size else 1e-3 * (size or 1.0))
        return cls(x.min(axis=0) + extent / 2, np.where(extent > 0, extent, 1.0), np.array(spread))

    def standardise(self, x: Array) -> Array:
        return (x - self.middle) / self.extent

    def inverse(self) -> "Units":
        return Units(-self.middle / self.extent, 1.0 / self.extent, 1.0 / self.spread)

    def restore(self, terms: Terms[Array]) -> Terms[Array]:
        """Return terms that were made for standardised data in the data's units."""
        return terms._replace(
            amplitude=terms.amplitude * self.spread,
            frequency=terms.frequency / self.extent,
            variance=terms.variance / self.extent**2,
            delay=terms.delay * self.extent,
            sharpness=terms.sharpness / self.extent,
            center=self.middle + terms.center * self.extent,
            hold=self.middle + terms.hold * self.extent,
            season=terms.season / [self.extent[0], 1.0],
            span=terms.span * self.extent[0] + self.middle[0] * np.array([1, 0, 1, 0]),
        )


def window_layout(P: int, D: int, dimension: int = 0) -> tuple[Array, float]:
    """Return centres (P, D) and one inverse width that cover a unit box along a dimension."""
    centers = np.zeros((P, D))
    centers[:, dimension] = (np.arange(P) + 0.5) / P - 0.5
    return centers, 1.5 * P if P > 1 else 1.0
