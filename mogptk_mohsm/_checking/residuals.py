"""A model's leave-one-out residuals, as a table in the data's units."""

import numpy as np
import pandas as pd

from .._inference import predictive
from .._inference.base import BaseSolver
from .._pipeline.context import Context, ModelView
from .._pipeline.observations import Observations
from .._prediction.summaries import located
from .._validation.leave_one_out import leave_one_out


def residuals(model: ModelView) -> pd.DataFrame:
    """Compare each training point with what the points around it predict, under the best kernel.

    Returns
    -------
    DataFrame
        time, channel, value, expected, and residual: the leave-one-out error in its own standard
        deviations, before any transform is undone. It is about standard normal if the model is
        right. Outliers are left out.
    """
    solver, context = model.gpr, Context.of(model)
    if not (isinstance(solver, BaseSolver) and predictive.is_gaussian(solver)):
        raise ValueError("residuals need Gaussian noise, and one of MOGPTK's inferences or Vecchia")
    errors, sds = leave_one_out(solver, reach=4)
    seen, pipeline = Observations.held_by(solver), context.pipeline.held_out()
    values, expected = context.accepted().y.copy(), seen.y - errors
    for j in np.unique(seen.channel).tolist():
        rows = seen.channel == j
        inputs = context.clock.to_channel(j, seen.X[rows, 1:])
        values[rows] = model.dataset[j].Y_transformer.backward(values[rows], inputs)
        expected[rows] = pipeline.transformer(j, context).backward(expected[rows], inputs)
    return located(model, seen.X).assign(value=values, expected=expected, residual=errors / sds)
