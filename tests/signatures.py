"""The public names of the package and the command's flags, and what each takes, as plain data.

To record a release, put its checkout on PYTHONPATH and run this with the release's number:

    python tests/signatures.py 3
"""

import argparse
import inspect
import json
import sys
from pathlib import Path

import mogptk_mohsm as mm
from mogptk_mohsm import datasets, paper
from mogptk_mohsm._cli.arguments import command_parser


def _parameters(function):
    """Return the name, kind and default of each parameter."""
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
    """Return each public name's parameters, or None if it cannot be called."""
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


def _arguments(parser):
    """Return each spelling of each flag, and each positional argument by its place."""
    positional = [action for action in parser._actions if not action.option_strings]
    return {
        name: {
            "takes a value": action.nargs != 0,
            "nargs": action.nargs,
            "choices": None if action.choices is None else list(action.choices),
            "required": action.required,
        }
        for action in parser._actions
        for name in action.option_strings or [f"argument {positional.index(action) + 1}"]
    }


def command_flags():
    """Return what `mohsm` and its subcommands take, under names such as "mohsm fit --seed"."""
    parser = command_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    parsers = {"mohsm": parser} | {f"mohsm {name}": sub for name, sub in commands.choices.items()}
    return {
        f"{command} {name}": argument
        for command, parser in parsers.items()
        for name, argument in _arguments(parser).items()
    }


if __name__ == "__main__":
    for subject, entries in {"signatures": public_signatures(), "flags": command_flags()}.items():
        lines = (f" {json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries))
        path = Path(__file__).parent / "formats" / f"{sys.argv[1]}-{subject}.json"
        with path.open("x") as file:  # a release's record is never overwritten
            file.write("{\n" + ",\n".join(lines) + "\n}\n")
