"""This module warns of predictions at points where `train` has let the windows close.

The likelihood does not mind what a window does where its channel has no data. If it closes there,
the prediction is the channel's level with a band of noise alone, which looks certain and is not.
"""

import numpy as np
import torch
from mogptk import gpr
from scipy.spatial import KDTree

from .._base.errors import warn
from .._base.types import Array
from .._inference.likelihoods import latent_guess
from .._inference.predictive import is_gaussian
from .._inference.solver import as_solver
from .._kernels.mixtures import mixtures_in
from .._pipeline.context import Context, ModelView
from .._training.regularisation import is_regularised, was_trained, windows_hold

# The windows count as closed where the kernel's variance is under this share of that at the
# nearest readings.
_CLOSED_SHARE = 0.25
# That matters if, with the noise, the variance is under this share of what those readings show.
_TOO_NARROW_SHARE = 0.5
# So many readings show how much a channel varies at one place.
_NEIGHBOURS = 10


def _may_have_closed_windows(model: ModelView) -> bool:
    """Return whether the kernel has windows, and owes its values to `train`."""
    kernel = model.gpr.kernel
    if not any(any(mixture.layout.windows) for mixture in mixtures_in(kernel)):
        return False
    # Repeated trials, and files of earlier releases, have only their losses to show for training.
    # Early releases kept no record of a fit either, but `fit` has always made the windows hold.
    has_only_losses = len(model.losses) > 0 and not model._last_fit and not windows_hold(kernel)
    return was_trained(kernel) or has_only_losses


def _neighbourhoods(known: Array, points: Array) -> list[Array]:
    """Return groups of indices (points, neighbours) into the known inputs, the nearest first.

    With one input dimension, there is a group for each side of a point. Beyond the data, both
    groups are the same.
    """
    count = min(_NEIGHBOURS, len(known))
    if known.shape[1] > 1:
        extent = np.where(np.ptp(known, axis=0) > 0, np.ptp(known, axis=0), 1.0)
        return [KDTree(known / extent).query(points / extent, np.arange(count) + 1)[1]]
    order = np.argsort(known[:, 0])
    following = np.searchsorted(known[order, 0], points)
    before = (following - 1 - np.arange(count)).clip(0)
    after = (following + np.arange(count)).clip(max=len(known) - 1)
    return [
        order[np.where(following == 0, after, before)],
        order[np.where(following == len(known), before, after)],
    ]


def _signal_and_noise(solver: gpr.Model, rows: Array) -> tuple[Array, Array]:
    """Return the kernel's variance at the rows, and that of any Gaussian noise."""
    X = solver.X.new_tensor(rows)
    signal = solver.kernel.K_diag(X).numpy(force=True)
    if not is_gaussian(as_solver(solver)):
        return signal, np.zeros_like(signal)
    return signal, as_solver(solver).predictive_noise(X).numpy(force=True)


def _observed_power(solver: gpr.Model) -> Array:
    """Return each training point's squared distance from the mean, less its error bar's share."""
    residual = latent_guess(solver.likelihood, solver.X, solver.y)[:, 0]
    if solver.mean is not None:
        residual = residual - solver.mean(solver.X).reshape(-1)
    return (residual.square() - as_solver(solver).known_variance).numpy(force=True)


@torch.no_grad()
def _is_closed(solver: gpr.Model, rows: Array) -> Array:
    """Return whether the windows have closed at each row, although the data around it vary."""
    known, power = solver.X.numpy(force=True), _observed_power(solver)
    signal, noise = _signal_and_noise(solver, rows)
    closed = np.zeros(len(rows), bool)
    for j in np.intersect1d(rows[:, 0], known[:, 0]):
        asked, readings = rows[:, 0] == j, np.flatnonzero(known[:, 0] == j)
        closed[asked] = True
        # Quiet readings on either side are a reason for the windows to close.
        for group in _neighbourhoods(known[readings, 1:], rows[asked, 1:]):
            neighbours = readings[group]
            near_signal, near_noise = _signal_and_noise(solver, known[neighbours[:, 0]])
            shown = np.minimum(power[neighbours].mean(1), near_signal + near_noise)
            closed[asked] &= signal[asked] < _CLOSED_SHARE * near_signal
            closed[asked] &= signal[asked] + noise[asked] < _TOO_NARROW_SHARE * shown
    return closed


def _advice(model: ModelView) -> str:
    if model._trial_count > 1:
        return "Use fit(), since repeated trials have no train(regularise=True)"
    if is_regularised(model.gpr.kernel):
        return "train(regularise=True) did not prevent it: use fewer windows, or fit()"
    return "Call init_parameters() and then train(regularise=True), or use fit()"


def warn_of_closed_windows(model: ModelView, inputs: list[Array]) -> None:
    """Warn if any of these points, by channel, lies where training has closed the windows."""
    if not _may_have_closed_windows(model) or not any(len(points) for points in inputs):
        return
    context = Context.of(model)
    rows = context.solver_rows(inputs).numpy(force=True)
    channels = np.unique(rows[_is_closed(model.gpr, rows), 0]).astype(int)
    if len(channels):
        names = ", ".join(repr(context.labels[j]) for j in channels)
        warn(
            f"the kernel's windows have closed at some of these points of {names}, where no "
            "readings hold them open. The prediction falls back to the mean there, and its band is "
            f"too narrow. {_advice(model)}"
        )
