"""A file to its bytes, and bytes to text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path
from types import ModuleType

from tfhazards_sm.errors import FileFormatError, warn

_COMPRESSED: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]


def read_bytes(path: Path) -> bytes:
    """The file's contents, decompressed if they begin as a compressed file does."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FileFormatError(f"{path} cannot be opened: {error.strerror}.") from None
    for magic, module in _COMPRESSED.items():
        if content.startswith(magic):
            try:
                return module.decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise FileFormatError(f"{path} is compressed, but damaged or cut short: {error}.") from None
    return content


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _code_page(content: bytes, name: str) -> str:
    """Guess a Windows code page and say so: a wrong guess garbles names, though never numbers."""
    from charset_normalizer import from_bytes

    lines = list(dict.fromkeys(line for line in content.splitlines()[:200_000] if not line.isascii()))
    sample = b"\n".join(lines[:500])
    # A few accents among Latin letters fit many pages equally well; the Western one is the likeliest.
    in_runs = len(b"".join(re.findall(rb"[\x80-\xff]{3,}", sample)))
    western = 2 * in_runs < len(re.findall(rb"[\x80-\xff]", sample)) and "\ufffd" not in sample.decode(
        "cp1252", "replace"
    )
    best = None if western else from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    encoding = "cp1252" if best is None else best.encoding
    example = next((line.decode(encoding, "replace").strip()[:80] for line in lines), "")
    warn(
        f"{name} is not UTF-8, and was read as {encoding}, as in {example!r}. If that looks wrong, "
        "give encoding=."
    )
    return encoding


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    encoding = encoding or _declared(content)
    if encoding is None:
        try:
            return content.decode("utf-8")
        except UnicodeDecodeError as error:
            if 0 in content[:2000]:
                raise FileFormatError(
                    f"{name} is not text. Expected delimited text, JSON, xlsx or Parquet."
                ) from None
            lenient = content[: error.start + 1_000_000].decode("utf-8", "replace")
            if len(re.findall(r"[^\x00-\x7f]", lenient)) > 4 * lenient.count("\ufffd"):
                line = content.count(b"\n", 0, error.start) + 1
                raise FileFormatError(
                    f"{name} is UTF-8 but for a stray byte on line {line}. Mend that line, or give encoding=."
                ) from None
            encoding = _code_page(content, name)
    try:
        return content.decode(encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise FileFormatError(
            f"{name} cannot be read as {encoding}: {error}. Give another encoding=."
        ) from None
