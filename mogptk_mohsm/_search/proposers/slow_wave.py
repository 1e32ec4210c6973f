"""This proposer adds a wave with few cycles.

A broadband component absorbs such a wave, so it cannot be found in the residuals.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..candidate.candidate import Candidate
from ..objectives.grid import Grid
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal
from .periodogram import Wave, has_room, phasors, with_wave

# Fewer cycles than this are as likely to be the swings of a random walk.
_MIN_CYCLES = 2.5


def dominant_frequency(problem: Problem, old: Candidate) -> float | None:
    """Return the frequency of a peak with most of some channel's variance, if there is one."""
    grid = Grid.of(problem)
    power = np.square(np.abs(grid.interpolated()[1:, :, 0])) + 1e-300
    share = 3.0 * uniform_filter1d(power, 3, axis=0, mode="constant") / power.sum(0)
    if share.max() < 0.5:
        return None
    peak = 1 + power[:, share.max(0).argmax()].argmax()
    near = (peak + np.linspace(-0.9, 0.9, 19)) * grid.omega[1] / grid.step
    frequency = max(near, key=lambda omega: phasors(problem, old, omega, problem.y)[1])
    if frequency < 2 * np.pi * _MIN_CYCLES or not problem.in_band(frequency):
        return None
    return float(frequency)


def add_slow_wave(fit: Fit) -> Proposal:
    """Return a proposal to add a coherent wave at a peak with most of some channel's variance."""
    problem, old = fit.problem, fit.candidate
    if problem.D > 1 or not old.broad.all() or not has_room(fit):
        return NOTHING
    frequency = dominant_frequency(problem, old)
    if frequency is None:
        return NOTHING
    new = with_wave(problem, old, Wave(frequency, 0.0), problem.y)
    # Only the long components had absorbed the wave, so the short ones and the noise do not shrink.
    new["log_size"][:-1] = old["log_size"] - (old.lengths * frequency > 0.5)
    new["log_noise"][...] = old["log_noise"]
    return Proposal("slow wave", [new])
