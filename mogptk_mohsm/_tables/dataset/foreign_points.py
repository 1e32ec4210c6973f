"""Points and covariates of other libraries become pandas objects, so that their labels count."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.frames import as_pandas, foreign
from ..recordings.labelled import is_xarray

# The objects of these libraries need no conversion, and a long list of them is passed over quickly.
_FAMILIAR_LIBRARIES = ("builtins", "datetime", "pandas", "torch")


def _from_xarray(data: Any) -> Any:
    """Return a data set or a matrix with named columns as a frame, and any other array's values."""
    if hasattr(data, "data_vars"):
        return data.to_dataframe()
    if data.ndim == 1:
        return data.to_pandas()
    if data.ndim == 2:
        has_names = [data.get_index(name).inferred_type == "string" for name in data.dims]
        if any(has_names):
            return data.to_pandas() if has_names[1] else data.to_pandas().T
    return data.to_numpy()


def with_pandas_labels(data: Any) -> Any:
    """Return another library's frame or series as one of pandas, and anything else as it is."""
    if type(data).__module__.partition(".")[0] in _FAMILIAR_LIBRARIES:
        return data
    if isinstance(data, np.ndarray | np.generic):
        return pd.DataFrame(data) if data.dtype.names and data.ndim == 1 else data
    if is_xarray(data):
        return _from_xarray(data)
    wrapped = foreign(data)
    if wrapped is None:
        return data
    frame = as_pandas(data)
    return frame if hasattr(wrapped, "columns") else frame.iloc[:, 0]
