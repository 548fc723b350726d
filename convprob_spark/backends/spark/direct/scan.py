"""A shortcut: executors read Parquet files with Arrow, and skip Spark's conversion to rows and back.

A scan describes the same rows as a DataFrame does. Wherever that is not certain, a step returns None, and the DataFrame
is read instead. ``direct.sources`` makes the scans.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from convprob_spark.backends.spark.direct.fetch import Fetched, read_contents
from convprob_spark.backends.spark.direct.reader import DataFile, Task, TaskReader
from convprob_spark.backends.table import PartitionFunction, Skipped
from convprob_spark.io.formats.parquet import file_schema, has_legacy_calendar, is_skipped

if TYPE_CHECKING:
    from convprob_spark.backends.spark.direct.conditions import Clause

_MAX_FILES = 2000
"""The driver reads every footer."""
_LEAST_COLUMNS = 0.25
"""Whole files are fetched only if this share of their columns is needed."""
_MAX_TASK_ROWS = 4_000_000
_UTC = ("UTC", "Etc/UTC", "GMT", "Z", "+00:00")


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
    fetch: Callable[[], Fetched | None] | None = None
    """Set if the executors cannot open the files. It is asked once, and only when the rows are needed."""

    @classmethod
    def of(
        cls, spark: SparkSession, files: list[DataFile], fields: pa.Schema, is_fetched: bool = False
    ) -> "DirectScan | None":
        if not files or len({name.lower() for name in fields.names}) < len(fields):
            return None
        fetch = cache(partial(Fetched.of, spark, files)) if is_fetched else None
        return cls(
            spark, files, fields, frozenset(files[0].partition), {name: name for name in fields.names}, fetch=fetch
        )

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
        """For files that the executors can open: the reader and its tasks, or None if the footers rule them out."""
        layout = None if self.fetch is not None else _row_groups(self.files, self._stored, self.skipped)
        if layout is None:
            return None
        groups, schema = layout
        return self._reader(schema), _share_out(groups, self.spark.sparkContext.defaultParallelism)

    @cached_property
    def batches(self) -> tuple[DataFrame, PartitionFunction] | None:
        """A frame, and the function that makes this scan's batches of it. None if Spark SQL must read the rows."""
        if self.plan is not None:
            reader, tasks = self.plan
            return self.spark.range(0, len(tasks), 1, len(tasks)), partial(reader.numbered_batches, tasks)
        # Spark SQL fetches only the columns and the row groups that it needs.
        is_narrow = len(self._stored) < _LEAST_COLUMNS * (len(self.fields) - len(self.partition_names))
        if self.fetch is None or self.skipped is not None or is_narrow or not 0 < len(self.files) <= _MAX_FILES:
            return None
        if (fetched := self.fetch()) is None or not set(names := [field.name for field in self._stored]) <= set(
            fetched.schema.names
        ):
            return None
        schema = pa.schema([fetched.schema.field(name) for name in names])
        if not schema.equals(pa.schema(self._stored)) or (fetched.has_legacy_calendar and _has_dates(self._stored)):
            return None
        return fetched.contents(self.files), partial(read_contents, self._reader(schema), fetched.files)

    @cached_property
    def _tested(self) -> set[str]:
        return {name for clause in self.clauses for name in clause.schema.names}

    @cached_property
    def _needed(self) -> list[pa.Field]:
        return [field for field in self.fields if field.name in {*self.columns.values(), *self._tested}]

    @cached_property
    def _stored(self) -> list[pa.Field]:
        """The columns to read from the files. There is at least one, since a batch without columns has no length."""
        stored = [field for field in self.fields if field.name not in self.partition_names]
        return [field for field in stored if field in self._needed] or stored[:1]

    def _reader(self, stored: pa.Schema) -> TaskReader:
        partitioned = pa.schema([field for field in self._needed if field.name in self.partition_names])
        plain = self._tested | {name for alias, name in self.columns.items() if alias not in self.categorical}
        return TaskReader(self.columns, stored, partitioned, frozenset(stored.names) - plain, self.clauses)


def _has_dates(fields: list[pa.Field]) -> bool:
    return any(re.search("date|timestamp", str(field.type)) for field in fields)


def _row_groups(
    files: list[DataFile], fields: list[pa.Field], skipped: Skipped | None
) -> tuple[list[tuple[DataFile, int, int]], pa.Schema] | None:
    """Each group's file, index and rows, and the columns as stored. None unless all files have Spark's types."""
    if not fields or len(files) > _MAX_FILES:
        return None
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
        if _has_dates(fields) and has_legacy_calendar(footer):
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
