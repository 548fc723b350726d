"""``--history``: a Delta table with a row for each as-of that has been fitted."""

import json
import time

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from convprob_spark.clicklog.delta import DeltaTable, between
from convprob_spark.clicklog.targets import check_apart, check_delta
from convprob_spark.durations import MICROS
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.summary import Summary

_FIGURES = ("clicks", "conversions", "expected_conversions", "naive_rate", "adjusted_rate")


def check_history(spark: SparkSession, path: str, others: list[str]) -> None:
    check_apart(spark, path, "--history", others)
    check_delta(DeltaTable(spark, path), "--history", "median_delay_seconds")


def record(spark: SparkSession, path: str, model: FittedModel, model_path: str) -> None:
    """A later fit with the same as-of takes the earlier one's row."""
    summary, metadata = Summary(model).to_dict(), model.metadata
    del summary["coefficients"]  # There may be millions, and the model has them.
    columns = {
        "as_of": F.timestamp_micros(F.lit(metadata.as_of)),
        "fitted_at": F.timestamp_micros(F.lit(round(time.time() * MICROS))),
        "model": F.lit(model_path),
        "estimator": F.lit(metadata.estimator),
        **{name: F.lit(float(summary[name])) for name in _FIGURES},
        "delay_model": F.lit(summary["delay"]["model"]).cast("string"),
        "median_delay_seconds": F.lit(metadata.median_delay).cast("double"),
        "summary": F.lit(json.dumps(summary)),
    }
    row = spark.range(0, 1, 1, 1).select(*(value.alias(name) for name, value in columns.items()))
    DeltaTable(spark, path).write(row, between("as_of", metadata.as_of, metadata.as_of + 1))
