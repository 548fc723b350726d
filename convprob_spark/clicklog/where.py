"""The user's ``--where`` filter."""

import re

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from convprob_spark.clicklog import rules
from convprob_spark.clicklog.decimals import plain_numbers
from convprob_spark.clicklog.names import BAD_LINE, UNTYPED, column, replaced, trimmed
from convprob_spark.design.values import MISSING_NUMBERS
from convprob_spark.errors import InputError, quote
from convprob_spark.sessions import analysed
from convprob_spark.spark_errors import root_cause


def apply_where(frame: DataFrame, condition: str) -> DataFrame:
    """Rows that meet the condition, and malformed lines, which must be counted and cannot be judged."""
    types, fields = _numeric_types(frame, condition), frame.schema
    kept = {name: f"_convprob_text_{j}" for j, name in enumerate(types)}
    for name, kind in types.items():
        text = trimmed(plain_numbers(frame.schema[name]))
        typed = F.when(text.rlike(f"^{rules.NUMBER}$"), text.cast(kind))
        frame = frame.withColumns({kept[name]: column(name), name: typed})
    try:
        malformed = F.col(BAD_LINE).isNotNull() if BAD_LINE in frame.columns else F.lit(False)
        frame = analysed(frame.where(F.expr(condition) | malformed))
    except (AnalysisException, ParseException) as error:
        raise InputError(
            f"--where {quote(condition, 200)} cannot be used: {root_cause(error)}. Write a Spark SQL condition, "
            "with text in 'single quotes' and odd column names in `backticks`."
        ) from error
    texts = {name: column(copy).alias(name, metadata=fields[name].metadata) for name, copy in kept.items()}
    return replaced(frame, texts)


def _numeric_types(frame: DataFrame, condition: str) -> dict[str, str]:
    """The CSV columns in the condition that hold only numbers. This costs a scan of those columns.

    Left as text, ``price > 10`` would fail on 10.5, or without ANSI mode would take it for 10.
    """
    names = [
        field.name
        for field in frame.schema
        if UNTYPED in field.metadata and re.search(rf"(?<!\w){re.escape(field.name)}(?!\w)", condition, re.IGNORECASE)
    ]
    if not names:
        return {}
    whole, ranks = frame.where(F.col(BAD_LINE).isNull()), []
    for name in names:
        text = trimmed(plain_numbers(frame.schema[name]))
        ranks.append(
            F.max(
                F.when(text.isNull() | F.lower(text).isin(*MISSING_NUMBERS), 0)
                .when(text.rlike("^(0[0-9]+|[0-9]{19,})$"), 3)  # A code, not a number.
                .when(text.rlike("^[+-]?[0-9]{1,18}$"), 1)
                .when(text.rlike(f"^{rules.NUMBER}$"), 2)
                .otherwise(3)
            )
        )
    found = whole.agg(*ranks).collect()[0]
    return {name: "long" if rank == 1 else "double" for name, rank in zip(names, found, strict=True) if rank in (1, 2)}
