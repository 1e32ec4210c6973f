"""Model files: a NumPy zip archive of arrays and one JSON document, with no pickle in it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._models.model import Model
from .state import NewerFormatError, from_state, to_state

_FORMAT = "mogptk_mohsm"


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write the model with its data to exactly `path`. A failure leaves an old file as it was.

    Raises TypeError if the model holds a class or function of your own.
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


def load(path: str | os.PathLike[str]) -> Model:
    """Read what `save` wrote. It runs no code from the file.

    Raises ValueError if the file is damaged, is no model, or comes from a newer release.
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
                text = archive["model"].tobytes()
                state = json.loads(
                    text, object_hook=lambda d: archive[d["$array"]] if "$array" in d else d
                )
            if state["format"] != _FORMAT:
                raise ValueError("it is another program's")
            return from_state(state, None)
        except NewerFormatError as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # damage can surface anywhere from zlib to torch
            raise ValueError(
                f"{path} is damaged or is not a saved model ({type(error).__name__}: {error})"
            ) from error
