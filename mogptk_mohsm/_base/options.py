"""This module refuses an unknown option, and names the one that was probably meant."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# This maps the names in pandas, scikit-learn, imputeTS and mice to this package's options.
_SYNONYMS = {
    "limit": "max_gap",
    "maxgap": "max_gap",
    "m": "draws",
    "n_imputations": "draws",
    "random_state": "seed",
    "seed": "random_state",
    "return_std": "uncertainty",
    "add_indicator": "return_mask",
    "strategy": "statistic",
    "verbose": "progress",
    "exog": "covariates",
    "index_col": "x",
    "usecols": "channels",
    "steps": "horizon",
}


def require_known(call: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise a TypeError with a suggestion if an option in `given` is not in `known`."""
    for name in given:
        if name not in known:
            if _SYNONYMS.get(name) in known:
                meant = [_SYNONYMS[name]]
            else:
                meant = difflib.get_close_matches(name, known, 1, 0.5)
            if meant:
                hint = f"did you mean {meant[0]!r}?"
            else:
                hint = f"it has {', '.join(known) or 'none'}"
            raise TypeError(f"{call}() has no option {name!r}; {hint}")


def naming_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return the function wrapped so that `require_known` checks its keyword arguments."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    known = [name for name in parameters if name not in ("self", "model")]
    call = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        require_known(call, options, known)
        return function(*args, **options)

    return checked
