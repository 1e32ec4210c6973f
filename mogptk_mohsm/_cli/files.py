"""These functions write the command's results without damaging existing files."""

from collections.abc import Sequence
from pathlib import Path

from .._base.atomic import replacing


def write(path: Path, content: bytes) -> None:
    """Write a file atomically, so that a failure leaves an old file as it was."""
    with replacing(path) as file:
        file.write(content)


def protect_inputs(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    """Raise a ValueError if an output would overwrite an input. Entries of None are skipped."""
    for source in filter(None, inputs):
        for target in filter(None, outputs):
            if target.exists() and source.exists() and target.samefile(source):
                raise ValueError(
                    f"{target} is the input, and would be overwritten; choose another --output"
                )
