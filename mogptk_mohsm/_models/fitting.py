"""All that `fit()` does to a model: adapt to the data, search, and adapt to what is left."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from .._adapting.adaptation import Adaptation, Observations
from .._adapting.bounds import (
    StatedBounds,
    goes_negative_unseen,
    limit_sat_on,
    seems_never_negative,
    stated_bounds,
)
from .._adapting.box_cox import choose_transforms
from .._adapting.effects import Finder, check_covariates
from .._adapting.kinds import StatedKinds, stated_kinds
from .._adapting.volatility import add_volatility, remove_volatility
from .._base.types import Array
from .._effects.effect import Effect
from .._inference import choice
from .._inference.exact import Exact
from .._inference.likelihoods import Level
from .._kernels.mixtures import IndependentKernel
from .._prediction.outliers import outlier_places
from .._prediction.shaping import Bounds, BoxCox, transformer
from .._search.outcome import Outcome
from .._tables.dataset.clock import channel_label
from .._tables.dataset.covariates import named_covariates
from .._training.start import start
from .parts import ModelParts
from .quantities import report_kinds, report_stuck, with_kinds
from .searching import Fitting

logger = logging.getLogger("mogptk_mohsm")


@dataclass(frozen=True, kw_only=True)
class Switches:
    transform: bool
    bounds: StatedBounds | bool
    robust: bool
    volatility: bool
    effects: bool
    kinds: StatedKinds | bool


def can_adapt(model: ModelParts) -> bool:
    """Whether the solver's training points may be exchanged: none of its parts depends on them."""
    return isinstance(model.gpr, Exact) and getattr(model._inference, "data_variance", None) is None


def fit(model: ModelParts, fitting: Fitting, switches: Switches, average: bool) -> Outcome | None:
    stated = stated_bounds(model.dataset, switches.bounds)
    if named_covariates(model.dataset[0]) and not can_adapt(model):
        raise ValueError("covariates need exact or Vecchia inference, without data_variance")
    kinds = stated_kinds(model.dataset, switches.kinds)
    if set(kinds.values()) - {"plain"} and not (can_adapt(model) and model.gpr.input_dims == 2):
        raise ValueError("kinds need one input dimension, and exact or Vecchia inference")
    found = _adapt(model, fitting, switches, average) if can_adapt(model) else fitting.run(average)
    limited = [
        j for j in range(len(model.dataset)) if switches.kinds is not False and j not in kinds
    ]
    bounds = _bounds(model, stated, switches.bounds is not False, limited)
    _adopt_bounds(model, bounds, fitted=found is not None)
    report_kinds(model, kinds)
    _report_outliers(model, "fit()")
    return found


def _adapt(
    model: ModelParts, fitting: Fitting, switches: Switches, average: bool
) -> Outcome | None:
    solver, old = model.gpr, model._adaptation
    data = old.observations(solver)
    check_covariates(model, data)
    new = Adaptation(bounds=old.bounds, robust=bool(switches.robust), original=data)
    new = with_kinds(model, new, data, switches.kinds, _is_free(model, fitting))
    finder = Finder(model, new, data)
    # One negative spike would rule every Box–Cox transform out, so the suspects have no say.
    laws = _laws(model, fitting, new, finder.clean, finder.cycles) if switches.transform else {}
    in_time, tied = solver.input_dims == 2, not isinstance(solver.kernel, IndependentKernel)
    looking = bool(switches.effects) and in_time and _is_free(model, fitting)
    effects = finder.at_first(laws, looking, tied) if in_time else {}
    new = replace(new, laws=dict(laws), effects=effects, stepping=looking)
    suspect, found = new.show(model, data), None
    try:
        if laws != old.laws or new.effects or old.effects or new.paths or old.paths:
            _restart(model)
        found = fitting.run(average)
        responding = found is not None and looking and tied and not fitting.interrupted
        if responding and (responses := finder.with_responses(new.effects, laws)):
            new = replace(new, laws=laws, effects=finder.with_steps({**effects, **responses}, laws))
            suspect = new.show(model, data)
            _restart(model)
            found = fitting.run(average)
        if found is not None:
            steady = not (switches.volatility and fitting.is_plain() and in_time)
            smoothing = None if steady or fitting.interrupted else add_volatility(solver)
            new = replace(new, smoothing=smoothing).judged(model, data, suspect)
            suspect[:] = False
    except KeyboardInterrupt:
        remove_volatility(solver)
        fitting.interrupted = True
        logger.warning("fit() was interrupted: the model keeps the best fit so far.")
    finally:
        if suspect.any():  # nothing judged them
            new = replace(new, watched=())
            solver.observe(*new.shaped(model, data))
        model._adaptation = new
    return found


def _restart(model: ModelParts) -> None:
    """The kernel must not stay in other units if the search is cut short."""
    start(model.gpr, None, 0, noise=not choice.sets_noise(model._inference))


def _is_free(model: ModelParts, fitting: Fitting) -> bool:
    """Values, priors and means of the user's own are about the data as the model had them."""
    mean = model.gpr.mean
    plain = fitting.is_plain() and type(mean) is Level and mean.level.train
    return plain and not choice.sets_noise(model._inference)


def _laws(
    model: ModelParts,
    fitting: Fitting,
    new: Adaptation,
    clean: Observations,
    cycles: dict[float, bool],
) -> dict[int, BoxCox]:
    if not _is_free(model, fitting):
        return {j: law for j, law in model._adaptation.laws.items() if j not in new.paths}
    # A transform would bend a sum, and a path has no zero to grow from.
    linear = {*new.paths, *(new.sums.members if new.sums else ())}
    untransformed = [
        not (channel.Y_transformer.transformers or j in linear)
        for j, channel in enumerate(model.dataset)
    ]
    period = max((period for period, is_season in cycles.items() if is_season), default=0.0)
    return choose_transforms(clean.channel, clean.X[:, 1:], clean.y, untransformed, period)


def _report_outliers(model: ModelParts, caller: str) -> None:
    if (outliers := model._adaptation.outliers) is not None:
        count = len(outliers.places)
        logger.warning(
            f"{caller} set aside {count:,} of {count + len(model.gpr.X):,} training points as "
            "outliers. model.outliers() lists them, and fit(robust=False) keeps them."
        )
        report_stuck(model)


def _kept_values(model: ModelParts) -> list[Array]:
    """Each channel's training values in the data's units, without the outliers."""
    values = (channel.get_train_data()[1] for channel in model.dataset)
    return [
        y[~np.isin(np.arange(len(y)), out)]
        for y, out in zip(values, outlier_places(model), strict=True)
    ]


def _bounds(
    model: ModelParts, stated: dict[int, Bounds], guess: bool, limited: list[int]
) -> dict[int, Bounds]:
    """In the channels `limited`, a ceiling or floor that the readings sit on is a bound."""
    found = {}
    for j, y in enumerate(_kept_values(model)):
        if j in stated:
            found[j] = stated[j]
            if outside := int(np.sum(stated[j].backward(y) != y)):
                logger.warning(
                    f"channel {channel_label(model.dataset, j)!r} has {outside:,} training values "
                    "outside its bounds. They are fitted, and predictions keep to the bounds."
                )
        elif guess and j not in model._adaptation.paths:
            floor, ceiling = (limit_sat_on(s * y) if j in limited else None for s in (-1, 1))
            lower = 0.0 if seems_never_negative(y, j in model._adaptation.laws) else -np.inf
            own = Bounds(
                lower if floor is None else 0.0 - floor, np.inf if ceiling is None else ceiling
            )
            found |= {j: own} if own != Bounds() else {}
    return found


def _adopt_bounds(model: ModelParts, bounds: dict[int, Bounds], fitted: bool = True) -> None:
    """Without the guesses that the model itself contradicts. Exact zeros speak for a floor."""
    model._adaptation, values = replace(model._adaptation, bounds={}), _kept_values(model)
    kept = dict(bounds)
    try:
        for j, own in bounds.items():
            doubtful = (
                fitted
                and not own.stated
                and own.lower == 0
                and len(values[j])
                and values[j].min() > 0
            )
            if doubtful and goes_negative_unseen(model.gpr, j, transformer(model, j), model._clock):
                kept[j] = replace(own, lower=-np.inf)
    finally:
        kept = {j: own for j, own in kept.items() if own != Bounds()}
        model._adaptation = replace(model._adaptation, bounds=kept)


def _with_own_steps(model: ModelParts, kept: Adaptation, data: Observations) -> Adaptation:
    if not (kept := kept.retraced(data)).stepping:
        return kept
    effects = Finder(model, kept, data).with_steps(kept.effects, kept.laws)
    # The kernel's level stands for the mean of a channel that steps, wherever that now is.
    shaped = replace(kept, effects=effects).shaped(model, data)
    level = model.gpr.mean.level().numpy(force=True)
    for j, own in effects.items():
        old = kept.effects.get(j, Effect())
        if own.steps.shape == old.steps.shape and np.allclose(own.steps, old.steps, 1e-11, 0.0):
            effects[j] = old
        elif len(y := shaped.series(j)[1]):
            effects[j] = replace(own, offset=own.offset + float(np.median(y) - level[j]))
    return replace(kept, effects=effects)


def carry_over(model: ModelParts, kept: Adaptation) -> None:
    """Adapt a model to its new observations, by what was decided on the old ones."""
    if can_adapt(model):
        data = model._adaptation.observations(model.gpr)
        check_covariates(model, data)
        model._adaptation = _with_own_steps(model, kept, data).applied(model, data)
    _report_outliers(model, "condition()")
    values = _kept_values(model)
    # A guess that the new data contradict is dropped.
    bounds = dict(kept.bounds)
    for j, own in kept.bounds.items():
        if not own.stated:
            lower = own.lower if (values[j] >= own.lower).all() else -np.inf
            bounds[j] = Bounds(lower, own.upper if (values[j] <= own.upper).all() else np.inf)
    _adopt_bounds(model, bounds)


def adopt_transforms(model: ModelParts, theirs: Adaptation) -> None:
    """Put the solver's training points under the laws and effects of another fit."""
    old = model._adaptation
    if theirs.reshapes or old.reshapes:
        data = old.observations(model.gpr)
        new = replace(
            old,
            laws=theirs.laws,
            effects=theirs.effects,
            paths=theirs.paths,
            stepping=theirs.stepping,
        )
        new = _with_own_steps(model, replace(new, outliers=None, watched=(), original=data), data)
        model.gpr.observe(*new.shaped(model, data))
        model._adaptation = new
