"""Letting the amplitude follow calm and rough spells.

Leave-one-out residuals, in units of their own standard deviation, show where the model is too
narrow or too wide. Their smoothed squares scale the noise and the components, which leaves a valid
covariance. The kernel and the likelihood then hold, invert and save the volatility.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.ndimage import distance_transform_cdt
from scipy.signal import oaconvolve

from .._base.sampling import spacing
from .._base.terms import GAUSSIAN, Terms
from .._base.types import Array
from .._inference.exact import Exact
from .._kernels.mixtures import bank_of, mixtures_in
from .._kernels.parameter import set_volatility
from .._pipeline.context import Context, FitContext
from .._pipeline.observations import Observations
from .._pipeline.stage import Stage, State
from .._validation.leave_one_out import leave_one_out
from .._validation.paired_test import block_means, improves

_MIN_DISTINCT_TIMES = 40
# These are the widths of the smoothing that are tried, in sampling steps.
_WIDTHS = 3.0 * 2.2 ** np.arange(6)
# These are the weights that are tried for other channels' residuals, beside a channel's own.
_POOLING_SHARES = (0.0, 0.25, 1.0)
# Every estimate starts from so many residuals of the usual size.
_PRIOR_POINTS = 2.0
_MAX_SQUARED_RESIDUAL = 30.0
# Volatility must gain so many nats, and nats per point, on held-out residuals.
_MIN_GAIN = 8.0
_MIN_GAIN_PER_POINT = 0.015
# Slow components follow only in part, so a second pass finds some of the misfit left.
_PASSES = 2
# A channel shares the others' volatility if they explain this share of its changes.
_MIN_EXPLAINED_SHARE = 0.4


class Smoothing(NamedTuple):
    """How volatility is estimated. It is chosen once, and used again on new observations."""

    step: float
    width: float  # in steps
    share: float  # the weight of other channels' residuals


@dataclass(frozen=True, eq=False)
class Volatility(Stage):
    key = "volatility"
    topic = "Variance"

    smoothing: Smoothing | None = None  # None until the stage is refined

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        remove_volatility(context.exact_solver)
        has_enough = data.is_time_series and len(np.unique(data.time)) >= _MIN_DISTINCT_TIMES
        is_allowed = context.switches.volatility and context.search.is_unconstrained
        return cls() if has_enough and is_allowed else None

    def refine(self, context: FitContext) -> Self | None:
        if context.search.interrupted or bank_of(context.solver.kernel) is not None:
            return None
        context.search.show("volatility")
        try:
            smoothing = add_volatility(context.exact_solver)
        except KeyboardInterrupt:
            remove_volatility(context.exact_solver)
            raise
        return None if smoothing is None else type(self)(smoothing)

    def review(self, context: Context) -> Self:
        remove_volatility(context.exact_solver)
        add_volatility(context.exact_solver, self.smoothing)
        return self

    def if_interrupted(self) -> None:
        return None

    def to_state(self) -> State:
        assert self.smoothing is not None
        return self.smoothing._asdict()

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(Smoothing(**state))

    def describe(self, context: Context) -> list[str]:
        return ["the band is wider at times when the readings vary more"]


def _smoothed_sums(values: Array, width: float, hole: int = -1) -> Array:
    """Return Gaussian-weighted sums along the last axis, without the places within `hole`."""
    reach = min(int(4 * width) + 1, values.shape[-1])
    offset = np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * (offset / width) ** 2) * (np.abs(offset) > hole)
    return np.maximum(oaconvolve(values, weights[None], "same", axes=-1), 0.0)


def _smoothed_means(values: Array, width: float) -> Array:
    if width < 1.0:
        return values
    means = _smoothed_sums(values, width) / _smoothed_sums(np.ones((1, values.shape[1])), width)
    return np.maximum(means, values.min())


def _squared_residuals(solver: Exact) -> Array:
    errors, sds = leave_one_out(solver)
    return np.minimum((errors / sds) ** 2, _MAX_SQUARED_RESIDUAL)


@torch.no_grad()
def _is_explained_by_others(solver: Exact, lag: float) -> Array:
    """Return which channels' changes over this lag the others explain well, seasons aside.

    A volatility of their own would spoil that relation.
    """
    terms = solver.kernel.terms().numpy()
    changed_share = np.minimum(lag**2 * (terms.variance + terms.frequency**2)[:, :, 0], 1.0)
    change_sd = terms.amplitude * np.sqrt(changed_share) * ~terms.seasonal[:, None]
    noise = np.broadcast_to(solver.likelihood.scale().cpu().numpy() ** 2, change_sd.shape[1:])
    covariance = np.einsum("ki,kj,kij->ij", change_sd, change_sd, terms.coupling) + np.diag(noise)
    sd = np.sqrt(covariance.diagonal())
    precision = np.linalg.pinv(covariance / sd / sd[:, None]).diagonal()
    return np.asarray(precision > 1.0 / (1.0 - _MIN_EXPLAINED_SHARE))


class _Bins:
    """The training points in a table (M, bins) of one step per bin. Long voids are shortened."""

    def __init__(self, solver: Exact, step: float) -> None:
        data, longest_void = Observations.held_by(solver), 8 * _WIDTHS[-1]
        start = data.time.min()
        rows, row_of_point = np.unique(np.round((data.time - start) / step), return_inverse=True)
        rows = np.concatenate([[-longest_void], rows, [rows[-1] + longest_void]])
        bins = np.append(0, np.cumsum(np.minimum(np.diff(rows), longest_void).round())).astype(int)
        self.times = start + step * np.interp(np.arange(bins[-1] + 1), bins, rows)
        self.shape = solver.kernel.output_dims, len(self.times)
        self.bin = bins[1 + row_of_point]
        self.cell = np.ravel_multi_index((data.channel, self.bin), self.shape)
        self.first, self.last = bins[1], bins[-2]
        self.counts = self._sums(None)
        lags = step, step * self._mean_gap_depth()
        self.must_pool = np.any([_is_explained_by_others(solver, lag) for lag in lags], axis=0)

    def _mean_gap_depth(self) -> float:
        """Return the mean number of steps from a channel's empty bin to its nearest point."""
        is_empty = self.counts[:, self.first : self.last + 1] == 0
        depths = np.hstack([distance_transform_cdt(row)[row] for row in is_empty])
        return float(depths[depths > 0].mean()) if (depths > 0).any() else 1.0

    def _sums(self, values: Array | None) -> Array:
        return np.bincount(self.cell, values, np.prod(self.shape)).reshape(self.shape).astype(float)

    def variance_ratios(
        self, squares: Array, width: float, shares: tuple[float, ...], hole: int = -1
    ) -> list[Array]:
        """Return the local variance over the model's (M, bins), for each pooling share."""
        local_squares = _smoothed_sums(self._sums(squares), width, hole)
        local_counts = _smoothed_sums(self.counts, width, hole)

        def pooled(sums: Array, share: float) -> Array:
            weight = np.maximum(share, self.must_pool[:, None])
            return np.asarray((1.0 - weight) * sums + weight * sums.sum(0) + _PRIOR_POINTS)

        return [pooled(local_squares, share) / pooled(local_counts, share) for share in shares]


def _choose_smoothing(bins: _Bins, squares: Array, step: float) -> Smoothing | None:
    """Return the smoothing that predicts held-out residuals best, if it beats none at all."""
    squares = squares / (squares.mean() + 1e-300)
    losses = {}
    for width in _WIDTHS[(bins.last - bins.first) / 8 > _WIDTHS].tolist():
        # Residuals next to each other share their noise, so they may not vouch for each other.
        ratios = bins.variance_ratios(squares, width, _POOLING_SHARES, hole=1)
        for share, ratio in zip(_POOLING_SHARES, ratios, strict=True):
            variance = ratio.ravel()[bins.cell]
            losses[Smoothing(step, width, share)] = 0.5 * (squares / variance + np.log(variance))
    if not losses:
        return None
    best = min(losses, key=lambda smoothing: losses[smoothing].sum())
    order = np.argsort(bins.bin, kind="stable")
    min_gain = _MIN_GAIN / len(squares) + _MIN_GAIN_PER_POINT
    new, old = block_means(losses[best][order]), block_means(0.5 * squares[order])
    return best if improves(new, old, min_gain) else None


def _with_volatility(
    terms: Terms[Array], ratio: Array, times: Array, knot_bins: Array, smoothing: Smoothing
) -> Terms[Array]:
    """Return terms that follow the variance ratio, each no faster than it varies itself."""
    lengthscales = terms.variance[:, :, 0].mean(1) ** -0.5 / smoothing.step
    curves = np.array([_smoothed_means(ratio, lengthscale) for lengthscale in lengthscales])
    # The residuals of one spell say little of a component that outlasts it, and least of a smooth
    # one. What a storm adds does not come back, and scaling a season would bend its whole pattern.
    reach = smoothing.width * np.where(terms.envelope == GAUSSIAN, 1.0, 2.0)
    sensitivity = np.minimum(reach / lengthscales, 1.0) ** 2 * ~terms.seasonal
    log_gain = 0.5 * np.log(curves[:, :, knot_bins]) * sensitivity[:, None, None]
    knots = np.tile(times[knot_bins], (len(lengthscales), 1))
    return terms._replace(volatility=np.ascontiguousarray(log_gain), knots=knots)


def _apply(solver: Exact, ratio: Array, bins: _Bins, smoothing: Smoothing) -> None:
    """Set the volatility of the noise, of the kernel, and of the fits averaged with it."""
    mixtures = mixtures_in(solver.kernel)
    reach, knot_spacing = int(4 * smoothing.width), max(int(smoothing.width / 2), 1)
    stop = min(bins.last + reach, len(bins.times))
    knot_bins = np.arange(max(bins.first - reach, 0), stop, knot_spacing)
    volatile = partial(_with_volatility, times=bins.times, knot_bins=knot_bins, smoothing=smoothing)
    with solver.changing_every_fit(lambda fit: fit._replace(terms=volatile(fit.terms, ratio))):
        set_volatility(solver.likelihood, 0.5 * np.log(ratio[:, knot_bins]), bins.times[knot_bins])
        for j, mixture in enumerate(mixtures):
            terms = volatile(mixture.terms().numpy(), ratio if len(mixtures) == 1 else ratio[[j]])
            for k, component in enumerate(mixture.kernels):
                set_volatility(component, terms.volatility[k], terms.knots[k])


def remove_volatility(solver: Exact) -> None:
    with solver.changing_every_fit(lambda fit: fit._replace(terms=fit.terms.steady())):
        for module in (solver.likelihood, *solver.kernel.modules()):
            set_volatility(module)


def add_volatility(solver: Exact, smoothing: Smoothing | None = None) -> Smoothing | None:
    """Give volatility to a solver without any, and return the smoothing that estimated it.

    Without a given `smoothing`, the solver gets volatility only if some smoothing pays.
    """
    data = Observations.held_by(solver)
    step = smoothing.step if smoothing else float(spacing(data.channel, data.X[:, 1:])[0])
    bins, squares = _Bins(solver, step), _squared_residuals(solver)
    smoothing = smoothing or _choose_smoothing(bins, squares, step)
    if smoothing is None:
        return None
    ratio = np.ones(bins.shape)
    for number in range(1, _PASSES + 1):
        ratio = ratio * bins.variance_ratios(squares, smoothing.width, (smoothing.share,))[0]
        if number < _PASSES:
            _apply(solver, ratio, bins, smoothing)
            squares = _squared_residuals(solver)
    # Smoothing rounds a storm's edges off, and a root mean square moves them back out.
    _apply(solver, np.sqrt(_smoothed_means(ratio**2, smoothing.width)), bins, smoothing)
    return smoothing
