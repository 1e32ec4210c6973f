"""A checkpoint is keyed by a hash of all that a trial depends on, so a stale one is not reused."""

import functools
import hashlib
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import mogptk
import numpy as np

from .._parallel.workers import mogptk_settings

# A fingerprint follows nested objects to this depth, which also ends any cycle among them.
_MAX_DEPTH = 6


@functools.cache
def _software() -> str:
    """Return a hash of the libraries' versions and of this package's source.

    The source is hashed because it can change while the version number stays the same.
    """
    versions = [metadata.version(name) for name in ("mogptk", "torch", "numpy", "scipy")]
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _fingerprint(value: Any, depth: int = 0) -> object:
    """Return nested lists of text that identify a function or object, the same in any process."""
    if depth > _MAX_DEPTH:
        return None
    parts: Any
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, dict):
        parts = sorted(value.items())
    elif isinstance(value, list | tuple):
        parts = value
    elif getattr(value, "__code__", None):
        code = value.__code__
        used_globals = [value.__globals__.get(name) for name in code.co_names]
        constants = [item for item in used_globals if isinstance(item, int | float | str | tuple)]
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [
            code.co_code,
            code.co_consts,
            code.co_names,
            value.__defaults__,
            closure,
            constants,
        ]
    elif type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):
        parts = [type(value).__name__, vars(value)]
    else:
        # A memory address would differ in the next process.
        return re.sub(r" at 0x\w+.*", "", repr(value))
    return [_fingerprint(part, depth + 1) for part in parts]


def trial_key(name: str, seed: int, dataset: mogptk.DataSet, functions: object) -> str:
    """Return the key of a trial's checkpoint. `functions` build, train and score the model."""
    identity = [name, seed, dataset.get_names(), _fingerprint(functions)]
    digest = hashlib.sha256(repr(identity).encode())
    digest.update(repr([_software(), mogptk_settings()]).encode())
    for channel in dataset:
        arrays = [channel.X, channel.mask, np.float32(channel.Y[0])]
        _, transformed = channel.get_data(transformed=True)
        # Generated values can differ in their last bits between processes, so they are rounded.
        arrays += [(y - y[0]).astype(np.float32) for y in (channel.Y, transformed)]
        if channel.Y_err is not None:
            arrays.append(channel.Y_err)
        for array in arrays:
            digest.update(array.tobytes())
    return digest.hexdigest()[:32]
