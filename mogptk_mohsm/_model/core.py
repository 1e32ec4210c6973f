"""Building a model around a data set, and training it."""

import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import mogptk
import numpy as np
import torch
from mogptk import gpr

from .._fit.data import settle, standardise, start_observations
from .._fit.spectral_start import METHODS, spectral_start
from .._fit.train import Training
from .._inference import choice
from .._inference.exact import Exact
from .._inference.likelihoods import Level
from .._kernels.mixtures import Counts, Layout, Mixture, component_counts, whole_number
from .._parameter import Correlation
from .._terms import ENVELOPES, Array
from .clock import Clock
from .inputs import as_dataset, error_variance, require_training_points


class Core(mogptk.Model):
    """`dataset` stays the caller's own object, unchanged. `gpr` sees it on the common clock."""

    gpr: Any
    iters: int
    times: Array
    losses: Array
    errors: Array

    def __init__(
        self,
        dataset: Any,
        P: int | None,
        Q: Counts | None,
        inference: Any,
        mean: Any,
        name: str,
        **options: Any,
    ) -> None:
        dataset, counts = as_dataset(dataset), component_counts(P, Q)
        require_training_points(dataset)
        self._options = options
        # What fit() must keep; None leaves the choice to it.
        listed = hasattr(Q, "__len__")
        self._given_P = len(counts) if listed or P is not None else None
        self._given_Q = None if Q is None else counts if listed else counts[0]
        layout = Layout(
            counts, [bool(options["windows"])] * len(counts), ["gaussian"] * sum(counts)
        )
        self.dataset = dataset
        self._assemble(dataset, self._make_kernel([layout] * len(dataset)), inference, mean, name)
        if inference is not None and isinstance(self.gpr, Exact):
            self.gpr.require_memory()
        self._start(None, 0, noise=not choice.sets_noise(inference))

    def _make_kernel(self, layouts: list[Layout]) -> gpr.Kernel:
        """A kernel with these layouts, one for each of its mixtures."""
        raise NotImplementedError

    def _assemble(
        self,
        dataset: mogptk.DataSet,
        kernel: gpr.Kernel,
        inference: Any,
        mean: Any,
        name: str,
        training: tuple[Array, Array, Array] | None = None,
    ) -> None:
        """`training` is X, y and known variances, if they are not to be taken from `dataset`."""
        self._clock, self._inference = Clock(dataset), inference
        mean = Level(len(dataset)) if mean is None else mean

        def build(kernel: gpr.Kernel, X: Array, y: Array, _: Any, mean: Any) -> Any:
            X, y, known = training or (X, y, error_variance(dataset))
            return choice.build(
                inference or mogptk.Exact(), kernel, X, y, known if known.any() else None, mean
            )

        with np.errstate(invalid="ignore"):  # MOGPTK transforms the error bars too
            super().__init__(dataset, kernel, SimpleNamespace(_build=build), mean, name)

    def _to_kernel_format(self, X: list[Array], Y: list[Array] | None = None) -> Any:
        rows = [np.insert(self._clock.to_common(j, x), 0, j, axis=1) for j, x in enumerate(X)]
        if Y is None:
            return np.concatenate(rows)
        y = [
            channel.Y_transformer.forward(y, x)
            for channel, x, y in zip(self.dataset, X, Y, strict=True)
        ]
        return np.concatenate(rows), np.concatenate(y)[:, None]

    def _mixtures(self) -> list[Mixture]:
        """Ours among the kernel's parts, also if the user has combined it with others."""
        return [part for part in self.gpr.kernel.modules() if isinstance(part, Mixture)]

    def _counts(self) -> list[int]:
        return list(max((mixture.counts for mixture in self._mixtures()), key=sum))

    @property
    def P(self) -> int:
        """The number of windows."""
        return len(self._counts())

    @property
    def Q(self) -> int | list[int]:
        """The number of components in a window, or a list if the windows differ."""
        counts = self._counts()
        return counts[0] if len(set(counts)) == 1 else counts

    def _require_own_data(self) -> None:
        """A conditioned model may lack a channel, and then has nothing to scale it by."""
        if len(self.gpr.X[:, 0].unique()) < len(self.dataset):
            require_training_points(self.dataset)

    def _start(self, method: str | None, iters: int, noise: bool) -> None:
        self._require_own_data()
        parts = standardise(self.gpr)
        for data, mixture in zip(parts, self._mixtures(), strict=True):
            Q, windows, envelopes = mixture.layout
            terms = spectral_start(data.channel, data.x, data.y, Q, windows, method, iters)
            terms.envelope[:] = [ENVELOPES.index(name) for name in envelopes]
            mixture.start_at(data.units.restore(terms), 0.01 * data.units.extent / len(Q))
        spread = np.concatenate([data.units.spread for data in parts])
        level = np.concatenate([data.level for data in parts])
        start_observations(
            self.gpr, level, spread, (0.2 if method else 0.5) * spread if noise else None
        )
        if method is not None:
            # Nothing regularises ρ under `train`, so it starts uncorrelated and moves slowly.
            for parameter in self.gpr.kernel.parameters():
                if isinstance(parameter, Correlation):
                    parameter.start_at(np.eye(len(parameter)), 0.05)
            settle(self.gpr)

    def init_parameters(self, method: str = "BNSE", iters: int = 100) -> None:
        """Spread the windows evenly over the data, and start each at the peaks of its spectrum.

        `method` is MOGPTK's estimator: "BNSE", "LS" or "SM", which train for `iters` steps where
        they train at all. Peaks are pooled over channels. Frozen parameters keep their values.
        """
        if str(method).upper() not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        self._start(method.upper(), whole_number("iters", iters, 0), noise=True)

    def train(
        self,
        method: str = "Adam",
        iters: int = 500,
        verbose: bool = False,
        error: str | Callable[..., float] | None = None,
        plot: bool = False,
        jit: bool | None = None,
        **kwargs: Any,
    ) -> tuple[Array, Array]:
        """Maximise the likelihood, times any priors you set, from the current values.

        The arguments are MOGPTK's; `jit` has no effect. Returns the losses and errors of all
        steps so far. Raises TrainingError, and keeps the last good values, if a step fails.
        """
        run = Training(
            self.gpr, None if error is None else lambda: float(self.error(error)), verbose
        )
        try:
            run.run(method, whole_number("iters", iters, 0), kwargs)
        finally:
            self._record(run.records)
        if plot:
            self.plot_losses()
        return self.losses, self.errors if len(self.errors) else np.zeros_like(self.losses)

    def _record(self, records: list[tuple[float, float, float]]) -> None:
        if not records:
            return
        times, losses, errors = np.array(records).T
        # A run's first record repeats the last of the run before.
        earlier = self.errors[:-1] if len(self.errors) else np.full(len(self.losses[:-1]), np.nan)
        errors = np.concatenate([earlier, errors])
        self.errors = errors if np.isfinite(errors).any() else np.zeros(0)
        self.times = np.concatenate([self.times[:-1], times + self.times[-1:].sum()])
        self.losses = np.concatenate([self.losses[:-1], losses])
        self.iters = len(self.losses) - 1

    def log_marginal_likelihood(self) -> float:
        """log p(y) of the transformed training data, or a sparse bound on it. No prior is in it."""
        with torch.no_grad():
            return float(self.gpr.log_marginal_likelihood())

    def loss(self) -> float:
        return float(self.gpr.loss().detach())

    def load_kernel_parameters(self, other: mogptk.Model) -> None:
        """Copy the kernel of a model of the same class, with its bounds, priors and noise."""
        theirs: Any = getattr(getattr(other, "gpr", None), "kernel", None)
        ours = self.gpr.kernel
        if type(other) is not type(self) or (theirs.output_dims, theirs.input_dims) != (
            ours.output_dims,
            ours.input_dims,
        ):
            raise ValueError(
                f"other must be a {type(self).__name__} with as many channels and input dimensions"
            )
        if other._clock.common != self._clock.common:
            raise ValueError("other counts its dates in another unit: use other.condition(dataset)")
        self.gpr.kernel = copy.deepcopy(theirs)
        if type(self.gpr.likelihood) is type(other.gpr.likelihood):
            self.gpr.likelihood = copy.deepcopy(other.gpr.likelihood)
