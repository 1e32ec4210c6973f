"""Starts for kernels with a few Gaussian windows over the trials' time."""

import numpy as np
import torch
from mogptk import gpr

from ..._base.terms import Terms
from ..._base.types import Array
from ..._base.units import window_layout
from ..._kernels.mixtures import Layout, mixtures_in
from ..._search.kernel_search import KernelSearch
from ..._search.outcome import envelope_names
from .kernels import started_kernel, strongest_first

# Unless the user has given P, the kernel is tried with windows for before, during and after.
_TILE_COUNT = 3


def _windowed(terms: Terms[Array], groups: list[Array], tiled: bool, span: Array) -> Terms[Array]:
    """Return each group of components under a window: side by side, or all over the whole span."""
    centres, sharpness = window_layout(len(groups) if tiled else 1, 1)
    window = np.repeat(np.arange(len(groups)) * tiled, [len(group) for group in groups])
    terms, extent = terms.select(np.concatenate(groups)), np.ptp(span) or 1.0
    power_at_middle = np.exp(-0.5 * (sharpness * centres) ** 2).sum()
    return terms._replace(
        amplitude=terms.amplitude / np.sqrt(power_at_middle),
        sharpness=np.full_like(terms.sharpness, sharpness / extent),
        center=span.mean() + extent * centres[window],
        hold=np.tile(span[:, None], (len(window), 1, 1)),
    )


@torch.no_grad()
def _kernel(search: KernelSearch, tile_count: int | None, span: Array) -> gpr.Kernel:
    """Return the solver's components in so many tiles, or else each under a window of its own."""
    parts = []
    for mixture in mixtures_in(search.solver.kernel):
        terms = mixture.terms().numpy()
        if tile_count is None:
            groups = list(np.arange(len(mixture))[:, None])
        else:
            counts = np.broadcast_to(search.family.Q or len(mixture), tile_count)
            groups = [np.sort(strongest_first(terms)[:count]) for count in counts]
        terms = _windowed(terms, groups, tile_count is not None, span)
        sizes = [len(group) for group in groups]
        parts.append((terms, Layout(sizes, [True] * len(sizes), envelope_names(terms))))
    return started_kernel(search, parts, np.ptp(span))


def windowed_kernels(search: KernelSearch, span: Array) -> list[gpr.Kernel]:
    """Return the kernels to train from the solver's stationary one, with any counts given."""
    family = search.family
    tile_counts = [family.P] if family.P else [1 if family.Q else None, _TILE_COUNT]
    return [_kernel(search, count, span) for count in tile_counts]
