"""These proposers open, split and close windows, which confine components to part of the range."""

import numpy as np

from ..candidate.candidate import Candidate
from ..candidate.parameters import KernelParameters
from ..proposal import NOTHING, STRONG_EVIDENCE, Fit, Proposal

# A new window starts with this inverse width, which tilts its component gently.
_INITIAL_SHARPNESS = 1.5
# A window with a smaller inverse width hardly varies over the range.
_MIN_SHARPNESS = 0.4
# The score test takes its derivatives at this inverse width, since at zero they vanish.
_TEST_SHARPNESS = 0.01


def open_windows(fit: Fit) -> Proposal:
    """Return a proposal to give a window to each stationary component whose amplitude varies.

    The components are chosen by a score test.
    """
    problem, old = fit.problem, fit.candidate
    support = fit.estimate.support
    if not problem.family.windows or problem.family.counted:
        return NOTHING
    flat = old.flat[old.window]
    model = KernelParameters(problem, old)
    # Under an almost flat window, the gradient gives the scores for a linear change of the variance
    # (a tilt) and for a quadratic one (a bulge).
    model.terms.sharpness[flat] = _TEST_SHARPNESS
    model.terms.center[flat] = 0.0
    gradient = fit.objective(model)[1].terms
    tilt = gradient.center * (2.0 / _TEST_SHARPNESS**2)
    bulge = gradient.sharpness.sum((1, 2)) * (2.0 / _TEST_SHARPNESS)
    bulge += (gradient.amplitude * model.terms.amplitude).sum(1) * problem.D / 12
    # Over a unit range x has variance 1/12, and x² has 1/180.
    score = 12.0 * np.square(tilt).sum(1) + 180.0 / problem.D * np.minimum(bulge, 0.0) ** 2
    chosen = np.flatnonzero(flat & (score / (2.0 * support + 1.0) > STRONG_EVIDENCE))
    new = old.copy()
    for k in chosen:
        direction = -tilt[k] / (np.abs(tilt[k]).max() + np.sqrt(support[k] / 12) + 1e-9)
        new.window[k] = new.add_window(0.3 / _INITIAL_SHARPNESS * direction, _INITIAL_SHARPNESS)
    starts = [new.copy()] if len(chosen) else []
    return Proposal("windows", starts, fit.worthwhile)


def _split(old: Candidate, k: int, dimension: int) -> Candidate:
    """Return a copy with component k split in two, on either side of its window's centre.

    If the user has given the counts, all the components of that window are split together.
    """
    parts = np.flatnonzero(old.window == old.window[k]) if old.counted else np.array([k])
    new = old.select([*range(len(old)), *parts])
    center = old["center"][old.window[k]]
    sharpness = abs(old["sharpness"][old.window[k]])
    width = min(1.0 / max(sharpness, 1e-9), 0.3)
    for part, side in ((parts, -1.0), (slice(len(old), None), 1.0)):
        moved = np.clip(center, -0.5 + width, 0.5 - width) * (sharpness > 0)
        moved[dimension] += side * width
        new.window[part] = new.add_window(moved, _INITIAL_SHARPNESS / width)
    return new.copy()


def split_window(fit: Fit) -> Proposal:
    """Return a proposal to split a well-determined component into an early and a late one."""
    problem, old, family = fit.problem, fit.candidate, fit.problem.family
    if not family.windows or family.P is not None or len(old) >= problem.most_components:
        return NOTHING
    count = 1 if old.counted else max(2 // problem.D, 1)
    strongest = np.argsort(-fit.estimate.support * ~(old.counted & old.seasonal))[:count]
    starts = [
        _split(old, k, dimension) for k in strongest.tolist() for dimension in range(problem.D)
    ]
    return Proposal("splitting", starts, fit.worthwhile, again=True)


def close_windows(fit: Fit) -> Proposal:
    """Return a proposal to make the components of almost flat windows stationary."""
    new = fit.candidate.copy()
    almost_flat = np.abs(new["sharpness"]) < _MIN_SHARPNESS
    if new.counted or not (almost_flat & ~new.flat).any():
        return NOTHING
    new.window[almost_flat[new.window]] = new.add_window()
    return Proposal("closing windows", [new.copy()], margin=0.0)
