"""The paper's synthetic task: a non-stationary process, its derivative and a delayed copy."""

import mogptk
import numpy as np

from .._base.types import Array
from ._splits import hide_share

_TERMS = ((-20.0, 0.8), (20.0, 2.0))  # window centre, frequency in radians
_SHARPNESS, _VARIANCE, _DELAY, _NOISE = 0.1, 0.25, 2.0, 0.05


def _covariance(a: Array, b: Array, derive_a: bool, derive_b: bool) -> Array:
    """k(a, b), differentiated as asked. A term is the real part of exp(g), with g quadratic."""
    lag, middle = a[:, None] - b, (a[:, None] + b) / 2
    total = np.zeros(lag.shape)
    for center, frequency in _TERMS:
        offset = middle - center
        g = -0.5 * (_SHARPNESS * offset) ** 2 - 0.5 * _VARIANCE * lag**2 + 1j * frequency * lag
        by_window, by_lag = -0.5 * _SHARPNESS**2 * offset, -_VARIANCE * lag + 1j * frequency
        factor = (by_window + by_lag if derive_a else 1) * (by_window - by_lag if derive_b else 1)
        if derive_a and derive_b:
            factor = factor + _VARIANCE - _SHARPNESS**2 / 4
        total += (factor * np.exp(g)).real
    return total


def synthetic_covariance(n: int = 500) -> Array:
    """The true noise-free covariance of `synthetic`.

    Parameters
    ----------
    n : int, default 500
        The points in a channel.

    Returns
    -------
    array of (3n, 3n)
        Channel after channel.
    """
    x = np.linspace(-20.0, 20.0, n)
    channels = ((x, False), (x, True), (x - _DELAY, False))
    return np.block([[_covariance(a, b, da, db) for b, db in channels] for a, da in channels])


def synthetic(seed: int = 0, n: int = 500) -> mogptk.DataSet:
    """f(x), f′(x) and f(x − 2) on n even points in [−20, 20], with noise of sd 0.05.

    Hidden: [−10, −5] of the derivative, [−5, 5] of the copy, then 30% of every channel.

    Parameters
    ----------
    seed : int, default 0
        Seeds the draw and the choice of hidden points.
    n : int, default 500
        The points in a channel.

    Returns
    -------
    mogptk.DataSet
        With the task's points hidden.
    """
    noisy = synthetic_covariance(n) + _NOISE**2 * np.eye(3 * n)
    # A stream of its own, so that the split's is the same as in the other tasks.
    draw = np.linalg.cholesky(noisy) @ np.random.default_rng([seed, 1]).standard_normal(3 * n)
    x, names = np.linspace(-20.0, 20.0, n), ["signal", "derivative", "delayed"]
    dataset = mogptk.DataSet(x, list(draw.reshape(3, n)), names=names)
    dataset["derivative"].remove_range(-10.0, -5.0)
    dataset["delayed"].remove_range(-5.0, 5.0)
    rng = np.random.default_rng(seed)
    for channel in dataset:
        hide_share(channel, 0.3, rng)
    return dataset
