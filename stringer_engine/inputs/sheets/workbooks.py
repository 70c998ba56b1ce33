"""From a workbook's bytes to its sheets.

python-calamine reads all three formats, but gives no number formats and no hidden rows, and each of those
changes what a sheet means.
"""

from __future__ import annotations

import io
import zipfile

from stringer_engine.errors import InputError
from stringer_engine.inputs.limits import MAX_UNPACKED_BYTES
from stringer_engine.inputs.sheets.grid import Book, Sheet

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def parse_workbook(data: bytes) -> list[Sheet]:
    """The sheets that are not empty."""
    book = Book()
    try:
        _read(data, book)
    except (InputError, MemoryError):
        raise
    except Exception:  # The libraries pass on whatever their zip, XML and record readers raise.
        message = "is not a readable xlsx, xls or ods workbook; save it as xlsx or CSV, with no password"
        raise InputError.at("", message) from None
    sheets = [sheet for sheet in book.sheets if sheet.rows]
    for sheet in sheets if len(sheets) > 1 else ():
        sheet.noun = f"sheet {sheet.title!r}, row"
    return sheets


def _read(data: bytes, book: Book) -> None:
    # The libraries load slowly, and most files are no workbooks.
    from stringer_engine.inputs.sheets import ods, xls, xlsx

    if data.startswith(_COMPOUND_FILE):
        return xls.read(data, book)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError.at("", f"unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
    return ods.read(archive, book) if "content.xml" in archive.namelist() else xlsx.read(archive, book)
