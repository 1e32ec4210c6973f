"""Measures of error between arrays."""

import mogptk
import numpy as np

from .._base.types import Array, Values


def _percentage(error: Array, size: Array) -> float:
    """The mean of error / size in percent, over the points where it is defined."""
    defined = size != 0
    return float(100.0 * np.mean(error[defined] / size[defined])) if defined.any() else np.nan


POINT_ERRORS = {
    "MAE": mogptk.mean_absolute_error,
    "MSE": mogptk.mean_squared_error,
    "RMSE": mogptk.root_mean_squared_error,
    # MOGPTK's percentages drop every negative or small target.
    "MAPE": lambda true, guess: _percentage(np.abs(true - guess), np.abs(true)),
    "sMAPE": lambda true, guess: _percentage(
        2 * np.abs(true - guess), np.abs(true) + np.abs(guess)
    ),
}


def correlation_matrix_distance(K1: Values, K2: Values) -> float:
    """1 − tr(K₁K₂) / (‖K₁‖ ‖K₂‖), in Frobenius norms.

    Parameters
    ----------
    K1 : array
        A covariance matrix.
    K2 : array
        Another of the same shape.

    Returns
    -------
    float
        Zero for proportional covariances, and at most one.
    """
    a, b = np.asarray(K1, float), np.asarray(K2, float)
    if a.ndim != 2 or a.shape != b.shape or a.shape[0] != a.shape[1]:
        raise ValueError(f"K1 and K2 must be square and of one size, not {a.shape} and {b.shape}")
    if not (a.any() and b.any() and np.isfinite(a).all() and np.isfinite(b).all()):
        raise ValueError("K1 and K2 must be finite and not all zeros")
    a, b = a / np.abs(a).max(), b / np.abs(b).max()
    return max(1.0 - float(np.sum(a * b.T) / (np.linalg.norm(a) * np.linalg.norm(b))), 0.0)
