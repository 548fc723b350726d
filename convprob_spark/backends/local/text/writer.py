"""Rows as the lines of CSV or JSON, with the values written as Spark writes them."""

import base64
import json
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.errors import NeedsSparkError, quote
from convprob_spark.events.columns.text import as_text, matching, text_bytes
from convprob_spark.events.columns.types import INSTANT, is_number, type_name
from convprob_spark.io.formats.layouts import FileFormat


def check_writable(schema: pa.Schema, format: FileFormat) -> None:
    for field in schema:
        if pa.types.is_duration(field.type) or (field.type == pa.binary() and format.kind != "jsonl"):
            raise NeedsSparkError(f"column {quote(field.name)}, of type {type_name(field.type)}, is written as text")


def header_line(names: list[str], format: FileFormat) -> bytes:
    return (format.sep.join(_csv_cells(pa.array(names, pa.string()), format.sep).to_pylist()) + "\n").encode()


def text_lines(batch: pa.RecordBatch, format: FileFormat) -> memoryview:
    if format.kind == "jsonl":
        keys = [("," if j else "{") + _dumps(name) + ":" for j, name in enumerate(batch.schema.names)]
        pieces = [piece for key, values in zip(keys, batch.columns, strict=True) for piece in (key, _json(values))]
        lines = _joined(*pieces, "}\n")
    else:
        cells = [_csv_cells(values, format.sep) for values in batch.columns]
        lines = pc.binary_join_element_wise(*cells[:-1], _joined(cells[-1], "\n"), format.sep)
    offsets, content = text_bytes(lines)
    return content[offsets[0] : offsets[-1]].data


def _joined(*pieces: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*pieces, "")


def _text(values: pa.Array) -> pa.Array:
    """Format values that are not nested."""
    text = as_text(values)
    if pa.types.is_timestamp(values.type):
        return _joined(pc.replace_substring(text, " ", "T"), "Z" if values.type == INSTANT else "")
    if not pa.types.is_floating(values.type):
        return text
    if pc.any(pc.equal(pc.floor(values), values)).as_py():
        text = pc.if_else(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-")), _joined(text, ".0"), text)
    if not pc.all(pc.is_finite(values), min_count=0).as_py():
        text = pc.replace_substring(pc.replace_substring(text, "nan", "NaN"), "inf", "Infinity")
    return text


def _csv_cells(values: pa.Array, sep: str) -> pa.Array:
    """Format a column as CSV cells. A null is an empty cell, and empty text is a pair of quotes."""
    if pa.types.is_nested(values.type):
        values = _nested(values, keep_nulls=False)
    text = _text(values)
    if values.type == pa.string() and _may_need_quotes(text, sep):
        quoted = _joined('"', pc.replace_substring(text, '"', '""'), '"')
        text = pc.if_else(matching(text, f'^$|["\r\n{sep}]'), quoted, text)
    return text.fill_null("")


def _may_need_quotes(text: pa.Array, sep: str) -> bool:
    offsets, content = text_bytes(text)
    whole = content[offsets[0] : offsets[-1]].tobytes()
    return any(mark in whole for mark in f'"\r\n{sep}'.encode()) or pc.min(pc.binary_length(text)).as_py() == 0


def _json(values: pa.Array) -> pa.Array:
    kind = values.type
    if (
        pa.types.is_nested(kind)
        or kind == pa.binary()
        or (kind == pa.string() and matching(values, r'["\\\x00-\x1f]').any())
    ):
        text = _nested(values, keep_nulls=True)
    elif pa.types.is_floating(kind):
        text = _text(values)
        text = pc.if_else(pc.is_finite(values), text, _joined('"', text, '"'))
    else:
        text = _text(values) if is_number(kind) or kind == pa.bool_() else _joined('"', _text(values), '"')
    return text.fill_null("null")


def _nested(values: pa.Array, keep_nulls: bool) -> pa.Array:
    """Format values of any type as JSON, one by one."""
    plain = (_plain(value, values.type, keep_nulls) for value in values.to_pylist())
    return pa.array([None if value is None else _dumps(value) for value in plain], pa.string())


def _plain(value: Any, kind: pa.DataType, keep_nulls: bool) -> Any:
    if value is None:
        return None
    if pa.types.is_struct(kind):
        fields = [field for field in kind if keep_nulls or value[field.name] is not None]
        return {field.name: _plain(value[field.name], field.type, keep_nulls) for field in fields}
    if pa.types.is_map(kind):
        return {str(key): _plain(entry, kind.item_type, keep_nulls) for key, entry in value}
    if isinstance(value, list):
        return [_plain(entry, kind.value_type, keep_nulls) for entry in value]
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds").replace("+00:00", "Z")
    if isinstance(value, float) and value - value != 0:
        return json.dumps(value)  # JSON has no NaN or Infinity, so they are text.
    return value.isoformat() if isinstance(value, date) else float(value) if isinstance(value, Decimal) else value


def _dumps(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=str)
