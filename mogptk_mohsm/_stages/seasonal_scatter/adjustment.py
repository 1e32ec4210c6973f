"""How a profile changes the GP's predictions, and choosing by how much on held-out points.

The GP has one size for all phases. So its band is too wide at a quiet phase and too narrow at a
busy one, and what it learns at the busy phases leaks into its mean at the quiet ones.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from .profile import Moments, Profile, gaussian_losses

_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)
_LEAKS = (0.0, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.3)
# A channel's choice is shrunk towards that of all channels, with the weight of so many points.
_PRIOR_POINTS = 100.0
# Between so many standard deviations from a quiet phase's mean, the GP takes over from the profile.
_DOUBTED_SCORES = 2.0, 4.0


def unless_contradicted(moments: Moments, gp_mean: Array, gp_variance: Array) -> Moments:
    """Return the moments with a quiet phase made an average one where the GP rules its mean out.

    The readings around a gap may show that this night is unlike all that were seen.
    """
    score = np.abs(gp_mean - moments.mean) / np.sqrt(gp_variance + moments.variance)
    trust = np.interp(score, _DOUBTED_SCORES, (1.0, 0.0))
    return moments._replace(ratio=np.maximum(moments.ratio, moments.ratio**trust))


class Adjustment(NamedTuple):
    """Two numbers that say how far predictions follow a profile. With zeros, nothing changes.

    At a phase whose variance is r times the average, the GP's variance is multiplied by r to the
    `power`. Its prediction then gets the weight r (1 + leak) / (r + leak), but at most one, and
    the phase's own mean and variance get the rest.
    """

    power: float = 0.0
    leak: float = 0.0

    def weight(self, moments: Moments) -> Array:
        return np.minimum(moments.ratio * (1.0 + self.leak) / (moments.ratio + self.leak), 1.0)

    def mean(self, moments: Moments, gp_mean: Array) -> Array:
        return np.asarray(gp_mean + (1.0 - self.weight(moments)) * (moments.mean - gp_mean))

    def variance_factor(self, profile: Profile, moments: Moments) -> Array:
        """Return the factor on the GP's variance. The power keeps the average variance."""
        average = np.average(profile.by_phase.ratio**self.power, weights=profile.counts)
        return np.asarray(self.weight(moments) * moments.ratio**self.power / average)

    def added_variance(self, moments: Moments, latent: bool = False) -> Array:
        """Return the phase's own part of the variance, whose scatter counts as noise."""
        share = 1.0 / moments.reading_count + (0.0 if latent else 1.0)
        return np.asarray((1.0 - self.weight(moments)) * moments.variance * share)


_CANDIDATES = [Adjustment(*numbers) for numbers in product(_POWERS, _LEAKS)]


def held_out_losses(
    profile: Profile, times: Array, y: Array, errors: Array, variances: Array
) -> Array:
    """Return each candidate's summed loss at readings with these held-out errors of the GP."""
    if not len(y):
        return np.zeros(len(_CANDIDATES))
    moments = unless_contradicted(profile.leave_one_out(times, y), y - errors, variances)
    # A band that is too wide or too narrow at all phases must not speak for a candidate.
    variances = variances * np.mean(errors**2 / variances) + 1e-300
    losses = []
    for candidate in _CANDIDATES:
        adjusted = candidate.variance_factor(profile, moments) * variances
        adjusted += candidate.added_variance(moments)
        losses.append(gaussian_losses(y - candidate.mean(moments, y - errors), adjusted).sum())
    return np.array(losses)


def best_adjustments(losses: dict[int, Array], point_count: int) -> dict[int, Adjustment]:
    """Return each channel's adjustment, from the `held_out_losses` of so many points in all."""
    pooled = np.sum(list(losses.values()), axis=0) / max(point_count, 1)
    return {j: _CANDIDATES[np.argmin(loss + _PRIOR_POINTS * pooled)] for j, loss in losses.items()}
