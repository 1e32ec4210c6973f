"""A wave with few cycles. A broad component soaks it up, so it leaves no residual to find it by."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..objectives.grid import Grid
from ..proposal import NOTHING, Fit, Proposal
from .periodogram import Wave, has_room, phasors, with_wave

_FEWEST_CYCLES = 2.5  # fewer are as likely to be the swings of a random walk


def add_slow_wave(fit: Fit) -> Proposal:
    """A steady wave at a peak that holds most of some channel's variance."""
    problem, old = fit.problem, fit.candidate
    if problem.D > 1 or not old.broad.all() or not has_room(fit):
        return NOTHING
    grid = Grid.of(problem)
    power = np.square(np.abs(grid.interpolated()[1:, :, 0])) + 1e-300
    share = 3.0 * uniform_filter1d(power, 3, axis=0, mode="constant") / power.sum(0)
    if share.max() < 0.5:
        return NOTHING
    peak = 1 + power[:, share.max(0).argmax()].argmax()
    near = (peak + np.linspace(-0.9, 0.9, 19)) * grid.omega[1] / grid.step
    frequency = max(near, key=lambda own: phasors(problem, old, own, problem.y)[1])
    if frequency < 2 * np.pi * _FEWEST_CYCLES or not problem.in_band(frequency):
        return NOTHING
    new = with_wave(problem, old, Wave(frequency, 0.0), problem.y)
    # What stood in for it gives way, and the noise and the short components stay.
    new["log_size"][:-1] = old["log_size"] - (old.lengths * frequency > 0.5)
    new["log_noise"][...] = old["log_noise"]
    return Proposal("slow wave", [new])
