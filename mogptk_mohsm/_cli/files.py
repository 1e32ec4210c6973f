"""Writing the command's results."""

from collections.abc import Sequence
from pathlib import Path

from .._base.atomic import replacing


def write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def protect(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    for source in filter(None, inputs):
        for target in filter(None, outputs):
            if target.exists() and source.exists() and target.samefile(source):
                raise ValueError(
                    f"{target} is the input, and would be overwritten; choose another --output"
                )
