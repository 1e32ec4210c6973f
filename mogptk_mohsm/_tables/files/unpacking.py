"""Read a file's bytes, undo any compression, and enforce the limits on a table's size."""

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

# The limit on bytes applies after unpacking, so that a small archive cannot exhaust the memory.
MAX_BYTES = 2**30
# A table with more rows is refused.
MAX_ROWS = 20_000_000
# A table with more columns is refused.
MAX_COLUMNS = 20_000
# A zip archive starts with these bytes, and so does an xlsx workbook.
ZIP_SIGNATURE = b"PK\x03\x04"

# A stream is read in chunks of this size, so that the limit is checked as it grows.
_CHUNK_BYTES = 2**24
# Each key is a pattern for the first bytes of a compressed file.
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# Members of an archive with such names are skipped silently.
_IGNORED_MEMBER = re.compile(r"(?i)(^|/)(\.|__MACOSX/|readme|licen[cs]e)")
# Members with such names describe the table, and are skipped with a warning.
_DOCUMENTATION_MEMBER = re.compile(
    r"(?i)metada|descri|legend|\.(pdf|html?|md|xml|rtf|docx?|names|png)$"
)


def require_within(count: int, limit: int, unit: str) -> None:
    """Raise a ValueError if a table's count of rows, columns or bytes exceeds the limit."""
    if count > limit:
        raise ValueError(
            f"the table has more than {limit:,} {unit}, which is the limit. "
            "Split it, or read a part of it with pandas and pass the DataFrame"
        )


def _read_within_limit(stream: IO[bytes]) -> bytes:
    """Return the rest of a stream, or raise a ValueError once it exceeds `MAX_BYTES`."""
    chunks = []
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        require_within(sum(map(len, chunks)), MAX_BYTES, "bytes when unpacked")
    return b"".join(chunks)


def _extract_from_zip(raw: bytes) -> bytes:
    """Return the archive's only data file, or the archive itself if it is an xlsx workbook."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        unpacked_size = sum(member.file_size for member in members)
        require_within(unpacked_size, MAX_BYTES, "bytes when unpacked")
        if "[Content_Types].xml" in archive.namelist():
            return raw
        files = [
            member.filename
            for member in members
            if not (member.is_dir() or _IGNORED_MEMBER.search(member.filename))
        ]
        tables = [name for name in files if not _DOCUMENTATION_MEMBER.search(name)]
        if len(files) > 1 and len(tables) == 1:
            warn(f"read {tables[0]!r} of the zip archive, whose other files describe it")
            files = tables
        if all(name.endswith(".npy") for name in files):
            files = files[:1]  # This is NumPy's npz, which is refused by its first member's format.
        if len(files) != 1:
            names = [PurePosixPath(name).name for name in files[:10]]
            raise ValueError(f"the zip archive holds {len(files)} files {names}; unzip the table")
        with archive.open(files[0]) as stream:
            return _read_within_limit(stream)


def _decompress(raw: bytes) -> bytes:
    """Return the content of gzip, bzip2 or xz data. Any other bytes are returned unchanged."""
    for signature, open_compressed in _DECOMPRESSORS.items():
        if re.match(signature, raw):
            return _read_within_limit(open_compressed(io.BytesIO(raw)))
    return raw


def read_unpacked(path: str | os.PathLike[str]) -> bytes:
    """Return a file's bytes, after undoing any gzip, bzip2, xz or zip compression."""
    with open(Path(path).expanduser(), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size <= MAX_BYTES:
            # A pipe reports a size of zero, so its content comes from the second read.
            raw = file.read(size) + _read_within_limit(file)
        else:
            raw = _read_within_limit(file)
    try:
        raw = _decompress(raw)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"the compressed file is damaged ({error})") from None
    try:
        return _extract_from_zip(raw) if raw.startswith(ZIP_SIGNATURE) else raw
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
