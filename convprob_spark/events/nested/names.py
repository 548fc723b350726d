"""Names like ``device.category`` and ``event_params.campaign``, which reach into a nested column.

``fields.find`` gives such a value a field of its own, and each backend's ``Table.select`` accepts that field's name.

How a backend's table selects nested names.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from convprob_spark.backends.table import BatchFunction, Selection
from convprob_spark.events.columns.names import matches, position
from convprob_spark.events.columns.types import is_number, is_vector, plain_type, to_plain
from convprob_spark.events.nested.steps import Element, Entry, Field, FirstFilled, Step

_KEY_FIELDS = ("key", "name", "index")
"""What an entry of a key-value array may call its key."""


@dataclass(frozen=True)
class NestedColumn:
    column: str
    """The table's own column that holds it."""
    steps: tuple[Step, ...]
    field: pa.Field
    """Its name is spelled as the table spells each part."""

    def read(self, values: pa.Array) -> pa.Array:
        """Take the values out of those of ``column``."""
        if not len(values):
            return pa.nulls(0, self.field.type)
        for step in self.steps:
            values = step.take(to_plain(values) if pa.types.is_fixed_size_list(values.type) else values)
        return to_plain(values)


def find_nested(fields: Sequence[pa.Field], name: str, flag: str = "", table: str = "the log") -> NestedColumn | None:
    """What a dotted name reaches in these columns, or None. ``flag`` and ``table`` are for an ambiguous name."""
    for j, rest in _heads([field.name for field in fields], name, flag, table):
        if rest is not None and (found := _walk(fields[j].type, rest, flag, table)):
            parts, steps, kind = found
            return NestedColumn(fields[j].name, steps, pa.field(".".join((fields[j].name, *parts)), plain_type(kind)))
    return None


def splits(name: str) -> Iterator[tuple[str, str | None]]:
    """Yield the whole name, and then each part before a dot with what follows the dot, from the longest part."""
    yield name, None
    for dot in reversed(list(re.finditer(r"\.", name))):
        yield name[: dot.start()], name[dot.end() :]


def _heads(names: list[str], name: str, flag: str, table: str) -> Iterator[tuple[int, str | None]]:
    return ((position(names, head, flag, table), rest) for head, rest in splits(name) if matches(names, head))


Walk = tuple[tuple[str, ...], tuple[Step, ...], pa.DataType]
"""The parts of a name, the steps that they stand for, and the type that results."""


def _walk(kind: pa.DataType, name: str | None, flag: str, table: str) -> Walk | None:
    if name is None:
        return (), (), kind
    for part, step, inner, rest in _first_steps(kind, name, flag, table):
        if rest is None and isinstance(step, Entry) and (filled := _first_filled(inner)):
            return (part,), (step, filled), filled.kind
        if found := _walk(inner, rest, flag, table):
            return (part, *found[0]), (step, *found[1]), found[2]
    return None


def _first_steps(
    kind: pa.DataType, name: str, flag: str, table: str
) -> Iterator[tuple[str, Step, pa.DataType, str | None]]:
    """Yield each way to read the name's start: its spelling, its step, the type that it gives, and the name's rest."""
    if pa.types.is_struct(kind) and not is_vector(kind):
        for j, rest in _heads([field.name for field in kind], name, flag, table):
            yield kind[j].name, Field(j), kind[j].type, rest
    elif entry := _entry_fields(kind):
        key_field, value_field, inner = entry
        for key, rest in reversed(list(splits(name))):  # A key has a dot only if no field of the value follows it.
            if key:
                yield key, Entry(key, key_field, value_field), inner, rest
    elif pa.types.is_list(kind) and (index := re.fullmatch(r"([0-9]{1,9})(?:\.(.+))?", name)):
        yield index[1], Element(int(index[1])), kind.value_type, index[2]


def _entry_fields(kind: pa.DataType) -> tuple[int, int, pa.DataType] | None:
    """For a map or a key-value array: the positions of an entry's key and value, and the value's type."""
    if pa.types.is_map(kind):
        return None if pa.types.is_nested(kind.key_type) else (0, 1, plain_type(kind.item_type))
    if not (pa.types.is_list(kind) and pa.types.is_struct(kind.value_type)):
        return None
    entry = kind.value_type
    found = key_and_value([field.name for field in entry])
    return None if found is None or pa.types.is_nested(entry[found[0]].type) else (*found, entry[found[1]].type)


def key_and_value(names: Sequence[str]) -> tuple[int, int] | None:
    """The positions of the key and the value among the fields of a list's entry, if it has both."""
    lowered = [name.lower() for name in names]
    key = next((name for name in _KEY_FIELDS if name in lowered), None)
    return None if key is None or "value" not in lowered else (lowered.index(key), lowered.index("value"))


def typed_values(names: Sequence[str]) -> list[int]:
    """The positions of the fields like ``string_value`` and ``intValue``, with that for text first."""
    found = [j for j, name in enumerate(names) if name.lower().endswith("value")]
    return sorted(found, key=lambda j: (not names[j].lower().startswith("string"), names[j]))


def _first_filled(kind: pa.DataType) -> FirstFilled | None:
    if not pa.types.is_struct(kind):
        return None
    fields = tuple(j for j in typed_values([field.name for field in kind]) if not pa.types.is_nested(kind[j].type))
    kinds = {plain_type(kind[j].type) for j in fields} - {pa.null()}
    common = next(iter(kinds)) if len(kinds) == 1 else pa.float64() if kinds and all(map(is_number, kinds)) else None
    return FirstFilled(fields, pa.string() if common is None else common) if fields else None


def inner_names(field: pa.Field) -> list[str]:
    """The names that reach into a column, for messages. KEY stands for any key."""
    kind = field.type
    if _entry_fields(kind):
        return [f"{field.name}.KEY"]
    if pa.types.is_list(kind):
        inner = [pa.field("0", kind.value_type)]
    else:
        inner = list(kind) if pa.types.is_struct(kind) and not is_vector(kind) else []
    named = [part.with_name(f"{field.name}.{part.name}") for part in inner]
    return [name for part in named for name in inner_names(part) or [part.name]]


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
