"""Columns that are known and get no model: the user's covariates, and flags and categories."""

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import values

_MOST_CATEGORIES, _MOST_NAMED_CATEGORIES = 12, 100


def is_marker(column: pd.Series, role: str) -> bool:
    """Whether a column that was left out in this role could mark a lift."""
    return (
        role in ("a flag", "text")
        and values.sample(column).astype(str).nunique() <= _MOST_CATEGORIES
    )


def is_switch(column: pd.Series) -> bool:
    return values.mostly(column, lambda cell: str(cell).lower() in ("true", "false"))


def categories(column: pd.Series, named: bool) -> Array | None:
    """True and false as numbers, and other cells as text, where an empty one is a category too.
    None if they are too many."""
    text = column.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
    if is_switch(column):
        return text.str.lower().map({"true": 1.0, "false": 0.0}).to_numpy(float, na_value=np.nan)
    if text.nunique() <= (_MOST_NAMED_CATEGORIES if named else _MOST_CATEGORIES):
        return text.to_numpy(object, na_value="")
    if named:
        raise ValueError(
            f"the covariate {column.name!r} holds neither numbers nor up to "
            f"{_MOST_NAMED_CATEGORIES} categories"
        )
    return None
