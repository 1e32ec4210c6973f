"""SciPy's L-BFGS in natural scales, made safe against steps that cannot be evaluated."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from .._types import Array

# Progress is judged over this many steps, since single steps are often short.
_PATIENCE = 8


def minimise(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    scale: Array,
    steps: int,
    tolerance: float,
    stopped: Callable[[], bool] = lambda: False,
) -> tuple[Array, float]:
    """The best point seen and its value. Raises LinAlgError only if the start itself fails."""
    best, lowest, history = start, np.inf, []

    def scaled(z: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        point = start + scale * z
        try:
            value, gradient = objective(point)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                raise np.linalg.LinAlgError("the loss or its gradient is not finite")
        except np.linalg.LinAlgError:
            if lowest == np.inf:
                raise
            # A high but finite value makes the line search step back.
            return lowest + 1e4, np.zeros_like(z)
        if value < lowest:
            best, lowest = point, value
        return value, gradient * scale

    def check(_: Array) -> None:
        history.append(lowest)
        if stopped() or (len(history) > _PATIENCE and history[-_PATIENCE - 1] - lowest < tolerance):
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 30, "ftol": 0.0, "maxls": 10}
    scipy.optimize.minimize(
        scaled, np.zeros_like(start), jac=True, method="L-BFGS-B", callback=check, options=options
    )
    return best, float(lowest)
