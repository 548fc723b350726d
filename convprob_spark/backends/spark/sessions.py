"""Differences between classic Spark and Spark Connect, and temporary session settings."""

from collections.abc import Mapping
from contextlib import suppress

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a Spark Connect client, which has no RDDs, no ``sparkContext`` and no JVM."""
    return type(spark).__module__.startswith("pyspark.sql.connect")


def is_local(master: str | None) -> bool:
    """Whether a master is ``local[...]``. ``local-cluster`` does not count: its executors are separate processes."""
    return (master or "").partition("[")[0] == "local"


def has_any(spark: SparkSession, settings: Mapping[str, str]) -> bool:
    """A platform that hides a setting does not let it be changed either."""

    def value_of(key: str) -> str:
        try:
            return str(spark.conf.get(key, None)).lower()
        except PySparkException:
            return ""

    return any(value_of(key) == value for key, value in settings.items())


class Switches:
    """Session settings that are switched on only until ``restore``."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self.earlier: dict[str, tuple[str | None, str | None]] = {}
        """For each setting that was changed: the session's value, and the thread's local property."""

    def switch_on(self, setting: str, value: str = "true", unless_set: bool = False) -> None:
        if setting in self.earlier:
            return
        context = None if is_connect(self._spark) else self._spark.sparkContext
        with suppress(PySparkException):  # A platform may forbid it. Then the read fails, and says why.
            earlier = (
                self._spark.conf.get(setting, None),
                None if context is None else context.getLocalProperty(setting),
            )
            if unless_set and earlier[0] is not None:
                return
            self._spark.conf.set(setting, value)
            self.earlier[setting] = earlier
        if context is not None and setting in self.earlier:  # Tasks on RDDs do not get the session's settings.
            context.setLocalProperty(setting, value)

    def restore(self) -> None:
        while self.earlier:
            setting, (value, local_property) = self.earlier.popitem()
            if value is None:
                self._spark.conf.unset(setting)
            else:
                self._spark.conf.set(setting, value)
            if not is_connect(self._spark):
                self._spark.sparkContext.setLocalProperty(setting, local_property)  # type: ignore[arg-type]


def resolved(frame: DataFrame) -> DataFrame:
    """Analyse the frame now, so that a wrong path, name or expression raises at once under Connect too."""
    _ = frame.select("*").schema  # The frame itself may have inherited its schema, unchecked.
    return frame


def parallelism(spark: SparkSession) -> int:
    if not is_connect(spark):
        return spark.sparkContext.defaultParallelism
    # A range has one partition a core.
    return int(spark.range(1 << 16).select(F.spark_partition_id()).distinct().count())
