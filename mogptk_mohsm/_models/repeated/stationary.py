"""Searching for the stationary kernel of repeated trials, which are laid end to end for that."""

from dataclasses import replace

import numpy as np
import torch

from ..._base.sampling import densest_grid_step, spacing
from ..._inference import choice
from ..._inference.exact import Exact
from ..._inference.likelihoods import Level
from ..._inference.repeated import TrialPoints
from ..._kernels.mixtures import Layout, mixtures_in
from ..._search.kernel_search import KernelSearch
from ..._training.start import start

# The void after a trial takes between these shares of its length, and at least so many steps.
_VOID_SHARES = 0.25, 0.75
_MIN_VOID_STEPS = 8


def residuals_of(solver: Exact, trials: list[TrialPoints]) -> list[TrialPoints]:
    """Return the trials with the solver's mean function taken off."""
    with torch.no_grad():
        means = [solver.mean_at(solver._check_input(trial.X)).cpu().numpy() for trial in trials]
    return [trial._replace(y=trial.y - mean) for trial, mean in zip(trials, means, strict=True)]


def end_to_end(trials: list[TrialPoints], seed: int) -> TrialPoints:
    """Return the trials as one recording on their grid, with a void between any two.

    The voids differ in length, or else what is locked to the trials' time would pass for a season.
    """
    longest = max(trials, key=lambda trial: len(trial.y)).X
    channel, time = longest.T
    step = densest_grid_step(channel, time) or spacing(channel, longest[:, 1:])[0]
    rng, first_step, moved = np.random.default_rng(seed), 0, []
    for trial in trials:
        time = trial.X[:, 1] - trial.X[:, 1].min()
        moved.append(trial._replace(X=np.column_stack([trial.X[:, 0], time + first_step * step])))
        length = time.max() / step
        first_step += round(length + _MIN_VOID_STEPS + length * rng.uniform(*_VOID_SHARES))
    X, y, known = map(np.concatenate, zip(*moved, strict=True))
    order = np.argsort(X[:, 0], kind="stable")
    return TrialPoints(X[order], y[order], known[order])


def search_stationary(search: KernelSearch, trials: list[TrialPoints]) -> KernelSearch:
    """Give the search's solver the stationary kernel of all trials, and return the search run."""
    solver, family = search.solver, search.family
    has_level = type(solver.mean) is Level
    X, y, known = end_to_end(trials if has_level else residuals_of(solver, trials), search.seed)
    layouts = [mixture.layout for mixture in mixtures_in(solver.kernel)]
    if family.windows:
        # Every window will start from the same components, so one window's worth is sought.
        count = None if family.Q is None else int(np.max(family.Q))
        family = replace(family, windows=False, P=count and 1, Q=count)
        layouts = [Layout([count or 1], [False], ["gaussian"] * (count or 1))] * len(layouts)
    channel_count = solver.kernel.output_dims
    mean = solver.mean if has_level else Level(channel_count)
    mean.level.train = has_level and mean.level.train
    inference, kernel = choice.vecchia_for(channel_count), search.make_kernel(layouts)
    joined = choice.build(inference, kernel, X, y[:, None], known, mean)
    joined.likelihood = solver.likelihood
    start(joined, None, 0, noise=not search.noise_is_given)
    longest = max(np.ptp(trial.X[:, 1]) for trial in trials)
    periods = search.periods or (0.0, max(longest, 2 * spacing(X[:, 0], X[:, 1:])[0]))
    on_joined = replace(search, solver=joined, family=family, periods=periods)
    on_joined.run()
    solver.kernel = joined.kernel
    return on_joined
