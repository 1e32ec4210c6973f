"""A vector autoregression of one segment, whose coefficients may change over time.

The model has three levels, and each is shrunk towards the one before: the stationary kernel, the
whole segment, and the rows around one window. The regressors are the earlier rows, made orthonormal
lag by lag. A coefficient is then a partial autocorrelation, and priors on lags are independent.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cholesky, solve_triangular

from .._base.types import Array

# The spectrum is taken to lie no further than this below its mean, which keeps it invertible.
_SPECTRAL_FLOOR = 1e-7
# A lag's departure from the kernel is tested by its χ² per degree of freedom. Up to this value it
# is put down to chance, and beyond it the departure is shrunk less and less.
_CHANCE_CHI_SQUARE = 1.5
# The χ² are averaged over lags whose logarithms differ by about this much, each cut to a limit.
_LAG_POOLING = 0.2
_MAX_POOLED_CHI_SQUARE = 30.0
# What a lag's own χ² has beyond this value counts whatever its neighbours show.
_SIGNIFICANT_CHI_SQUARE = 10.0
# A window's prior on a lag grows with the square of the regressors before it, in units of this.
_REGRESSOR_SCALE = 16.0
# A window's innovations are shrunk towards the segment's, with so many rows for each channel.
_PRIOR_ROWS_PER_CHANNEL = 3.0
# This weight keeps an estimate defined where there are no rows at all.
NEGLIGIBLE_ROWS = 1e-3


def lagged(table: Array, order: int) -> Array:
    """Return each row followed by the `order` rows before it. Earlier rows count as zeros."""
    padded = np.pad(table, ((order, 0), (0, 0)))
    return (
        sliding_window_view(padded, order + 1, axis=0)
        .swapaxes(1, 2)[:, ::-1]
        .reshape(len(table), -1)
    )


def as_filters(coefficients: Array, innovation_covariance: Array) -> Array:
    """Return the whitening filters (..., order + 1, M, M) for coefficients (..., order · M, M)."""
    channel_count, batch = coefficients.shape[-1], coefficients.shape[:-2]
    identity = np.broadcast_to(np.eye(channel_count), (*batch, channel_count, channel_count))
    taps = np.concatenate([identity, -coefficients], axis=-2)
    by_lag = taps.reshape(*batch, -1, channel_count, channel_count).swapaxes(-1, -2)
    whitening = np.linalg.inv(np.linalg.cholesky(innovation_covariance))
    return np.asarray(whitening[..., None, :, :] @ by_lag)


def _with_floor(moments: Array) -> Array:
    return np.asarray(moments + _SPECTRAL_FLOOR * moments.diagonal().mean() * np.eye(len(moments)))


def yule_walker(autocovariance: Array) -> tuple[Array, Array]:
    """Return the coefficients and the innovations' covariance that an autocovariance implies.

    `autocovariance` is the matrix among a row and those before it, as (order + 1, M, order + 1, M).
    """
    channel_count = autocovariance.shape[1]
    moments = _with_floor(autocovariance.reshape(len(autocovariance) * channel_count, -1))
    now, before = slice(channel_count), slice(channel_count, None)
    coefficients = np.linalg.solve(moments[before, before], moments[before, now])
    return coefficients, moments[now, now] - moments[now, before] @ coefficients


class Regression(NamedTuple):
    """The autoregression of a whole segment, in whitened coordinates."""

    coefficients: Array  # (order · M, M), on the orthonormal regressors
    to_regressors: Array  # turns the earlier rows into the orthonormal regressors
    innovation_root: Array  # the lower Cholesky factor of the innovations' covariance
    gain_over_prior: float  # in nats per reading
    free_coefficients: float  # the effective number in each channel's equation

    @classmethod
    def fitted(cls, moments: Array, row_count: float, prior: Array) -> "Regression":
        """Return the regression for the mean products of `lagged` rows, shrunk towards `prior`."""
        channel_count, moments = prior.shape[1], _with_floor(moments)
        now, before = slice(channel_count), slice(channel_count, None)
        root = cholesky(moments[before, before], lower=True, check_finite=False)
        to_regressors = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False).T
        estimate = to_regressors.T @ moments[before, now]
        innovations = moments[now, now] - estimate.T @ estimate
        departure = estimate - root.T @ prior
        whitened = np.linalg.solve(np.linalg.cholesky(innovations), departure.T).T
        chi_squares = row_count * np.square(whitened).reshape(-1, channel_count**2).mean(1)
        shrinkage = _shrinkage(chi_squares).repeat(channel_count)
        left_out = departure * shrinkage[:, None]
        innovation_root = np.linalg.cholesky(innovations + left_out.T @ left_out)
        under_prior = np.linalg.slogdet(innovations + departure.T @ departure)[1] / 2
        gain = (under_prior - np.log(innovation_root.diagonal()).sum()) / channel_count
        free = float(np.sum(1.0 - shrinkage))
        return cls(estimate - left_out, to_regressors, innovation_root, float(gain), free)

    @property
    def whitening(self) -> Array:
        """Return the matrix that turns `lagged` rows into white innovations and regressors."""
        channel_count = len(self.innovation_root)
        (whitening_filter,) = self.filters(np.zeros_like(self.coefficients)[None], None)
        regressors = np.pad(self.to_regressors, ((channel_count, 0), (0, 0)))
        return np.hstack([whitening_filter.swapaxes(1, 2).reshape(-1, channel_count), regressors])

    def filters(self, changes: Array, covariances: Array | None) -> Array:
        """Return the filters of windows whose whitened coefficients and innovations are these."""
        root = self.innovation_root
        coefficients = self.to_regressors @ (self.coefficients + changes @ root.T)
        local = np.eye(len(root))[None] if covariances is None else covariances
        return as_filters(coefficients, root @ local @ root.T)


def _shrinkage(chi_squares: Array) -> Array:
    """Return the James–Stein share of each lag's departure that is put down to chance."""
    log_lag = np.log(np.arange(len(chi_squares)) + 3.0)
    pooling = np.exp(-0.5 * ((log_lag[:, None] - log_lag) / _LAG_POOLING) ** 2)
    pooled = pooling @ np.minimum(chi_squares, _MAX_POOLED_CHI_SQUARE) / pooling.sum(1)
    evidence = np.maximum(pooled, chi_squares - _SIGNIFICANT_CHI_SQUARE)
    return np.asarray(_CHANCE_CHI_SQUARE / np.maximum(evidence, _CHANCE_CHI_SQUARE))


def prior_rows(lag: Array, channel_count: int, shrinkage: float) -> Array:
    """Return how many rows a window's prior on the coefficients of each lag is worth."""
    return np.asarray(shrinkage * channel_count * (lag * channel_count / _REGRESSOR_SCALE) ** 2)


def local_regressions(
    products: Array, row_counts: Array, channel_count: int, shrinkage: float
) -> tuple[Array, Array]:
    """Return each window's change of the whitened coefficients, and its innovations' covariance.

    `products` (P, d, d) are the sums over the whitened rows around each window. The covariances
    have a determinant of one, since the innovations' size is estimated on its own.
    """
    now, before = slice(channel_count), slice(channel_count, None)
    unexplained, cross = products[:, now, now], products[:, before, now]
    lag = np.arange(cross.shape[1]) // channel_count + 1
    weights = prior_rows(lag, channel_count, shrinkage)
    penalty = _mean_square(unexplained, row_counts)[:, None] * weights
    penalised = products[:, before, before].copy()
    np.einsum("pii->pi", penalised)[:] += penalty
    changes = np.linalg.solve(penalised, cross)
    residual = unexplained - changes.swapaxes(1, 2) @ (cross + penalty[:, :, None] * changes)
    prior = _PRIOR_ROWS_PER_CHANNEL * channel_count * _mean_square(residual, row_counts)
    covariances = (residual + residual.swapaxes(1, 2)) / 2 + prior[:, None, None] * np.eye(
        channel_count
    )
    size = np.exp(np.linalg.slogdet(covariances)[1] / channel_count)
    return changes, covariances / size[:, None, None]


def _mean_square(products: Array, row_counts: Array) -> Array:
    total = np.einsum("pii->p", products).clip(0.0) / products.shape[1]
    return np.asarray((total + NEGLIGIBLE_ROWS) / (row_counts + NEGLIGIBLE_ROWS))
