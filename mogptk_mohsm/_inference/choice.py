"""Turning the `inference=` argument into one of our solvers."""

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
    """Inference whose time and memory grow linearly with N, for one input dimension.

        p(y) ≈ Π p(block | some earlier points)

    Parameters
    ----------
    block : int, default 128
        The points in a block, in order of time. One block is exact inference.
    neighbours : int, default 160
        About how many earlier points a block is conditioned on, shared by the channels: half of
        them the nearest, half thinned ever more.
    variance : float or array, optional
        The noise variance to start from, as in `mogptk.Exact`.
    jitter : float, default 1e-08
        The share that is added to the diagonal.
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
        """MOGPTK's hook, so that its own multi-output models can use this inference too."""
        if kernel.output_dims is None:
            raise ValueError("Vecchia needs a multi-output kernel")
        return build(self, kernel, x, y, None if y_err is None else y_err**2, mean)


def vecchia_for(channels: int) -> Vecchia:
    """The default. Every channel brings its own neighbours, so many channels get longer blocks."""
    return Vecchia(max(BLOCK, 6 * channels))


def _noise(variance: ArrayLike | None, channels: int) -> Noise:
    variance = np.ones(channels) if variance is None else np.asarray(variance, float)
    if variance.shape not in ((), (channels,)) or not (variance >= 0).all():
        raise ValueError(f"the inference's variance must be one number or {channels}, none below 0")
    return Noise(np.sqrt(variance))


def _place(own: Array, count: int, method: str) -> Array:
    """Inducing inputs for one channel, following where its data are."""
    distinct = np.unique(own, axis=0)
    if count >= len(distinct):
        return distinct
    low, extent = distinct.min(0), np.ptp(distinct, axis=0) + (np.ptp(distinct, axis=0) == 0)
    unit = (distinct - low) / extent
    if method != "grid":
        return low + extent * gpr.init_inducing_points(count, torch.as_tensor(unit), method).numpy()
    if own.shape[1] == 1:
        return np.quantile(distinct, np.linspace(0, 1, count) if count > 1 else [0.5], axis=0)
    with ignoring_warnings():  # an empty cluster keeps its centre, which does no harm
        return low + extent * kmeans2(unit, count, minit="points", seed=0)[0]


def _inducing_points(inference: mogptk.Titsias, X: Array, channels: int) -> dict[str, Array | None]:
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
            _place(
                X[X[:, 0] == j, 1:],
                whole_number("inducing_points", count),
                inference.init_inducing_points,
            )
            for j, count in enumerate(counts)
            if (X[:, 0] == j).any()
        ]
        owners = np.repeat(np.unique(X[:, 0]), [len(part) for part in parts])
        Z = np.column_stack([owners, np.concatenate(parts)])
    step = 0.2 * np.ptp(X, axis=0) * (len(Z) / channels) ** (-1 / (X.shape[1] - 1))
    step[0] = 0.0  # an inducing point never changes channel
    return {"Z": Z, "step": np.tile(step, (len(Z), 1))}


def is_default(inference: object, argument: str) -> bool:
    """Whether the user left this argument of the inference out."""
    parameter = inspect.signature(type(inference)).parameters.get(argument)
    if parameter is None:
        return True
    value = getattr(inference, argument, None)
    return value is parameter.default or (isinstance(value, float) and value == parameter.default)


def sets_noise(inference: Inference | None) -> bool:
    return inference is not None and not all(
        is_default(inference, a) for a in ("variance", "likelihood")
    )


def build(
    inference: Any,
    kernel: gpr.Kernel,
    X: Array,
    y: Array,
    known: Array | None,
    mean: gpr.Mean | None,
) -> gpr.Model:
    """The solver for rows X of a channel and then x, with `known` variances from error bars."""
    M, kind = kernel.output_dims, type(inference)
    if kind not in (mogptk.Exact, Vecchia, mogptk.Titsias, mogptk.Snelson, mogptk.Hensman):
        if not hasattr(inference, "_build"):
            raise ValueError(
                f"inference must be an object such as mogptk.Exact(), not {inference!r}"
            )
        # Others subtract the mean from y whatever the likelihood, so ours is left out.
        own_mean = None if isinstance(mean, Level) else mean
        return copy.deepcopy(inference)._build(
            kernel, X, y, None if known is None else known**0.5, own_mean
        )
    # MOGPTK's defaults would mean one noise for channels of any scale, or even for all models.
    if not sets_noise(inference):
        likelihood = _noise(None, M)
    else:
        likelihood = (
            inference.likelihood if kind is mogptk.Hensman else _noise(inference.variance, M)
        )
    if getattr(inference, "data_variance", None) is not None:
        known = np.asarray(inference.data_variance, float)
    common = Parts(kernel, X, y, likelihood, mean, inference.jitter, known)
    if kind is mogptk.Exact:
        return Exact(common)
    if kind is Vecchia:
        return BlockVecchia(
            common,
            block=inference.block,
            neighbours=inference.neighbours,
            backend=inference.backend,
        )
    return getattr(sparse, kind.__name__)(common, **_inducing_points(inference, X, M))
