"""Scoring a DataFrame in Arrow batches, on the kernels of the fit."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.dates import as_it_came
from convprob_spark.clicklog.events import covariate_columns, is_whole_row, with_times
from convprob_spark.clicklog.names import BAD_LINE, has
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.errors import InputError, listing
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.predict import PENDING, SCORES, score_batch

RESULT = "_convprob_scores"

Scorer = Callable[[pa.RecordBatch], pa.StructArray]


def score(frame: DataFrame, model: FittedModel, spec: LogSpec, as_of: int | None) -> DataFrame:
    timed = has(frame, spec.click_time) and has(frame, spec.conversion)
    names = [*SCORES, PENDING] if timed else list(SCORES)
    if taken := [name for name in names if has(frame, name)]:
        raise InputError(f"The data already has {listing(taken)}, which scoring would add. Rename or drop them.")

    kept = [name for name in frame.columns if name != BAD_LINE]
    inputs = covariate_columns(frame, model.covariates.columns, spec.features, with_comma_codes(model))
    if timed:
        frame, times = with_times(frame, None, spec)
        inputs |= times
    readable = is_whole_row(frame, inputs.get("fault"))
    if timed:
        as_of = _latest_click(frame, F.when(readable, times["click"])) if as_of is None else as_of

    schema = T.StructType([T.StructField(name, T.DoubleType()) for name in names])
    scorer = partial(score_batch, model, as_of=as_of if timed else None)
    scored = apply_batches(frame, inputs or {"row": F.lit(0)}, scorer, schema)
    scores = (F.when(readable, F.col(RESULT)[name]).alias(name) for name in names)
    return scored.select(*(as_it_came(frame.schema[name]) for name in kept), *scores)


def with_comma_codes(model: FittedModel) -> list[str]:
    """The columns in which the model knows a level like 3,0 under that name."""
    return [
        column.name
        for column in model.covariates.categoricals
        if any(level and level.endswith((",0", ",00")) for level in column.levels)
    ]


def _latest_click(frame: DataFrame, click: Column) -> int:
    if frame.isStreaming:
        raise InputError("A stream has no latest click for p_pending. Set asOf, or drop the conversion column.")
    return int(frame.agg(F.max(click)).collect()[0][0] or 0)


def apply_batches(frame: DataFrame, inputs: dict[str, Column], scorer: Scorer, schema: T.StructType) -> DataFrame:
    """Adds the struct ``RESULT``, which ``scorer`` makes of each batch of the ``inputs``."""
    return (apply_as_udf if hasattr(F, "arrow_udf") else apply_as_map)(frame, inputs, scorer, schema)


def apply_as_udf(frame: DataFrame, inputs: dict[str, Column], scorer: Scorer, schema: T.StructType) -> DataFrame:
    """Only the inputs travel to Python."""
    aliases = list(inputs)

    def scores(*arrays: pa.Array) -> pa.Array:
        return scorer(pa.RecordBatch.from_arrays(list(arrays), aliases))

    return frame.withColumn(RESULT, F.arrow_udf(scores, schema)(*inputs.values()))  # type: ignore[call-overload]


def apply_as_map(frame: DataFrame, inputs: dict[str, Column], scorer: Scorer, schema: T.StructType) -> DataFrame:
    """The same for Spark before 4.1, which has no Arrow UDFs: every column makes the round trip."""

    def scores(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            result = scorer(pa.RecordBatch.from_struct_array(batch.columns[-1]))
            yield pa.RecordBatch.from_arrays([*batch.columns[:-1], result], batch.schema.names)

    packed = frame.withColumn(RESULT, F.struct(*(value.alias(alias) for alias, value in inputs.items())))
    return packed.mapInArrow(scores, T.StructType([*frame.schema.fields, T.StructField(RESULT, schema)]))
