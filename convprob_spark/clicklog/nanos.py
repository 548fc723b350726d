"""Parquet's nanosecond timestamps, as pandas writes them. Spark can read them only as integers."""

import pyarrow as pa
import pyarrow.parquet as pq
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import types as T

from convprob_spark.sessions import analysed, switch_on
from convprob_spark.storage import Location

NANOS = "convprob.nanos"
"""The metadata key of such a column. Its value is the type that it stands for: timestamp or timestamp_ntz."""


def read_parquet(spark: SparkSession, reader: DataFrameReader, path: str, first: Location) -> DataFrame:
    """``first`` is one of the files. Its footer says which integers are timestamps, if this process can open it."""
    try:
        frame = analysed(reader.parquet(path))
    except (PySparkException, Py4JJavaError) as error:
        if "TIMESTAMP(NANOS" not in str(error):
            raise
        switch_on(spark, "spark.sql.legacy.parquet.nanosAsLong")
        frame = reader.parquet(path)
    if first.local_path is None:
        return frame
    try:
        stored = {field.name: field.type for field in pq.read_schema(first.local_path)}
    except (OSError, pa.ArrowException):
        return frame  # Spark says what is wrong with it, when it gets there.
    fields = [_marked(field, stored.get(field.name)) for field in frame.schema]
    return frame if fields == frame.schema.fields else reader.schema(T.StructType(fields)).parquet(path)


def _marked(field: T.StructField, stored: pa.DataType | None) -> T.StructField:
    if stored is None or not pa.types.is_timestamp(stored) or not isinstance(field.dataType, T.LongType):
        return field
    return T.StructField(field.name, field.dataType, metadata={NANOS: "timestamp" if stored.tz else "timestamp_ntz"})
