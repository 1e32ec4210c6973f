"""The public names of the package, and what each takes, as plain data."""

import inspect

import mogptk_mohsm as mm
from mogptk_mohsm import datasets, paper


def _parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, kind):
    found = {}
    for base in reversed(kind.__mro__):
        if not base.__module__.startswith("mogptk_mohsm"):
            continue
        for member in (member for member in vars(base) if not member.startswith("_")):
            value = getattr(kind, member)
            found[f"{name}.{member}"] = (
                _parameters(value)[1:] if inspect.isfunction(value) else None
            )
    return found


def public_signatures():
    """Each public name's parameters, or None if it cannot be called."""
    named = {
        f"{prefix}{name}": getattr(module, name)
        for prefix, module in (("", mm), ("datasets.", datasets), ("paper.", paper))
        for name in module.__all__
    }
    comparison = mm.compare(
        [mm.LinearInterpolation], datasets.synthetic(n=9), 1, n_jobs=1, progress=False
    )
    found = _members("Comparison", type(comparison))
    for name, value in named.items():
        found[name] = _parameters(value) if callable(value) else None
        if inspect.isclass(value):
            found |= _members(name, value)
    return found
