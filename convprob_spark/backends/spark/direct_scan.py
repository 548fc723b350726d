"""A shortcut: executors read plain Parquet files with Arrow, and skip Spark's conversion to rows and back.

It is taken only for a bare scan of files on a local or mounted disk, under classic Spark.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlparse

import pyarrow as pa
import pyarrow.parquet as pq

from convprob_spark.formats.parquet import file_schema, read_row_group

_MAX_FILES = 2000
"""The driver reads every footer."""
_MAX_TASK_ROWS = 4_000_000

Task = list[tuple[str, int]]
"""Files, each with one of its row groups."""


@dataclass(frozen=True)
class DirectScan:
    columns: Mapping[str, str]
    """The files' column for each alias."""
    schema: pa.Schema
    """Of those columns, in the files."""
    encoded: frozenset[str]

    def batches(self, task: Task) -> Iterator[pa.RecordBatch]:
        for path, group in task:
            for batch in read_row_group(path, group, self.schema, self.encoded):
                yield pa.RecordBatch.from_pydict({alias: batch[name] for alias, name in self.columns.items()})

    def numbered_batches(self, tasks: list[Task], numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Read the tasks whose positions are in the column ``id`` of these batches."""
        return (batch for ids in numbers for index in ids["id"].to_pylist() for batch in self.batches(tasks[index]))


def plan_scan(
    frame: Any, columns: Mapping[str, str], categorical: frozenset[str], schema: pa.Schema
) -> tuple[DirectScan, list[Task]] | None:
    """The scan and its tasks, or None where the shortcut does not apply. ``schema`` is that of the frame."""
    if not _is_bare_scan(frame):
        return None
    uris = [urlparse(uri) for uri in sorted(frame.inputFiles())]
    if not 0 < len(uris) <= _MAX_FILES or any(uri.scheme != "file" for uri in uris):
        return None
    found = _row_groups([unquote(uri.path) for uri in uris], [schema.field(name) for name in set(columns.values())])
    if found is None:
        return None
    groups, stored = found
    plain = {name for alias, name in columns.items() if alias not in categorical}
    scan = DirectScan(columns, stored, frozenset(columns.values()) - plain)
    return scan, _share_out(groups, frame.sparkSession.sparkContext.defaultParallelism)


def _is_bare_scan(frame: Any) -> bool:
    plan = frame._jdf.queryExecution().withCachedData()
    if plan.getClass().getSimpleName() != "LogicalRelation":
        return False
    relation = plan.relation()
    # The exact class: Delta's format extends it, and its files are not the whole truth.
    return bool(
        relation.getClass().getSimpleName() == "HadoopFsRelation"
        and relation.fileFormat().getClass().getSimpleName() == "ParquetFileFormat"
        and relation.partitionSchema().isEmpty()
    )


def _row_groups(paths: list[str], fields: list[pa.Field]) -> tuple[list[tuple[str, int, int]], pa.Schema] | None:
    """Each group's path, index and rows, and the columns as stored. None unless all files have Spark's types."""
    groups, schemas = [], []
    for path in paths:
        try:
            footer = pq.read_metadata(path)
            own = file_schema(footer)
            schemas.append(pa.schema([own.field(field.name) for field in fields]))
        except (OSError, KeyError, pa.ArrowException):
            return None
        if not (schemas[-1].equals(pa.schema(fields)) and schemas[-1].equals(schemas[0], check_metadata=True)):
            return None
        groups += [(path, index, footer.row_group(index).num_rows) for index in range(footer.num_row_groups)]
    return (groups, schemas[0]) if groups else None


def _share_out(groups: list[tuple[str, int, int]], cores: int) -> list[Task]:
    """Runs of row groups with about equal rows, in whole rounds of the cores."""
    total = max(sum(rows for _, _, rows in groups), 1)
    count = cores * -(-total // (cores * _MAX_TASK_ROWS))
    tasks: dict[int, Task] = {}
    before = 0
    for path, index, rows in groups:
        tasks.setdefault((2 * before + rows) * count // (2 * total + 1), []).append((path, index))
        before += rows
    return list(tasks.values())
