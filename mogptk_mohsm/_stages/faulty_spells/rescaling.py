"""The run of a channel's new readings that a factor or an offset explains best.

A hypothesis is a fault and the run that it affects. Its evidence is the log likelihood ratio of the
readings with that fault undone, against the readings as they are. The likelihood takes each
innovation, which is a reading's error given those before it, from Student's t. So the surprises of
real data count for little, unless one fault explains many of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..._base.types import Array
from .faults import DECIMAL_GAINS, SOUND, Fault
from .predictions import ChannelPrediction

_DEGREES_OF_FREEDOM = 7.0
# So many factors, and as many offsets, are taken from the errors and tried.
_TRIED_SIZES = 24
# The Gaussian likelihood is quick to scan, and picks so many faults for Student's.
_SHORTLIST = 3
# These are the negative log priors of a hypothesis, in nats. A spell that goes on costs less.
_DECIMAL_COST = 10.0
_FREE_COST = 14.0
_CONTINUED_FREE_COST = 3.0
# A spell more often lasts to the latest reading than ends at any given one.
_ENDING_COST = 3.0


class Spell(NamedTuple):
    rows: slice  # among the prediction's readings
    fault: Fault
    log_odds: float  # against the readings being sound
    is_continued: bool  # whether it goes on from a flagged reading
    is_open: bool  # whether it reaches the last reading
    size: float  # how far the fault typically moves a reading, as the GP sees values
    departure: float  # the median error, in standard deviations given the readings before the spell
    onset: float  # the size of its first innovation
    misfit: float  # the median size of its innovations, once the fault is undone


def _log_likelihood(innovations: Array) -> Array:
    squares = innovations**2 / _DEGREES_OF_FREEDOM
    return np.asarray(-0.5 * (_DEGREES_OF_FREEDOM + 1) * np.log1p(squares).sum(-1))


def _cumulative(values: Array, axis: int) -> Array:
    """Return the sums of the first 0, 1, 2, … entries along an axis."""
    return np.insert(values.cumsum(axis), 0, 0.0, axis)


def _free_faults(prediction: ChannelPrediction) -> list[Fault]:
    """Return a change of sign, and factors and offsets that each explain some reading in full."""
    values, expected = prediction.values, prediction.expected
    levels = np.linspace(0, 1, min(len(values), _TRIED_SIZES))
    has_ratio = values * expected > 0
    gains = [-1.0]
    if has_ratio.any():
        gains += np.quantile(values[has_ratio] / expected[has_ratio], levels).tolist()
    offsets = np.quantile(values - expected, levels)
    return [*(Fault(gain=gain) for gain in gains), *(Fault(offset=size) for size in offsets)]


def _rescalings_in(faults: Array) -> list[Fault]:
    """Return the distinct factors and offsets among these rows of faults."""
    distinct = [Fault(*numbers) for numbers in np.unique(faults, axis=0)]
    return [fault for fault in distinct if fault.gain and fault != SOUND]


class Hypotheses:
    """The faults that one channel's readings may have."""

    def __init__(self, prediction: ChannelPrediction) -> None:
        self.prediction = prediction
        self.root = cholesky(prediction.covariance, lower=True)
        self.whitening = solve_triangular(self.root, np.eye(len(self.root)), lower=True)
        self.innovations = self.whitening @ prediction.errors

    def _undone(self, faults: list[Fault]) -> tuple[Array, Array]:
        """Return how undoing each fault moves each error, and the log Jacobian of doing so."""
        values, (gain, offset) = self.prediction.values, np.array([SOUND, *faults]).T[:, :, None]
        nudge = 1e-6 * np.abs(values) + 1e-9 * np.ptp(values) + 1e-300
        seen, nudged = (self.prediction.seen((y - offset) / gain) for y in (values, values + nudge))
        with np.errstate(all="ignore"):
            log_slope = np.log(np.abs(nudged - seen))
            log_jacobian = np.nan_to_num(log_slope[1:] - log_slope[0], posinf=0.0, neginf=0.0)
        # A value that the transforms cannot take is as good as impossible.
        impossible = 1e6 * self.root.diagonal()
        moves = np.where(np.isfinite(seen[1:]), seen[1:] - seen[0], impossible)
        # A reading of zero is an atom, to which no density applies.
        return moves, log_jacobian * (values != 0)

    def _shortlist(self, faults: list[Fault]) -> list[Fault]:
        """Return the faults whose best run gains most under the Gaussian likelihood."""
        moves, log_jacobian = self._undone(faults)
        precision = self.whitening.T @ self.whitening
        linear = _cumulative(log_jacobian - moves * (precision @ self.prediction.errors), 1)
        square = _cumulative(_cumulative(moves[:, :, None] * precision * moves[:, None], 1), 2)
        corner = np.einsum("kii->ki", square)
        gain = linear[:, None] - linear[:, :, None]
        gain -= 0.5 * (corner[:, None] + corner[:, :, None]) - square
        return [faults[k] for k in np.argsort(-np.triu(gain).max((1, 2)))[:_SHORTLIST]]

    def best_spell(self, preceding: Array) -> Spell:
        """Return the likeliest spell. `preceding` has the fault of the reading before each one."""
        decimal = [Fault(gain=gain) for gain in DECIMAL_GAINS]
        faults = self._shortlist(decimal) + self._shortlist(_free_faults(self.prediction))
        faults += [fault for fault in _rescalings_in(preceding) if fault not in faults]
        spells = [
            self._best_run(fault, moves, log_jacobian, preceding)
            for fault, moves, log_jacobian in zip(faults, *self._undone(faults), strict=True)
        ]
        return max(spells, key=lambda spell: spell.log_odds)

    def _are_alike(self, fault: Fault, other: Fault) -> bool:
        """Return whether two faults move these readings the same way, and about as far."""
        values = self.prediction.values
        moves, others = (values - each.undone(values) for each in (fault, other))
        smaller = min(np.abs(moves).mean(), np.abs(others).mean())
        return bool(np.abs(moves - others).mean() <= smaller)

    def _best_run(self, fault: Fault, moves: Array, log_jacobian: Array, preceding: Array) -> Spell:
        if fault.is_decimal:
            continues = preceding[:, 0] == fault.gain
            cost = np.where(continues, 0.0, _DECIMAL_COST)
        else:
            continues = np.zeros(len(moves), bool)
            for earlier in _rescalings_in(preceding):
                continues[(preceding == earlier).all(1)] = self._are_alike(fault, earlier)
            cost = np.where(continues, _CONTINUED_FREE_COST, _FREE_COST)
        starts, stops = np.triu_indices(len(moves) + 1, 1)
        shifts, volume = _cumulative((self.whitening * moves).T, 0), _cumulative(log_jacobian, 0)
        undone = self.innovations + shifts[stops] - shifts[starts]
        fit = _log_likelihood(undone) - _log_likelihood(self.innovations) - cost[starts]
        fit -= _ENDING_COST * (stops < len(moves))
        stretch = volume[stops] - volume[starts]
        best = int(np.argmax(fit + stretch))
        rows = slice(starts[best], stops[best])
        # Calm readings are denser once magnified. That places the run, but proves no fault.
        log_odds = fit[best] + min(stretch[best], 0.5 * stretch[best])
        is_moved = moves[rows] != 0
        scores = self.prediction.scores_from(rows.start)[: len(is_moved)]
        return Spell(
            rows,
            fault,
            float(log_odds),
            bool(continues[rows.start]),
            is_open=bool(rows.stop == len(moves)),
            size=float(np.median(np.abs(moves[rows][is_moved]))) if is_moved.any() else 0.0,
            departure=float(np.median(np.abs(scores[is_moved]))) if is_moved.any() else 0.0,
            onset=float(np.abs(self.innovations[rows][is_moved][:2]).max(initial=0.0)),
            misfit=float(np.median(np.abs(undone[best, rows]))),
        )

    def best_throughout(self, expected: list[Fault]) -> Fault:
        """Return the likeliest fault, given that all the readings have it.

        The `expected` faults and the powers of ten win unless another is clearly better.
        """
        favoured = [*expected, *(Fault(gain=gain) for gain in DECIMAL_GAINS)]
        faults = favoured + _free_faults(self.prediction)
        moves, log_jacobian = self._undone(faults)
        undone = self.innovations + moves @ self.whitening.T
        cost = _CONTINUED_FREE_COST * (np.arange(len(faults)) >= len(favoured))
        return faults[int(np.argmax(_log_likelihood(undone) + log_jacobian.sum(1) - cost))]
