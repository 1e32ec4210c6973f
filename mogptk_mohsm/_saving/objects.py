"""MOGPTK's and torch's small objects as plain data. Only listed classes are ever rebuilt."""

import inspect
from types import ModuleType
from typing import Any

import mogptk
import numpy as np
import torch
from mogptk import gpr

from .._inference.choice import Vecchia, is_default
from .._kernels.parameter import Parameter


def _classes(module: ModuleType, base: type) -> dict[str, type]:
    return {n: c for n, c in vars(module).items() if isinstance(c, type) and issubclass(c, base)}


_TRANSFORMS = _classes(mogptk.transformer, mogptk.TransformBase)
_INFERENCES = {
    c.__name__: c
    for c in (
        mogptk.Exact,
        mogptk.Titsias,
        mogptk.Snelson,
        mogptk.Hensman,
        mogptk.OpperArchambeau,
        Vecchia,
    )
}
# These are rebuilt by calling them. Parameter values are stored apart, with the model's others.
_CALLED = {
    "inference": _INFERENCES,
    "likelihood": _classes(gpr.likelihood, gpr.Likelihood),
    "mean": _classes(gpr.mean, gpr.Mean),
    "prior": _classes(torch.distributions, torch.distributions.Distribution),
}
_LINKS = {
    name: getattr(gpr, name)
    for name in ("identity", "square", "exp", "probit", "inv_probit", "sigmoid")
}


def _arguments(value: Any) -> dict[str, Any] | None:
    """What rebuilds a known object, or None if that cannot be read off it."""
    if isinstance(value, gpr.LinearMean):
        return {"input_dims": len(value.slope)}
    arguments = {}
    for name, parameter in inspect.signature(type(value).__init__).parameters.items():
        if name in ("self", "validate_args") or (
            type(value) in _INFERENCES.values() and is_default(value, name)
        ):
            continue
        if parameter.kind is parameter.VAR_POSITIONAL:
            arguments["*"] = list(getattr(value, name))
        elif name == "quadratures":
            arguments[name] = value.quadrature.deg
        elif isinstance(value, torch.distributions.MultivariateNormal) and name.endswith("_matrix"):
            continue  # scale_tril says the same
        elif hasattr(value, name):
            held = getattr(value, name)
            arguments[name] = (
                held.item()
                if name == "dof"
                else held.numpy()
                if isinstance(held, gpr.Parameter)
                else held
            )
        else:
            return None
    return arguments


class Codec:
    """Encodes to dicts, lists, numbers, text and arrays.

    An object of the user's own goes to `foreign` if that is a list, and is refused otherwise.
    """

    def __init__(self, foreign: list[object] | None) -> None:
        self.foreign = foreign

    def encode(self, value: Any, role: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str | np.ndarray):
            return value
        if isinstance(value, torch.Tensor):
            return {"tensor": value.detach().cpu().numpy()}
        if isinstance(value, list | tuple):
            return [self.encode(item, role) for item in value]
        name = type(value).__name__
        if _LINKS.get(link := getattr(value, "__name__", "")) is value:
            return {"link": link}
        if _TRANSFORMS.get(name) is type(value):
            return {
                "transform": name,
                "fields": {k: self.encode(v, role) for k, v in vars(value).items()},
            }
        for kind, classes in _CALLED.items():
            if classes.get(name) is type(value) and (arguments := _arguments(value)) is not None:
                return {
                    kind: name,
                    "arguments": {k: self.encode(v, role) for k, v in arguments.items()},
                }
        if self.foreign is None:
            raise TypeError(
                f"cannot save the model: its {role} is a {link or name}, "
                "which the format cannot hold. model.save() can, through pickle."
            )
        self.foreign.append(value)
        return {"foreign": len(self.foreign) - 1}

    def decode(self, data: Any) -> Any:
        if isinstance(data, list):
            return [self.decode(item) for item in data]
        if not isinstance(data, dict):
            return data
        if "tensor" in data:
            return Parameter.to_tensor(data["tensor"])
        if "link" in data:
            return _LINKS[data["link"]]
        if "foreign" in data:
            return (self.foreign or [])[data["foreign"]]
        if "transform" in data:
            transform = _TRANSFORMS[data["transform"]]()
            vars(transform).update({k: self.decode(v) for k, v in data["fields"].items()})
            return transform
        (kind,) = data.keys() & _CALLED.keys()
        arguments = {k: self.decode(v) for k, v in data["arguments"].items()}
        return _CALLED[kind][data[kind]](*arguments.pop("*", []), **arguments)
