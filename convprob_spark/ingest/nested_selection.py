"""How a backend's table selects nested names."""

from dataclasses import dataclass

import pyarrow as pa

from convprob_spark.engine.table import BatchFunction, Selection
from convprob_spark.ingest.nested import NestedColumn, find_nested


@dataclass(frozen=True)
class NestedSelection:
    """A selection with nested names, as a selection of the table's own columns and a function on its batches."""

    outer: Selection
    aliases: tuple[str, ...]
    nested: dict[str, tuple[str, NestedColumn]]
    """For each nested alias, the alias in ``outer`` of the column that holds it, and the way from there."""

    @classmethod
    def of(cls, schema: pa.Schema, columns: Selection) -> "NestedSelection | None":
        """Return None if the table has each column itself."""
        own = set(schema.names)
        others = {alias: name for alias, name in columns.items() if isinstance(name, str) and name not in own}
        found = {alias: inner for alias, name in others.items() if (inner := find_nested(list(schema), name))}
        if not found:
            return None
        holders = {inner.column: f"_convprob_outer_{j}" for j, inner in enumerate(found.values())}
        outer = {alias: names for alias, names in columns.items() if alias not in found}
        outer |= {alias: name for name, alias in holders.items()}
        return cls(outer, tuple(columns), {alias: (holders[inner.column], inner) for alias, inner in found.items()})

    def schema(self, outer: pa.Schema) -> pa.Schema:
        """The columns that ``read`` gives, where ``outer`` has those that it takes."""
        fields = {alias: inner.field.with_name(alias) for alias, (_, inner) in self.nested.items()}
        return pa.schema([fields[alias] if alias in fields else outer.field(alias) for alias in self.aliases])

    def read(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = {alias: inner.read(batch[holder]) for alias, (holder, inner) in self.nested.items()}
        return pa.RecordBatch.from_pydict(
            {alias: arrays[alias] if alias in arrays else batch[alias] for alias in self.aliases}
        )

    def read_and_apply(self, function: BatchFunction, batch: pa.RecordBatch) -> pa.RecordBatch:
        return function(self.read(batch))
