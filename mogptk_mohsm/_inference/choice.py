"""This module turns the `inference=` argument into a solver."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import mogptk
import numpy as np
import torch
from mogptk import gpr
from numpy.typing import ArrayLike
from scipy.cluster.vq import kmeans2

from .._base.errors import ignoring_warnings
from .._base.types import Array, Inference
from .._kernels.mixtures import whole_number
from . import sparse
from .base import Parts
from .exact import BlockVecchia, Exact
from .likelihoods import Level, Noise
from .neighbours import BLOCK, NEIGHBOURS

# Above this many training points, the default inference is Vecchia's.
EXACT_LIMIT = 4000


@dataclass
class Vecchia:
    """Vecchia's inference takes time and memory linear in N, for one input dimension.

        p(y) ≈ Π p(block | some earlier points)

    Parameters
    ----------
    block : int, default 128
        A block holds this many points, in order of time. A single block is exact inference.
    neighbours : int, default 160
        A block is conditioned on about this many earlier points, shared by the channels. Half of
        them are the nearest points, and the others are thinned more the further back they lie.
    variance : float or array, optional
        The noise variance starts from this value, as in `mogptk.Exact`.
    jitter : float, default 1e-08
        This share of the covariance's diagonal is added to it.
    backend : {"dask"}, optional
        Evaluate groups of blocks on the current Dask client.
    """

    block: int = BLOCK
    neighbours: int = NEIGHBOURS
    variance: ArrayLike | None = None
    jitter: float = 1e-8
    backend: str | None = None

    def __post_init__(self) -> None:
        self.block = whole_number("block", self.block)
        self.neighbours = whole_number("neighbours", self.neighbours)

    def _build(
        self,
        kernel: gpr.Kernel,
        x: Array,
        y: Array,
        y_err: Array | None = None,
        mean: gpr.Mean | None = None,
    ) -> gpr.Model:
        """Return the solver. MOGPTK calls this hook, so its multi-output models can use Vecchia."""
        if kernel.output_dims is None:
            raise ValueError("Vecchia needs a multi-output kernel")
        return build(self, kernel, x, y, None if y_err is None else y_err**2, mean)


def vecchia_for(channels: int) -> Vecchia:
    """Return the default Vecchia inference for this many channels.

    Every channel adds neighbours, so many channels get longer blocks.
    """
    return Vecchia(max(BLOCK, 6 * channels))


def _noise(variance: ArrayLike | None, channels: int) -> Noise:
    """Return Gaussian noise with this variance, which by default is one in each channel."""
    variance = np.ones(channels) if variance is None else np.asarray(variance, float)
    if variance.shape not in ((), (channels,)) or not (variance >= 0).all():
        raise ValueError(f"the inference's variance must be one number or {channels}, none below 0")
    return Noise(np.sqrt(variance))


def _inducing_inputs(inputs: Array, count: int, method: str) -> Array:
    """Return at most `count` inducing inputs for one channel, placed where its inputs are."""
    distinct = np.unique(inputs, axis=0)
    if count >= len(distinct):
        return distinct
    low = distinct.min(0)
    extent = np.ptp(distinct, axis=0)
    extent = np.where(extent == 0, 1.0, extent)
    unit = (distinct - low) / extent
    if method != "grid":
        return low + extent * gpr.init_inducing_points(count, torch.as_tensor(unit), method).numpy()
    if inputs.shape[1] == 1:
        return np.quantile(distinct, np.linspace(0, 1, count) if count > 1 else [0.5], axis=0)
    with ignoring_warnings():  # An empty cluster keeps its centre, which does no harm.
        return low + extent * kmeans2(unit, count, minit="points", seed=0)[0]


def _inducing_points(inference: mogptk.Titsias, X: Array, channels: int) -> dict[str, Array | None]:
    """Return the arguments `Z` and `step` of a sparse solver."""
    given = inference.inducing_points
    if given is None:
        return {"Z": X, "step": None}
    if np.ndim(given) == 2:
        Z = np.array(given, float)
        if Z.shape[1] != X.shape[1] or not np.isin(Z[:, 0], range(channels)).all():
            raise ValueError(
                "each row of inducing_points must hold a channel number, then an input"
            )
    else:
        counts = [given] * channels if np.ndim(given) == 0 else given
        if len(counts) != channels:
            raise ValueError(f"inducing_points must be one count or {channels}, one per channel")
        parts = [
            _inducing_inputs(
                X[X[:, 0] == j, 1:],
                whole_number("inducing_points", count),
                inference.init_inducing_points,
            )
            for j, count in enumerate(counts)
            if (X[:, 0] == j).any()
        ]
        channel_column = np.repeat(np.unique(X[:, 0]), [len(part) for part in parts])
        Z = np.column_stack([channel_column, np.concatenate(parts)])
    step = 0.2 * np.ptp(X, axis=0) * (len(Z) / channels) ** (-1 / (X.shape[1] - 1))
    step[0] = 0.0  # An inducing point never changes channel.
    return {"Z": Z, "step": np.tile(step, (len(Z), 1))}


def is_default(inference: object, argument: str) -> bool:
    """Return whether the user left this argument of the inference at its default."""
    parameter = inspect.signature(type(inference)).parameters.get(argument)
    if parameter is None:
        return True
    value = getattr(inference, argument, None)
    return value is parameter.default or (isinstance(value, float) and value == parameter.default)


def sets_noise(inference: Inference | None) -> bool:
    """Return whether the user gave the inference a noise variance or a likelihood."""
    return inference is not None and not all(
        is_default(inference, argument) for argument in ("variance", "likelihood")
    )


def has_data_variance(inference: Inference | None) -> bool:
    """Return whether the user gave the inference a variance for each training point."""
    return getattr(inference, "data_variance", None) is not None


def build(
    inference: Any,
    kernel: gpr.Kernel,
    X: Array,
    y: Array,
    known: Array | None,
    mean: gpr.Mean | None,
) -> gpr.Model:
    """Return the solver for the rows X, each of which holds a channel and then x.

    `known` holds the variances from the error bars.
    """
    M = kernel.output_dims
    kind = type(inference)
    if kind not in (mogptk.Exact, Vecchia, mogptk.Titsias, mogptk.Snelson, mogptk.Hensman):
        if not hasattr(inference, "_build"):
            raise ValueError(
                f"inference must be an object such as mogptk.Exact(), not {inference!r}"
            )
        # Other inferences subtract the mean from y whatever the likelihood, so `Level` is left out.
        user_mean = None if isinstance(mean, Level) else mean
        y_err = None if known is None else known**0.5
        return copy.deepcopy(inference)._build(kernel, X, y, y_err, user_mean)
    # MOGPTK's defaults would mean one noise for channels of any scale, or even for all models.
    if not sets_noise(inference):
        likelihood = _noise(None, M)
    elif kind is mogptk.Hensman:
        likelihood = inference.likelihood
    else:
        likelihood = _noise(inference.variance, M)
    if getattr(inference, "data_variance", None) is not None:
        known = np.asarray(inference.data_variance, float)
    parts = Parts(kernel, X, y, likelihood, mean, inference.jitter, known)
    if kind is mogptk.Exact:
        return Exact(parts)
    if kind is Vecchia:
        return BlockVecchia(
            parts,
            block=inference.block,
            neighbours=inference.neighbours,
            backend=inference.backend,
        )
    solver_class = getattr(sparse, kind.__name__)
    return solver_class(parts, **_inducing_points(inference, X, M))
