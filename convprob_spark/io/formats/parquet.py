"""Parquet files read with Arrow, in the types that Spark gives their columns.

The local backend reads all Parquet this way, and Spark's executors do where the files are on a mounted disk.
"""

import json
from collections.abc import Collection, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from convprob_spark.backends.table import Skipped
from convprob_spark.errors import quote, unreadable_data
from convprob_spark.events.columns.fields import DURATION_UNIT, NANOS, note, with_notes
from convprob_spark.events.columns.types import INSTANT, plain_type, to_plain_or_encoded, type_name

BATCH_ROWS = 65_536
SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
SPARK_VERSION = b"org.apache.spark.version"


def file_schema(footer: pq.FileMetaData) -> pa.Schema:
    """The columns, with the notes that Arrow or Spark stored with them."""
    int96 = (column.physical_type == "INT96" for column in footer.schema)
    spark_fields = json.loads((footer.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", [])
    by_name = {field["name"]: field for field in spark_fields}
    stored = [field.with_type(_with_instants(field.type, int96)) for field in footer.schema.to_arrow_schema()]
    return pa.schema([_field(field, by_name.get(field.name, {})) for field in stored])


def has_legacy_calendar(footer: pq.FileMetaData) -> bool:
    """Whether Spark may have written the file's old dates in the Julian calendar, which only Spark converts back."""
    entries = footer.metadata or {}
    is_marked = any(key.startswith(b"org.apache.spark.legacy") for key in entries)
    return is_marked or entries.get(SPARK_VERSION, b"").startswith((b"2.", b"3.0."))


def is_skipped(footer: pq.FileMetaData, group: int, rows: Skipped | None) -> bool:
    """Whether a row group's statistics show that it has only these rows, and no null."""
    if rows is None:
        return False
    columns = (footer.row_group(group).column(j) for j in range(footer.num_columns))
    stats = next((column.statistics for column in columns if column.path_in_schema == rows.field.name), None)
    if stats is None or not (stats.has_min_max and stats.has_null_count) or stats.null_count:
        return False
    stored = footer.schema.to_arrow_schema().field(rows.field.name)
    if _field(stored, {}).type != rows.field.type or pa.types.is_unsigned_integer(stored.type):
        return False
    scale = 1000 if pa.types.is_timestamp(stored.type) and stored.type.unit == "ms" else 1
    return isinstance(stats.min_raw, int | float) and rows.covers(scale * stats.min_raw, scale * stats.max_raw)


def _with_instants(kind: pa.DataType, int96: Iterator[bool]) -> pa.DataType:
    """Restore the zone of Spark's INT96 instants, which Arrow drops. ``int96`` yields a flag for each leaf column."""
    if isinstance(kind, pa.BaseExtensionType):
        _with_instants(kind.storage_type, int96)
        return kind
    if not pa.types.is_nested(kind):
        return INSTANT if next(int96) else kind
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_with_instants(field.type, int96)) for field in kind])
    if pa.types.is_map(kind):
        key, item = _with_instants(kind.key_type, int96), _with_instants(kind.item_type, int96)
        return kind if (key, item) == (kind.key_type, kind.item_type) else pa.map_(key, item)
    element = _with_instants(kind.value_type, int96)
    return kind if element == kind.value_type else pa.list_(element)


def _field(stored: pa.Field, spark_field: dict[str, Any]) -> pa.Field:
    kind, notes = stored.type, dict(spark_field.get("metadata", {}))
    if pa.types.is_timestamp(kind) and kind.unit == "ns":  # Spark can read these only as integers.
        kind, notes[NANOS] = pa.int64(), "timestamp" if kind.tz else "timestamp_ntz"
    elif pa.types.is_duration(kind):
        kind, notes[DURATION_UNIT] = pa.int64(), kind.unit
    elif str(spark_field.get("type")).startswith(("interval day", "interval hour", "interval minute", "interval sec")):
        kind = pa.duration("us")
    elif kind == pa.null():
        kind = pa.int32()
    own = {key: value for key, value in (stored.metadata or {}).items() if key.startswith(b"convprob.")}
    return with_notes(pa.field(stored.name, plain_type(kind), metadata=own), notes)


def read_row_group(
    path: str,
    group: int,
    schema: pa.Schema,
    encoded: Collection[str],
    footer: pq.FileMetaData | None = None,
    content: pa.Buffer | None = None,
) -> Iterator[pa.RecordBatch]:
    """Read the columns of ``schema``. One that the file lacks is null, and those in ``encoded`` may be dictionaries.

    ``content`` is the file, if it is in memory.
    """
    footer = footer or pq.read_metadata(path)
    own = file_schema(footer)
    by_name = {field.name.lower(): field for field in own} | {field.name: field for field in own}
    matched = {field.name: by_name.get(field.name, by_name.get(field.name.lower())) for field in schema}
    stored = {name: field for name, field in matched.items() if field is not None}
    for name, field in stored.items():
        _check_type(path, field, schema.field(name))
    dictionaries = [field.name for name, field in stored.items() if name in encoded and field.type == pa.string()]
    source = path if content is None else pa.BufferReader(content)
    with pq.ParquetFile(
        source, metadata=footer, read_dictionary=dictionaries, coerce_int96_timestamp_unit="us"
    ) as file:
        names = [field.name for field in stored.values()] or own.names[:1]
        for batch in file.iter_batches(BATCH_ROWS, [group], names, use_threads=False):
            arrays = [
                _as_type(batch[stored[field.name].name], field, field.name in encoded)
                if field.name in stored
                else _nulls(batch.num_rows, field.type, field.name in encoded)
                for field in schema
            ]
            yield pa.RecordBatch.from_arrays(arrays, schema.names)


def _nulls(rows: int, kind: pa.DataType, encoded: bool) -> pa.Array:
    """Make a null column in the form that the other files give it, so that their batches can be joined."""
    return pa.nulls(rows, kind).dictionary_encode() if encoded and kind == pa.string() else pa.nulls(rows, kind)


def _check_type(path: str, stored: pa.Field, wanted: pa.Field) -> None:
    """Refuse a column whose type differs from the first file's. As in Spark, a narrower number is accepted."""
    is_number = pa.types.is_integer(stored.type) or pa.types.is_floating(stored.type)
    widens = wanted.type == pa.float64() or (pa.types.is_integer(stored.type) and pa.types.is_integer(wanted.type))
    same_notes = all(note(stored, key) == note(wanted, key) for key in (NANOS, DURATION_UNIT))
    if not (same_notes and (stored.type == wanted.type or (is_number and widens))):
        raise unreadable_data(
            f"column {quote(wanted.name)} is of type {type_name(stored.type)} in {quote(path, 300)}, and of type "
            f"{type_name(wanted.type)} or in another unit in the first file"
        )


def _as_type(values: pa.Array, field: pa.Field, encoded: bool) -> pa.Array:
    if field.type == pa.int64() and pa.types.is_temporal(values.type):
        return values.cast(pa.int64())
    values = to_plain_or_encoded(values, encoded)
    return values if values.type == field.type or pa.types.is_dictionary(values.type) else values.cast(field.type)
