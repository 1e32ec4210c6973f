"""A zero-mean Gaussian process conditioned on noisy points: on all at once, or locally in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._base.errors import require_memory
from .._base.terms import Terms
from .._base.types import Array
from .._kernels.bank import WindowBank
from .._kernels.evaluate import is_native
from .._native import lapack
from .._native.covariance import Covariance
from .._native.features import Points
from .._parallel import threads
from .neighbours import CYCLES, Timeline, alignment
from .summands import Summand

# So many entries of a cross-covariance are held at a time.
_CHUNK_ENTRIES = 4_000_000
# For this many training points, predictions at them come from K⁻¹, which needs a second matrix.
_SHORTCUT_POINTS = 200, 6000


def chunks(X: Tensor, against: int) -> tuple[Tensor, ...]:
    return X.split(max(_CHUNK_ENTRIES // max(against, 1), 64))


def require_joint_memory(points: int, against: int = 0) -> None:
    require_memory(
        points * (6 * points + 2 * against),
        f"the joint covariance of {points:,} points",
        "Ask for fewer points at a time, or sample with inference=mogptk_mohsm.Vecchia().",
    )


def _row_products(rows: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's product with the vector, and with itself."""
    if not is_native(rows):
        return rows @ vector, rows.square().sum(1)
    array = rows.numpy()
    products = np.einsum("ij,j->i", array, vector.numpy()), np.einsum("ij,ij->i", array, array)
    return torch.from_numpy(products[0]), torch.from_numpy(products[1])


def correlate(covariance: Tensor, white: Tensor) -> Tensor:
    """Return standard normal columns as draws with this covariance, which may be singular."""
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
    terms: Terms[Array] | None = None  # of K, if it is one of ours
    native: bool = False  # whether the tuned loops may fill its matrix
    has_bank: bool = False  # whether K adds a window bank to the terms

    def upper_triangle(self) -> Tensor:
        """Return the upper triangle of K among the points, with zeros below it."""
        rows = self.X.cpu().numpy()
        if self.terms is None or not self.native or not len(rows):
            return self.K(self.X, self.X).triu().contiguous()
        points = Points.of(rows[:, 0].astype(np.int64), rows[:, 1:])
        return torch.from_numpy(Covariance(self.terms, points).matrix())

    def plus(self, bank: WindowBank) -> "Evidence":
        """Return the evidence for the sum of its covariance function and a window bank."""
        return replace(
            self,
            K=lambda X1, X2: self.K(X1, X2) + bank.K(X1, X2),
            K_diag=lambda X: self.K_diag(X) + bank.K_diag(X),
            native=False,
            has_bank=True,
        )

    def take(self, index: Array) -> "Evidence":
        rows = torch.as_tensor(index, device=self.X.device)
        rows = rows[self.X[rows, 0].argsort(stable=True)]
        return replace(self, X=self.X[rows], residual=self.residual[rows], noise=self.noise[rows])


class DensePosterior:
    """The exact posterior. It raises NumPy's or torch's LinAlgError if K cannot be factored."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        matrix = evidence.upper_triangle()
        matrix.diagonal().add_(evidence.noise).mul_(1.0 + evidence.jitter)
        if is_native(matrix) and len(matrix):
            lapack.factorise(matrix.numpy())
        else:
            matrix = torch.linalg.cholesky(matrix, upper=True)
        self.upper = matrix
        self.white = self._whiten(evidence.residual[None].clone())[0]

    def _whiten(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.upper.dtype)
        if is_native(rows) and rows.numel():
            return torch.from_numpy(lapack.solve(self.upper.numpy(), rows.contiguous().numpy()))
        return torch.linalg.solve_triangular(self.upper, rows, upper=True, left=False)

    def project(self, X: Tensor) -> Tensor:
        return self._whiten(self.evidence.K(X, self.evidence.X))

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = X.new_empty(len(X)), X.new_empty(len(X))
        place = self._places(X)
        if (known := place >= 0).any():
            mean[known], variance[known] = (values[place[known]] for values in self._at_training)
        for rows in chunks(torch.nonzero(~known)[:, 0], len(self.white)) if not known.all() else ():
            projected = self.project(X[rows])
            # Not torch's products: they wake its threads, which then spin against BLAS's.
            mean[rows], explained = _row_products(projected, self.white)
            variance[rows] = self.evidence.K_diag(X[rows]) - explained
        return mean, variance.clamp_min(0.0)

    def _places(self, X: Tensor) -> Tensor:
        """Return each row's index among the training points or −1, if enough are there to pay."""
        N = len(self.white)
        if is_native(X) and _SHORTCUT_POINTS[0] < N <= min(3 * len(X), _SHORTCUT_POINTS[1]):
            both = np.concatenate([self.evidence.X.numpy(), X.numpy()])
            _, first, same = np.unique(both, return_index=True, return_inverse=True, axis=0)
            place = first[same.ravel()[N:]]
            if 3 * np.sum(place < N) > N:
                return torch.from_numpy(np.where(place < N, place, -1))
        return torch.full((len(X),), -1, device=X.device)

    @cached_property
    def _at_training(self) -> tuple[Tensor, Tensor]:
        """Return the mean y − D K⁻¹y and the variance D − D K⁻¹ D, where D is the noise."""
        evidence, factor = self.evidence, self.upper.numpy()
        noise = evidence.noise + evidence.jitter * (evidence.noise + evidence.K_diag(evidence.X))
        alpha = torch.from_numpy(lapack.solve(factor, self.white.numpy().copy(), transposed=True))
        precision = torch.from_numpy(lapack.inverse_diagonal(factor.copy()))
        return evidence.residual - noise * alpha, noise * (1.0 - noise * precision)

    def mean_of(self, terms: Terms[Array], X: Tensor) -> Tensor:
        """Return the posterior mean of these terms, which are some or all of the kernel's."""
        alpha = torch.linalg.solve_triangular(self.upper, self.white[:, None], upper=True)[:, 0]
        K = Summand(terms).K
        return torch.cat([K(rows, self.evidence.X) @ alpha for rows in chunks(X, len(alpha))])

    def marginals_of(self, summands: list[Summand], X: Tensor) -> Tensor:
        """Return the means and the variances of summands of the kernel, as (2, summands, n)."""
        moments = X.new_empty(2, len(summands), len(X))
        for rows in chunks(torch.arange(len(X), device=X.device), len(self.white)):
            for number, summand in enumerate(summands):
                projected = self._whiten(summand.K(X[rows], self.evidence.X))
                moments[0, number, rows], explained = _row_products(projected, self.white)
                moments[1, number, rows] = (summand.K_diag(X[rows]) - explained).clamp_min(0.0)
        return moments

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        require_joint_memory(len(X), len(self.white))
        projected = self.project(X)
        return projected @ self.white, self.evidence.K(X, X) - projected @ projected.T

    def sample(self, X: Tensor, white: Tensor) -> Tensor:
        mean, covariance = self.joint(X)
        return mean[:, None] + correlate(covariance, white)


class LocalPosterior:
    """Each block of time is conditioned on the points in it and on neighbours at both sides."""

    def __init__(self, evidence: Evidence, block: int, neighbours: int) -> None:
        self.evidence, self.block, self.neighbours = evidence, block, neighbours
        time = evidence.X[:, 1].cpu().numpy()
        self.delay = None if evidence.terms is None else alignment(evidence.terms, time)
        periods = () if evidence.terms is None else evidence.terms.periods
        self.timeline = Timeline(*self._aligned(evidence.X), periods)
        if len(periods) and not evidence.has_bank:  # each point brings its cycles
            self.block, self.neighbours = (block + 1) // 2, neighbours // 4

    def _aligned(self, X: Tensor) -> tuple[Array, Array]:
        """Return each row's channel, and its time once long delays are taken out."""
        channel, time = X.cpu().numpy().T
        return channel, time if self.delay is None else time + self.delay[channel.astype(int)]

    def _blocks(self, X: Tensor, cycles_at_readings: bool = True) -> Iterator[tuple[Array, Array]]:
        """Yield in order of time some rows of X, and the training points that they need.

        Without `cycles_at_readings`, rows that all lie at or beside readings get no other cycles,
        and the remaining rows get one cycle fewer.
        """
        (channel, time), timeline = self._aligned(X), self.timeline
        order = np.argsort(time, kind="stable")
        block_of_row = np.searchsorted(
            timeline.time[self.block :: self.block], time[order], "right"
        )
        numbers, firsts = np.unique(block_of_row, return_index=True)
        cycle_count = CYCLES + 1 if cycles_at_readings else CYCLES
        for number, rows in zip(numbers, np.split(order, firsts[1:]), strict=True):
            span = slice(number * self.block, (number + 1) * self.block)
            near = timeline.around(span.start, span.stop, self.neighbours)
            if not len(timeline.periods) or (
                not cycles_at_readings and timeline.is_beside_readings(channel[rows], time[rows])
            ):
                yield rows, near
                continue
            # A long gap or forecast has many phases, so it goes in pieces.
            cell = np.round(np.column_stack([time[rows] / timeline.step, channel[rows]]))
            piece = np.unique(cell, return_inverse=True, axis=0)[1].ravel() // (3 * self.block // 2)
            for part in np.split(rows, np.flatnonzero(np.diff(np.maximum.accumulate(piece))) + 1):
                targets = (
                    np.append(timeline.channel[span], channel[part]),
                    np.append(timeline.time[span], time[part]),
                )
                yield part, timeline.with_cycles(near, *targets, cycle_count)

    def marginals(self, X: Tensor, cycles_at_readings: bool = True) -> tuple[Tensor, Tensor]:
        mean, variance = X.new_empty(len(X)), X.new_empty(len(X))

        @torch.no_grad()
        def fill(block: tuple[Array, Array]) -> None:
            rows, near = block
            mean[rows], variance[rows] = DensePosterior(self.evidence.take(near)).marginals(X[rows])

        threads.each(fill, list(self._blocks(X, cycles_at_readings)))
        return mean, variance

    def mean_of(self, terms: Terms[Array], X: Tensor) -> Tensor:
        mean = X.new_empty(len(X))
        for rows, near in self._blocks(X):
            mean[rows] = DensePosterior(self.evidence.take(near)).mean_of(terms, X[rows])
        return mean

    def marginals_of(self, summands: list[Summand], X: Tensor) -> Tensor:
        moments = X.new_empty(2, len(summands), len(X))

        @torch.no_grad()
        def fill(block: tuple[Array, Array]) -> None:
            rows, near = block
            local = DensePosterior(self.evidence.take(near))
            moments[:, :, rows] = local.marginals_of(summands, X[rows])

        threads.each(fill, list(self._blocks(X)))
        return moments

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        near = np.unique(np.concatenate([near for _, near in self._blocks(X)]))
        require_joint_memory(len(near))
        return DensePosterior(self.evidence.take(near)).joint(X)

    def sample(self, X: Tensor, white: Tensor) -> Tensor:
        """Return draws made in order of time, each block given nearby data and earlier draws."""
        drawn, done, out = Timeline(*self._aligned(X)), 0, torch.empty_like(white)
        for block_rows, near in self._blocks(X):
            local = DensePosterior(self.evidence.take(near))
            for rows in np.array_split(block_rows, len(block_rows) // (self.block + 1) + 1):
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
