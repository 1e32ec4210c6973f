"""Round estimates to about the digits of their channel's readings, before they are written.

The digits are read off the values and not off the text, so a saved model shows them too.
"""

from decimal import Decimal

import mogptk
import numpy as np
import pandas as pd

from ..._base.types import Array

# The digits are judged from at most this many distinct readings, spread over their range.
_MAX_READINGS = 2000
# An estimate follows this many readings of its own size. That suits a column with a fixed number
# of significant digits as well as one with a fixed number of decimals.
_NEIGHBOUR_COUNT = 21
# A standard deviation, or a band's width, keeps at least this many significant digits.
_SPREAD_DIGITS = 2
# Readings that are all zero show no scale, and their estimates keep this many significant digits.
_FALLBACK_DIGITS = 6
# Below this size, the zeros that end a whole number count as digits.
_MAX_PLAIN_INTEGER = 1e15


def _written_decimals(sizes: Array) -> Array:
    """Return how many decimals each of these positive numbers needs. 1.5e20 needs −19."""
    with np.errstate(over="ignore"):
        singles = sizes.astype(np.float32)
    if np.array_equal(singles, sizes):
        texts = [str(size) for size in singles]
    elif np.ptp(sizes) > 1e-6 * sizes.max():
        # Fifteen digits hide the error of a sum such as 0.1 + 0.2.
        texts = [f"{size:.15g}" for size in sizes]
    else:
        texts = [str(size) for size in sizes]  # On a large offset, the last digits are the signal.
    decimals = np.array([-int(Decimal(text).normalize().as_tuple().exponent) for text in texts])
    return np.where(sizes < _MAX_PLAIN_INTEGER, np.maximum(decimals, 0), decimals)


def _decimals_for_digits(numbers: Array, digits: int) -> Array:
    """Return the decimals that keep so many significant digits, or NaN for zeros and gaps."""
    sizes = np.where(np.isfinite(numbers) & (numbers != 0), np.abs(numbers), np.nan)
    return digits - 1 - np.floor(np.log10(sizes))


def _decimals_like(readings: Array, estimates: Array) -> Array:
    """Return for each estimate a decimal more than the readings of its size have.

    A coarse channel, which spans fewer than a hundred steps of its last digit, gets two more.
    """
    readings = readings[np.isfinite(readings)]
    sizes = np.unique(np.abs(readings[readings != 0]))
    if len(sizes) == 0:
        return _decimals_for_digits(estimates, _FALLBACK_DIGITS)
    sizes = sizes[:: len(sizes) // _MAX_READINGS + 1]
    windows = pd.Series(_written_decimals(sizes)).rolling(_NEIGHBOUR_COUNT, 1, center=True)
    # Some readings end in zeros, and a stray one may have been computed, so neither end will do.
    usual = windows.quantile(0.9, interpolation="nearest").to_numpy()
    decimals = usual[np.searchsorted(sizes, np.abs(estimates)).clip(max=len(sizes) - 1)]
    is_coarse = np.ptp(readings) < 100 * 10.0**-decimals
    return decimals + np.where(is_coarse, 2, 1)


def rounded_like(readings: Array, estimates: Array, spreads: Array | None = None) -> Array:
    """Return the estimates with the digits of the readings, or more if `spreads` need them."""
    decimals = _decimals_like(readings, estimates)
    if spreads is not None:
        decimals = np.fmax(decimals, _decimals_for_digits(spreads, _SPREAD_DIGITS))
    pairs = zip(estimates.tolist(), np.nan_to_num(decimals).tolist(), strict=True)
    # Python's rounding is exact where NumPy's is not. Adding zero turns −0 into 0.
    return np.array([round(estimate, int(count)) + 0.0 for estimate, count in pairs])


def rounded_predictions(frame: pd.DataFrame, dataset: mogptk.DataSet) -> pd.DataFrame:
    """Return a table of predictions with each channel's rows rounded like its readings."""
    frame = frame.copy()
    # The inputs stand before the channel's name, and keep all their digits.
    names = frame.columns[frame.columns.get_loc("channel") + 1 :]
    frame[names] = frame[names].astype(float)
    for channel in dataset:
        is_own = frame["channel"] == channel.name
        sd = frame.loc[is_own, "sd"].to_numpy(copy=True)
        for name in names:
            frame.loc[is_own, name] = rounded_like(
                channel.Y, frame.loc[is_own, name].to_numpy(), sd
            )
    return frame


def rounded_flags(frame: pd.DataFrame, dataset: mogptk.DataSet) -> pd.DataFrame:
    """Return a table of outliers with rounded expectations and scores. The readings stay."""
    frame = frame.astype({"expected": float, "score": float}).round({"score": 2})
    for channel in dataset:
        is_own = frame["channel"] == channel.name
        expected = frame.loc[is_own, "expected"].to_numpy()
        frame.loc[is_own, "expected"] = rounded_like(channel.Y, expected)
    return frame
