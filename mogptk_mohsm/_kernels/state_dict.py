"""Making torch's `state_dict` hold all that decides a module's values.

A `Parameter`'s raw number means something only with its origin, unit and bounds. They go beside it
under its name plus "_frame".
"""

from typing import Any

import torch
from torch import Tensor

from .._base.errors import warn
from .parameter import Parameter

_Module: Any = torch.nn.Module  # untyped, like the MOGPTK classes that it is mixed with
_OPTIONAL = ("swell", "knots", "season", "span", "event", "stretches")


def _frame(parameter: Parameter) -> Tensor:
    none = torch.full_like(parameter.data, torch.inf)
    lower = -none if parameter.lower is None else parameter.lower
    upper = none if parameter.upper is None else parameter.upper
    return torch.stack([parameter.origin, parameter.unit, lower, upper]).detach()


def _set_frame(parameter: Parameter, frame: Tensor) -> None:
    parameter.origin, parameter.unit, lower, upper = frame.to(parameter.data, copy=True)
    parameter.lower = None if lower.isinf().all() else lower
    parameter.upper = None if upper.isinf().all() else upper


class WholeState(_Module):
    """A base for every module that holds our parameters."""

    def _own_parameters(self) -> dict[str, Parameter]:
        return {name: p for name, p in self._parameters.items() if isinstance(p, Parameter)}

    def _settings(self) -> dict[str, Tensor]:
        """What else decides the module's values, beside parameters and buffers."""
        return {}

    def _take_settings(self, settings: dict[str, Tensor]) -> None:
        pass

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        frames = {f"{name}_frame": _frame(p) for name, p in self._own_parameters().items()}
        destination.update({prefix + n: v for n, v in (frames | self._settings()).items()})

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        framed = False
        for name, parameter in self._own_parameters().items():
            frame = state.pop(f"{prefix}{name}_frame", None)
            if frame is not None and frame.shape[1:] == parameter.shape:  # else torch objects
                _set_frame(parameter, frame)
                framed = True
            elif frame is None and prefix + name in state and parameter.lower is None:
                warn(
                    "the state holds raw numbers without their origins, and is right only for a "
                    "model with the same start values. mogptk_mohsm.save keeps a model whole"
                )
        self._take_settings(
            {n: state.pop(prefix + n) for n in self._settings() if prefix + n in state}
        )
        for name in _OPTIONAL:  # fit() adds these buffers, at a size of its own
            if prefix + name in state:
                own = next(self.parameters()).data
                self.register_buffer(name, state[prefix + name].to(own, copy=True))
            elif framed and name in self._buffers:
                delattr(self, name)
        super()._load_from_state_dict(state, prefix, *rest)
