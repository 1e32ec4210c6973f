"""Optimising a solver's own parameters, for what the search cannot express.

That is mean functions, sparse bounds, other likelihoods, and the user's priors and constraints.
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


def _flat(tensors: Iterable[torch.Tensor]) -> Array:
    return np.concatenate([t.detach().cpu().double().numpy().ravel() for t in tensors])


def _put(parameters: list[gpr.Parameter], vector: Array) -> None:
    for parameter, part in zip(
        parameters, torch.from_numpy(vector).split([p.numel() for p in parameters]), strict=True
    ):
        parameter.data.copy_(part.reshape(parameter.shape))


def _descend(
    parameters: list[gpr.Parameter],
    loss: Callable[[], float],
    scale: Array,
    stiffness: Array,
    stopping: Stopping,
) -> None:
    """Minimise `loss`, which leaves gradients on the parameters, plus springs to the start."""
    start = _flat(parameters)
    best, lowest = start, np.inf
    with np.errstate(divide="ignore"):
        longest = stiffness**-0.5

    def objective(vector: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        _put(parameters, vector)
        try:
            value = loss() + 0.5 * float(stiffness @ (vector - start) ** 2)
        except TrainingError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        if value < lowest:
            best, lowest = vector, value
        gradient = _flat(torch.zeros_like(p) if p.grad is None else p.grad for p in parameters)
        return value, gradient + stiffness * (vector - start)

    try:
        minimise(objective, start, scale, longest, stopping)
    finally:  # also on Ctrl-C
        _put(parameters, best)


def mean_parameters(solver: gpr.Model) -> list[gpr.Parameter]:
    means = getattr(solver.mean, "means", [] if solver.mean is None else [solver.mean])
    return list({id(p): p for mean in means for p in trainable(mean)}.values())


def _targets(solver: gpr.Model) -> tuple[torch.Tensor, torch.Tensor]:
    y, channel = latent_guess(solver.likelihood, solver.X, solver.y)[:, 0], solver.X[:, 0].long()
    spread = torch.stack(
        [y[channel == j].std(correction=0) for j in range(solver.kernel.output_dims)]
    )
    return y, torch.where(spread > 0, spread, 1.0)[channel]


def _mean_steps(solver: gpr.Model, parameters: list[gpr.Parameter]) -> Array:
    """For each entry, the change that moves the mean function by about one standard error."""
    generator, (y, spread) = torch.Generator().manual_seed(0), _targets(solver)
    slopes = []
    for _ in range(8):
        probe = torch.randn(len(y), generator=generator).to(y) / spread
        values = solver.mean(solver.X).reshape(-1)
        slopes.append(
            _flat(torch.autograd.grad(values @ probe, parameters, materialize_grads=True))
        )
    size = np.sqrt(np.mean(np.square(slopes), axis=0))
    return 1.0 / np.where(size > 0, size, 1.0)


def start_mean(solver: gpr.Model) -> None:
    """Fit a mean function by least squares."""
    if not (parameters := mean_parameters(solver)):
        return
    y, spread = _targets(solver)

    def loss() -> float:
        solver.zero_grad(set_to_none=True)
        misfit = 0.5 * ((y - solver.mean(solver.X).reshape(-1)) / spread).square().sum()
        misfit.backward()
        return float(misfit.detach())

    scale = _mean_steps(solver, parameters)
    _descend(parameters, loss, scale, np.zeros_like(scale), Stopping(200, 1e-4))


def refine(solver: gpr.Model, only_mean: bool, report: Callable[[], object]) -> None:
    """Optimise the solver's loss, with a Gaussian prior around the values it has now."""
    of_mean = [p for p in mean_parameters(solver) if not isinstance(p, Parameter)]
    free = [] if only_mean else update_variational(solver)
    rest = [p for p in free if all(p is not q for q in of_mean)]
    if not (parameters := of_mean + rest):
        return
    # Our raw numbers are in natural units. MOGPTK's positive ones are ten times as slow.
    unit = [np.full(p.numel(), 1.0 if isinstance(p, Parameter) else 10.0) for p in rest]
    steps = _mean_steps(solver, of_mean) if of_mean else np.zeros(0)
    scale = np.concatenate([steps, *(0.1 * u for u in unit)])
    stiffness = np.concatenate([0.0 * steps, *(u**-2 for u in unit)])

    def loss() -> float:
        report()
        update_variational(solver)
        return checked_loss(solver, parameters)

    try:
        _descend(parameters, loss, scale, stiffness, Stopping(200, 0.03))
    finally:
        update_variational(solver)
