"""Noticing the priors, bounds and frozen values that a user has put on hyperparameters."""

from typing import NamedTuple

from mogptk import gpr


class _Constraint(NamedTuple):
    frozen: bool = False
    prior: bool = False
    pegged: bool = False
    upper: bool = False
    lower: bool = False


def _constraints(module: gpr.Kernel | gpr.Likelihood | gpr.Mean) -> list[_Constraint]:
    return [
        _Constraint(
            frozen=not parameter.train,
            prior=parameter.prior is not None,
            pegged=parameter.pegged,
            upper=parameter.upper is not None,
            lower=parameter.lower is not None and bool(parameter.lower.any()),
        )
        for parameter in module.parameters()
    ]


def is_constrained(kernel: gpr.Kernel, fresh: gpr.Kernel) -> bool:
    """Return whether a kernel that began as `fresh` has got priors, bounds or frozen values."""
    return _constraints(kernel) != _constraints(fresh)


def has_one_free_parameter(module: gpr.Likelihood | gpr.Mean) -> bool:
    """Return whether a likelihood or mean has a single parameter, without any constraint."""
    return _constraints(module) == [_Constraint()]
