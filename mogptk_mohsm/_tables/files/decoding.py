"""Detect a file's encoding, and decode its bytes as text."""

import codecs
import re
import unicodedata

import charset_normalizer

from ..._base.errors import warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# These code pages cover Cyrillic, Greek, Hebrew, Arabic, Japanese, Chinese and Korean.
_NON_LATIN_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def _guess_code_page(raw: bytes) -> str:
    """Return the likeliest code page for bytes that are not valid UTF-8.

    Western text has only isolated letters beyond ASCII. A run of such bytes, or a byte that
    cp1252 does not define, suggests another script.
    """
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        non_ascii_lines = [line for line in raw[: 2**22].splitlines() if not line.isascii()]
        sample = b"\n".join(non_ascii_lines[:200])
        best = charset_normalizer.from_bytes(sample, cp_isolation=_NON_LATIN_CODE_PAGES).best()
        if best:
            return best.encoding
    return "cp1252"


def _detect_wide_encoding(raw: bytes) -> str | None:
    """Return the kind of UTF-16 or UTF-32 that the first bytes show, or None if they show none."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of each ASCII character is zero.
    head = raw[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, and the encoding in which to write it back."""
    encoding = encoding or _detect_wide_encoding(raw)
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            encoding = _guess_code_page(raw)
            text = raw.decode(encoding)
            warn(
                f"the file is not UTF-8: read it as {encoding}; pass encoding= if names look wrong"
            )
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"the file is not text in {encoding} ({error}); pass encoding=") from None
    if "\0" in text.rstrip("\0"):
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"the file is neither a text table nor an xlsx workbook: row {row} has a zero byte. "
            "If it is text, delete those bytes"
        )
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "")
    if raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    # Old programs end a file with Ctrl-Z, or pad it with zeros.
    return text.rstrip("\x1a\0"), encoding or "utf-8"
