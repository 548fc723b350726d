"""Conversions kept in a table of their own, joined to the clicks by a key."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog import rules, times
from convprob_spark.clicklog.dates import form_of
from convprob_spark.clicklog.decimals import plain_codes
from convprob_spark.clicklog.names import BAD_LINE, column, find, trimmed
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.durations import MICROS

KEY, VALUE, TEXT = "_convprob_key", "_convprob_conversion", "_convprob_conversion_text"
_TABLE = "the conversions table"
_HOUR = 3600 * MICROS


def conversion_flag(spec: LogSpec) -> str:
    return "--conversion-delay" if spec.is_delay else "--conversion-time"


def conversion_field(clicks: DataFrame, conversions: DataFrame | None, spec: LogSpec) -> T.StructField:
    frame, table = (clicks, "the log") if conversions is None else (conversions, _TABLE)
    return find(frame, spec.conversion, conversion_flag(spec), table)


def with_conversion(frame: DataFrame, spec: LogSpec, table: str = "the log") -> DataFrame:
    """Adds ``VALUE``, the row's own conversion as a moment or a delay, and ``TEXT``, as it was written."""
    flag = conversion_flag(spec)
    field = find(frame, spec.conversion, flag, table)
    parse = times.delay if spec.is_delay else times.moment
    frame = frame.withColumn(VALUE, times.number(field))
    return frame.withColumns(
        {VALUE: parse(field, F.col(VALUE), spec.times, flag), TEXT: column(field.name).cast("string")}
    )


def delay_of(click: Column, value: Column, field: T.StructField, spec: LogSpec) -> Column:
    """A conversion may only seem to precede its click: in the hour that a clock repeats, or if written coarsely."""
    if spec.is_delay:
        return value
    if spec.times.timezone != "UTC":
        just_before = (value < click) & (value >= click - _HOUR) & (click < rules.NONE) & (value > rules.UNREADABLE)
        value = value + F.when(just_before, times.repeats_next_hour(value, spec.times).cast("int")).otherwise(
            0
        ) * float(_HOUR)
    if grain := form_of(field).grain:
        value = F.when((value < click) & (value > click - grain * MICROS), click).otherwise(value)
    return rules.delay_of_moment(click, value, times.SPARK)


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


def earliest_delay(click: Column, field: T.StructField, spec: LogSpec) -> tuple[Column, Column]:
    """After the join: the delay of the first conversion at or after the click, and whether any preceded it."""
    delays = F.transform(VALUE, lambda value: delay_of(click, value, field, spec))
    # An unreadable conversion sorts first, as it should: it may have been the earliest.
    counted = F.filter(delays, lambda delay: (delay >= 0) | (delay == rules.UNREADABLE))
    preceded = F.exists(delays, lambda delay: (delay < 0) & (delay > rules.UNREADABLE))
    return F.coalesce(F.array_min(counted), F.lit(rules.NONE)), F.coalesce(preceded, F.lit(False))


def key_warnings(clicks: DataFrame, conversions: DataFrame, spec: LogSpec) -> tuple[str, ...]:
    """What the join hides: conversions that count for no click, and keys that repeat."""
    cut = F.col(BAD_LINE).isNotNull() if BAD_LINE in conversions.columns else F.lit(False)
    sales = with_conversion(conversions, spec, _TABLE).where(cut | (F.col(VALUE) != rules.NONE))
    key, one, none = _key(conversions, spec, _TABLE).alias(KEY), F.lit(1), F.lit(0)
    rows = sales.select(key, none.alias("clicks"), (~cut).cast("int").alias("sales"), cut.cast("int").alias("cut"))
    rows = rows.union(clicks.select(_key(clicks, spec, "the log"), one, none, none))
    keys = rows.groupBy(KEY).agg(*(F.sum(name).alias(name) for name in ("clicks", "sales", "cut")))
    keyed, clicked, sold = F.col(KEY).isNotNull(), F.col("clicks"), F.col("sales")
    counts = {
        "of the conversions have no key, and so count for no click. Fill in their keys.": F.when(~keyed, sold),
        "of the clicks have no key, and so count as not converted. Fill in their keys.": F.when(~keyed, clicked),
        "of the lines of the conversions table are malformed, and their conversions are lost. Mend them.": F.col("cut"),
        "of the conversions have a key that no click has, and do not count. That is to be expected if their clicks are "
        "older than the log; if not, check that both tables write the key alike.": F.when(keyed & (clicked == 0), sold),
        "of the clicks have a duplicate key, and a conversion counts for every click before it that has its key. If "
        "they are copies, remove them; if the key is a user's, use one that names the click.": F.when(
            keyed & (clicked > 1), clicked
        ),
        "of the conversions have a duplicate key. Each click counts only the first after it. If that is unexpected, "
        "check --key.": F.when(keyed & (sold > 1), sold),
    }
    totals = keys.agg(*map(F.sum, counts.values())).collect()[0]
    return tuple(f"{total:,} {what}" for total, what in zip(totals, counts, strict=True) if total)


def _key(frame: DataFrame, spec: LogSpec, table: str) -> Column:
    """As text, so that 7, 7.0 and "7" match. Null, which matches nothing, where it is missing."""
    field = find(frame, spec.key or "", "--key", table)
    key = plain_codes(field)
    if isinstance(field.dataType, T.BinaryType):
        return F.hex(key)
    if isinstance(field.dataType, T.FloatType | T.DoubleType):
        key = F.when(key % 1 == 0, F.format_string("%.0f", key)).otherwise(key.cast("string"))
    text = F.regexp_replace(trimmed(key.cast("string")), r"^(-?[0-9]+)\.0+$", "$1")
    return F.when(~F.lower(text).isin("", "null", "nan", "\\n"), text)
