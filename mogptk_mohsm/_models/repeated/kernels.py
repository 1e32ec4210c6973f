"""What the proposals of lines and of windows both need to make a kernel from its terms."""

import numpy as np
from mogptk import gpr

from ..._base.terms import Terms
from ..._base.types import Array
from ..._kernels.mixtures import Layout, mixtures_in
from ..._search.kernel_search import KernelSearch


def strongest_first(terms: Terms[Array]) -> Array:
    """Return the components' numbers by their amplitudes, relative to each channel's largest."""
    size = np.abs(terms.amplitude)
    return np.argsort(-(size / (size.max(0) + 1e-300)).sum(1), kind="stable")


def started_kernel(
    search: KernelSearch, parts: list[tuple[Terms[Array], Layout]], duration: float
) -> gpr.Kernel:
    """Return a kernel of the model's class, with these terms and layout for each mixture."""
    kernel = search.make_kernel([layout for _, layout in parts])
    for mixture, (terms, _) in zip(mixtures_in(kernel), parts, strict=True):
        mixture.start_at(terms, np.array([0.1 * duration]))
    return kernel
