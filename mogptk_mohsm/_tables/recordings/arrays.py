"""Read a NumPy array as a recording, and notice one that has its channels in its rows."""

import numpy as np

from ..._base.errors import warn
from ..._base.types import Array
from .recording import Recording, Signal, as_samples

# An array with this many columns for each row is suspect, whatever its values look like.
_MAX_COLUMNS_PER_ROW = 10


def require_samples_by_channels(data: Array) -> None:
    """Raise a ValueError unless the array holds numbers in one or two dimensions."""
    if data.ndim not in (1, 2) or data.dtype.kind not in "iuf":
        raise ValueError(
            "an array must hold numbers as (times,) or (times, channels), not "
            f"{data.dtype} as {data.shape}"
        )


def _mean_step(values: Array, axis: int) -> float:
    """Return the mean absolute difference of neighbours along an axis, or infinity without any."""
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(values, axis=axis))
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if len(steps) else np.inf


def _orientation_hint(data: Array) -> str | None:
    """Return a hint if the array looks like (channels, times), and else None.

    A table that is truly wide is smoother down its columns than along its rows.
    """
    if data.ndim != 2 or data.dtype.kind not in "iuf" or not 0 < len(data) < data.shape[1]:
        return None
    rows, columns = data.shape
    if columns < _MAX_COLUMNS_PER_ROW * rows:
        values = as_samples(data, "the array")
        if _mean_step(values, axis=0) <= _mean_step(values, axis=1):
            return None
    return (
        f"the array has more columns than rows, and so holds {columns:,} channels at {rows:,} "
        "times. If its rows are the channels, pass its transpose, array.T. If it is meant as it "
        "is, pass it as a DataFrame"
    )


def warn_of_channels_in_rows(data: object) -> None:
    """Warn if the data are an array that looks like (channels, times)."""
    hint = _orientation_hint(data) if isinstance(data, np.ndarray) else None
    if hint is not None:
        warn(hint)


def from_array(data: Array, rate: float) -> Recording:
    """Return an array of (times,) or (times, channels) as signals that are named by number."""
    require_samples_by_channels(data)
    hint = _orientation_hint(data)
    if hint is not None:
        raise ValueError(hint)
    rows = np.atleast_2d(as_samples(data, "the array").T)
    return Recording([Signal(str(j), values, rate) for j, values in enumerate(rows)])
