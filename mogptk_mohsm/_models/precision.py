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
from .._pipeline.context import ModelView, kernel_rows
from .._tables.dataset.clock import Clock

M = TypeVar("M", bound=ModelView)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# These are roundings of a time, as shares of the median interval.
_HARMLESS_ROUNDING = 1e-3
_MAX_ROUNDING = 0.05


def _rounding(x: Array) -> Array:
    """Return each dimension's rounding error in the current precision, over the median interval."""
    # Unlike the sampling step, the median follows close times within bursts, which must stay apart.
    intervals = [np.diff(np.unique(column)) for column in x.T]
    step = np.array([np.median(each) if len(each) else np.inf for each in intervals])
    return np.abs(x).max(0, initial=0.0) * torch.finfo(mogptk.gpr.config.dtype).eps / 2 / step


def _points(dataset: mogptk.DataSet, clock: Clock) -> Array:
    return kernel_rows(clock, [channel.X for channel in dataset])[:, 1:]


def origin_for(dataset: mogptk.DataSet) -> Array | float:
    """Return the origin of x: zero, or the data's middle if the precision would blur the times."""
    if mogptk.gpr.config.dtype == torch.float64:
        return 0.0
    x = _points(dataset, Clock(dataset))
    blurred = _rounding(x) > _HARMLESS_ROUNDING
    return np.where(blurred, np.round(np.median(x, axis=0)), 0.0) if blurred.any() else 0.0


def resolves(dataset: mogptk.DataSet, origin: Array | float) -> bool:
    """Return whether the current precision tells the data's times apart."""
    if mogptk.gpr.config.dtype == torch.float64:
        return True
    x = _points(dataset, Clock(dataset, origin))
    # Scattered points in space have no step, and need only their spread resolved.
    limit = _MAX_ROUNDING * (len(x) if x.shape[1] > 1 else 1)
    return bool((_rounding(x) <= limit).all())


def in_model_precision(
    method: Callable[Concatenate[M, Arguments], Result],
) -> Callable[Concatenate[M, Arguments], Result]:
    """Return the method run in the model's precision, whatever MOGPTK's setting has become."""

    checked = naming_options(method)

    @functools.wraps(method)
    def wrapped(model: M, /, *args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with precision(model.gpr.X.dtype):
            return checked(model, *args, **options)

    return wrapped
