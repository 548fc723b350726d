"""Direct reads of files that the workers cannot open: those on HDFS or an object store, or behind Spark Connect.

Spark's ``binaryFile`` source fetches each file whole, with the session's own credentials, and Arrow reads its bytes.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from convprob_spark.backends.spark.blocks.packing import collect_blocks
from convprob_spark.backends.spark.direct.reader import DataFile, TaskReader
from convprob_spark.io.formats.parquet import file_schema, has_legacy_calendar
from convprob_spark.io.storage.location import literal

LEAST_BYTES = 32 << 20
"""Smaller logs go through Spark SQL. Their read takes less time than the two jobs that prepare a fetch."""
_LARGEST_FILE = 256 << 20
"""A task holds a few copies of its file, and cannot share it with another task."""


@dataclass(frozen=True)
class Fetched:
    spark: SparkSession
    files: Mapping[str, DataFile]
    """By the path that ``binaryFile`` gives."""
    schema: pa.Schema
    has_legacy_calendar: bool
    """These two are of the smallest file."""

    @classmethod
    def of(cls, spark: SparkSession, files: Sequence[DataFile]) -> "Fetched | None":
        """None if the files are too small or too large, or if anything fails. Spark SQL then reads them or says why."""
        by_name = {_without_scheme(file.path): file for file in files}
        try:
            sizes = {row.path: row.length for row in _load(spark, files).select("path", "length").collect()}
            if sum(sizes.values()) < LEAST_BYTES or max(sizes.values(), default=0) > _LARGEST_FILE:
                return None
            names = {path: name if (name := _without_scheme(path)) in by_name else unquote(name) for path in sizes}
            if sorted(names.values()) != sorted(by_name) or len(by_name) < len(files):
                return None
            found = {path: by_name[name] for path, name in names.items()}
            smallest = _load(spark, [found[min(sizes, key=sizes.__getitem__)]])
            (footer,) = collect_blocks(smallest.select("content"), _footers)
        except (PySparkException, Py4JJavaError):
            return None
        return cls(spark, found, *footer)

    def contents(self, files: Sequence[DataFile]) -> DataFrame:
        return _load(self.spark, files).select("path", "content")


def read_contents(
    reader: TaskReader, files: Mapping[str, DataFile], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for path, content in zip(batch["path"].to_pylist(), batch["content"], strict=True):
            yield from reader.of_content(files[path], content.as_buffer())


def _load(spark: SparkSession, files: Sequence[DataFile]) -> DataFrame:
    return spark.read.format("binaryFile").load([literal(file.path) for file in files])


def _without_scheme(path: str) -> str:
    return re.sub(r"^([A-Za-z][\w+.-]*:)?/+", "", path)


def _footers(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[pa.Schema, bool]]:
    for content in (content for batch in batches for content in batch["content"]):
        footer = pq.read_metadata(pa.BufferReader(content.as_buffer()))
        yield file_schema(footer), has_legacy_calendar(footer)
