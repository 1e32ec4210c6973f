"""All of `fit`: search, write the winner into the model, and set up the averaged prediction."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from mogptk import gpr
from scipy.optimize import linear_sum_assignment

from .._errors import TrainingError
from .._inference.exact import Average, BlockVecchia, Exact
from .._inference.likelihoods import Level
from .._inference.shared_loss import Setting
from .._kernels.mixtures import Layout, Mixture, side_by_side
from .._terms import ENVELOPES, Terms
from .._workers import tqdm
from . import averaging
from .candidate import Candidate
from .data import Standardised, standardise, start_observations
from .polish import polish, start_mean
from .problem import Family
from .realise import Realised
from .run import Run, search_problem

logger = logging.getLogger("mogptk_mohsm")

_AVERAGED, _AVERAGED_WHEN_LONG = 8, 4


class Request(NamedTuple):
    """What the user fixed of the kernel's structure."""

    P: int | None
    Q: int | list[int] | None
    family: Family


def _constraints(module: torch.nn.Module) -> list[Any]:
    return [
        (p.train, p.prior is None, p.pegged, p.upper is None, p.lower is None or not p.lower.any())
        for p in module.parameters()
    ]


def _in_window_order(candidate: Candidate) -> Candidate:
    """Flat windows first, then from left to right, and within each from slow to fast."""
    place = np.where(candidate.flat, -np.inf, candidate["center"][:, 0])[candidate.window]
    speed = np.abs(candidate["frequency"]).sum(1)
    return candidate.select(
        np.lexsort((candidate["log_variance"].sum(1), speed, candidate.window, place))
    )


def _layout(candidate: Candidate) -> Layout:
    counts = Counter(candidate.window.tolist())
    windows = [not candidate.flat[window] for window in counts]
    return Layout(list(counts.values()), windows, [ENVELOPES[kind] for kind in candidate.envelope])


def _setting(run: Run, data: Standardised, candidate: Candidate) -> Setting:
    model, spread = Realised(run.problem, candidate), data.units.spread
    terms = data.units.restore(model.terms)
    # The same covariance, with frequencies reported as positive.
    sign = np.where(terms.frequency[:, :, 0].mean(1) < 0, -1.0, 1.0)[:, None]
    terms = terms._replace(frequency=terms.frequency * sign[:, :, None], phase=terms.phase * sign)
    return Setting(terms, model.noise * spread**2, data.level + candidate["level"] * spread)


def _joined(settings: list[Setting]) -> Setting:
    if len(settings) == 1:
        return settings[0]
    terms = side_by_side([setting.terms.map(torch.as_tensor) for setting in settings]).numpy()
    return Setting(
        terms,
        np.concatenate([s.noise for s in settings]),
        np.concatenate([s.mean for s in settings]),
    )


def _matched(terms: Terms, mixture: Mixture) -> Terms:
    """The terms reordered so that a frozen frequency gets the component nearest to it."""
    window = np.repeat(np.arange(len(mixture.counts)), mixture.counts)
    wanted = mixture.terms().numpy().frequency.mean(1)
    distance = np.linalg.norm(wanted[:, None] - terms.frequency.mean(1), axis=2)
    distance *= np.array([not c.mean.train for c in mixture.kernels])[:, None]
    distance[window[:, None] != window] = np.inf
    order = linear_sum_assignment(distance)[1]
    return terms.map(lambda values: values[order])


class Fitting:
    def __init__(
        self, solver: gpr.Model, request: Request, make_kernel: Callable[[list[Layout]], Any]
    ) -> None:
        self.solver, self.request, self.make_kernel = solver, request, make_kernel
        self.layouts = [mixture.layout for mixture in solver.kernel.mixtures()]
        # Priors, bounds and frozen values belong to this very kernel, so its structure must stay.
        self.constrained = _constraints(solver.kernel) != _constraints(make_kernel(self.layouts))
        self.interrupted = False
        self.losses = np.zeros(0)

    def run(
        self, seed: int, average: bool, progress: bool, n_jobs: int | None, backend: str | None
    ) -> None:
        solver = self.solver
        own_level = isinstance(solver.mean, Level)
        if not own_level:
            start_mean(solver)
        family = replace(self.request.family, level=own_level and solver.mean.level.train)
        parts = standardise(solver)
        with tqdm(desc="fit", unit=" trials", disable=not progress) as bar:
            runs = [Run(search_problem(data, family, seed), bar, n_jobs, backend) for data in parts]
            try:
                self._search(runs)
            except KeyboardInterrupt:
                self.interrupted = True
            self._adopt(runs, parts)
            plain = self._is_plain()
            try:
                if not self.interrupted:
                    bar.set_postfix_str("polishing", refresh=False)
                    polish(solver, only_mean=plain, report=lambda: bar.update(0))
            except KeyboardInterrupt:
                self.interrupted = True
            bar.set_postfix_str("interrupted" if self.interrupted else "done")
        if isinstance(solver, Exact):
            solver.average = self._average(runs, parts) if average and plain else None
        if self.interrupted:
            logger.warning("fit() was interrupted: the model keeps the best fit so far.")

    def _search(self, runs: list[Run]) -> None:
        for run, layout in zip(runs, self.layouts, strict=True):
            P, Q = (len(layout.Q), layout.Q) if self.constrained else self.request[:2]
            if not self.request.family.windows and (P or 1) > 1:
                P, Q = 1, [sum(layout.Q)]  # without windows, the groups are one and the same
            try:
                run.search(P, Q)
            except np.linalg.LinAlgError as error:
                raise TrainingError(f"fit() failed: {error}. The model keeps its values.") from None
            if isinstance(self.solver, BlockVecchia):
                run.refine_in_blocks(self.solver.block, self.solver.neighbours)
            elif isinstance(self.solver, Exact):
                run.refine(None)

    def _is_plain(self) -> bool:
        """Whether the search optimised the very model that the solver holds, a mean aside."""
        if self.constrained or not isinstance(self.solver, Exact):
            return False
        scale, level = self.solver.likelihood.scale, getattr(self.solver.mean, "level", None)
        untouched = _constraints(self.solver.likelihood) == [(True, True, False, True, True)]
        return (
            untouched
            and scale.numel() == self.solver.kernel.output_dims
            and getattr(level, "prior", None) is None
        )

    def _adopt(self, runs: list[Run], parts: list[Standardised]) -> None:
        solver, found, layouts = self.solver, {}, list(self.layouts)
        for number, (run, data) in enumerate(zip(runs, parts, strict=True)):
            if run.best is None or (self.constrained and len(run.best) != sum(layouts[number].Q)):
                continue  # interrupted too early: this mixture stays as it is
            best = _in_window_order(run.best)
            if (
                self.constrained
                or self.request.P is not None
                and not self.interrupted
                and self.request.Q is not None
            ):
                best = run.best.select(np.argsort(run.best.window, kind="stable"))
            found[number] = _setting(run, data, best)
            fixed = self.constrained or (
                not self.request.family.windows and len(best) == sum(layouts[number].Q)
            )
            layouts[number] = layouts[number] if fixed else _layout(best)
        old = solver.kernel.mixtures()
        if [layout[:2] for layout in layouts] != [layout[:2] for layout in self.layouts]:
            solver.kernel = self.make_kernel(layouts)
        spread, level = (
            np.concatenate(v) for v in zip(*((d.units.spread, d.level) for d in parts), strict=True)
        )
        noise = 0.3 * spread
        for number, mixture in enumerate(solver.kernel.mixtures()):
            if number not in found:
                if mixture is not old[number]:
                    solver.kernel.kernels[number] = old[number]
                continue
            terms = (
                _matched(found[number].terms, mixture) if self.constrained else found[number].terms
            )
            for component, kind in zip(mixture.kernels, terms.envelope, strict=True):
                component.envelope = ENVELOPES[kind]
            mixture.start_at(terms, 0.1 * parts[number].units.extent)
            own = slice(None) if len(parts) == 1 else [number]
            level[own], noise[own] = found[number].mean, np.sqrt(found[number].noise)
        if found:
            start_observations(solver, level, spread, noise)
            self.losses = self._history(runs, parts)

    def _history(self, runs: list[Run], parts: list[Standardised]) -> Any:
        """The lowest negative log posterior after each trial, in the data's units."""
        length, total = max(len(run.losses) for run in runs), 0.0
        for run, data in zip(runs, parts, strict=True):
            if run.losses:
                offset = np.log(data.units.spread)[data.channel[run.problem.scored]].sum()
                total = total + np.pad(run.losses, (0, length - len(run.losses)), "edge") + offset
        return total

    def _average(self, runs: list[Run], parts: list[Standardised]) -> Average | None:
        if not all(run.pool for run in runs):
            return None
        count = _AVERAGED_WHEN_LONG if isinstance(self.solver, BlockVecchia) else _AVERAGED
        picks = list(
            zip(*(averaging.representatives(run.pool, count) for run in runs), strict=True)
        )
        repeats = Counter(tuple(map(id, pick)) for pick in picks)
        distinct = {tuple(map(id, pick)): pick for pick in picks}.values()
        fits = [_joined(list(map(_setting, runs, parts, pick))) for pick in distinct]
        learned = sum(candidate.learned for pick in picks for candidate in pick) / count
        points = sum(len(run.problem.scored) for run in runs)
        return Average(
            fits, np.array(list(repeats.values())) / count, averaging.inflation(learned, points)
        )
