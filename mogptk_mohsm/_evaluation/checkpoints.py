"""Telling whether a kept trial is the one that would be run now."""

import functools
import hashlib
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import mogptk
import numpy as np

from .._parallel.workers import mogptk_settings


@functools.cache
def _software() -> str:
    """This package's source, which also changes between its version numbers, and its libraries."""
    versions = [metadata.version(name) for name in ("mogptk", "torch", "numpy", "scipy")]
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _described(value: Any, depth: int = 0) -> object:
    """What tells one recipe from another, in a form that is the same in the next process."""
    if depth > 6:
        return None
    parts: Any = None
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, list | tuple | dict):
        parts = sorted(value.items()) if isinstance(value, dict) else value
    elif code := getattr(value, "__code__", None):
        used = [value.__globals__.get(name) for name in code.co_names]
        settings = [item for item in used if isinstance(item, int | float | str | tuple)]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [
            code.co_code,
            code.co_consts,
            code.co_names,
            value.__defaults__,
            enclosed,
            settings,
        ]
    elif type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):
        parts = [type(value).__name__, vars(value)]
    if parts is None:
        return re.sub(r" at 0x\w+.*", "", repr(value))
    return [_described(part, depth + 1) for part in parts]


def trial_key(name: str, seed: int, dataset: mogptk.DataSet, recipe: object) -> str:
    digest = hashlib.sha256(repr([name, seed, dataset.get_names(), _described(recipe)]).encode())
    digest.update(repr([_software(), mogptk_settings()]).encode())
    for channel in dataset:
        # Generated values can differ in their last bits from one process to the next.
        rounded = [(y - y[0]).astype(np.float32) for y in (channel.Y, channel.get_data(True)[1])]
        bars = [] if channel.Y_err is None else [channel.Y_err]
        for array in (channel.X, channel.mask, np.float32(channel.Y[0]), *rounded, *bars):
            digest.update(array.tobytes())
    return digest.hexdigest()[:32]
