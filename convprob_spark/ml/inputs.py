"""A stage's DataFrames as the inputs of a workflow."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from convprob_spark.backends.spark.backend import SparkBackend, spark_backend
from convprob_spark.events.columns.frames import column_names, frame_column, library_of
from convprob_spark.io.formats.dialect import ReadOptions
from convprob_spark.io.sources import Inputs, Source, open_source
from convprob_spark.ml.params import NAMING
from convprob_spark.options.kinds import to_path
from convprob_spark.options.naming import Naming


@contextmanager
def stage_backend(spark: SparkSession, scratch: str | None = None, naming: Naming = NAMING) -> Iterator[SparkBackend]:
    """Open the Spark backend. Errors in the context name Params in place of flags."""
    with naming.errors(), spark_backend(spark, scratch) as backend:
        yield backend


def stage_inputs(backend: SparkBackend, dataset: DataFrame, conversions: Any, outages: Any = None) -> Inputs:
    return Inputs(Source(backend.table(dataset)), stage_source(backend, conversions), stage_source(backend, outages))


def stage_source(backend: SparkBackend, table: Any, reading: ReadOptions | None = None) -> Source | None:
    """Open a DataFrame, a small frame in memory, a path or ``table:NAME``. Return None for None."""
    if library_of(table):
        return Source(
            backend.from_rows(pa.table({name: frame_column(table, j) for j, name in enumerate(column_names(table))}))
        )
    if isinstance(path := to_path(table), str):
        return open_source(backend, path, reading or ReadOptions())
    return None if table is None else Source(backend.table(table))
