"""Conversions kept in a table of their own, joined to the clicks by a key.

The join is a shuffle of both tables by the key's hash, and then one function on each batch. It adds and loses no click.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Integers, Mask
from convprob_spark.design.values import numbers
from convprob_spark.engine.table import Table, columns_of, map_batches
from convprob_spark.ingest.attribution import Keyed, credit_every, credit_one, first_conversions
from convprob_spark.ingest.covariates import WEIGHT
from convprob_spark.ingest.event_reader import CLICK, CONVERSION, EventReader, whole_micros
from convprob_spark.ingest.fields import BAD_LINE
from convprob_spark.ingest.hashing import HASH, hash_values
from convprob_spark.ingest.keys import KEY, Key, number_keys
from convprob_spark.ingest.row_faults import is_whole_row
from convprob_spark.ingest.spec import Attribution
from convprob_spark.ingest.text import as_text, only_where
from convprob_spark.ingest.time_columns import TimeColumn
from convprob_spark.ingest.time_rules import EARLIEST, LATEST, NONE, UNREADABLE, delay_of_moment

MALFORMED, _WRITTEN = "malformed", "written"
FIRST_CONVERSION = "first_conversion"
"""An event column for ``ingest.history``: the time of the key's first conversion, in the terms of ``time_rules``."""


@dataclass(frozen=True)
class KeyedTable:
    table: Table
    key: Key


def join_events(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader, rule: Attribution) -> Table:
    """The events of the clicks. Each has the first conversion that the rule gives to it."""
    both = click_rows(clicks, reader).union(conversion_rows(conversions, reader.conversion))
    return map_batches(both.shuffle(HASH), partial(_join, reader, rule))


def click_rows(clicks: KeyedTable, reader: EventReader) -> Table:
    """All that can be read of the clicks without their conversions, with their keys."""
    selected = clicks.table.select({**reader.click_inputs, **clicks.key.inputs})
    return map_batches(selected, partial(_read_clicks, reader, clicks.key))


def conversion_rows(conversions: KeyedTable, column: TimeColumn, any_case: bool = False) -> Table:
    """The rows that have a conversion or are malformed, with their keys."""
    inputs = {**conversions.key.inputs, CONVERSION: column.field.name}
    inputs |= {MALFORMED: BAD_LINE} if BAD_LINE in conversions.table.schema.names else {}
    return map_batches(conversions.table.select(inputs), partial(_read_conversions, column, conversions.key, any_case))


def _read_clicks(reader: EventReader, key: Key, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(reader.read_clicks(batch) | key.read(batch))


def _read_conversions(column: TimeColumn, key: Key, any_case: bool, batch: pa.RecordBatch) -> pa.RecordBatch:
    value = column.read(batch[CONVERSION])[0]
    if not column.is_delay:  # A time after 2200 is a placeholder or unreadable, whatever its click is.
        value = np.where(value >= LATEST, delay_of_moment(np.ones(len(value)), value), value)
    written = as_text(only_where(value < EARLIEST, batch[CONVERSION]))
    line = as_text(batch[MALFORMED]) if MALFORMED in batch.schema.names else pa.nulls(len(value), pa.string())
    value = np.where(np.asarray(line.is_valid()), UNREADABLE, value)
    arrays = {CONVERSION: pa.array(value), _WRITTEN: pc.coalesce(line, written), MALFORMED: line.is_valid()}
    return pa.RecordBatch.from_pydict(arrays | key.read(batch, any_case)).filter(pa.array(value != NONE))


def _join(reader: EventReader, rule: Attribution, batch: pa.RecordBatch) -> pa.RecordBatch:
    codes, is_conversion = number_keys(batch[KEY]), np.asarray(batch[CONVERSION].is_valid())
    own = [name for name in batch.schema.names if name not in (KEY, HASH, CONVERSION, _WRITTEN, MALFORMED)]
    arrays = columns_of(batch.select(own).filter(pa.array(~is_conversion)))
    rows = np.flatnonzero(is_conversion & (codes >= 0))
    clicks = Keyed(codes[~is_conversion], np.asarray(arrays[CLICK]))
    conversions = Keyed(codes[rows], np.asarray(batch[CONVERSION].take(rows)))
    if rule.is_exclusive:
        clicks = Keyed(np.where(_is_click(arrays), clicks.key, -1), clicks.time)
        credit = credit_one(clicks, conversions, reader.conversion, rule, partial(_tie_breakers, reader, arrays))
    else:
        credit = credit_every(clicks, conversions, reader.conversion)
    if reader.has_history and not reader.conversion.is_delay:
        arrays[FIRST_CONVERSION] = pa.array(first_conversions(clicks, conversions, reader.conversion))
    arrays["preceded"] = pa.array(credit.preceded)
    if credit.followed is not None:
        arrays["followed"] = whole_micros(credit.followed)
    return reader.with_delays(arrays, credit.delay, batch[_WRITTEN].take(np.append(rows, 0)[credit.source]))


def _is_click(arrays: dict[str, pa.Array]) -> Mask:
    """A malformed line, a total and a row of weight 0 are no clicks, and take the credit from none."""
    is_whole = is_whole_row(arrays["fault"])
    return is_whole & (numbers(arrays[WEIGHT]) != 0) if WEIGHT in arrays else is_whole


def _tie_breakers(reader: EventReader, arrays: dict[str, pa.Array], rows: Integers) -> list[Integers]:
    """The covariates decide first, so that a fit, its scores and its nowcast choose alike."""

    def hashed(aliases: Iterable[str]) -> Integers:
        return hash_values([arrays[alias].take(rows) for alias in aliases if alias in arrays], len(rows))

    covariates = [alias for alias in reader.covariates.inputs if alias != WEIGHT]
    return [hashed([CLICK, *covariates]), hashed([WEIGHT]), hashed(reader.carried)]
