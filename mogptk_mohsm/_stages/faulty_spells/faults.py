"""What a faulty sensor does to its readings."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array

# A misplaced decimal mark or a wrong prefix of the unit gives these factors.
DECIMAL_GAINS = 10.0 ** np.array([-3, -2, -1, 1, 2, 3])


class Fault(NamedTuple):
    """The sensor reads `gain` times the true value, plus `offset`."""

    gain: float = 1.0
    offset: float = 0.0

    @property
    def is_decimal(self) -> bool:
        return self.gain in DECIMAL_GAINS

    def undone(self, values: Array) -> Array:
        return (values - self.offset) / self.gain

    @property
    def reason(self) -> str:
        """Return the fault in the words of `outliers()`."""
        if self.gain == 0:
            return "stuck sensor" if self.offset else "dead sensor"
        if self.offset:
            return f"offset by about {float(f'{self.offset:.2g}'):+g}"
        return f"rescaled by about {float(f'{self.gain:.2g}'):g}"


SOUND, DEAD = Fault(), Fault(gain=0.0)
