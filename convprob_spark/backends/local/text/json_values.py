"""Parse the JSON that Arrow cannot, such as a column of mixed types, and infer the types that Spark would."""

import json
from decimal import Decimal
from functools import reduce
from typing import Any

import pyarrow as pa

from convprob_spark.events.columns.fields import BAD_LINE

_NUMBERS = (pa.int64(), pa.decimal128(38, 0), pa.float64())
"""From the narrowest to the widest."""


def parse_records(text: str) -> list[dict[str, Any]]:
    """Parse an object or an array of objects, which a comma may follow. Other text becomes a ``BAD_LINE`` record."""
    try:
        value = json.loads(text.strip().rstrip(","))
    except (ValueError, RecursionError):
        value = None
    records = value if isinstance(value, list) else [value]
    return records if all(isinstance(record, dict) for record in records) else [{BAD_LINE: text}]


def type_of(value: Any) -> pa.DataType:
    """Infer one value's type. Empty text, like null, says nothing about its column."""
    if isinstance(value, str):
        return pa.string() if value else pa.null()
    if isinstance(value, dict):
        return pa.struct([(_valid(name), type_of(entry)) for name, entry in value.items()])
    if isinstance(value, list):
        return pa.list_(reduce(common_type, dict.fromkeys(map(type_of, value)), pa.null()))
    if isinstance(value, bool):
        return pa.bool_()
    if isinstance(value, int):
        return _NUMBERS[(not -(2**63) <= value < 2**63) + (abs(value) >= 10**38)]
    return pa.null() if value is None else pa.float64()


def common_type(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    """The narrowest type that holds both types. For unrelated types, that is text."""
    if one == other or pa.null() in (one, other):
        return other if one == pa.null() else one
    if one in _NUMBERS and other in _NUMBERS:
        return max(one, other, key=_NUMBERS.index)
    if pa.types.is_list(one) and pa.types.is_list(other):
        return pa.list_(common_type(one.value_type, other.value_type))
    if not (pa.types.is_struct(one) and pa.types.is_struct(other)):
        return pa.string()
    fields = {field.name: field.type for field in one}
    return pa.struct(fields | {f.name: common_type(fields.get(f.name, pa.null()), f.type) for f in other})


def final_type(kind: pa.DataType) -> pa.DataType | None:
    """Sort a type's fields, and make null columns text. Return None for an object without fields, to leave it out."""
    if pa.types.is_list(kind):
        element = final_type(kind.value_type)
        return None if element is None else pa.list_(element)
    if pa.types.is_struct(kind):
        fields = {field.name: final_type(field.type) for field in sorted(kind, key=lambda field: field.name)}
        kept = {name: inner for name, inner in fields.items() if inner is not None}
        return pa.struct(kept) if kept else None
    return pa.string() if kind == pa.null() else kind


def converted(value: Any, kind: pa.DataType) -> Any:
    """Convert a value so that Arrow accepts it for ``kind``, which is at least as wide as its own type."""
    if value is None:
        return None
    if kind == pa.string():
        return _valid(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, separators=(",", ":")))
    if value == "":
        return None
    if pa.types.is_struct(kind):
        return {field.name: converted(value.get(field.name), field.type) for field in kind}
    if pa.types.is_list(kind):
        return [converted(entry, kind.value_type) for entry in value]
    return float(Decimal(value)) if kind == pa.float64() else value


def _valid(text: str) -> str:
    """Replace any half of a surrogate pair, which a JSON escape can spell but UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
