"""JSON as a table. One pass infers the columns' types, which are those that Spark would infer.

Arrow parses the regular chunks. Python parses the others, such as those with a column of mixed types.
"""

import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from convprob_spark.backends.local.files import files_table
from convprob_spark.backends.local.table import LocalTable, Part
from convprob_spark.backends.local.text.chunks import read_chunks, split_lines
from convprob_spark.backends.local.workers import Workers
from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.fields import BAD_LINE
from convprob_spark.io.formats.layouts import JsonLayout, Listing
from convprob_spark.io.storage.location import Location

_PARSED_SIZE = 10
"""About how many times its own size JSON takes as Python objects."""
_MOST_BRACKETS = 500
_OPENERS = bytes.maketrans(b"[", b"{")
_NEITHER_OPENERS_NOR_LINE_ENDS = bytes(set(range(256)) - set(b"[{\n"))
_NUMBERS = (pa.int64(), pa.decimal128(38, 0), pa.float64())
"""From the narrowest to the widest."""


def read_json(workers: Workers, listing: Listing, files: list[Location], layout: JsonLayout) -> LocalTable:
    parser = _JsonParser(workers, layout)
    kinds = workers.map(parser.type_of, (chunk for file in files for chunk in parser.chunks(file)))
    try:
        schema = pa.schema(list(final_type(reduce(common_type, kinds, pa.struct([]))) or []))
    except RecursionError:
        raise InputError(
            f"{quote(listing.root.given, 300)} has JSON that is nested hundreds of levels deep. Remove that field, or "
            "export it as text."
        ) from None
    return files_table(workers, listing, files, schema, partial(parser.scan, schema))


class _JsonParser:
    def __init__(self, workers: Workers, layout: JsonLayout) -> None:
        self._workers, self._layout = workers, layout

    def chunks(self, file: Location) -> Iterator[bytes]:
        """Yield the file in chunks of whole lines. An array cannot be cut, so it is one chunk."""
        if not self._layout.is_array:
            yield from read_chunks(file, self._layout.charset)
            return
        whole = bytearray()
        for chunk in read_chunks(file, self._layout.charset):
            whole += chunk
            self._workers.check_memory(_PARSED_SIZE * len(whole))
        yield bytes(whole)

    def type_of(self, chunk: bytes) -> pa.DataType:
        table = self._by_arrow(chunk, None)
        if table is None or any(map(_may_be_a_long_integer, table.columns)):
            return type_of(self._records(chunk)).value_type
        return pa.struct({name: _inferred(table[name]) for name in table.schema.names})

    def scan(self, schema: pa.Schema, file: Location, names: list[str], encoded: Collection[str]) -> Iterator[Part]:
        wanted = pa.schema([schema.field(name) for name in names])
        return (partial(self._parse, chunk, wanted) for chunk in self.chunks(file))

    def _parse(self, chunk: bytes, schema: pa.Schema) -> list[pa.RecordBatch]:
        if (table := self._by_arrow(chunk, schema)) is None:
            records = self._records(chunk)
            columns = [[converted(record.get(field.name), field.type) for record in records] for field in schema]
            table = pa.table(columns, schema=schema)
        return list(table.to_batches())

    def _records(self, chunk: bytes) -> list[dict[str, Any]]:
        text = chunk.decode(errors="replace")
        lines = [text] if self._layout.is_array else [line.lstrip("\ufeff") for line in split_lines(text)]
        return [record for line in lines for record in parse_records(line)]

    def _by_arrow(self, chunk: bytes, schema: pa.Schema | None) -> pa.Table | None:
        lines = chunk.strip()
        # Arrow would take an object that spans lines, and a bare null, for a record.
        if not lines.startswith(b"{") or lines.count(b"\n") != lines.count(b"\n{"):
            return None
        if _may_be_deep(lines):
            return None
        parsing = arrow_json.ParseOptions(
            explicit_schema=schema, unexpected_field_behavior="infer" if schema is None else "ignore"
        )
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            table = arrow_json.read_json(
                pa.BufferReader(lines), arrow_json.ReadOptions(use_threads=False, block_size=len(lines) + 1), parsing
            )
            table.validate(full=True)
            return table if table.num_rows == lines.count(b"\n") + 1 else None
        return None


def _may_be_deep(lines: bytes) -> bool:
    """Whether a line opens very many brackets. Arrow's parser recurses without a limit, and would crash."""
    marks = lines.translate(_OPENERS, _NEITHER_OPENERS_NOR_LINE_ENDS)
    return b"{" * _MOST_BRACKETS in marks


def _may_be_a_long_integer(column: pa.ChunkedArray) -> bool:
    """Whether the column may hold an integer beyond 64 bits, which Arrow has rounded to a float."""
    return bool(column.type == pa.float64() and (pc.max(pc.abs(column)).as_py() or 0) >= 2.0**63)


def _inferred(column: pa.ChunkedArray) -> pa.DataType:
    if column.type == pa.string() and not pc.max(pc.binary_length(column)).as_py():
        return pa.null()
    return _with_times_as_text(column.type)


def _with_times_as_text(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_list(kind):
        return pa.list_(_with_times_as_text(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct({field.name: _with_times_as_text(field.type) for field in kind})
    return pa.string() if pa.types.is_temporal(kind) else kind


def parse_records(text: str) -> list[dict[str, Any]]:
    """Parse an object or an array of objects, which a comma may follow. Other text becomes a ``BAD_LINE`` record."""
    try:
        value = json.loads(text.strip().rstrip(","))
    except (ValueError, RecursionError):
        value = None
    records = value if isinstance(value, list) else [value]
    return records if all(isinstance(record, dict) for record in records) else [{BAD_LINE: text}]


def type_of(value: Any) -> pa.DataType:
    """Infer one value's type. Empty text, like null, says nothing about its column."""
    if isinstance(value, str):
        return pa.string() if value else pa.null()
    if isinstance(value, dict):
        return pa.struct([(_valid(name), type_of(entry)) for name, entry in value.items()])
    if isinstance(value, list):
        return pa.list_(reduce(common_type, dict.fromkeys(map(type_of, value)), pa.null()))
    if isinstance(value, bool):
        return pa.bool_()
    if isinstance(value, int):
        return _NUMBERS[(not -(2**63) <= value < 2**63) + (abs(value) >= 10**38)]
    return pa.null() if value is None else pa.float64()


def common_type(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    """The narrowest type that holds both types. For unrelated types, that is text."""
    if one == other or pa.null() in (one, other):
        return other if one == pa.null() else one
    if one in _NUMBERS and other in _NUMBERS:
        return max(one, other, key=_NUMBERS.index)
    if pa.types.is_list(one) and pa.types.is_list(other):
        return pa.list_(common_type(one.value_type, other.value_type))
    if not (pa.types.is_struct(one) and pa.types.is_struct(other)):
        return pa.string()
    fields = {field.name: field.type for field in one}
    return pa.struct(fields | {f.name: common_type(fields.get(f.name, pa.null()), f.type) for f in other})


def final_type(kind: pa.DataType) -> pa.DataType | None:
    """Sort a type's fields, and make null columns text. Return None for an object without fields, to leave it out."""
    if pa.types.is_list(kind):
        element = final_type(kind.value_type)
        return None if element is None else pa.list_(element)
    if pa.types.is_struct(kind):
        fields = {field.name: final_type(field.type) for field in sorted(kind, key=lambda field: field.name)}
        kept = {name: inner for name, inner in fields.items() if inner is not None}
        return pa.struct(kept) if kept else None
    return pa.string() if kind == pa.null() else kind


def converted(value: Any, kind: pa.DataType) -> Any:
    """Convert a value so that Arrow accepts it for ``kind``, which is at least as wide as its own type."""
    if value is None:
        return None
    if kind == pa.string():
        return _valid(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, separators=(",", ":")))
    if value == "":
        return None
    if pa.types.is_struct(kind):
        return {field.name: converted(value.get(field.name), field.type) for field in kind}
    if pa.types.is_list(kind):
        return [converted(entry, kind.value_type) for entry in value]
    return float(Decimal(value)) if kind == pa.float64() else value


def _valid(text: str) -> str:
    """Replace any half of a surrogate pair, which a JSON escape can spell but UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
