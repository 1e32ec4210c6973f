"""Letting the size of all that varies around the seasonal mean follow the season's phase.

A solar panel's night then is filled as night, and the band of a road's traffic is narrow at night
and wide in the rush hour. The GP is fitted as without this stage, and its predictions are adjusted.
Dividing the readings by the phase's scatter instead would blow a night's noise up to the size of
the day's weather, and so hide the cross-correlations.

    profile.py     a channel's mean and variance at each phase
    adjustment.py  what those do to a prediction
"""

from dataclasses import dataclass, field, replace
from typing import Self

import mogptk
import numpy as np
import torch

from ..._base.errors import holding_warnings
from ..._base.types import Array
from ..._inference.calibration import variance_factors
from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations
from ..._pipeline.predictive import Marginals, Predictor, Query, standard_normal
from ..._pipeline.stage import Stage, State
from ..._pipeline.wording import duration, grouped_by_text
from ..calibration import cross_validated_errors
from ..effects import Effects
from ..outliers.screening import screened
from ..warping import Warping
from .adjustment import Adjustment, best_adjustments, held_out_losses, unless_contradicted
from .profile import Moments, Profile, best_profile


@dataclass(frozen=True, eq=False)
class SeasonalScatter(Stage):
    key = "seasonal scatter"
    topic = "Variance"
    corrects_gaussian = True

    # All three are by channel. The profiles are of warped values, from which no effect is taken.
    profiles: dict[int, Profile]  # of the present observations
    fitted_profiles: dict[int, Profile] = field(default_factory=dict)
    adjustments: dict[int, Adjustment] = field(default_factory=dict)

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        is_allowed = context.switches.volatility and context.search.is_unconstrained
        if not (is_allowed and data.is_time_series):
            return None
        clean, found = screened(context.seen_outside(Warping, cls), context)
        data = data.take(np.isin(data.places, clean.places))
        periods = sorted({*found, *context.clock.calendar()})
        profiles = {j: best_profile(*data.series(j), periods) for j in range(context.channel_count)}
        patterned = {j: profile for j, profile in profiles.items() if profile is not None}
        return cls(patterned) if patterned else None

    def refine(self, context: FitContext) -> Self | None:
        """Return the stage with the adjustments under which held-out points are likeliest."""
        table = context.search.attempt(lambda: cross_validated_errors(context))
        if table is None:
            return None
        point, channel, errors, variances, distance, beyond = (
            table[name].to_numpy()
            for name in ("point", "channel", "error", "variance", "distance", "beyond")
        )
        if (calibration := context.exact_solver.calibration) is not None:
            variances = variances * variance_factors(calibration, channel, distance, beyond)
        # The outliers are known by now, and an effect may have made a warping needless.
        data, profiles, losses = context.seen_outside(type(self)), {}, {}
        for j, previous in self.profiles.items():
            times, y = data.series(j)
            profile = Profile.empty(previous.period, times).with_readings(times, y)
            if profile.has_scatter:
                rows, profiles[j] = channel == j, profile
                hidden = data.take(point[rows])
                losses[j] = held_out_losses(
                    profile, hidden.time, hidden.y, errors[rows], variances[rows]
                )
        best = best_adjustments(losses, int(np.isin(channel, list(losses)).sum()))
        adjustments = {j: chosen for j, chosen in best.items() if chosen != Adjustment()}
        profiles = {j: profiles[j] for j in adjustments}
        return type(self)(profiles, profiles, adjustments) if adjustments else None

    def review(self, context: Context) -> Self:
        data, profiles = context.seen_outside(type(self)), {}
        for j, fitted in self.fitted_profiles.items():
            profile = fitted.with_readings(*data.series(j))
            if profile.has_scatter:
                profiles[j] = profile
        return replace(self, profiles=profiles)

    def if_interrupted(self) -> None:
        return None

    def _moments(self, j: int, marginals: Marginals, query: Query, context: Context) -> Moments:
        """Return channel j's moments at the marginals' inputs, as the GP sees values."""
        inputs, (gp_mean, gp_sd) = marginals.inputs, marginals.gaussian[:2]
        moments = self.profiles[j].at(context.times(j, inputs))
        effects = context.pipeline.get(Effects)
        transformer = mogptk.Transformer(effects.channel_transforms(j, context) if effects else [])
        moments = moments._replace(mean=transformer.forward(moments.mean, inputs))
        # The noise is always counted, so that the mean is the same with and without it.
        noise = _noise_variance(j, inputs, context) if query.latent else 0.0
        return unless_contradicted(moments, gp_mean, gp_sd**2 + noise)

    def adjusted(self, j: int, marginals: Marginals, query: Query, context: Context) -> Marginals:
        """Return channel j's marginals, whose link must be a shift, as its profile changes them."""
        if j not in self.profiles or not len(marginals.inputs):
            return marginals
        adjustment, moments = self.adjustments[j], self._moments(j, marginals, query, context)
        factor = adjustment.variance_factor(self.profiles[j], moments)
        added = adjustment.added_variance(moments, query.latent)
        centre = adjustment.mean(moments, marginals.gaussian[0])
        sd, nominal_sd = (
            np.sqrt(factor * gp_sd**2 + added)
            for gp_sd in (marginals.gaussian[1], marginals.nominal_sd)
        )
        gaussian = np.stack([centre, sd, centre + query.band[0] * sd, centre + query.band[1] * sd])
        return replace(marginals, gaussian=gaussian, nominal_sd=nominal_sd).through()

    def inverse_transform(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Marginals]:
        marginals = inner.marginals(query)
        return [self.adjusted(j, each, query, context) for j, each in enumerate(marginals)]

    def inverse_transform_draws(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Array]:
        draws = inner.draws(query)
        channels = [j for j in self.profiles if len(query.inputs[j])]
        if query.prior or not channels:
            return draws
        with holding_warnings():  # The draws have given the same warnings.
            marginals = inner.marginals(query)
        for j in channels:
            adjustment, moments = (
                self.adjustments[j],
                self._moments(j, marginals[j], query, context),
            )
            gp_mean, centre = marginals[j].gaussian[0], marginals[j].median
            centre_shift = adjustment.mean(moments, gp_mean) - gp_mean
            gain = np.sqrt(adjustment.variance_factor(self.profiles[j], moments))
            added_sd = np.sqrt(adjustment.added_variance(moments, query.latent))
            deviations = gain[:, None] * (draws[j] - centre[:, None])
            deviations += added_sd[:, None] * standard_normal(*draws[j].shape)
            draws[j] = (centre + centre_shift)[:, None] + deviations
        return draws

    def prediction_signature(self) -> list[float] | None:
        adjustments = [number for j in sorted(self.adjustments) for number in self.adjustments[j]]
        return [*sorted(self.profiles), *adjustments] or None

    def to_state(self) -> State:
        return {
            "profiles": [[j, profile.to_state()] for j, profile in self.profiles.items()],
            "fitted profiles": [[j, each.to_state()] for j, each in self.fitted_profiles.items()],
            "adjustments": [[j, list(numbers)] for j, numbers in self.adjustments.items()],
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(
            {j: Profile(**fields) for j, fields in state["profiles"]},
            {j: Profile(**fields) for j, fields in state["fitted profiles"]},
            {j: Adjustment(*numbers) for j, numbers in state["adjustments"]},
        )

    def describe(self, context: Context) -> list[str]:
        texts = {
            j: "the band widens and narrows over a cycle of "
            f"{duration(context.clock, profile.period)}"
            for j, profile in self.profiles.items()
        }
        return grouped_by_text(context, texts)


@torch.no_grad()
def _noise_variance(j: int, inputs: Array, context: Context) -> Array:
    """Return what the noise adds to the variance of channel j's predictions."""
    solver = context.exact_solver
    rows = solver._check_input(np.insert(context.clock.to_common(j, inputs), 0, j, 1))
    return np.asarray(solver.predictive_noise(rows).cpu().numpy())
