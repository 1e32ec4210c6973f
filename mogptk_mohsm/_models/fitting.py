"""All that `fit()` does to a model: adapt to the data, search, and adapt to what is left."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._adapting.adaptation import Adaptation, Observations, box_cox_transforms
from .._adapting.bounds import (
    StatedBounds,
    goes_negative_unseen,
    seems_never_negative,
    stated_bounds,
)
from .._adapting.volatility import add_volatility, remove_volatility
from .._base.types import Array
from .._inference import choice
from .._inference.exact import Exact
from .._inference.likelihoods import Level
from .._prediction.outliers import outlier_places
from .._prediction.shaping import Bounds, BoxCox, transformer
from .._search.outcome import Outcome
from .._tables.dataset.clock import channel_label
from .._training.start import start
from .parts import ModelParts
from .searching import Fitting

logger = logging.getLogger("mogptk_mohsm")


@dataclass(frozen=True, kw_only=True)
class Switches:
    transform: bool
    bounds: StatedBounds | bool
    robust: bool
    volatility: bool


def can_adapt(model: ModelParts) -> bool:
    """Whether the solver's training points may be exchanged: none of its parts depends on them."""
    return isinstance(model.gpr, Exact) and getattr(model._inference, "data_variance", None) is None


def fit(model: ModelParts, fitting: Fitting, switches: Switches, average: bool) -> Outcome | None:
    stated = stated_bounds(model.dataset, switches.bounds)
    found = _adapt(model, fitting, switches, average) if can_adapt(model) else fitting.run(average)
    bounds = _bounds(model, stated, guess=switches.bounds is not False)
    _adopt_bounds(model, bounds, fitted=found is not None)
    _report_outliers(model, "fit()")
    return found


def _adapt(
    model: ModelParts, fitting: Fitting, switches: Switches, average: bool
) -> Outcome | None:
    solver, old = model.gpr, model._adaptation
    data = old.observations(solver)
    laws = _laws(model, fitting, data, switches) if switches.transform else {}
    new = replace(
        old, laws=laws, robust=bool(switches.robust), outliers=None, smoothing=None, original=data
    )
    suspect, found = new.show(solver, data), None
    try:
        if laws != old.laws:  # the kernel must not stay in other units if the search is cut short
            start(solver, None, 0, noise=not choice.sets_noise(model._inference))
        if (found := fitting.run(average)) is not None:
            steady = not (switches.volatility and fitting.is_plain() and solver.input_dims == 2)
            smoothing = None if steady or fitting.interrupted else add_volatility(solver)
            new = replace(new, smoothing=smoothing).judged(solver, data, suspect)
            suspect[:] = False
    except KeyboardInterrupt:
        remove_volatility(solver)
        fitting.interrupted = True
        logger.warning("fit() was interrupted: the model keeps the best fit so far.")
    finally:
        if suspect.any():  # nothing judged them
            solver.observe(*data.through(laws))
        model._adaptation = new
    return found


def _laws(
    model: ModelParts, fitting: Fitting, data: Observations, switches: Switches
) -> dict[int, BoxCox]:
    mean = model.gpr.mean
    free = fitting.is_plain() and type(mean) is Level and mean.level.train
    if not free or choice.sets_noise(model._inference):
        # Values, priors and means of the user's own are in the units that the model had.
        return dict(model._adaptation.laws)
    untransformed = [not channel.Y_transformer.transformers for channel in model.dataset]
    return box_cox_transforms(data, untransformed, switches.robust)


def _report_outliers(model: ModelParts, caller: str) -> None:
    if (outliers := model._adaptation.outliers) is not None:
        count = len(outliers.places)
        logger.warning(
            f"{caller} set aside {count:,} of {count + len(model.gpr.X):,} training points as "
            "outliers. model.outliers() lists them, and fit(robust=False) keeps them."
        )


def _kept_values(model: ModelParts) -> list[Array]:
    """Each channel's training values in the data's units, without the outliers."""
    values = (channel.get_train_data()[1] for channel in model.dataset)
    return [
        y[~np.isin(np.arange(len(y)), out)]
        for y, out in zip(values, outlier_places(model), strict=True)
    ]


def _bounds(model: ModelParts, stated: dict[int, Bounds], guess: bool) -> dict[int, Bounds]:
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


def _adopt_bounds(model: ModelParts, bounds: dict[int, Bounds], fitted: bool = True) -> None:
    """Without the guesses that the model itself contradicts. Exact zeros speak for a floor."""
    model._adaptation, values = replace(model._adaptation, bounds={}), _kept_values(model)
    kept = dict(bounds)
    try:
        for j, own in bounds.items():
            doubtful = fitted and not own.stated and values[j].min() > 0
            if doubtful and goes_negative_unseen(model.gpr, j, transformer(model, j)):
                del kept[j]
    finally:
        model._adaptation = replace(model._adaptation, bounds=kept)


def carry_over(model: ModelParts, kept: Adaptation) -> None:
    """Adapt a model to its new observations, by what was decided on the old ones."""
    if can_adapt(model):
        model._adaptation = kept.applied(model.gpr, model._adaptation.observations(model.gpr))
    _report_outliers(model, "condition()")
    values = _kept_values(model)
    # A guess that the new data contradict is dropped.
    bounds = {
        j: own for j, own in kept.bounds.items() if own.stated or (values[j] >= own.lower).all()
    }
    _adopt_bounds(model, bounds)


def adopt_transforms(model: ModelParts, laws: Mapping[int, BoxCox]) -> None:
    """Put the solver's training points under the laws that a kernel was fitted under."""
    old = model._adaptation
    if laws != old.laws:
        data = old.observations(model.gpr)
        model.gpr.observe(*data.through(laws))
        model._adaptation = replace(old, laws=laws, outliers=None, original=data)
