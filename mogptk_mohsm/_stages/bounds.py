"""The floor and the ceiling that each channel's predictions keep to.

The user may state them. Otherwise a channel that is never negative gets a floor at zero, and a
lowest or highest value on which the readings pile up is a bound. The GP is fitted without them, and
its predictions are clipped.
"""

from dataclasses import asdict, dataclass, replace
from typing import Self

import mogptk
import numpy as np
from scipy.spatial import KDTree

from .._base.sampling import spacing
from .._base.types import Array
from .._inference import predictive
from .._pipeline.context import Context, FitContext
from .._pipeline.observations import Observations
from .._pipeline.predictive import Marginals
from .._pipeline.stage import Stage, State
from .._pipeline.wording import grouped_by_text, log_inferred, logger

# So many readings show that a channel is never negative.
_MIN_READINGS = 20
# A limit is inferred among so many distinct values, if it is read so many times as often as the
# values next to it.
_MIN_DISTINCT_VALUES = 10
_MIN_PILE_RATIO = 5
# A point lies deep in a channel's gap from so many sampling steps in.
_MIN_GAP_DEPTH = 4.0
_MAX_PROBES = 200
# In units of each one's range, a channel moves at most so many times as far as another that it
# follows.
_MAX_RELATIVE_MOVE = 2.0
# A floor at zero is dropped if so many predictions lie so many standard deviations below it.
_MIN_NEGATIVE_PROBES = 3
_MIN_SDS_BELOW_ZERO = 3.0


@dataclass(frozen=True)
class Clip(mogptk.TransformBase):
    """One channel's bounds, as a transform that leaves the data alone and clips predictions."""

    lower: float = -np.inf
    upper: float = np.inf
    stated: bool = False  # by the user, as opposed to inferred

    def forward(self, y: Array, x: Array | None = None) -> Array:
        return y

    def backward(self, y: Array, x: Array | None = None) -> Array:
        return np.clip(y, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Bounds(Stage):
    key = "bounds"
    topic = "Bounds"
    exchanges_points = False

    clips: dict[int, Clip]  # by channel

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self:
        """Return the stated bounds. The others are inferred once the outliers are known."""
        return cls({j: Clip(*ends, stated=True) for j, ends in context.stated_bounds.items()})

    def refine(self, context: FitContext) -> Self | None:
        clips, findings = dict(self.clips), []
        for j, y in enumerate(_accepted_values(context)):
            label = context.labels[j]
            if j in clips and (outside := np.sum(clips[j].backward(y) != y)):
                logger.warning(
                    f"channel {label!r} has {outside:,} training values outside its bounds. They "
                    "are fitted, and predictions keep to the bounds."
                )
            if j not in clips and context.switches.bounds is not False:
                clips[j] = clip = _inferred_clip(context, j, y)
                if np.isfinite(clip.lower) and clip.lower != 0:
                    findings.append(f"{label!r} has a floor at {clip.lower:g}")
                if np.isfinite(clip.upper):
                    findings.append(f"{label!r} has a ceiling at {clip.upper:g}")
        log_inferred(findings)
        return replace(self, clips=clips).review(context)

    def review(self, context: Context) -> Self | None:
        """Return the stage without the inferred bounds that the readings or the GP contradict."""
        clips, values = {}, _accepted_values(context)
        for j, clip in self.clips.items():
            y = values[j]
            if not clip.stated:
                lower = clip.lower if (y >= clip.lower).all() else -np.inf
                upper = clip.upper if (y <= clip.upper).all() else np.inf
                # Readings of exactly zero speak for the floor.
                is_unconfirmed = lower == 0 and len(y) and y.min() > 0
                if is_unconfirmed and _goes_negative_unseen(context, j, y):
                    lower = -np.inf
                clip = Clip(lower, upper)
            if clip != Clip():
                clips[j] = clip
        return replace(self, clips=clips) if clips else None

    @property
    def limits(self) -> dict[int, tuple[float, float]]:
        return {j: (clip.lower, clip.upper) for j, clip in self.clips.items()}

    def channel_transforms(self, j: int, context: Context) -> list[mogptk.TransformBase]:
        return [self.clips[j]] if j in self.clips else []

    def inverse_channel(
        self, j: int, marginals: Marginals, transforms: list[mogptk.TransformBase]
    ) -> Marginals:
        """Return the marginals clipped. A band far outside keeps a quarter of its width inside."""
        clip = self.clips[j].backward
        clipped = replace(marginals, mean=clip(marginals.mean), median=clip(marginals.median))
        if marginals.link is None:
            return replace(clipped, lower=clip(marginals.lower), upper=clip(marginals.upper))
        link, inputs = mogptk.Transformer(list(marginals.link)), marginals.inputs
        centre, sd, *band = marginals.gaussian
        overshoot, is_outside = np.zeros(len(inputs)), clipped.median != marginals.median
        if is_outside.any():
            overshoot[is_outside] = (centre - link.forward(clipped.median, inputs))[is_outside]

        def clipped_ends(low: Array, high: Array) -> list[Array]:
            shift = np.sign(overshoot) * np.maximum(np.abs(overshoot) - (high - low) / 4, 0.0)
            return [clip(link.backward(end - shift, inputs)) for end in (low, high)]

        below, above = clipped_ends(centre - sd, centre + sd)
        ends = clipped_ends(*band)
        sd = np.abs(above - below) / 2
        return replace(clipped, sd=sd, lower=np.minimum(*ends), upper=np.maximum(*ends), link=None)

    def prediction_signature(self) -> list[float] | None:
        rows = [(j, *ends) for j, ends in sorted(self.limits.items())]
        return [number for row in rows for number in row] or None

    def to_state(self) -> State:
        return {"clips": [[j, asdict(clip)] for j, clip in self.clips.items()]}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls({j: Clip(**fields) for j, fields in state["clips"]})

    def describe(self, context: Context) -> list[str]:
        texts = {}
        for j, clip in self.clips.items():
            ends = {"at least": clip.lower, "at most": clip.upper}
            phrases = [f"{words} {end:g}" for words, end in ends.items() if np.isfinite(end)]
            texts[j] = " and ".join(phrases) or "none"
        return grouped_by_text(context, texts)


def _accepted_values(context: Context) -> list[Array]:
    """Return each channel's accepted readings in the data's units."""
    return [channel.get_train_data()[1] for channel in context.accepted_dataset()]


def _inferred_clip(context: FitContext, j: int, y: Array) -> Clip:
    role = context.pipeline.roles.get(j)
    if role in ("angle", "meter"):
        return Clip()
    lower, upper = -np.inf, np.inf
    # A floor at zero matters only where a band could cross it.
    if len(y) >= _MIN_READINGS and y.min() >= 0 and (role == "warped" or y.min() < 2.0 * y.std()):
        lower = 0.0
    if context.switches.kinds is not False and j not in context.stated_kinds:
        floor, ceiling = saturation_level(-y), saturation_level(y)
        lower = lower if floor is None else 0.0 - floor
        upper = upper if ceiling is None else ceiling
    return Clip(lower, upper)


def saturation_level(y: Array) -> float | None:
    """Return the highest of these readings in order of time, if they pile up on it."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _MIN_DISTINCT_VALUES:
        return None
    if counts[-1] < max(_MIN_PILE_RATIO * counts[-4:-1].max(), 0.01 * len(y)):
        return None
    # A single visit may be a plateau, unless it is at the end of a familiar scale.
    at_highest = y == values[-1]
    visits = np.sum(np.diff(at_highest, prepend=False) & at_highest)
    return float(values[-1]) if visits > 1 or abs(values[-1]) in (0, 1, 100) else None


def _extremes_in_gaps(data: Observations, j: int, min_excess: float) -> Array:
    """Return the inputs in channel j's gaps at which another channel leaves its range elsewhere.

    It must do so by `min_excess` times that range.
    """
    channel, x, y = data.channel, data.X[:, 1:], data.y
    in_unit_box = (x - x.min(0)) / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    in_channel = channel == j
    in_steps = in_unit_box / spacing(channel[in_channel], in_unit_box[in_channel])
    is_near = KDTree(in_steps[in_channel]).query(in_steps)[0] <= _MIN_GAP_DEPTH
    lowest, highest = np.full(channel.max() + 1, np.inf), np.full(channel.max() + 1, -np.inf)
    np.minimum.at(lowest, channel[is_near], y[is_near])
    np.maximum.at(highest, channel[is_near], y[is_near])
    margin = min_excess * (highest - lowest).clip(0.0)
    is_extreme = (y < (lowest - margin)[channel]) | (y > (highest + margin)[channel])
    return np.unique(x[is_extreme], axis=0)


def _goes_negative_unseen(context: Context, j: int, readings: Array) -> bool:
    """Return whether the other channels leave no doubt that channel j is negative in a gap.

    A thermometer that is down all winter has seen no frost.
    """
    solver = context.solver
    if context.channel_count == 1 or not predictive.is_gaussian(solver):
        return False
    # To take this channel below zero, another must go about as far beyond its own range.
    distance_to_zero = readings.min() / (np.ptp(readings) or 1.0)
    min_excess = distance_to_zero / _MAX_RELATIVE_MOVE
    unseen = _extremes_in_gaps(Observations.held_by(solver), j, min_excess)
    probes = unseen[:: len(unseen) // _MAX_PROBES + 1]
    if len(probes) < _MIN_NEGATIVE_PROBES:
        return False
    rows = solver.X.new_tensor(np.insert(probes, 0, j, 1))
    levels = (-_MIN_SDS_BELOW_ZERO, _MIN_SDS_BELOW_ZERO)
    band = predictive.predict(solver, rows, levels)[2:].cpu().double().numpy()
    unclipped = context.pipeline.without(Bounds).transformer(j, context)
    inputs = context.clock.to_channel(j, probes)
    highest = np.maximum(*(unclipped.backward(end, inputs) for end in band))
    return bool(np.sum(highest < 0) >= _MIN_NEGATIVE_PROBES)
