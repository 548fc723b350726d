"""A table's columns, and a sample of its rows that does not depend on their order or on the engine."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Integers
from convprob_spark.backends.table import Table
from convprob_spark.errors import InputError
from convprob_spark.events.columns.fields import find, user_columns
from convprob_spark.events.columns.hashing import hash_rows
from convprob_spark.events.columns.types import to_plain
from convprob_spark.events.nested.names import inner_names

SAMPLE_ROWS = 20_000
_MAX_COLUMNS = 300


@dataclass(frozen=True)
class Rows:
    """The rows with the smallest hashes, and the number of all rows."""

    values: pa.Table
    hashes: Integers
    total: int

    @classmethod
    def of(cls, batch: pa.RecordBatch) -> "Rows":
        columns = [to_plain(column) for column in batch.columns]
        return cls(pa.table(columns, batch.schema.names), hash_rows(columns, len(batch)), len(batch))._cut()

    def __add__(self, other: "Rows") -> "Rows":
        values = pa.concat_tables([self.values, other.values])
        return Rows(values, np.append(self.hashes, other.hashes), self.total + other.total)._cut()

    def _cut(self) -> "Rows":
        kept = np.argsort(self.hashes)[:SAMPLE_ROWS]
        return Rows(self.values.take(kept), self.hashes[kept], self.total)


@dataclass(frozen=True)
class Sample:
    columns: list[tuple[pa.Field, pa.Array]]
    rows: int
    """The number of rows in the whole table."""
    unread: list[str]
    """The columns that were not examined: those without a single value a row, and those beyond the limit."""


def take_sample(table: Table) -> Sample:
    """Sample the table's plain and nested columns. This costs one pass."""
    fields: list[pa.Field] = []
    unread = []
    for own in (field for field in table.schema if field.name in user_columns(table.schema)):
        for name in inner_names(own) or [own.name]:
            is_pattern = name != own.name and name.endswith(".KEY")
            field = own if name == own.name or is_pattern else find(table.schema, name, "--input")
            if is_pattern or pa.types.is_nested(field.type) or len(fields) == _MAX_COLUMNS:
                unread.append(name)
            else:
                fields.append(field)
    chosen = {f"column{j}": field.name for j, field in enumerate(fields)}
    rows = table.select(chosen).sum(Rows.of) if chosen else None
    if rows is None or not rows.total:
        raise InputError("The input has no rows, or no column of plain values. Check --input and --format.")
    values = [column.combine_chunks() for column in rows.values.columns]
    return Sample(list(zip(fields, values, strict=True)), rows.total, unread)
