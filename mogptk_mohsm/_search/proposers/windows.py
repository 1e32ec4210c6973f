"""Windows, which confine a component to part of the range: opening, splitting and closing them."""

import numpy as np

from ..candidate.candidate import Candidate
from ..candidate.parameters import KernelParameters
from ..proposal import NOTHING, STRONG, Fit, Proposal

_OPENING = 1.5  # the inverse width that a window starts with, which tilts a component gently
_IDLE = 0.4  # an inverse width at which a window hardly varies over the range


def open_windows(fit: Fit) -> Proposal:
    """A window of its own for each stationary component whose size seems to vary: a score test."""
    problem, old, support = fit.problem, fit.candidate, fit.estimate.support
    if not problem.family.windows or problem.family.counted:
        return NOTHING
    flat, model, barely = old.flat[old.window], KernelParameters(problem, old), 0.01
    # Under a barely curved window, the slopes of the loss are those for a tilt and for a bulge.
    model.terms.sharpness[flat], model.terms.center[flat] = barely, 0.0
    slopes = fit.objective(model)[1].terms
    tilt = slopes.center * (2.0 / barely**2)
    bulge = slopes.sharpness.sum((1, 2)) * (2.0 / barely)
    bulge += (slopes.amplitude * model.terms.amplitude).sum(1) * problem.D / 12
    # Over a unit range x has variance 1/12, and x² has 1/180.
    score = 12.0 * np.square(tilt).sum(1) + 180.0 / problem.D * np.minimum(bulge, 0.0) ** 2
    new, chosen = old.copy(), np.flatnonzero(flat & (score / (2.0 * support + 1.0) > STRONG))
    for k in chosen:
        direction = -tilt[k] / (np.abs(tilt[k]).max() + np.sqrt(support[k] / 12) + 1e-9)
        new.window[k] = new.add_window(0.3 / _OPENING * direction, _OPENING)
    return Proposal("windows", [new.copy()] * (len(chosen) > 0), fit.worthwhile)


def _split(old: Candidate, k: int, dimension: int) -> Candidate:
    """Component k as two, on either side of its window's centre. Given counts go as a whole."""
    parts = np.flatnonzero(old.window == old.window[k]) if old.counted else np.array([k])
    new = old.select([*range(len(old)), *parts])
    center, sharpness = old["center"][old.window[k]], abs(old["sharpness"][old.window[k]])
    width = min(1.0 / max(sharpness, 1e-9), 0.3)
    for part, side in ((parts, -1.0), (slice(len(old), None), 1.0)):
        moved = np.clip(center, -0.5 + width, 0.5 - width) * (sharpness > 0)
        moved[dimension] += side * width
        new.window[part] = new.add_window(moved, _OPENING / width)
    return new.copy()


def split_window(fit: Fit) -> Proposal:
    """The best supported components, each as one that comes early and one that comes late."""
    problem, old, family = fit.problem, fit.candidate, fit.problem.family
    if not family.windows or family.P is not None or len(old) >= problem.most_components:
        return NOTHING
    strongest = np.argsort(-fit.estimate.support)[: 1 if old.counted else 2 // problem.D or 1]
    starts = [_split(old, k, d) for k in strongest.tolist() for d in range(problem.D)]
    return Proposal("splitting", starts, fit.worthwhile, again=True)


def close_windows(fit: Fit) -> Proposal:
    new = fit.candidate.copy()
    idle = np.abs(new["sharpness"]) < _IDLE
    if new.counted or not (idle & ~new.flat).any():
        return NOTHING
    new.window[idle[new.window]] = new.add_window()
    return Proposal("closing windows", [new.copy()], margin=0.0)
