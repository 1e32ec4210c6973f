"""These functions measure the error between two arrays."""

import mogptk
import numpy as np

from .._base.types import Array, Values


def _percentage(error: Array, size: Array) -> float:
    """Return the mean of error / size in percent, over the points where the size is not zero."""
    defined = size != 0
    if not defined.any():
        return np.nan
    return float(100.0 * np.mean(error[defined] / size[defined]))


def _mape(true: Array, predicted: Array) -> float:
    """Return the mean absolute percentage error."""
    return _percentage(np.abs(true - predicted), np.abs(true))


def _smape(true: Array, predicted: Array) -> float:
    """Return the symmetric mean absolute percentage error."""
    return _percentage(2 * np.abs(true - predicted), np.abs(true) + np.abs(predicted))


# Each of these measures takes the true values and then the predicted ones.
POINT_ERRORS = {
    "MAE": mogptk.mean_absolute_error,
    "MSE": mogptk.mean_squared_error,
    "RMSE": mogptk.root_mean_squared_error,
    # MOGPTK's percentage errors are not used, since they drop every negative or small target.
    "MAPE": _mape,
    "sMAPE": _smape,
}


def correlation_matrix_distance(K1: Values, K2: Values) -> float:
    """Return the correlation matrix distance 1 − tr(K₁K₂) / (‖K₁‖ ‖K₂‖), in Frobenius norms.

    Parameters
    ----------
    K1 : array
        A covariance matrix.
    K2 : array
        Another covariance matrix of the same shape.

    Returns
    -------
    float
        Zero for proportional covariances, and at most one.
    """
    a = np.asarray(K1, float)
    b = np.asarray(K2, float)
    if a.ndim != 2 or a.shape != b.shape or a.shape[0] != a.shape[1]:
        raise ValueError(f"K1 and K2 must be square and of one size, not {a.shape} and {b.shape}")
    if not (a.any() and b.any() and np.isfinite(a).all() and np.isfinite(b).all()):
        raise ValueError("K1 and K2 must be finite and not all zeros")
    # The distance does not depend on scale, and rescaling keeps the norms from overflowing.
    a = a / np.abs(a).max()
    b = b / np.abs(b).max()
    cosine = float(np.sum(a * b.T) / (np.linalg.norm(a) * np.linalg.norm(b)))
    return max(1.0 - cosine, 0.0)
