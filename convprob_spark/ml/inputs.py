"""A stage's DataFrames as the inputs of a workflow."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from convprob_spark.backends.spark.backend import SparkBackend, spark_backend
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import Inputs, Source, open_source
from convprob_spark.ml.params import NAMING
from convprob_spark.workflows.options import to_path


@contextmanager
def stage_backend(spark: SparkSession, scratch: str | None = None) -> Iterator[SparkBackend]:
    """Errors name the Params."""
    with NAMING.errors(), spark_backend(spark, scratch) as backend:
        yield backend


def stage_inputs(backend: SparkBackend, dataset: DataFrame, conversions: Any) -> Inputs:
    return Inputs(Source(backend.table(dataset)), stage_source(backend, conversions))


def stage_source(backend: SparkBackend, table: Any) -> Source | None:
    """``table`` is a DataFrame, a path, ``table:NAME`` or None."""
    if isinstance(path := to_path(table), str):
        return open_source(backend, path, ReadOptions())
    return None if table is None else Source(backend.table(table))
