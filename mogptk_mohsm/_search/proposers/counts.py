"""These proposers bring a kernel to the user's P windows and Q components, one step at a time."""

from dataclasses import replace

import numpy as np
from scipy import fft

from ..._base.terms import GAUSSIAN
from ..._base.types import Array
from ..._base.units import window_layout
from ..candidate.candidate import Candidate
from ..objectives.grid import Grid
from ..objectives.whittle import Imputed
from ..problem import Problem
from ..proposal import NOTHING, REQUIRED_MARGIN, Fit, Proposal
from .bands import Band, add_band, covariance_in
from .pruning import least_needed_first, without_components
from .scales import further_scales

# Up to this many surplus components are removed one by one, at a cost quadratic in their number.
_MAX_SINGLE_REMOVALS = 6


def keep_counts(fit: Fit) -> Proposal:
    """Return a proposal for the next step towards the user's P and Q.

    The steps keep the components that the whole range needs most, copy them into every window, and
    then keep in each window those that it needs most. Stated seasons come on top of the counts,
    and stay in a flat window of their own, which is the last.
    """
    problem, old, family = fit.problem, fit.candidate, fit.problem.family
    if not family.counted or old.counted:
        return NOTHING
    P = family.P or 1
    wanted = None if family.Q is None else np.broadcast_to(family.Q, P)
    counts = np.trim_zeros(old.counts, "b")
    if family.windows and old.flat.all():
        if wanted is not None and counts.sum() > wanted.sum():
            starts = _with_fewer_components(fit, np.array([counts.sum() - wanted.sum()]))
        elif isinstance(fit.objective, Imputed):  # That objective is blind to windows.
            return NOTHING
        else:
            dimensions = range(problem.D if P > 1 else 1)
            starts = [tiled(problem, old, P, dimension) for dimension in dimensions]
    elif wanted is None or (counts == wanted).all():
        starts = [replace(old.copy(), counted=True)]
    else:
        excess = counts - wanted
        if excess.max() > 0:
            starts = _with_fewer_components(fit, excess)
        else:
            starts = further_scales(problem, old, int(excess.argmin()))
    return Proposal("P and Q", starts, REQUIRED_MARGIN, again=True)


def _with_fewer_components(fit: Fit, excess: Array) -> list[Candidate]:
    """Return candidates with fewer components, given how many each window has in `excess`."""
    problem, old = fit.problem, fit.candidate
    is_crowded = np.isin(old.window, np.flatnonzero(excess > 0))
    ranked = least_needed_first(fit, np.flatnonzero(is_crowded))
    if excess.sum() <= _MAX_SINGLE_REMOVALS:
        return [without_components(problem, old, k) for k in ranked[:_MAX_SINGLE_REMOVALS]]
    # Only a third go at a time, since two components that stand in for each other both look spare.
    removed = [
        ranked[old.window[ranked] == window][: (count + 2) // 3]
        for window, count in enumerate(excess)
    ]
    return [without_components(problem, old, np.concatenate(removed))]


def _even_windows(candidate: Candidate, P: int, D: int, dimension: int = 0) -> list[int]:
    """Add P windows that cover the range evenly, as in the paper, and return their indices.

    The prior on their widths keeps them near this layout.
    """
    centers, sharpness = window_layout(P, D, dimension)
    windows = [candidate.add_window(center, sharpness) for center in centers]
    if P > 1:
        candidate.expect("sharpness", np.array(windows), mean=sharpness, sd=sharpness / 3)
    return windows


def tiled(problem: Problem, old: Candidate, P: int, dimension: int = 0) -> Candidate:
    """Return a candidate with a copy of all components but the seasons in P even windows."""
    copied, seasons = np.flatnonzero(~old.seasonal), np.flatnonzero(old.seasonal)
    new = old.select(np.append(np.tile(copied, P), seasons))
    windows = _even_windows(new, P, problem.D, dimension)
    # Overlapping windows add up, so the amplitudes shrink to keep the total variance.
    centers, sharpness = new["center"][windows], new["sharpness"][windows]
    squared_distance = np.square(centers[:, None] - centers).sum(2)
    overlap = np.exp(-0.5 * sharpness**2 * squared_distance).sum(1).mean()
    new["log_size"][~new.seasonal] -= 0.5 * np.log(overlap)
    new.window[~new.seasonal] = np.repeat(windows, len(copied))
    new.window[new.seasonal] = new.add_window()
    return new.copy()


def restart_windows(fit: Fit) -> Proposal:
    """Return a proposal to start again from even windows.

    Early in training a window may flatten, or be left with a component that it cannot use, and no
    gradient would bring it back.
    """
    problem, old = fit.problem, fit.candidate
    counts = np.bincount(old.window)
    if problem.family.Q is None or len(counts) == 1 or problem.D > 1 or old.seasonal.any():
        return NOTHING
    respaced = old.copy()
    respaced.window = np.array(_even_windows(respaced, len(counts), 1))[old.window]
    in_strongest_window = old.window == np.bincount(old.window, fit.model.shares.sum(1)).argmax()
    copies = tiled(problem, old.select(np.flatnonzero(in_strongest_window)), len(counts))
    starts = [respaced.copy(), copies, _local_spectra(problem, old, counts)]
    return Proposal("new windows", starts, restart=True)


def _local_spectra(problem: Problem, old: Candidate, counts: Array) -> Candidate:
    """Return a candidate whose components are bands of equal power in each window's local spectrum.

    The components that suit the whole range need not include those that each part of it needs.
    """
    new = old.select(np.zeros(0, int))
    grid = Grid.of(problem)
    T = len(grid.table)
    table = fft.irfft(grid.interpolated(), T, axis=0)[: len(grid.x)]
    for window, count in zip(_even_windows(new, len(counts), 1), counts, strict=True):
        taper = np.exp(-np.square(new["sharpness"][window] * (grid.x - new["center"][window])))
        normalised_taper = taper * np.sqrt(T / (taper @ taper))
        transform = fft.rfft(table * normalised_taper[:, None, None], T, axis=0)
        power = np.square(np.abs(transform)).sum((1, 2)) + 1e-300
        # Quantiles are used because a mean and a variance would follow the high-frequency noise.
        levels = (np.arange(count)[:, None] + np.array([0.0, 0.16, 0.5, 0.84, 1.0])) / count
        edges = np.interp(levels, np.cumsum(power) / power.sum(), grid.omega)
        for first, low, middle, high, last in edges:
            inside = np.abs(grid.omega - (first + last) / 2) <= (last - first) / 2 + grid.omega[1]
            width = max((high - low) / 2, grid.omega[1])
            band = Band(middle / grid.step, width / grid.step, covariance_in(transform[inside], T))
            add_band(problem, new, window, GAUSSIAN, band)
    return new
