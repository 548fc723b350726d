"""Conversions kept in a table of their own, joined to the clicks by a key."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog import rules, times
from convprob_spark.clicklog.names import BAD_LINE, column, find
from convprob_spark.clicklog.spec import LogSpec

KEY, VALUE, TEXT = "_convprob_key", "_convprob_conversion", "_convprob_conversion_text"
_TABLE = "the conversions table"


def conversion_flag(spec: LogSpec) -> str:
    return "--conversion-delay" if spec.is_delay else "--conversion-time"


def with_conversion(frame: DataFrame, spec: LogSpec, table: str = "the log") -> DataFrame:
    """Adds ``VALUE``, the row's own conversion as a moment or a delay, and ``TEXT``, as it was written."""
    flag = conversion_flag(spec)
    field = find(frame, spec.conversion, flag, table)
    parse = times.delay if spec.is_delay else times.moment
    frame = frame.withColumn(VALUE, times.number(field))
    return frame.withColumns(
        {VALUE: parse(field, F.col(VALUE), spec.times, flag), TEXT: column(field.name).cast("string")}
    )


def delay_of(click: Column, value: Column, spec: LogSpec) -> Column:
    return value if spec.is_delay else rules.delay_of_moment(click, value, times.SPARK)


def join_conversions(clicks: DataFrame, conversions: DataFrame, spec: LogSpec) -> DataFrame:
    """Makes ``VALUE`` the list of the conversions under each click's key. The join adds and loses no click."""
    conversions = with_conversion(conversions, spec, _TABLE)
    if BAD_LINE in conversions.columns:
        cut = F.col(BAD_LINE)
        conversions = conversions.withColumns(
            {
                VALUE: F.when(cut.isNull(), F.col(VALUE)).otherwise(rules.UNREADABLE),
                TEXT: F.coalesce(cut, F.col(TEXT)),
            }
        )
    by_key = conversions.groupBy(_key(conversions, spec, _TABLE).alias(KEY)).agg(
        F.collect_set(VALUE).alias(VALUE), F.min_by(TEXT, VALUE).alias(TEXT)
    )
    return clicks.withColumn(KEY, _key(clicks, spec, "the log")).join(by_key, KEY, "left")


def earliest_delay(click: Column, spec: LogSpec) -> tuple[Column, Column]:
    """After the join: the delay of the first conversion at or after the click, and whether any preceded it."""
    delays = F.transform(VALUE, lambda value: delay_of(click, value, spec))
    # An unreadable conversion sorts first, as it should: it may have been the earliest.
    counted = F.filter(delays, lambda delay: (delay >= 0) | (delay == rules.UNREADABLE))
    preceded = F.exists(delays, lambda delay: (delay < 0) & (delay > rules.UNREADABLE))
    return F.coalesce(F.array_min(counted), F.lit(rules.NONE)), F.coalesce(preceded, F.lit(False))


def keyless_warnings(conversions: DataFrame, spec: LogSpec) -> tuple[str, ...]:
    keyless = with_conversion(conversions, spec, _TABLE).where(_key(conversions, spec, _TABLE).isNull())
    count = keyless.where(F.col(VALUE) != rules.NONE).count()
    return (f"{count:,} of the conversions have no key, and so count for no click. Fill in their keys.",) * (count > 0)


def _key(frame: DataFrame, spec: LogSpec, table: str) -> Column:
    """As text, so that 7, 7.0 and "7" match. Null, which matches nothing, where it is missing."""
    field = find(frame, spec.key or "", "--key", table)
    key = column(field.name)
    if isinstance(field.dataType, T.BinaryType):
        return F.hex(key)
    if isinstance(field.dataType, T.FloatType | T.DoubleType):
        key = F.when(key % 1 == 0, F.format_string("%.0f", key)).otherwise(key.cast("string"))
    text = F.regexp_replace(F.trim(key.cast("string")), r"^(-?[0-9]+)\.0+$", "$1")
    return F.when(~F.lower(text).isin("", "null", "nan", "\\n"), text)
