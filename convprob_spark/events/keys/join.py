"""Conversions kept in a table of their own, joined to the clicks by a key.

The join is a shuffle of both tables by the key's hash, and then one function on each batch. It adds and loses no click.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.events.columns.amounts import VALUE, AmountColumn, as_counted, number_orders, order_totals
from convprob_spark.events.columns.covariates import WEIGHT
from convprob_spark.events.columns.fields import BAD_LINE
from convprob_spark.events.columns.hashing import HASH, hash_rows
from convprob_spark.events.columns.text import as_text, only_where
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.faults import is_whole_row
from convprob_spark.events.keys.attribution import (
    Credit,
    Keyed,
    credit_every,
    credit_one,
    first_conversions,
    first_known,
)
from convprob_spark.events.keys.columns import KEY, Key, number_keys
from convprob_spark.events.known_times import KNOWN, KnownTimes
from convprob_spark.events.reader import CLICK, CONVERSION, FIRST_CONVERSION, EventReader, whole_micros
from convprob_spark.events.spec import Attribution
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import EARLIEST, LATEST, NONE, UNREADABLE, delay_of_moment

MALFORMED, _WRITTEN, _LINE_VALUE = "malformed", "written", "line_value"
_KNOWN_WRITTEN = "known_written"
_OF_CONVERSIONS = CONVERSION, _WRITTEN, MALFORMED, _LINE_VALUE, KNOWN, _KNOWN_WRITTEN


@dataclass(frozen=True)
class KeyedTable:
    table: Table
    key: Key


def join_events(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader, rule: Attribution) -> Table:
    """Return an event for each click, with the first conversion that the attribution rule gives it."""
    return map_batches(_side_by_side(clicks, conversions, reader), partial(_join, reader, rule))


def later_orders(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader, rule: Attribution) -> Floats:
    """Return the number and the value of the orders that follow a credited order and count for no click."""
    totals = _side_by_side(clicks, conversions, reader).sum(partial(_later_orders, reader, rule))
    return np.zeros(2) if totals is None else totals


def _side_by_side(clicks: KeyedTable, conversions: KeyedTable, reader: EventReader) -> Table:
    rows = conversion_rows(conversions, reader.conversion, value=reader.conversion_value, known=reader.known)
    return click_rows(clicks, reader).union(rows).shuffle(HASH)


def click_rows(clicks: KeyedTable, reader: EventReader) -> Table:
    """Read the clicks and their keys, without their conversions."""
    selected = clicks.table.select({**reader.click_inputs, **clicks.key.inputs})
    return map_batches(selected, partial(_read_clicks, reader, clicks.key))


def conversion_rows(
    conversions: KeyedTable,
    column: TimeColumn,
    any_case: bool = False,
    value: AmountColumn | None = None,
    known: KnownTimes | None = None,
) -> Table:
    """The rows that have a conversion or are malformed, with their keys."""
    inputs = {**conversions.key.inputs, CONVERSION: column.field.name}
    inputs |= {MALFORMED: BAD_LINE} if BAD_LINE in conversions.table.schema.names else {}
    inputs |= {} if value is None else {_LINE_VALUE: value.field.name}
    inputs |= {} if known is None else {KNOWN: known.column.field.name}
    reading = partial(_read_conversions, column, conversions.key, any_case, value, known)
    return map_batches(conversions.table.select(inputs), reading)


def _read_clicks(reader: EventReader, key: Key, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict(reader.read_clicks(batch) | key.read(batch))


def _read_conversions(
    column: TimeColumn,
    key: Key,
    any_case: bool,
    amount: AmountColumn | None,
    known: KnownTimes | None,
    batch: pa.RecordBatch,
) -> pa.RecordBatch:
    value = column.read(batch[CONVERSION])[0]
    if not column.is_delay:  # A time after 2200 is a placeholder or unreadable, whatever its click is.
        value = np.where(value >= LATEST, delay_of_moment(np.ones(len(value)), value), value)
    written = as_text(only_where(value < EARLIEST, batch[CONVERSION]))
    line = as_text(batch[MALFORMED]) if MALFORMED in batch.schema.names else pa.nulls(len(value), pa.string())
    value = np.where(np.asarray(line.is_valid()), UNREADABLE, value)
    arrays = {CONVERSION: pa.array(value), _WRITTEN: pc.coalesce(line, written), MALFORMED: line.is_valid()}
    arrays |= {} if amount is None else {_LINE_VALUE: pa.array(amount.read(batch[_LINE_VALUE]))}
    if known is not None:
        arrival = known.arrivals(value, batch[KNOWN])
        arrays |= {KNOWN: pa.array(arrival), _KNOWN_WRITTEN: as_text(only_where(arrival == UNREADABLE, batch[KNOWN]))}
    return pa.RecordBatch.from_pydict(arrays | key.read(batch, any_case)).filter(pa.array(value != NONE))


@dataclass(frozen=True)
class _Matched:
    arrays: dict[str, pa.Array]
    """The clicks' columns."""
    clicks: Keyed
    conversions: Keyed
    rows: Integers
    """The conversions' positions in the batch."""
    credit: Credit

    def orders(self, batch: pa.RecordBatch) -> tuple[Integers, Floats]:
        """Return each conversion's order, and each order's value."""
        order = number_orders(self.conversions.key, self.conversions.time)
        return order, order_totals(order, numbers(batch[_LINE_VALUE].take(self.rows)))


def _match(reader: EventReader, rule: Attribution, batch: pa.RecordBatch) -> _Matched:
    codes, is_conversion = number_keys(batch[KEY]), np.asarray(batch[CONVERSION].is_valid())
    own = [name for name in batch.schema.names if name not in (KEY, HASH, *_OF_CONVERSIONS)]
    arrays = columns_of(batch.select(own).filter(pa.array(~is_conversion)))
    rows = np.flatnonzero(is_conversion & (codes >= 0))
    clicks = Keyed(codes[~is_conversion], np.asarray(arrays[CLICK]))
    conversions = Keyed(codes[rows], np.asarray(batch[CONVERSION].take(rows)))
    if rule.is_exclusive:
        clicks = Keyed(np.where(_is_click(arrays), clicks.key, -1), clicks.time)
        credit = credit_one(clicks, conversions, reader.conversion, rule, partial(_tie_breakers, reader, arrays))
    else:
        credit = credit_every(clicks, conversions, reader.conversion)
    return _Matched(arrays, clicks, conversions, rows, credit)


def _join(reader: EventReader, rule: Attribution, batch: pa.RecordBatch) -> pa.RecordBatch:
    matched = _match(reader, rule, batch)
    arrays, rows, credit = matched.arrays, matched.rows, matched.credit
    if reader.conversion_value is not None:
        order, values = matched.orders(batch)
        arrays[VALUE] = pa.array(np.append(values[order], np.nan)[credit.source])
    arrival = matched.conversions.time if reader.known is None else np.asarray(batch[KNOWN].take(rows))
    if reader.has_history and not reader.conversion.is_delay:
        arrays[FIRST_CONVERSION] = pa.array(
            first_conversions(matched.clicks, matched.conversions, reader.conversion, arrival)
        )
    arrays["preceded"] = pa.array(credit.preceded)
    if credit.followed is not None:
        arrays["followed"] = whole_micros(credit.followed)
    delay = credit.delay
    if reader.known is not None:
        first = first_known(matched.clicks, matched.conversions, arrival, credit, rule.window)
        written = batch[_KNOWN_WRITTEN].take(np.append(rows, 0)[first])
        arrays, delay = reader.until_known(arrays, delay, np.append(arrival, NONE)[first], written)
    return reader.with_delays(arrays, delay, batch[_WRITTEN].take(np.append(rows, 0)[credit.source]))


def _later_orders(reader: EventReader, rule: Attribution, batch: pa.RecordBatch) -> Floats:
    matched = _match(reader, rule, batch)
    (order, values), credit = matched.orders(batch), matched.credit
    counts = np.zeros(len(values), bool)
    counts[order[credit.source[(credit.delay >= 0) & (credit.delay <= rule.window)]]] = True
    key = matched.conversions.key[np.unique(order, return_index=True)[1]]
    last_counted = np.maximum.accumulate(np.where(counts, key, -1))
    is_later = ~counts & (last_counted == key)
    return np.array([is_later.sum(), as_counted(values[is_later]).sum()])


def _is_click(arrays: dict[str, pa.Array]) -> Mask:
    """Mark the real clicks. Malformed lines, totals rows and rows of weight 0 take no credit."""
    is_whole = is_whole_row(arrays["fault"])
    return is_whole & (numbers(arrays[WEIGHT]) != 0) if WEIGHT in arrays else is_whole


def _tie_breakers(reader: EventReader, arrays: dict[str, pa.Array], rows: Integers) -> list[Integers]:
    """Hash tied clicks. The covariates come first, so that a fit, its scores and its nowcast pick one winner."""

    def hashed(aliases: Iterable[str]) -> Integers:
        return hash_rows([arrays[alias].take(rows) for alias in aliases if alias in arrays], len(rows))

    covariates = [alias for alias in reader.covariates.inputs if alias != WEIGHT]
    return [hashed([CLICK, *covariates]), hashed([WEIGHT]), hashed(reader.carried)]
