"""A shortcut: executors read Parquet files with Arrow, and skip Spark's conversion to rows and back.

A scan describes the same rows as a DataFrame does. Wherever that is not certain, a step returns None, and the DataFrame
is read instead. ``direct.sources`` makes the scans.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from convprob_spark.backends.table import Skipped, columns_of
from convprob_spark.io.formats.parquet import file_schema, has_legacy_calendar, is_skipped, read_row_group

if TYPE_CHECKING:
    from convprob_spark.backends.spark.direct.conditions import Clause

_MAX_FILES = 2000
"""The driver reads every footer."""
_MAX_TASK_ROWS = 4_000_000
_UTC = ("UTC", "Etc/UTC", "GMT", "Z", "+00:00")


@dataclass(frozen=True)
class DataFile:
    path: str
    partition: Mapping[str, object]
    """The value that all its rows have in each partition column."""


Task = list[tuple[DataFile, int]]
"""Files, each with one of its row groups."""


@dataclass(frozen=True)
class TaskReader:
    """The part of a scan that is sent to the executors."""

    columns: Mapping[str, str]
    stored: pa.Schema
    """The columns to read from the files."""
    partitioned: pa.Schema
    encoded: frozenset[str]
    clauses: tuple["Clause", ...]

    def batches(self, task: Task) -> Iterator[pa.RecordBatch]:
        tests = [clause.compiled() for clause in self.clauses]
        for file, group in task:
            values = {field.name: pa.scalar(file.partition[field.name], field.type) for field in self.partitioned}
            for batch in read_row_group(file.path, group, self.stored, self.encoded):
                repeated = {name: pa.repeat(value, batch.num_rows) for name, value in values.items()}
                rows = pa.RecordBatch.from_pydict(columns_of(batch) | repeated)
                for test in tests:
                    rows = rows.filter(test.holds(rows)) if rows.num_rows else rows
                if rows.num_rows:
                    yield pa.RecordBatch.from_pydict({alias: rows[name] for alias, name in self.columns.items()})

    def numbered_batches(self, tasks: list[Task], numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Read the tasks whose positions are in the column ``id`` of these batches."""
        return (batch for ids in numbers for index in ids["id"].to_pylist() for batch in self.batches(tasks[index]))


@dataclass(frozen=True)
class DirectScan:
    spark: SparkSession
    files: list[DataFile]
    fields: pa.Schema
    """All the columns of the files and their partitions, as Spark sees them."""
    partition_names: frozenset[str]
    columns: Mapping[str, str]
    """For each of this scan's columns, its name in ``fields``."""
    categorical: frozenset[str] = frozenset()
    clauses: tuple["Clause", ...] = ()
    """The conditions that each row must meet."""
    skipped: Skipped | None = None

    @classmethod
    def of(cls, spark: SparkSession, files: list[DataFile], fields: pa.Schema) -> "DirectScan | None":
        if not files or len({name.lower() for name in fields.names}) < len(fields):
            return None
        return cls(spark, files, fields, frozenset(files[0].partition), {name: name for name in fields.names})

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([self.fields.field(name).with_name(alias) for alias, name in self.columns.items()])

    def select(self, columns: Mapping[str, str], categorical: Collection[str]) -> "DirectScan | None":
        if not columns or not set(columns.values()) <= set(self.columns):
            return None
        chosen = {alias: self.columns[name] for alias, name in columns.items()}
        return replace(self, columns=chosen, categorical=frozenset(categorical))

    def where(self, condition: str) -> "DirectScan | None":
        """The clauses on partition columns choose the files, and the executors apply the others."""
        from convprob_spark.backends.spark.direct.conditions import portable_clauses  # It is slow to import.

        if any(alias != name for alias, name in self.columns.items()):
            return None
        clauses = portable_clauses(condition, self.schema, self.spark.conf.get("spark.sql.session.timeZone") in _UTC)
        if clauses is None:
            return None
        files, on_rows = self.files, []
        for clause in clauses:
            if not set(clause.schema.names) <= self.partition_names:
                on_rows.append(clause)
            elif files:
                values = pa.RecordBatch.from_pylist([file.partition for file in files], clause.schema)
                files = list(compress(files, clause.compiled().holds(values).to_pylist()))
        return replace(self, files=files, clauses=(*self.clauses, *on_rows))

    @cached_property
    def plan(self) -> tuple[TaskReader, list[Task]] | None:
        """The reader and its tasks, or None if the files' footers rule the shortcut out."""
        tested = {name for clause in self.clauses for name in clause.schema.names}
        needed = [field for field in self.fields if field.name in {*self.columns.values(), *tested}]
        stored = [field for field in self.fields if field.name not in self.partition_names]
        # A batch without columns has no length.
        layout = _row_groups(self.files, [field for field in stored if field in needed] or stored[:1], self.skipped)
        if layout is None:
            return None
        groups, schema = layout
        partitioned = pa.schema([field for field in needed if field.name in self.partition_names])
        plain = tested | {name for alias, name in self.columns.items() if alias not in self.categorical}
        reader = TaskReader(self.columns, schema, partitioned, frozenset(schema.names) - plain, self.clauses)
        return reader, _share_out(groups, self.spark.sparkContext.defaultParallelism)


def _row_groups(
    files: list[DataFile], fields: list[pa.Field], skipped: Skipped | None
) -> tuple[list[tuple[DataFile, int, int]], pa.Schema] | None:
    """Each group's file, index and rows, and the columns as stored. None unless all files have Spark's types."""
    if not fields or len(files) > _MAX_FILES:
        return None
    has_dates = any(re.search("date|timestamp", str(field.type)) for field in fields)
    groups, first = [], None
    for file in files:
        try:
            footer = pq.read_metadata(file.path)
            own = file_schema(footer)
            schema = pa.schema([own.field(field.name) for field in fields])
        except (OSError, KeyError, pa.ArrowException):
            return None
        first = first or schema
        if not (schema.equals(pa.schema(fields)) and schema.equals(first, check_metadata=True)):
            return None
        if has_dates and has_legacy_calendar(footer):
            return None
        kept = (index for index in range(footer.num_row_groups) if not is_skipped(footer, index, skipped))
        groups += [(file, index, footer.row_group(index).num_rows) for index in kept]
    return (groups, first) if groups else None


def _share_out(groups: list[tuple[DataFile, int, int]], cores: int) -> list[Task]:
    """Divide the row groups into tasks of about equal rows. Their number is a multiple of the cores."""
    total = max(sum(rows for _, _, rows in groups), 1)
    count = cores * -(-total // (cores * _MAX_TASK_ROWS))
    tasks: dict[int, Task] = {}
    before = 0
    for file, index, rows in groups:
        tasks.setdefault((2 * before + rows) * count // (2 * total + 1), []).append((file, index))
        before += rows
    return list(tasks.values())
