"""The column types that the reading rules accept. They are Spark's, so that both backends see identical tables."""

import pyarrow as pa

INSTANT, WALL_CLOCK = pa.timestamp("us", "UTC"), pa.timestamp("us")
VECTOR_FIELDS = ["type", "size", "indices", "values"]
"""The fields of the struct in which Spark stores a ``pyspark.ml`` Vector."""

_WIDENED = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.large_string(): pa.string(),
    pa.large_binary(): pa.binary(),
}
_NAMES = {
    pa.int8(): "tinyint",
    pa.int16(): "smallint",
    pa.int32(): "int",
    pa.int64(): "bigint",
    pa.bool_(): "boolean",
    pa.date32(): "date",
    pa.null(): "void",
    INSTANT: "timestamp",
    WALL_CLOCK: "timestamp_ntz",
}


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The Arrow type that a column of type ``kind`` has once Spark has read it."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_timestamp(kind):
        return INSTANT if kind.tz else WALL_CLOCK
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_fixed_size_binary(kind) or str(kind) == "binary_view":
        return pa.binary()
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(plain_type(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, plain_type(field.type)) for field in kind])
    return pa.string() if str(kind) == "string_view" else _WIDENED.get(kind, kind)


def to_plain(values: pa.Array) -> pa.Array:
    """Cast values to their ``plain_type``. Times lose any nanoseconds."""
    kind = plain_type(values.type)
    if values.type == kind:
        return values
    if pa.types.is_dictionary(values.type):
        return to_plain(values.dictionary).take(values.indices)
    return values.cast(kind, safe=False)


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_vector(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(kind) and [field.name for field in kind] == VECTOR_FIELDS)


def type_name(kind: pa.DataType) -> str:
    """The type's name in Spark SQL, for messages."""
    if is_vector(kind):
        return "vector"
    if pa.types.is_map(kind):
        return f"map<{type_name(kind.key_type)},{type_name(kind.item_type)}>"
    if pa.types.is_list(kind):
        return f"array<{type_name(kind.value_type)}>"
    if pa.types.is_struct(kind):
        return f"struct<{','.join(f'{field.name}:{type_name(field.type)}' for field in kind)}>"
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    return "interval" if pa.types.is_duration(kind) else _NAMES.get(kind, str(kind))


def to_plain_or_encoded(values: pa.Array, encoded: bool) -> pa.Array:
    """As ``to_plain``, except that dictionary-encoded text stays so if ``encoded``."""
    is_encoded_text = pa.types.is_dictionary(values.type) and plain_type(values.type) == pa.string()
    if not (encoded and is_encoded_text):
        return to_plain(values)
    return pa.DictionaryArray.from_arrays(values.indices.cast(pa.int32()), to_plain(values.dictionary), safe=False)
