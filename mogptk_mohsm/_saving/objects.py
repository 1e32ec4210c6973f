"""This module encodes small objects of MOGPTK and torch as plain data, and decodes them.

Only the classes that are listed here are ever rebuilt, so a file cannot run arbitrary code.
"""

import inspect
from types import ModuleType
from typing import Any

import mogptk
import numpy as np
import torch
from mogptk import gpr

from .._inference.choice import Vecchia, is_default
from .._kernels.parameter import Parameter


def _subclasses(module: ModuleType, base: type) -> dict[str, type]:
    """Return the subclasses of `base` in a module, by name."""
    return {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, base)
    }


# A transform is rebuilt by restoring its attributes.
_TRANSFORM_CLASSES = _subclasses(mogptk.transformer, mogptk.TransformBase)
# These inference methods can be saved.
_INFERENCE_CLASSES = {
    cls.__name__: cls
    for cls in (
        mogptk.Exact,
        mogptk.Titsias,
        mogptk.Snelson,
        mogptk.Hensman,
        mogptk.OpperArchambeau,
        Vecchia,
    )
}
# These classes are rebuilt by calling their constructors. The values of their hyperparameters are
# stored separately, with those of the rest of the model.
_CLASSES_BY_KIND = {
    "inference": _INFERENCE_CLASSES,
    "likelihood": _subclasses(gpr.likelihood, gpr.Likelihood),
    "mean": _subclasses(gpr.mean, gpr.Mean),
    "prior": _subclasses(torch.distributions, torch.distributions.Distribution),
}
# A likelihood's link function is saved by its name.
_LINK_FUNCTIONS = {
    name: getattr(gpr, name)
    for name in ("identity", "square", "exp", "probit", "inv_probit", "sigmoid")
}


def _constructor_arguments(value: Any) -> dict[str, Any] | None:
    """Return the arguments that rebuild an object, or None if its attributes do not give them.

    Variadic positional arguments are listed under the key "*".
    """
    if isinstance(value, gpr.LinearMean):
        return {"input_dims": len(value.slope)}
    is_inference = type(value) in _INFERENCE_CLASSES.values()
    arguments = {}
    for name, parameter in inspect.signature(type(value).__init__).parameters.items():
        if name in ("self", "validate_args") or (is_inference and is_default(value, name)):
            continue
        if parameter.kind is parameter.VAR_POSITIONAL:
            arguments["*"] = list(getattr(value, name))
        elif name == "quadratures":
            arguments[name] = value.quadrature.deg
        elif isinstance(value, torch.distributions.MultivariateNormal) and name.endswith("_matrix"):
            continue  # The argument `scale_tril` already determines the covariance.
        elif hasattr(value, name):
            attribute = getattr(value, name)
            if name == "dof":
                arguments[name] = attribute.item()
            elif isinstance(attribute, gpr.Parameter):
                arguments[name] = attribute.numpy()
            else:
                arguments[name] = attribute
        else:
            return None
    return arguments


class Codec:
    """A codec converts objects to dicts, lists, numbers, text and arrays, and back.

    An object of an unlisted class, such as one that the user wrote, is appended to the list
    `foreign` and encoded as its index there. If `foreign` is None, such an object is refused.
    """

    def __init__(self, foreign: list[object] | None) -> None:
        self.foreign = foreign

    def encode(self, value: Any, role: str) -> Any:
        """Return the value as plain data. `role` is what an error message calls the value."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str | np.ndarray):
            return value
        if isinstance(value, torch.Tensor):
            return {"tensor": value.detach().cpu().numpy()}
        if isinstance(value, list | tuple):
            return [self.encode(item, role) for item in value]
        class_name = type(value).__name__
        function_name = getattr(value, "__name__", "")
        if _LINK_FUNCTIONS.get(function_name) is value:
            return {"link": function_name}
        if _TRANSFORM_CLASSES.get(class_name) is type(value):
            return {"transform": class_name, "fields": self._encode_values(vars(value), role)}
        for kind, classes in _CLASSES_BY_KIND.items():
            if classes.get(class_name) is not type(value):
                continue
            if (arguments := _constructor_arguments(value)) is not None:
                return {kind: class_name, "arguments": self._encode_values(arguments, role)}
        if self.foreign is None:
            raise TypeError(
                f"cannot save the model: its {role} is a {function_name or class_name}, "
                "which the format cannot hold. model.save() can, through pickle."
            )
        self.foreign.append(value)
        return {"foreign": len(self.foreign) - 1}

    def decode(self, data: Any) -> Any:
        """Return the object that `encode` turned into this plain data."""
        if isinstance(data, list):
            return [self.decode(item) for item in data]
        if not isinstance(data, dict):
            return data
        if "tensor" in data:
            return Parameter.to_tensor(data["tensor"])
        if "link" in data:
            return _LINK_FUNCTIONS[data["link"]]
        if "foreign" in data:
            return (self.foreign or [])[data["foreign"]]
        if "transform" in data:
            transform = _TRANSFORM_CLASSES[data["transform"]]()
            vars(transform).update(self._decode_values(data["fields"]))
            return transform
        (kind,) = data.keys() & _CLASSES_BY_KIND.keys()
        arguments = self._decode_values(data["arguments"])
        positional = arguments.pop("*", [])
        constructor = _CLASSES_BY_KIND[kind][data[kind]]
        return constructor(*positional, **arguments)

    def _encode_values(self, values: dict[str, Any], role: str) -> dict[str, Any]:
        return {name: self.encode(value, role) for name, value in values.items()}

    def _decode_values(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in values.items()}
