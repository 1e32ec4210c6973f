"""L-BFGS (Nocedal 1980, "Updating quasi-Newton matrices with limited storage") in natural scales.

Unlike SciPy's, it steps back from points that cannot be evaluated, limits the length of a step,
and can carry what it learned of the curvature over to a similar objective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._native.features import compiled

_PAIRS_KEPT = 30
_MOST_RETREATS = 8
# Of the step that the scales suggest, the share to try before any curvature is known.
_FIRST_STEP = 0.2
# Progress is judged over this many steps, since single steps are often short.
_PATIENCE = 4
# A run gives up if this many times its recent progress would not reach its target.
_HOPE = 5.0


class Curvature(NamedTuple):
    moves: Array  # (pairs, n)
    changes: Array  # of the gradient over each move


class Stopping(NamedTuple):
    evaluations: int
    tolerance: float  # the least progress that is worth more steps
    target: float = np.inf  # a run that will not get below this is of no use


class Minimum(NamedTuple):
    point: Array
    value: float
    gain: float  # since the start
    converged: bool  # or else the evaluations ran out
    curvature: Curvature


@compiled
def _direction(gradient: Array, moves: Array, changes: Array, variance: Array) -> Array:
    """The two-loop recursion, from a diagonal guess at the inverse curvature."""
    step, shares, bends = -gradient, np.empty(len(moves)), np.empty(len(moves))
    for i in range(len(moves) - 1, -1, -1):
        bends[i] = moves[i] @ changes[i]
        shares[i] = moves[i] @ step / bends[i]
        step -= shares[i] * changes[i]
    step *= variance * (bends[-1] / (changes[-1] ** 2 @ variance) if len(moves) else _FIRST_STEP)
    for i in range(len(moves)):
        step += (shares[i] - changes[i] @ step / bends[i]) * moves[i]
    return step


def minimise(
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    scale: Array,
    longest: Array,
    stopping: Stopping,
    curvature: Curvature | None = None,
) -> Minimum:
    """`scale` is each entry's standard error, roughly, and `longest` its longest step.

    The objective may raise LinAlgError, which gets out only if the start itself fails.
    """

    def checked(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        if not np.isfinite(value + gradient.sum()):
            raise np.linalg.LinAlgError("the loss or its gradient is not finite")
        return value, gradient

    point, (value, gradient) = start, checked(start)
    moves, changes = curvature or np.zeros((2, 0, len(start)))
    history, retreats, converged = [value], 0, True
    for _ in range(stopping.evaluations - 1):
        if not retreats:
            step = _direction(gradient, moves, changes, scale**2)
            step /= max(np.abs(step / longest).max(), 1.0)
        if not (expected := -gradient @ step) > 0 or retreats > _MOST_RETREATS:
            break
        try:
            new_value, new_gradient = checked(point + step)
        except np.linalg.LinAlgError:
            new_value = np.inf
        if new_value > value - 1e-4 * expected:  # to the lowest point of a parabola, within reason
            step *= np.clip(0.5 * expected / (new_value - value + expected), 0.1, 0.5)
            retreats += 1
            continue
        if step @ (change := new_gradient - gradient) > 1e-3 * expected:
            moves = np.vstack([moves[1 - _PAIRS_KEPT :], step])
            changes = np.vstack([changes[1 - _PAIRS_KEPT :], change])
        point, value, gradient, retreats = point + step, new_value, new_gradient, 0
        history.append(value)
        if len(history) > _PATIENCE:
            progress = history[-_PATIENCE - 1] - value
            if progress < stopping.tolerance or value - _HOPE * progress > stopping.target:
                break
    else:
        converged = False
    return Minimum(
        point, float(value), float(history[0] - value), converged, Curvature(moves, changes)
    )
