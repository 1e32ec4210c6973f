"""Bringing a kernel to the P and Q that the user gave, one step at a time."""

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
from ..proposal import NOTHING, REQUIRED, Fit, Proposal
from .bands import Band, add_band, covariance_in
from .pruning import least_missed, without
from .scales import further_scales

_TRIED_SINGLY = 6  # spare components: a trial without each costs the square of their number


def keep_counts(fit: Fit) -> Proposal:
    """Keep the components that the whole range needs most, give all of them to every window, and
    keep in each those that it needs most."""
    problem, old, family = fit.problem, fit.candidate, fit.problem.family
    if not family.counted or old.counted:
        return NOTHING
    P = family.P or 1
    wanted = None if family.Q is None else np.broadcast_to(family.Q, P)
    if family.windows and old.flat.all():
        if wanted is not None and len(old) > wanted.sum():
            starts = _fewer(fit, np.array([len(old) - wanted.sum()]))
        elif isinstance(fit.objective, Imputed):  # which cannot see windows
            return NOTHING
        else:
            starts = [tiled(problem, old, P, d) for d in range(problem.D if P > 1 else 1)]
    elif wanted is None or not (excess := np.bincount(old.window) - wanted).any():
        starts = [replace(old.copy(), counted=True)]
    elif excess.max() > 0:
        starts = _fewer(fit, excess)
    else:
        starts = further_scales(problem, old, int(excess.argmin()))
    return Proposal("P and Q", starts, REQUIRED, again=True)


def _fewer(fit: Fit, excess: Array) -> list[Candidate]:
    problem, old = fit.problem, fit.candidate
    ranked = least_missed(fit, np.flatnonzero(excess[old.window] > 0))
    if excess.sum() <= _TRIED_SINGLY:
        return [without(problem, old, k) for k in ranked[:_TRIED_SINGLY]]
    # Only some at a time, since two that stand in for each other both look spare.
    some = [ranked[old.window[ranked] == w][: (count + 2) // 3] for w, count in enumerate(excess)]
    return [without(problem, old, np.concatenate(some))]


def _even_windows(new: Candidate, P: int, D: int, dimension: int = 0) -> list[int]:
    """Windows that cover the range, as in the paper, and are expected to go on doing so."""
    centers, sharpness = window_layout(P, D, dimension)
    windows = [new.add_window(center, sharpness) for center in centers]
    if P > 1:
        new.expect("sharpness", np.array(windows), mean=sharpness, sd=sharpness / 3)
    return windows


def tiled(problem: Problem, old: Candidate, P: int, dimension: int = 0) -> Candidate:
    """All the components in each of P even windows."""
    new = old.select(np.tile(np.arange(len(old)), P))
    new.window = np.repeat(_even_windows(new, P, problem.D, dimension), len(old))
    new = new.copy()
    apart = np.square(new["center"][:, None] - new["center"]).sum(2)
    new["log_size"][:] -= 0.5 * np.log(np.exp(-0.5 * new["sharpness"] ** 2 * apart).sum(1).mean())
    return new


def restart_windows(fit: Fit) -> Proposal:
    """Even windows again. Early on one may flatten, or be left with a component that it cannot use,
    and no gradient would bring it back."""
    problem, old = fit.problem, fit.candidate
    counts = np.bincount(old.window)
    if problem.family.Q is None or len(counts) == 1 or problem.D > 1:
        return NOTHING
    spread = old.copy()
    spread.window = np.array(_even_windows(spread, len(counts), 1))[old.window]
    largest = old.window == np.bincount(old.window, fit.model.shares.sum(1)).argmax()
    copies = tiled(problem, old.select(np.flatnonzero(largest)), len(counts))
    starts = [spread.copy(), copies, _local_spectra(problem, old, counts)]
    return Proposal("new windows", starts, restart=True)


def _local_spectra(problem: Problem, old: Candidate, counts: Array) -> Candidate:
    """Each window with its own spectrum, cut into bands of equal power. What suits the whole range
    need not hold what each part of it needs."""
    new, grid = old.select(np.zeros(0, int)), Grid.of(problem)
    table = fft.irfft(grid.interpolated(), T := len(grid.table), axis=0)[: len(grid.x)]
    for window, count in zip(_even_windows(new, len(counts), 1), counts, strict=True):
        taper = np.exp(-np.square(new["sharpness"][window] * (grid.x - new["center"][window])))
        own = fft.rfft(table * (taper * np.sqrt(T / (taper @ taper)))[:, None, None], T, axis=0)
        power = np.square(np.abs(own)).sum((1, 2)) + 1e-300
        # Quantiles, since a mean and a variance would follow the noise at high frequencies.
        levels = (np.arange(count)[:, None] + np.array([0.0, 0.16, 0.5, 0.84, 1.0])) / count
        edges = np.interp(levels, np.cumsum(power) / power.sum(), grid.omega)
        for first, low, middle, high, last in edges:
            inside = np.abs(grid.omega - (first + last) / 2) <= (last - first) / 2 + grid.omega[1]
            width = max((high - low) / 2, grid.omega[1])
            band = Band(middle / grid.step, width / grid.step, covariance_in(own[inside], T))
            add_band(problem, new, window, GAUSSIAN, band)
    return new
