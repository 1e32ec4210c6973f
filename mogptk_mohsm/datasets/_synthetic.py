"""The paper's synthetic task has a non-stationary process, its derivative and a delayed copy."""

import mogptk
import numpy as np

from .._base.dataset import DataSet
from .._base.types import Array
from ._splits import hide_share

# Each component of the kernel has a window centre and an angular frequency.
_COMPONENTS = ((-20.0, 0.8), (20.0, 2.0))
# This is the inverse of the width of each Gaussian window.
_WINDOW_SHARPNESS = 0.1
# This is the variance of each spectral peak, or the inverse of the squared lengthscale.
_SPECTRAL_VARIANCE = 0.25
# The third channel lags the first by this much.
_DELAY = 2.0
# The observation noise has this standard deviation.
_NOISE_SD = 0.05


def _covariance(a: Array, b: Array, derive_a: bool, derive_b: bool) -> Array:
    """Return the matrix k(a, b), differentiated by a if `derive_a` and by b if `derive_b`.

    Each component is the real part of exp(g) for a quadratic g, so a derivative only multiplies
    exp(g) by a polynomial factor.
    """
    lag = a[:, None] - b
    midpoint = (a[:, None] + b) / 2
    total = np.zeros(lag.shape)
    for center, frequency in _COMPONENTS:
        offset = midpoint - center
        log_window = -0.5 * (_WINDOW_SHARPNESS * offset) ** 2
        g = log_window - 0.5 * _SPECTRAL_VARIANCE * lag**2 + 1j * frequency * lag
        # The derivative of g by a is the sum of these two slopes, and by b their difference.
        window_slope = -0.5 * _WINDOW_SHARPNESS**2 * offset
        lag_slope = -_SPECTRAL_VARIANCE * lag + 1j * frequency
        factor_a = window_slope + lag_slope if derive_a else 1
        factor_b = window_slope - lag_slope if derive_b else 1
        factor = factor_a * factor_b
        if derive_a and derive_b:
            # The product rule adds the mixed second derivative of g.
            factor = factor + _SPECTRAL_VARIANCE - _WINDOW_SHARPNESS**2 / 4
        total += (factor * np.exp(g)).real
    return total


def synthetic_covariance(n: int = 500) -> Array:
    """Return the true noise-free covariance of `synthetic`.

    Parameters
    ----------
    n : int, default 500
        The number of points in each channel.

    Returns
    -------
    array of (3n, 3n)
        The rows and the columns are ordered by channel, and then by time.
    """
    x = np.linspace(-20.0, 20.0, n)
    # Each channel is given by its inputs, and by whether it is the derivative.
    channels = ((x, False), (x, True), (x - _DELAY, False))
    blocks = [
        [_covariance(a, b, derive_a, derive_b) for b, derive_b in channels]
        for a, derive_a in channels
    ]
    return np.block(blocks)


def synthetic(seed: int = 0, n: int = 500) -> mogptk.DataSet:
    """Return f(x), f′(x) and f(x − 2) on n even points in [−20, 20], with noise of sd 0.05.

    The task hides [−10, −5] of the derivative, [−5, 5] of the copy, and then 30% of every channel.

    Parameters
    ----------
    seed : int, default 0
        Seeds the draw and the choice of hidden points.
    n : int, default 500
        The number of points in each channel.

    Returns
    -------
    mogptk.DataSet
        The task's test points are hidden.
    """
    covariance = synthetic_covariance(n) + _NOISE_SD**2 * np.eye(3 * n)
    # The draw has a separate random stream, so that the split uses the same one as the other tasks.
    draw_rng = np.random.default_rng([seed, 1])
    draw = np.linalg.cholesky(covariance) @ draw_rng.standard_normal(3 * n)
    x = np.linspace(-20.0, 20.0, n)
    names = ["signal", "derivative", "delayed"]
    dataset = DataSet(x, list(draw.reshape(3, n)), names=names)
    dataset["derivative"].remove_range(-10.0, -5.0)
    dataset["delayed"].remove_range(-5.0, 5.0)
    rng = np.random.default_rng(seed)
    for channel in dataset:
        hide_share(channel, 0.3, rng)
    return dataset
