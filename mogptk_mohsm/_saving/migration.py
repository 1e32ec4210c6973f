"""Reading what formats 1 to 3 saved in place of a pipeline, which they called an adaptation.

A migrated model predicts as it did, so it gets no new stage until it is fitted again.
"""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._pipeline.pipeline import Pipeline
from .._pipeline.stage import State
from .pipelines import pipeline_from_state


def _by_channel(entries: list[State]) -> list[list[Any]]:
    """Return pairs of a channel and its fields, from dicts that hold the channel as a field."""
    return [[e["channel"], {k: v for k, v in e.items() if k != "channel"}] for e in entries]


def migrated_state(adaptation: State) -> State:
    """Return the state of the pipeline that does what this state of an adaptation did."""
    outliers = adaptation.get("outliers") or {"places": np.zeros(0, int)}
    places, robust = outliers["places"], bool(adaptation.get("robust"))
    is_stuck = outliers.get("stuck")
    if is_stuck is None:
        is_stuck = np.zeros(len(places), bool)
    # The kernel holds the regimes, if there are any.
    stages: State = {"user transforms": {}, "regimes": {}}
    if adaptation.get("watched") or is_stuck.any():
        channels = list(adaptation.get("watched", ()))
        stages["flatlines"] = {
            "channels": channels,
            "places": places[is_stuck],
            "dead": np.zeros((0, 3)),
        }
    if adaptation.get("sums"):
        stages["sums"] = adaptation["sums"]
    if adaptation.get("bounds"):
        stages["bounds"] = {"clips": _by_channel(adaptation["bounds"])}
    paths = [
        [j, role, fields]
        for role in ("angle", "meter")
        for j, fields in _by_channel(adaptation.get(f"{role}s", []))
    ]
    if paths:
        stages["unwrapping"] = {"paths": paths, "rejects_glitches": False}
    if adaptation.get("power laws"):
        stages["warping"] = {"warpings": _by_channel(adaptation["power laws"])}
    if adaptation.get("effects") or adaptation.get("stepping"):
        stages["effects"] = {
            "effects": _by_channel(adaptation.get("effects", [])),
            "looks_for_steps": bool(adaptation.get("stepping")),
            "robust": robust,
            "non_driving_places": places[is_stuck],
        }
    if robust:
        stages["outliers"] = {"places": places[~is_stuck]}
    if adaptation.get("smoothing"):
        stages["volatility"] = adaptation["smoothing"]
    original = adaptation.get("original")
    scores = np.column_stack([outliers["expected"], outliers["score"]]) if len(places) else None
    return {
        "stages": stages,
        "original": original and [original[name] for name in Observations._fields],
        "rejection scores": scores,
    }


# A pickle of a user's subclass holds the adaptation as objects of the classes below.


class Observations(NamedTuple):
    X: Array
    y: Array
    known_variance: Array


class Outliers(NamedTuple):
    places: Array
    expected: Array
    score: Array
    stuck: Array | None = None


class Adaptation:
    def to_pipeline(self) -> Pipeline:
        fields = vars(self)

        def entries(name: str) -> list[State]:
            return [{"channel": j, **vars(part)} for j, part in fields.get(name, {}).items()]

        state = {name: fields.get(name) for name in ("robust", "stepping")}
        state["watched"] = fields.get("watched", ())
        for name in ("outliers", "original", "smoothing", "sums"):
            state[name] = fields.get(name) and fields[name]._asdict()
        state |= {"bounds": entries("bounds"), "power laws": entries("laws")}
        state["effects"] = entries("effects")
        state["angles"] = [path for path in entries("paths") if "turn" in path]
        state["meters"] = [path for path in entries("paths") if "turn" not in path]
        return pipeline_from_state(migrated_state(state))
