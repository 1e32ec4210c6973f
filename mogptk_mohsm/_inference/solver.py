"""What all our inferences share."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from mogptk import gpr
from torch import Tensor

from .._errors import TrainingError
from .._terms import Array
from .likelihoods import noise_scale
from .posteriors import correlate, require_joint_memory
from .predictive import band_levels, predict

T = TypeVar("T")


def unfactorable(kernel: gpr.Kernel) -> TrainingError:
    if any(getattr(part, "form", None) == "published" for part in kernel.modules()):
        return TrainingError(
            "the covariance is indefinite: form='published' is not positive semi-definite for "
            "these parameters. Use the default form='valid', which always is"
        )
    return TrainingError(
        "the covariance could not be factored: a parameter has become extreme, or the noise has "
        "vanished. Lower the learning rate, raise the inference's jitter, or use fit()"
    )


class Solver(gpr.Model):
    """A MOGPTK low-level model with clear failures, error bars per point and cached posteriors."""

    def _setup(
        self,
        kernel: gpr.Kernel,
        X: Array,
        y: Array,
        likelihood: gpr.Likelihood,
        mean: gpr.Mean,
        jitter: float,
        data_variance: Array | None,
    ) -> None:
        # Not the parents' constructors: they allocate N × N arrays, and round inputs to float32.
        gpr.Model.__init__(self, kernel, X, y, likelihood, jitter, mean)
        known = (
            self.y.new_zeros(len(y)) if data_variance is None else self.y.new_tensor(data_variance)
        )
        if known.shape != (len(y),) or not (known >= 0).all():
            raise ValueError("data_variance must hold one value of at least 0 per training point")
        self.known_variance = known
        if isinstance(mean, gpr.MultiOutputMean):
            # It keeps its parts in a plain list, where no optimiser finds them.
            self.add_module("channel_means", torch.nn.ModuleList(mean.means))
        self._cache: dict[str, tuple[list[Any], Any]] = {}

    def compile(self) -> None:
        """Does nothing: the tuned path is faster than a trace, and can be saved."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def fingerprint(self) -> list[Any]:
        """Equal for as long as the model predicts the same."""
        with torch.no_grad():
            values = [p() if callable(p) else p for p in self.parameters()] + list(self.buffers())
            numbers = torch.cat([value.reshape(-1).double() for value in values]).cpu().numpy()
        envelopes = [getattr(part, "envelope", None) for part in self.kernel.modules()]
        return [numbers.tobytes(), envelopes, self.jitter]

    def _while_unchanged(self, name: str, compute: Callable[[], T]) -> T:
        key = [*self.fingerprint(), id(self.kernel), id(self.X), id(self.y)]
        if name not in self._cache or self._cache[name][0] != key:
            self._cache.pop(name, None)  # free the old one first
            self._cache[name] = key, compute()
        result: T = self._cache[name][1]
        return result

    def mean_at(self, X: Tensor) -> Tensor:
        return X.new_zeros(len(X)) if self.mean is None else self.mean(X).reshape(-1)

    def residual(self) -> Tensor:
        return self.y[:, 0] - self.mean_at(self.X)

    def training_noise(self) -> Tensor:
        return noise_scale(self.likelihood, self.X)[:, 0].square() + self.known_variance

    def predictive_noise(self, X: Tensor) -> Tensor:
        """The variance of Gaussian noise on a new observation at each row."""
        return noise_scale(self.likelihood, X)[:, 0].square()

    def _cholesky(self, K: Tensor, add_jitter: bool = False) -> Tensor:
        if add_jitter:
            K = K + torch.diag(self.jitter * K.diagonal())
        factor, failed = torch.linalg.cholesky_ex(K)
        if failed or not factor.diagonal().isfinite().all():
            raise unfactorable(self.kernel)
        return factor

    @torch.no_grad()
    def predict_y(self, X: Any, ci: Any = None, sigma: float | None = None, n: int = 10000) -> Any:
        summary = predict(self, self._check_input(X), band_levels(ci, sigma or 2.0), n)[:, :, None]
        return summary[0] if ci is None and sigma is None else (summary[0], summary[2], summary[3])

    @torch.no_grad()
    def sample_f(self, Z: Any, n: int | None = None, prior: bool = False) -> Tensor:
        X = self._check_input(Z)
        draws = self.draw(X, torch.randn(len(X), n or 1, dtype=X.dtype, device=X.device), prior).T
        return draws[0] if n is None else draws

    def draw(self, X: Tensor, white: Tensor, prior: bool) -> Tensor:
        """Latent draws as (N, n), made from standard normal numbers of that shape."""
        return draw_jointly(self, X, white, prior)


def draw_jointly(model: gpr.Model, X: Tensor, white: Tensor, prior: bool) -> Tensor:
    require_joint_memory(len(X))
    if prior:
        mean, covariance = (
            0.0 if model.mean is None else model.mean(X).reshape(-1, 1),
            model.kernel(X),
        )
    else:
        mean, covariance = model.predict_f(X, full=True)
    return mean + correlate(covariance, white)
