"""The points that a fit set aside, in the data's units."""

import mogptk
import numpy as np
import pandas as pd

from .._base.types import Array
from .shaping import transformer
from .summaries import located
from .view import ModelView


def outlier_places(model: mogptk.Model) -> list[Array]:
    """For each channel of any MOGPTK model, which of its training points were set aside."""
    outliers = getattr(getattr(model, "_adaptation", None), "outliers", None)
    if outliers is None:
        return [np.zeros(0, int)] * len(model.dataset)
    channel, places = model._adaptation.original.channel, outliers.places
    return [places[channel[places] == j] - np.sum(channel < j) for j in range(len(model.dataset))]


def outlier_values(model: mogptk.Model) -> tuple[Array, Array]:
    """Their rows of a channel and x, and for each its value, the expected value and the score."""
    if (outliers := model._adaptation.outliers) is None:
        return np.zeros((0, model.gpr.input_dims)), np.zeros((0, 3))
    points = model._adaptation.original.take(outliers.places)
    rows, columns = (
        points.X,
        np.column_stack([points.y, outliers.expected, outliers.score]),
    )
    for j in np.unique(points.channel):
        x = model._clock.to_own(j, rows[own := rows[:, 0] == j, 1:])
        columns[own, 0] = model.dataset[j].Y_transformer.backward(columns[own, 0], x)
        columns[own, 1] = transformer(model, j).backward(columns[own, 1], x)
    return rows, columns


def outlier_table(model: ModelView) -> pd.DataFrame:
    rows, columns = outlier_values(model)
    table = located(model, rows)
    table[["value", "expected", "score"]] = columns
    return table
