"""Quantities whose readings jump where the quantity does not: angles, and meters that are reset.

The GP sees a continuous path (`paths.py`). The user states which channels are of these kinds, or
`inference.py` infers it where there is no doubt.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import mogptk
import numpy as np

from ..._base.types import Array
from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations, places_in
from ..._pipeline.predictive import Marginals
from ..._pipeline.stage import Stage, State
from ..._pipeline.wording import counted_by_channel, log_inferred, short
from .inference import inferred_kind
from .paths import TURNS, Angle, Meter, Path, PathTransform, glitches


@dataclass(frozen=True, eq=False)
class Unwrapping(Stage):
    key = "unwrapping"
    topic = "Kinds"

    paths: dict[int, Path]  # by channel
    rejects_glitches: bool
    glitch_places: Array = field(default_factory=lambda: places_in([]))
    fences_meters: bool = True  # whether a meter's readings bound the predictions between them

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        if not data.is_time_series:
            return None
        paths: dict[int, Path] = {}
        findings = []
        for j, label in enumerate(context.labels):
            times, y = data.series(j)
            kind = context.stated_kinds.get(j)
            is_open = j in context.channels_of_unstated_kind and j not in context.pipeline.roles
            if is_open and context.may_reshape:
                kind = inferred_kind(label, y)
            if kind in TURNS:
                paths[j] = Angle.of(TURNS[kind], times, y)
            elif kind == "meter":
                if np.sum(np.diff(y) < 0) > np.sum(np.diff(y) > 0) / 2:
                    raise ValueError(f"{label!r} falls too often to be a meter's running total")
                paths[j] = Meter.of(times, y)
            if is_open and j in paths:
                findings.append(f"{label!r} is {paths[j].description}")
        log_inferred(findings)
        return cls(paths, bool(context.switches.robust)).update(data, context) if paths else None

    def update(self, data: Observations, context: Context) -> Self:
        """Return the stage with paths through these readings."""
        paths, places = dict(self.paths), []
        for j, path in self.paths.items():
            rows = data.rows_in_order(j)
            if len(rows):
                paths[j] = path.through(data.time[rows], data.y[rows])
            if self.rejects_glitches and isinstance(path, Meter):
                places.append(data.places[rows[glitches(data.y[rows])]])
        return replace(self, paths=paths, glitch_places=places_in(places))

    def review(self, context: Context) -> Self:
        """Return the stage with no meter fenced in by a reading that a later stage has rejected."""
        paths, accepted = dict(self.paths), context.accepted()
        for j, path in self.paths.items():
            times, y = accepted.series(j)
            is_fenced_by_rejected = isinstance(path, Meter) and not np.isin(path.x, times).all()
            if self.rejects_glitches and is_fenced_by_rejected and len(times):
                paths[j] = path.through(times, y)
        return replace(self, paths=paths)

    @property
    def rejected(self) -> Array:
        return self.glitch_places

    @property
    def roles(self) -> dict[int, str]:
        return {j: "angle" if isinstance(p, Angle) else "meter" for j, p in self.paths.items()}

    def transform(self, data: Observations, context: Context) -> Observations:
        y = data.y.copy()
        for j, path in self.paths.items():
            rows = data.channel == j
            y[rows] = path.unwrap(y[rows], data.time[rows]) - path.level(data.time[rows])
        return data._replace(y=y)

    def channel_transforms(self, j: int, context: Context) -> list[mogptk.TransformBase]:
        if j not in self.paths:
            return []
        return [PathTransform(self.paths[j], context.clock, j, self.fences_meters)]

    def signature(self) -> list[list[float]]:
        return [[j, -2, path.path[0], path.path[-1], 0] for j, path in sorted(self.paths.items())]

    def inverse_channel(
        self, j: int, marginals: Marginals, transforms: list[mogptk.TransformBase]
    ) -> Marginals:
        """Return the marginals as readings. The band stays in one piece around its middle."""
        path, inputs = self.paths[j], marginals.inputs
        link = mogptk.Transformer([replace(transforms[0], wrapped=False), *(marginals.link or ())])
        centre, sd, *band = marginals.gaussian
        middle = link.backward(centre, inputs)
        # Where a meter's fences move the middle, the band moves with it.
        shift = link.forward(middle, inputs) - centre
        below, above, *ends = (
            link.backward(values + shift, inputs) for values in (centre - sd, centre + sd, *band)
        )
        reach = path.turn / 2 if isinstance(path, Angle) else np.inf
        reading = path.wrap(middle)
        lower, upper = reading + np.clip(np.array(ends) - middle, -reach, reach)
        if isinstance(path, Meter) and path.path[0] >= 0:
            lower = np.maximum(lower, 0.0)
        sd = (above - below) / 2
        return replace(
            marginals, mean=reading, sd=sd, lower=lower, upper=upper, median=reading, link=None
        )

    def held_out(self) -> Self:
        return replace(self, fences_meters=False)

    def unwrap(self, j: int, values: Array, times: Array, near: Array | None) -> Array:
        path = self.paths.get(j)
        if isinstance(path, Angle) and near is not None:
            return values + path.turn * np.round((near - values) / path.turn)
        return values if path is None else path.unwrap(values, times)

    def to_state(self) -> State:
        paths = [[j, self.roles[j], vars(path)] for j, path in self.paths.items()]
        return vars(self) | {"paths": paths}

    @classmethod
    def from_state(cls, state: State) -> Self:
        classes = {"angle": Angle, "meter": Meter}
        paths = {j: classes[role](**fields) for j, role, fields in state["paths"]}
        return replace(cls(**state), paths=paths)

    def describe(self, context: Context) -> list[str]:
        kinds = [f"{short(context.labels[j])} is {p.description}" for j, p in self.paths.items()]
        return kinds + counted_by_channel(context, self.glitch_places, "impossible reading")
