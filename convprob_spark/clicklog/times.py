"""Time and delay columns of any type, as Spark expressions in the terms of ``rules``.

Nothing here depends on the session's time zone, or fails under ANSI mode.
"""

import re

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog import rules
from convprob_spark.clicklog.dates import rewritten
from convprob_spark.clicklog.decimals import plain_numbers
from convprob_spark.clicklog.names import column, trimmed, wrong_type
from convprob_spark.clicklog.nanos import NANOS
from convprob_spark.clicklog.spec import TimeSpec
from convprob_spark.design.values import MISSING_NUMBERS
from convprob_spark.errors import InputError, quote
from convprob_spark.spark_errors import root_cause

SPARK = rules.Operations(lambda condition, yes, no: F.when(condition, yes).otherwise(no), F.rint)

_DATE = r"^[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}"
_CLOCK = r"[T ][0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,9})?)?"
_ZONE = r" ?(Z|UTC|GMT|[+-][0-9]{2}(:?[0-9]{2})?)"
_STRFTIME = {
    "Y": "yyyy",
    "y": "yy",
    "m": "M",
    "d": "d",
    "b": "MMM",
    "B": "MMMM",
    "j": "D",
    "H": "H",
    "I": "h",
    "M": "mm",
    "S": "ss",
    "f": "SSSSSS",
    "p": "a",
    "z": "[XXX][XX]",
    "Z": "z",
}


def number(field: T.StructField) -> Column:
    """The column's numbers: -1 where it is missing, and null where it holds something else."""
    raw = column(field.name)
    if isinstance(field.dataType, T.NumericType | T.NullType):
        return F.coalesce(F.nanvl(raw.cast("double"), F.lit(-1.0)), F.lit(-1.0))
    if not isinstance(field.dataType, T.StringType):
        return F.when(raw.isNull(), -1.0)
    text = trimmed(plain_numbers(field))
    return (
        F.when(raw.isNull(), -1.0)
        .when(text.rlike(f"^{rules.NUMBER}$"), text.cast("double"))
        .when(F.lower(text).isin(*MISSING_NUMBERS) | text.startswith("0000-00-00"), -1.0)
    )


def moment(field: T.StructField, numbers: Column, spec: TimeSpec, flag: str) -> Column:
    """``numbers`` is a column that already holds ``number(field)``, so that it is worked out once."""
    raw, kind = column(field.name), field.dataType
    counted = rules.moment_of_number(numbers, spec.unit, SPARK)
    if NANOS in field.metadata:
        raw = F.timestamp_micros(F.floor(raw.cast("decimal(20,0)") / 1000).cast("long"))
        if field.metadata[NANOS] == "timestamp_ntz":
            raw = F.to_utc_timestamp(raw, spec.timezone)
        return F.coalesce(_micros(raw), F.lit(rules.NONE))
    if isinstance(kind, T.TimestampType):
        dated = raw
    elif isinstance(kind, T.DateType | T.TimestampNTZType):
        dated = _in_zone(raw.cast("timestamp_ntz").cast("string"), spec)
    elif not isinstance(kind, T.StringType | T.NumericType | T.NullType):
        raise wrong_type(field, flag, "Name a column of timestamps, dates, numbers or text.")
    elif spec.format is not None:
        # The format wins over a number, for 20240131; but the other time column may be written otherwise.
        text = trimmed(raw.cast("string"))
        text = text if isinstance(kind, T.StringType) else F.format_string("%.0f", numbers)
        formatted = _micros(_formatted(text, spec))
        fallback = F.when((numbers <= 0) | (numbers >= 1e8), counted) if spec.unit is None else counted
        otherwise = F.when(numbers.isNotNull(), fallback).otherwise(_micros(_written(field, text, spec)))
        return F.coalesce(F.when(numbers == -1, rules.NONE), formatted, otherwise, F.lit(rules.UNREADABLE))
    elif isinstance(kind, T.StringType):
        dated = _written(field, trimmed(raw), spec)
    else:
        return counted
    return F.when(numbers.isNotNull(), counted).otherwise(F.coalesce(_micros(dated), F.lit(rules.UNREADABLE)))


def delay(field: T.StructField, numbers: Column, spec: TimeSpec, flag: str) -> Column:
    if isinstance(field.dataType, T.DayTimeIntervalType):
        seconds = column(field.name).cast("interval second").cast("decimal(20,6)")
        return F.coalesce(F.rint(seconds.cast("double") * 1e6), F.lit(rules.NONE))
    if not isinstance(field.dataType, T.StringType | T.NumericType | T.NullType):
        raise wrong_type(field, flag, "Name a column of numbers, or for times use --conversion-time.")
    counted = rules.delay_of_number(numbers, spec.delay_unit or spec.unit or "s", SPARK)
    return F.when(numbers.isNotNull(), counted).otherwise(rules.UNREADABLE)


def repeats_next_hour(moment: Column, spec: TimeSpec) -> Column:
    """Whether the clock shows the same an hour later, as when summer time ends. ``moment`` is finite."""
    now, later = (F.timestamp_micros((moment + hours * 3.6e9).cast("long")) for hours in (0, 1))
    return F.from_utc_timestamp(now, spec.timezone) == F.from_utc_timestamp(later, spec.timezone)


def check_format(frame: DataFrame, spec: TimeSpec) -> None:
    """Fail before the log is read if Spark does not accept the pattern."""
    if spec.format is not None:
        try:
            frame.sparkSession.range(1).select(_formatted(F.lit("?"), spec)).collect()
        except PySparkException as error:
            raise InputError(
                f"--time-format {quote(spec.format)} is not a pattern that Spark reads: {root_cause(error)}. "
                "Write it like 'dd/MM/yyyy HH:mm' or '%d/%m/%Y %H:%M'."
            ) from error


def _micros(timestamp: Column) -> Column:
    return F.unix_micros(timestamp).cast("double")


def _in_zone(text: Column, spec: TimeSpec) -> Column:
    return F.try_to_timestamp(F.concat(text, F.lit(" " + spec.timezone)))


def _written(field: T.StructField, text: Column, spec: TimeSpec) -> Column:
    if (iso := rewritten(field)) is None:
        return _iso(text, spec)
    return F.transform(F.array(iso), lambda once: _iso(once, spec))[0]  # Or each test would rewrite it again.


def _iso(text: Column, spec: TimeSpec) -> Column:
    # Spark's own cast would also take "2024" or "12:30" for a time.
    clocked = F.regexp_replace(text, f"^([^T ]+[T ][0-9]+:[0-9]+)({_ZONE})$", "$1:00$2")
    return (
        F.when(
            text.rlike(f"{_DATE}{_CLOCK}$"),
            _in_zone(F.regexp_replace(text, r"([T ]\d+:\d+)$", "$1:00"), spec),
        )
        .when(text.rlike(f"{_DATE}{_CLOCK}{_ZONE}$"), F.try_to_timestamp(clocked))
        .when(text.rlike(f"{_DATE}$"), _in_zone(F.concat(text, F.lit(" 00:00:00")), spec))
    )


def _formatted(text: Column, spec: TimeSpec) -> Column:
    pattern = spark_pattern(spec.format or "")
    if not re.search("[XxZzOV]", re.sub("'[^']*'", "", pattern)):
        text, pattern = F.concat(text, F.lit(" " + spec.timezone)), pattern + " VV"
    return F.try_to_timestamp(text, F.lit(pattern))


def spark_pattern(time_format: str) -> str:
    """A Spark datetime pattern, from itself or from a strftime format."""
    if "%" not in time_format:
        # Spark would read each of these without complaint, and wrongly.
        letters = re.sub("'[^']*'", "", time_format)
        if ("h" in letters and "a" not in letters) or not re.search("y.*[MLD]|[MLD].*y", letters):
            raise InputError(
                f"--time-format {quote(time_format)} lacks a year (yyyy) or a month (MM), or has a 12-hour "
                "clock (hh) without AM or PM (a). Write it like 'dd/MM/yyyy HH:mm'."
            )
        return time_format
    pieces = re.split("(%.)", time_format)
    pattern = ""
    for index, piece in enumerate(pieces):
        if index % 2 == 0:
            pattern += "'" + piece.replace("'", "''") + "'" if piece else ""
        elif piece[1] not in _STRFTIME:
            raise InputError(f"--time-format: {piece} is not supported. Use only %{', %'.join(_STRFTIME)}.")
        else:
            # One letter takes one digit or two, which is ambiguous where two fields touch.
            touches = (index > 1 and not pieces[index - 1]) or (index + 2 < len(pieces) and not pieces[index + 1])
            pattern += _STRFTIME[piece[1]] * (2 if touches and piece[1] in "mdHI" else 1)
    return spark_pattern(pattern) if "%" not in pattern else pattern
