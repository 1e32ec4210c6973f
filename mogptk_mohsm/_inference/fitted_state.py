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
    adapted: Array, fits: list[Setting], weights: Array, inflation: float, widening: Array | None
) -> dict[str, Tensor]:
    arrays = {"adapted": adapted, "weights": weights, "inflation": np.array(inflation)}
    if widening is not None:
        arrays["widening"] = widening
    for k, fit in enumerate(fits):
        fields = {**fit.terms.as_saved(), "noise": fit.noise, "mean": fit.mean}
        arrays |= {f"{k}.{name}": array for name, array in fields.items()}
    return {PREFIX + name: torch.tensor(array) for name, array in arrays.items()}


def averaged_fits(entries: dict[str, Array]) -> list[Setting]:
    return [
        Setting(
            Terms.from_saved({name.removeprefix(f"{k}."): own for name, own in entries.items()}),
            entries[f"{k}.noise"],
            entries[f"{k}.mean"],
        )
        for k in range(len(entries["weights"]))
    ]


def require_same_adaptation(theirs: Array, ours: Array) -> None:
    """Both are from `Adaptation.summary`."""
    way_out = "Use mogptk_mohsm.save and load, or other.condition(dataset)"
    laws = [own[own[:, 1] != 1, :-1] for own in (theirs, ours)]
    if laws[0].shape != laws[1].shape or not np.allclose(laws[0], laws[1], rtol=1e-5):
        raise RuntimeError(
            "the state and this model refer to different transforms of the data, which fit() "
            f"chose. {way_out}"
        )
    if theirs[:, -1].sum() > ours[:, -1].sum():
        warn(f"the state was fitted without outliers, which this model still holds. {way_out}")
