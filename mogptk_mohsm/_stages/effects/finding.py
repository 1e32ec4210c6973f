"""Deciding on each channel's effect: covariates and markers first, then steps, then responses."""

from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.stats import norm

from ..._base.errors import warn
from ..._base.sampling import sampling_step
from ..._base.types import Array
from ..._pipeline.context import Context
from ..._pipeline.observations import Observations
from ..._tables.dataset.covariates import covariates_of, named_covariates
from ..._validation.design import Design
from ..._validation.held_out import FixedProcess, Neighbourhoods, cross_validate
from ..._validation.paired_test import block_means, improves
from ..._validation.splitters import GAP, UNSCORED, Fold
from ..warping.box_cox import BoxCox
from ..warping.choosing import choose_warpings
from . import selection
from .calendar_scan import CalendarScan
from .drivers import (
    BY_TIME_OF_DAY,
    Driver,
    Feature,
    design_matrix,
    driver_of,
    lacks_reading,
    local_times,
    slots_per_day,
)
from .effect import Effect
from .regression import FOLDS, Regression
from .selection import Fit
from .shared_steps import find_steps
from .smoothing import bridged, correlation_length, high_pass
from .steps import FIRST_AFTER

EffectsByChannel: TypeAlias = dict[int, Effect]
Drivers: TypeAlias = dict[str, Driver]

_MIN_READINGS = 20
# A driver may be unknown at this share of a channel's readings, and of its gaps.
_MAX_UNKNOWN_SHARE = 0.05
# A response to another channel is looked for if the gaps are so many of that channel's steps long.
_MIN_GAP_STEPS = 8
_MAX_CHANNEL_DRIVERS = 6
# A response in time must save these shares of the error: first of a static regression, which is
# cheap to check, and then of the fitted kernel.
_MIN_GAIN_OVER_STATIC = 0.2
_MIN_GAIN_OVER_KERNEL = 0.1
_MAX_HARMONICS = 100
# A channel drives another only if it stays within this share of its range beyond the learned one.
_MAX_EXTRAPOLATION = 0.25
# Days of the calendar are looked for in readings at most so many days apart.
_MAX_CALENDAR_STEP = 1.5
# A calendar day's lift varies if its residuals exceed the usual size by so many standard errors.
_MIN_LIFT_SCATTER_SCORE = 3.5


def check_covariates(context: Context, data: Observations) -> None:
    """Refuse, or warn of, a named covariate that is unknown at many of the training times."""
    unknown_shares: dict[str, float] = {}
    for j, channel in enumerate(context.dataset):
        times = data.time[data.channel == j]
        for name in named_covariates(channel) if len(times) else ():
            share = driver_of(context.dataset, context.clock, j, name).lacks(times).mean()
            unknown_shares[name] = max(unknown_shares.get(name, 0.0), share)
    for name, share in unknown_shares.items():
        fact = f"the covariate {name!r} is unknown at {share:.0%} of a channel's training times"
        if share > 0.5:
            raise ValueError(f"{fact}. Give its values there, or model it as a channel")
        if share > _MAX_UNKNOWN_SHARE:
            warn(f"{fact}, and is interpolated there")


def _values_at_readings(driver: Driver, regression: Regression) -> Array:
    """Return the driver's values while the regressed channel was observed."""
    return driver.values[~lacks_reading(np.unique(regression.times), regression.step, driver.times)]


def _lift_variances(effect: Effect, drivers: Drivers, regression: Regression) -> Array:
    """Return `Effect.lift_variances`. They rest on medians, so that a wild reading remains one."""
    rows = [row for row, feature in enumerate(effect.features) if feature.is_calendar]
    if not rows:
        return np.zeros((0, 2))
    times, variances = regression.times, []
    residuals = regression.anomalies(regression.readings - effect.driven(drivers, times))
    sizes = np.abs(high_pass(times, residuals[:, None], regression.gap)[:, 0]) / norm.ppf(0.75)
    usual = np.median(sizes)
    for row in rows:
        feature = effect.features[row]
        marked = sizes[drivers[feature.driver].acting(feature, times) > 0]
        if len(marked) and np.median(marked) > usual * (
            1 + _MIN_LIFT_SCATTER_SCORE / len(marked) ** 0.5
        ):
            variances.append([row, np.median(marked) ** 2 - usual**2])
    return np.reshape(variances, (-1, 2))


def _as_effect(drivers: Drivers, regression: Regression, fit: Fit) -> Effect:
    effect = Effect(fit.features, np.column_stack(fit.solution[:2]))
    effect = replace(effect, lift_variances=_lift_variances(effect, drivers, regression))
    numeric = {name: driver for name, driver in drivers.items() if not driver.is_marker}
    if not numeric:
        return effect
    seen = {name: _values_at_readings(driver, regression) for name, driver in numeric.items()}
    ranges = {name: [float(v.min()), float(v.max())] for name, v in seen.items() if len(v)}
    waves = regression.waves_in(regression.y - effect.driven(drivers, regression.times))
    return replace(effect, waves=waves, driver_ranges=ranges)


class Finder:
    """The search for effects in a time series' accepted readings, which are not yet warped.

    `warpings` loses those that an effect makes needless. `periods` are those of `find_periods`.
    """

    def __init__(
        self,
        context: Context,
        data: Observations,
        warpings: dict[int, BoxCox],
        periods: dict[float, bool],
    ) -> None:
        self.context, self.data, self.warpings, self.periods = context, data, warpings, periods
        self.labels, self.dataset = context.labels, context.accepted_dataset()
        self.series = [data.series(j) for j in range(context.channel_count)]
        self._gaps: dict[int, tuple[Array, float]] = {}

    def drivers_and_steps(self, is_searching: bool, are_coupled: bool) -> EffectsByChannel:
        """Return all effects that need no fitted kernel. Without a search, only named ones."""
        effects = self._effects_of_columns(is_searching, are_coupled, {})
        if not is_searching:
            return effects
        effects = self.with_steps(effects)
        stepping = {j: effect for j, effect in effects.items() if len(effect.steps)}
        if not stepping:
            return effects
        self._drop_warpings_due_to_steps(stepping)
        # The drivers' weights are fitted again, now beside the levels.
        return self.with_steps(self._effects_of_columns(is_searching, are_coupled, stepping))

    def with_steps(self, effects: EffectsByChannel) -> EffectsByChannel:
        """Return the effects with the steps of the readings, which leave each mean as it was."""
        remainders, updated = [], dict(effects)
        for j, (times, y) in enumerate(self.series):
            effect = effects.get(j, Effect())
            drivers = {name: self._driver(j, name) for name in effect.names}
            responses = effect.total(drivers, times) - effect.level(times)
            remainders.append((times, self.warpings.get(j, BoxCox()).forward(y) - responses))
        for j, found in enumerate(find_steps(remainders, max(self.periods, default=0.0))):
            effect = effects.get(j, Effect())
            step_sets = found.steps, found.doubtful_steps, effect.steps, effect.doubtful_steps
            if len(found.times) and any(map(len, step_sets)):
                effect = replace(
                    effect, steps=found.steps, doubtful_steps=found.doubtful_steps, offset=0.0
                )
                updated[j] = replace(effect, offset=-float(effect.level(found.times).mean()))
        return updated

    def responses_to_channels(self, effects: EffectsByChannel) -> EffectsByChannel:
        """Return new effects for the channels whose long gaps a response to others fills best."""
        responding: EffectsByChannel = {}
        for j, label in enumerate(self.labels):
            # A channel either drives or responds, so that no prediction needs another's.
            if any(label in effect.names for effect in responding.values()):
                continue
            excluded = {self.labels[i] for i in responding}
            effect = self._response(j, effects.get(j, Effect()), excluded)
            if effect is not None:
                responding[j] = effect
        return responding

    # The drivers

    def _driver(self, j: int, name: str) -> Driver:
        return driver_of(self.dataset, self.context.clock, j, name)

    @cached_property
    def _channel_drivers(self) -> Drivers:
        if len(self.labels) < 2 or len(set(self.labels)) < len(self.labels):
            return {}
        return {name: self._driver(j, name) for j, name in enumerate(self.labels)}

    def _wanted(self, j: int) -> tuple[Array, float]:
        """Return the times at which channel j is wanted and unknown, and a gap's usual length."""
        if j not in self._gaps:
            channel, known = self.context.dataset[j], np.unique(self.series[j][0])
            asked = [self.context.times(j, X) for X in (channel.X, channel.get_prediction_data())]
            # A rejected reading may have a stray time, and so tells nothing of the gaps.
            asked[0] = asked[0][~channel.mask]
            wanted = np.unique(np.hstack([*asked, self.data.time]))
            missing = wanted[lacks_reading(known, sampling_step(known), wanted)]
            intervals = np.diff(np.hstack([wanted[0], known, wanted[-1]]))
            lengths = intervals[np.searchsorted(known, missing)]
            self._gaps[j] = missing, float(np.median(lengths)) if len(missing) else 0.0
        return self._gaps[j]

    def _usable(self, j: int, drivers: Drivers) -> Drivers:
        """Return the drivers that vary, and are known wherever channel j is observed or wanted."""

        def is_usable(driver: Driver) -> bool:
            needed = [times for times in (self._wanted(j)[0], self.series[j][0]) if len(times)]
            is_known = all(driver.lacks(times).mean() <= _MAX_UNKNOWN_SHARE for times in needed)
            return is_known and len(driver.distinct[0]) > 1

        others = {name: driver for name, driver in drivers.items() if name != self.labels[j]}
        return {name: driver for name, driver in others.items() if is_usable(driver)}

    # The regressions

    def _regression(self, j: int, warping: BoxCox | None, effect: Effect | None) -> Regression:
        times, y = self.series[j]
        calendar = [p for p in self.context.clock.calendar() if 2 * p < np.ptp(times)]
        periods, step = dict.fromkeys(calendar, False) | self.periods, sampling_step(times)
        affordable = min(len(times) // 8 // max(len(periods), 1), _MAX_HARMONICS)
        harmonics = {
            period: min(
                int(period / step / 2 + 0.01), affordable, _MAX_HARMONICS if is_season else 2
            )
            for period, is_season in periods.items()
        }
        y, step_times = (warping or BoxCox()).forward(y), (effect or Effect()).steps[:, FIRST_AFTER]
        return Regression(times, y, self._wanted(j)[1], harmonics, step_times)

    def _best_fit(self, j: int, drivers: Drivers, steps: Effect | None) -> tuple[Regression, Fit]:
        """Return the best fit of channel j, and drop its warping if the fit is likelier without.

        A driver's lift may have passed for variation that grows with the level.
        """
        candidates = []
        for warping in [self.warpings[j], None] if j in self.warpings else [None]:
            regression = self._regression(j, warping, steps)
            fit = selection.best_fit(regression, drivers)
            log_slope = np.log((warping or BoxCox()).slope(self.series[j][1])).mean()
            candidates.append((fit.solution.log_error - log_slope, warping, regression, fit))
        _, warping, regression, fit = min(candidates, key=lambda candidate: candidate[0])
        if warping is None:
            self.warpings.pop(j, None)
        return regression, fit

    def _drop_warpings_due_to_steps(self, stepping: EffectsByChannel) -> None:
        """Drop the warpings that only shrink a step, and those chosen to match such a warping."""
        needless = [
            j
            for j, effect in stepping.items()
            if j in self.warpings and not effect.features and not self._warping_steadies(j, effect)
        ]
        for j in needless:
            del self.warpings[j]
        others = self.warpings.keys() - stepping.keys()
        if needless and others:
            steady = self.data.take(~np.isin(self.data.channel, list(stepping)))
            seasons = [period for period, is_season in self.periods.items() if is_season]
            is_free = [j in others for j in range(len(self.series))]
            confirmed = choose_warpings(steady, is_free, max(seasons, default=0.0))
            for j in others - confirmed.keys():
                del self.warpings[j]

    def _warping_steadies(self, j: int, effect: Effect) -> bool:
        """Return whether channel j's warping makes its changes between the steps likelier."""
        (times, y), warping = self.series[j], self.warpings[j]
        is_between_steps = np.diff(effect.level(times)) == 0.0
        plain, warped = (
            np.square(np.diff(values)[is_between_steps]).sum() for values in (y, warping.forward(y))
        )
        return bool(warped < plain * np.exp(2.0 * np.log(warping.slope(y)).mean()))

    def _effects_of_columns(
        self, tries_markers: bool, are_coupled: bool, stepping: EffectsByChannel
    ) -> EffectsByChannel:
        """Return the effects of the named covariates, and of the markers that help."""
        effects, marker_channels = {}, {}
        if tries_markers and are_coupled:
            marker_channels = {n: d for n, d in self._channel_drivers.items() if d.is_marker}
        for j, channel in enumerate(self.context.dataset):
            names = [name for name, column in covariates_of(channel).items() if len(column)]
            columns = {name: self._driver(j, name) for name in names}
            drivers = {name: columns[name] for name in named_covariates(channel) if name in columns}
            time_count = len(np.unique(self.series[j][0]))
            if drivers and time_count < 2 * FOLDS:
                raise ValueError(
                    f"channel {self.labels[j]!r} needs {2 * FOLDS} training times or more to learn "
                    "what the covariates do"
                )
            if (
                tries_markers
                and time_count >= _MIN_READINGS
                and self.labels[j] not in marker_channels
            ):
                offered = (columns | marker_channels).items()
                markers = self._usable(
                    j, {n: d for n, d in offered if d.is_marker and n not in drivers}
                )
                if markers:
                    regression = self._regression(j, self.warpings.get(j), stepping.get(j))
                    drivers = selection.forward_selection(
                        regression, drivers, markers, selection.static_fit
                    )
                drivers = self._with_calendar_days(j, drivers, stepping.get(j))
            if selection.static_features(drivers):
                effects[j] = _as_effect(drivers, *self._best_fit(j, drivers, stepping.get(j)))
        return effects

    # Days of the calendar

    @cached_property
    def _calendar_scan(self) -> CalendarScan:
        ends = np.array([self.data.time.min(), self.data.time.max()])
        return CalendarScan(local_times(self.dataset, self.context.clock, ends))

    def _with_calendar_days(self, j: int, drivers: Drivers, steps: Effect | None) -> Drivers:
        """Return the drivers, and the days of the calendar that lower channel j's error further."""
        (times, y), clock = self.series[j], self.context.clock
        if not clock.calendar() or sampling_step(times) > _MAX_CALENDAR_STEP * clock.calendar()[0]:
            return drivers
        warping, slot_count = self.warpings.get(j, BoxCox()), slots_per_day(clock, times)
        local = local_times(self.dataset, clock, times)
        names = self._calendar_scan.proposals(local, warping.forward(y), slot_count)
        if not names:
            return drivers
        regression = self._regression(j, warping, steps)
        suffixes = ["", BY_TIME_OF_DAY] if slot_count > 1 else [""]
        # A wild reading on one of the days would otherwise fail the paired test for all of them.
        finest = drivers | {
            name + suffixes[-1]: self._driver(j, name + suffixes[-1]) for name in names
        }
        regression.winsorise(design_matrix(finest, selection.static_features(finest), times))
        for name in names:
            alternatives = {name + suffix: self._driver(j, name + suffix) for suffix in suffixes}
            drivers = selection.with_simplest_that_helps(regression, drivers, alternatives)
        return drivers

    # Responses to other channels

    def _candidate_channels(self, j: int, excluded: set[str]) -> Drivers:
        """Return the channels that could drive channel j through its gaps."""
        times = self.series[j][0]
        if len(self.labels) < 2 or len(np.unique(times)) < _MIN_READINGS:
            return {}
        wanted, gap = self._wanted(j)
        if gap < 2 * sampling_step(times):
            return {}
        fine_enough = {
            name: driver
            for name, driver in self._channel_drivers.items()
            if name not in excluded and gap > _MIN_GAP_STEPS * driver.step and not driver.is_marker
        }
        usable = self._usable(j, fine_enough)
        return {n: driver for n, driver in usable.items() if _stays_familiar(driver, times, wanted)}

    def _response(self, j: int, effect: Effect, excluded: set[str]) -> Effect | None:
        """Return channel j's effect with responses to other channels, if those beat the kernel."""
        candidates = self._candidate_channels(j, excluded)
        if not candidates:
            return None
        regression = self._regression(j, self.warpings.get(j), effect)
        given = {name: self._driver(j, name) for name in effect.names}
        candidates = _most_correlated(regression, candidates)
        static = selection.static_fit(regression, given | candidates).solution
        dynamic = selection.dynamic_fit(regression, given | candidates).solution
        if dynamic.log_error > static.log_error + np.log1p(-_MIN_GAIN_OVER_STATIC):
            return None
        drivers = selection.forward_selection(regression, given, candidates, selection.dynamic_fit)
        if len(drivers) == len(given):
            return None
        fit = selection.best_fit(regression, drivers)
        if not self._beats_kernel(j, regression, drivers, fit):
            return None
        if j in self.warpings:
            regression, fit = self._best_fit(j, drivers, effect)
        features = [
            feature if feature.driver in given else _limited(feature, drivers, regression)
            for feature in fit.features
        ]
        return replace(_as_effect(drivers, regression, fit), features=features)

    def _kernel_errors(self, j: int, regression: Regression) -> Array:
        """Return the fitted kernel's errors at channel j's readings, in the regression's folds."""
        solver = self.context.exact_solver
        held, process = Observations.held_by(solver), FixedProcess.of(solver)
        design = Design(held.channel, held.X[:, 1:], self.context.channel_count)
        neighbourhoods = Neighbourhoods(design, process.terms, reach=2.0)
        fold_of_point, errors = np.full(len(design), -1), np.zeros(len(design))
        fold_of_point[held.rows_in_order(j)] = regression.fold
        for number in range(FOLDS):
            hidden = fold_of_point == number
            blocks = neighbourhoods.cover(Fold(hidden, np.where(hidden, GAP, UNSCORED)))
            points = np.concatenate([block.points for block in blocks])
            errors[points] = np.concatenate(cross_validate(process, blocks).errors)
        return errors[held.rows_in_order(j)]

    def _beats_kernel(self, j: int, regression: Regression, drivers: Drivers, fit: Fit) -> bool:
        """Return whether a fit, with its residuals bridged, fills held-out blocks better."""
        times, errors = regression.times, np.zeros(len(regression.times))
        fitted = design_matrix(drivers, fit.features, times) @ fit.solution.fold_weights
        for number, residuals in enumerate(regression.anomalies(regression.y[:, None] - fitted).T):
            hidden, lengthscale = regression.fold == number, correlation_length(times, residuals)
            bridge = bridged(times[~hidden], residuals[~hidden, None], times[hidden], lengthscale)
            errors[hidden] = residuals[hidden] - bridge[:, 0]
        ours, kernels = (
            np.log(block_means(np.abs(each)) + 1e-300)
            for each in (errors, self._kernel_errors(j, regression))
        )
        return improves(ours, kernels, _MIN_GAIN_OVER_KERNEL)


def _most_correlated(regression: Regression, candidates: Drivers) -> Drivers:
    """Return the few candidates that, through some filter, are most like the regressed channel."""
    if len(candidates) <= _MAX_CHANNEL_DRIVERS:
        return candidates
    target = regression.anomalies(regression.y)

    def likeness(name: str) -> float:
        drivers, line = {name: candidates[name]}, candidates[name].features()[:1]
        features = line + selection.filter_bank(regression, drivers, line)
        columns = regression.anomalies(design_matrix(drivers, features, regression.times))
        return float(np.max(np.abs(target @ columns) / (np.linalg.norm(columns, axis=0) + 1e-300)))

    names = sorted(candidates, key=likeness, reverse=True)[:_MAX_CHANNEL_DRIVERS]
    return {name: candidates[name] for name in names}


def _stays_familiar(driver: Driver, learned_times: Array, wanted_times: Array) -> bool:
    """Return whether a driver keeps near the values from which a response to it is learned."""
    learned = np.interp(learned_times, driver.times, driver.values)
    needed = np.interp(wanted_times, driver.times, driver.values)
    excess = np.maximum(needed - learned.max(), learned.min() - needed)
    return bool(np.mean(excess > _MAX_EXTRAPOLATION * np.ptp(learned)) <= _MAX_UNKNOWN_SHARE)


def _limited(feature: Feature, drivers: Drivers, regression: Regression) -> Feature:
    """Return the feature held to twice the size that it had while its weight was learned."""
    seen = feature.of(_values_at_readings(drivers[feature.driver], regression))
    return feature._replace(limit=2.0 * float(np.abs(seen).max(initial=0.0)))
