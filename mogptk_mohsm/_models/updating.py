"""Taking new rows into a fitted model."""

from typing import TypeVar

import pandas as pd

from .._base.types import Channels
from .conditioning import condition
from .parts import ModelParts

M = TypeVar("M", bound=ModelParts)


def update(model: M, rows: Channels | pd.DataFrame) -> M:
    """Take new rows into the model, in place. Nothing is trained.

    Parameters
    ----------
    rows : mogptk.DataSet or DataFrame
        Some or all of the channels, matched by name.

    Returns
    -------
    self
        Holding the rows.
    """
    model.__dict__.update(vars(condition(model, rows, append=True)))
    return model
