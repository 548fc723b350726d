"""A log as events, in DataFrame operations. ``design.raw`` describes the columns that result."""

from collections.abc import Container

from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog import rules, times
from convprob_spark.clicklog.conversions import (
    TEXT,
    VALUE,
    conversion_field,
    delay_of,
    earliest_delay,
    join_conversions,
    with_conversion,
)
from convprob_spark.clicklog.dates import lacks_order, with_forms
from convprob_spark.clicklog.decimals import plain_codes, plain_numbers
from convprob_spark.clicklog.delimited import is_totals_row
from convprob_spark.clicklog.names import BAD_LINE, column, find, wrong_type
from convprob_spark.clicklog.nanos import NANOS
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.clicklog.where import apply_where
from convprob_spark.design.columns import VECTOR, Columns
from convprob_spark.design.faults import Fault
from convprob_spark.errors import InputError, quote

MAX_NUMBERS = 2000

_NUMBER, _CLICK, _DELAY = "_convprob_click_number", "_convprob_click", "_convprob_delay"
_PLAIN = T.StringType | T.IntegralType | T.FloatType | T.DoubleType | T.BooleanType


def snapshot(
    frame: DataFrame, conversions: DataFrame | None, spec: LogSpec, columns: Columns, identify: bool = False
) -> DataFrame:
    """The events of the clicks that pass the filter.

    The as-of is applied in the blocks (``design.raw`` and ``design.block.observe``). By default it is the latest
    click, which is known only once the log has been read. Nor is it a filter here: Spark would inline all the
    parsing into it, and the JVM does not compile a method of that size, which makes the read three times as slow.
    """
    # As text, which every type has and Spark can always hash.
    texts = (F.coalesce(column(name).cast("string"), F.lit("")) for name in frame.columns)
    identity = {"identity": F.xxhash64(*texts)} if identify else {}
    frame, selected = event_columns(frame, conversions, spec, columns)
    events = frame.select(*(value.alias(name) for name, value in (selected | identity).items()))
    if identify:  # Copies of a row are numbered. They are alike, so it does not matter which gets which number.
        copy = F.row_number().over(Window.partitionBy("identity").orderBy("click"))
        events = events.withColumn("identity", F.xxhash64("identity", copy))
    return events


def event_columns(
    frame: DataFrame, conversions: DataFrame | None, spec: LogSpec, columns: Columns, verbatim: Container[str] = ()
) -> tuple[DataFrame, dict[str, Column]]:
    """The clicks that pass the filter, and the expressions on them for the events' columns."""
    selected = covariate_columns(frame, columns, spec.features, verbatim)
    if spec.weight is not None:
        selected["weight"] = _number_column(find(frame, spec.weight, "--weight"), "--weight")
    frame, conversions = with_forms(frame, conversions, spec)  # Before the filter, which may leave few days.
    if spec.where is not None:
        frame = apply_where(frame, spec.where)
    frame, timed = with_times(frame, conversions, spec)
    return frame, timed | selected


def with_times(frame: DataFrame, conversions: DataFrame | None, spec: LogSpec) -> tuple[DataFrame, dict[str, Column]]:
    """The frame with working columns added, and the expressions on it for the events' time columns."""
    times.check_format(frame, spec.times)
    frame, conversions = with_forms(frame, conversions, spec)
    field, sale = find(frame, spec.click_time, "--click-time"), conversion_field(frame, conversions, spec)
    click, delay, extra = F.col(_CLICK), F.col(_DELAY), {}
    # Each step has a column of its own, or Spark would parse the text again for every rule that reads it.
    frame = frame.withColumn(_NUMBER, times.number(field))
    frame = frame.withColumn(_CLICK, times.moment(field, F.col(_NUMBER), spec.times, "--click-time"))
    frame = frame.withColumn(_CLICK, rules.click_of_moment(click, times.SPARK))
    if conversions is None:
        frame = with_conversion(frame, spec).withColumn(_DELAY, delay_of(click, F.col(VALUE), sale, spec))
    else:
        earliest, extra["preceded"] = earliest_delay(click, sale, spec)
        frame = join_conversions(frame, conversions, spec).withColumn(_DELAY, earliest)

    written = column(field.name).cast("string")
    faults = [
        (Fault.DAY_MONTH, (click == rules.UNREADABLE) & lacks_order(field, written), written),
        (Fault.CLICK, click == rules.UNREADABLE, written),
        (Fault.NO_CLICK, click == rules.NONE, F.lit("")),
        (Fault.DAY_MONTH, (delay == rules.UNREADABLE) & lacks_order(sale, F.col(TEXT)), F.col(TEXT)),
        (Fault.CONVERSION, delay == rules.UNREADABLE, F.col(TEXT)),
    ]
    if BAD_LINE in frame.columns:
        faults.insert(0, (Fault.LINE, F.col(BAD_LINE).isNotNull(), F.col(BAD_LINE)))
    if (totals := is_totals_row(frame, F.abs(click) == rules.NONE)) is not None:
        faults.insert(0, (Fault.TOTALS, totals, F.lit("")))
    if spec.is_delay and spec.times.unit is None and spec.times.delay_unit is None and NANOS not in field.metadata:
        faults.append((Fault.UNIT, (F.col(_NUMBER) >= rules.MIN_MILLISECONDS) & (delay < rules.NONE), F.col(TEXT)))
    marks = (F.when(rows, F.concat_ws("", F.lit(fault.mark), text)) for fault, rows, text in faults)
    return frame, {"click": _finite(click), "delay": _finite(delay), "fault": F.coalesce(*marks), **extra}


def is_whole_row(frame: DataFrame, fault: Column | None) -> Column:
    """False for a totals row, and for a line that could not be split, whose values may be in the wrong columns."""
    if BAD_LINE not in frame.columns:
        return F.lit(True)
    is_total = F.lit(False) if fault is None else F.coalesce(fault, F.lit("")).startswith(Fault.TOTALS.mark)
    return F.col(BAD_LINE).isNull() & ~is_total


def _finite(micros: Column) -> Column:
    return F.when(F.abs(micros) < rules.NONE, micros.cast("long"))


def covariate_columns(
    frame: DataFrame, columns: Columns, features: str | None, verbatim: Container[str] = ()
) -> dict[str, Column]:
    """The covariates under their aliases, for ``design.values`` to interpret. In ``verbatim``, 3,0 stays 3,0."""
    selected = {}
    for alias, name in columns.aliases().items():
        if name in columns.numeric:
            selected[alias] = _number_column(find(frame, name, "--numeric"), "--numeric")
        else:
            selected[alias] = _level_column(find(frame, name, "--categorical"), name in verbatim)
    if columns.features:
        selected[VECTOR] = F.unwrap_udt(column(_vector_field(frame, features or "features").name))
    return selected


def _number_column(field: T.StructField, flag: str) -> Column:
    if isinstance(field.dataType, _PLAIN):
        return plain_numbers(field)
    if isinstance(field.dataType, T.DecimalType | T.NullType):
        return column(field.name).cast("double")
    raise wrong_type(field, flag, "Name a column of numbers. A Vector goes in featuresCol.")


def _level_column(field: T.StructField, verbatim: bool) -> Column:
    if isinstance(field.dataType, _PLAIN | T.DecimalType):
        return column(field.name) if verbatim else plain_codes(field)
    if isinstance(field.dataType, T.BinaryType):
        return F.hex(column(field.name))
    if isinstance(field.dataType, T.DateType | T.NullType):
        return column(field.name).cast("string")
    raise wrong_type(field, "--categorical", "Name a column of text, numbers, booleans or dates.")


def _vector_field(frame: DataFrame, name: str) -> T.StructField:
    field = find(frame, name, "featuresCol")
    if not isinstance(field.dataType, VectorUDT):
        raise wrong_type(field, "featuresCol", "Name a pyspark.ml Vector, or use numericCols.")
    return field


def name_columns(frame: DataFrame, spec: LogSpec) -> Columns:
    features = () if spec.features is None else _feature_names(frame, spec.features)
    if len(spec.numeric) + len(features) > MAX_NUMBERS:
        raise InputError(
            f"There are {len(spec.numeric) + len(features):,} numeric covariates, and the limit is "
            f"{MAX_NUMBERS:,}. Pass categories unencoded, in --categorical, where there is room for millions."
        )
    return Columns(spec.numeric, spec.categorical, features)


def _feature_names(frame: DataFrame, name: str) -> tuple[str, ...]:
    """The names that earlier Pipeline stages gave to the Vector's entries, or else their positions."""
    field = _vector_field(frame, name)
    described = field.metadata.get("ml_attr", {})
    size = described.get("num_attrs")
    if size is None:
        first = frame.select(column(field.name)).where(column(field.name).isNotNull()).first()
        if first is None:
            raise InputError(f"featuresCol: column {quote(name)} holds no vectors. Check the stages before this one.")
        size = len(first[0])
    known = {entry["idx"]: entry.get("name") for group in described.get("attrs", {}).values() for entry in group}
    return tuple(known.get(j) or f"{name}[{j}]" for j in range(size))
