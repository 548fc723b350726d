"""Finding users' columns by name, whatever characters the names hold."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from convprob_spark.design.names import matches, position
from convprob_spark.errors import InputError, quote

BAD_LINE = "_convprob_bad_line"
"""A column added by the text readers: the whole line where it could not be split, else null."""
UNTYPED = "convprob.untyped"
"""The metadata key of a column that is text only because it came from a CSV file."""
HEADER = "convprob.header"
"""The metadata key under which a CSV column keeps its heading, which may be blank or repeated."""
BLANKS = " \t\r\n\u00a0\u202f\ufeff"


def column(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def trimmed(text: Column) -> Column:
    return F.btrim(text, F.lit(BLANKS))


def has(frame: DataFrame, name: str) -> bool:
    return bool(matches(frame.columns, name))


def find(frame: DataFrame, name: str, flag: str, table: str = "the log") -> StructField:
    fields = [field for field in frame.schema if field.name != BAD_LINE]
    return fields[position([field.name for field in fields], name, flag, table)]


def annotated(frame: DataFrame, notes: Mapping[str, Mapping[str, Any]]) -> DataFrame:
    """The frame, with these notes added to its columns' metadata."""
    changed = {
        name: column(name).alias(name, metadata={**frame.schema[name].metadata, **note})
        for name, note in notes.items()
        if note
    }
    return replaced(frame, changed)


def replaced(frame: DataFrame, aliases: Mapping[str, Column]) -> DataFrame:
    """As ``withColumns``, which under Spark Connect would lose the aliases' metadata."""
    if not aliases:
        return frame
    names = frame.columns
    if len({name.lower() for name in names}) < len(names):  # A select cannot name such columns.
        return frame.withColumns(dict(aliases))
    return frame.select(*(aliases.get(name, column(name)) for name in names))


def wrong_type(field: StructField, flag: str, remedy: str) -> InputError:
    return InputError(f"{flag}: column {quote(field.name)} is of type {field.dataType.simpleString()[:60]}. {remedy}")
