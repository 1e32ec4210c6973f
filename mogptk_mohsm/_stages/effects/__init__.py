"""Steps in a channel's level, and its responses to known drivers.

These form a parametric mean, which is subtracted before the GP sees a channel and added back to its
predictions. A driver is a covariate that the user named, a marker column such as a holiday flag, a
day of the calendar, or another channel that is complete.

    effect.py       one channel's mean, as saved numbers
    finding.py      the order in which drivers and steps are looked for
    calendar_days.py  days such as the first of the month, proposed by `calendar_scan.py`
    steps.py        steps in one channel, and `shared_steps.py` those of related channels
    selection.py    the features through which a driver acts, fitted by `regression.py`
    uncertainty.py  what all that adds to the bands
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import mogptk
import numpy as np

from ..._base.types import Array
from ..._kernels.mixtures import IndependentKernel
from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations, without_points
from ..._pipeline.predictive import Marginals, Predictor, Query
from ..._pipeline.stage import Part, Stage, State
from ..._pipeline.wording import duration, moments, short
from ..._tables.dataset.covariates import named_covariates
from ..outliers.screening import screened, without_suspects
from ..warping import Warping
from .calendar_days import PREFIX
from .drivers import Driver, driver_of, is_calendar_day
from .effect import Effect, EffectTransform
from .finding import Finder, check_covariates
from .steps import SIZE
from .uncertainty import UncertainEffects


@dataclass(frozen=True, eq=False)
class Effects(Stage):
    key = "effects"
    topic = "Effects"
    corrects_gaussian = True

    effects: dict[int, Effect]  # by channel
    looks_for_steps: bool  # also in the observations that `condition` brings
    robust: bool  # whether suspect readings are kept from the season finder
    # Only a model of format 3 sets this, to the readings that are kept from the drivers.
    # With None, all rejected readings are.
    non_driving_places: Array | None = None

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        if not data.is_time_series:
            return None
        check_covariates(context, data)
        is_searching = bool(context.switches.effects) and context.may_reshape
        if not (is_searching or named_covariates(context.dataset[0])):
            return None
        finder = _finder(context, screened(_unwarped(context), context)[1])
        effects = finder.drivers_and_steps(is_searching, _channels_are_coupled(context))
        _adopt_warpings(context, finder)
        return cls(effects, is_searching, bool(context.switches.robust))

    def refine(self, context: FitContext) -> Self:
        """Return the stage with the responses to other channels that beat the fitted kernel."""
        may_respond = self.looks_for_steps and _channels_are_coupled(context)
        if context.search.interrupted or not may_respond:
            return self
        finder = _finder(context, screened(_unwarped(context), context)[1])
        responses = finder.responses_to_channels(self.effects)
        if not responses:
            return self
        refined = replace(self, effects=finder.with_steps(self.effects | responses))
        _adopt_warpings(context, finder)
        context.put(Effects, refined)
        context.refit_inside(context, Effects)
        return refined

    def update(self, data: Observations, context: Context) -> Self:
        """Return the stage with the steps of these observations, and the same responses."""
        check_covariates(context, data)
        stage = self
        if self.non_driving_places is not None:
            stage = replace(self, non_driving_places=context.pipeline.rejected)
        if not self.looks_for_steps:
            return stage
        periods = without_suspects(_unwarped(context), self.robust, context.clock.calendar())[1]
        effects = _finder(context, periods).with_steps(self.effects)
        remainder = replace(stage, effects=effects).transform(data, context)
        level = context.solver.mean.level().numpy(force=True)
        for j, effect in effects.items():
            previous, values = self.effects.get(j, Effect()), remainder.series(j)[1]
            if effect.has_steps_of(previous):
                effects[j] = replace(previous, doubtful_steps=effect.doubtful_steps)
            elif len(values):
                # The offset is moved so that the median of what remains is the GP's constant mean.
                offset = effect.offset + float(np.median(values) - level[j])
                effects[j] = replace(effect, offset=offset)
        return replace(stage, effects=effects)

    def drivers(self, j: int, context: Context) -> dict[str, Driver]:
        """Return the series that act on channel j, by name."""
        if not self.effects[j].names:
            return {}
        hidden = self.non_driving_places
        dataset = without_points(
            context.dataset, context.pipeline.rejected if hidden is None else hidden
        )
        return {name: driver_of(dataset, context.clock, j, name) for name in self.effects[j].names}

    def driver_names(self, j: int) -> list[str]:
        names = self.effects[j].names if j in self.effects else []
        return [name for name in names if not is_calendar_day(name)]

    def transform(self, data: Observations, context: Context) -> Observations:
        y, known_variance = data.y.copy(), data.known_variance.copy()
        for j, effect in self.effects.items():
            rows, drivers = data.channel == j, self.drivers(j, context)
            y[rows] -= effect.total(drivers, data.time[rows])
            known_variance[rows] += effect.lift_variance(drivers, data.time[rows])
        return data._replace(y=y, known_variance=known_variance)

    def channel_transforms(self, j: int, context: Context) -> list[mogptk.TransformBase]:
        if j not in self.effects:
            return []
        return [EffectTransform(self.effects[j], self.drivers(j, context), context.clock, j)]

    def signature(self) -> list[list[float]]:
        """Return each channel, the code −1 for an effect, and the sizes of weights and steps."""
        return [
            [j, -1, np.abs(effect.weights).sum(), np.abs(effect.steps[:, SIZE]).sum(), 0]
            for j, effect in sorted(self.effects.items())
            if effect.features or len(effect.steps) or effect.offset
        ]

    def _with_uncertainty(self, inner: Predictor, context: Context) -> Predictor:
        drivers = {j: self.drivers(j, context) for j in self.effects}
        return UncertainEffects(inner, self.effects, drivers, context) if self.effects else inner

    def inverse_transform(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Marginals]:
        return super().inverse_transform(self._with_uncertainty(inner, context), query, context)

    def inverse_transform_draws(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Array]:
        uncertain = self._with_uncertainty(inner, context)
        return super().inverse_transform_draws(uncertain, query, context)

    def to_state(self) -> State:
        return vars(self) | {"effects": [[j, e.to_state()] for j, e in self.effects.items()]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        effects = {j: Effect.from_state(fields) for j, fields in state["effects"]}
        return replace(cls(**state), effects=effects)

    def parts(self, j: int, times: Array, context: Context) -> list[Part]:
        if j not in self.effects:
            return []
        effect = self.effects[j]
        parts = [Part("level", None, effect.level(times))]
        parts += [Part("season", period, wave) for period, wave in effect.seasons(times).items()]
        for name, driver in self.drivers(j, context).items():
            parts.append(Part("response", name, effect.driven({name: driver}, times)))
        return parts

    def component_rows(self, context: Context) -> list[dict[str, Any]]:
        rows = []
        for j, effect in sorted(self.effects.items()):
            for response in effect.responses(self.drivers(j, context)):
                rows.append({"channel": j, **response._asdict()})
            for _, first_time_after, size in effect.steps:
                rows.append(
                    {"channel": j, "kind": "step", "center": first_time_after, "gain": size}
                )
        return rows

    def describe(self, context: Context) -> list[str]:
        phrases = [
            f"{short(name)} is a known driver" for name in named_covariates(context.dataset[0])
        ]
        scales = context.data_scales() if self.effects else np.zeros(0)
        for row in self.component_rows(context):
            name, gain = short(context.labels[row["channel"]]), row["gain"] * scales[row["channel"]]
            if row["kind"] == "step":
                (when,) = moments(context, context.clock.dates(np.array([row["center"]])))
                phrases.append(f"{name} steps by {gain:+.3g} at {when}")
                continue
            if is_calendar_day(row["driver"]):
                phrases.append(
                    f"{name} moves by {gain:+.3g} on {row['driver'].removeprefix(PREFIX)}"
                )
                continue
            phrase = f"{name} responds to {short(row['driver'])} by {gain:+.3g}"
            if row["time_constant"]:
                phrase += f" over {duration(context.clock, row['time_constant'])}"
            phrases.append(phrase)
        return phrases


def _channels_are_coupled(context: Context) -> bool:
    return not isinstance(context.solver.kernel, IndependentKernel)


def _unwarped(context: Context) -> Observations:
    return context.seen_outside(Warping, Effects)


def _finder(context: Context, periods: dict[float, bool]) -> Finder:
    warping = context.pipeline.get(Warping)
    return Finder(context, _unwarped(context), dict(warping.warpings) if warping else {}, periods)


def _adopt_warpings(context: FitContext, finder: Finder) -> None:
    """Drop the warpings that were chosen only because an effect looked like growing variation."""
    if context.pipeline.get(Warping) is not None:
        context.put(Warping, Warping(finder.warpings) if finder.warpings else None)
