"""A dotted name in one click's dicts and lists, by the rules that ``events.nested.names`` applies to whole columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from convprob_spark.events.columns.frames import is_null
from convprob_spark.events.columns.names import matches, position
from convprob_spark.events.nested.names import key_and_value, splits, typed_values

ABSENT = object()


def nested_value(holder: Any, name: str | None) -> Any:
    """Return what the name reaches, or ``ABSENT``."""
    if name is None:
        return holder
    if isinstance(holder, Mapping):
        return _in_mapping(holder, name)
    if not isinstance(holder, list | tuple | np.ndarray):
        return ABSENT
    if entries := [entry for entry in map(_as_entry, holder) if entry]:
        return _in_entries(entries, name)
    index, dot, rest = name.partition(".")
    is_there = index.isascii() and index.isdigit() and int(index) < len(holder)
    return nested_value(holder[int(index)], rest if dot else None) if is_there else ABSENT


def _in_mapping(holder: Mapping[Any, Any], name: str) -> Any:
    for head, rest in splits(name):
        if head in holder:
            inner = holder[head]
        elif matches(keys := list(map(str, holder)), head):
            inner = list(holder.values())[position(keys, head, "predict", "the click")]
        else:
            continue
        if (found := nested_value(inner, rest)) is not ABSENT:
            return _first_filled(found)
    return ABSENT


def _as_entry(entry: Any) -> tuple[Any, Any] | None:
    """The key and the value of an entry of a key-value array, or of a map as Arrow gives it to Python."""
    if not isinstance(entry, Mapping):
        return entry if isinstance(entry, tuple) and len(entry) == 2 else None
    found, values = key_and_value(list(map(str, entry))), list(entry.values())
    return None if found is None else (values[found[0]], values[found[1]])


def _in_entries(entries: list[tuple[Any, Any]], name: str) -> Any:
    for key, rest in reversed(list(splits(name))):
        value = next((value for own, value in entries if str(own) == key), ABSENT)
        if value is not ABSENT and (found := nested_value(value, rest)) is not ABSENT:
            return _first_filled(found)
    return ABSENT


def _first_filled(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    values, fields = list(value.values()), typed_values(list(map(str, value)))
    if not fields and value:
        return value
    return next((values[j] for j in fields if not is_null(values[j])), None)
