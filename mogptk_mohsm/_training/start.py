"""This module gives a solver's kernel, levels and noise their initial values."""

import numpy as np
from mogptk import gpr

from .._base.terms import ENVELOPES
from .._kernels.mixtures import mixtures_in
from .._kernels.parameter import Correlation
from .._windows.solver import remove_bank
from .spectral_start import spectral_start
from .standardised import standardise, start_observations, update_variational

# Nothing regularises ρ under `train`, so after an estimated start its steps are scaled by this.
CORRELATION_STEP_FACTOR = 0.05


def start(solver: gpr.Model, method: str | None, iters: int, noise: bool) -> None:
    """Initialise the solver from the spectrum that `method` estimates, or the data's scales."""
    remove_bank(solver)
    parts = standardise(solver)
    for data, mixture in zip(parts, mixtures_in(solver.kernel), strict=True):
        Q, windows, envelopes = mixture.layout
        terms = spectral_start(data.channel, data.x, data.y, Q, windows, method, iters)
        terms.envelope[:] = [ENVELOPES.index(name) for name in envelopes]
        mixture.start_at(data.units.restore(terms), 0.01 * data.units.extent / len(Q))
    spread = np.concatenate([data.units.spread for data in parts])
    level = np.concatenate([data.level for data in parts])
    noise_fraction = 0.2 if method else 0.5
    start_observations(solver, level, spread, noise_fraction * spread if noise else None)
    if method is not None:
        for parameter in solver.kernel.parameters():
            if isinstance(parameter, Correlation):
                parameter.slow_down(CORRELATION_STEP_FACTOR)
        update_variational(solver)
