"""These are MOGPTK's sparse and variational inferences, with a noise variance per channel.

None of them forms an N × N matrix. All three hold a Gaussian over the whitened inducing values
v = L⁻¹u, where L is the Cholesky factor of K(Z, Z), and predict from it in the same way.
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
    """This base class holds the inducing points Z, and predicts from the Gaussian over v."""

    def __init__(self, parts: Parts, Z: Array, step: Array | None) -> None:
        """Set up the model. `step` scales the optimiser's moves of Z, and None fixes Z."""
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
        """Return the Cholesky factor L of K(Z, Z), with jitter."""
        K = self.kernel.K(self.Z())
        # Outside its windows a point has no variance, so jitter follows its channel's average.
        same_channel = (self.Z()[:, :1] == self.Z()[:, 0]).to(K.dtype)
        mean_variance = same_channel @ K.diagonal() / same_channel.sum(1)
        return self._cholesky(
            K + torch.diag(self.jitter * mean_variance + torch.finfo(K.dtype).tiny ** 0.5)
        )

    def _project(self, factor: Tensor, X: Tensor) -> Tensor:
        """Return the projection L⁻¹ K(Z, X)."""
        return torch.linalg.solve_triangular(factor, self.kernel.K(self.Z(), X), upper=False)

    def _unexplained_variance(self, projected: Tensor, X: Tensor) -> Tensor:
        """Return the prior variance at each row that the inducing values leave unexplained."""
        return (self.kernel.K_diag(X) - projected.square().sum(0)).clamp_min(0.0)

    def _precision_factor(self, projected: Tensor, precision: Tensor) -> Tensor:
        """Return the Cholesky factor of v's posterior precision, given the noise's precision."""
        eye = torch.eye(len(projected), dtype=projected.dtype, device=projected.device)
        return self._cholesky(eye + (projected * precision) @ projected.T)

    def _whitened(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean of v, and a matrix R such that its covariance is RRᵀ."""
        raise NotImplementedError

    @torch.no_grad()
    def predict_f(self, X: Values, full: bool = False) -> tuple[Tensor, Tensor]:
        def posterior() -> tuple[Tensor, Tensor, Tensor]:
            factor = self._inducing_factor()
            return factor, *self._whitened(factor)

        X = self._check_input(X)
        factor, mean_v, root = self._while_unchanged("posterior", posterior)
        if full:
            require_joint_memory(len(X), len(factor))
        means, variances = [], []
        parts = (X,) if full else chunks(X, len(factor))
        for part in parts:
            projected = self._project(factor, part)
            spread = root.T @ projected
            means.append(self.mean_at(part) + mean_v @ projected)
            if full:
                variances.append(self.kernel.K(part) - projected.T @ projected + spread.T @ spread)
            else:
                variance = self._unexplained_variance(projected, part) + spread.square().sum(0)
                variances.append(variance[:, None])
        return torch.cat(means)[:, None], torch.cat(variances)


class _Collapsed(Sparse):
    """With Gaussian noise, v can be integrated out."""

    def _noise_and_penalty(self, unexplained: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return each point's noise variance, and the penalty that is taken off the likelihood."""
        raise NotImplementedError

    def _solve(self, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log marginal likelihood, C and Cᵀ E[v], where CCᵀ is v's precision."""
        projected = self._project(factor, self.X)
        residual = self.residual()
        noise, penalty = self._noise_and_penalty(self._unexplained_variance(projected, self.X))
        precision_factor = self._precision_factor(projected, 1.0 / noise)
        fitted = torch.linalg.solve_triangular(
            precision_factor, projected @ (residual / noise)[:, None], upper=False
        )
        pointwise = (math.tau * noise).log() + residual.square() / noise
        misfit = pointwise.sum() - fitted.square().sum()
        return (
            -0.5 * misfit - precision_factor.diagonal().log().sum() - penalty,
            precision_factor,
            fitted[:, 0],
        )

    def log_marginal_likelihood(self) -> Tensor:
        return self._solve(self._inducing_factor())[0]

    def _whitened(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        _, precision_factor, fitted = self._solve(factor)
        root = torch.linalg.inv(precision_factor).T
        return root @ fitted, root


class Titsias(_Collapsed, gpr.Titsias):
    """Titsias's lower bound on the marginal likelihood penalises the unexplained variance."""

    def _noise_and_penalty(self, unexplained: Tensor) -> tuple[Tensor, Tensor | float]:
        noise = self.training_noise()
        return noise, 0.5 * (unexplained / noise).sum()

    def elbo(self) -> Tensor:
        return self.log_marginal_likelihood()


class Snelson(_Collapsed, gpr.Snelson):
    """Snelson's approximation (FITC) adds the unexplained variance to the noise."""

    def _noise_and_penalty(self, unexplained: Tensor) -> tuple[Tensor, Tensor | float]:
        return self.training_noise() + unexplained, 0.0


class Hensman(Sparse, gpr.SparseHensman):
    """This bound suits any likelihood. It trains the Gaussian over v as `q_mu` and `q_sqrt`."""

    def __init__(self, parts: Parts, Z: Array, step: Array | None) -> None:
        super().__init__(parts, Z=Z, step=step)
        self.is_sparse = step is not None
        self.q_mu = Parameter(torch.zeros(len(Z), 1))
        self.q_sqrt = Parameter(torch.eye(len(Z)))
        self.q_sqrt.num_parameters = len(Z) * (len(Z) + 1) // 2

    def _whitened(self, factor: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.q_mu()[:, 0], self.q_sqrt().tril()

    def _marginals(self, projected: Tensor, unexplained: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance at each training point."""
        mean_v, root = self._whitened()
        mean = self.mean_at(self.X) + mean_v @ projected
        variance = unexplained + (root.T @ projected).square().sum(0)
        return mean, variance

    def _expected_log_likelihood(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the expected log likelihood of the data under these latent marginals."""
        if is_gaussian(self):
            noise = self.training_noise()
            squared_error = (self.y[:, 0] - mean) ** 2 + variance
            return -0.5 * ((math.tau * noise).log() + squared_error / noise).sum()
        variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
        return self.likelihood.variational_expectation(
            self.X, self.y, mean[:, None], variance[:, None]
        )

    def _bound(self, projected: Tensor, unexplained: Tensor) -> Tensor:
        """Return the evidence lower bound: the expected log likelihood minus the KL divergence."""
        mean_v, root = self._whitened()
        divergence = 0.5 * (mean_v @ mean_v + root.square().sum() - len(root))
        fit = self._expected_log_likelihood(*self._marginals(projected, unexplained))
        return fit - divergence + root.diagonal().abs().log().sum()

    def elbo(self) -> Tensor:
        projected = self._project(self._inducing_factor(), self.X)
        return self._bound(projected, self._unexplained_variance(projected, self.X))

    @torch.no_grad()
    def settle(self, steps: int = 30) -> None:
        """Optimise `q_mu` and `q_sqrt` by natural gradients, with the hyperparameters fixed."""
        if not (self.q_mu.train and self.q_sqrt.train):
            return
        projected = self._project(self._inducing_factor(), self.X)
        unexplained = self._unexplained_variance(projected, self.X)
        bound = self._bound(projected, unexplained).nan_to_num(-math.inf)
        rate = 1.0
        for _ in range(steps):
            before = self._whitened()
            try:
                self._assign(*self._natural_step(projected, unexplained, rate))
                gain = self._bound(projected, unexplained) - bound
            except (TrainingError, ValueError):  # The step was too long to give a valid covariance.
                gain = bound.new_tensor(-math.inf)
            if not gain > -1e-6:
                self._assign(*before)
                rate /= 3.0
            elif gain < 1e-3 or is_gaussian(self):
                break
            else:
                bound = self._bound(projected, unexplained)
                rate = min(2.0 * rate, 1.0)

    def _assign(self, mean_v: Tensor, root: Tensor) -> None:
        """Set `q_mu` and `q_sqrt`, and the scale of the optimiser's steps in them."""
        # Steps of a fraction of the posterior's spread keep first-order optimisers stable.
        spread = 0.1 * root.square().sum(1, keepdim=True).sqrt()
        self.q_mu.start_at(mean_v, spread)
        self.q_sqrt.start_at(root, (spread / math.sqrt(len(root))).expand_as(root))

    def _natural_step(
        self, projected: Tensor, unexplained: Tensor, rate: float
    ) -> tuple[Tensor, Tensor]:
        """Return v's mean and its covariance's Cholesky factor after a natural-gradient step."""
        mean_v, root = self._whitened()
        moments = [m.requires_grad_() for m in self._marginals(projected, unexplained)]
        with torch.enable_grad():
            d_mean, d_variance = torch.autograd.grad(
                self._expected_log_likelihood(*moments), moments
            )
        target = (projected * (-2.0 * d_variance)) @ projected.T
        target.diagonal().add_(1.0)
        precision = (1.0 - rate) * torch.cholesky_inverse(root) + rate * target
        covariance = torch.cholesky_inverse(self._cholesky(precision))
        mean_v = mean_v + rate * covariance @ (projected @ d_mean - mean_v)
        return mean_v, self._cholesky(covariance)
