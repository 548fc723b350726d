"""Finding users' columns by name, whatever characters the names hold."""

import difflib

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from convprob_spark.errors import InputError, listing, quote

BAD_LINE = "_convprob_bad_line"
"""A column added by the text readers: the whole line where it could not be split, else null."""


def column(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def _matches(frame: DataFrame, name: str) -> list[StructField]:
    fields = frame.schema.fields
    exact = [field for field in fields if field.name == name]
    return exact or [field for field in fields if field.name.strip().lower() == name.strip().lower()]


def has(frame: DataFrame, name: str) -> bool:
    return bool(_matches(frame, name))


def find(frame: DataFrame, name: str, flag: str, table: str = "the log") -> StructField:
    matches = _matches(frame, name)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{flag}: {table} has {len(matches)} columns named {quote(name)}. Rename all but one.")
    names = {field.lower(): field for field in frame.columns if field != BAD_LINE}
    nearest = [names[near] for near in difflib.get_close_matches(name.lower(), names, n=3, cutoff=0.5)]
    hint = f"The nearest: {listing(nearest)}." if nearest else f"It has: {listing(list(names.values()), 25)}."
    raise InputError(f"{flag}: {table} has no column {quote(name)}. {hint}")


def wrong_type(field: StructField, flag: str, remedy: str) -> InputError:
    return InputError(f"{flag}: column {quote(field.name)} is of type {field.dataType.simpleString()[:60]}. {remedy}")
