"""The readings that a model's stages rejected, in the data's units."""

import numpy as np
import pandas as pd

from .._base.types import Array
from .._pipeline.context import Context, ModelView
from .summaries import located


def outlier_values(model: ModelView) -> tuple[Array, Array]:
    """Return their rows of a channel and x, and columns of the value, its prediction and score."""
    context, scores = Context.of(model), model._pipeline.rejection_scores
    if scores is None:
        return np.zeros((0, model.gpr.input_dims)), np.zeros((0, 3))
    readings = context.observations.take(context.pipeline.rejected)
    columns = np.column_stack([readings.y, scores])
    for j in np.unique(readings.channel).tolist():
        rows = readings.channel == j
        inputs = context.clock.to_channel(j, readings.X[rows, 1:])
        columns[rows, 0] = model.dataset[j].Y_transformer.backward(columns[rows, 0], inputs)
        columns[rows, 1] = context.transformer(j).backward(columns[rows, 1], inputs)
    return readings.X, columns


def outlier_table(model: ModelView) -> pd.DataFrame:
    rows, columns = outlier_values(model)
    table = located(model, rows)
    table[["value", "expected", "score"]] = columns
    table["reason"] = pd.Series(model._pipeline.reasons(Context.of(model)), dtype=str)
    return table
