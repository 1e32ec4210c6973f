"""A file's bytes, out of any compression, within limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..._base.errors import warn

MOST_BYTES, MOST_ROWS, MOST_COLUMNS = 2**30, 20_000_000, 20_000
_CHUNK = 2**24
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
ZIP = b"PK\x03\x04"


def require_within(count: int, most: int, what: str) -> None:
    if count > most:
        raise ValueError(
            f"the table has more than {most:,} {what}, which is the limit. "
            "Split it, or read a part of it with pandas and pass the DataFrame"
        )


def _read(stream: IO[bytes]) -> bytes:
    chunks = []
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        require_within(sum(map(len, chunks)), MOST_BYTES, "bytes when unpacked")
    return b"".join(chunks)


def _from_zip(raw: bytes) -> bytes:
    """The archive's one file, or the archive itself if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        require_within(sum(m.file_size for m in members), MOST_BYTES, "bytes when unpacked")
        if "[Content_Types].xml" in archive.namelist():
            return raw
        hidden = re.compile(r"(?i)(^|/)(\.|__MACOSX/|readme|licen[cs]e)")
        files = [m.filename for m in members if not (m.is_dir() or hidden.search(m.filename))]
        about = re.compile(r"(?i)metada|descri|legend|\.(pdf|html?|md|xml|rtf|docx?|names|png)$")
        if len(files) > 1 and len(tables := [n for n in files if not about.search(n)]) == 1:
            warn(f"read {tables[0]!r} of the zip archive, whose other files describe it")
            files = tables
        if len(files) != 1:
            names = [PurePosixPath(name).name for name in files[:10]]
            raise ValueError(f"the zip archive holds {len(files)} files {names}; unzip the table")
        with archive.open(files[0]) as member:
            return _read(member)


def unpacked(path: str | os.PathLike[str]) -> bytes:
    with open(Path(path).expanduser(), "rb") as file:
        size = os.fstat(file.fileno()).st_size  # zero for a pipe
        raw = file.read(size) + _read(file) if size <= MOST_BYTES else _read(file)
    opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, raw)), None)
    try:
        raw = raw if opener is None else _read(opener(io.BytesIO(raw)))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"the compressed file is damaged ({error})") from None
    try:
        return _from_zip(raw) if raw.startswith(ZIP) else raw
    except (
        zipfile.BadZipFile,
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise ValueError(
            f"the file is not a readable zip archive or xlsx workbook ({error})"
        ) from None
