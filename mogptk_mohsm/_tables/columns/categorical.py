"""Read columns of flags and categories as covariates, which are known and so are not modelled."""

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import values

# A column that the user did not name is kept as a covariate with up to this many categories.
_MAX_CATEGORIES = 12
# A covariate that the user named may have up to this many categories.
_MAX_REQUESTED_CATEGORIES = 100


def is_candidate_covariate(column: pd.Series, role: str) -> bool:
    """Return whether a column that was left out in this role could explain shifts in a channel."""
    if role not in ("a flag", "text"):
        return False
    return values.sample(column).astype(str).nunique() <= _MAX_CATEGORIES


def is_boolean(column: pd.Series) -> bool:
    """Return whether most cells read "true" or "false"."""
    return values.mostly(column, lambda cell: str(cell).lower() in ("true", "false"))


def read_categories(column: pd.Series, requested: bool) -> Array | None:
    """Return a boolean column as ones and zeros, and any other column as text.

    In text, the empty cell is a category too. A column with too many categories gives None, or
    raises a ValueError if the user requested it.
    """
    text = column.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
    if is_boolean(column):
        return text.str.lower().map({"true": 1.0, "false": 0.0}).to_numpy(float, na_value=np.nan)
    if text.nunique() <= (_MAX_REQUESTED_CATEGORIES if requested else _MAX_CATEGORIES):
        return text.to_numpy(object, na_value="")
    if requested:
        raise ValueError(
            f"the covariate {column.name!r} holds neither numbers nor up to "
            f"{_MAX_REQUESTED_CATEGORIES} categories"
        )
    return None
