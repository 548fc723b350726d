"""A table as an xlsx workbook of one sheet. Every cell is written with its own type, so text stays text."""

import io
import json
import math
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa

from convprob_spark.errors import InputError, quote

MOST_ROWS, MOST_COLUMNS = 1_048_575, 16_384
_LONGEST_TEXT = 32_767
_DIGITS = 15
"""A spreadsheet keeps this many digits of a number."""
_FIRST_DAY = date(1900, 3, 1)
"""Spreadsheets disagree about earlier dates."""
_REMEDY = "Write CSV or Parquet instead."


def check_size(rows: float, columns: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS:
        raise InputError(
            f"A sheet holds {MOST_ROWS:,} rows of {MOST_COLUMNS:,} columns, and this output has {rows:,.0f} of "
            f"{columns:,}. {_REMEDY}"
        )


def workbook_bytes(rows: pa.Table, headings: Sequence[str] | None) -> bytes:
    from xlsxwriter import Workbook  # Executors need not have it.

    content = io.BytesIO()
    with Workbook(content, {"constant_memory": True, "remove_timezone": True}) as book:
        sheet, line = book.add_worksheet(), 0
        styles: dict[type, Any] = {
            date: book.add_format({"num_format": "yyyy-mm-dd"}),
            datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}),
        }
        for column, field in enumerate(rows.schema):
            sheet.set_column(column, column, max(19 if pa.types.is_timestamp(field.type) else 11, len(field.name)) + 1)
        if headings is not None:
            for column, heading in enumerate(headings):
                _write(sheet, 0, column, heading, styles)
            sheet.freeze_panes(line := 1, 0)
        for batch in rows.to_batches(10_000):
            for values in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                for column, value in enumerate(values):
                    _write(sheet, line, column, value, styles)
                line += 1
    return content.getvalue()


def _write(sheet: Any, line: int, column: int, value: Any, styles: dict[type, Any]) -> None:
    if value is None:
        return
    if isinstance(value, bool):
        sheet.write_boolean(line, column, value)
    elif _is_exact_number(value):
        sheet.write_number(line, column, value)
    elif isinstance(value, date) and value.toordinal() >= _FIRST_DAY.toordinal():
        sheet.write_datetime(line, column, value, styles[datetime if isinstance(value, datetime) else date])
    elif len(text := _as_text(value)) > _LONGEST_TEXT:
        raise InputError(f"A cell holds {_LONGEST_TEXT:,} characters, and {quote(text)} has more. {_REMEDY}")
    elif text.startswith("<r>") and text.endswith("</r>"):  # The library would take this for its own markup.
        sheet.write_rich_string(line, column, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(line, column, text)


def _is_exact_number(value: object) -> bool:
    if isinstance(value, int | Decimal):
        return len(Decimal(value).as_tuple().digits) <= _DIGITS
    return isinstance(value, float) and math.isfinite(value)


def _as_text(value: object) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex().upper() if isinstance(value, bytes) else str(value)
