"""What `fit()` leaves on a solver beside its parameters, as entries of a `state_dict`."""

import numpy as np
import torch
from torch import Tensor

from .._base.errors import warn
from .._base.terms import Terms
from .._base.types import Array
from .shared_loss import Setting

PREFIX = "fitted."


def as_entries(
    adapted: Array, fits: list[Setting], weights: Array, inflation: float, calibration: Array | None
) -> dict[str, Tensor]:
    """Return the pipeline's signature, the averaged fits and the calibration as entries."""
    arrays = {"adapted": adapted, "weights": weights, "inflation": np.array(inflation)}
    if calibration is not None:
        arrays["widening"] = calibration
    for k, fit in enumerate(fits):
        fields = {**fit.terms.as_saved(), "noise": fit.noise, "mean": fit.mean}
        arrays |= {f"{k}.{name}": array for name, array in fields.items()}
    return {PREFIX + name: torch.tensor(array) for name, array in arrays.items()}


def averaged_fits(entries: dict[str, Array]) -> list[Setting]:
    return [
        Setting(
            Terms.from_saved(
                {name.removeprefix(f"{k}."): value for name, value in entries.items()}
            ),
            entries[f"{k}.noise"],
            entries[f"{k}.mean"],
        )
        for k in range(len(entries["weights"]))
    ]


def require_same_pipeline(theirs: Array, ours: Array) -> None:
    """Refuse a state that was fitted under other transforms. Both are `Pipeline.signature`s."""
    way_out = "Use mogptk_mohsm.save and load, or other.condition(dataset)"
    transforms = [rows[rows[:, 1] != 1, :-1] for rows in (theirs, ours)]
    saved, present = (rows[np.lexsort(rows[:, :2].T)] for rows in transforms)
    if saved.shape != present.shape or not np.allclose(saved, present, rtol=1e-5):
        raise RuntimeError(
            "the state and this model refer to different transforms of the data, which fit() "
            f"chose. {way_out}"
        )
    if theirs[:, -1].sum() > ours[:, -1].sum():
        warn(f"the state was fitted without outliers, which this model still holds. {way_out}")
