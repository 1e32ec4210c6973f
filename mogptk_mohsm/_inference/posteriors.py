"""A zero-mean Gaussian process conditioned on noisy points: on all at once, or locally in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._errors import require_memory
from .._kernels.evaluate import is_native
from .._native import lapack, threads
from .._types import Array
from .neighbours import Timeline

# Entries of a cross-covariance held at a time.
_CHUNK = 2_000_000


def chunks(X: Tensor, against: int) -> tuple[Tensor, ...]:
    return X.split(max(_CHUNK // max(against, 1), 64))


def require_joint_memory(points: int, against: int = 0) -> None:
    require_memory(
        points * (6 * points + 2 * against),
        f"the joint covariance of {points:,} points",
        "Ask for fewer points at a time, or sample with inference=mogptk_mohsm.Vecchia().",
    )


def correlate(covariance: Tensor, white: Tensor) -> Tensor:
    """Standard normal columns turned into draws with this covariance, which may be singular."""
    scale = covariance.diagonal().clamp_min(torch.finfo(covariance.dtype).tiny).sqrt()
    correlation = (covariance / scale / scale[:, None]).clamp(-1.0, 1.0)
    correlation.diagonal().fill_(1.0 + 1e-9)
    root, failed = torch.linalg.cholesky_ex(correlation)
    if failed:
        values, basis = torch.linalg.eigh(correlation)
        root = basis * values.clamp_min(0.0).sqrt()
    return scale[:, None] * (root @ white)


@dataclass(frozen=True)
class Evidence:
    """A covariance function, and the residuals observed at rows X with a variance each."""

    K: Callable[[Tensor, Tensor], Tensor]
    K_diag: Callable[[Tensor], Tensor]
    X: Tensor
    residual: Tensor
    noise: Tensor
    jitter: float

    def take(self, index: Array) -> "Evidence":
        rows = torch.as_tensor(index, device=self.X.device)
        rows = rows[self.X[rows, 0].argsort(stable=True)]
        return replace(self, X=self.X[rows], residual=self.residual[rows], noise=self.noise[rows])


class DensePosterior:
    """Exact. Raises LinAlgError, NumPy's or torch's, if the covariance cannot be factored."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        matrix = evidence.K(evidence.X, evidence.X).contiguous()
        matrix.diagonal().add_(evidence.noise).mul_(1.0 + evidence.jitter)
        if is_native(matrix) and len(matrix):
            lapack.factorise(matrix.numpy())
        else:
            matrix = torch.linalg.cholesky(matrix, upper=True)
        self.upper = matrix
        self.white = self._whiten(evidence.residual[None].clone())[0]

    def _whiten(self, rows: Tensor) -> Tensor:
        if is_native(rows) and rows.numel():
            return torch.from_numpy(lapack.solve(self.upper.numpy(), rows.contiguous().numpy()))
        return torch.linalg.solve_triangular(self.upper, rows, upper=True, left=False)

    def project(self, X: Tensor) -> Tensor:
        return self._whiten(self.evidence.K(X, self.evidence.X))

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [], []
        for part in chunks(X, len(self.white)):
            projected = self.project(part)
            means.append(projected @ self.white)
            variances.append(self.evidence.K_diag(part) - projected.square_().sum(1))
        return torch.cat(means), torch.cat(variances).clamp_min(0.0)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        require_joint_memory(len(X), len(self.white))
        projected = self.project(X)
        return projected @ self.white, self.evidence.K(X, X) - projected @ projected.T

    def sample(self, X: Tensor, white: Tensor) -> Tensor:
        mean, covariance = self.joint(X)
        return mean[:, None] + correlate(covariance, white)


class LocalPosterior:
    """Each stretch of time is conditioned on the points in it and on neighbours at both sides."""

    def __init__(self, evidence: Evidence, block: int, neighbours: int) -> None:
        self.evidence, self.block, self.neighbours = evidence, block, neighbours
        self.timeline = Timeline(*evidence.X.cpu().numpy().T)

    def _stretches(self, X: Tensor) -> Iterator[tuple[Array, Array]]:
        """In order of time: some rows of X, sorted by time, and the training points they need."""
        time = X[:, 1].cpu().numpy()
        order = np.argsort(time, kind="stable")
        stretch = np.searchsorted(
            self.timeline.time[self.block :: self.block], time[order], "right"
        )
        numbers, firsts = np.unique(stretch, return_index=True)
        for number, rows in zip(numbers, np.split(order, firsts[1:]), strict=True):
            start = number * self.block
            yield rows, self.timeline.around(start, start + self.block, self.neighbours)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = X.new_empty(len(X)), X.new_empty(len(X))

        @torch.no_grad()
        def fill(stretch: tuple[Array, Array]) -> None:
            rows, near = stretch
            mean[rows], variance[rows] = DensePosterior(self.evidence.take(near)).marginals(X[rows])

        threads.each(fill, list(self._stretches(X)))
        return mean, variance

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        near = np.unique(np.concatenate([near for _, near in self._stretches(X)]))
        require_joint_memory(len(near))
        return DensePosterior(self.evidence.take(near)).joint(X)

    def sample(self, X: Tensor, white: Tensor) -> Tensor:
        """Draws in order of time, each block given the data near it and earlier draws."""
        drawn, done, out = Timeline(*X.cpu().numpy().T), 0, torch.empty_like(white)
        for stretch, near in self._stretches(X):
            local = DensePosterior(self.evidence.take(near))
            for rows in np.array_split(stretch, len(stretch) // (self.block + 1) + 1):
                earlier = drawn.beside(done, self.neighbours)
                both, given = X[np.concatenate([earlier, rows])], len(earlier)
                mean, covariance = local.joint(both)
                # Draws have no noise, so a little keeps their covariance invertible.
                nugget = 1e-9 * local.evidence.K_diag(both[:given]) + torch.finfo(X.dtype).tiny
                known = covariance[:given, :given] + torch.diag(
                    nugget + 1e-6 * covariance.diagonal()[:given]
                )
                gain = torch.linalg.solve(known, covariance[:given, given:]).T
                rest = covariance[given:, given:] - gain @ covariance[:given, given:]
                pull = gain @ (out[earlier] - mean[:given, None])
                out[rows] = mean[given:, None] + pull + correlate(rest, white[rows])
                done += len(rows)
        return out
