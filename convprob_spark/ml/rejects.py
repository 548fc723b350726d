"""The rows that a fit sets aside, as they came, each with its reason."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.dates import as_it_came
from convprob_spark.clicklog.events import event_columns, name_columns
from convprob_spark.clicklog.names import BAD_LINE, has
from convprob_spark.clicklog.sinks import Sink
from convprob_spark.clicklog.sources import Source
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.design.columns import Columns
from convprob_spark.design.raw import screen
from convprob_spark.errors import InputError, listing
from convprob_spark.ml.estimator import ConversionEstimator
from convprob_spark.ml.scoring import RESULT, apply_batches

REASON, LINE = "reject_reason", "reject_line"


def write_rejects(
    stage: ConversionEstimator,
    clicks: Source,
    conversions: Source | None,
    path: str,
    overwrite: bool,
    others: Sequence[str],
) -> None:
    """``others`` are the paths that must not be written over."""
    sink = Sink(clicks.frame.sparkSession, path, None, overwrite, signature=REASON, flag="--rejects")
    spec = stage._spec_for(clicks.frame)
    sink.check(others)
    as_of = spec.times.parse_as_of(stage.getAsOf())
    sink.write(_rejects(clicks.frame, None if conversions is None else conversions.frame, spec, as_of))


def _rejects(frame: DataFrame, conversions: DataFrame | None, spec: LogSpec, as_of: int | None) -> DataFrame:
    if taken := [name for name in (REASON, LINE) if has(frame, name)]:
        raise InputError(f"The log already has {listing(taken)}, which --rejects would add. Rename or drop them.")
    columns = name_columns(frame, spec)
    names = [name for name in frame.columns if name != BAD_LINE]
    line = F.col(BAD_LINE) if BAD_LINE in frame.columns else F.lit(None).cast("string")
    frame, events = event_columns(frame, conversions, spec, columns)
    kept = (as_it_came(frame.schema[name]) for name in names)
    schema = T.StructType([T.StructField(REASON, T.StringType())])
    judged = apply_batches(frame, events, partial(_reasons, columns, as_of), schema)
    return judged.select(*kept, F.col(RESULT)[REASON].alias(REASON), line.alias(LINE)).where(F.col(REASON).isNotNull())


def _reasons(columns: Columns, as_of: int | None, batch: pa.RecordBatch) -> pa.StructArray:
    reasons = np.full(batch.num_rows, None)
    for fault, rows in screen(batch, columns, as_of)[2].items():
        reasons[rows] = fault.reason
    return pa.StructArray.from_arrays([pa.array(reasons, pa.string())], [REASON])
