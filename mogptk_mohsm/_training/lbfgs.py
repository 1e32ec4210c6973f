"""This module implements L-BFGS, preconditioned by each parameter's natural scale.

The method is from Nocedal (1980), "Updating quasi-Newton matrices with limited storage". Unlike
SciPy's, this version backtracks from points that cannot be evaluated, limits the length of a step,
and can carry its estimate of the curvature over to a similar objective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._native.features import compiled

# The curvature is estimated from this many recent steps.
HISTORY_SIZE = 30
# A run ends after shortening one step more often than this.
MAX_BACKTRACKS = 8
# Before any curvature is known, this fraction of the preconditioned step is tried.
FIRST_STEP_FRACTION = 0.2
# Progress is judged over this many steps, since single steps are often short.
PROGRESS_STEPS = 4
# A run gives up if this many times its recent progress would not reach its target.
PROGRESS_EXTRAPOLATION = 5.0


class Curvature(NamedTuple):
    """These recent steps and changes of the gradient define the inverse Hessian's estimate."""

    moves: Array  # the steps s (pairs, n)
    changes: Array  # the gradient's change y over each step


class Stopping(NamedTuple):
    """A run stops when it is out of evaluations, stalls, or cannot reach its target."""

    evaluations: int
    tolerance: float  # the least progress that is worth more steps
    target: float = np.inf  # A run that will not get below this value is abandoned.


class Minimum(NamedTuple):
    """This is the point at which a run ended."""

    point: Array
    value: float
    gain: float  # the decrease since the start
    converged: bool  # False means that the evaluations ran out.
    curvature: Curvature


@compiled
def _direction(gradient: Array, moves: Array, changes: Array, variance: Array) -> Array:
    """Return the search direction by the two-loop recursion.

    `variance` is the diagonal of the initial inverse Hessian, up to a factor.
    """
    step = -gradient
    alpha = np.empty(len(moves))
    curvatures = np.empty(len(moves))
    for i in range(len(moves) - 1, -1, -1):
        curvatures[i] = moves[i] @ changes[i]
        alpha[i] = moves[i] @ step / curvatures[i]
        step -= alpha[i] * changes[i]
    factor = curvatures[-1] / (changes[-1] ** 2 @ variance) if len(moves) else FIRST_STEP_FRACTION
    step *= variance * factor
    for i in range(len(moves)):
        step += (alpha[i] - changes[i] @ step / curvatures[i]) * moves[i]
    return step


def minimise(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    scale: Array,
    longest: Array,
    stopping: Stopping,
    curvature: Curvature | None = None,
) -> Minimum:
    """Return the minimum that L-BFGS reaches from `start`.

    The objective returns a value and its gradient. It may raise LinAlgError, which propagates only
    if the start itself fails. `scale` is roughly each entry's standard error, and `longest` is the
    longest step that each entry may take.
    """

    def checked(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        if not np.isfinite(value + gradient.sum()):
            raise np.linalg.LinAlgError("the loss or its gradient is not finite")
        return value, gradient

    point = start
    value, gradient = checked(start)
    if curvature is None:
        moves, changes = np.zeros((2, 0, len(start)))
    else:
        moves, changes = curvature
    history = [value]
    backtracks = 0
    converged = True
    for _ in range(stopping.evaluations - 1):
        if not backtracks:
            step = _direction(gradient, moves, changes, scale**2)
            step /= max(np.abs(step / longest).max(), 1.0)
        expected_decrease = -gradient @ step
        if not expected_decrease > 0 or backtracks > MAX_BACKTRACKS:
            break
        try:
            new_value, new_gradient = checked(point + step)
        except np.linalg.LinAlgError:
            new_value = np.inf
        if new_value > value - 1e-4 * expected_decrease:
            # The Armijo condition fails, so backtrack towards the minimum of a fitted parabola.
            step *= np.clip(
                0.5 * expected_decrease / (new_value - value + expected_decrease), 0.1, 0.5
            )
            backtracks += 1
            continue
        change = new_gradient - gradient
        if step @ change > 1e-3 * expected_decrease:
            moves = np.vstack([moves[1 - HISTORY_SIZE :], step])
            changes = np.vstack([changes[1 - HISTORY_SIZE :], change])
        point = point + step
        value, gradient = new_value, new_gradient
        backtracks = 0
        history.append(value)
        if len(history) > PROGRESS_STEPS:
            progress = history[-PROGRESS_STEPS - 1] - value
            if (
                progress < stopping.tolerance
                or value - PROGRESS_EXTRAPOLATION * progress > stopping.target
            ):
                break
    else:
        converged = False
    return Minimum(
        point, float(value), float(history[0] - value), converged, Curvature(moves, changes)
    )
