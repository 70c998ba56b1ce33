"""From a file to text, whichever way it was saved."""

from __future__ import annotations

import codecs
import os
import re
import sys
from contextlib import nullcontext
from itertools import islice
from pathlib import Path

from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.limits import MAX_FILE_BYTES

FilePath = str | os.PathLike[str]
_WORDS_TRIED = 100_000

# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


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
    check_size(data, str(path))
    return data


def check_size(data: bytes, source: str) -> None:
    if len(data) > MAX_FILE_BYTES:
        raise InputError.at("", f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB", source)


def decode(data: bytes, source: str) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text with Unix line ends."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                _check_western(data, source)
            # DOS tools end a file with Ctrl-Z.
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError.at("", "is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8", source)


def _check_western(data: bytes, source: str) -> None:
    """Almost any bytes decode as Windows-1252, so look for signs that they are something else."""
    if re.search(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]", data):
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError.at(f"line {line}", "is not UTF-8, although other parts of the file are", source)
    for word in islice(re.finditer(rb"[\x80-\xff]{4,}", data), _WORDS_TRIED):
        if len(set(word[0])) > 2:
            line = data.count(b"\n", 0, word.start()) + 1
            message = "seems to be in a code page other than Windows-1252; save the file as UTF-8"
            raise InputError.at(f"line {line}", message, source)


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:400]
    if head.count(0) * 4 > len(head):
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
