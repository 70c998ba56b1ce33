"""From a file to text, whichever way it was saved."""

from __future__ import annotations

import math
import os
import re
import sys
from contextlib import nullcontext
from pathlib import Path

from charset_normalizer import from_bytes

from stringer_engine.errors import InputError
from stringer_engine.inputs.limits import MAX_FILE_BYTES

FilePath = str | os.PathLike[str]

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_NOT_WESTERN = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80|\xef\xbb\xbf|[\xc0-\xff]{4}")
"""Almost any bytes decode as Windows-1252. These are pieces of UTF-8, or a word in another alphabet."""


class StandardInput(os.PathLike[str]):
    """Stands where a path does."""

    def __fspath__(self) -> str:
        return "/dev/stdin"

    def __str__(self) -> str:
        return "standard input"


def read_bytes(path: FilePath) -> bytes:
    """A file's content, up to the size limit."""
    try:
        is_piped = isinstance(path, StandardInput) and sys.stdin is not None
        with nullcontext(sys.stdin.buffer) if is_piped else Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError.at("", f"cannot be read: {error.strerror}", str(path)) from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError.at("", f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB", str(path))
    return data


def decode(data: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text with Unix line ends."""
    # The library judges by how much the text is like prose. It would refuse a table that is mostly signs,
    # and take `€5` in UTF-8 for Windows-1252, so there is no threshold and UTF-8 goes first.
    found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    best = min(found, key=lambda each: each.encoding != "utf_8" or b"\0" in data, default=None)
    if best is None or "\0" in str(best):
        raise InputError.at("", "is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    if best.encoding == "cp1252" and (foreign := _NOT_WESTERN.search(data)):
        line = data.count(b"\n", 0, foreign.start()) + 1
        raise InputError.at(
            f"line {line}",
            "has a mix of encodings, or another code page than Windows-1252; save the file as UTF-8",
        )
    # DOS tools end a file with Ctrl-Z.
    return str(best).lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
