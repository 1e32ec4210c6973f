"""What the effects add to a prediction's uncertainty.

The weights are estimates, and a day of the calendar may not bring the same lift each time.
A step in a gap has no known time, and further steps may have gone
unseen. A neighbour's step may or may not be shared. A driver may be unknown, or far outside the
range on which the response to it was learned.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import torch

from ..._base.errors import holding_warnings, warn
from ..._base.sampling import distances_to_sides
from ..._base.types import Array
from ..._pipeline.context import Context
from ..._pipeline.observations import Observations
from ..._pipeline.predictive import Correction, Marginals, Predictor, Query, standard_normal
from ..._pipeline.wording import counted, moments, number
from ..._tables.dataset.covariates import named_covariates
from .drivers import Driver, design_matrix
from .effect import Effect, share_taken
from .regression import FOLDS
from .smoothing import bridged, correlation_length
from .steps import FIRST_AFTER, NEIGHBOUR, NET_VOTES, SIZE

# So many draws stand for a driver where it is unknown. Each has an antithetic twin, so that
# their mean is exact.
_DRIVER_DRAWS = 64
# A doubtful step adds this share of its size to the sd, so that the band holds both outcomes. That
# is at most so many of the channel's ranges, and shrinks by this factor with each vote of a
# majority.
_DOUBT_SHARE = 0.55
_MAX_DOUBT_RANGES = 3.0
_DOUBT_PER_VOTE = 0.25
# A driver is unfamiliar beyond this share of its learned range, on either side of it.
_FENCE = 0.75

# This holds a driving channel's unknown times and its draws (times, draws) there, by its name.
DriverDraws: TypeAlias = dict[str, tuple[Array, Array]]


class _ChannelUncertainty:
    """The uncertainty of channel j's effect at the times that are asked for."""

    def __init__(
        self, j: int, effect: Effect, drivers: dict[str, Driver], times: Array, context: Context
    ) -> None:
        self.j, self.effect, self.drivers = j, effect, drivers
        self.times, self.context = times, context
        known_times, remainder = Observations.held_by(context.solver).series(j)
        self.known_times, first = np.unique(known_times, return_index=True)
        self.remainder = remainder[first]
        # Channels that drive this one are predicted where they are unknown. Other drivers are not.
        self.modelled = [n for n, d in drivers.items() if n in context.labels and not d.is_marker]
        for name in drivers:
            if name not in self.modelled:
                self._check_is_known(name)

    def _check_is_known(self, name: str) -> None:
        driver, label = self.drivers[name], self.context.labels[self.j]
        unknown = self.times[driver.lacks(self.times)]
        if not len(unknown):
            return
        ahead = unknown[unknown > max(driver.times[-1], self.known_times.max(initial=-np.inf))]
        if len(ahead) and name in named_covariates(self.context.dataset[self.j]):
            dates = self.context.clock.dates(np.array([driver.times[-1], ahead.max()]))
            last, wanted = (
                str(t.astype("M8[s]")) if t.dtype.kind == "M" else f"{t:g}" for t in dates
            )
            raise ValueError(
                f"the covariate {name!r} is known up to {last}, and {label!r} is asked for up "
                f"to {wanted}. Give its future values: in further rows of the table, beside the "
                "times to predict at, or as forecast(covariates=)"
            )
        guess = "fades to its usual value" if driver.is_marker else "is interpolated"
        warn(
            f"{name!r} drives {label!r}, and is unknown at {len(unknown):,} of the times asked "
            f"for. There it {guess}, and the band does not allow for that"
        )

    @cached_property
    def _bordering_times(self) -> Array:
        """Return the times of the readings on either side of those asked for."""
        following = np.searchsorted(self.known_times, self.times)
        places = np.union1d(following - 1, following)
        return self.known_times[places[(places >= 0) & (places < len(self.known_times))]]

    def _left_after_interpolation(self, errors: Array) -> Array:
        """Return the errors at the times asked for, less the part that the GP absorbs.

        `errors` begins with those at the bordering readings, which the GP has seen as part of the
        data. Their AR(1) interpolation into the gaps stands for what it makes of them.
        """
        at_borders, at_times = np.split(errors, [len(self._bordering_times)])
        if not len(at_borders):
            return at_times
        lengthscale = correlation_length(self.known_times, self.remainder)
        return at_times - bridged(self._bordering_times, at_borders, self.times, lengthscale)

    def weight_errors(self) -> Array:
        """Return L (times, FOLDS), where L Lᵀ is the jackknife covariance due to the weights."""
        weights = self.effect.weights
        deviations = (weights[:, 1:] - weights[:, :1]) * np.sqrt(1.0 - 1.0 / FOLDS)
        times = np.append(self._bordering_times, self.times)
        features = design_matrix(self.drivers, self.effect.features, times)
        return self._left_after_interpolation(features @ deviations)

    def driver_errors(self, draws: DriverDraws, count: int) -> Array:
        """Return the response (times, draws) to the drawn drivers, less that to their guess."""
        times = np.append(self._bordering_times, self.times)
        errors = np.zeros((len(times), count))
        for feature, weight in zip(self.effect.features, self.effect.weights[:, 0], strict=True):
            if feature.driver in draws:
                driver, (unknown, values) = self.drivers[feature.driver], draws[feature.driver]
                first = max(np.searchsorted(driver.times, unknown[0]) - 1, 0)
                grid = np.union1d(driver.times[first:], unknown)
                deviations = np.zeros((len(grid), count))
                guess = driver.guessed(feature, unknown)
                deviations[np.searchsorted(grid, unknown)] = feature.of(values) - guess
                errors += weight * feature.filtered(grid, deviations, times)
        return self._left_after_interpolation(errors)

    def step_variance(self) -> Array:
        """Return the variance from not knowing when in a gap a step was, and from unseen steps."""
        steps, variance = self.effect.steps, np.zeros(len(self.times))
        for step in steps:
            chance = share_taken(step, self.times)
            variance += step[SIZE] ** 2 * chance * (1.0 - chance)
        if len(steps) < 2 or len(self.known_times) < 2:  # A single step has no rate.
            return variance
        rate = (len(steps) - 1) / np.ptp(self.known_times)
        before, after = distances_to_sides(self.known_times, self.times)
        # An unseen level takes a step on each side of the time, and steps are a Poisson process.
        chance = np.expm1(-rate * before) * np.expm1(-rate * after)
        levels = np.append(0.0, steps[:, SIZE].cumsum())
        variance_between_levels = 2.0 * levels.var()
        return np.asarray(variance + chance * variance_between_levels)

    def lift_variance(self) -> Array:
        return self.effect.lift_variance(self.drivers, self.times)

    def fault_variance(self) -> Array:
        """Return the variance that allows for faulty neighbours and drivers, and warn of them."""
        return self._variance_of_doubtful_steps() + self._variance_of_unfamiliar_drivers()

    def _variance_of_doubtful_steps(self) -> Array:
        doubtful, variance = self.effect.doubtful_steps, np.zeros(len(self.times))
        if not len(doubtful) or not len(self.known_times):
            return variance
        # A step counts where it lies between a time and the channel's last reading, or its first.
        anchors = self.known_times[(np.searchsorted(self.known_times, self.times) - 1).clip(0)]
        for neighbour in np.unique(doubtful[:, NEIGHBOUR]).astype(int):
            steps = doubtful[doubtful[:, NEIGHBOUR] == neighbour]
            shares = np.array([share_taken(s, self.times) - share_taken(s, anchors) for s in steps])
            sd = _DOUBT_SHARE * np.abs(steps[:, SIZE] @ shares)
            sd = np.minimum(sd, _MAX_DOUBT_RANGES * np.ptp(self.remainder))
            majority = np.where(shares != 0, np.abs(steps[:, NET_VOTES, None]), np.inf).min(0)
            variance += (sd * _DOUBT_PER_VOTE**majority) ** 2
            not_followed = steps[(steps[:, NET_VOTES] <= 0) & shares.any(1)]
            if len(not_followed):
                (when,) = moments(
                    self.context, self.context.clock.dates(not_followed[:1, FIRST_AFTER])
                )
                label = self.context.labels[self.j]
                warn(
                    f"{self.context.labels[neighbour]!r} jumps to a new level at {when}, while "
                    f"{label!r} is unknown. Nothing shows that {label!r} jumped too, so its "
                    "prediction does not, and its band is wider"
                )
        return variance

    def _variance_of_unfamiliar_drivers(self) -> Array:
        variance = np.zeros(len(self.times))
        for name, (lowest, highest) in self.effect.driver_ranges.items():
            driver = self.drivers.get(name)
            if driver is None or driver.is_text:
                continue
            familiar = driver.values.clip(lowest, highest)
            is_far = np.abs(driver.values - familiar) > _FENCE * (highest - lowest)
            if not is_far.any():
                continue
            held = replace(driver, values=np.where(is_far, familiar, driver.values))
            responses = [self.effect.driven({name: each}, self.times) for each in (driver, held)]
            # The band reaches back to the response at the edge of the learned range.
            sd = np.abs(responses[0] - responses[1]) / 2
            variance += sd**2
            affected = np.sum(sd > 0.1 * np.std(self.remainder)) if len(self.remainder) else 0
            if affected:
                warn(
                    f"{name!r} drives {self.context.labels[self.j]!r}, and goes far outside the "
                    f"range from {number(lowest)} to {number(highest)} on which that was learned. "
                    f"The band is wider at {counted(affected, 'time')}"
                )
        return variance


@dataclass(frozen=True)
class UncertainEffects:
    """A predictor of what the effects leave, which also allows for their errors."""

    inner: Predictor
    effects: dict[int, Effect]
    drivers: dict[int, dict[str, Driver]]
    context: Context

    def marginals(self, query: Query) -> list[Marginals]:
        channels, marginals = self._channels(query), self.inner.marginals(query)
        driver_draws = self._antithetic_draws(self._unknown_driver_inputs(channels))
        for j, channel in channels.items():
            shift: Array | float = 0.0
            variance = channel.step_variance() + np.square(channel.weight_errors()).sum(1)
            if not query.latent:
                variance += channel.lift_variance()
            if driver_draws.keys() & channel.modelled:
                errors = channel.driver_errors(driver_draws, 2 * _DRIVER_DRAWS)
                shift, variance = errors.mean(1), variance + errors.var(1)
            correction = Correction(shift, variance, channel.fault_variance())
            marginals[j] = marginals[j].corrected(correction, query.band)
        return marginals

    def draws(self, query: Query) -> list[Array]:
        if query.prior:
            return self.inner.draws(query)
        channels = self._channels(query)
        unknown = self._unknown_driver_inputs(channels)
        # The drivers are drawn jointly with the channels that are asked for.
        inputs = [np.vstack(both) for both in zip(query.inputs, unknown, strict=True)]
        joint = self.inner.draws(query._replace(inputs=inputs))
        draws = [values[: len(x)] for values, x in zip(joint, query.inputs, strict=True)]
        of_drivers = [values[len(x) :] for values, x in zip(joint, query.inputs, strict=True)]
        driver_draws = self._in_data_units(unknown, of_drivers)
        for j, channel in channels.items():
            gap = np.unique(channel.known_times.searchsorted(channel.times), return_inverse=True)[1]
            sd = np.sqrt(channel.step_variance() + channel.fault_variance())
            draws[j] += sd[:, None] * standard_normal(gap.max() + 1, query.draw_count)[gap]
            draws[j] += channel.weight_errors() @ standard_normal(FOLDS, query.draw_count)
            draws[j] += channel.driver_errors(driver_draws, query.draw_count)
            if len(channel.effect.lift_variances) and not query.latent:
                lift_sd = np.sqrt(channel.lift_variance())
                draws[j] += lift_sd[:, None] * standard_normal(*draws[j].shape)
        return draws

    def _channels(self, query: Query) -> dict[int, _ChannelUncertainty]:
        return {
            j: _ChannelUncertainty(
                j, effect, self.drivers[j], self.context.times(j, query.inputs[j]), self.context
            )
            for j, effect in self.effects.items()
            if len(query.inputs[j])
        }

    def _unknown_driver_inputs(self, channels: dict[int, _ChannelUncertainty]) -> list[Array]:
        """Return for each channel the inputs at which it drives one of these, and is unknown."""
        inputs = [np.zeros((0, 1))] * self.context.channel_count
        times = np.hstack([[], *(channel.times for channel in channels.values())])
        for channel in channels.values():
            for name in channel.modelled:
                i = self.context.labels.index(name)
                unknown = channel.drivers[name].unknown_times(times)
                inputs[i] = self.context.clock.to_channel(i, unknown[:, None])
        return inputs

    def _in_data_units(self, inputs: list[Array], draws: list[Array]) -> DriverDraws:
        converted = {}
        for i, x in enumerate(inputs):
            if len(x):
                backward = self.context.pipeline.transformer(i, self.context).backward
                values = np.column_stack([backward(draw, x) for draw in draws[i].T])
                converted[self.context.labels[i]] = self.context.times(i, x), values
        return converted

    def _antithetic_draws(self, inputs: list[Array]) -> DriverDraws:
        if not any(len(x) for x in inputs):
            return {}
        query = Query(inputs, draw_count=_DRIVER_DRAWS)
        # A fixed seed makes predictions repeatable, and the user's random state is left alone.
        with torch.random.fork_rng(devices=[]), holding_warnings():
            torch.default_generator.manual_seed(0)
            draws, marginals = self.inner.draws(query), self.inner.marginals(query)
        antithetic = [
            np.hstack([values, 2 * marginal.mean[:, None] - values])
            for values, marginal in zip(draws, marginals, strict=True)
        ]
        return self._in_data_units(inputs, antithetic)
