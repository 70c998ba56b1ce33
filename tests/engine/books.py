"""Writes the same sheets as xlsx, xls and ods."""

import io
import zipfile
from dataclasses import dataclass, field
from xml.sax.saxutils import escape, quoteattr

import openpyxl
import xlwt
from openpyxl.styles import Font


@dataclass(frozen=True)
class Shown:
    """A number with a format code, and the text that a spreadsheet shows for it."""

    value: float
    code: str
    text: str


@dataclass
class Page:
    rows: list
    title: str = "Chains"
    merged: list = field(default_factory=list)
    """Each is (first row, last row, first column, last column), from 0."""
    hidden_rows: tuple = ()
    hidden_columns: tuple = ()
    struck_rows: tuple = ()
    hidden: bool = False

    def cells(self):
        return (
            (r, c, v) for r, row in enumerate(self.rows) for c, v in enumerate(row) if v not in (None, "")
        )


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def xlsx(*pages):
    book = openpyxl.Workbook()
    for page in pages:
        sheet = book.create_sheet(page.title)
        sheet.sheet_state = "hidden" if page.hidden else "visible"
        for r, c, value in page.cells():
            cell = sheet.cell(r + 1, c + 1, value.value if isinstance(value, Shown) else value)
            if isinstance(value, Shown):
                cell.number_format = value.code
            if r in page.struck_rows:
                cell.font = Font(strike=True)
        for top, bottom, left, right in page.merged:
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        for r in page.hidden_rows:
            sheet.row_dimensions[r + 1].hidden = True
        for c in page.hidden_columns:
            sheet.column_dimensions["ABCDEFGHIJ"[c]].hidden = True
    return saved(book)


def xls(*pages):
    book = xlwt.Workbook()
    for page in pages:
        sheet = book.add_sheet(page.title, cell_overwrite_ok=True)
        sheet.visibility = int(page.hidden)
        for extent in page.merged:
            sheet.merge(*extent)
        for r, c, value in page.cells():
            style = xlwt.XFStyle()
            style.font.struck_out = r in page.struck_rows
            if isinstance(value, Shown):
                value, style.num_format_str = value.value, value.code
            sheet.write(r, c, value, style)
        for r in page.hidden_rows:
            sheet.row(r).hidden = True
        for c in page.hidden_columns:
            sheet.col(c).hidden = True
    return saved(book)


def ods(*pages):
    spaces = " ".join(
        f'xmlns:{part}="urn:oasis:names:tc:opendocument:xmlns:{part}:1.0"'
        for part in ("office", "style", "table", "text")
    )
    styles = (
        '<style:style style:name="gone"><style:table-properties table:display="false"/></style:style>'
        '<style:style style:name="struck"><style:text-properties style:text-line-through-style="solid"/>'
        "</style:style>"
    )
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:automatic-styles>{styles}</office:automatic-styles>"
            f"<office:body><office:spreadsheet>{''.join(map(_ods_table, pages))}</office:spreadsheet>"
            "</office:body></office:document-content>",
        )
    return file.getvalue()


def _ods_table(page):
    collapse = ' table:visibility="collapse"'
    style = ' table:style-name="gone"' * page.hidden
    parts = [f"<table:table table:name={quoteattr(page.title)}{style}>"]
    parts += [f"<table:table-column{collapse * (c in page.hidden_columns)}/>" for c in range(10)]
    for r, row in enumerate(page.rows):
        parts.append(f"<table:table-row{collapse * (r in page.hidden_rows)}>")
        parts += [_ods_cell(page, r, c, value) for c, value in enumerate(row)]
        parts.append('<table:table-cell table:number-columns-repeated="16000"/></table:table-row>')
    empty = '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/></table:table-row>'
    return "".join([*parts, empty, "</table:table>"])


def _ods_cell(page, r, c, value):
    more = ' table:style-name="struck"' * (r in page.struck_rows)
    for top, bottom, left, right in page.merged:
        if (r, c) == (top, left):
            more += f' table:number-rows-spanned="{bottom - top + 1}"'
            more += f' table:number-columns-spanned="{right - left + 1}"'
        elif top <= r <= bottom and left <= c <= right:
            return "<table:covered-table-cell/>"
    if value in (None, ""):
        return "<table:table-cell/>"
    number, text = (value.value, value.text) if isinstance(value, Shown) else (value, str(value))
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{number}"'
    if isinstance(value, Shown) and isinstance(number, str):
        kind = f'"string" office:string-value="{number}"'
    lines = "".join(f"<text:p>{escape(line)}</text:p>" for line in text.split("\n"))
    return f"<table:table-cell office:value-type={kind}{more}>{lines}</table:table-cell>"


def rewritten(data, change):
    """A zipped workbook with each part changed."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as original, zipfile.ZipFile(file, "w") as copy:
        for name in original.namelist():
            copy.writestr(name, change(original.read(name).decode()))
    return file.getvalue()
