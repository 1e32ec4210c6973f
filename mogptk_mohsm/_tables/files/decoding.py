"""From bytes to text."""

import codecs
import re
import unicodedata

import charset_normalizer

from ..._base.errors import warn

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def _code_page(raw: bytes) -> str:
    """Western names have a few letters beyond ASCII; those in other scripts have runs of them."""
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        sample = b"\n".join(
            [line for line in raw[: 2**22].splitlines() if not line.isascii()][:200]
        )
        if best := charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252"


def decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding in which to write it again."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            text = raw.decode(encoding := _code_page(raw))
            warn(
                f"the file is not UTF-8: read it as {encoding}; pass encoding= if names look wrong"
            )
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"the file is not text in {encoding} ({error}); pass encoding=") from None
    if "\0" in text.rstrip("\0"):
        raise ValueError("the file is neither a text table nor an xlsx workbook")
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "")
    marked = raw.startswith(codecs.BOM_UTF8)
    return text.rstrip("\x1a\0"), "utf-8-sig" if marked else encoding or "utf-8"
