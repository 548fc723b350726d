"""Delta tables, through SQL and the DataFrame reader and writer. Delta's Python package is not needed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from convprob_spark.clicklog.spec import TimeSpec
from convprob_spark.durations import format_moment
from convprob_spark.errors import InputError, quote
from convprob_spark.sessions import analysed
from convprob_spark.spark_errors import root_cause
from convprob_spark.storage import locate

TABLE = "table:"
_TRAVEL = re.compile(r"(.+)@(?:v(\d{1,18})|(\d{4}-\d\d-\d\d[-\dT:.+Z ]*))")
_NAME_PART = r"`(?:[^`]|``)+`|\w+"
_NO_DELTA = ("DATA_SOURCE_NOT_FOUND", "DELTA_CONFIGURE_SPARK_SESSION", "Failed to find data source")


def split_travel(path: str) -> tuple[str, int | None, str | None]:
    """The table, and the version or the time after its ``@``."""
    match = _TRAVEL.fullmatch(path)
    return (path, None, None) if match is None else (match[1], int(match[2]) if match[2] else None, match[3])


def table_name(path: str) -> str:
    """The name after ``table:``, checked to be nothing but a name, so that it is safe in SQL."""
    name = path.removeprefix(TABLE)
    if not re.fullmatch(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART}))*", name):
        raise InputError(
            f"{quote(path, 300)} is not a table's name. Write it like table:shop.clicks or table:`odd name`."
        )
    return name


def between(column: str, first: int, until: int) -> str:
    """A condition on a timestamp column of ours, in microseconds."""
    return f"{column} >= TIMESTAMP '{format_moment(first)}' AND {column} < TIMESTAMP '{format_moment(until)}'"


@dataclass(frozen=True)
class DeltaTable:
    spark: SparkSession
    path: str
    """A path, or ``table:NAME``."""

    @property
    def _is_named(self) -> bool:
        return self.path.startswith(TABLE)

    @property
    def _target(self) -> str:
        return table_name(self.path) if self._is_named else str(locate(self.spark, self.path))

    def is_delta(self) -> bool:
        """Whether it exists, as a Delta table."""
        if not self._is_named:
            return (locate(self.spark, self.path) / "_delta_log").exists()
        if self._target.lower().startswith("delta.`"):
            return True
        if not self.spark.catalog.tableExists(self._target):
            return False
        described = self.spark.sql(f"DESCRIBE TABLE EXTENDED {self._target}").collect()
        return any(row[0] == "Provider" and row[1].lower() == "delta" for row in described)

    def version_at(self, time: str | None) -> int:
        """The version that was current at ``time``, or is now."""
        with self._explained("read"):
            self.read(None)  # Without Delta, this fails more clearly than the SQL would.
            name = self._target if self._is_named else "delta.`" + self._target.replace("`", "``") + "`"
            if time is None:
                return int(self.spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"])
            moment = TimeSpec().parse_moment(time, f"The time after @ in {quote(self.path, 300)}")
            history = self.spark.sql(f"DESCRIBE HISTORY {name}").where(F.unix_micros("timestamp") <= moment)
            version = history.agg(F.max("version")).collect()[0][0]
        if version is None:
            raise InputError(f"{quote(self.path, 300)} has no version from {time} or before. Give a later time.")
        return int(version)

    def read(self, version: int | None) -> DataFrame:
        with self._explained("read"):
            reader = self.spark.read.format("delta")
            reader = reader if version is None else reader.option("versionAsOf", version)
            return analysed(reader.table(self._target) if self._is_named else reader.load(self._target))

    def write(self, frame: DataFrame, replace_where: str | None) -> None:
        """One commit, which replaces the rows that meet the condition, or without one the whole table.

        ``replaceWhere`` and not a transaction version, under which a backfill would be skipped in silence.
        """
        writer = frame.write.format("delta").mode("overwrite")
        if replace_where is None:
            writer = writer.option("overwriteSchema", True)
        else:
            writer = writer.options(replaceWhere=replace_where, mergeSchema=True)
        if any(re.search(r"[ ,;{}()\n\t=]", name) for name in frame.columns):
            writer = writer.option("delta.columnMapping.mode", "name")
        with self._explained("write"):
            if self._is_named:
                writer.saveAsTable(self._target)
            else:
                writer.save(self._target)

    def check_usable(self) -> None:
        """Fail now, and not after the work, in a session without Delta."""
        try:
            self.read(None)
        except InputError as error:
            if "has no Delta" in str(error):
                raise

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (PySparkException, Py4JJavaError) as error:
            if any(sign in str(error) for sign in _NO_DELTA):
                raise InputError(
                    f"{quote(self.path, 300)} is a Delta table, and this Spark session has no Delta. On a local run, "
                    "pass --format delta or --output-format delta. Under spark-submit, add Delta's package, "
                    "extension and catalog, as in conf/spark-defaults.conf."
                ) from error
            raise InputError(
                f"Cannot {verb} the Delta table {quote(self.path, 300)}: {root_cause(error)}. Check its name, its "
                "version and its columns."
            ) from error
