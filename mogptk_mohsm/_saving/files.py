"""Model files: a NumPy zip archive of arrays and one JSON document, with no pickle in it."""

import functools
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.lib import format as npy

from .._base.atomic import replacing
from .._base.errors import require_memory
from .._base.types import Array
from .._models.model import Model
from .state import NewerFormatError, from_state, to_state

_FORMAT = "mogptk_mohsm"
# Unpacked. Ten million points take about 0.7 GiB.
_MOST_BYTES, _MOST_TEXT = 2**32, 2**27


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model with its data. A failure leaves an old file as it was.

    Parameters
    ----------
    model : MOHSM, HSM, HSM_LMC or PlainGP
        Trained or not.
    path : path
        Exactly where: no ending is added.

    Raises
    ------
    TypeError
        If the model holds a class or function of your own.

    Examples
    --------
    >>> mogptk_mohsm.save(model, "sensors.mohsm")
    >>> mogptk_mohsm.load("sensors.mohsm").components().shape == model.components().shape
    True
    """
    arrays: dict[str, Any] = {}

    def set_aside(array: object) -> dict[str, str]:
        if not isinstance(array, np.ndarray):
            raise TypeError(
                f"cannot save the model: the format cannot hold a {type(array).__name__}"
            )
        arrays[name := f"array{len(arrays)}"] = array
        return {"$array": name}

    document = json.dumps({"format": _FORMAT, **to_state(model, None)}, default=set_aside)
    with replacing(path) as file:
        np.savez_compressed(
            file, allow_pickle=False, model=np.frombuffer(document.encode(), np.uint8), **arrays
        )


class _TooLargeError(ValueError):
    pass


def _read_state(archive: np.lib.npyio.NpzFile) -> dict[str, Any]:
    zipped = cast(zipfile.ZipFile, archive.zip)
    # zipfile never gives more bytes than a member declares.
    sizes = {member.filename: member.file_size for member in zipped.infolist()}
    total = sum(member.file_size for member in zipped.infolist())
    if total > _MOST_BYTES or max(sizes.get(n, 0) for n in ("model", "model.npy")) > _MOST_TEXT:
        raise _TooLargeError(
            f"it unpacks to {total / 2**20:,.0f} MiB, and a model may take "
            f"{_MOST_BYTES // 2**20:,} "
            f"MiB, with {_MOST_TEXT // 2**20:,} MiB for its description"
        )
    require_memory(total / 4, "loading this model", "Free some memory.")

    @functools.cache
    def member(name: str) -> Array:
        with zipped.open(f"{name}.npy") as stream:
            version = npy.read_magic(stream)
            read_header = (
                npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
            )
            shape, _, dtype = read_header(stream)
        if math.prod(shape) * dtype.itemsize > sizes[f"{name}.npy"]:
            raise ValueError(f"the array {name} is shorter than its shape")
        return archive[name]

    return json.loads(
        member("model").tobytes(), object_hook=lambda d: member(d["$array"]) if "$array" in d else d
    )


def load(path: str | os.PathLike[str]) -> Model:
    """Read what `save` wrote. It runs no code from the file.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    model
        With its data.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, comes from a newer release, or unpacks to more than 4
        GiB.
    """
    with open(Path(path).expanduser(), "rb") as file:
        if (magic := file.read(2)) != b"PK":
            hint = (
                "; mogptk.LoadModel opens what model.save() wrote" if magic[:1] == b"\x80" else ""
            )
            raise ValueError(f"{path} is not a file from mogptk_mohsm.save, or is damaged{hint}")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                state = _read_state(archive)
            if state["format"] != _FORMAT:
                raise ValueError("it is another program's")
            return from_state(state, None)
        except (NewerFormatError, _TooLargeError) as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # damage can surface anywhere from zlib to torch
            raise ValueError(
                f"{path} is damaged or is not a saved model ({type(error).__name__}: {error})"
            ) from error
