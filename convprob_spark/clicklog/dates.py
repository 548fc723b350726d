"""Looking at a log's time columns, and noting in their metadata how they are written."""

import re
from collections.abc import Sequence
from dataclasses import asdict

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.date_forms import NUMERIC_DATE, DateForm, date_order
from convprob_spark.clicklog.names import annotated, column, find, has, trimmed
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.design.values import MISSING_NUMBERS
from convprob_spark.durations import DAY

FORM = "convprob.dates"
_SAMPLE = 1000
_MAX_DATES = 20_000


def form_of(field: T.StructField) -> DateForm:
    if noted := field.metadata.get(FORM):
        return DateForm(tuple(noted["steps"].split(",")), noted["order"] or None, noted["grain"])
    return DateForm(grain=DAY * isinstance(field.dataType, T.DateType))


def with_forms(clicks: DataFrame, conversions: DataFrame | None, spec: LogSpec) -> tuple[DataFrame, DataFrame | None]:
    """Both tables, with the forms noted. A column that does not show its order of day and month takes the other's."""
    tables = [clicks, clicks if conversions is None else conversions]
    names: Sequence[str] = [spec.click_time] if spec.is_delay else [spec.click_time, spec.conversion]
    fields = {j: find(tables[j], name, "A time column") for j, name in enumerate(names) if has(tables[j], name)}
    unseen = {
        j: field
        for j, field in fields.items()
        if isinstance(field.dataType, T.StringType) and FORM not in field.metadata and not tables[j].isStreaming
    }
    samples = {j: _sample(tables[j], field) for j, field in unseen.items()}
    orders = {j: _order(tables[j], unseen[j], sample) for j, sample in samples.items() if spec.times.format is None}
    for j, field in unseen.items():
        form = DateForm.of(samples[j], orders.get(j) or orders.get(1 - j))
        noted = {field.name: {FORM: asdict(form) | {"steps": ",".join(form.steps), "order": form.order or ""}}}
        if j == 0 or conversions is None:
            clicks = annotated(clicks, noted)
        else:
            conversions = annotated(conversions, noted)
    return clicks, conversions


def as_it_came(field: T.StructField) -> Column:
    """The column without the note, which would be stale in a table that grows."""
    if FORM not in field.metadata:
        return column(field.name)
    rest = {key: value for key, value in field.metadata.items() if key != FORM}
    return F.coalesce(column(field.name)).alias(field.name, metadata=rest)


def rewritten(field: T.StructField) -> Column | None:
    """The column as ISO 8601, or None if it needs no rewriting."""
    text, rewrites = trimmed(column(field.name)), form_of(field).rewrites
    for pattern, replacement in rewrites:
        text = F.regexp_replace(text, pattern, replacement)
    return text if rewrites else None


def lacks_order(field: T.StructField, text: Column) -> Column:
    """Where the column's value is a date like 01/02/2024, and the log does not show which is the day."""
    if not isinstance(field.dataType, T.StringType) or form_of(field).order is not None:
        return F.lit(False)
    return trimmed(text).rlike(NUMERIC_DATE)


def _sample(frame: DataFrame, field: T.StructField) -> list[str]:
    text = trimmed(column(field.name))
    present = frame.select(text.alias("text")).where(~F.lower("text").isin(*MISSING_NUMBERS, "-1", "0"))
    return list({row[0] for row in present.select(F.substring("text", 1, 100)).limit(_SAMPLE).collect()})


def _order(frame: DataFrame, field: T.StructField, sample: list[str]) -> str | None:
    """The start of a sorted log shows few days, so if the sample leaves any doubt, all the dates are counted."""
    dates = [found[0] for text in sample if (found := re.match(NUMERIC_DATE, text))]
    if not dates:
        return None
    order = date_order({text: dates.count(text) for text in set(dates)})
    if order is not None and len(set(dates)) > 20:
        return order
    day = F.regexp_extract(trimmed(column(field.name)), NUMERIC_DATE, 0).alias("day")
    counts = frame.select(day).where(F.col("day") != "").groupBy("day").count().limit(_MAX_DATES)
    return date_order({row[0]: row[1] for row in counts.collect()})
