"""Names like ``device.category`` and ``event_params.campaign``, which reach into nested data.

``_walk`` is the one rule for such names. It walks over a column's Arrow type (``NestedColumn``), or over one click's
dicts and lists (``_Value``). Each backend's ``Table.select`` accepts the name of a ``NestedColumn``'s field.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from convprob_spark.backends.table import BatchFunction, Selection
from convprob_spark.events.columns.frames import is_null
from convprob_spark.events.columns.names import matches, position
from convprob_spark.events.columns.types import is_number, is_vector, plain_type, to_plain
from convprob_spark.events.nested.steps import Element, Entry, Field, FirstFilled, Step

ABSENT = object()
"""What ``nested_value`` returns for a name that reaches nothing."""
_KEY_FIELDS = ("key", "name", "index")
"""What an entry of a key-value array may call its key."""

Node = TypeVar("Node", "NestedColumn", "_Value")


def find_nested(fields: Sequence[pa.Field], name: str, flag: str = "", table: str = "the log") -> "NestedColumn | None":
    """Find what a dotted name reaches in these columns. ``flag`` and ``table`` are for the error if it is ambiguous."""
    for j, rest in _matching_fields(tuple(field.name for field in fields), name, flag, table):
        if rest is not None and (column := _walk(NestedColumn(fields[j].name, (), fields[j]), rest, flag, table)):
            return column.finished()
    return None


def nested_value(click: Mapping[str, Any], name: str) -> Any:
    """Return what a dotted name reaches in one click's dicts and lists, or ``ABSENT``."""
    node = _walk(_Value(click), name, "predict", "the click")
    return ABSENT if node is None else node.finished()


def _walk(node: Node, name: str | None, flag: str, table: str) -> Node | None:
    """Follow a name through fields, keys and list indices. If its dots can be read in several ways, try each."""
    if name is None:
        return node
    if (names := node.field_names()) is not None:
        children = ((node.child(j), rest) for j, rest in _matching_fields(names, name, flag, table))
    elif node.has_entries():  # The shortest key comes first, so that a dot leads into the value if it can.
        children = ((entry, rest) for key, rest in splits(name)[::-1] if key and (entry := node.entry(key)))
    else:
        index = re.fullmatch(r"([0-9]{1,9})(?:\.(.+))?", name)
        return _walk(element, index[2], flag, table) if index and (element := node.element(index[1])) else None
    return next(filter(None, (_walk(child, rest, flag, table) for child, rest in children)), None)


@lru_cache(maxsize=4096)
def splits(name: str) -> tuple[tuple[str, str | None], ...]:
    """The whole name, and then the name split in two at each dot, from the last dot to the first."""
    return (name, None), *((name[:j], name[j + 1 :]) for j in reversed(range(len(name))) if name[j] == ".")


def _matching_fields(names: tuple[str, ...], name: str, flag: str, table: str) -> Iterator[tuple[int, str | None]]:
    """Yield the position of each field that ``name`` may start with, and the rest of ``name``."""
    return ((j, rest) for head, rest in splits(name) if (j := _position(names, head, flag, table)) is not None)


@lru_cache(maxsize=1024)  # A Scorer sees the same keys in click after click.
def _position(names: tuple[str, ...], name: str, flag: str, table: str) -> int | None:
    return position(names, name, flag, table) if matches(names, name) else None


@dataclass(frozen=True)
class NestedColumn:
    column: str
    """The top-level column that holds the values."""
    steps: tuple[Step, ...]
    field: pa.Field
    """The values' type, under the dotted name as the table spells it."""

    def read(self, values: pa.Array) -> pa.Array:
        """Extract the nested values from an array of ``column``."""
        if not len(values):
            return pa.nulls(0, self.field.type)
        for step in self.steps:
            values = step.take(to_plain(values) if pa.types.is_fixed_size_list(values.type) else values)
        return to_plain(values)

    def field_names(self) -> tuple[str, ...] | None:
        kind = self.field.type
        return tuple(field.name for field in kind) if pa.types.is_struct(kind) and not is_vector(kind) else None

    def has_entries(self) -> bool:
        return _entry_fields(self.field.type) is not None

    def child(self, j: int) -> "NestedColumn":
        return self._then(Field(j), self.field.type[j].name, self.field.type[j].type)

    def entry(self, key: str) -> "NestedColumn | None":
        entry = _entry_fields(self.field.type)
        return None if entry is None else self._then(Entry(key, *entry[:2]), key, entry[2])

    def element(self, index: str) -> "NestedColumn | None":
        kind = self.field.type
        return self._then(Element(int(index)), index, kind.value_type) if pa.types.is_list(kind) else None

    def finished(self) -> "NestedColumn":
        """Give the field its plain type. If it is an entry with a field for each type, take the one that is set."""
        if isinstance(self.steps[-1], Entry) and (filled := _first_filled(self.field.type)):
            return NestedColumn(self.column, (*self.steps, filled), self.field.with_type(filled.kind))
        return NestedColumn(self.column, self.steps, self.field.with_type(plain_type(self.field.type)))

    def _then(self, step: Step, part: str, kind: pa.DataType) -> "NestedColumn":
        return NestedColumn(self.column, (*self.steps, step), pa.field(f"{self.field.name}.{part}", kind))


@dataclass(slots=True)
class _Value:
    """A Python object, with the methods of ``NestedColumn`` that ``_walk`` calls."""

    value: Any

    def field_names(self) -> tuple[str, ...] | None:
        return tuple(map(str, self.value)) if isinstance(self.value, Mapping) else None

    def has_entries(self) -> bool:
        return any(map(_as_entry, self._items()))

    def child(self, j: int) -> "_Value":
        return _Value(list(self.value.values())[j])

    def entry(self, key: str) -> "_Value | None":
        return next((_Value(value) for own, value in filter(None, map(_as_entry, self.value)) if str(own) == key), None)

    def element(self, index: str) -> "_Value | None":
        return _Value(self.value[int(index)]) if int(index) < len(self._items()) else None

    def finished(self) -> Any:
        """Return the value. Of a dict with a field for each type, return the one that is set."""
        if (names := self.field_names()) is None or (names and not typed_values(names)):
            return self.value
        typed = (child for child in map(self.child, typed_values(names)) if not is_null(child.value))
        return next(typed, _Value(None)).finished()

    def _items(self) -> Any:
        return self.value if isinstance(self.value, list | tuple | np.ndarray) else ()


def _as_entry(item: Any) -> tuple[Any, Any] | None:
    """The key and the value of an item of a key-value array, or of a map, which Arrow gives to Python as pairs."""
    if not isinstance(item, Mapping):
        return item if isinstance(item, tuple) and len(item) == 2 else None
    pair, values = key_and_value(list(map(str, item))), list(item.values())
    return None if pair is None else (values[pair[0]], values[pair[1]])


def _entry_fields(kind: pa.DataType) -> tuple[int, int, pa.DataType] | None:
    """For a map or a key-value array: the positions of an entry's key and value, and the value's type."""
    if pa.types.is_map(kind):
        return None if pa.types.is_nested(kind.key_type) else (0, 1, plain_type(kind.item_type))
    if not (pa.types.is_list(kind) and pa.types.is_struct(kind.value_type)):
        return None
    entry = kind.value_type
    pair = key_and_value([field.name for field in entry])
    return None if pair is None or pa.types.is_nested(entry[pair[0]].type) else (*pair, entry[pair[1]].type)


def key_and_value(names: Sequence[str]) -> tuple[int, int] | None:
    """The positions of the key and the value among the fields of a list's entry, if it has both."""
    lowered = [name.lower() for name in names]
    key = next((name for name in _KEY_FIELDS if name in lowered), None)
    return None if key is None or "value" not in lowered else (lowered.index(key), lowered.index("value"))


def typed_values(names: Sequence[str]) -> list[int]:
    """The positions of fields like ``string_value`` and ``intValue``. The one for text comes first."""
    positions = [j for j, name in enumerate(names) if name.lower().endswith("value")]
    return sorted(positions, key=lambda j: (not names[j].lower().startswith("string"), names[j]))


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
    """A selection with nested names, split into a selection of top-level columns and a function on its batches."""

    outer: Selection
    aliases: tuple[str, ...]
    nested: dict[str, tuple[str, NestedColumn]]
    """For each nested alias: the alias in ``outer`` of the column that holds it, and its ``NestedColumn``."""

    @classmethod
    def of(cls, schema: pa.Schema, columns: Selection) -> "NestedSelection | None":
        """Return None if no selected name is nested."""
        own = set(schema.names)
        others = {alias: name for alias, name in columns.items() if isinstance(name, str) and name not in own}
        nested = {alias: inner for alias, name in others.items() if (inner := find_nested(list(schema), name))}
        if not nested:
            return None
        holders = {inner.column: f"_convprob_outer_{j}" for j, inner in enumerate(nested.values())}
        outer = {alias: names for alias, names in columns.items() if alias not in nested}
        outer |= {alias: name for name, alias in holders.items()}
        return cls(outer, tuple(columns), {alias: (holders[inner.column], inner) for alias, inner in nested.items()})

    def schema(self, outer: pa.Schema) -> pa.Schema:
        """The schema that ``read`` returns for batches with the schema ``outer``."""
        fields = {alias: inner.field.with_name(alias) for alias, (_, inner) in self.nested.items()}
        return pa.schema([fields[alias] if alias in fields else outer.field(alias) for alias in self.aliases])

    def read(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = {alias: inner.read(batch[holder]) for alias, (holder, inner) in self.nested.items()}
        return pa.RecordBatch.from_pydict(
            {alias: arrays[alias] if alias in arrays else batch[alias] for alias in self.aliases}
        )

    def read_and_apply(self, function: BatchFunction, batch: pa.RecordBatch) -> pa.RecordBatch:
        return function(self.read(batch))
