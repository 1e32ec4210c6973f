"""Giving a solver a window bank, and taking it away."""

import numpy as np
import torch
from mogptk import gpr

from .._base.types import Array
from .._inference.exact import Exact
from .._kernels.bank import WindowBank
from .._kernels.evaluate import is_native
from .._kernels.mixtures import MOHSMKernel, bank_of, has_terms
from .._kernels.parameter import set_buffer
from .._native.bank import EDGE_REPEATS, OVERLAP
from .estimation import Estimator
from .table import Table

# Fewer rows than two of the shortest windows cannot show a change.
MIN_ROWS = 256
# With more channels, a window's rows cannot tell their cross-spectra.
MAX_CHANNELS = 48
# The noise's logarithm runs straight between so many knots in each hop.
_KNOTS_PER_HOP = 4
# A season is steady if its lengthscale is this share of the record. One that changes faster, such
# as a neuron's firing, is left to the windows.
_MIN_STEADY_SHARE = 0.5


def supports_bank(solver: gpr.Model) -> bool:
    """Return whether the solver and its kernel can hold a bank."""
    kernel = solver.kernel
    return (
        isinstance(solver, Exact)
        and type(kernel) is MOHSMKernel
        and has_terms(kernel)
        and is_native(solver.X)
        and kernel.input_dims == 1
        and kernel.output_dims <= MAX_CHANNELS
        and not solver.known_variance.any()  # The windows' noise would count error bars twice.
    )


def table_of(solver: gpr.Model, X: Array, y: Array) -> Table | None:
    """Return these points as a table, or None if they or the solver do not suit a bank."""
    if not supports_bank(solver):
        return None
    channel, time = X.T
    table = Table.of(channel.astype(np.int64), time, y, solver.kernel.output_dims)
    return table if table is not None and len(table.values) >= MIN_ROWS else None


@torch.no_grad()
def estimator_of(solver: Exact) -> Estimator | None:
    """Return the estimator for a solver's points and stationary kernel, if they suit a bank."""
    X, y = solver.X.numpy(force=True), solver.residual().numpy(force=True)
    table = table_of(solver, X, y)
    if table is None:
        return None
    terms, noise = solver.kernel.terms().numpy(), solver.likelihood.scale().numpy() ** 2
    # The windows model what the steady seasons leave. With the pattern in their spectra too, they
    # would explain it in each cycle anew, and a forecast would lose much of it.
    lengthscales = terms.variance[:, :, 0].mean(1) ** -0.5
    is_steady = terms.seasonal & (lengthscales > _MIN_STEADY_SHARE * np.ptp(X[:, 1]))
    if is_steady.any():
        posterior = solver.best_posterior(solver.X)[1]
        pattern = posterior.mean_of(terms.select(np.flatnonzero(is_steady)), solver.X)
        table = table_of(solver, X, y - pattern.numpy(force=True))
        terms = terms._replace(amplitude=terms.amplitude * ~is_steady[:, None])
    return None if table is None else Estimator(table, terms, noise)


@torch.no_grad()
def set_bank(solver: Exact, bank: WindowBank) -> None:
    """Add the bank to the solver's kernel, and give the likelihood the windows' white noise."""
    numeric, calibration = bank.numeric, solver.calibration
    margin = EDGE_REPEATS + OVERLAP // 2 + 1
    hops = np.arange(-margin, numeric.count + margin, 1 / _KNOTS_PER_HOP)
    knots = numeric.placement.times(hops * numeric.placement.hop)
    log_gain = 0.5 * np.log(numeric.noise_at(knots))
    log_gain -= solver.likelihood.scale().log().numpy()[:, None]
    solver.kernel.add_module("bank", bank)
    # The buffer of this name holds the knots and the log gains of any noise that varies in steps.
    set_buffer(solver.likelihood, "stretches", np.vstack([knots, log_gain]))
    solver._cache.clear()
    solver.average, solver.calibration = None, calibration


def remove_bank(solver: gpr.Model) -> None:
    """Leave the solver with its stationary kernel and noise."""
    if bank_of(solver.kernel) is not None:
        calibration = getattr(solver, "calibration", None)
        del solver.kernel.bank
        set_buffer(solver.likelihood, "stretches", None)
        if isinstance(solver, Exact):
            solver._cache.clear()
            solver.calibration = calibration
