"""Refusing an option that a call does not have, by naming the one that was probably meant."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# What pandas, scikit-learn, imputeTS and mice call our options.
_ELSEWHERE = {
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
    for name in given:
        if name not in known:
            meant = [_ELSEWHERE[name]] if _ELSEWHERE.get(name) in known else []
            meant = meant or difflib.get_close_matches(name, known, 1, 0.5)
            hint = (
                f"did you mean {meant[0]!r}?" if meant else f"it has {', '.join(known) or 'none'}"
            )
            raise TypeError(f"{call}() has no option {name!r}; {hint}")


def naming_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    parameters = inspect.signature(function).parameters
    if any(own.kind is own.VAR_KEYWORD for own in parameters.values()):
        return function
    known = [name for name in parameters if name not in ("self", "model")]
    call = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        require_known(call, options, known)
        return function(*args, **options)

    return checked
