"""Files, through Spark's own writers."""

from typing import Any

from pyspark.sql import DataFrame, DataFrameWriter, Observation
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.backends.spark.direct.write import write_directly
from convprob_spark.backends.spark.schemas import column
from convprob_spark.backends.spark.table import SparkTable, aggregates, named_totals
from convprob_spark.backends.table import Table, Totals
from convprob_spark.io.formats.layouts import FileFormat
from convprob_spark.io.storage.location import Location


def write_files(table: Table, folder: Location, format: FileFormat, totals: Totals) -> dict[str, float]:
    assert isinstance(table, SparkTable)
    if format.kind == "parquet" and (written := write_directly(table, folder, totals)) is not None:
        return written
    seen, expressions = Observation(), aggregates(totals)
    writer(table.frame.observe(seen, *expressions.values()), format).save(str(folder), mode="append")
    return named_totals(expressions, seen.get)


def writer(frame: DataFrame, format: FileFormat) -> DataFrameWriter:
    if format.kind == "parquet":
        return frame.write.format("parquet")
    options: dict[str, Any] = {
        "compression": "gzip" if format.gzipped else "none",
        # Spark's defaults would cut microseconds, trim spaces and leave out nulls.
        "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX",
        "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
    }
    if format.kind == "jsonl":
        return frame.write.format("json").options(ignoreNullFields=False, **options)
    nested = T.ArrayType | T.MapType | T.StructType | T.UserDefinedType
    texts = {f.name: F.to_json(column(f.name)) for f in frame.schema if isinstance(f.dataType, nested)}
    flat = frame.withColumns(texts) if texts else frame
    options |= {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False, "escape": '"'}
    return flat.write.format("csv").options(header=format.header, sep=format.sep, **options)
