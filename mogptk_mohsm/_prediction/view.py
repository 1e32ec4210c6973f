"""The part of a model that predictions, tables and plots read."""

from typing import Protocol

import mogptk
import numpy as np
from torch import Tensor

from .._base.types import Array
from .._tables.dataset.clock import Clock


class ModelView(Protocol):
    dataset: mogptk.DataSet  # the caller's own, in its own units
    gpr: mogptk.gpr.Model  # sees the transformed training points, on the common clock
    _clock: Clock


def kernel_rows(clock: Clock, inputs: list[Array]) -> Array:
    """Each channel's points as rows of the channel's number and then x on the common clock."""
    return np.concatenate([np.insert(clock.to_common(j, x), 0, j, 1) for j, x in enumerate(inputs)])


def solver_rows(model: ModelView, inputs: list[Array]) -> Tensor:
    if not any(len(x) for x in inputs):
        raise ValueError("X holds no points")
    return model.gpr._check_input(kernel_rows(model._clock, inputs))
