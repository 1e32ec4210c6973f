"""Some stages act on predictions alone, so no parameter or training point shows that they exist.

They belong to the model, which a solver's `state_dict` cannot reach. The state therefore lists
them, each with the numbers that it learned, and a load compares that list with the model's own.
"""

import numpy as np
import torch
from torch import Tensor

from .._base.errors import warn
from .._base.types import Array

# This maps the key of each such stage to its numbers. One that the data alone decide has none.
OuterStages = dict[str, Array]

_PREFIX = "outer_stages."
# This entry tells a state without any such stage from an older state, which lists none.
_COUNT = "count"


def as_entries(stages: OuterStages, prefix: str) -> dict[str, Tensor]:
    """Return the stages as entries of a `state_dict`."""
    arrays = {_COUNT: np.array(float(len(stages))), **stages}
    return {prefix + _PREFIX + key: torch.tensor(array) for key, array in arrays.items()}


def pop_entries(state: dict[str, Tensor], prefix: str) -> OuterStages | None:
    """Remove the stages from a `state_dict` and return them, or None if it is too old to tell."""
    stages = {
        name.removeprefix(prefix + _PREFIX): state.pop(name).numpy(force=True).copy()
        for name in list(state)
        if name.startswith(prefix + _PREFIX)
    }
    return None if stages.pop(_COUNT, None) is None else stages


def warn_of_differences(saved: OuterStages, present: OuterStages) -> None:
    """Warn of the stages that have learned other numbers in the saved model than in this one."""
    differing = []
    for key in saved | present:
        theirs, ours = (stages.get(key, np.zeros(0)) for stages in (saved, present))
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, atol=0, equal_nan=True):
            differing.append(key)
    if differing:
        warn(
            f"the state and this model differ in the stages {differing}, which fit() chose and a "
            "state_dict does not restore, so their predictions may differ. Use mogptk_mohsm.save "
            "and load, or other.condition(dataset)"
        )
