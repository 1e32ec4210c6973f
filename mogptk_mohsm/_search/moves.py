"""The changes that the search tries on a candidate. Each move proposes a few new ones."""

import numpy as np

from .._terms import ENVELOPES, GAUSSIAN, MATERN12, MATERN32
from .._types import Array
from .._units import window_layout
from .candidate import Candidate
from .lags import with_lags
from .peaks import Peak, find_peaks
from .posterior import likelihood_loss
from .problem import Problem
from .realise import Realised

# Peaks weaker than this are not worth a trial: noise alone reaches it.
_NOTABLE = 3.0


def _add(problem: Problem, new: Candidate, window: int, kind: int, **values: Array | float) -> None:
    # Zero loadings would have no gradient, and equal ones would repeat another component's.
    rng = np.random.default_rng([problem.seed, len(new)])
    loading = (
        1.0 + 0.3 * rng.standard_normal(problem.M) if not len(new) else rng.normal(size=problem.M)
    )
    new.add_component(window, kind, loading=loading, **values)


def blank(problem: Problem, P: int | None, dimension: int = 0) -> Candidate:
    """No components yet, in P even windows or else one flat one."""
    new = Candidate.empty(problem)
    centers, sharpness = window_layout(P or 1, problem.D, dimension)
    new.tiling = sharpness if len(centers) > 1 else 0.0
    for center in centers:
        new.add_window(center, sharpness if P and problem.family.windows else 0.0)
    return new


def first_components(problem: Problem, empty: Candidate) -> list[Candidate]:
    """One broad component in each window, for each envelope."""
    proposals = []
    for kind, steps in ((MATERN12, 10.0), (MATERN32, 4.0), (GAUSSIAN, 2.0)):
        new = empty.copy()
        log_variance = -2.0 * np.log(np.minimum(steps * problem.spacing, 0.5))
        for window in range(len(new.flat)):
            _add(problem, new, window, kind, log_size=0.0, log_variance=log_variance)
        proposals.append(new)
    return proposals


def first_ladder(problem: Problem, empty: Candidate) -> Candidate:
    """A slow and a fast Gaussian component in each window."""
    new, span = empty.copy(), -np.log(problem.spacing)
    for window in range(len(new.flat)):
        for log_size, rung in ((-0.3, 1.2), (-0.8, 1.9)):
            _add(problem, new, window, GAUSSIAN, log_size=log_size, log_variance=rung * span)
    return new


def _tapers(problem: Problem, centers: Array, sharpness: Array) -> Array:
    distance = np.square(problem.x - centers[:, None]).sum(2)
    return np.exp(-0.25 * np.square(sharpness)[:, None] * distance)


def _add_peak(problem: Problem, new: Candidate, window: int, peak: Peak, kind: int) -> None:
    _add(
        problem,
        new,
        window,
        kind,
        frequency=peak.frequency * problem.spacing / np.pi,
        log_variance=2.0 * np.log(peak.bandwidth),
        log_size=np.log(np.clip(peak.size, 1e-4, 1.0)),
    )


def first_peaks(problem: Problem, empty: Candidate) -> list[Candidate]:
    """The strongest oscillation in each window, measured against white noise."""
    white = empty.copy()
    white.values["log_noise"] = np.array(0.0)
    _add(problem, white, 0, GAUSSIAN, log_size=-20.0)
    new = empty.copy()
    tapers = _tapers(problem, new["center"], 1.5 * new["sharpness"])
    for window, (peak,) in enumerate(find_peaks(problem, Realised(problem, white), tapers, 1)):
        _add_peak(
            problem, new, window, peak._replace(size=1.0, bandwidth=2 * peak.bandwidth), GAUSSIAN
        )
    new.values["log_noise"] = np.array(-1.0)
    return [new]


def add_peaks(
    problem: Problem, old: Candidate, windows: list[int], always: bool
) -> list[Candidate]:
    """An oscillation in each of these windows: the strongest left, or the next."""
    tapers = _tapers(problem, old["center"][windows], old["sharpness"][windows])
    proposals = []
    for peaks in zip(*find_peaks(problem, Realised(problem, old), tapers, 2), strict=True):
        new = old.copy()
        for window, peak in zip(windows, peaks, strict=True):
            if always or peak.strength > _NOTABLE:
                _add_peak(problem, new, window, peak, MATERN32)
        proposals += [new] if len(new) > len(old) else []
    return proposals


def add_bursts(problem: Problem, old: Candidate) -> list[Candidate]:
    """An oscillation in a new window, where one stands out in part of the range only."""
    layouts = [window_layout(P, problem.D, d) for P in (2, 5) for d in range(problem.D)]
    centers = np.concatenate([centers for centers, _ in layouts])
    sharpness = np.concatenate([np.full(len(centers), 2.0 * value) for centers, value in layouts])
    found = find_peaks(problem, Realised(problem, old), _tapers(problem, centers, sharpness), 1)
    proposals = []
    for place in np.argsort([-peak.strength for (peak,) in found])[:2]:
        if (peak := found[place][0]).strength > _NOTABLE + 1.5:
            new = old.copy()
            _add_peak(
                problem, new, new.add_window(centers[place], sharpness[place]), peak, GAUSSIAN
            )
            proposals.append(new)
    return proposals


def add_scales(problem: Problem, old: Candidate, windows: list[int]) -> list[Candidate]:
    """A broad component in each of these windows: slower than those there are, or faster."""
    broad = old["log_variance"][~old.oscillates]
    usual = -2.0 * np.log(5.0 * problem.spacing)
    slowest, fastest = (broad.min(0), broad.max(0)) if len(broad) else (usual, usual)
    slower = np.maximum(slowest - 3.0, np.log(9.0)), -0.7, MATERN32
    finest = -2.0 * np.log(0.7 * problem.spacing)
    faster = np.minimum(fastest + 4.0, finest), max(float(old["log_noise"]), -2.5), MATERN32
    proposals = []
    for log_variance, log_size, kind in (slower, faster):
        new = old.copy()
        for window in windows:
            _add(problem, new, window, kind, log_size=log_size, log_variance=log_variance)
        proposals.append(new)
    return proposals


def change_envelopes(old: Candidate, components: Array) -> list[Candidate]:
    """These components with each of the other envelopes."""
    proposals = []
    for kind in range(len(ENVELOPES)):
        if (old.envelope[components] != kind).any():
            new = old.copy()
            # Rougher envelopes need a longer scale for a like correlation at short lags.
            offset = np.array([0.0, -2.0, -0.7])
            new["log_variance"][components] += (offset[kind] - offset[old.envelope[components]])[
                :, None
            ]
            new.envelope[components] = kind
            proposals.append(new)
    return proposals


def free_frequencies(problem: Problem, old: Candidate) -> list[Candidate]:
    """The broad components moved off zero frequency, which also frees their phases."""
    new, broad = old.copy(), ~old.oscillates
    new["frequency"][broad] = (
        0.6 * np.exp(0.5 * old["log_variance"][broad]) * problem.spacing / np.pi
    )
    new["log_variance"][broad] -= 0.5
    new.oscillates[:] = True
    return [new] if broad.any() else []


def add_lags(problem: Problem, old: Candidate) -> list[Candidate]:
    """Delays from a scan, and delays left to the gradient."""
    if problem.M == 1 or problem.family.tied:
        return []
    freed = old.copy()
    freed.lagged = True
    scanned = [with_lags(problem, old)] if problem.D == 1 else []
    return scanned + ([] if old.lagged else [freed])


def open_windows(problem: Problem, old: Candidate) -> list[Candidate]:
    """Stationary components given windows: one for each, or one for all."""
    stationary = np.flatnonzero(old.flat[old.window])
    if not len(stationary):
        return []
    # The slope of the loss for the centre of a barely curved window says which way it leans.
    model = Realised(problem, old)
    model.terms.sharpness[stationary] = 0.01
    lean = -np.sign(likelihood_loss(problem, model).d_terms.center)
    each, together = old.copy(), old.copy()
    for k in stationary:
        each.window[k] = each.add_window(0.2 * lean[k], 1.5)
    together.window[stationary] = together.add_window(0.2 * np.sign(lean[stationary].sum(0)), 1.5)
    return [new.select(np.arange(len(new))) for new in (each, together)[: len(stationary)]]


def reset_windows(problem: Problem, old: Candidate) -> list[Candidate]:
    """The given windows evenly spread again, inside the range or out to its ends.

    Early on a window may flatten to l = 0, where no gradient would bring it back.
    """
    proposals = []
    for reach in (1.0, 2.0) if len(old.flat) > 1 else ():
        new, dimension = old.copy(), int(np.argmax(np.ptp(old["center"], axis=0)))
        centers, sharpness = window_layout(len(old.flat), problem.D, dimension)
        new["center"][:], new["sharpness"][:] = np.clip(reach * centers, -0.5, 0.5), sharpness
        proposals.append(new)
    if proposals and old.oscillates.all():
        # A component can also settle on the low end of its band, narrow and large.
        alike = proposals[0]
        alike["log_variance"][:] = old["log_variance"].max(0)
        alike["log_size"][:] = old["log_size"].min()
        least = 2.0 * np.exp(0.5 * alike["log_variance"]) * problem.spacing / np.pi
        alike["frequency"][:] = np.copysign(
            np.maximum(np.abs(old["frequency"]), least), old["frequency"]
        )
    return proposals


def _split(problem: Problem, old: Candidate, k: int, dimension: int) -> Candidate:
    """Component k as two, on either side of its window's centre."""
    new = old.select([*range(len(old)), k])
    center, sharpness = old["center"][old.window[k]], abs(old["sharpness"][old.window[k]])
    width = min(1.0 / max(sharpness, 1e-9), 0.3)
    for part, side in ((k, -1.0), (-1, 1.0)):
        moved = np.clip(center, -0.5 + width, 0.5 - width) * (sharpness > 0)
        moved[dimension] += side * width
        new.window[part] = new.add_window(moved, 1.5 / width)
    return new.select(np.arange(len(new)))


def split_largest(problem: Problem, old: Candidate) -> list[Candidate]:
    largest = by_size(problem, old)[:2]
    return [_split(problem, old, k, d) for k in largest for d in range(problem.D)]


def by_size(problem: Problem, old: Candidate) -> Array:
    """The components, from the one with most variance over the data to that with least."""
    tapers = _tapers(problem, old["center"], old["sharpness"])[old.window]
    power = np.mean(Realised(problem, old).terms.amplitude ** 2, 1) * np.mean(tapers**2, 1)
    return np.argsort(-power)
