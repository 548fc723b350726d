"""Classic Spark or Spark Connect."""

from contextlib import suppress

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def is_connect(spark: SparkSession) -> bool:
    """Connect has no RDDs, no ``sparkContext`` and no JVM."""
    return type(spark).__module__.startswith("pyspark.sql.connect")


def switch_on(spark: SparkSession, setting: str) -> None:
    """For a setting that lets Spark read more. It stays on, as DataFrames are read later."""
    with suppress(PySparkException):  # A platform may forbid it. Then the read fails, and says why.
        spark.conf.set(setting, "true")
    if not is_connect(spark):  # A fit's jobs are on RDDs, whose tasks do not get the session's settings.
        spark.sparkContext.setLocalProperty(setting, "true")


def analysed(frame: DataFrame) -> DataFrame:
    """Raises now for a wrong path, name or expression, as classic Spark does. Connect would wait until asked."""
    _ = frame.select("*").schema  # The frame itself may have inherited its schema, unchecked.
    return frame


def parallelism(spark: SparkSession) -> int:
    if not is_connect(spark):
        return spark.sparkContext.defaultParallelism
    # A range has one partition a core.
    return int(spark.range(1 << 16).select(F.spark_partition_id()).distinct().count())
