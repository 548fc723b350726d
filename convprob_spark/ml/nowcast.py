"""A nowcast on Spark. Nothing is collected, however many groups and terms there are.

Each batch of clicks becomes its groups' sums in long form: the keys, a place in the row of ``model.nowcast``, and a
value. Spark adds those up and gathers each group's, and a second function concludes.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from scipy import sparse

from convprob_spark.arrays import Integers
from convprob_spark.clicklog.conversions import key_warnings
from convprob_spark.clicklog.dates import with_forms
from convprob_spark.clicklog.events import event_columns, is_whole_row
from convprob_spark.clicklog.names import has
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.design.names import folded
from convprob_spark.design.raw import block_rows, rebatch
from convprob_spark.durations import describe_duration, format_moment
from convprob_spark.engine.packing import frozen
from convprob_spark.errors import InputError, quote
from convprob_spark.ml.grouping import Key, day_warnings, group_keys
from convprob_spark.ml.scoring import with_comma_codes
from convprob_spark.model.fitted import FittedModel
from convprob_spark.model.nowcast import COLUMNS, batch_sums, conclude, sums_width
from convprob_spark.stats.delay.piecewise import Piecewise

AS_OF = "as_of"
_LONG_ROWS = 1 << 16


@dataclass(frozen=True)
class Nowcast:
    frame: DataFrame
    as_of: int
    warnings: list[str]


def nowcast(
    clicks: DataFrame,
    conversions: DataFrame | None,
    model: FittedModel,
    spec: LogSpec,
    by: Sequence[str],
    as_of: int | None,
    where: str | None,
) -> Nowcast:
    """``spec.where`` is the fit's. It is never run: it is SQL, and it came with the model."""
    _check(clicks, conversions, model, spec)
    keys = group_keys(clicks, by, (*COLUMNS, AS_OF))
    clicks, conversions = with_forms(clicks, conversions, spec)
    events = _events(clicks, conversions, model, replace(spec, where=where), keys)
    as_of = _settled(events, as_of)

    aliases = [f"key{j}" for j in range(len(keys))]
    fields = [T.StructField(alias, events.schema[alias].dataType) for alias in aliases]
    slim = replace(model, covariance=None, delay_covariance=None, cross_covariance=None)
    long = events.mapInArrow(
        frozen(partial(_long_sums, slim, as_of, aliases, model.delay_covariance is not None)),
        T.StructType([*fields, T.StructField("place", T.IntegerType()), T.StructField("value", T.DoubleType())]),
    )
    summed = long.groupBy(*aliases, "place").agg(F.sum("value").alias("value"))
    gathered = summed.groupBy(*aliases).agg(F.collect_list(F.struct("place", "value")).alias("sums"))
    rows = gathered.select(*aliases, F.col("sums.place").alias("place"), F.col("sums.value").alias("value")).mapInArrow(
        frozen(partial(_conclusions, model, aliases)),
        T.StructType([*fields, *(T.StructField(name, T.DoubleType()) for name in COLUMNS)]),
    )

    whole = ("set_aside",) if spec.weight else ("clicks", "conversions", "set_aside")
    frame = (rows.orderBy(*aliases) if aliases else rows).select(
        *(F.col(alias).alias(key.name) for alias, key in zip(aliases, keys, strict=True)),
        *(F.col(name).cast("long" if name in whole else "double").alias(name) for name in COLUMNS),
        F.timestamp_micros(F.lit(as_of)).alias(AS_OF),
    )
    warnings = [*_model_warnings(model), *day_warnings(clicks, by, spec)]
    if spec.where is not None and where is None:
        warnings.append(
            f"The model was fitted to the clicks where {quote(spec.where, 200)}, and a nowcast does not inherit that. "
            "Unless the clicks are filtered already, pass --where (in Python, filter the DataFrame)."
        )
    return Nowcast(frame, as_of, [*warnings, *(() if conversions is None else key_warnings(clicks, conversions, spec))])


def _check(clicks: DataFrame, conversions: DataFrame | None, model: FittedModel, spec: LogSpec) -> None:
    if model.delay is None:
        raise InputError(
            "A naive model knows nothing of delays, so it cannot tell what is still to come. "
            "Fit with --estimator bias-adjusted or dfm."
        )
    if clicks.isStreaming:
        raise InputError("A nowcast adds up a whole log, and this is a stream. Read its table with spark.read.")
    if conversions is not None and spec.key is None:
        raise InputError("--conversions needs --key (in Python, setKeyCol), and the model was fitted without one.")
    own = has(clicks, spec.conversion) and folded(spec.conversion) != folded(spec.click_time)
    if conversions is None and spec.key is not None and not own:
        raise InputError(
            f"The model was fitted to conversions in a table of their own, joined by {quote(spec.key)}. "
            "Pass that table in --conversions (in Python, conversions=)."
        )


def _model_warnings(model: FittedModel) -> Iterator[str]:
    if model.covariance is None:
        yield "The bounds are null: the model has too many terms for a covariance. Fit with --select or --min-count."
    elif model.delay_covariance is None:
        yield "The bounds are null: a model of format 1 does not hold its delay's covariance. Fit it again."
    family = model.delay.family if model.delay else None
    if isinstance(family, Piecewise) and family.horizon < family.window:
        yield (
            f"The model's log was {describe_duration(family.horizon)} old, so the nowcast leaves out any conversion "
            f"that takes from then to the window's {describe_duration(family.window)}. Fit to an older log."
        )
    elif model.profile is not None and not len(model.profile.calibration.clicks):  # No click's window had closed.
        yield (
            "The model's log was younger than its window, so late conversions are extrapolated. They tend to come out "
            "too few, and the bounds too narrow. Fit to an older log, or with a shorter --window."
        )


def _events(
    frame: DataFrame, conversions: DataFrame | None, model: FittedModel, spec: LogSpec, keys: list[Key]
) -> DataFrame:
    """The events of ``design.raw``, with the keys."""
    frame, selected = event_columns(frame, conversions, spec, model.covariates.columns, with_comma_codes(model))
    readable = is_whole_row(frame, selected["fault"])
    for j, key in enumerate(keys):
        selected[f"key{j}"] = F.when(readable, key.of(selected["click"], spec.times.timezone))
    return frame.select(*(value.alias(name) for name, value in selected.items()))


def _settled(events: DataFrame, as_of: int | None) -> int:
    """The as-of, once it is known that there is a click by then."""
    if as_of is None:
        latest = events.agg(F.max(F.when(F.col("fault").isNull(), F.col("click")))).collect()[0][0]
        if latest is not None:
            return int(latest)
    elif events.select("click").where(F.col("click") <= as_of).take(1):
        return as_of
    by_then = "" if as_of is None else f" by {format_moment(as_of)}"
    raise InputError(
        f"There is no click with readable times{by_then}. Check the input, --where, --as-of and --time-format."
    )


def _long_sums(
    model: FittedModel, as_of: int, keys: list[str], with_gradient: bool, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in rebatch(batches, block_rows(model.covariates.columns)):
        group, first = _number_groups(batch, keys)
        sums = batch_sums(model, batch, as_of, group, len(first), with_gradient).tocoo()
        for start in range(0, sums.nnz, _LONG_ROWS):
            part = slice(start, start + _LONG_ROWS)
            arrays = [batch[key].take(first[sums.row[part]]) for key in keys]
            arrays += [pa.array(sums.col[part], pa.int32()), pa.array(sums.data[part])]
            yield pa.RecordBatch.from_arrays(arrays, [*keys, "place", "value"])


def _number_groups(batch: pa.RecordBatch, keys: list[str]) -> tuple[Integers, Integers]:
    """Each row's group, and each group's first row."""
    group, first = np.zeros(batch.num_rows, np.int64), np.zeros(1, np.int64)
    for key in keys:
        codes = np.asarray(pc.dictionary_encode(batch[key], null_encoding="encode").indices)
        _, first, group = np.unique(group * batch.num_rows + codes, return_index=True, return_inverse=True)
    return group, first


def _conclusions(model: FittedModel, keys: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        starts = np.append(0, np.cumsum(np.asarray(pc.list_value_length(batch["place"]))))
        entries = np.array(batch["value"].flatten()), np.array(batch["place"].flatten()), starts
        found = conclude(model, sparse.csr_matrix(entries, (batch.num_rows, sums_width(model))))
        arrays = [pa.array(values, mask=np.isnan(values)) for values in found.values()]
        yield pa.RecordBatch.from_arrays([*(batch[key] for key in keys), *arrays], [*keys, *found])
