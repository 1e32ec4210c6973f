"""These functions write a command's results all or not at all, and never over its inputs."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from .._base.atomic import draft_beside, is_stream, replacing, resolved_target
from .._base.interrupts import hold_back_ctrl_c, raise_if_interrupted

# A file's content is given as bytes, or as a function that writes it to a path.
Content: TypeAlias = bytes | Callable[[Path], None]


def protect_inputs(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    """Raise a ValueError if an output would overwrite an input. Entries of None are skipped."""
    for source in filter(None, inputs):
        for target in filter(None, outputs):
            if target.exists() and source.exists() and target.samefile(source):
                raise ValueError(
                    f"{target} is the input, and would be overwritten; choose another --output"
                )


@contextmanager
def _naming_in_errors(path: Path) -> Iterator[None]:
    """Make an error of the system name this path, where it would name a draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.strerror is None:
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from error


@contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """Create the folder for the block. If the block fails, the new folders are removed again."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with _naming_in_errors(folder):
            if folder.is_file():
                raise NotADirectoryError(f"cannot write into {folder}: it is a file")
            folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
        raise


def require_writable(paths: Sequence[Path | None]) -> None:
    """Raise an OSError if a file could not be written, so that no work is done in vain.

    Permissions do not show a read-only or a full disk, so this writes a byte beside each path.
    """
    for path in filter(None, paths):
        if not is_stream(path):
            with _naming_in_errors(path):
                probe = draft_beside(resolved_target(path))
                try:
                    probe.write_bytes(b"\0")
                finally:
                    probe.unlink(missing_ok=True)


def _write(path: Path, content: Content) -> None:
    if callable(content):
        content(path)
    else:
        with replacing(path) as file:
            file.write(content)


def _back_up(path: Path, backup: Path) -> None:
    """Give a file a second name, or copy it on a file system that has no hard links."""
    try:
        os.link(path, backup)
    except OSError:
        shutil.copy2(path, backup)


def write_together(contents: Mapping[Path, Content], outdated: Sequence[Path] = ()) -> None:
    """Replace the files in the given order and delete the outdated ones, or else change nothing.

    Every file is first written in full as a draft, and only then are the drafts renamed. This must
    be the last work of a command, since Ctrl-C no longer stops it once the files are in place.
    """
    drafts: dict[Path, Path] = {}
    backups: dict[Path, Path] = {}
    changed: list[Path] = []
    try:
        for path, content in contents.items():
            with _naming_in_errors(path):
                if is_stream(path):
                    _write(path, content)
                    continue
                target = resolved_target(path)
                drafts[target] = draft_beside(target)
                _write(drafts[target], content)
                if target.exists():
                    shutil.copymode(target, drafts[target])
                    backups[target] = draft_beside(target)
                    _back_up(target, backups[target])
        hold_back_ctrl_c()
        raise_if_interrupted()
        backups |= {path: draft_beside(path) for path in outdated}
        for path in [*outdated, *drafts]:
            with _naming_in_errors(path):
                if path in drafts:
                    os.replace(drafts[path], path)
                else:
                    os.replace(path, backups[path])
            changed.append(path)
        raise_if_interrupted()
    except BaseException:
        hold_back_ctrl_c()
        # A backup that cannot be put back is the only copy of its file, and must outlive the rest.
        to_restore = {path: backups.pop(path, None) for path in reversed(changed)}
        for path, backup in to_restore.items():
            if backup is None:
                path.unlink()
            else:
                os.replace(backup, path)
        raise
    finally:
        for leftover in (*drafts.values(), *backups.values()):
            leftover.unlink(missing_ok=True)


def print_outcome(lines: Sequence[str]) -> None:
    """Print what a command has done. Its files are in place, so a full log cannot fail it now."""
    try:
        print("\n".join(lines), flush=True)
    except OSError:
        # Closing drops the buffered text, which Python would fail to write again as it exits.
        with suppress(OSError):
            sys.stdout.close()


def say(message: str) -> None:
    """Print a remark on standard error, where it does not mix with the results."""
    print(f"mohsm: {message}", file=sys.stderr, flush=True)
