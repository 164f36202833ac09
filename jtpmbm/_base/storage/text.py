"""From a path to text, however the file was encoded."""

import codecs
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_LONGEST_WESTERN_RUN = 2  # on average
_RARITY = 0.02
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    try:
        limits.check_limit(os.stat(path).st_size, limits.FILE_BYTES, f"bytes in {path}", "split the recording")
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def decode(data: bytes, source: str) -> tuple[str, str]:
    """The text, and an encoding that writes it back as it came.

    A legacy code page cannot be told from the bytes, and need not be: numbers and column names are ASCII in all of
    them, and Latin-1 carries all other bytes through unchanged.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:1000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None:
        encoding = "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else "utf-8"
        try:
            return data.decode(encoding), encoding
        except UnicodeDecodeError:
            return data.removeprefix(codecs.BOM_UTF8).decode("latin-1"), "latin-1"
    try:
        return data.decode(encoding), encoding
    except UnicodeError:
        raise InputError(
            f"{source} is not text: it starts like {encoding.upper()}, but is cut short or damaged"
        ) from None


def likeliest_code_page(texts: Sequence[bytes]) -> str:
    """A guess from texts that are not ASCII. Western words have few such letters in a row."""
    from charset_normalizer import from_bytes

    sample = b" ".join(texts)[:100_000]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) <= _LONGEST_WESTERN_RUN * len(runs):
        pages = ["cp1252", "cp1250", "cp1254", "cp932"]
    else:
        pages = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950", "cp1255", "cp1256", "cp874", "koi8_r"]
    # The rarer pages can spell nearly anything, so one must be clearly better to win over a commoner one.
    readings = {page: match for page in pages for match in from_bytes(sample, cp_isolation=[page], threshold=1.0)}
    return min(readings, key=lambda page: readings[page].chaos + _RARITY * pages.index(page), default=pages[0])


def without_fences(text: str) -> str:
    """Blank the code fences of text copied from Markdown. Line numbers stay."""
    return re.sub(r"(?m)^```\w*[ \t]*(?=\r|$)", "", text) if "```" in text else text
