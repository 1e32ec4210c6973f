"""All that `fit()` does to a model: adapt to the data, search, and adapt to what is left."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._adapting.adaptation import Adaptation, power_laws
from .._adapting.bounds import StatedBounds, seems_never_negative, stated_bounds
from .._adapting.swell import add_swell
from .._inference import choice
from .._inference.exact import Exact
from .._inference.likelihoods import Level
from .._prediction.outliers import outlier_places
from .._prediction.shaping import Bounds, PowerLaw
from .._search.fitting import Fitting
from .._search.outcome import Outcome
from .._tables.clock import channel_label
from .._training.start import start
from .._types import Array

if TYPE_CHECKING:
    from .model import Model

logger = logging.getLogger("mogptk_mohsm")


@dataclass(frozen=True, kw_only=True)
class Switches:
    transform: bool
    bounds: StatedBounds | bool
    robust: bool
    volatility: bool


def can_adapt(model: "Model") -> bool:
    """Whether the solver's training points may be exchanged: none of its parts depends on them."""
    return isinstance(model.gpr, Exact) and getattr(model._inference, "data_variance", None) is None


def fit(model: "Model", fitting: Fitting, switches: Switches, average: bool) -> Outcome | None:
    solver, stated = model.gpr, stated_bounds(model.dataset, switches.bounds)
    if not can_adapt(model):
        found = fitting.run(average)
    else:
        old, data = model._adaptation, model._adaptation.observations(solver)
        # Values, priors and means of the user's own are in the units that the user knows.
        own_units = not (
            fitting.is_plain() and type(solver.mean) is Level and solver.mean.level.train
        ) or choice.sets_noise(model._inference)
        laws = dict(old.laws) if own_units and switches.transform else {}
        if switches.transform and not own_units:
            laws = power_laws(
                data, [not c.Y_transformer.transformers for c in model.dataset], switches.robust
            )
        new = Adaptation(laws=laws, robust=bool(switches.robust), original=data)
        suspect = new.show(solver, data)
        try:
            if (
                laws != old.laws
            ):  # the kernel must not stay in other units if the search is cut short
                start(solver, None, 0, noise=not choice.sets_noise(model._inference))
            found = fitting.run(average)
            if (
                found
                and switches.volatility
                and fitting.is_plain()
                and solver.input_dims == 2
                and not fitting.interrupted
            ):
                new = replace(new, smoothing=add_swell(solver))
            if found:
                new, suspect = new.judged(solver, data, suspect), np.zeros_like(suspect)
        finally:
            if suspect.any():  # nothing judged them
                solver.observe(*data.through(laws))
            model._adaptation = new
        _report_outliers(model)
    model._adaptation = replace(
        model._adaptation, bounds=_bounds(model, stated, switches.bounds is not False)
    )
    return found


def _report_outliers(model: "Model") -> None:
    if (outliers := model._adaptation.outliers) is not None:
        count = len(outliers.places)
        logger.warning(
            f"fit() set aside {count:,} of {count + len(model.gpr.X):,} training points as "
            "outliers. model.outliers() lists them, and fit(robust=False) keeps them."
        )


def _kept_values(model: "Model") -> list[Array]:
    """Each channel's training values in the data's units, without the outliers."""
    values = (channel.get_train_data()[1] for channel in model.dataset)
    return [
        y[~np.isin(np.arange(len(y)), out)]
        for y, out in zip(values, outlier_places(model), strict=True)
    ]


def _bounds(model: "Model", stated: dict[int, Bounds], guess: bool) -> dict[int, Bounds]:
    found = {}
    for j, y in enumerate(_kept_values(model)):
        if j in stated:
            found[j] = stated[j]
            if outside := int(np.sum(stated[j].backward(y) != y)):
                logger.warning(
                    f"channel {channel_label(model.dataset, j)!r} has {outside:,} training values "
                    "outside its bounds. They are fitted, and predictions keep to the bounds."
                )
        elif guess and seems_never_negative(y, j in model._adaptation.laws):
            found[j] = Bounds(lower=0.0)
    return found


def carry_over(model: "Model", kept: Adaptation) -> None:
    """Adapt a model to its new observations, by what was decided on the old ones."""
    if can_adapt(model):
        model._adaptation = kept.applied(model.gpr, model._adaptation.observations(model.gpr))
    values = _kept_values(model)
    # A guess that the new data contradict is dropped.
    bounds = {
        j: own for j, own in kept.bounds.items() if own.stated or (values[j] >= own.lower).all()
    }
    model._adaptation = replace(model._adaptation, bounds=bounds)


def adopt_power_laws(model: "Model", laws: Mapping[int, PowerLaw]) -> None:
    """Put the solver's training points under the laws that a kernel was fitted under."""
    old = model._adaptation
    if laws != old.laws:
        data = old.observations(model.gpr)
        model.gpr.observe(*data.through(laws))
        model._adaptation = replace(old, laws=laws, outliers=None, original=data)
