"""Keeping a model in one precision, in which its times can be told apart."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import mogptk
import numpy as np
import torch

from .._base.options import naming_options
from .._base.types import Array
from .._kernels.parameter import precision
from .._prediction.view import ModelView, kernel_rows
from .._tables.dataset.clock import Clock

M = TypeVar("M", bound=ModelView)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The rounding of a time, in typical steps between times.
_HARMLESS, _TOLERABLE = 1e-3, 0.05


def _rounding(x: Array) -> Array:
    """For each dimension of the points x, in the current precision."""
    gaps = [np.diff(np.unique(column)) for column in x.T]
    step = np.array([np.median(own) if len(own) else np.inf for own in gaps])
    return np.abs(x).max(0, initial=0.0) * torch.finfo(mogptk.gpr.config.dtype).eps / 2 / step


def _points(dataset: mogptk.DataSet, clock: Clock) -> Array:
    return kernel_rows(clock, [channel.X for channel in dataset])[:, 1:]


def origin_for(dataset: mogptk.DataSet) -> Array | float:
    """Where to count x from: zero, or the data's middle if the precision would blur the times."""
    if mogptk.gpr.config.dtype == torch.float64:
        return 0.0
    x = _points(dataset, Clock(dataset))
    blurred = _rounding(x) > _HARMLESS
    return np.where(blurred, np.round(np.median(x, axis=0)), 0.0) if blurred.any() else 0.0


def resolves(dataset: mogptk.DataSet, origin: Array | float) -> bool:
    if mogptk.gpr.config.dtype == torch.float64:
        return True
    x = _points(dataset, Clock(dataset, origin))
    # Scattered points in space have no step, and need only their spread resolved.
    limit = _TOLERABLE * (len(x) if x.shape[1] > 1 else 1)
    return bool((_rounding(x) <= limit).all())


def in_own_precision(
    method: Callable[Concatenate[M, Arguments], Result],
) -> Callable[Concatenate[M, Arguments], Result]:
    """MOGPTK's setting may have changed since the model was made."""

    checked = naming_options(method)

    @functools.wraps(method)
    def wrapped(model: M, /, *args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with precision(model.gpr.X.dtype):
            return checked(model, *args, **options)

    return wrapped
