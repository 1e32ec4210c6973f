"""A model's values for the gaps of a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._models.model import Model
from .._prediction.outliers import outlier_places
from .._prediction.summaries import summaries
from .._tables.results.writing import ByChannel
from .._tables.table import Table


class Filling(NamedTuple):
    """For each channel and point: its value or fill, the fill's sd or zero, and if it is one."""

    values: ByChannel
    sd: ByChannel
    filled: ByChannel


def fill(table: Table, model: Model | None, replace_outliers: bool = False) -> Filling:
    """`model` holds the table's observations, and may be None if there are no gaps."""
    values = {name: channel.values.copy() for name, channel in table.channels.items()}
    empty = {name: np.isnan(own) for name, own in values.items()}
    sd = {name: np.zeros(len(own)) for name, own in values.items()}
    if model is None:
        return Filling(values, sd, empty)
    names = model.dataset.get_names()
    for name, places in zip(names, outlier_places(model), strict=True) if replace_outliers else ():
        if name in empty:
            empty[name][table.observed(name)[places]] = True
    points = {
        name: list(map(pd.Series, table.at(table.channels[name].points[own])))
        for name, own in empty.items()
        if own.any()
    }
    for name, part in zip(names, summaries(model, points)[1], strict=True) if points else ():
        if name in points:
            values[name][empty[name]], sd[name][empty[name]] = part[:2]
    return Filling(values, sd, empty)
