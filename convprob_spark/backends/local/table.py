"""A lazy table that threads read, part by part."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, islice
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.blocks import Blocks, total_of
from convprob_spark.backends.local.arranging import shuffled, sorted_rows
from convprob_spark.backends.local.blocks import ThreadBlocks
from convprob_spark.backends.local.workers import Workers
from convprob_spark.backends.table import (
    ROWS,
    BatchFunction,
    PartitionFunction,
    Selection,
    Skipped,
    Table,
    TimeRange,
    Totals,
    columns_of,
    runs_of,
    selected,
    with_added_columns,
)
from convprob_spark.events.columns.fields import with_notes
from convprob_spark.events.columns.types import plain_type, to_plain, to_plain_or_encoded
from convprob_spark.events.nested.names import NestedSelection
from convprob_spark.io.formats.parquet import BATCH_ROWS

S = TypeVar("S")

Part = Callable[[], Iterable[pa.RecordBatch]]
"""One thread's piece of a read, such as a row group."""
Scan = Callable[[list[str], Collection[str]], Iterable[Part]]
"""Takes the columns that are needed, and those that may be dictionary-encoded. Its batches may have more columns."""


class LocalTable(Table):
    is_stream = False

    def __init__(self, workers: Workers, schema: pa.Schema, scan: Scan, repetitive: Collection[str] = ()) -> None:
        """``repetitive`` names the columns that are known to be worth reading dictionary-encoded."""
        self.workers, self._schema, self.scan, self.repetitive = workers, schema, scan, repetitive
        self.reopen: Callable[[Skipped], LocalTable] | None = None
        """Set by a source that can skip rows."""

    @classmethod
    def in_memory(cls, workers: Workers, rows: pa.Table) -> "LocalTable":
        def scan(names: list[str], encoded: Collection[str]) -> Iterator[Part]:
            def plain(batch: pa.RecordBatch) -> list[pa.RecordBatch]:
                arrays = [to_plain_or_encoded(batch[name], name in encoded) for name in names]
                return [pa.RecordBatch.from_arrays(arrays, names)]

            return (partial(plain, batch) for batch in rows.select(names).to_batches(BATCH_ROWS))

        return cls(workers, pa.schema([field.with_type(plain_type(field.type)) for field in rows.schema]), scan)

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def _parts(self, names: Iterable[str], encoded: Collection[str], function: BatchFunction) -> Iterator[Part]:
        """The parts with at least these columns, with ``function`` applied to each batch."""
        needed = list(dict.fromkeys(names)) or self.schema.names[:1]  # A batch without columns has no length.
        return (partial(_apply, partial(map, function), part) for part in self.scan(needed, encoded))

    def _whole_parts(self, encoded: Collection[str] = ()) -> Iterator[Part]:
        return self._parts(self.schema.names, encoded, lambda batch: batch.select(self.schema.names))

    def select(self, columns: Selection, categorical: Collection[str] = ()) -> "LocalTable":
        if nested := NestedSelection.of(self.schema, columns):
            outer = self.select(nested.outer, categorical)
            return outer.map(partial(map, nested.read), nested.schema(outer.schema))

        def scan(aliases: list[str], encoded: Collection[str]) -> Iterator[Part]:
            chosen = {alias: columns[alias] for alias in aliases}
            may_be_encoded = _only_sources_of((*categorical, *encoded), chosen)
            return self._parts(_sources(chosen), may_be_encoded, partial(selected, chosen))

        fields = (self.schema.field(_sources({alias: names})[0]).with_name(alias) for alias, names in columns.items())
        return LocalTable(self.workers, pa.schema(list(fields)), scan)

    def with_notes(self, notes: Mapping[str, Mapping[str, str]]) -> "LocalTable":
        fields = [with_notes(field, notes.get(field.name, {})) for field in self.schema]
        return LocalTable(self.workers, pa.schema(fields), self.scan)

    def with_columns(
        self, inputs: Selection, function: BatchFunction, added: pa.Schema, categorical: Collection[str] = ()
    ) -> "LocalTable":
        if nested := NestedSelection.of(self.schema, inputs):
            inputs, function = nested.outer, partial(nested.read_and_apply, function)
        extended, repetitive = partial(with_added_columns, inputs, function), _only_sources_of(categorical, inputs)
        plain = set(_sources(inputs)) - repetitive

        def scan(names: list[str], encoded: Collection[str]) -> Iterable[Part]:
            own = [name for name in names if name not in added.names]
            if own == names:
                return self.scan(names, encoded)
            return self._parts([*own, *_sources(inputs)], set(encoded) - plain, extended)

        return LocalTable(self.workers, pa.schema([*self.schema, *added]), scan, repetitive)

    def where(self, condition: str, or_not_null: str | None = None) -> "LocalTable":
        from convprob_spark.backends.local.conditions import Condition  # Its libraries are slow to import.

        parsed = Condition(condition, self.schema)
        if or_not_null is None:
            return self._filter(parsed.columns, parsed.holds)
        return self._filter(
            [*parsed.columns, or_not_null],
            lambda batch: pc.or_kleene(parsed.holds(batch), batch[or_not_null].is_valid()),
        )

    def between(self, times: TimeRange) -> "LocalTable":
        def holds(batch: pa.RecordBatch) -> pa.Array:
            micros = batch[times.column].cast(pa.int64())
            return pc.and_(pc.greater_equal(micros, times.first), pc.less(micros, times.until))

        return self._filter([times.column], holds)

    def skipping(self, rows: Skipped) -> "LocalTable":
        return self if self.reopen is None else self.reopen(rows)

    def _filter(self, columns: list[str], holds: Callable[[pa.RecordBatch], pa.Array]) -> "LocalTable":
        def scan(names: list[str], encoded: Collection[str]) -> Iterator[Part]:
            plain = set(encoded) - set(columns)
            return self._parts([*names, *columns], plain, lambda batch: batch.select(names).filter(holds(batch)))

        return LocalTable(self.workers, self.schema, scan)

    def map(self, function: PartitionFunction, schema: pa.Schema) -> "LocalTable":
        return LocalTable(
            self.workers, schema, lambda *_: (partial(_apply, function, part) for part in self._whole_parts())
        )

    def union(self, other: Table) -> "LocalTable":
        tables = self, local(other)
        fields = {field.name: field for field in other.schema} | {field.name: field for field in self.schema}
        schema = pa.schema([fields[name] for name in dict.fromkeys([*self.schema.names, *other.schema.names])])

        def scan(names: list[str], encoded: Collection[str]) -> Iterator[Part]:
            fill = partial(_filled, pa.schema([fields[name] for name in names]))
            for table in tables:
                yield from table._parts([name for name in names if name in table.schema.names], (), fill)

        return LocalTable(self.workers, schema, scan)

    def shuffle(self, column: str) -> "LocalTable":
        return LocalTable(self.workers, self.schema, lambda *_: shuffled(self.workers, self.runs(BATCH_ROWS), column))

    def sort(self, columns: Sequence[str]) -> "LocalTable":
        def scan(names: list[str], encoded: Collection[str]) -> Iterable[Part]:
            rows = self.collect()
            self.workers.check_memory(rows.nbytes)
            return LocalTable.in_memory(self.workers, sorted_rows(rows, columns)).scan(names, encoded)

        return LocalTable(self.workers, self.schema, scan) if columns else self

    def first(self, count: int) -> list[str]:
        batches = chain.from_iterable(part() for part in self._whole_parts())
        return list(islice(chain.from_iterable(batch.column(0)[:count].to_pylist() for batch in batches), count))

    def batches(self, encoded: Collection[str] = ()) -> Iterator[pa.RecordBatch]:
        """Yield the batches in order. The threads read a few parts ahead."""
        parts = self._whole_parts(encoded)
        return filter(len, chain.from_iterable(self.workers.map(lambda part: list(part()), parts)))

    def runs(self, rows: int, encoded: Collection[str] = ()) -> Iterator[list[pa.RecordBatch]]:
        """The batches, gathered until they have about this many rows, however small the parts are."""
        return runs_of(self.batches(encoded), rows)

    def sum(self, function: Callable[[pa.RecordBatch], S]) -> S | None:
        return total_of(self.workers.map(lambda part: total_of(map(function, part())), self._whole_parts()))

    def collect(self) -> pa.Table:
        return with_schema(self.batches(), self.schema)

    def totals(self, requested: Totals) -> dict[str, float]:
        names = [*requested.counted, *requested.summed] or self.schema.names[:1]
        totals = self.select({name: name for name in names}).sum(partial(totals_of, requested))
        return totals or totals_of(requested, self.schema.empty_table())

    @contextmanager
    def kept(self) -> Iterator["LocalTable"]:
        held = cache(lambda: list(self.runs(BATCH_ROWS)))
        try:
            yield LocalTable(self.workers, self.schema, lambda *_: (run.__iter__ for run in held()))
        finally:
            held.cache_clear()

    def blocks(self, function: Callable[[Iterator[pa.RecordBatch]], Iterable[S]]) -> Blocks[S]:
        def make() -> list[S]:
            made = self.workers.map(lambda run: list(function(iter(run))), self.runs(BATCH_ROWS))
            return list(chain.from_iterable(made))

        return ThreadBlocks.of(self.workers, make)


def local(table: Table) -> LocalTable:
    assert isinstance(table, LocalTable)
    return table


def with_schema(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> pa.Table:
    """Join batches into a table with the notes of ``schema``. Text that every batch encodes stays encoded."""
    batches, columns = list(batches), []
    for j, field in enumerate(schema):
        chunks = [batch.column(j) for batch in batches]
        is_encoded = bool(chunks) and all(pa.types.is_dictionary(chunk.type) for chunk in chunks)
        if not is_encoded:
            chunks = [to_plain(chunk) if pa.types.is_dictionary(chunk.type) else chunk for chunk in chunks]
        columns.append(pa.chunked_array(chunks, chunks[0].type if is_encoded else field.type))
    fields = [field.with_type(column.type) for field, column in zip(schema, columns, strict=True)]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, schema.metadata))


def totals_of(requested: Totals, rows: pa.Table | pa.RecordBatch) -> dict[str, float]:
    counts = {name: rows.num_rows - rows[name].null_count for name in requested.counted}
    return {ROWS: rows.num_rows, **counts, **{name: pc.sum(rows[name]).as_py() or 0 for name in requested.summed}}


def _apply(function: PartitionFunction, part: Part) -> Iterable[pa.RecordBatch]:
    return function(iter(part()))


def _sources(columns: Selection) -> list[str]:
    return [name for names in columns.values() for name in ([names] if isinstance(names, str) else names)]


def _only_sources_of(aliases: Collection[str], columns: Selection) -> set[str]:
    """The columns that are selected under some of ``aliases``, and under no other alias."""
    return set(_sources(columns)) - set(_sources({a: names for a, names in columns.items() if a not in aliases}))


def _filled(schema: pa.Schema, batch: pa.RecordBatch) -> pa.RecordBatch:
    own = columns_of(batch)
    arrays = [own[f.name].cast(f.type) if f.name in own else pa.nulls(batch.num_rows, f.type) for f in schema]
    return pa.RecordBatch.from_arrays(arrays, schema.names)
