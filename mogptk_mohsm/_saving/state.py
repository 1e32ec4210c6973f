"""A model as versioned plain data, which files, pickles and copies all go through."""

import copyreg
import warnings
from collections.abc import Callable

import mogptk
import numpy as np
import torch
from mogptk import gpr

from .._base.dataset import DataSet
from .._base.errors import holding_warnings
from .._base.terms import Terms
from .._base.types import Array
from .._inference.exact import Average, Exact
from .._inference.likelihoods import Level
from .._inference.shared_loss import Setting
from .._inference.solver import as_solver
from .._kernels.mixtures import (
    HSMKernel,
    IndependentKernel,
    Layout,
    LMCKernel,
    MOHSMKernel,
    mixtures_in,
)
from .._kernels.parameter import Parameter, precision, set_buffer
from .._models.baselines import PlainGP
from .._models.model import Model
from .._models.precision import resolves
from .._models.repeated.shared import SharedKernelModel
from .._models.spectral import HSM, HSM_LMC, MOHSM
from .._pipeline.stage import State
from .._tables.dataset.channel import TableChannel
from .._tables.dataset.covariates import by_time, covariates_of
from .._tables.dataset.repeated import RepeatedTrials
from .migration import migrated_state
from .objects import Codec
from .pipelines import pipeline_from_state, pipeline_state

VERSION = 5
_MODELS: dict[str, type[Model]] = {
    "MOHSM": MOHSM,
    "HSM": HSM,
    "HSM_LMC": HSM_LMC,
    "PlainGP": PlainGP,
}
_CHANNEL_FIELDS = ("X", "Y", "Y_err", "X_pred", "mask", "X_labels", "Y_label", "name")
_PARAMETER_FIELDS = (
    "lower",
    "upper",
    "origin",
    "unit",
    "prior",
    "pegged_transform",
    "num_parameters",
    "_name",
)
_HISTORY = ("iters", "times", "losses", "errors")


def _channel_state(channel: mogptk.Data, codec: Codec) -> State:
    function = channel.F
    if function is not None and codec.foreign is None:
        warnings.warn(
            f"the true function of channel {channel.name!r} is code, and is not saved", stacklevel=2
        )
        function = None
    return {
        **{name: codec.encode(getattr(channel, name), "data") for name in _CHANNEL_FIELDS},
        "dtypes": [str(dtype) for dtype in channel.X_dtypes],
        "removed": [np.array(ranges, float).reshape(-1, 2) for ranges in channel.removed_ranges],
        "transforms": codec.encode(channel.Y_transformer.transformers, "transform"),
        "function": codec.encode(function, "function"),
        "reading": getattr(channel, "reading", {}),
        "covariates": {
            name: [
                column.index.to_numpy(),
                column.to_numpy(float if column.dtype.kind == "f" else str),
            ]
            for name, column in covariates_of(channel).items()
        },
    }


def _channel(state: State, codec: Codec) -> mogptk.Data:
    channel: mogptk.Data = TableChannel(np.zeros(1), np.zeros(1))
    vars(channel).update({name: state[name] for name in _CHANNEL_FIELDS})
    channel.X_dtypes, channel.F = (
        [np.dtype(name) for name in state["dtypes"]],
        codec.decode(state["function"]),
    )
    channel.removed_ranges = [[tuple(pair) for pair in ranges] for ranges in state["removed"]]
    channel.reading = state.get("reading", {})
    covariates = state.get("covariates", {})
    channel.covariates = {name: by_time(*column) for name, column in covariates.items()}
    channel.Y_transformer = mogptk.Transformer(codec.decode(state["transforms"]))
    return channel


def _parameter_states(solver: gpr.Model, codec: Codec) -> State:
    names, states = {id(p): name for name, p in solver.named_parameters()}, {}
    for name, p in solver.named_parameters():
        if isinstance(p, gpr.Parameter):
            if p.pegged and id(p.pegged_parameter) not in names:
                raise TypeError(
                    f"cannot save the model: {p._name} is pegged to a parameter outside it"
                )
            states[name] = {
                "raw": p.detach().cpu().numpy().copy(),
                "train": bool(p.train),
                "requires_grad": p.requires_grad,
                "pegged_to": names.get(id(p.pegged_parameter)),
                "fields": {
                    f.lstrip("_"): codec.encode(getattr(p, f), f)
                    for f in _PARAMETER_FIELDS
                    if hasattr(p, f)
                },
            }
    return states


def _restore_parameters(solver: gpr.Model, states: State, codec: Codec) -> None:
    parameters = {name: p for name, p in solver.named_parameters() if isinstance(p, gpr.Parameter)}
    if parameters.keys() != states.keys():
        raise ValueError(
            f"its parameters do not fit its model: {sorted(parameters.keys() ^ states.keys())}"
        )
    for name, state in states.items():
        p = parameters[name]
        p.data, p.train = Parameter.to_tensor(state["raw"]), state["train"]
        p.requires_grad_(state["requires_grad"])
        for field in _PARAMETER_FIELDS:
            if field.lstrip("_") in state["fields"]:
                setattr(p, field, codec.decode(state["fields"][field.lstrip("_")]))
        p.pegged_parameter = parameters.get(state["pegged_to"])
        if not isinstance(p, Parameter):
            p.transform = gpr.Parameter.to_transform(p.lower, p.upper)


def _average_state(average: Average | None) -> State | None:
    if average is None:
        return None
    fits = [
        {"terms": fit.terms.as_saved(), "noise": fit.noise, "level": fit.mean}
        for fit in average.fits
    ]
    return average._asdict() | {"fits": fits}


def to_state(model: Model, foreign: list[object] | None) -> State:
    """Return the model as plain data. `foreign` collects the user's objects, or refuses if None."""
    codec, kind = Codec(foreign), type(model).__name__
    if _MODELS.get(kind) is not type(model):
        raise TypeError(
            f"cannot save a {kind}: the format holds {', '.join(_MODELS)}, and no class of your own"
        )
    solver, kernel = model.gpr, model.gpr.kernel
    ours = type(kernel) in (MOHSMKernel, LMCKernel, IndependentKernel)
    ours = ours and all(type(m) in (MOHSMKernel, LMCKernel, HSMKernel) for m in mixtures_in(kernel))
    known = as_solver(solver).known_variance
    return {
        "version": VERSION,
        "model": kind,
        "name": model.name,
        "P": model._given_P,
        "Q": model._given_Q,
        "options": {name: codec.encode(value, "option") for name, value in model._options.items()},
        "channels": [_channel_state(channel, codec) for channel in model.dataset],
        "training": [tensor.cpu().numpy() for tensor in (solver.X, solver.y, known)],
        "inference": codec.encode(model._inference, "inference"),
        "origin": np.asarray(model._clock.origin).tolist(),
        "base offset": model._base_offset,
        "jitter": solver.jitter,
        "mean": None if type(solver.mean) is Level else codec.encode(solver.mean, "mean function"),
        "layouts": [mixture.layout._asdict() for mixture in mixtures_in(kernel)] if ours else None,
        "kernel": None if ours else codec.encode(kernel, "kernel"),
        "buffers": {name: value.cpu().numpy() for name, value in kernel.named_buffers()}
        if ours
        else {},
        "parameters": _parameter_states(solver, codec),
        "average": _average_state(solver.average if isinstance(solver, Exact) else None),
        "noise swell": {
            name: getattr(solver.likelihood, name).cpu().numpy()
            for name in ("swell", "knots", "stretches")
            if hasattr(solver.likelihood, name)
        },
        "calibration": solver.calibration if isinstance(solver, Exact) else None,
        "pipeline": pipeline_state(model._pipeline),
        "last fit": model._last_fit,
        "trial count": model._trial_count,
        "retention": vars(model).get("_retention"),
        "history": {name: getattr(model, name) for name in _HISTORY},
    }


def from_state(state: State, foreign: list[object] | None) -> Model:
    if state["version"] > VERSION:
        raise NewerFormatError(
            f"the model was saved in format {state['version']}, and this mogptk_mohsm reads up to "
            f"format {VERSION}: upgrade it"
        )
    if state["version"] == 1:
        state = {**state, "noise swell": {}, "adaptation": {}}
    if state["version"] <= 3:
        state = {**state, "calibration": None, "pipeline": migrated_state(state["adaptation"])}
    codec, model = Codec(foreign), object.__new__(_MODELS[state["model"]])
    model._options, model._given_P, model._given_Q = state["options"], state["P"], state["Q"]
    model.dataset = DataSet([_channel(channel, codec) for channel in state["channels"]])
    model._last_fit = state.get("last fit")
    if state.get("base offset") is not None:
        model._base_offset = state["base offset"]
    if state.get("trial count", 1) > 1:
        model._trial_count = state["trial count"]
    if state.get("retention") is not None:
        model.__dict__["_retention"] = state["retention"]
    origin = np.array(state.get("origin", 0.0))
    # A model whose times the current precision would blur stays in double.
    with precision(mogptk.gpr.config.dtype if resolves(model.dataset, origin) else torch.float64):
        _restore(model, state, codec, origin)
    return model


def trials_to_state(model: SharedKernelModel) -> State:
    """Return a model of repeated trials as plain data: the longest one's model, and all trials."""
    codec = Codec(None)
    trials = [[_channel_state(channel, codec) for channel in trial] for trial in model.trials]
    return {"version": VERSION, "longest trial": to_state(model._longest, None), "trials": trials}


def trials_from_state(state: State) -> SharedKernelModel:
    longest, codec = from_state(state["longest trial"], None), Codec(None)
    with holding_warnings():  # The user was told of absent channels when the trials were made.
        trials = RepeatedTrials(
            DataSet([_channel(channel, codec) for channel in trial]) for trial in state["trials"]
        )
    return SharedKernelModel(trials, longest)


def _restore(model: Model, state: State, codec: Codec, origin: Array) -> None:
    kernel = codec.decode(state["kernel"]) or model._make_kernel(
        [Layout(**layout) for layout in state["layouts"]]
    )
    if isinstance(kernel, MOHSMKernel):
        kernel.restore_bank(state["buffers"])
    for name, value in state["buffers"].items():
        owner, _, buffer_name = name.rpartition(".")
        kernel.get_submodule(owner).register_buffer(buffer_name, Parameter.to_tensor(value))
    X, y, known = state["training"]
    model.__dict__["_pipeline"] = pipeline_from_state(state["pipeline"])
    inference, mean = codec.decode(state["inference"]), codec.decode(state["mean"])
    model._assemble(model.dataset, kernel, inference, mean, state["name"], origin, (X, y, known))
    model.gpr.jitter = state["jitter"]
    for name, value in state["noise swell"].items():
        set_buffer(model.gpr.likelihood, name, value)
    _restore_parameters(model.gpr, state["parameters"], codec)
    if (average := state["average"]) and isinstance(model.gpr, Exact):
        fits = [
            Setting(Terms.from_saved(fit["terms"]), fit["noise"], fit["level"])
            for fit in average["fits"]
        ]
        model.gpr.average = Average(**average | {"fits": fits})
    if state["calibration"] is not None:
        model.gpr.calibration = state["calibration"]
    model.__dict__.update({name: state["history"][name] for name in _HISTORY})


class NewerFormatError(ValueError):
    """The state comes from a later release."""


def _unpickle(state: State, foreign: list[object], extras: State) -> Model:
    model = from_state(state, foreign)
    model.__dict__.update(extras)
    return model


def _reduce(model: Model) -> tuple[Callable[..., Model], tuple[object, ...]]:
    foreign: list[object] = []
    in_state = {"name", "dataset", "gpr", "is_multioutput", *_HISTORY}
    extras = {
        name: value
        for name, value in vars(model).items()
        if name not in in_state and not name.startswith("_")
    }
    return _unpickle, (to_state(model, foreign), foreign, extras)


# Pickles name this one function, and only by its place at the top of the package.
_unpickle.__module__ = "mogptk_mohsm"
for _model in _MODELS.values():
    copyreg.pickle(_model, _reduce)
