"""This module keeps the choice of `train(regularise=)` on the kernel, and makes windows hold.

The choice is each component's buffer `regularised`, so it goes wherever the kernel is saved or
copied. A component has that buffer from `train` on, until `init_parameters` or `fit` restarts it.
"""

import numpy as np
from mogptk import gpr

from .._kernels.component import Component
from .._kernels.mixtures import has_terms, mixtures_in
from .._kernels.parameter import set_buffer
from .standardised import standardise


def _components(kernel: gpr.Kernel) -> list[Component]:
    return [component for mixture in mixtures_in(kernel) for component in mixture.kernels]


def was_trained(kernel: gpr.Kernel) -> bool:
    """Return whether the kernel's values come from `train`, and not from a start or from `fit`."""
    return any(hasattr(component, "regularised") for component in _components(kernel))


def is_regularised(kernel: gpr.Kernel) -> bool:
    """Return whether the kernel was last trained with `regularise=True`."""
    components = _components(kernel) if has_terms(kernel) else []
    return any(getattr(component, "regularised", False) for component in components)


def chosen_regularisation(kernel: gpr.Kernel, regularise: bool | None) -> bool:
    """Return whether to train under the priors, given the argument of `train`."""
    if regularise is None:
        return is_regularised(kernel)
    if not isinstance(regularise, bool | np.bool_):
        raise ValueError(f"regularise must be True, False or None, not {regularise!r}")
    if regularise and not has_terms(kernel):
        raise ValueError(
            "regularise=True needs the model's own kernel in its valid form, and not "
            "form='published' or a combination with other kernels"
        )
    return bool(regularise)


def record_training(kernel: gpr.Kernel, regularised: bool) -> None:
    """Note on the kernel that `train` sets its values, and whether under the priors."""
    for component in _components(kernel):
        set_buffer(component, "regularised", np.array(float(regularised)))


def windows_hold(kernel: gpr.Kernel) -> bool:
    """Return whether the windows keep their value beyond the training range."""
    return all(component.hold.isfinite().all() for component in _components(kernel))


def hold_windows(solver: gpr.Model) -> None:
    """Make each window keep, beyond the training range, the value that it has at the edge."""
    for mixture, data in zip(mixtures_in(solver.kernel), standardise(solver), strict=True):
        edges = data.units.middle + np.outer([-0.5, 0.5], data.units.extent)
        for component in mixture.kernels:
            set_buffer(component, "hold", edges)
