"""The exact posterior mean on a grid, in near-linear time, for kernels with a long memory.

Conjugate gradients solve (K + noise) α = y, with products by FFTs and Vecchia's approximation as
the preconditioner (Guinness 2019, "Spectral density estimation for random fields via periodic
embeddings"). The variance is the local posterior's. That has seen fewer points, so it is never too
small.
"""

from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from .._base.errors import warn
from .._base.terms import Terms
from .._base.types import Array
from .._native.blocks import Block, cholesky, conditional_precision_root
from .._native.covariance import Covariance
from .._parallel import threads
from .cycles import cycles_help_at_readings
from .neighbours import time_blocks
from .posteriors import LocalPosterior
from .summands import Summand
from .toeplitz import Cells, Toeplitz

# A time may miss its row by this share of a step.
_GRID_TOLERANCE = 1e-5
# Smaller blocks in the preconditioner take more iterations, and larger ones more memory.
_BLOCK_POINTS = 64
# The iterations end when the residual is this share of y.
_TOLERANCE = 1e-5
_MAX_ITERATIONS = 2000
# The mean is exact at so many places per step, and runs straight between them.
_PLACES_PER_STEP = 8


class GridPosterior:
    def __init__(self, local: LocalPosterior, terms: Terms[Array], row: Array, step: float) -> None:
        self.local, self.terms, self.row, self.step = local, terms, row, step
        channel, self.x = local.evidence.X.cpu().double().numpy().T
        self.channel = channel.astype(np.int64)
        self.cells = Cells(self.channel, row, self.x)

    @classmethod
    def over(cls, local: LocalPosterior) -> Self | None:
        """Return the posterior if the points lie on a grid, and the kernel has a season."""
        terms, x = local.evidence.terms, local.evidence.X[:, 1].cpu().double().numpy()
        if terms is None or local.evidence.has_bank or not terms.seasonal.any():
            return None
        if not len(x) or not np.ptp(x):
            return None
        step = np.ptp(x) / max(round(np.ptp(x) / local.timeline.step), 1)
        position = (x - x.min()) / step
        if np.abs(position - position.round()).max() >= _GRID_TOLERANCE:
            # The local clock puts some readings halfway between rows when the clocks go back.
            step, position = step / 2, 2 * position
        if np.abs(position - position.round()).max() >= _GRID_TOLERANCE:
            return None
        grid = cls(local, terms, position.round().astype(np.int64), step)
        return grid if Toeplitz(terms, step, grid.cells, grid.cells).fits_memory else None

    def _preconditioner(self, noise: Array) -> LinearOperator:
        def root(block: Block) -> Array:
            factor = cholesky(Covariance(self.terms, block.points), noise[block.rows], 1e-8)
            # Any root makes a valid preconditioner, so it is scaled to fit single precision.
            scaled = conditional_precision_root(factor, block.given) * np.sqrt(noise[block.rows])
            return scaled.astype(np.float32)

        delay, periods = self.local.delay, self.terms.periods
        blocks = time_blocks(
            self.channel, self.x[:, None], _BLOCK_POINTS, _BLOCK_POINTS, None, delay, periods
        )
        roots, scale = threads.each(root, blocks), noise**-0.5

        def apply(vector: Array) -> Array:
            out, scaled = np.zeros(len(noise)), vector * scale
            for block, single in zip(blocks, roots, strict=True):
                double = single.astype(float)
                out[block.rows] += double @ scaled[block.rows] @ double
            return out * scale

        return LinearOperator((len(noise),) * 2, apply, dtype=float)

    @cached_property
    def alpha(self) -> Array | None:
        """Return (K + noise)⁻¹ y, or None if it did not converge."""
        evidence = self.local.evidence
        tensors = evidence.noise, evidence.K_diag(evidence.X), evidence.residual
        noise, prior, y = (tensor.cpu().double().numpy() for tensor in tensors)
        noise = noise + evidence.jitter * (noise + prior)
        toeplitz = Toeplitz(self.terms, self.step, self.cells, self.cells)
        # Channels may differ in their units, and the residual must be small in each.
        size = np.sqrt(prior + noise)

        def product(vector: Array) -> Array:
            vector = vector / size
            return np.asarray((toeplitz(vector) + noise * vector) / size)

        inverse, shape = self._preconditioner(noise), (len(y), len(y))
        with threads.serial_blas():
            solution, failed = cg(
                LinearOperator(shape, product, dtype=float),
                y / size,
                rtol=_TOLERANCE,
                maxiter=_MAX_ITERATIONS,
                M=LinearOperator(shape, lambda v: size * inverse(size * v), dtype=float),
            )
        if failed:
            warn(
                "the exact mean did not converge, so predictions use the nearest cycles alone. "
                "More noise or jitter, or inference=mogptk.Exact(), would avoid that"
            )
            return None
        return np.asarray(solution / size)

    def mean_of(self, terms: Terms[Array], X: Tensor) -> Tensor:
        """Return the posterior mean of these terms, which are some or all of the kernel's."""
        channel, x = X.cpu().double().numpy().T
        channel, position = channel.astype(np.int64), (x - self.x.min()) / self.step
        if self.alpha is None:
            return self.local.mean_of(terms, X)
        place, mean = position * _PLACES_PER_STEP, np.zeros(len(x))
        near = np.abs(place - place.round()) < _GRID_TOLERANCE * _PLACES_PER_STEP
        left, share = np.divmod(np.where(near, place.round(), place), 1.0)
        row, part = np.divmod(left.astype(np.int64) + np.array([[0], [1]]), _PLACES_PER_STEP)
        shares = np.array([1.0 - share, share])
        for offset in np.unique(part[shares > 0]):
            side, at = np.nonzero((part == offset) & (shares > 0))
            targets = Cells(channel[at], row[side, at], x[at])
            toeplitz = Toeplitz(terms, self.step, self.cells, targets, offset / _PLACES_PER_STEP)
            if not toeplitz.fits_memory:
                return self.local.mean_of(terms, X)
            mean[at] += shares[side, at] * toeplitz(self.alpha)
        return X.new_tensor(mean)

    @cached_property
    def _cycles_help_at_readings(self) -> bool:
        evidence = self.local.evidence
        X, noise = (tensor.cpu().double().numpy() for tensor in (evidence.X, evidence.noise))
        return cycles_help_at_readings(self.terms, self.local.timeline, X, noise)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.local.marginals(X, self._cycles_help_at_readings)[1]
        return self.mean_of(self.terms, X), variance

    def marginals_of(self, summands: list[Summand], X: Tensor) -> Tensor:
        moments = self.local.marginals_of(summands, X)
        for number, summand in enumerate(summands):
            if summand.terms is not None:
                moments[0, number] = self.mean_of(summand.terms, X)
        return moments

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean_of(self.terms, X), self.local.joint(X)[1]

    def sample(self, X: Tensor, white: Tensor) -> Tensor:
        draws = self.local.sample(X, torch.column_stack([white, torch.zeros_like(white[:, 0])]))
        return draws[:, :-1] + (self.mean_of(self.terms, X) - draws[:, -1])[:, None]
