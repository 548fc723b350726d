"""Finding users' columns, and the notes that readers leave in a column's metadata.

The notes are stored with any Parquet or Delta output, so their keys are part of the stored format.
"""

import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.names import folded, matches, no_column, position
from convprob_spark.events.columns.types import type_name
from convprob_spark.events.nested.names import find_nested, inner_names

BAD_LINE = "_convprob_bad_line"
"""A column that the text readers add: the whole line where it could not be split, and otherwise null."""

ROW = "_convprob_row"
"""A column that is added to a frame. It numbers the rows, since a join does not keep their order."""
FILE_DATE = "file"
"""The ``--snapshot-time`` that means the date in each file's name, and the column that the readers put it in."""
UNTYPED = "convprob.untyped"
"""Marks a column that is text only because it came from a CSV file."""
HEADER = "convprob.header"
"""A CSV column's own heading, which may be blank or repeated."""
ALL_VALUES = "convprob.values"
"""Marks a first column of numbers or times, in which a word like Total can only label a totals row."""
NANOS = "convprob.nanos"
"""Marks integers that are Parquet's nanosecond timestamps. Its value is timestamp or timestamp_ntz."""
ZONE = "convprob.zone"
"""The time zone that a CSV column's file declares, as it is written there."""
ZONE_HINT = "convprob.zone_hint"
"""A time zone that the titles of a CSV column's file only mention."""
DURATION_UNIT = "convprob.duration"
"""The unit of integers that were written to Parquet as durations."""


def note(field: pa.Field, key: str) -> str | None:
    value = (field.metadata or {}).get(key.encode())
    return None if value is None else str(value.decode())


def with_notes(field: pa.Field, notes: Mapping[str, Any]) -> pa.Field:
    """Return the field with notes added. A value that is not text is stored as JSON."""
    added = {key.encode(): value if isinstance(value, str) else json.dumps(value) for key, value in notes.items()}
    return field.with_metadata({**(field.metadata or {}), **added}) if added else field


def user_columns(schema: pa.Schema) -> list[str]:
    return [name for name in schema.names if name != BAD_LINE]


def has(schema: pa.Schema, name: str) -> bool:
    """Whether ``name`` means a column, or a value inside a nested one."""
    return bool(matches(schema.names, name) or find_nested(list(schema), name, quote(name)))


def is_taken(schema: pa.Schema, name: str) -> bool:
    """Whether a new column named ``name`` would clash with an existing one."""
    return folded(name) in map(folded, schema.names)


def find(schema: pa.Schema, name: str, flag: str, table: str = "the log") -> pa.Field:
    """Find the column that ``name`` means. ``flag`` and ``table`` are for the error if there is none.

    The field may lie inside a nested column. It is then not in the schema, but ``Table.select`` accepts its name.
    """
    fields = [field for field in schema if field.name not in (BAD_LINE, ROW)]
    names = [field.name for field in fields]
    if matches(names, name):
        return fields[position(names, name, flag, table)]
    if nested := find_nested(fields, name, flag, table):
        return nested.field
    raise no_column([*names, *(inner for field in fields for inner in inner_names(field))], name, flag, table)


def wrong_type(field: pa.Field, flag: str, remedy: str) -> InputError:
    if inner := inner_names(field):
        remedy += f" To reach inside this one, write {listing(inner, 3)}."
    return InputError(f"{flag}: column {quote(field.name)} is of type {type_name(field.type)[:60]}. {remedy}")
