"""These types name what passes between the parts of the package, and what users may pass in."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import mogptk
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

Array: TypeAlias = NDArray[Any]
Values: TypeAlias = ArrayLike | Tensor

Channels: TypeAlias = mogptk.DataSet | mogptk.Data | Sequence[mogptk.Data]

Time: TypeAlias = float | str | datetime.date | np.datetime64
Times: TypeAlias = Time | Sequence[Time] | Values | pd.Series | pd.Index | pd.DataFrame
# Inputs are the same points for all channels, a list by channel, or a dict by name or number.
Inputs: TypeAlias = Times | Sequence[Times] | Mapping[str, Times] | Mapping[int, Times]
Duration: TypeAlias = float | str | datetime.timedelta | np.timedelta64
Span: TypeAlias = Sequence[Duration]  # the lowest and the highest
# An interval is a probability such as 0.95, or two quantiles.
Interval: TypeAlias = float | Sequence[float]
# The parts of a signal are a dict by name, a list, or a single one.
Parts: TypeAlias = Mapping[str, Any] | Sequence[Any] | Array | pd.Series | int
# A result is a list by channel, or the array itself if there is one channel.
ByChannel: TypeAlias = list[Array] | Array


class Inference(Protocol):
    """An inference is MOGPTK's `Exact`, `Titsias`, `Snelson` or the like, or `Vecchia`."""

    def _build(
        self,
        kernel: mogptk.gpr.Kernel,
        x: Array,
        y: Array,
        y_err: Array | None = None,
        mean: mogptk.gpr.Mean | None = None,
    ) -> mogptk.gpr.Model: ...
