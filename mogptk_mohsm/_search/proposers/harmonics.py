"""Lines at all the harmonics of a period, each too weak to show alone or to make a season."""

import numpy as np
from scipy import fft

from ..proposal import NOTHING, Fit, Proposal
from .lines import WIDTHS, Residual

_NOTABLE = 3.8  # standard deviations: about the highest that noise reaches among so many periods
_PLACES_PER_STEP = 8  # so that a period need not be a whole number of steps


def _best_period(residual: Residual) -> tuple[float, float, int]:
    """The score, period and count of harmonics at which the residual best repeats itself."""
    grid, problem = residual.grid, residual.fit.problem
    rows, best, shortest = len(grid.x), (0.0, 0.0, 0), 6.0
    excess = np.minimum(residual.power, 6.0)  # one strong line is no season
    excess -= excess.mean()
    excess[0] = 0.0
    while shortest < (longest := min(1.5 * shortest, rows / 2.2, 400)):
        places = np.arange(int(shortest * _PLACES_PER_STEP), int(longest * _PLACES_PER_STEP) + 1)
        multiples = np.arange(1, min(int(rows / longest), 6) + 1)[:, None]
        overlap = np.maximum(1.0 - multiples * places / (_PLACES_PER_STEP * rows), 0.0)
        for count in (4, 8, 16):
            own = excess * (grid.omega < 2 * np.pi * (count + 0.5) / np.sqrt(shortest * longest))
            covariance = fft.irfft(own, _PLACES_PER_STEP * len(grid.table), norm="forward")
            # Neighbouring bins of a padded table are not quite independent.
            chance = 2.0 * (own @ own) * np.square(overlap).sum(0) * len(grid.table) / rows
            score = (overlap * covariance[multiples * places]).sum(0) / (np.sqrt(chance) + 1e-300)
            score *= problem.in_band(2 * np.pi * _PLACES_PER_STEP / places / grid.step)
            best = max(best, (score.max(), places[score.argmax()] / _PLACES_PER_STEP, count))
        shortest = longest
    return best


def add_harmonics(fit: Fit) -> Proposal:
    new = fit.candidate.copy()
    if (room := fit.problem.most_components - len(new)) <= 0 or new.seasonal.any():
        return NOTHING
    score, period, count = _best_period(residual := Residual(fit))
    if score < _NOTABLE:
        return NOTHING
    harmonics = 2 * np.pi / period * np.arange(1, count + 1)
    harmonics = harmonics[(harmonics < np.pi + residual.bin) & ~residual.taken(harmonics)]
    power = np.interp(harmonics, residual.omega, residual.power)
    for frequency in np.minimum(harmonics[np.argsort(-power)[:room]], np.pi):
        residual.add_line(new, frequency, WIDTHS[0])
        new.expect("frequency", -1, sd=0.0)
    return residual.proposal("harmonics", new)
