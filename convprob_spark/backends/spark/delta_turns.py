"""One driver at a time at a Delta table on S3, where two that commit the same version would lose one commit."""

from contextlib import AbstractContextManager, nullcontext

from pyspark.sql import SparkSession

from convprob_spark.backends.site import on_databricks
from convprob_spark.backends.spark.locations import locate
from convprob_spark.backends.spark.sessions import is_connect
from convprob_spark.storage.turns import taking_turn


def can_take_turns(spark: SparkSession) -> bool:
    """Databricks orders commits itself, and Connect has no file operations."""
    return not is_connect(spark) and not on_databricks()


def turn_at(spark: SparkSession, path: str) -> AbstractContextManager[None]:
    folder = locate(spark, path)
    scheme = str(folder).partition(":")[0]
    stores = (spark.conf.get(f"spark.delta.logStore.{name}", None) for name in (f"{scheme}.impl", "class"))
    has_own_store = any(store and "S3SingleDriver" not in store for store in stores)
    if scheme not in ("s3", "s3a", "s3n") or has_own_store:
        return nullcontext()
    return taking_turn(folder / "_delta_log" / "_convprob-turns")
