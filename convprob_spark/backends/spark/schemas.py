"""Spark's columns as Arrow fields, and back."""

import inspect
import json
from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from convprob_spark.events.columns.fields import UNTYPED, note, with_notes
from convprob_spark.events.columns.types import plain_type

_SPARK_FIELD = "spark.field"
"""The note that holds the Spark column that a field came from. Arrow has no type for a Vector, for example."""

_IN_UTC: dict[str, Any] = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}
"""Spark 4.2 must be told the zone of timestamps. Earlier releases take UTC."""


def column(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def arrow_schema(schema: T.StructType) -> pa.Schema:
    return pa.schema(list(map(_arrow_field, schema)))


def sent_schema(schema: T.StructType) -> pa.Schema | None:
    """The types in which Spark sends these columns. None unless all are flat, whose layout no release changes."""
    flat = T.NumericType | T.StringType | T.BinaryType | T.BooleanType | T.DateType | T.TimestampType
    if not all(isinstance(field.dataType, flat | T.TimestampNTZType) for field in schema):
        return None
    return pa.schema([(field.name, to_arrow_type(field.dataType, **_IN_UTC)) for field in schema])


def _arrow_field(field: T.StructField) -> pa.Field:
    try:
        kind = plain_type(to_arrow_type(field.dataType, **_IN_UTC))
    except (TypeError, PySparkException):  # Such a column can be passed along, and every rule refuses to read it.
        kind = pa.struct([(field.dataType.simpleString(), pa.null())])
    return with_notes(pa.field(field.name, kind), {**field.metadata, _SPARK_FIELD: field.json()})


def spark_schema(schema: pa.Schema) -> T.StructType:
    return T.StructType(list(map(_spark_field, schema)))


def _spark_field(field: pa.Field) -> T.StructField:
    if stored := note(field, _SPARK_FIELD):
        original = T.StructField.fromJson(json.loads(stored))
        return T.StructField(field.name, original.dataType, metadata=original.metadata)
    notes = {key.decode(): key.decode() == UNTYPED or value.decode() for key, value in (field.metadata or {}).items()}
    return T.StructField(field.name, from_arrow_type(field.type, prefer_timestamp_ntz=True), metadata=notes)
