"""The window bank as a MOGPTK kernel, and its formula in plain torch."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from mogptk import gpr
from torch import Tensor

from .._base.terms import Field, Terms
from .._base.types import Array
from .._native.bank import OVERLAP, Bank, Placement

BUFFERS = ("placement", "filters", "variances", "shares", "kept")


class WindowBank(gpr.MultiOutputKernel):
    """A MOHSM of many overlapping windows, each with a cross-spectrum on a grid of bands.

        kᵢⱼ(x, x′) = Σₚ wₚ(u) wₚ(u′) Σ_q Re[Sₚᵢⱼ(ω_q) exp(iω_q (u − u′))]

    Here u is x in rows of the data's grid, and wₚ is a Hann window. Sₚ is the spectrum that the
    window's filter whitens, so it is positive semi-definite whatever the filter. `fit` estimates
    the filters, and `train` leaves them as they are.

    Within a `MOHSMKernel`, the bank replaces the components that are shorter than a window. The
    longer ones are kept, and added to it.
    """

    def __init__(
        self, placement: Placement, filters: Array, variances: Array, shares: Array, kept: Array
    ) -> None:
        """For the first four, see `Bank`. `kept` marks the components that are not replaced."""
        super().__init__(filters.shape[-1], 1)
        for name, value in zip(BUFFERS, (placement, filters, variances, shares, kept), strict=True):
            self.register_buffer(name, torch.tensor(np.array(value, float)))

    @classmethod
    def from_buffers(cls, buffers: dict[str, Array]) -> "WindowBank":
        placement, *arrays = (buffers[name] for name in BUFFERS)
        return cls(_placement(placement), *arrays)

    @cached_property
    def numeric(self) -> Bank:
        """Return the bank on NumPy arrays, which caches its windows' covariances."""
        placement, *arrays = (self.get_buffer(name).cpu().double().numpy() for name in BUFFERS[:4])
        return Bank(_placement(placement), *arrays)

    def kept_of(self, terms: Terms[Field]) -> Terms[Field]:
        """Return the components that the bank does not replace, or else one of amplitude zero."""
        kept = np.flatnonzero(self.kept.cpu().numpy())
        if len(kept):
            return terms.select(kept)
        first = terms.select([0])
        return first._replace(amplitude=first.amplitude * 0.0, season=first.season * 0.0)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "numeric"}

    def K(self, X1: Tensor, X2: Tensor | None = None) -> Tensor:
        other = X1 if X2 is None else X2
        if torch.is_grad_enabled() and (X1.requires_grad or other.requires_grad):
            return reference_covariance(self.numeric, X1, other)
        matrix = self.numeric.covariance(*self._points(X1), *self._points(other))
        return torch.from_numpy(matrix).to(X1)

    def K_diag(self, X1: Tensor) -> Tensor:
        return X1.new_tensor(self.numeric.diagonal(*self._points(X1)))

    def Ksub(self, i: int, j: int, X1: Tensor, X2: Tensor | None = None) -> Tensor:
        pad, other = torch.nn.functional.pad, X1 if X2 is None else X2
        return self.K(pad(X1, (1, 0), value=i), pad(other, (1, 0), value=j))

    def _points(self, X: Tensor) -> tuple[Array, Array]:
        """Return the channels and the times of the rows X."""
        rows = X.detach().cpu().double().numpy()
        if rows.shape[1] != 2 or not np.isin(rows[:, 0], np.arange(self.output_dims)).all():
            raise ValueError(
                f"X must have a channel from 0 to {self.output_dims - 1} and one input in each row"
            )
        return rows[:, 0].astype(np.int64), rows[:, 1]


def _placement(numbers: Array) -> Placement:
    origin, step, tolerance, hop = numbers.tolist()
    return Placement(origin, step, tolerance, round(hop))


def reference_covariance(bank: Bank, X1: Tensor, X2: Tensor) -> Tensor:
    """Return the formula of `WindowBank` term by term. It is slow, but has gradients for X."""
    placement, total = bank.placement, X1.new_zeros(len(X1), len(X2))

    def positions(X: Tensor) -> Tensor:
        position = (X[:, 1] - placement.origin) / placement.step
        snapped = X.new_tensor(placement.positions(X[:, 1].detach().cpu().double().numpy()))
        return position + (snapped - position).detach()

    def heights(position: Tensor, window: int) -> Tensor:
        offset = (position / placement.hop - window).clamp(-OVERLAP / 2, OVERLAP / 2)
        return torch.cos(math.pi * offset / OVERLAP).square() / math.sqrt(3 * OVERLAP / 8)

    left, right = positions(X1), positions(X2)
    i, j = X1[:, 0].long()[:, None], X2[:, 0].long()[None]
    lag = left[:, None] - right
    for window, *_ in bank.open_windows(left.detach().cpu().double().numpy()):
        spectrum = bank.spectrum(int(bank.spectrum_number(window)))
        stationary = torch.zeros_like(total)
        for frequency, weight, band in zip(
            bank.frequencies.tolist(), bank.band_weights.tolist(), spectrum, strict=True
        ):
            size, phase = X1.new_tensor(np.abs(band)), X1.new_tensor(np.angle(band))
            stationary = stationary + weight * size[i, j] * torch.cos(frequency * lag + phase[i, j])
        total = total + torch.outer(heights(left, window), heights(right, window)) * stationary
    return total
