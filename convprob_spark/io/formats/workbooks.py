"""A workbook's sheet as CSV, so that the rules for text files apply to it."""

import csv
import io
import re
import zipfile
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import IO, TYPE_CHECKING, Any

from convprob_spark.errors import InputError, listing, quote

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_SHEET = re.compile(r"(.+\.(?:xls[xmb]?|ods))#(.+)", re.IGNORECASE)
_SHEET_PART = re.compile(r"xl/worksheets/[^/]+\.xml")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>')
_SMALL_SHEET, _SPARSEST = 1_000_000, 50
_ERROR = re.compile(rb't="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>(#(?!N/A)[^<]*)</v>')
_MISTYPED = re.compile(rb'(<table:table-cell [^>]*?office:value-type="(string|boolean)"[^>]*? office:)value=')
_COMMA_NUMBER = re.compile(r"[^0-9]{0,4}[0-9][0-9. \u00a0\u202f]*,[0-9]+[^0-9]{0,12}")


@dataclass(frozen=True)
class Sheet:
    text: str
    """The sheet as CSV, with commas between the cells."""
    has_comma_numbers: bool
    """Whether any cell is text like 1,234. Only then can the decimal mark be in doubt."""
    warning: str | None


def split_sheet(path: str) -> tuple[str, str | None]:
    """Split a path into the workbook, and the sheet's name after ``#``."""
    match = _SHEET.fullmatch(path)
    return (path, None) if match is None else (match[1], match[2])


def read_sheet(content: IO[bytes], path: str, name: str | None, decimal_comma: bool) -> Sheet:
    """Read the sheet of this name, or else the visible one with the most cells."""
    # Imported here, since executors need not have it.
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(content)
        known = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if name is None:
            names = [sheet.name for sheet in known if sheet.visible == SheetVisibleEnum.Visible]
        elif not (names := [sheet.name for sheet in known if sheet.name.casefold() == name.casefold()]):
            raise InputError(
                f"{quote(path, 300)} has no sheet {quote(name)}. It has: {listing([sheet.name for sheet in known])}."
            )
        sheets = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
    except CalamineError as error:
        raise InputError(
            f"Cannot open the workbook {quote(path, 300)}: {error}. Save it again without a password, or as CSV."
        ) from error
    if not sheets:
        return Sheet("", False, None)
    chosen = max(sheets, key=lambda sheet: sheet.height * sheet.width)
    others = [sheet.name for sheet in sheets if sheet is not chosen]
    warning = (
        f"Only the largest sheet of {quote(path, 300)}, {quote(chosen.name)}, was read, and not {listing(others)}. "
        "To choose one, end the path in # and its name."
    )
    return Sheet(*_as_csv(chosen, decimal_comma), warning if others else None)


def with_typed_cells(book: zipfile.ZipFile) -> IO[bytes] | None:
    """Repair an ods file from pandas 1, which stores text and booleans as numbers. None for any other workbook."""
    if "content.xml" not in book.namelist():
        return None
    cells, count = _MISTYPED.subn(rb"\1\2-value=", book.read("content.xml"))
    if not count:
        return None
    mended = io.BytesIO()
    with zipfile.ZipFile(mended, "w") as copy:
        for name in book.namelist():
            copy.writestr(name, cells if name == "content.xml" else book.read(name))
    return mended


def check_extent(book: zipfile.ZipFile, path: str) -> None:
    """Refuse an xlsx sheet that is nearly empty but vast. The reader takes memory for each cell up to the last."""
    for name in filter(_SHEET_PART.fullmatch, book.namelist()):
        cells = _FILLED_CELL.findall(book.read(name))
        columns = {letters: _column_number(letters) for letters in {letters for letters, _ in cells}}
        area = max(columns.values(), default=0) * max((int(row) for _, row in cells), default=0)
        if area > max(_SMALL_SHEET, _SPARSEST * len(cells)):
            far = b"".join(max(cells, key=lambda cell: columns[cell[0]] * int(cell[1]))).decode()
            raise InputError(
                f"{quote(path, 300)} has a sheet of only {len(cells):,} filled cells, which reach as far as {far}. "
                "Delete the cells that lie outside the table, or save the table as CSV."
            )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def error_warnings(book: zipfile.ZipFile, path: str) -> list[str]:
    """Warn of cells with errors like #REF! in an xlsx file. The reader returns them as empty cells."""
    sheets = (book.read(name) for name in book.namelist() if _SHEET_PART.fullmatch(name))
    errors = [error.decode(errors="replace") for sheet in sheets for error in _ERROR.findall(sheet)]
    if not errors:
        return []
    return [
        f"{len(errors):,} of the cells in {quote(path, 300)} hold an error, such as {quote(errors[0])}. They are read "
        "as empty, which for a conversion time means not converted. Mend those in the columns that are used."
    ]


def _as_csv(sheet: "CalamineSheet", decimal_comma: bool) -> tuple[str, bool]:
    text, has_comma_numbers = io.StringIO(), False
    writer = csv.writer(text, lineterminator="\r\n")
    for row in _filled_down(sheet):
        writer.writerow([_cell_text(cell, decimal_comma) for cell in row])
        if not has_comma_numbers:
            has_comma_numbers = any(isinstance(cell, str) and _COMMA_NUMBER.fullmatch(cell) for cell in row)
    return text.getvalue(), has_comma_numbers


def _filled_down(sheet: "CalamineSheet") -> list[list[Any]]:
    """The rows, with the value of a cell that is merged across several rows in each of them."""
    rows: list[list[Any]] = sheet.to_python()
    top, left = sheet.start or (0, 0)
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        if first >= top and 0 <= column - left < len(rows[0]):
            for row in rows[first - top + 1 : last - top + 1]:
                row[column - left] = rows[first - top][column - left]
    return rows


def _cell_text(cell: object, decimal_comma: bool) -> str:
    """Format a cell. A date is in ISO 8601, and a duration has its unit."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return f"{_cell_text(cell.total_seconds(), decimal_comma)} s"
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2.0**63:
        return str(int(cell))
    return str(cell).replace(".", ",") if decimal_comma else str(cell)
