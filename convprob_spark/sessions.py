"""Classic Spark or Spark Connect."""

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def is_connect(spark: SparkSession) -> bool:
    """Connect has no RDDs, no ``sparkContext`` and no JVM."""
    return type(spark).__module__.startswith("pyspark.sql.connect")


def analysed(frame: DataFrame) -> DataFrame:
    """Raises now for a wrong path, name or expression, as classic Spark does. Connect would wait until asked."""
    _ = frame.select("*").schema  # The frame itself may have inherited its schema, unchecked.
    return frame


def parallelism(spark: SparkSession) -> int:
    if not is_connect(spark):
        return spark.sparkContext.defaultParallelism
    # A range has one partition a core.
    return int(spark.range(1 << 16).select(F.spark_partition_id()).distinct().count())
