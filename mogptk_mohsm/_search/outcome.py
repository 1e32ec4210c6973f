"""What a search found, in the data's units: the best kernel, and the fits to average with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from .._base.terms import ENVELOPES, Terms
from .._base.types import Array
from .._inference.exact import Average
from .._inference.shared_loss import Setting
from .._kernels.mixtures import Layout, side_by_side
from .._training.standardised import Standardised
from .candidate.candidate import Candidate
from .candidate.estimate import Estimate
from .candidate.parameters import KernelParameters
from .trials import Trials

# Variances are multiplied by at least this, as no kernel is the true one.
_MIN_INFLATION = 1.05
# The formula for that factor diverges when there are as many parameters as points.
_MAX_INFLATION = 7.0


class Outcome(NamedTuple):
    fits: list[Setting]  # the best first
    weights: Array
    layout: Layout  # of the best
    learned: float  # the fits' mean effective number of parameters
    points: int  # that the search scored
    evidence: float
    history: Array  # rows of the performance counter, and the lowest loss by then
    regime_noise: Array | None = None  # a row of knots, and each channel's log gain of the noise
    untried: int = 0  # kinds of proposal that the budget left no room for

    def average(self) -> Average:
        """Return the fits with their weights, and the factor that widens their variance."""
        # Akaike's final prediction error, for p parameters fitted to N points: (N + p) / (N − p).
        inflation = (self.points + self.learned) / max(self.points - self.learned, 1.0)
        inflation = float(np.clip(inflation, _MIN_INFLATION, _MAX_INFLATION))
        return Average(self.fits, self.weights, inflation)


def _sorted_components(candidate: Candidate, move_windows: bool) -> Candidate:
    """Return the components by window, from slow to fast in each.

    With `move_windows`, the flat window comes first and the others follow by their centres.
    """
    keys = [candidate["log_variance"].sum(1), np.abs(candidate["frequency"]).sum(1)]
    keys.append(candidate.window)
    if move_windows:
        keys.append(np.where(candidate.flat, -np.inf, candidate["center"][:, 0])[candidate.window])
    return candidate.select(np.lexsort(keys))


def envelope_names(terms: Terms[Array]) -> list[str]:
    return [ENVELOPES[kind] for kind in terms.envelope]


def in_data_units(fit: Setting, data: Standardised) -> Setting:
    """Return a fit to standardised data in the data's units, with positive frequencies."""
    terms, spread = data.units.restore(fit.terms), data.units.spread
    sign = np.where(terms.frequency[:, :, 0].mean(1) < 0, -1.0, 1.0)[:, None]
    terms = terms._replace(frequency=terms.frequency * sign[:, :, None], phase=terms.phase * sign)
    return Setting(terms, fit.noise * spread**2, data.level + fit.mean * spread)


def outcome_of(
    trials: Trials, chosen: list[tuple[Estimate, float]], data: Standardised, move_windows: bool
) -> Outcome:
    """Return the outcome of a search that chose these estimates and weights, the best first."""
    candidates = [_sorted_components(estimate.candidate, move_windows) for estimate, _ in chosen]
    fits = []
    for candidate in candidates:
        model = KernelParameters(trials.problem, candidate)
        fits.append(in_data_units(Setting(model.terms, model.noise, candidate["level"]), data))
    best, weights = candidates[0], np.array([weight for _, weight in chosen])
    windows = list(dict.fromkeys(best.window.tolist()))
    # Losses compare only under one objective: the last that candidates were refined on.
    last = [record for record in trials.records if record.refines][-1]
    comparable = [record for record in trials.records if record.kind is last.kind]
    times, losses = np.array([(record.time, record.estimate.loss) for record in comparable]).T
    log_jacobian = last.points * np.log(data.units.spread)[data.channel].mean()
    return Outcome(
        fits=fits,
        weights=weights,
        layout=Layout(
            np.bincount(best.window)[windows].tolist(),
            (~best.flat[windows]).tolist(),
            envelope_names(fits[0].terms),
        ),
        learned=float(weights @ [estimate.learned for estimate, _ in chosen]),
        points=last.points,
        evidence=max(record.estimate.evidence for record in comparable),
        history=np.column_stack([times, np.minimum.accumulate(losses) + log_jacobian]),
        untried=sum(not asked for asked in trials.asked.values()),
    )


def _block_diagonal(fits: list[Setting]) -> Setting:
    """Return fits to separate channels as one fit, under which the channels are independent."""
    terms = side_by_side([fit.terms.map(torch.as_tensor) for fit in fits]).numpy()
    noise = np.concatenate([fit.noise for fit in fits])
    return Setting(terms, noise, np.concatenate([fit.mean for fit in fits]))


def joint_mixture(weights_by_set: Sequence[Array]) -> tuple[Array, Array]:
    """Return rows that pick one alternative of each set, and weights that keep every marginal.

    The sets' weights are laid along the unit interval, and each piece of it is one row.
    """
    ends = [np.cumsum(weights) for weights in weights_by_set]
    edges = np.unique(np.round(np.concatenate([[0.0], *ends]), 9))
    picks = np.transpose([np.searchsorted(set_ends, edges[:-1] + 1e-9) for set_ends in ends])
    return picks, np.diff(edges)


def independent(outcomes: list[Outcome]) -> Outcome:
    """Return the outcomes of one channel each as one outcome for all channels."""
    if len(outcomes) == 1:
        return outcomes[0]
    picks, weights = joint_mixture([outcome.weights for outcome in outcomes])
    fits = [
        _block_diagonal([outcome.fits[k] for outcome, k in zip(outcomes, row, strict=True)])
        for row in picks
    ]
    layouts = [outcome.layout for outcome in outcomes]
    final = np.array([outcome.history[-1] for outcome in outcomes])
    return Outcome(
        fits=fits,
        weights=weights,
        layout=Layout(*(sum(lists, []) for lists in zip(*layouts, strict=True))),
        learned=sum(outcome.learned for outcome in outcomes),
        points=sum(outcome.points for outcome in outcomes),
        evidence=sum(outcome.evidence for outcome in outcomes),
        history=np.array([[final[:, 0].max(), final[:, 1].sum()]]),
        untried=max(outcome.untried for outcome in outcomes),
    )
