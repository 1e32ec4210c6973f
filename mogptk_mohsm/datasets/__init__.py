"""Each benchmark task is a `mogptk.DataSet` whose hidden points follow from a seed."""

from ._files import fetch
from ._recordings import air, eeg, gonu, quasar, tide
from ._synthetic import synthetic, synthetic_covariance

__all__ = ["air", "eeg", "fetch", "gonu", "quasar", "synthetic", "synthetic_covariance", "tide"]
