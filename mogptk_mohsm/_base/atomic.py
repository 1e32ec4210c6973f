"""This module writes a file atomically, so that it is either complete or unchanged."""

import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def is_stream(path: Path) -> bool:
    """Return whether the path is a pipe or a device, which is written to but never replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def resolved_target(path: Path) -> Path:
    """Return the file that writing to the path would replace, or raise an OSError if none can."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    return target


def draft_beside(target: Path) -> Path:
    """Return an unused hidden name in the target's folder, from where a rename is atomic."""
    return target.with_name(f".{uuid.uuid4().hex}.part")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` when the block ends without an error.

    A pipe or a device is not replaced. It is sent the content when the block ends.
    """
    given = Path(path).expanduser()
    if is_stream(given):
        content = io.BytesIO()
        yield content
        given.write_bytes(content.getvalue())
        return
    target = resolved_target(given)
    draft = draft_beside(target)
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
