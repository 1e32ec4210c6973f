"""The changes that the search tries on a candidate, under any objective."""

import numpy as np

from .._terms import ENVELOPES, GAUSSIAN, MATERN12, MATERN32
from .._types import Array
from .._units import window_layout
from .candidate import Candidate
from .optimise import Objective
from .peaks import Peak
from .problem import Problem
from .realise import Realised

# Rougher envelopes need a longer scale for a like correlation at short lags.
_LOG_VARIANCE_OFFSET = np.array(
    [{GAUSSIAN: 0.0, MATERN12: -2.0, MATERN32: -0.7}[k] for k in range(len(ENVELOPES))]
)
# Where a stationary component's window starts: this far to one side, with this inverse width.
_LEAN, _OPENING = 0.2, 1.5
# A window for each component that promises this many nats from one.
_WORTH_A_WINDOW = 3.0
# How many times slower or faster than the others a further broad component is.
_NEXT_RUNG = 4.0
_TREND_RANGES = 7.0
_IDLE = 0.4  # an inverse width at which a window hardly varies


def _add(
    problem: Problem, new: Candidate, window: int, kind: int, rung: float, **values: Array | float
) -> None:
    # Zero loadings would have no gradient, and equal ones would repeat another component's.
    rng = np.random.default_rng([problem.seed, len(new)])
    loading = rng.normal(size=problem.M) if len(new) else rng.normal(1.0, 0.3, problem.M)
    values.setdefault("log_variance", -2.0 * np.log(rung * problem.spacing))
    new.add_component(window, kind, rung, loading=loading, **values)


def first_components(problem: Problem) -> list[Candidate]:
    """One broad component, for each envelope."""
    proposals = []
    for kind, steps in ((MATERN12, 5.0), (MATERN32, 3.0), (GAUSSIAN, 2.0)):
        new = Candidate.empty(problem)
        _add(
            problem, new, new.add_window(), kind, min(steps, 0.5 / problem.spacing[0]), log_size=0.0
        )
        proposals.append(new)
    return proposals


def add_scales(problem: Problem, old: Candidate, window: int = 0) -> list[Candidate]:
    """A broad component in this window: slower than those there are, or faster."""
    lengths = old.lengths(problem)[~old.oscillates]
    slowest, fastest = (lengths.max(), lengths.min()) if len(lengths) else (3.0, 3.0)
    slower, faster = old.copy(), old.copy()
    _add(
        problem,
        slower,
        window,
        MATERN32,
        min(_NEXT_RUNG * slowest, 0.5 / problem.spacing[0]),
        log_size=-1.0,
    )
    _add(
        problem,
        faster,
        window,
        MATERN32,
        fastest / _NEXT_RUNG,
        log_size=max(float(old["log_noise"]), -2.5),
    )
    return [slower, faster]


def add_trend(problem: Problem, old: Candidate) -> list[Candidate]:
    """A component some ranges long: within the data a slope, which slowly fades beyond them.

    The first proposal's is all but straight. The second's bends, and replaces the slowest there is.
    """
    channels = problem.channel == np.arange(problem.M)[:, None]
    slopes = [
        np.linalg.lstsq(np.vander(problem.x[own, 0], 2), problem.y[own])[0][0] for own in channels
    ]
    size = np.log(np.maximum(np.abs(slopes), 0.3) * _TREND_RANGES / 1.5)
    spread = (size - size.mean()) * (not problem.family.rank_one)
    lengths = np.where(old.oscillates, 0.0, old.lengths(problem))
    slowest, proposals = int(lengths.argmax()), []
    for kind in (GAUSSIAN, MATERN32):
        new, flat = old.copy(), np.flatnonzero(old.flat)
        window = int(flat[0]) if len(flat) else new.add_window()
        rung = _TREND_RANGES / problem.spacing[0]
        _add(problem, new, window, kind, rung, log_size=size.mean(), log_size_dev=spread)
        if lengths[slowest] * problem.spacing[0] > 0.1:  # it has been standing in for the trend
            new["log_size"][slowest] -= 1.5
            new["log_variance"][slowest] += 2.0
            new = new if kind == GAUSSIAN else without(problem, new, slowest)
        proposals.append(new)
    return proposals


def close_idle_windows(old: Candidate) -> Candidate:
    """Without the windows that have become flat over the range."""
    new, idle = old.copy(), old.flat | (np.abs(old["sharpness"]) < _IDLE)
    new.window[idle[old.window]] = new.add_window()
    return new.select(np.arange(len(new)))


def add_peak(problem: Problem, old: Candidate, peak: Peak) -> Candidate:
    new = old.copy()
    _add(
        problem,
        new,
        0,
        MATERN32,
        rung=problem.spacing[0] ** -0.5,
        frequency=peak.frequency * problem.spacing / np.pi,
        log_variance=2.0 * np.log(peak.bandwidth),
        log_size=np.log(np.clip(peak.size, 1e-4, 1.0)),
    )
    return new


def change_envelopes(old: Candidate, components: Array, kinds: tuple[int, ...]) -> list[Candidate]:
    """These components with each of these envelopes, where that is a change."""
    proposals = []
    for kind in kinds:
        if (old.envelope[components] != kind).any():
            new = old.copy()
            shift = _LOG_VARIANCE_OFFSET[kind] - _LOG_VARIANCE_OFFSET[old.envelope[components]]
            new["log_variance"][components] += shift[:, None]
            new.rung[components] *= np.exp(-0.5 * shift)
            new.envelope[components] = kind
            proposals.append(new)
    return proposals


def free_frequencies(problem: Problem, old: Candidate, components: Array) -> list[Candidate]:
    """These broad components moved off zero frequency, which also frees their phases."""
    new = old.copy()
    bandwidth = np.exp(0.5 * old["log_variance"][components]) * problem.spacing / np.pi
    new["frequency"][components] = np.minimum(0.6 * bandwidth, 0.5)
    new["log_variance"][components] -= 0.3
    new.oscillates[components] = True
    return [new] if len(components) else []


def frequencies_for_windows(problem: Problem, old: Candidate) -> list[Candidate]:
    """A windowed component at zero frequency moved to half that of the fastest wave.

    Before the windows opened, that wave may have covered both bands.
    """
    still = np.flatnonzero(~old.oscillates & ~old.flat[old.window] & (old.rung >= 1.0))
    if not len(still) or not old.oscillates.any():
        return []
    k, new = still[old["log_size"][still].argmax()], old.copy()
    wave = np.abs(old["frequency"]).sum(1).argmax()
    for name in ("log_variance", "phase"):
        new[name][k] = old[name][wave]
    new["frequency"][k], new["log_size"][k] = 0.5 * old["frequency"][wave], old["log_size"][wave]
    new.oscillates[k], new.envelope[k], new.rung[k] = True, old.envelope[wave], old.rung[wave]
    return [new]


def free_delays(old: Candidate) -> list[Candidate]:
    new = old.copy()
    new.lagged = True
    return [] if old.lagged else [new]


def without(problem: Problem, old: Candidate, components: Array | int) -> Candidate:
    """The noise takes over from those that are all but white."""
    new, model = old.select(np.delete(np.arange(len(old)), components)), Realised(problem, old)
    white = np.isin(np.arange(len(old)), components) & (old.lengths(problem) < 1.0)
    log_noise = 0.5 * np.log(model.noise + np.square(model.terms.amplitude[white]).sum(0))
    if white.any():
        new.values["log_noise"] = np.array(log_noise.mean())
        new["log_noise_dev"][:] = log_noise - log_noise.mean()
    return new


def open_windows(problem: Problem, old: Candidate, objective: Objective) -> list[Candidate]:
    """A window of its own for each stationary component whose size seems to vary."""
    flat, model, barely = old.flat[old.window], Realised(problem, old), 0.01
    # Under a barely curved window, the slopes of the loss are those for a tilt and for a bulge.
    model.terms.sharpness[flat], model.terms.center[flat] = barely, 0.0
    slopes = objective(model)[1].terms
    tilt = slopes.center * (2.0 / barely**2)
    bulge = (
        slopes.sharpness.sum((1, 2)) * (2.0 / barely)
        + (slopes.amplitude * model.terms.amplitude).sum(1) * problem.D / 12
    )
    # Over a unit range x has variance 1/12, and x² has 1/180.
    promise = (12.0 * np.square(tilt).sum(1) + 180.0 / problem.D * np.minimum(bulge, 0.0) ** 2) / (
        2.0 * old.support + 1.0
    )
    new, chosen = old.copy(), np.flatnonzero(flat & (promise > _WORTH_A_WINDOW))
    for k in chosen:
        direction = -tilt[k] / (np.abs(tilt[k]).max() + np.sqrt(old.support[k] / 12) + 1e-9)
        new.window[k] = new.add_window(_LEAN * direction, _OPENING)
    return [new.select(np.arange(len(new)))] if len(chosen) else []


def split(old: Candidate, k: int, dimension: int) -> Candidate:
    """Component k as two, on either side of its window's centre."""
    new = old.select([*range(len(old)), k])
    center, sharpness = old["center"][old.window[k]], abs(old["sharpness"][old.window[k]])
    width = min(1.0 / max(sharpness, 1e-9), 0.3)
    for part, side in ((k, -1.0), (-1, 1.0)):
        moved = np.clip(center, -0.5 + width, 0.5 - width) * (sharpness > 0)
        moved[dimension] += side * width
        new.window[part] = new.add_window(moved, 1.5 / width)
    return new.select(np.arange(len(new)))


def tile(problem: Problem, old: Candidate, P: int, dimension: int = 0) -> Candidate:
    """All the components in each of P even windows."""
    centers, sharpness = window_layout(P, problem.D, dimension)
    new = old.select(np.tile(np.arange(len(old)), P))
    new.window = np.repeat([new.add_window(center, sharpness) for center in centers], len(old))
    new.tiling = sharpness if P > 1 else 0.0
    overlap = np.exp(-0.5 * sharpness**2 * np.square(centers[:, None] - centers).sum(2)).sum(1)
    new["log_size"][:] -= 0.5 * np.log(overlap.mean())
    return new.select(np.arange(len(new)))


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
    return proposals
