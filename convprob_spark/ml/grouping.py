"""A nowcast's ``--by``: which columns make a group."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.clicklog.names import column, find, has, wrong_type
from convprob_spark.clicklog.spec import LogSpec
from convprob_spark.design.names import folded
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, listing, quote

CLICK_DAY = "day"
_GROUPABLE = T.StringType | T.NumericType | T.BooleanType | T.DateType | T.TimestampType | T.TimestampNTZType


@dataclass(frozen=True)
class Key:
    name: str
    value: Column | None
    """None for the click's date."""

    def of(self, click: Column, timezone: str) -> Column:
        if self.value is not None:
            return self.value
        # By arithmetic, because a cast to a date would go by the session's zone.
        local = F.unix_micros(F.from_utc_timestamp(F.timestamp_micros(click), timezone))
        return F.date_from_unix_date(((local - F.pmod(local, F.lit(DAY * MICROS))) / (DAY * MICROS)).cast("int"))


def group_keys(frame: DataFrame, by: Sequence[str], taken: Sequence[str]) -> list[Key]:
    keys = [_key(frame, name) for name in by]
    names = [folded(key.name) for key in keys]
    if twice := [key.name for j, key in enumerate(keys) if names[j] in names[:j]]:
        raise InputError(f"--by names {listing(twice)} twice. Name each column once.")
    if clashes := [key.name for key in keys if folded(key.name) in taken]:
        raise InputError(f"--by: the nowcast has its own {listing(clashes)}. Rename the column, or leave it out.")
    return keys


def _key(frame: DataFrame, name: str) -> Key:
    if name == CLICK_DAY or (folded(name) == CLICK_DAY and not has(frame, name)):
        return Key(CLICK_DAY, None)
    field = find(frame, name, "--by")
    if isinstance(field.dataType, T.NullType):
        return Key(field.name, column(field.name).cast("string"))
    if not isinstance(field.dataType, _GROUPABLE | T.BinaryType):
        raise wrong_type(field, "--by", "Name a column of text, numbers, booleans, dates or timestamps.")
    return Key(field.name, column(field.name))


def day_warnings(frame: DataFrame, by: Sequence[str], spec: LogSpec) -> list[str]:
    if CLICK_DAY not in by or not has(frame, CLICK_DAY) or folded(spec.click_time) == CLICK_DAY:
        return []
    return [
        f'In --by, "day" is the date of {quote(spec.click_time)} in {spec.times.timezone}, and not the data\'s '
        "column of that name. To group by that column, write DAY."
    ]
