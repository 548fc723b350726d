"""A nowcast's ``--by``: which columns make a group, and each click's keys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.fields import find, has, wrong_type
from convprob_spark.events.columns.names import folded
from convprob_spark.events.columns.text import only_where
from convprob_spark.events.columns.types import to_plain
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.faults import is_whole_row
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.zones import to_wall_clock
from convprob_spark.workflows.options import to_names

CLICK_DAY, WEEK, MONTH = PERIODS = "day", "week", "month"
"""The keys that are made from the click's time, from the shortest to the longest."""


@dataclass(frozen=True)
class Key:
    name: str
    kind: pa.DataType
    is_period: bool = False


@dataclass(frozen=True)
class Grouping:
    keys: dict[str, Key]
    """Under their aliases."""
    zone: tzinfo

    @classmethod
    def of(cls, schema: pa.Schema, by: Sequence[str], spec: LogSpec, taken: Sequence[str]) -> "Grouping":
        """``taken`` are the names of the result's other columns."""
        keys = [_key(schema, name) for name in by]
        names = [folded(key.name) for key in keys]
        if twice := [key.name for j, key in enumerate(keys) if names[j] in names[:j]]:
            raise InputError(f"--by names {listing(twice)} twice. Name each column once.")
        if clashes := [key.name for key in keys if folded(key.name) in taken]:
            raise InputError(f"--by: the nowcast has its own {listing(clashes)}. Rename the column, or leave it out.")
        return cls({f"group{j}": key for j, key in enumerate(keys)}, spec.times.zone())

    @property
    def carried(self) -> dict[str, str]:
        """The columns that must go along with the events."""
        return {alias: key.name for alias, key in self.keys.items() if not key.is_period}

    @property
    def series_keys(self) -> list[int]:
        """The positions of the keys other than the periods."""
        return [j for j, key in enumerate(self.keys.values()) if not key.is_period]

    @property
    def fields(self) -> list[pa.Field]:
        return [pa.field(alias, key.kind) for alias, key in self.keys.items()]

    @property
    def period(self) -> str | None:
        """The shortest period among the keys."""
        return next((name for name in PERIODS if Key(name, pa.date32(), True) in self.keys.values()), None)

    def with_period(self, period: str | None) -> "Grouping":
        """The same series, divided by this period alone. The other keys keep their aliases."""
        first = {} if period is None else {"group": Key(period, pa.date32(), True)}
        return replace(self, keys=first | {alias: key for alias, key in self.keys.items() if not key.is_period})

    def read(self, events: pa.RecordBatch) -> list[pa.Array]:
        """Each click's keys. They are null where the row's values may be in the wrong columns."""
        is_whole, arrays = is_whole_row(events["fault"]), []
        for alias, key in self.keys.items():
            values = (
                self._period(events["click"], key.name) if key.is_period else to_plain(events[alias]).cast(key.kind)
            )
            if pa.types.is_floating(key.kind):
                values = pc.add(values, pa.scalar(0.0, key.kind))  # This makes one key of 0.0 and -0.0.
            arrays.append(values if is_whole.all() else only_where(is_whole, values))
        return arrays

    def _period(self, click: pa.Array, period: str) -> pa.Array:
        days = period_start(day_of(numbers(click.fill_null(0)), self.zone), period)
        return pa.array(days.astype(np.int32), mask=np.asarray(click.is_null())).cast(pa.date32())


def day_of(times: Integers | Floats, zone: tzinfo) -> Integers:
    """Return the date of each time in the zone, in days since 1970."""
    return (to_wall_clock(times.astype(float), zone) // (DAY * MICROS)).astype(np.int64)


def period_start(days: Integers, period: str) -> Integers:
    """Return the first day of each day's period. A week starts on Monday, and 1970 started on a Thursday."""
    if period == MONTH:
        return days.astype("datetime64[D]").astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return days - (days + 3) % 7 if period == WEEK else days


def group_names(by: Any) -> list[str]:
    """Return the names that the Python argument ``by`` gives."""
    try:
        return to_names(by)
    except TypeError as error:
        raise InputError("--by takes a column's name, or a list of names. Add a computed column first.") from error


def _key(schema: pa.Schema, name: str) -> Key:
    """The data's own week or month wins over the click's. Its own day does so only when it is written otherwise."""
    if name == CLICK_DAY or (folded(name) in PERIODS and not has(schema, name)):
        return Key(folded(name), pa.date32(), is_period=True)
    field = find(schema, name, "--by")
    if pa.types.is_nested(field.type) or pa.types.is_duration(field.type):
        raise wrong_type(field, "--by", "Name a column of text, numbers, booleans, dates or timestamps.")
    return Key(field.name, pa.string() if field.type == pa.null() else field.type)


def number_groups(keys: Sequence[pa.Array], rows: int) -> tuple[Integers, Integers]:
    """Each row's group, and each group's first row."""
    group, first = np.zeros(rows, np.int64), np.zeros(1, np.int64)
    for key in keys:
        codes = np.asarray(pc.dictionary_encode(key, null_encoding="encode").indices)
        _, first, group = np.unique(group * rows + codes, return_index=True, return_inverse=True)
    return group, first


def day_warnings(schema: pa.Schema, by: Sequence[str], spec: LogSpec) -> list[str]:
    if CLICK_DAY not in by or not has(schema, CLICK_DAY) or folded(spec.click_time) == CLICK_DAY:
        return []
    return [
        f'In --by, "day" is the date of {quote(spec.click_time)} in {spec.times.timezone}, and not the data\'s '
        "column of that name. To group by that column, write DAY."
    ]
