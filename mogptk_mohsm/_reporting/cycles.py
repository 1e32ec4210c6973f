"""Which of a kernel's seasons and waves the data bear out.

`fit` keeps the calendar's seasons without evidence, and `train` keeps whatever it starts with. So
a component of the kernel is not yet a finding.
"""

from typing import NamedTuple

import numpy as np

from .._base.terms import Terms
from .._base.types import Array
from .._checking.known import KnownReadings
from .._inference.exact import Exact
from .._native.blocks import Block, serial_loss
from .._pipeline.context import ModelView
from .._pipeline.observations import Observations
from .._pipeline.wording import duration
from .._prediction.components import learned_terms
from .._prediction.decomposition import cycles_in
from .._search.proposal import STRONG_EVIDENCE
from .._validation.held_out import FixedProcess

# A period is mentioned if it holds this share of some channel's variance.
_MIN_VARIANCE_SHARE = 0.02
# The evidence is weighed on at most so many points at a time, since its cost is cubic.
_MAX_POINTS = 1500
# A wave is local if its windows leave it less than this share of its variance somewhere.
_MIN_WINDOW_SHARE = 0.1


class Cycle(NamedTuple):
    period: float
    is_season: bool
    is_evident: bool
    is_local: bool


def cycles_in_words(model: ModelView, found: list[Cycle]) -> list[str]:
    """Return a phrase for each cycle, and one for all the waves that come and go."""
    local_waves = [cycle for cycle in found if cycle.is_local and not cycle.is_season]
    merged = local_waves if len(local_waves) > 1 else []
    items = []
    for cycle in found:
        length = duration(model._clock, cycle.period)
        if not cycle.is_evident:
            items.append(f"no clear season of {length}")
        elif cycle.is_season:
            items.append(f"a season of {length}")
        elif cycle not in merged:
            where = ", mostly in part of the range" if cycle.is_local else ""
            items.append(f"a wave with a period of {length}{where}")
    if merged:
        shortest, longest = (duration(model._clock, end(merged).period) for end in (min, max))
        items.append(f"waves with periods from {shortest} to {longest}, each in part of the range")
    return items


def _samples(times: Array) -> list[Array]:
    """Return all points or else the latest, for short cycles, and a sample, for long ones."""
    if len(times) <= _MAX_POINTS:
        return [np.arange(len(times))]
    spread_out = np.random.default_rng(0).choice(len(times), _MAX_POINTS, replace=False)
    return [np.sort(np.argsort(times)[-_MAX_POINTS:]), np.sort(spread_out)]


def _is_evident(model: ModelView, components: list[int], is_season: bool) -> bool:
    """Return whether the data prefer these components both to nothing and to as much noise."""
    solver = model.gpr
    if not isinstance(solver, Exact):
        return True
    terms, noise, residual, bank = FixedProcess.of(solver)
    if bank is not None and not is_season:
        return False  # Beside a window bank, a wave may only be a remnant of a changing spectrum.
    data = Observations.held_by(solver)
    amplitude = terms.amplitude.copy()
    amplitude[components] = 0.0
    others = terms._replace(amplitude=amplitude)
    as_noise = np.square(terms.amplitude[components]).sum(0)[data.channel]
    rivals = (terms, noise), (others, noise), (others, noise + as_noise)
    for points in _samples(data.time):
        blocks = [Block.of(data.channel, data.X[:, 1:], points)]
        with_them, *without_them = (
            serial_loss(blocks, kept, variance, residual, solver.jitter, gradient=False).value
            for kept, variance in rivals
        )
        # A wave's frequency is the best of about as many as there are points.
        needed = STRONG_EVIDENCE + (0.0 if is_season else np.log(len(points)))
        if min(without_them) - with_them > needed:
            return True
    return False


def _is_local(terms: Terms[Array], times: Array) -> bool:
    """Return whether the windows of these components leave out a part of the range."""
    grid = np.linspace(times.min(), times.max(), 100)
    distance = grid.clip(terms.hold[:, 0], terms.hold[:, 1]) - terms.center
    windows = np.exp(-0.5 * (terms.sharpness * distance[:, None]) ** 2)
    variance = (terms.amplitude[:, :, None] ** 2 * windows).sum((0, 1))
    return bool(variance.min() < _MIN_WINDOW_SHARE * variance.max())


def cycles(model: ModelView, known: KnownReadings) -> list[Cycle]:
    """Return the kernel's seasons, and those of its waves that are evident, the largest first."""
    terms, found = learned_terms(model), []
    share = terms.amplitude**2 / (np.square(terms.amplitude).sum(0) + 1e-300)
    by_period = cycles_in(terms, known.design.extent or 1.0, [])
    for period, components in sorted(by_period.items(), key=lambda item: -share[item[1]].sum()):
        if share[components].sum(0).max() <= _MIN_VARIANCE_SHARE:
            continue
        is_season = bool(terms.seasonal[components].any())
        is_evident = _is_evident(model, components, is_season)
        if is_season or is_evident:
            is_local = _is_local(terms.select(components), known.design.time)
            found.append(Cycle(period, is_season, is_evident, is_local))
    return found
