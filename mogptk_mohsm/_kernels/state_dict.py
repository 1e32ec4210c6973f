"""This module makes torch's `state_dict` hold everything that decides a module's values.

A `Parameter`'s raw number has a meaning only with its origin, unit and bounds. These are its frame,
which is stored under the parameter's name plus "_frame".
"""

from typing import Any

import torch
from torch import Tensor

from .._base.errors import warn
from .parameter import Parameter

_Module: Any = torch.nn.Module  # It is untyped, like the MOGPTK classes that it is mixed with.
# Only some fits, and only trained kernels, have these buffers.
_OPTIONAL_BUFFERS = ("swell", "knots", "season", "span", "event", "stretches", "regularised")


def _frame(parameter: Parameter) -> Tensor:
    """Return the parameter's origin, unit and bounds, stacked. A missing bound is infinite."""
    infinity = torch.full_like(parameter.data, torch.inf)
    lower = -infinity if parameter.lower is None else parameter.lower
    upper = infinity if parameter.upper is None else parameter.upper
    return torch.stack([parameter.origin, parameter.unit, lower, upper]).detach()


def _set_frame(parameter: Parameter, frame: Tensor) -> None:
    """Set the parameter's origin, unit and bounds from the result of `_frame`."""
    parameter.origin, parameter.unit, lower, upper = frame.to(parameter.data, copy=True)
    parameter.lower = None if lower.isinf().all() else lower
    parameter.upper = None if upper.isinf().all() else upper


class WholeState(_Module):
    """This is the base of every module that holds a `Parameter`, and saves its frame with it."""

    def _direct_parameters(self) -> dict[str, Parameter]:
        """Return each `Parameter` of this module by name, without those of its submodules."""
        return {name: p for name, p in self._parameters.items() if isinstance(p, Parameter)}

    def _settings(self) -> dict[str, Tensor]:
        """Return what decides the module's values besides its parameters and buffers."""
        return {}

    def _take_settings(self, settings: dict[str, Tensor]) -> None:
        """Restore the values that `_settings` returned."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        frames = {f"{name}_frame": _frame(p) for name, p in self._direct_parameters().items()}
        destination.update({prefix + n: v for n, v in (frames | self._settings()).items()})

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        has_frames = False
        for name, parameter in self._direct_parameters().items():
            frame = state.pop(f"{prefix}{name}_frame", None)
            # A wrong shape is left for torch to report.
            if frame is not None and frame.shape[1:] == parameter.shape:
                _set_frame(parameter, frame)
                has_frames = True
            elif frame is None and prefix + name in state and parameter.lower is None:
                warn(
                    "the state holds raw numbers without their origins, and is right only for a "
                    "model with the same start values. mogptk_mohsm.save keeps a model whole"
                )
        self._take_settings(
            {n: state.pop(prefix + n) for n in self._settings() if prefix + n in state}
        )
        for (
            name
        ) in _OPTIONAL_BUFFERS:  # fit() chooses these buffers' sizes, so they are replaced whole.
            if prefix + name in state:
                template = next(self.parameters()).data
                self.register_buffer(name, state[prefix + name].to(template, copy=True))
            elif has_frames and name in self._buffers:
                delattr(self, name)
        super()._load_from_state_dict(state, prefix, *rest)
