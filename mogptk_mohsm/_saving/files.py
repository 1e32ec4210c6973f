"""A model file is a NumPy zip archive of arrays and one JSON document, with no pickle in it."""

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
from .._models.repeated.shared import SharedKernelModel
from .state import NewerFormatError, from_state, to_state, trials_from_state, trials_to_state

# This tag in the JSON document tells a model file from other archives.
_FORMAT_TAG = "mogptk_mohsm"
# A file may unpack to at most this many bytes. Ten million points take about 0.7 GiB.
_MAX_BYTES = 2**32
# The JSON document may unpack to at most this many bytes.
_MAX_JSON_BYTES = 2**27


def save(model: Model | SharedKernelModel, path: str | os.PathLike[str]) -> None:
    """Write a model with its data. A failure leaves an old file as it was.

    Parameters
    ----------
    model : MOHSM, HSM, HSM_LMC or PlainGP
        The model may be trained or not, and of one recording or of repeated trials.
    path : path
        The file is written at exactly this path, and no extension is added.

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

    def store_array(array: object) -> dict[str, str]:
        """Keep an array for the archive, and return the reference that the JSON holds instead."""
        if not isinstance(array, np.ndarray):
            raise TypeError(
                f"cannot save the model: the format cannot hold a {type(array).__name__}"
            )
        name = f"array{len(arrays)}"
        # NumPy 2.2 cannot write the type of dates that were unpickled, so that type is made anew.
        if array.dtype.kind in "mM":
            array = np.frombuffer(array.tobytes(), array.dtype.str).reshape(array.shape)
        arrays[name] = array
        return {"$array": name}

    state = (
        trials_to_state(model) if isinstance(model, SharedKernelModel) else to_state(model, None)
    )
    document = json.dumps({"format": _FORMAT_TAG, **state}, default=store_array)
    with replacing(path) as file:
        np.savez_compressed(
            file, allow_pickle=False, model=np.frombuffer(document.encode(), np.uint8), **arrays
        )


class _TooLargeError(ValueError):
    """The archive would unpack to more bytes than a model may take."""


def _read_state(archive: np.lib.npyio.NpzFile) -> dict[str, Any]:
    """Return the archive's JSON document with its arrays in place, after checking their sizes."""
    zipped = cast(zipfile.ZipFile, archive.zip)
    # The declared sizes are safe limits, since zipfile never reads more than a member declares.
    sizes = {member.filename: member.file_size for member in zipped.infolist()}
    total = sum(member.file_size for member in zipped.infolist())
    json_size = max(sizes.get("model", 0), sizes.get("model.npy", 0))
    if total > _MAX_BYTES or json_size > _MAX_JSON_BYTES:
        raise _TooLargeError(
            f"it unpacks to {total / 2**20:,.0f} MiB, and a model may take "
            f"{_MAX_BYTES // 2**20:,} MiB, with {_MAX_JSON_BYTES // 2**20:,} MiB for its "
            "description"
        )
    require_memory(total / 4, "loading this model", "Free some memory.")

    @functools.cache
    def read_array(name: str) -> Array:
        """Return an array of the archive, unless its header claims more data than it has."""
        with zipped.open(f"{name}.npy") as stream:
            if npy.read_magic(stream) == (1, 0):
                shape, _, dtype = npy.read_array_header_1_0(stream)
            else:
                shape, _, dtype = npy.read_array_header_2_0(stream)
        if math.prod(shape) * dtype.itemsize > sizes[f"{name}.npy"]:
            raise ValueError(f"the array {name} is shorter than its shape")
        return archive[name]

    def resolve_reference(entry: dict[str, Any]) -> Any:
        """Return the array that a JSON object refers to, or the object if it is no reference."""
        return read_array(entry["$array"]) if "$array" in entry else entry

    return json.loads(read_array("model").tobytes(), object_hook=resolve_reference)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the model that `save` wrote to a file. No code from the file is run.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    model
        The model comes with its data. That of repeated trials is a `SharedKernelModel`.

    Raises
    ------
    ValueError
        If the file is damaged, is no model, comes from a newer release, or unpacks to more than 4
        GiB.
    """
    with open(Path(path).expanduser(), "rb") as file:
        magic = file.read(2)
        if magic != b"PK":
            is_pickle = magic[:1] == b"\x80"
            hint = "; mogptk.LoadModel opens what model.save() wrote" if is_pickle else ""
            raise ValueError(f"{path} is not a file from mogptk_mohsm.save, or is damaged{hint}")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                state = _read_state(archive)
            if state["format"] != _FORMAT_TAG:
                raise ValueError("it is another program's")
            return trials_from_state(state) if "trials" in state else from_state(state, None)
        except (NewerFormatError, _TooLargeError) as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # Damage can surface anywhere from zlib to torch.
            raise ValueError(
                f"{path} is damaged or is not a saved model ({type(error).__name__}: {error})"
            ) from error
