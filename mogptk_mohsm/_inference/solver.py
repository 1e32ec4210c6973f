"""This module defines the interface between a model and its inference."""

from typing import Protocol

from mogptk import gpr
from torch import Tensor

from .likelihoods import noise_scale
from .posteriors import correlate, require_joint_memory


class Solver(Protocol):
    """A solver is a GP conditioned on its training points. Rows X hold a channel and then x."""

    likelihood: gpr.Likelihood
    known_variance: Tensor  # (N,) of the training points, from their error bars

    def predict_f(self, X: Tensor, full: bool = False) -> tuple[Tensor, Tensor]:
        """Return the latent mean (n, 1) and variance (n, 1), or the `full` covariance (n, n)."""

    def predictive_noise(self, X: Tensor) -> Tensor:
        """Return the variance (n,) of Gaussian noise on a new observation at each row."""

    def draw(self, X: Tensor, white: Tensor, prior: bool) -> Tensor:
        """Return latent draws (n, draws), made from standard normal numbers of that shape."""


def as_solver(model: gpr.Model) -> Solver:
    """Return any low-level MOGPTK model as a `Solver`. This package's solvers need no adapter."""
    return model if hasattr(model, "draw") else _Adapter(model)


class _Adapter:
    """An adapter gives the `Solver` interface to a low-level model from outside this package."""

    def __init__(self, model: gpr.Model) -> None:
        self.model, self.likelihood = model, model.likelihood
        self.known_variance = model.y.new_zeros(len(model.y))

    def predict_f(self, X: Tensor, full: bool = False) -> tuple[Tensor, Tensor]:
        return self.model.predict_f(X, full)

    def predictive_noise(self, X: Tensor) -> Tensor:
        return noise_scale(self.likelihood, X)[:, 0].square()

    def draw(self, X: Tensor, white: Tensor, prior: bool) -> Tensor:
        return draw_jointly(self.model, X, white, prior)


def draw_jointly(model: gpr.Model, X: Tensor, white: Tensor, prior: bool) -> Tensor:
    """Return draws from the prior or the posterior, using the full covariance of the rows X."""
    require_joint_memory(len(X))
    if prior:
        mean = 0.0 if model.mean is None else model.mean(X).reshape(-1, 1)
        covariance = model.kernel(X)
    else:
        mean, covariance = model.predict_f(X, full=True)
    return mean + correlate(covariance, white)
