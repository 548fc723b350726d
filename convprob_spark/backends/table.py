"""A lazy table of Arrow batches, which each backend provides.

A table moves rows and decides nothing about them. Every rule about their values is a function on Arrow batches, which
threads call on one machine, and Spark's Python workers call on a cluster.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.blocks import Blocks
from convprob_spark.durations import format_moment

S = TypeVar("S")
BatchFunction = Callable[[pa.RecordBatch], pa.RecordBatch]
PartitionFunction = Callable[[Iterator[pa.RecordBatch]], Iterable[pa.RecordBatch]]
Selection = Mapping[str, str | tuple[str, ...]]
"""The column for each alias, as ``events.columns.fields.find`` names it. It may be inside a nested column.

A tuple of the table's own text columns stands for the first of them that is not null.
"""

ROWS = "rows"


@dataclass(frozen=True)
class Totals:
    """What to add up over a table. The result has ``ROWS``, and an entry under each column's name."""

    counted: tuple[str, ...] = ()
    """Columns whose values are counted where they are not null."""
    summed: tuple[str, ...] = ()


@dataclass(frozen=True)
class TimeRange:
    """The rows whose timestamp in ``column`` is in a half-open range of microseconds since 1970."""

    column: str
    first: int
    until: int

    @property
    def condition(self) -> str:
        """Return the range as an SQL condition. The column is one of ours, so its name needs no quotes."""
        first, until = format_moment(self.first), format_moment(self.until)
        return f"{self.column} >= TIMESTAMP '{first}' AND {self.column} < TIMESTAMP '{until}'"


@dataclass(frozen=True)
class Skipped:
    """Rows that need not be read: those whose ``field`` is in one of these half-open ranges.

    A timestamp is given in microseconds, and a date in days.
    """

    field: pa.Field
    ranges: tuple[tuple[int, int], ...]

    def covers(self, least: float, greatest: float) -> bool:
        return any(low <= least and greatest < high for low, high in self.ranges)


class Table(Protocol):
    @property
    def schema(self) -> pa.Schema:
        """The columns, in the types of ``events.columns.types``. A field's metadata holds the readers' notes."""

    @property
    def is_stream(self) -> bool: ...

    def select(self, columns: Selection, categorical: Collection[str] = ()) -> "Table":
        """Select columns under their aliases. Those in ``categorical`` may arrive dictionary-encoded."""

    def with_notes(self, notes: Mapping[str, Mapping[str, str]]) -> "Table":
        """Add entries to the columns' metadata."""

    def with_columns(
        self, inputs: Selection, function: BatchFunction, added: pa.Schema, categorical: Collection[str] = ()
    ) -> "Table":
        """Every row and column, followed by the columns that ``function`` makes of each batch of the ``inputs``.

        Those in ``categorical`` may reach it dictionary-encoded.
        """

    def where(self, condition: str, or_not_null: str | None = None) -> "Table":
        """The rows that meet a Spark SQL condition, and those that have a value in the column ``or_not_null``."""

    def between(self, times: TimeRange) -> "Table": ...

    def skipping(self, rows: Skipped) -> "Table":
        """The table without any number of these rows: as many as its source can skip."""

    def map(self, function: PartitionFunction, schema: pa.Schema) -> "Table":
        """The batches that ``function`` makes from each partition's batches."""

    def union(self, other: "Table") -> "Table":
        """The rows of both tables, matched by column name. A column that one table lacks is null in its rows."""

    def shuffle(self, column: str) -> "Table":
        """Rearrange the rows so that those with equal int64 values in ``column`` are in one batch."""

    def sort(self, columns: Sequence[str]) -> "Table":
        """Sort the rows in ascending order, with nulls first."""

    def first(self, count: int) -> list[str]:
        """Up to ``count`` values of a table that has one column of text. Only as much is read as they need."""

    def sum(self, function: Callable[[pa.RecordBatch], S]) -> S | None:
        """One pass: the total of ``function`` over the batches. Nothing is kept."""

    def collect(self) -> pa.Table:
        """Every row, in order, in this process's memory."""

    def totals(self, requested: Totals) -> dict[str, float]: ...

    def kept(self) -> AbstractContextManager["Table"]:
        """Cache the table: its batches are made on first use, and held until the context ends."""

    def blocks(self, function: Callable[[Iterator[pa.RecordBatch]], Iterable[S]]) -> Blocks[S]:
        """The blocks that ``function`` makes from each partition's batches, kept until they are released."""


def map_batches(table: Table, function: BatchFunction) -> Table:
    """Apply ``function`` to each batch. The new schema is the one that it gives for an empty batch."""
    return table.map(partial(map, function), function(empty_batch(table.schema)).schema)


def empty_batch(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)


def as_batch(table: pa.Table) -> pa.RecordBatch:
    """All of a table's rows in one batch."""
    return table.combine_chunks().to_batches()[0] if table.num_rows else empty_batch(table.schema)


def runs_of(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[list[pa.RecordBatch]]:
    """Gather consecutive batches into lists of about ``rows`` rows."""
    run, count = [], 0
    for batch in batches:
        run.append(batch)
        count += batch.num_rows
        if count >= 0.9 * rows:
            yield run
            run, count = [], 0
    if run:
        yield run


def columns_of(batch: pa.RecordBatch) -> dict[str, pa.Array]:
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def selected(columns: Selection, batch: pa.RecordBatch) -> pa.RecordBatch:
    """``Table.select`` for one batch."""

    def chosen(names: str | tuple[str, ...]) -> pa.Array:
        if isinstance(names, str):
            return batch[names]
        return pc.coalesce(*(batch[name] for name in names)) if batch[names[0]].null_count else batch[names[0]]

    return pa.RecordBatch.from_pydict({alias: chosen(names) for alias, names in columns.items()})


def with_added_columns(inputs: Selection, function: BatchFunction, batch: pa.RecordBatch) -> pa.RecordBatch:
    """``Table.with_columns`` for one batch."""
    added = function(selected(inputs, batch) if inputs else batch)
    return pa.RecordBatch.from_pydict(columns_of(batch) | columns_of(added))
