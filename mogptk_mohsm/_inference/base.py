"""This module holds what all the package's solvers share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from mogptk import gpr
from torch import Tensor

from .._base.errors import TrainingError
from .._base.types import Array, Interval, Values
from .._kernels.parameter import all_parameters
from .._kernels.state_dict import WholeState
from .likelihoods import noise_scale
from .outer_stages import OuterStages, as_entries, pop_entries, warn_of_differences
from .predictive import band_levels, predict
from .solver import draw_jointly

T = TypeVar("T")


def unfactorable(kernel: gpr.Kernel) -> TrainingError:
    """Return the error to raise when this kernel's covariance has no Cholesky factor."""
    if any(getattr(part, "form", None) == "published" for part in kernel.modules()):
        return TrainingError(
            "the covariance is indefinite: form='published' is not positive semi-definite for "
            "these parameters. Use the default form='valid', which always is"
        )
    return TrainingError(
        "the covariance could not be factored: a parameter has become extreme, or the noise has "
        "vanished. Lower the learning rate, raise the inference's jitter, or use fit()"
    )


def same_but_for_rounding(first: list[Any], second: list[Any]) -> bool:
    """Return whether two fingerprints are equal up to rounding.

    A pickle may be opened on another processor, which rounds exp() differently.
    """
    first_values = np.nan_to_num(np.frombuffer(first[0]))
    second_values = np.nan_to_num(np.frombuffer(second[0]))
    if first[1:] != second[1:] or first_values.shape != second_values.shape:
        return False
    return np.allclose(first_values, second_values, rtol=1e-13, atol=1e-15)


class Parts(NamedTuple):
    """Every solver is built from these parts."""

    kernel: gpr.Kernel
    X: Array
    y: Array
    likelihood: gpr.Likelihood
    mean: gpr.Mean | None
    jitter: float
    data_variance: Array | None


class BaseSolver(WholeState, gpr.Model):
    """This low-level MOGPTK model adds clear errors, error bars per point and cached posteriors."""

    outer_stages: OuterStages = {}  # The model replaces this with those of its pipeline.
    # These are the keys of the stages without numbers that a loaded state has asked for.
    loaded_stages: tuple[str, ...] = ()

    def _setup(self, parts: Parts) -> None:
        kernel, X, y, likelihood, mean, jitter, data_variance = parts
        # The parents' constructors are skipped: they allocate N × N arrays and round X to float32.
        gpr.Model.__init__(self, kernel, X, y, likelihood, jitter, mean)
        if data_variance is None:
            known = self.y.new_zeros(len(y))
        else:
            known = self.y.new_tensor(data_variance)
        if known.shape != (len(y),) or not (known >= 0).all():
            raise ValueError("data_variance must hold one value of at least 0 per training point")
        self.known_variance = known
        if isinstance(mean, gpr.MultiOutputMean):
            # That class keeps the channels' means in a plain list, where no optimiser finds them.
            self.add_module("channel_means", torch.nn.ModuleList(mean.means))
        self._cache: dict[str, tuple[list[object], Any]] = {}

    def compile(self) -> None:
        """Do nothing, since the tuned code is faster than a trace and can be saved."""

    def loss(self) -> Tensor:
        """Return the negative log posterior and set the parameters' gradients, as MOGPTK does.

        The parameters are collected only once, since that takes much of the time of a small step.
        """
        parameters = all_parameters(self)
        for parameter in parameters:
            parameter.grad = None
        priors = [p.log_prior() for p in parameters if getattr(p, "prior", None) is not None]
        loss = -sum(priors, self.log_marginal_likelihood())
        loss.backward()
        return loss

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        stages = dict.fromkeys(self.loaded_stages, np.zeros(0)) | self.outer_stages
        destination.update(as_entries(stages, prefix))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        saved = pop_entries(state, prefix)
        if saved is not None:
            warn_of_differences(saved, self.outer_stages)
            self.loaded_stages = tuple(key for key, numbers in saved.items() if not len(numbers))
        super()._load_from_state_dict(state, prefix, *rest)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_cache": {}}

    def fingerprint(self) -> list[object]:
        """Return a key that stays equal for as long as the model predicts the same."""
        with torch.no_grad():
            values = [p() if callable(p) else p for p in self.parameters()] + list(self.buffers())
            numbers = torch.cat([value.reshape(-1).double() for value in values]).cpu().numpy()
        envelopes = [getattr(part, "envelope", None) for part in self.kernel.modules()]
        return [numbers.tobytes(), envelopes, self.jitter]

    def _while_unchanged(self, name: str, compute: Callable[[], T]) -> T:
        """Return the result of `compute`, cached under `name` until the model changes."""
        key = [*self.fingerprint(), id(self.kernel), id(self.X), id(self.y)]
        if name not in self._cache or self._cache[name][0] != key:
            self._cache.pop(name, None)  # The old result is freed first, to save memory.
            self._cache[name] = key, compute()
        result: T = self._cache[name][1]
        return result

    def mean_at(self, X: Tensor) -> Tensor:
        """Return the mean function at each row, as (N,)."""
        return X.new_zeros(len(X)) if self.mean is None else self.mean(X).reshape(-1)

    def residual(self) -> Tensor:
        """Return the training observations minus the mean function."""
        return self.y[:, 0] - self.mean_at(self.X)

    def training_noise(self) -> Tensor:
        """Return each training point's noise variance, including that of its error bar."""
        return noise_scale(self.likelihood, self.X)[:, 0].square() + self.known_variance

    def predictive_noise(self, X: Tensor) -> Tensor:
        """Return the noise variance of a new observation at each row."""
        return noise_scale(self.likelihood, X)[:, 0].square()

    def _cholesky(self, K: Tensor, add_jitter: bool = False) -> Tensor:
        """Return the lower Cholesky factor of K, or raise a `TrainingError`."""
        if add_jitter:
            K = K + torch.diag(self.jitter * K.diagonal())
        factor, failed = torch.linalg.cholesky_ex(K)
        if failed or not factor.diagonal().isfinite().all():
            raise unfactorable(self.kernel)
        return factor

    @torch.no_grad()
    def predict_y(
        self, X: Values, ci: Interval | None = None, sigma: float | None = None, n: int = 10000
    ) -> Tensor | tuple[Tensor, Tensor, Tensor]:
        """Return the predictive mean, with the ends of its band if `ci` or `sigma` is given."""
        X = self._check_input(X)
        band = band_levels(ci, sigma or 2.0)
        mean, _, lower, upper = predict(self, X, band, n)[:, :, None]
        if ci is None and sigma is None:
            return mean
        return mean, lower, upper

    @torch.no_grad()
    def sample_f(self, Z: Values, n: int | None = None, prior: bool = False) -> Tensor:
        """Return `n` latent draws at the rows Z, or a single draw if `n` is None."""
        X = self._check_input(Z)
        white = torch.randn(len(X), n or 1, dtype=X.dtype, device=X.device)
        draws = self.draw(X, white, prior).T
        return draws[0] if n is None else draws

    def draw(self, X: Tensor, white: Tensor, prior: bool) -> Tensor:
        """Return latent draws (n, draws), made from standard normal numbers of that shape."""
        return draw_jointly(self, X, white, prior)
