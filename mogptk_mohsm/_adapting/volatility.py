"""Letting the amplitude follow calm and rough spells.

Leave-one-out residuals, in units of their own standard deviation, show where the model is too
narrow or too wide. Their smoothed squares scale the noise and the components. Any such scaling
leaves a valid covariance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_cdt
from scipy.signal import oaconvolve

from .._base.terms import GAUSSIAN, Terms
from .._base.types import Array
from .._base.units import spacing
from .._checking.residuals import leave_one_out
from .._inference.exact import Average, Exact
from .._kernels.mixtures import mixtures_in
from .._kernels.parameter import set_volatility

_FEWEST_STEPS = 40
_WIDTHS = 3.0 * 2.2 ** np.arange(6)  # of the smoothing, in sampling steps
_SHARES = (0.0, 0.25, 1.0)  # of another channel's residual beside a channel's own
_PRIOR_POINTS = 2.0  # residuals of the usual size that every estimate starts from
_LARGEST_SQUARE = 30.0
# Nats, and nats per point, that volatility must gain in cross-validation.
_MUST_GAIN, _MUST_GAIN_PER_POINT = 8.0, 0.015
_PASSES = 2
_TIED = 0.4  # the share of a channel's variance that the others explain


class Smoothing(NamedTuple):
    """How volatility is estimated. It is chosen once, and used again on new observations."""

    step: float
    width: float  # in steps
    share: float


def _smooth(values: Array, width: float, hole: int = -1) -> Array:
    """Gaussian-weighted sums along the last axis, without the places within `hole` of each."""
    reach = min(int(4 * width) + 1, values.shape[-1])
    offset = np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * (offset / width) ** 2) * (np.abs(offset) > hole)
    return np.maximum(oaconvolve(values, weights[None], "same", axes=-1), 0.0)


def _squared_residuals(solver: Exact) -> Array:
    return np.minimum(np.divide(*leave_one_out(solver)) ** 2, _LARGEST_SQUARE)


@torch.no_grad()
def _tied(solver: Exact, lag: float) -> Array:
    """Which channels' changes over this lag the others explain well, seasons aside. Their own
    volatility would spoil that."""
    terms = solver.kernel.terms().numpy()
    speed = np.minimum(lag**2 * (terms.variance + terms.frequency**2)[:, :, 0], 1.0)
    size = terms.amplitude * np.sqrt(speed) * ~terms.seasonal[:, None]
    noise = np.broadcast_to(solver.likelihood.scale().cpu().numpy() ** 2, size.shape[1:])
    covariance = np.einsum("ki,kj,kij->ij", size, size, terms.coupling) + np.diag(noise)
    scale = np.sqrt(covariance.diagonal())
    return np.linalg.pinv(covariance / scale / scale[:, None]).diagonal() > 1.0 / (1.0 - _TIED)


class _Tally:
    """The training points in bins of one step. Long stretches without any are cut short."""

    def __init__(self, solver: Exact, step: float) -> None:
        X, longest = solver.X.cpu().double().numpy(), 8 * _WIDTHS[-1]
        taken, place = np.unique(np.round((X[:, 1] - X[:, 1].min()) / step), return_inverse=True)
        taken = np.concatenate([[-longest], taken, [taken[-1] + longest]])
        bins = np.append(0, np.cumsum(np.minimum(np.diff(taken), longest).round())).astype(int)
        self.x = X[:, 1].min() + step * np.interp(np.arange(bins[-1] + 1), bins, taken)
        self.shape = solver.kernel.output_dims, len(self.x)
        self.cell = np.ravel_multi_index((X[:, 0].astype(int), bins[1 + place]), self.shape)
        self.first, self.last = bins[1], bins[-2]
        self.counts = self.sums(None)
        self.tied = (_tied(solver, step) | _tied(solver, step * self.depth()))[:, None]

    def depth(self) -> float:
        """How many steps it is on average from a channel's empty bin to its nearest point."""
        empty = self.counts[:, self.first : self.last + 1] == 0
        depths = np.hstack([distance_transform_cdt(own)[own] for own in empty])
        return float(depths[depths > 0].mean()) if (depths > 0).any() else 1.0

    def sums(self, values: Array | None) -> Array:
        return np.bincount(self.cell, values, np.prod(self.shape)).reshape(self.shape).astype(float)

    def ratios(
        self, squares: Array, width: float, shares: tuple[float, ...], hole: int = -1
    ) -> list[Array]:
        """For each share, the local variance over the model's, as (M, bins)."""
        both = _smooth(self.sums(squares), width, hole), _smooth(self.counts, width, hole)
        return [
            np.divide(*((1.0 - share) * own + share * own.sum(0) + _PRIOR_POINTS for own in both))
            for share in (np.maximum(least, self.tied) for least in shares)
        ]


def _choose(tally: _Tally, squares: Array, step: float) -> Smoothing | None:
    squares, gains = squares / (squares.mean() + 1e-300), {}
    for width in _WIDTHS[(tally.last - tally.first) / 8 > _WIDTHS].tolist():
        # Residuals next to each other share their noise, so they may not vouch for each other.
        for share, ratio in zip(
            _SHARES, tally.ratios(squares, width, _SHARES, hole=1), strict=True
        ):
            own = ratio.ravel()[tally.cell]
            gains[Smoothing(step, width, share)] = 0.5 * np.sum(
                squares - squares / own - np.log(own)
            )
    best = max(gains, key=lambda smoothing: gains[smoothing], default=None)
    return best if best and gains[best] > _MUST_GAIN + _MUST_GAIN_PER_POINT * len(squares) else None


def _with_volatility(
    terms: Terms[Array], ratio: Array, x: Array, keep: Array, smoothing: Smoothing
) -> Terms[Array]:
    """Each component follows the ratio no faster than it varies itself, which would roughen it."""
    lengths = terms.variance[:, :, 0].mean(1) ** -0.5 / smoothing.step
    curves = [_averaged(ratio, length) for length in lengths]
    # The residuals of one spell say little of a component that outlasts it, and least of a smooth
    # one. What a storm adds does not come back, and scaling a season would bend its whole pattern.
    reach = smoothing.width * np.where(terms.envelope == GAUSSIAN, 1.0, 2.0)
    following = np.minimum(reach / lengths, 1.0) ** 2 * ~terms.seasonal
    volatility = 0.5 * np.log(np.array(curves)[:, :, keep]) * following[:, None, None]
    return terms._replace(
        volatility=np.ascontiguousarray(volatility), knots=np.tile(x[keep], (len(lengths), 1))
    )


def _averaged(ratio: Array, width: float) -> Array:
    if width < 1.0:
        return ratio
    smoothed = _smooth(ratio, width) / _smooth(np.ones((1, ratio.shape[1])), width)
    return np.maximum(smoothed, ratio.min())


def _cautious(ratio: Array, width: float) -> Array:
    """Smoothing rounds a storm's edges off. A root mean square moves them back out."""
    return _averaged(ratio**2, width) ** 0.5


def _reshape_average(
    solver: Exact, change: Callable[[Terms[Array]], Terms[Array]], average: Average | None
) -> None:
    """Changing the kernel has ended the `average`, whose fits now get the same change."""
    if average is not None:
        fits = [fit._replace(terms=change(fit.terms)) for fit in average.fits]
        solver.average = average._replace(fits=fits)
    solver._cache.clear()


def _give(solver: Exact, ratio: Array, tally: _Tally, smoothing: Smoothing) -> None:
    """Set the volatility of the noise, of the kernel, and of the fits averaged with it."""
    average, mixtures, reach = solver.average, mixtures_in(solver.kernel), int(4 * smoothing.width)
    keep = np.arange(
        max(tally.first - reach, 0),
        min(tally.last + reach, len(tally.x)),
        max(int(smoothing.width / 2), 1),
    )
    volatile = partial(_with_volatility, x=tally.x, keep=keep, smoothing=smoothing)
    set_volatility(solver.likelihood, 0.5 * np.log(ratio[:, keep]), tally.x[keep])
    for j, mixture in enumerate(mixtures):
        terms = volatile(mixture.terms().numpy(), ratio if len(mixtures) == 1 else ratio[[j]])
        for component, volatility, knots in zip(
            mixture.kernels, terms.volatility, terms.knots, strict=True
        ):
            set_volatility(component, volatility, knots)
    _reshape_average(solver, partial(volatile, ratio=ratio), average)


def remove_volatility(solver: Exact) -> None:
    average = solver.average
    for module in (solver.likelihood, *solver.kernel.modules()):
        set_volatility(module)
    _reshape_average(solver, Terms.steady, average)


def add_volatility(solver: Exact, smoothing: Smoothing | None = None) -> Smoothing | None:
    """Estimate the volatility of a solver without any. With no `smoothing`, only if it pays."""
    X = solver.X.cpu().double().numpy()
    step = smoothing.step if smoothing else float(spacing(X[:, 0], X[:, 1:])[0])
    if smoothing is None and len(np.unique(X[:, 1])) < _FEWEST_STEPS:
        return None
    tally, squares = _Tally(solver, step), _squared_residuals(solver)
    if (smoothing := smoothing or _choose(tally, squares, step)) is None:
        return None
    ratio = np.ones(tally.shape)
    # Slow components follow only in part, so a second pass finds some of the misfit left.
    for number in range(_PASSES):
        squares = _squared_residuals(solver) if number else squares
        ratio = ratio * tally.ratios(squares, smoothing.width, (smoothing.share,))[0]
        last = number == _PASSES - 1
        _give(solver, _cautious(ratio, smoothing.width) if last else ratio, tally, smoothing)
    return smoothing
