"""A shortcut: executors write the Arrow batches that they have made as Parquet, and the rows never enter the JVM.

Each attempt at a task writes files of its own in ``_temporary``. The driver moves up only those of the attempts whose
results Spark gave it, so neither a retry nor a speculative copy adds a row.
"""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from convprob_spark.additive import add
from convprob_spark.backends.local.table import totals_of, with_schema
from convprob_spark.backends.local.writers import write_parquet
from convprob_spark.backends.spark.schemas import spark_schema
from convprob_spark.backends.spark.sessions import has_any
from convprob_spark.backends.spark.table import SparkTable
from convprob_spark.backends.spark.worker import frozen
from convprob_spark.backends.table import Totals
from convprob_spark.io.formats.parquet import SPARK_SCHEMA, SPARK_VERSION
from convprob_spark.io.storage.location import Location

_FILE_ROWS = 500_000
_USUAL = {
    "spark.sql.files.maxRecordsPerFile": "0",
    "spark.sql.parquet.compression.codec": "snappy",
    "spark.sql.parquet.outputTimestampType": "int96",
    "spark.sql.parquet.writeLegacyFormat": "false",
}
_LEGACY = {f"spark.sql.parquet.{kind}RebaseModeInWrite": "legacy" for kind in ("datetime", "int96")}


@dataclass(frozen=True)
class _Attempt:
    files: list[str]
    totals: dict[str, float]
    failure: str | None = None


def write_directly(table: SparkTable, folder: Location, totals: Totals) -> dict[str, float] | None:
    """Write the table and return its totals, or return None if Spark's own writer must do it."""
    if folder.local_path is None or table.scan is None or table.mapped_schema is None:
        return None
    if (plan := replace(table.scan, categorical=table.repetitive).plan) is None:
        return None
    spark, (reader, tasks) = table.scan.spark, plan
    is_usual = all(str(spark.conf.get(key)).lower() == value for key, value in _USUAL.items())
    if not is_usual or has_any(spark, _LEGACY) or any(map(_is_left_to_spark, table.schema.types)):
        return None
    # Spark takes the types and the notes from the first entry, and the calendar from the second.
    footer = {SPARK_SCHEMA: spark_schema(table.schema).json(), SPARK_VERSION: spark.version}
    schema = pa.schema([field.remove_metadata() for field in table.schema], footer)
    temporary = os.path.join(folder.local_path, "_temporary")
    try:
        os.makedirs(temporary, exist_ok=True)
        batches = (
            spark.sparkContext.parallelize(tasks, len(tasks)).map(frozen(reader.batches, spark)).map(table.function)
        )
        attempts = batches.map(partial(_write_task, schema, totals, temporary)).collect()
        for task, attempt in enumerate(attempts):
            if attempt.failure is not None:
                raise folder.cannot("write", attempt.failure)
            for name in attempt.files:
                os.rename(os.path.join(temporary, name), os.path.join(folder.local_path, f"part-{task:05d}-{name}"))
    except OSError as error:
        raise folder.cannot("write", error.strerror or str(error)) from error
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
    (folder / "_SUCCESS").write(b"")
    return {name: sum(attempt.totals[name] for attempt in attempts) for name in attempts[0].totals}


def _is_left_to_spark(kind: pa.DataType) -> bool:
    """Whether Arrow and Spark store a type in different ways."""
    return bool(pa.types.is_nested(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind) or kind == pa.null())


def _write_task(schema: pa.Schema, totals: Totals, folder: str, batches: Iterable[pa.RecordBatch]) -> _Attempt:
    attempt, files, written = uuid.uuid4(), [], None
    for number, run in enumerate(_runs(batches)):
        rows = with_schema(run, schema)
        files.append(f"{attempt}-c{number:03d}.snappy.parquet")
        try:
            write_parquet(rows, os.path.join(folder, files[-1]))
        except OSError as error:
            return _Attempt([], {}, f"an executor failed: {os.strerror(error.errno) if error.errno else error}")
        written = add(written, totals_of(totals, rows))
    assert written is not None
    return _Attempt(files, written)


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.RecordBatch]]:
    """Gather the batches of each file. There is at least one file, so that even an empty output has its columns."""
    run: list[pa.RecordBatch] = []
    for batch in batches:
        if sum(map(len, run)) >= 0.9 * _FILE_ROWS:
            yield run
            run = []
        run.append(batch)
    yield run
