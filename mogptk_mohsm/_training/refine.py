"""This module optimises a solver's parameters directly, for what the search cannot express.

That covers mean functions, sparse bounds, other likelihoods, and the user's priors and constraints.
"""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from mogptk import gpr

from .._base.errors import TrainingError
from .._base.types import Array
from .._inference.likelihoods import latent_guess
from .._kernels.parameter import Parameter, trainable
from .descent import checked_loss
from .lbfgs import Stopping, minimise
from .standardised import update_variational

_UNTIL_CONVERGED = Stopping(200, 0.03)


def _flatten(tensors: Iterable[torch.Tensor]) -> Array:
    """Return the tensors' entries as one float64 vector."""
    return np.concatenate([t.detach().cpu().double().numpy().ravel() for t in tensors])


def _assign_flat(parameters: list[gpr.Parameter], vector: Array) -> None:
    """Copy a flat vector into the parameters' raw values."""
    parts = torch.from_numpy(vector).split([p.numel() for p in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.data.copy_(part.reshape(parameter.shape))


def _descend(
    parameters: list[gpr.Parameter],
    loss: Callable[[], float],
    scale: Array,
    precision: Array,
    stopping: Stopping,
) -> None:
    """Minimise `loss` plus a Gaussian prior of this precision around the present values.

    `loss` must leave its gradient on the parameters. They end at the best values seen.
    """
    start = _flatten(parameters)
    best, lowest = start, np.inf
    with np.errstate(divide="ignore"):
        max_step = precision**-0.5

    def objective(vector: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        _assign_flat(parameters, vector)
        try:
            value = loss() + 0.5 * float(precision @ (vector - start) ** 2)
        except TrainingError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        if value < lowest:
            best, lowest = vector, value
        gradient = _flatten(torch.zeros_like(p) if p.grad is None else p.grad for p in parameters)
        return value, gradient + precision * (vector - start)

    try:
        minimise(objective, start, scale, max_step, stopping)
    finally:  # This also runs on Ctrl-C.
        _assign_flat(parameters, best)


def mean_parameters(solver: gpr.Model) -> list[gpr.Parameter]:
    """Return the trainable parameters of the solver's mean functions, each once."""
    means = getattr(solver.mean, "means", [] if solver.mean is None else [solver.mean])
    return list({id(p): p for mean in means for p in trainable(mean)}.values())


def _targets_and_scales(solver: gpr.Model) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the targets on the latent scale, and the standard deviation of each one's channel."""
    y = latent_guess(solver.likelihood, solver.X, solver.y)[:, 0]
    channel = solver.X[:, 0].long()
    spread = torch.stack(
        [y[channel == j].std(correction=0) for j in range(solver.kernel.output_dims)]
    )
    return y, torch.where(spread > 0, spread, 1.0)[channel]


def _mean_step_sizes(solver: gpr.Model, parameters: list[gpr.Parameter]) -> Array:
    """Return for each entry the change that moves the mean by about one standard error."""
    generator = torch.Generator().manual_seed(0)
    y, spread = _targets_and_scales(solver)
    slopes = []
    for _ in range(8):
        probe = torch.randn(len(y), generator=generator).to(y) / spread
        values = solver.mean(solver.X).reshape(-1)
        slopes.append(
            _flatten(torch.autograd.grad(values @ probe, parameters, materialize_grads=True))
        )
    size = np.sqrt(np.mean(np.square(slopes), axis=0))
    return 1.0 / np.where(size > 0, size, 1.0)


def start_mean(solver: gpr.Model) -> None:
    """Fit a mean function by least squares."""
    parameters = mean_parameters(solver)
    if not parameters:
        return
    y, spread = _targets_and_scales(solver)

    def loss() -> float:
        solver.zero_grad(set_to_none=True)
        misfit = 0.5 * ((y - solver.mean(solver.X).reshape(-1)) / spread).square().sum()
        misfit.backward()
        return float(misfit.detach())

    scale = _mean_step_sizes(solver, parameters)
    _descend(parameters, loss, scale, np.zeros_like(scale), Stopping(200, 1e-4))


def refine(
    solver: gpr.Model,
    only_mean: bool,
    report: Callable[[], object],
    stopping: Stopping = _UNTIL_CONVERGED,
) -> None:
    """Optimise the solver's loss, with a Gaussian prior around the values it has now."""
    mean_params = [p for p in mean_parameters(solver) if not isinstance(p, Parameter)]
    free = [] if only_mean else update_variational(solver)
    other_params = [p for p in free if all(p is not q for q in mean_params)]
    parameters = mean_params + other_params
    if not parameters:
        return
    # This package's raw values are in natural units. MOGPTK's need steps ten times as long.
    unit = [np.full(p.numel(), 1.0 if isinstance(p, Parameter) else 10.0) for p in other_params]
    steps = _mean_step_sizes(solver, mean_params) if mean_params else np.zeros(0)
    scale = np.concatenate([steps, *(0.1 * u for u in unit)])
    precision = np.concatenate([0.0 * steps, *(u**-2 for u in unit)])

    def loss() -> float:
        report()
        update_variational(solver)
        return checked_loss(solver, parameters)

    try:
        _descend(parameters, loss, scale, precision, stopping)
    finally:
        update_variational(solver)
