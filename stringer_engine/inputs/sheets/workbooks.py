"""From a workbook's bytes to its sheets.

python-calamine reads all three formats, but gives no number formats, hidden rows or error cells, and no
merged cells in an ods file. Each of those changes what a sheet means.
"""

from __future__ import annotations

import io
import zipfile

from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.limits import MAX_UNPACKED_BYTES
from stringer_engine.inputs.sheets.grid import Book, Sheet

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def parse_workbook(data: bytes, source: str) -> list[Sheet]:
    """The sheets that are not empty."""
    book = Book(source)
    try:
        _read(data, book)
    except (InputError, MemoryError):
        raise
    except Exception:  # The libraries pass on whatever their zip, XML and record readers raise.
        is_encrypted = "EncryptedPackage".encode("utf-16-le") in data
        cause = (
            "is protected by a password" if is_encrypted else "is not a readable xlsx, xls or ods workbook"
        )
        raise InputError.at("", f"{cause}; save it as plain xlsx or CSV", source) from None
    sheets = [sheet for sheet in book.sheets if sheet.rows or sheet.excess]
    for sheet in sheets:
        sheet.is_named = len(sheets) > 1
    return sheets


def _read(data: bytes, book: Book) -> None:
    """Each reader is imported when it is needed, since they load slowly."""
    if data.startswith(_COMPOUND_FILE):
        from stringer_engine.inputs.sheets.xls import read_xls

        return read_xls(data, book)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError.at("", f"unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB", book.source)
    if "content.xml" in archive.namelist():
        from stringer_engine.inputs.sheets.ods import read_ods

        return read_ods(archive, book)
    from stringer_engine.inputs.sheets.xlsx import read_xlsx

    return read_xlsx(archive, data, book)
