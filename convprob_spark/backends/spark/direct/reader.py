"""The part of a direct read that runs on the executors."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from convprob_spark.backends.table import columns_of
from convprob_spark.errors import quote, root_cause, unreadable_data
from convprob_spark.io.formats.parquet import read_row_group

if TYPE_CHECKING:
    from convprob_spark.backends.spark.direct.conditions import Clause


@dataclass(frozen=True)
class DataFile:
    path: str
    partition: Mapping[str, object]
    """The value that all its rows have in each partition column."""


Task = list[tuple[DataFile, int]]
"""Files, each with one of its row groups."""


@dataclass(frozen=True)
class TaskReader:
    columns: Mapping[str, str]
    stored: pa.Schema
    """The columns to read from the files."""
    partitioned: pa.Schema
    encoded: frozenset[str]
    clauses: tuple["Clause", ...]

    def batches(self, task: Task) -> Iterator[pa.RecordBatch]:
        return self._chosen((file, read_row_group(file.path, group, self.stored, self.encoded)) for file, group in task)

    def of_content(self, file: DataFile, content: pa.Buffer) -> Iterator[pa.RecordBatch]:
        """Read a file that is in memory."""
        try:
            footer = pq.read_metadata(pa.BufferReader(content))
            yield from self._chosen(
                (file, read_row_group(file.path, group, self.stored, self.encoded, footer, content))
                for group in range(footer.num_row_groups)
            )
        except (OSError, pa.ArrowInvalid) as error:
            raise unreadable_data(f"{quote(file.path, 300)}: {root_cause(error)}") from error

    def _chosen(self, groups: Iterable[tuple[DataFile, Iterator[pa.RecordBatch]]]) -> Iterator[pa.RecordBatch]:
        tests = [clause.compiled() for clause in self.clauses]
        for file, batches in groups:
            values = {field.name: pa.scalar(file.partition[field.name], field.type) for field in self.partitioned}
            for batch in batches:
                repeated = {name: pa.repeat(value, batch.num_rows) for name, value in values.items()}
                rows = pa.RecordBatch.from_pydict(columns_of(batch) | repeated)
                for test in tests:
                    rows = rows.filter(test.holds(rows)) if rows.num_rows else rows
                if rows.num_rows:
                    yield pa.RecordBatch.from_pydict({alias: rows[name] for alias, name in self.columns.items()})

    def numbered_batches(self, tasks: list[Task], numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Read the tasks whose positions are in the column ``id`` of these batches."""
        return (batch for ids in numbers for index in ids["id"].to_pylist() for batch in self.batches(tasks[index]))
