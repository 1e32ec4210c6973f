"""MOGPTK's sparse and variational inferences, with noise per channel and nothing N × N.

All three hold a Gaussian over whitened inducing values v = L⁻¹u, and predict from it alike.
"""

import math

import torch
from mogptk import gpr
from torch import Tensor

from .._base.errors import TrainingError, require_memory
from .._base.types import Array, Values
from .._kernels.parameter import Parameter
from .base import BaseSolver, Parts
from .posteriors import chunks, require_joint_memory
from .predictive import is_gaussian


class Sparse(BaseSolver):
    def __init__(self, parts: Parts, Z: Array, step: Array | None) -> None:
        """`step` is a natural move for each entry of Z, or None to hold Z still."""
        self._setup(parts)
        require_memory(
            12 * len(Z) * (len(self.X) + len(Z)),
            f"{len(Z):,} inducing points for {len(self.X):,} training points",
            "Pass fewer inducing_points, or use inference=mogptk_mohsm.Vecchia().",
        )
        self.Z = Parameter(self._check_input(Z), train=step is not None)
        self.Z.start_at(Z, step)
        self.Z.num_parameters -= len(Z)

    def _inducing_factor(self) -> Tensor:
        K = self.kernel.K(self.Z())
        # Outside its windows a point has no variance, so jitter follows its channel's average.
        same = (self.Z()[:, :1] == self.Z()[:, 0]).to(K.dtype)
        typical = same @ K.diagonal() / same.sum(1)
        return self._cholesky(
            K + torch.diag(self.jitter * typical + torch.finfo(K.dtype).tiny ** 0.5)
        )

    def _project(self, factor: Tensor, X: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, self.kernel.K(self.Z(), X), upper=False)

    def _unexplained(self, projected: Tensor, X: Tensor) -> Tensor:
        return (self.kernel.K_diag(X) - projected.square().sum(0)).clamp_min(0.0)

    def _precision_factor(self, projected: Tensor, precision: Tensor) -> Tensor:
        eye = torch.eye(len(projected), dtype=projected.dtype, device=projected.device)
        return self._cholesky(eye + (projected * precision) @ projected.T)

    def _whitened(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of v, and R with covariance RRᵀ."""
        raise NotImplementedError

    @torch.no_grad()
    def predict_f(self, X: Values, full: bool = False) -> tuple[Tensor, Tensor]:
        X = self._check_input(X)
        factor, center, root = self._while_unchanged(
            "posterior", lambda: (factor := self._inducing_factor(), *self._whitened(factor))
        )
        if full:
            require_joint_memory(len(X), len(factor))
        means, variances = [], []
        for part in (X,) if full else chunks(X, len(factor)):
            projected = self._project(factor, part)
            spread = root.T @ projected
            means.append(self.mean_at(part) + center @ projected)
            if full:
                variances.append(self.kernel.K(part) - projected.T @ projected + spread.T @ spread)
            else:
                variances.append(
                    (self._unexplained(projected, part) + spread.square().sum(0))[:, None]
                )
        return torch.cat(means)[:, None], torch.cat(variances)


class _Collapsed(Sparse):
    """With Gaussian noise, v can be integrated out."""

    def _noise_and_charge(self, unexplained: Tensor) -> tuple[Tensor, Tensor | float]:
        raise NotImplementedError

    def _solve(self, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        projected, residual = self._project(factor, self.X), self.residual()
        noise, charge = self._noise_and_charge(self._unexplained(projected, self.X))
        inner = self._precision_factor(projected, 1.0 / noise)
        fitted = torch.linalg.solve_triangular(
            inner, projected @ (residual / noise)[:, None], upper=False
        )
        misfit = (
            (math.tau * noise).log() + residual.square() / noise
        ).sum() - fitted.square().sum()
        return -0.5 * misfit - inner.diagonal().log().sum() - charge, inner, fitted[:, 0]

    def log_marginal_likelihood(self) -> Tensor:
        return self._solve(self._inducing_factor())[0]

    def _whitened(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        _, inner, fitted = self._solve(factor)
        root = torch.linalg.inv(inner).T
        return root @ fitted, root


class Titsias(_Collapsed, gpr.Titsias):
    """A lower bound on the exact likelihood, which charges for unexplained variance."""

    def _noise_and_charge(self, unexplained: Tensor) -> tuple[Tensor, Tensor | float]:
        noise = self.training_noise()
        return noise, 0.5 * (unexplained / noise).sum()

    def elbo(self) -> Tensor:
        return self.log_marginal_likelihood()


class Snelson(_Collapsed, gpr.Snelson):
    """Unexplained variance becomes noise."""

    def _noise_and_charge(self, unexplained: Tensor) -> tuple[Tensor, Tensor | float]:
        return self.training_noise() + unexplained, 0.0


class Hensman(Sparse, gpr.SparseHensman):
    """Any likelihood, with the Gaussian over v as the parameters `q_mu` and `q_sqrt`."""

    def __init__(self, parts: Parts, Z: Array, step: Array | None) -> None:
        super().__init__(parts, Z=Z, step=step)
        self.is_sparse = step is not None
        self.q_mu, self.q_sqrt = Parameter(torch.zeros(len(Z), 1)), Parameter(torch.eye(len(Z)))
        self.q_sqrt.num_parameters = len(Z) * (len(Z) + 1) // 2

    def _whitened(self, factor: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.q_mu()[:, 0], self.q_sqrt().tril()

    def _marginals(self, projected: Tensor, unexplained: Tensor) -> tuple[Tensor, Tensor]:
        center, root = self._whitened()
        return self.mean_at(self.X) + center @ projected, unexplained + (
            root.T @ projected
        ).square().sum(0)

    def _expected_fit(self, mean: Tensor, variance: Tensor) -> Tensor:
        if is_gaussian(self):
            noise = self.training_noise()
            return (
                -0.5
                * ((math.tau * noise).log() + ((self.y[:, 0] - mean) ** 2 + variance) / noise).sum()
            )
        variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
        return self.likelihood.variational_expectation(
            self.X, self.y, mean[:, None], variance[:, None]
        )

    def _bound(self, projected: Tensor, unexplained: Tensor) -> Tensor:
        center, root = self._whitened()
        divergence = 0.5 * (center @ center + root.square().sum() - len(root))
        fit = self._expected_fit(*self._marginals(projected, unexplained))
        return fit - divergence + root.diagonal().abs().log().sum()

    def elbo(self) -> Tensor:
        projected = self._project(self._inducing_factor(), self.X)
        return self._bound(projected, self._unexplained(projected, self.X))

    @torch.no_grad()
    def settle(self, steps: int = 30) -> None:
        """Move `q_mu` and `q_sqrt` to their best for the other parameters, by natural gradients."""
        if not (self.q_mu.train and self.q_sqrt.train):
            return
        projected = self._project(self._inducing_factor(), self.X)
        unexplained = self._unexplained(projected, self.X)
        bound, rate = self._bound(projected, unexplained).nan_to_num(-math.inf), 1.0
        for _ in range(steps):
            before = self._whitened()
            try:
                self._assign(*self._natural_step(projected, unexplained, rate))
                gain = self._bound(projected, unexplained) - bound
            except (TrainingError, ValueError):  # a step too long to be a covariance
                gain = bound.new_tensor(-math.inf)
            if not gain > -1e-6:
                self._assign(*before)
                rate /= 3.0
            elif gain < 1e-3 or is_gaussian(self):
                break
            else:
                bound, rate = self._bound(projected, unexplained), min(2.0 * rate, 1.0)

    def _assign(self, center: Tensor, root: Tensor) -> None:
        # Steps of a fraction of the posterior's own spread keep first-order optimisers stable.
        spread = 0.1 * root.square().sum(1, keepdim=True).sqrt()
        self.q_mu.start_at(center, spread)
        self.q_sqrt.start_at(root, (spread / math.sqrt(len(root))).expand_as(root))

    def _natural_step(
        self, projected: Tensor, unexplained: Tensor, rate: float
    ) -> tuple[Tensor, Tensor]:
        center, root = self._whitened()
        moments = [m.requires_grad_() for m in self._marginals(projected, unexplained)]
        with torch.enable_grad():
            d_mean, d_variance = torch.autograd.grad(self._expected_fit(*moments), moments)
        target = (projected * (-2.0 * d_variance)) @ projected.T
        target.diagonal().add_(1.0)
        covariance = torch.cholesky_inverse(
            self._cholesky((1.0 - rate) * torch.cholesky_inverse(root) + rate * target)
        )
        return center + rate * covariance @ (projected @ d_mean - center), self._cholesky(
            covariance
        )
