"""A table as a folder of part files, like those that Spark writes."""

import gzip
import os
import uuid
from base64 import b64encode
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from convprob_spark.backends.blocks import total_of
from convprob_spark.backends.local.table import LocalTable, totals_of, with_schema
from convprob_spark.backends.local.text.writer import check_writable, header_line, text_lines
from convprob_spark.backends.table import Totals
from convprob_spark.errors import NeedsSparkError, quote
from convprob_spark.events.columns.types import INSTANT, WALL_CLOCK, is_vector
from convprob_spark.io.formats.layouts import FileFormat
from convprob_spark.io.formats.parquet import BATCH_ROWS
from convprob_spark.io.storage.location import Location

_FILE_ROWS = 500_000
_PROBED_ROWS = 8192
_SUFFIXES = {"parquet": "snappy.parquet", "jsonl": "json", "csv": "csv", "tsv": "csv"}


def write_files(table: LocalTable, folder: Location, format: FileFormat, totals: Totals) -> dict[str, float]:
    if format.kind == "parquet":
        check_no_vectors(table.schema)
    else:
        check_writable(table.schema, format)
    ending = f"{uuid.uuid4()}-c000.{_SUFFIXES[format.kind]}" + ".gz" * (format.gzipped and format.kind != "parquet")
    write = write_parquet if format.kind == "parquet" else partial(_write_text, format=format)

    def write_part(numbered: tuple[int, list[pa.RecordBatch]]) -> dict[str, float]:
        rows = with_schema(numbered[1], table.schema)
        write(rows, os.path.join(str(folder), f"part-{numbered[0]:05d}-{ending}"))
        return totals_of(totals, rows)

    try:
        os.makedirs(str(folder), exist_ok=True)
        runs = table.runs(_FILE_ROWS, table.repetitive if format.kind == "parquet" else ())
        written = total_of(table.workers.map(write_part, enumerate(runs))) or write_part((0, []))
    except OSError as error:
        raise folder.cannot("write", error.strerror or str(error)) from error
    (folder / "_SUCCESS").write(b"")
    return dict(written)


def check_no_vectors(schema: pa.Schema) -> None:
    """Leave Vectors to Spark: one that Arrow wrote would be read back as a plain struct."""
    for field in schema:
        if is_vector(field.type):
            raise NeedsSparkError(f"column {quote(field.name)} is a pyspark.ml Vector, which only Spark can write")


def write_parquet(rows: pa.Table, path: str) -> None:
    """Write a Parquet file. Instants are INT96, as Spark's are, unless there are also times without a zone."""
    as_int96 = INSTANT in rows.schema.types and WALL_CLOCK not in rows.schema.types
    if as_int96:
        fields = [f.with_type(WALL_CLOCK) if f.type == INSTANT else f for f in rows.schema]
        rows = rows.cast(pa.schema(fields, rows.schema.metadata))
    repetitive = [name for name, column in zip(rows.schema.names, rows.columns, strict=True) if _is_repetitive(column)]
    options = {"use_dictionary": repetitive, "use_deprecated_int96_timestamps": as_int96}
    fields = [f.with_type(pa.string()) if pa.types.is_dictionary(f.type) else f for f in rows.schema]
    plain = pa.schema(fields, rows.schema.metadata)
    if plain == rows.schema or not hasattr(pq.ParquetWriter, "add_key_value_metadata"):  # Before pyarrow 17.
        pq.write_table(rows.cast(plain), path, **options)
        return
    # Encoded text is written as it is, but described as plain, or pandas would read it back as categories.
    with pq.ParquetWriter(path, rows.schema, store_schema=False, **options) as writer:
        writer.write_table(rows.unify_dictionaries())
        writer.add_key_value_metadata({**(plain.metadata or {}), b"ARROW:schema": b64encode(plain.serialize())})


def _is_repetitive(column: pa.ChunkedArray) -> bool:
    """Whether a column is worth dictionary encoding. On times or probabilities, trying it costs more than the write."""
    if pa.types.is_dictionary(column.type):
        return True
    if pa.types.is_nested(column.type) or column.type == pa.null() or isinstance(column.type, pa.BaseExtensionType):
        return False
    first = column[:_PROBED_ROWS].drop_null()
    return len(first.unique()) <= 0.9 * len(first)


def _write_text(rows: pa.Table, path: str, format: FileFormat) -> None:
    opener: Any = gzip.open if format.gzipped else open
    with opener(path, "wb") as file:
        if format.header and format.kind != "jsonl":
            file.write(header_line(rows.schema.names, format))
        for batch in rows.to_batches(BATCH_ROWS):
            file.write(text_lines(batch, format))
