"""``--user``: covariates from the user's earlier clicks, as they were known at each click.

The events are shuffled by the user's hash, and one function on each batch sorts them and adds up. So a user with a
million rows costs no more than a million users.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError, listing, quote
from convprob_spark.events.columns.covariates import WEIGHT
from convprob_spark.events.columns.fields import has
from convprob_spark.events.columns.hashing import HASH
from convprob_spark.events.columns.raw import HISTORY, Columns
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.faults import is_whole_row
from convprob_spark.events.keys.columns import KEY, Key, number_keys
from convprob_spark.events.reader import CLICK, FIRST_CONVERSION, EventReader
from convprob_spark.events.times.rules import HOUR, MICROS_IN, NONE
from convprob_spark.events.times.zones import repeats_next_hour, to_utc, to_wall_clock

FIELDS = tuple(map(pa.field, HISTORY, (pa.float64(), pa.float64(), pa.bool_())))
OR_GIVE_THEM = f"Or give the data the columns {listing(HISTORY)}."

_DAY = DAY * MICROS
_WEIGHT_PARTS, _MAX_WEIGHT = 10**6, 1e9
"""Weights are added up as integers, in millionths, so that no user's count depends on which rows share its batch."""


def holds_history(schema: pa.Schema) -> bool:
    """Whether the data already has the three history columns, which are then read and not derived."""
    present = [name for name in HISTORY if has(schema, name)]
    if present and (absent := [name for name in HISTORY if name not in present]):
        raise InputError(
            f"The data has {listing(present)}, which --user would derive, but not {listing(absent)}. Give all three, "
            "or rename or drop those that are there."
        )
    return bool(present)


@dataclass(frozen=True)
class History:
    """Derives the history covariates, which are the last three numeric columns of the events."""

    user: Key
    aliases: tuple[str, ...]
    """The names of the added event columns, in the order of ``HISTORY``."""

    @classmethod
    def of(cls, clicks: Table, user: str | None, columns: Columns) -> "History | None":
        """Return None if the model takes no history, or if the clicks already hold it."""
        if not columns.has_history or holds_history(clicks.schema):
            return None
        if clicks.is_stream:
            raise InputError(
                "--user needs each user's earlier clicks, and a stream does not hold them. Read its table with "
                f"spark.read. {OR_GIVE_THEM}"
            )
        if user is None:
            raise InputError(f"The model takes a user's history. Name the user's column in --user. {OR_GIVE_THEM}")
        return cls(Key.of(clicks.schema, user, "--user", "the log"), columns.history_aliases)

    @property
    def inputs(self) -> dict[str, str]:
        """The columns that the events must carry."""
        return {f"user_{alias}": name for alias, name in self.user.inputs.items()}

    def add_to(self, events: Table, reader: EventReader, is_gathered: bool) -> Table:
        """Add the history columns. With ``is_gathered``, each user's events are known to be in one batch already."""
        keyed = map_batches(events, self._read_users)
        return map_batches(keyed if is_gathered else keyed.shuffle(HASH), partial(self._derive, reader))

    def columns(self, events: pa.RecordBatch) -> dict[str, pa.Array]:
        """Return the derived columns under the names in ``HISTORY``."""
        return {name: events[alias] for name, alias in zip(HISTORY, self.aliases, strict=True)}

    def _read_users(self, events: pa.RecordBatch) -> pa.RecordBatch:
        arrays = columns_of(events)
        parts = pa.RecordBatch.from_arrays([arrays.pop(alias) for alias in self.inputs], list(self.user.inputs))
        return pa.RecordBatch.from_pydict(arrays | self.user.read(parts))

    def _derive(self, reader: EventReader, events: pa.RecordBatch) -> pa.RecordBatch:
        click = numbers(events[CLICK])
        user = np.where(is_whole_row(events["fault"]) & ~np.isnan(click), number_keys(events[KEY]), -1)
        weight = numbers(events[WEIGHT]) if WEIGHT in events.schema.names else np.ones(len(click))
        clicks, seconds, has_converted = look_back(user, click, weight, _known_from(reader, events, click))
        derived = pa.array(clicks, from_pandas=True), pa.array(seconds, from_pandas=True), pa.array(has_converted)
        kept = {
            name: values for name, values in columns_of(events).items() if name not in (KEY, HASH, FIRST_CONVERSION)
        }
        return pa.RecordBatch.from_pydict(kept | dict(zip(self.aliases, derived, strict=True)))


def look_back(user: Integers, click: Floats, weight: Floats, known_from: Floats) -> tuple[Floats, Floats, Mask]:
    """Return the columns of ``HISTORY``, with NaN where a value is missing. ``user`` is -1 for a row without one.

    ``known_from`` is the time by which a row's first conversion has certainly happened, or infinity.
    Clicks of one moment are not earlier than each other. A row without a positive weight is in no one's history.
    """
    clicks, seconds = np.full((2, len(user)), np.nan)
    has_converted, rows = np.zeros(len(user), bool), np.flatnonzero(user >= 0)
    if not len(rows):
        return clicks, seconds, has_converted
    rows = rows[np.lexsort([click[rows], user[rows]])]
    time, weight, position = click[rows], weight[rows], np.arange(len(rows))
    is_click = np.isfinite(weight) & (weight > 0)
    starts_user = np.diff(user[rows], prepend=-1) != 0
    user_start = np.maximum.accumulate(np.where(starts_user, position, 0))
    moment_start = np.maximum.accumulate(np.where(starts_user | (np.diff(time, prepend=np.nan) != 0), position, 0))

    parts = np.rint(np.where(is_click, np.minimum(weight, _MAX_WEIGHT), 0) * _WEIGHT_PARTS).astype(np.int64)
    before = np.cumsum(parts) - parts
    clicks[rows] = (before[moment_start] - before[user_start]) / _WEIGHT_PARTS

    last = np.append(-1, np.maximum.accumulate(np.where(is_click, position, -1)))[moment_start]
    seconds[rows] = np.where(last >= user_start, (time - time[last]) / MICROS, np.nan)

    # A conversion is linked to the user through a click, so it is not known before that click.
    known = np.where(is_click, np.maximum(known_from[rows], time), NONE)
    has_converted[rows] = np.minimum.reduceat(known, position[starts_user])[np.cumsum(starts_user) - 1] <= time
    return clicks, seconds, has_converted


def _known_from(reader: EventReader, events: pa.RecordBatch, click: Floats) -> Floats:
    """Return when each row's conversion has certainly happened. A rounded time counts from the end of its period."""
    if FIRST_CONVERSION in events.schema.names:
        delay = numbers(events[FIRST_CONVERSION]) - click
        rows = np.flatnonzero(np.isfinite(delay))
    else:
        delay = numbers(events["delay"])
        rows = np.flatnonzero((delay >= 0) & ~np.isnan(click))
    known = np.full(len(click), NONE)
    known[rows] = (_after_delay if reader.conversion.is_delay else _after_time)(reader, click[rows], delay[rows])
    return known


def _after_delay(reader: EventReader, click: Floats, delay: Floats) -> Floats:
    """``_known_from`` for delays. A delay of 3 days may be almost 4, and a click's date may mean any hour."""
    column, unit = reader.click, MICROS_IN[reader.conversion.delay_unit]
    width = np.maximum(np.where(delay % unit == 0, unit, 0), max(column.form.grain * MICROS, 1))
    wall_clock = to_wall_clock(click, column.zone)
    from_date = to_utc(wall_clock + delay + _DAY, column.zone)
    return np.where(column.is_date(click, wall_clock), from_date, click + delay + width)


def _after_time(reader: EventReader, click: Floats, delay: Floats) -> Floats:
    column, moment = reader.conversion, click + delay
    grain, wall_clock = column.form.grain * MICROS, to_wall_clock(moment, column.zone)
    # A conversion that is dated on its click's own day was given that click's time.
    next_day = to_utc(np.where(delay == 0, wall_clock // _DAY * _DAY, wall_clock) + _DAY, column.zone)
    after = (moment // grain * grain + grain if grain else moment + 1) + HOUR * repeats_next_hour(moment, column.zone)
    return np.where(column.is_date(moment, wall_clock), next_day, after)


def given_warnings(schema: pa.Schema, user: str | None) -> tuple[str, ...]:
    """Warn that the data's own history columns are used, if ``--user`` could have derived them."""
    warning = (
        f"The data has {listing(HISTORY)}, so they are taken as they are, and not derived from {quote(user)}. "
        "To derive them, rename or drop them."
    )
    return (warning,) if user is not None and has(schema, user) else ()
